"""The surroundings in which one expression is checked and put in the core language."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyddbp._errors import ModelError, warn_of_data
from pyddbp._language.core import (
    Claims,
    Covariate,
    Draw,
    Entries,
    Form,
    Number,
    Ref,
    Switch,
    draws_afresh,
    is_list,
    is_random,
    walk,
)
from pyddbp._language.expression import Expression
from pyddbp._language.extent import Extent
from pyddbp._language.folding import constant_choices
from pyddbp._language.labels import Labelled, Meaning, codes, form_of, with_labels
from pyddbp._language.outcomes import OutcomeFinder, Outcomes
from pyddbp._language.printing import brief, listing, spell
from pyddbp._language.scipy_bridge import Frozen
from pyddbp._laws.families.base import COUNT, ParameterRange
from pyddbp._limits import MAX_LIST_LENGTH
from pyddbp._types import Array

_COUNT_FAMILIES = frozenset(("Bernoulli", "Binomial", "Poisson", "Geometric", "NegativeBinomial"))
# A list that draws nothing is written out where it is named, unless a chain of such lists would grow without bound.
_MOST_SUBSTITUTED_PARTS = 200
_WARNED = object()


class NotYetDefinedError(Exception):
    """The expression names a node that has not been resolved. It must wait; users never see this."""


class Scope:
    def __init__(self, nodes: Mapping[str, Meaning], sources: Mapping[str, Any], observed: int | None = None) -> None:
        """`nodes` are those resolved so far, and `observed` is the number of observed values, if any."""
        self._nodes = nodes
        self.sources = sources
        self._extent = Extent() if observed is None else Extent(Number(float(observed)), is_observed=True)
        self._is_nested = observed is not None
        #: Inside a severity, the expressions that have drawn something, by their identity in Python.
        self._drawn: dict[Any, Any] | None = None
        self._finder: OutcomeFinder | None = None
        self._in_branch = False

    def resolve(self, argument: Any) -> Meaning:
        if isinstance(argument, Expression):
            meaning = argument._resolve(self)
            if self._drawn is not None:
                self._note_draw(id(argument), argument, meaning)
            return meaning
        if isinstance(argument, float | bool):
            if not math.isfinite(argument):
                raise ModelError(f"{spell(argument)} is not a finite number. Only a bound or a limit may be inf.")
            return Number(float(argument))
        if isinstance(argument, str):
            return Labelled(Number(0.0), (argument,))
        if isinstance(argument, Frozen):
            meaning = argument.resolve()
            if self._drawn is not None:
                self._note_draw((id(argument.generator), str(argument)), argument, meaning)
            return meaning
        return self._written_list(argument)

    def definition_of(self, source: Any) -> Meaning:
        """What a node with this expression means: a number, or a list."""
        meaning = self.resolve(source)
        over, entry = self._extent.over, form_of(meaning)
        if over is None:
            return meaning
        whole = Claims(over.count, entry) if isinstance(over, Claims) else Entries(entry, over)
        return with_labels(whole, meaning.labels if isinstance(meaning, Labelled) else None)

    def refer(self, name: str) -> Meaning:
        node = self._nodes.get(name)
        if node is None:
            raise NotYetDefinedError
        form: Form = Ref(name)
        whole = form_of(node)
        if type(whole) is Claims:
            self.run_over(Ref(name))
        elif type(whole) is Entries:
            assert isinstance(whole.over, Number | Ref)
            self.run_over(whole.over)
            if not is_random(whole.entry) and len(walk(whole.entry)) <= _MOST_SUBSTITUTED_PARTS:
                form = whole.entry
        return Labelled(form, node.labels) if isinstance(node, Labelled) else form

    def run_over(self, over: Number | Ref | Claims) -> None:
        """Make the expression at hand a list, which must match any other list in it."""
        self._extent.run_over(over)

    @contextmanager
    def new_list(self) -> Iterator[Extent]:
        """Lists that are met meanwhile have nothing to do with those of the expression at hand."""
        outer = self._extent, self._is_nested
        self._extent, self._is_nested = Extent(), True
        try:
            yield self._extent
        finally:
            self._extent, self._is_nested = outer

    @contextmanager
    def one_number(self, role: str, remedy: str = "Make a number of it with sum or max.") -> Iterator[None]:
        with self.new_list() as found:
            yield
        if found.over is not None:
            raise ModelError(f"{role} is a list, where one number is needed. {remedy}")

    @contextmanager
    def severity(self) -> Iterator[None]:
        """Watch for a distribution that is used twice, by someone who takes it for one claim."""
        outer, self._drawn = self._drawn, {}
        try:
            yield
        finally:
            self._drawn = outer

    def differs_by_entry(self, part: Form) -> bool:
        return type(part) is Covariate or (type(part) is Ref and is_list(form_of(self._nodes[part.name])))

    def is_bare_list(self, form: Form) -> bool:
        """Whether a form is a list that draws nothing, outside any total or observation."""
        return not self._is_nested and not is_random(form) and any(map(self.differs_by_entry, walk(form)))

    def branches(self, arguments: Iterable[Any]) -> list[Meaning]:
        """Resolve the branches of a choice, whose test may rule out some values of the nodes in them."""
        outer, self._in_branch = self._in_branch, True
        before, meanings = self._drawn, []
        drawn = dict(before or {})
        for argument in arguments:
            # Only one branch is taken, so it is no mistake for several to hold the same distribution.
            self._drawn = None if before is None else dict(before)
            meanings.append(self.resolve(argument))
            drawn.update(self._drawn or {})
        self._in_branch, self._drawn = outer, None if before is None else drawn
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

    def parameter(self, argument: Any, domain: ParameterRange, role: str) -> Form:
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
        if isinstance(argument, Expression):
            with self.new_list():
                if isinstance(form := self.resolve(argument), Covariate):
                    return form.values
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
            form = form_of(node)
            form = form.size if isinstance(form, Claims) else form.entry if isinstance(form, Entries) else form
        return form

    def _written_list(self, argument: Any) -> Form:
        if not _is_list(argument):
            raise ModelError(f"{brief(argument)} stands where a number or a list is needed.")
        if len(argument) > MAX_LIST_LENGTH:
            raise ModelError(f"a list may have at most {MAX_LIST_LENGTH:,} entries. Group the rows that are alike.")
        self.run_over(Number(float(len(argument))))
        if isinstance(argument, tuple):
            with self.one_number(f"an item of {brief(argument)}"):
                items = tuple(map(self.number, argument))
            numbers = [item.value for item in items if isinstance(item, Number)]
            if len(numbers) == len(items):
                return Covariate(np.array(numbers))
            return Switch(Covariate(np.arange(float(len(items)))), codes(len(items)), items)
        values = self.array(argument, "a covariate" if self._extent.is_observed else "a list")
        if values.ndim > 1:
            raise ModelError(
                f"an array of shape {values.shape} stands where a list is needed. Give one of its columns."
            )
        return Covariate(values)

    def _note_draw(self, key: Any, argument: Any, meaning: Meaning) -> None:
        assert self._drawn is not None
        if key in self._drawn and _WARNED not in self._drawn:
            self._drawn[_WARNED] = True
            warn_of_data(
                f"The object {brief(argument)} is used twice in one severity, and each use is a separate draw. To use "
                "one claim twice, add a node claims = Claims(count, size), and write sum(claims - layer(claims, ...))."
            )
        elif draws_afresh(form_of(meaning)):
            self._drawn[key] = argument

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


def _require(value: Any, domain: ParameterRange, role: str) -> None:
    inside = domain.contains(value)
    if inside is not True and not np.all(inside):
        raise ModelError(
            f"{role} must be {domain.description}, not {spell(np.extract(np.logical_not(inside), value)[0])}."
        )
