"""What can be told, before any inference, of the values that a form takes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._language.core import (
    OPERATIONS,
    Aggregate,
    Call,
    Draw,
    Form,
    Lookup,
    Member,
    Mix,
    Number,
    Ref,
    Switch,
    names_in,
)
from pyddbp._language.labels import Labelled, Meaning
from pyddbp._laws.family_functions import FamilyFunction
from pyddbp._rounding import distinct
from pyddbp._types import Array

_TESTS = frozenset(("lt", "le", "eq", "ne", "and", "or", "not"))
#: Both far ends, and levels between them that no round number is likely to lie at.
_SAMPLE_LEVELS = np.array([1e-12, 1e-3, 0.21, 0.53, 0.77, 1 - 1e-3, 1 - 1e-12])
#: These two keep the check quick. Beyond them it only knows less, and leaves the fault for inference to find.
_MOST_VALUES = 100_000
_DEEPEST_SEARCH = 60


class Outcomes(NamedTuple):
    """Sorted distinct values, with what is known about them."""

    values: Array
    #: The form takes no other value.
    complete: bool
    #: The form can take each of these. Combining values that may depend on one another loses this.
    attained: bool = True
    #: The form names a node that varies, so it may depend on its neighbours.
    shared: bool = False


_UNKNOWN = Outcomes(np.empty(0), complete=False, shared=True)


class OutcomeFinder:
    def __init__(self, nodes: Mapping[str, Meaning]) -> None:
        self._nodes = nodes
        self._known: dict[str, Outcomes] = {}

    def find(self, form: Form, depth: int = 0) -> Outcomes:
        def each(forms: Sequence[Form]) -> list[Outcomes]:
            return [self.find(part, depth + 1) for part in forms]

        if depth > _DEEPEST_SEARCH:
            return _UNKNOWN
        match form:
            case Number(value):
                return Outcomes(np.array([value]), complete=True)
            case Ref(name):
                return self._of_node(name, depth)
            case Lookup():
                return Outcomes(np.array(form.values), complete=True, shared=bool(form.parents))
            case Call(operation) if operation in _TESTS:
                return Outcomes(np.array([0.0, 1.0]), complete=True, shared=bool(names_in(form)))
            case Switch(chooser, _, options) | Call("where", (chooser, *options)):
                return _of_choice(each(options), bool(names_in(chooser)))
            case Mix(weights, components):
                return _of_choice(each(components), any(map(names_in, weights)))
            case Call(operation, arguments) if not isinstance(operation, FamilyFunction):
                return _of_call(operation, each(arguments))
            case Draw(family) if family.points is not None and family.name != "Truncated":
                return Outcomes(family.points, complete=True, shared=bool(names_in(form)))
            case Draw():
                return _of_draw(form, each(form.parameters))
            case Aggregate(_, count, severity):
                return _of_aggregate(*each((count, severity)))
            case Member(joint, index) if joint.copula is not None:
                return self.find(joint.margins[index], depth + 1)._replace(shared=True)
        return _UNKNOWN

    def _of_node(self, name: str, depth: int) -> Outcomes:
        if name not in self._known:
            node = self._nodes[name]
            found = self.find(node.form if isinstance(node, Labelled) else node, depth + 1)
            self._known[name] = found._replace(shared=not found.complete or found.values.size > 1)
        return self._known[name]


def _of_choice(options: list[Outcomes], chooser_is_shared: bool) -> Outcomes:
    shared = any(option.shared for option in options)
    return Outcomes(
        distinct(np.concatenate([option.values for option in options]))[0],
        complete=all(option.complete for option in options),
        attained=all(option.attained for option in options) and not (shared and chooser_is_shared),
        shared=shared or chooser_is_shared,
    )


def _of_call(operation: str, arguments: list[Outcomes]) -> Outcomes:
    function = OPERATIONS[operation]
    with np.errstate(all="ignore"):
        values = arguments[0].values if len(arguments) > 1 else np.unique(function(arguments[0].values))
        for argument in arguments[1:]:
            if values.size * argument.values.size > _MOST_VALUES:
                return _UNKNOWN
            values = np.unique(function(values[:, None], argument.values))
    return Outcomes(
        distinct(values[np.isfinite(values)])[0],
        complete=all(argument.complete for argument in arguments),
        attained=_independent(arguments),
        shared=any(argument.shared for argument in arguments),
    )


def _of_draw(draw: Draw, parameters: list[Outcomes]) -> Outcomes:
    family, shared = draw.family, any(parameter.shared for parameter in parameters)
    if not all(parameter.values.size for parameter in parameters):
        return _UNKNOWN
    if family.name == "Binomial" and parameters[0].complete and parameters[0].values[-1] < _MOST_VALUES:
        return Outcomes(np.arange(parameters[0].values[-1] + 1), True, parameters[0].attained, shared)
    typical = [parameter.values[parameter.values.size // 2] for parameter in parameters]
    with np.errstate(all="ignore"):
        if not family.valid(*typical):
            return _UNKNOWN
        low, high = family.support(*typical)
        fixed = all(parameter.complete and parameter.values.size == 1 for parameter in parameters)
        if fixed and family.points is not None:
            return Outcomes(family.points[(family.points >= low) & (family.points <= high)], complete=True)
        if fixed and family.discrete and high - low < _MOST_VALUES:
            return Outcomes(np.arange(low, high + 1), complete=True)
        values = family.ppf(_SAMPLE_LEVELS, *typical)
    if family.name in ("Poisson", "NegativeBinomial"):
        values = np.append(values, (0.0, 1.0, 2.0) if values[-1] else 0.0)
    return Outcomes(np.unique(values[np.isfinite(values)]), False, _independent(parameters), shared)


def _of_aggregate(count: Outcomes, severity: Outcomes) -> Outcomes:
    """The totals of a single claim, which show whether claims can be negative or fractional."""
    values = severity.values if 1 in count.values else np.empty(0)
    return Outcomes(values, False, _independent([count, severity]), count.shared or severity.shared)


def _independent(parts: list[Outcomes]) -> bool:
    return all(part.attained for part in parts) and sum(part.shared for part in parts) <= 1
