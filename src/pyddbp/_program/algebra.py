"""Small algebra on core forms: substitution, linear parts, constant factors, and forms that differ only in numbers."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import starmap
from typing import Any, TypeAlias

import numpy as np

from pyddbp._errors import ModelError, Unsuited
from pyddbp._language import core
from pyddbp._language.core import Call, Covariate, Form, Number, Ref, Switch
from pyddbp._language.folding import add, apply, constant_form, constant_value
from pyddbp._language.question import Between, Weights
from pyddbp._laws.families import TruncatedFamily
from pyddbp._program.rewriting import ONE, ZERO, fingerprint
from pyddbp._rounding import equal

#: The coefficient of each name, and under None the rest.
Linear: TypeAlias = dict[str | None, Form]


def rewrite(form: Form, change: Callable[[Form], Form]) -> Form:
    """Copy a form with `change` applied to its names and constants, working out what becomes constant."""
    if not core.children(form):
        return change(form)
    if isinstance(form, Switch) and isinstance(selector := rewrite(form.selector, change), Number):
        taken = [part for key, part in zip(form.keys, form.branches, strict=True) if equal(selector.value, key)]
        if not taken:
            raise Unsuited
        return rewrite(taken[0], change)
    form = core.with_children(form, lambda part: rewrite(part, change))
    if not isinstance(form, Call):
        return form
    try:
        return add(form.arguments) if form.operation == "add" else apply(form.operation, *form.arguments)
    except ModelError:
        # Such as a division by 0, which may lie in a branch that is never taken.
        raise Unsuited from None


def substitute(form: Form, values: Mapping[str, Form]) -> Form:
    return rewrite(form, lambda leaf: values.get(leaf.name, leaf) if isinstance(leaf, Ref) else leaf)


def of_records(form: Form, records: Any) -> Form:
    """The form for some of the records only. A covariate that is the same for all of them becomes a number."""
    return rewrite(form, lambda leaf: column(leaf.values[records]) if isinstance(leaf, Covariate) else leaf)


def column(values: Any) -> Form:
    return Number(float(values[0])) if (values == values[0]).all() else Covariate(values)


def times(one: Form, other: Form) -> Form:
    return ZERO if is_zero(one) or is_zero(other) else apply("mul", one, other)


def minus(one: Form, other: Form) -> Form:
    return add([one, apply("neg", other)])


def weight_of(value: Form, finding: Between | Weights) -> Form:
    """The likelihood of a finding, as a formula of the value."""
    if isinstance(finding, Weights):
        pairs = zip(finding.values, finding.weights, strict=True)
        return add([times(Number(weight), apply("eq", value, Number(key))) for key, weight in pairs])
    low, high, includes_low, includes_high = finding
    above = apply("le" if includes_low else "lt", Number(low), value) if low > -np.inf else ONE
    return times(above, apply("le" if includes_high else "lt", value, Number(high)) if high < np.inf else ONE)


def is_zero(form: Form) -> bool:
    return isinstance(form, Number) and not form.value


def mentions(form: Form, names: Collection[str]) -> bool:
    return any(name in names for name in core.names_in(form))


def has_covariates(form: Form) -> bool:
    return Covariate in core.contents(form).kinds


def linear_parts(form: Form, names: Collection[str]) -> Linear | None:
    """The form as a sum of these names, each times a form that is free of them. None if it is no such sum."""
    if not mentions(form, names):
        return {None: form}

    def each(inner: Form, change: Callable[[Form], Form]) -> Linear | None:
        parts = linear_parts(inner, names)
        return parts and {name: change(part) for name, part in parts.items()}

    def joined(inners: Sequence[Form], join: Callable[[list[Form]], Form]) -> Linear | None:
        found = [parts for inner in inners if (parts := linear_parts(inner, names))]
        if len(found) < len(inners):
            return None
        keys = dict.fromkeys(name for parts in found for name in parts)
        return {name: join([parts.get(name, ZERO) for parts in found]) for name in keys}

    match form:
        case Ref(name):
            return {name: ONE}
        case Call("add", terms):
            return joined(terms, add)
        case Call("neg", (inner,)):
            return each(inner, lambda part: apply("neg", part))
        case Call("mul", (one, other)):
            inner, factor = (one, other) if mentions(one, names) else (other, one)
            return None if mentions(factor, names) else each(inner, lambda part: times(part, factor))
        case Call("div", (inner, divisor)) if not mentions(divisor, names):
            return each(inner, lambda part: apply("div", part, divisor))
        case Call("where", (test, *branches)) if not mentions(test, names):
            return joined(branches, lambda parts: apply("where", test, *parts))
        case Switch(selector, keys, options) if not mentions(selector, names):
            return joined(options, lambda parts: Switch(selector, keys, tuple(parts)))
    return None


def split_constant(form: Form) -> tuple[Any, Form]:
    """The form as a number or a covariate's values, times the rest."""
    if (value := constant_value(form)) is not None:
        return value, ONE
    match form:
        case Call("mul" | "div", (one, other)):
            (left, first), (right, second) = split_constant(one), split_constant(other)
            return core.OPERATIONS[form.operation](left, right), apply(form.operation, first, second)
        case Call("neg", (inner,)):
            value, rest = split_constant(inner)
            return -value, rest
        case Call("sqrt" | "abs", (inner,)):
            value, rest = split_constant(inner)
            if np.all(value > 0):
                return core.OPERATIONS[form.operation](value), apply(form.operation, rest)
    return 1.0, form


def outline(form: Form, effects: Sequence[str] = ()) -> tuple[object, ...]:
    """A key that is equal for forms that differ only in their constants, and in the names of their `effects`."""

    def blurred(kind: type, children: int, own: Any) -> object:
        if kind is Ref:
            return effects.index(own) if own in effects else own
        # Each truncated draw has a family of its own.
        own = (own.base,) if isinstance(own, TruncatedFamily) else own
        return None if kind in (Number, Covariate) else (kind, children, own)

    return tuple(starmap(blurred, fingerprint(form)))


def stack(forms: Sequence[Form], sizes: Sequence[int]) -> Form:
    """One form for the records of several that have the same outline, with covariates where they differ."""
    if len(forms) == 1:
        return forms[0]

    def merged(values: tuple[Any, ...]) -> Form:
        if any(isinstance(value, np.ndarray) for value in values):
            return column(np.concatenate([np.broadcast_to(*pair) for pair in zip(values, sizes, strict=True)]))
        return constant_form(values[0] if len(set(values)) == 1 else np.repeat(values, sizes))

    def refill(form: Form, constants: Iterator[Form]) -> Form:
        if isinstance(form, Number | Covariate):
            return next(constants)
        return core.with_children(form, lambda part: refill(part, constants))

    found = [[value for part in core.walk(form) if (value := constant_value(part)) is not None] for form in forms]
    return refill(forms[0], map(merged, zip(*found, strict=True)))
