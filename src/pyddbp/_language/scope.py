"""The surroundings in which one expression is checked and put in the core language."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Covariate, Draw, Form, Number, Ref
from pyddbp._language.expression import Expression
from pyddbp._language.folding import constant_choices
from pyddbp._language.labels import Labelled, Meaning
from pyddbp._language.outcomes import OutcomeFinder, Outcomes
from pyddbp._language.printing import brief, listing, spell
from pyddbp._language.scipy_bridge import Frozen
from pyddbp._laws.families.base import COUNT, Domain
from pyddbp._types import Array

_COUNT_FAMILIES = frozenset(("Bernoulli", "Binomial", "Poisson", "Geometric", "NegativeBinomial"))


class NotYetDefinedError(Exception):
    """The expression names a node that has not been resolved. It must wait; users never see this."""


class Scope:
    def __init__(self, nodes: Mapping[str, Meaning], sources: Mapping[str, Any], observed: int | None = None) -> None:
        """`nodes` are those resolved so far, and `observed` is the length of a covariate, if any is allowed."""
        self._nodes = nodes
        self.sources = sources
        self._observed = observed
        self._finder: OutcomeFinder | None = None
        self._in_branch = False

    def resolve(self, argument: Any) -> Meaning:
        if isinstance(argument, Expression):
            return argument._resolve(self)
        if isinstance(argument, float | bool):
            if not math.isfinite(argument):
                raise ModelError(f"{spell(argument)} is not a finite number. Only a bound or a limit may be inf.")
            return Number(float(argument))
        if isinstance(argument, str):
            return Labelled(Number(0.0), (argument,))
        if isinstance(argument, Frozen):
            return argument.resolve()
        if self._observed is None:
            raise ModelError(
                f"{brief(argument)} stands where one value is needed. For a draw from a list write Empirical(values); "
                "arrays of covariates belong in observe."
            )
        values = self.array(argument, "a covariate")
        if values.shape != (self._observed,):
            raise ModelError(
                f"a covariate has shape {values.shape}, but there are {self._observed} observed values. "
                "Give one number for each."
            )
        return Covariate(values)

    def refer(self, name: str) -> Meaning:
        node = self._nodes.get(name)
        if node is None:
            raise NotYetDefinedError
        return Labelled(Ref(name), node.labels) if isinstance(node, Labelled) else Ref(name)

    def branches(self, arguments: Iterable[Any]) -> list[Meaning]:
        """Resolve the branches of a choice, whose test may rule out some values of the nodes in them."""
        outer, self._in_branch = self._in_branch, True
        meanings = [self.resolve(argument) for argument in arguments]
        self._in_branch = outer
        return meanings

    def number(self, argument: Any) -> Form:
        meaning = self.resolve(argument)
        if not isinstance(meaning, Labelled):
            return meaning
        if isinstance(argument, str):
            raise ModelError(
                f"the text {brief(argument)} stands where a number is needed. To mean a node, write its name without "
                f"quotes in text, or use model[{brief(argument)}] in Python."
            )
        raise ModelError(
            f"{brief(argument)} has labels ({listing(meaning.labels)}), so it cannot be used as a number. "
            f"Give each label a value with switch, or test for one with == {meaning.labels[0]!r}."
        )

    def bound(self, argument: Any) -> Form:
        """A number that may be infinite."""
        return Number(argument) if isinstance(argument, float) and math.isinf(argument) else self.number(argument)

    def parameter(self, argument: Any, domain: Domain, role: str) -> Form:
        """A number, with every constant that it may be checked against the domain."""
        if type(argument) is float and domain.contains(argument):
            return Number(argument)
        if domain is COUNT:
            return self._count(argument, role)
        form = self.number(argument)
        for value in constant_choices(form):
            _require(value, domain, role)
        return form

    def array(self, argument: Any, role: str) -> Array:
        """A list of finite constants, or a list of such lists."""
        if isinstance(argument, tuple):
            items = [self.array(item, role) if _is_list(item) else self._constant(item, role) for item in argument]
            if len({np.shape(item) for item in items}) > 1:
                raise ModelError(f"the rows of {role} differ in length. Make them all the same.")
            return np.array(items)
        if not isinstance(argument, np.ndarray):
            raise ModelError(f"{role} must be a list of numbers, not {brief(argument)}.")
        finite = np.isfinite(argument)
        if not finite.all():
            place = np.argwhere(~finite)[0]
            raise ModelError(
                f"entry {', '.join(map(str, place + 1))} of {role} is {spell(argument[tuple(place)])}. "
                "Fill in or remove the missing and infinite values."
            )
        return np.asarray(argument, dtype=float)

    def column(self, argument: Any, role: str) -> Array:
        """One or more finite constants, in a list or in a table of one column."""
        values = self.array(argument, role)
        if not values.size or values.size != len(values):
            raise ModelError(f"{role} must be one list of one or more numbers, not of shape {values.shape}.")
        return values.ravel()

    def outcomes(self, form: Form) -> Outcomes:
        if self._finder is None:
            self._finder = OutcomeFinder(self._nodes)
        return self._finder.find(form)

    def sure_values(self, form: Form) -> Array:
        """Some values that the form is sure to take here now and then."""
        outcomes = self.outcomes(form)
        return outcomes.values if outcomes.attained and not (outcomes.shared and self._in_branch) else np.empty(0)

    def definition(self, form: Form) -> Form:
        """What a form stands for, following names."""
        while isinstance(form, Ref):
            node = self._nodes[form.name]
            form = node.form if isinstance(node, Labelled) else node
        return form

    def _constant(self, argument: Any, role: str) -> float:
        form = self.number(argument)
        if not isinstance(form, Number):
            raise ModelError(f"{role} must hold constants only, not {brief(argument)}.")
        return form.value

    def _count(self, argument: Any, role: str) -> Form:
        form = self.number(argument)
        source = self.definition(form)
        if isinstance(source, Draw) and source.family.name in _COUNT_FAMILIES:
            return form
        for value in constant_choices(form):
            _require(value, COUNT, role)
        remedy = "Use a count distribution such as Poisson, or round it with max(floor(x), 0)."
        if isinstance(source, Draw) and not source.family.discrete:
            raise ModelError(f"{role} must be {COUNT.description}, but {brief(argument)} is continuous. {remedy}")
        values = self.sure_values(form)
        # Arithmetic on whole numbers may leave a rounding error, which is not the user's mistake.
        wrong = values[(values < 0) | (np.abs(values - np.round(values)) > 1e-9)]
        if wrong.size:
            raise ModelError(
                f"{role} must be {COUNT.description}, but {brief(argument)} can be {wrong[0]:.6g}. {remedy}"
            )
        return form


def items_of(argument: Any, role: str) -> list[Any]:
    """The items of a list that is not empty."""
    if not _is_list(argument) or not len(argument):
        raise ModelError(f"{role} must be a list that is not empty, not {brief(argument)}.")
    return argument.tolist() if isinstance(argument, np.ndarray) and argument.ndim == 1 else list(argument)


def _is_list(argument: Any) -> bool:
    return isinstance(argument, tuple | np.ndarray)


def _require(value: Any, domain: Domain, role: str) -> None:
    inside = domain.contains(value)
    if inside is not True and not np.all(inside):
        raise ModelError(
            f"{role} must be {domain.description}, not {spell(np.extract(np.logical_not(inside), value)[0])}."
        )
