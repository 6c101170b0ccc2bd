"""Rewrites of core forms that keep their distribution and are easier to compute with."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import Any

from pyddbp._language.core import (
    Aggregate,
    Call,
    Covariate,
    Draw,
    Form,
    Lookup,
    Mix,
    Number,
    Pick,
    Ref,
    Switch,
    Total,
    children,
    contents,
    entry_parts,
    is_random,
    names_in,
    walk,
    with_children,
)
from pyddbp._laws.families.truncated import TruncatedFamily

ZERO, ONE = Number(0.0), Number(1.0)
#: What tells apart two forms of one type that have the same children.
_OWN_FIELDS: dict[type, Callable[[Any], object]] = {
    Number: attrgetter("value"),
    Covariate: lambda column: column,
    Ref: attrgetter("name"),
    Call: attrgetter("operation"),
    Switch: attrgetter("keys"),
    Draw: attrgetter("family"),
    Aggregate: attrgetter("kind"),
    Total: attrgetter("kind"),
    Lookup: lambda table: (table.keys, table.values, table.probabilities.tobytes()),
}


def choice_as_switch(form: Form) -> Form:
    """Write a `where`, or a mixture of anything but numbers, as a `switch`."""
    if type(form) is Call and form.operation == "where":
        return Switch(Call("ne", (form.arguments[0], ZERO)), (1.0, 0.0), form.arguments[1:])
    if type(form) is Mix and any(type(component) is not Number for component in form.components):
        keys = tuple(map(float, range(len(form.weights))))
        return Switch(Mix(form.weights, tuple(map(Number, keys))), keys, form.components)
    return form


def as_switch(form: Form) -> Switch | None:
    """A `switch` or `where` that has draws in its branches."""
    form = choice_as_switch(form) if type(form) is Call else form
    return form if isinstance(form, Switch) and any(map(is_random, form.branches)) else None


def merge_branches(form: Form) -> Form:
    """Write a choice among draws of one family as one draw with a choice of parameters."""
    switch = as_switch(form)
    if switch is None or is_random(switch.selector):
        return form
    draws = [branch for branch in map(merge_branches, switch.branches) if isinstance(branch, Draw)]
    if len(draws) < len(switch.branches) or any(draw.family is not draws[0].family for draw in draws):
        return form
    choices = zip(*(draw.parameters for draw in draws), strict=True)
    if any(is_random(parameter) for draw in draws for parameter in draw.parameters):
        return form
    return Draw(draws[0].family, tuple(Switch(switch.selector, switch.keys, choice) for choice in choices))


def plain_parameters(form: Form, family: str) -> tuple[float, ...] | None:
    if not isinstance(form, Draw) or form.family.name != family:
        return None
    numbers = tuple(part.value for part in form.parameters if isinstance(part, Number))
    return numbers if len(numbers) == len(form.parameters) else None


def without_shared_shift(total: Aggregate) -> Form | None:
    """Take out of an aggregate what all claims add alike, if that is all of a claim, or the count is fixed."""
    severity, shift = total.severity, None
    if not is_random(severity):
        if total.kind == "sum":
            return Call("mul", (total.count, severity))
        return Call("where", (Call("lt", (ZERO, total.count)), severity, ZERO))
    if isinstance(severity, Draw) and (place := severity.family.location) is not None:
        parameters = list(severity.parameters)
        shift, parameters[place] = parameters[place], ZERO
        severity = Draw(severity.family, tuple(parameters))
    elif isinstance(severity, Call) and severity.operation == "add":
        drawn = tuple(filter(is_random, severity.arguments))
        shift = Call("add", (ZERO, *(part for part in severity.arguments if not is_random(part))))
        severity = drawn[0] if len(drawn) == 1 else Call("add", drawn)
    if shift is None or is_random(shift) or not isinstance(total.count, Number) or total.kind != "sum":
        return None
    return (
        Call("add", (Call("mul", (total.count, shift)), replace(total, severity=severity))) if names_in(shift) else None
    )


def split_scale(severity: Form, is_scale: Callable[[Form], bool], is_checked: bool = False) -> tuple[Form, Form] | None:
    """Write a severity as `scale * rest`, with a scale that all claims share and that `is_scale` accepts.

    If it `is_checked`, a family's scale that is out of range becomes nan, by a round trip through its log.
    """
    if isinstance(severity, Call) and severity.operation in ("mul", "div"):
        left, right = severity.arguments
        if severity.operation == "div":
            right = Call("div", (ONE, right))
        for factor, rest in ((left, right), (right, left)):
            if not is_random(factor):
                inner = split_scale(rest, is_scale, is_checked)
                if is_scale(factor):
                    return (Call("mul", (factor, inner[0])), inner[1]) if inner else (factor, rest)
                return inner and (inner[0], Call("mul", (factor, inner[1])))
    if not isinstance(severity, Draw):
        return None
    family, parameters = severity.family, list(severity.parameters)
    shift = ZERO if family.location is None else parameters[family.location]
    if family.name == "LogNormal":
        scale, parameters[0] = Call("exp", (parameters[0],)), ZERO
    elif family.scale is not None and isinstance(shift, Number) and not shift.value:
        scale, parameters[family.scale] = parameters[family.scale], ONE  # type: ignore[assignment]
        scale = Call("exp", (Call("log", (scale,)),)) if is_checked else scale
    else:
        return None
    return (scale, Draw(family, tuple(parameters))) if not is_random(scale) and is_scale(scale) else None


def fold_symmetric(form: Form) -> Form:
    """Write abs() of a centred, symmetric draw as a truncated one, which needs half the cells."""
    if isinstance(form, Call) and form.operation == "abs" and isinstance(draw := form.arguments[0], Draw):
        family = draw.family
        if family.name in ("Normal", "StudentT", "Logistic", "Cauchy", "Laplace") and family.location is not None:
            centre = draw.parameters[family.location]
            if isinstance(centre, Number) and not centre.value:
                return Draw(TruncatedFamily(family), (*draw.parameters, ZERO, Number(math.inf)))
    return form


def inlined(form: Form, name: str, definition: Form) -> Form:
    if isinstance(form, Ref):
        return definition if form.name == name else form
    if type(form) is Number or name not in contents(form).names:
        return form
    return with_children(form, lambda child: inlined(child, name, definition))


def with_inputs(form: Form, change: Callable[[Form], Form], is_entry: bool = False) -> Form:
    """Copy a form with `change` applied to each of its greatest parts that draw nothing and hold no list's column."""
    if type(form) is not Number and (is_random(form) or (is_entry and has_columns(form))):
        return with_children(form, lambda part: with_inputs(part, change, is_entry or type(form) in (Total, Pick)))
    return change(form)


def as_template(form: Form, inputs: list[Form]) -> Form:
    """The form with the name `str(k)` for each of those parts that is no number. It is added to `inputs`, at k."""

    def named(part: Form) -> Form:
        if type(part) is Number:
            return part
        inputs.append(part)
        return Ref(str(len(inputs) - 1))

    return with_inputs(form, named)


def has_columns(entry: Form) -> bool:
    """Whether a list's entry differs from place to place."""
    return Covariate in contents(entry).kinds and Covariate in map(type, entry_parts(entry))


def with_columns(entry: Form, change: Callable[[Covariate], Form]) -> Form:
    """Copy a list's entry with `change` applied to each of its own columns."""
    if type(entry) is Covariate:
        return change(entry)
    return entry if type(entry) in (Total, Pick) else with_children(entry, lambda part: with_columns(part, change))


def repeated_term(form: Form) -> tuple[Form, Form] | None:
    """Write a form as a sum of like claims, if it has a fixed, Poisson or binomial count. Give those two."""
    match form:
        case Draw(family, given) if family.name in ("Poisson", "Binomial") and not any(map(is_random, given)):
            return form, ONE
        case Aggregate("sum", count, severity):
            return (count, severity) if not is_random(count) or (type(count) is Draw and repeated_term(count)) else None
        case Call("mul", (left, right)) if is_random(left) != is_random(right):
            factor, inner = (right, left) if is_random(left) else (left, right)
            return (found := repeated_term(inner)) and (found[0], Call("mul", (factor, found[1])))
    return None


def fingerprint(form: Form) -> tuple[tuple[type, int, object], ...]:
    """A key that is equal for equal forms. A column equals only itself."""
    return tuple([(type(part), len(children(part)), _OWN_FIELDS.get(type(part), type)(part)) for part in walk(form)])
