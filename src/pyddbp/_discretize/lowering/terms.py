"""Terms: deterministic functions of the network's variables.

They stay apart from the steps of _program/graph.py, since they carry ranges and directions, and their sums cancel.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

import pyddbp._rounding as rounding
from pyddbp._language.core import OPERATIONS
from pyddbp._language.evaluation import select
from pyddbp._laws.functions import Function
from pyddbp._program import domain
from pyddbp._program.domain import Domain
from pyddbp._program.graph import Graph
from pyddbp._program.program import Program
from pyddbp._traversal import post_order
from pyddbp._types import Array

#: Past this many variables a term only records that it has too many, so that long chains stay linear.
_MAX_TRACKED = 32
_INCREASING = frozenset({"exp", "log", "log1p", "sqrt", "min", "max"})
_ONE_TO_ONE = frozenset({"sum", "exp", "log", "log1p", "sqrt"})


class Term:
    """One node of a shared expression graph. Make them with `Algebra`, so that equal terms are one object.

    `kind` is a core operation, or one of these, with its `data`: "constant" (the value), "variable" (the index),
    "covariate" (the values), "sum" (offset and coefficients), "switch" (the keys), "rising" (a function that is
    increasing in its first argument).
    """

    __slots__ = (
        "_program",
        "_schedule",
        "_settles",
        "arguments",
        "cancels",
        "data",
        "direction",
        "domain",
        "is_diffuse",
        "kind",
        "per_datum",
        "serial",
        "variables",
    )

    def __init__(self, kind: str, arguments: tuple[Term, ...], data: Any, values: Domain, serial: int) -> None:
        #: Orders the addends of sums, so that a + b is b + a.
        self.serial = serial
        self.kind, self.arguments, self.data, self.domain = kind, arguments, data, values
        self._schedule: list[Term] | None = None
        self._program: tuple[list[Term], Program] | None = None
        self.per_datum: bool = kind == "covariate" or any(argument.per_datum for argument in arguments)
        found = [data] if kind == "variable" else []
        for argument in arguments:
            found.extend(range(-_MAX_TRACKED - 1, 0) if argument.variables is None else argument.variables)
        variables = sorted(set(found))
        self.variables: tuple[int, ...] | None = tuple(variables) if len(variables) <= _MAX_TRACKED else None
        #: Whether a variable may cancel against itself, leaving rounding noise where the term is really flat.
        self.cancels: bool = kind == "sum" and len(variables) < len(found) and min(data[1]) < 0
        #: 1 or -1 if the term is a continuous monotone function of one variable, else 0.
        self.direction: int = self._find_direction() if len(variables) == 1 else 0
        #: Whether it is proved to have no point mass, so that it ties with nothing.
        self.is_diffuse: bool = (
            kind in _ONE_TO_ONE and len(variables) == len(found) and any(part.is_diffuse for part in arguments)
        )
        self._settles = kind == "sum" and not self.is_diffuse and self._has_both_signs()

    def _has_both_signs(self) -> bool:
        offset, coefficients = self.data
        pairs = zip(coefficients, self.arguments, strict=True)
        ends = [offset, *(factor * end for factor, part in pairs for end in (part.domain.low, part.domain.high))]
        return bool(min(ends) < 0 < max(ends))

    def _find_direction(self) -> int:
        if self.kind == "variable":
            return 1
        first = self.arguments[0]
        moving = [argument for argument in self.arguments if argument.variables]
        if self.kind == "sum":
            signs = {int(np.sign(c)) * a.direction for c, a in zip(self.data[1], self.arguments, strict=True)}
        elif self.kind in _INCREASING or (self.kind == "rising" and moving == [first]):
            signs = {argument.direction for argument in moving}
        elif isinstance(self.kind, Function) and moving == [first]:
            signs = {self.kind.direction * first.direction}
        elif self.kind == "pow" and moving == [first] and first.domain.low >= 0:
            signs = {first.direction * int(np.sign(self.arguments[1].domain.low))}
        elif self.kind == "div" and not first.variables and moving[0].domain.low >= 0:
            signs = {-moving[0].direction * int(np.sign(first.domain.low))}
        else:
            return 0
        return signs.pop() if len(signs) == 1 else 0

    @property
    def is_constant(self) -> bool:
        return self.kind == "constant"

    @property
    def is_linear(self) -> bool:
        return all(part.kind in ("sum", "variable", "constant") for part in self.schedule())

    def schedule(self) -> list[Term]:
        """This term's parts, each once and after its own parts."""
        if self._schedule is None:
            # Leaving itself out avoids a reference cycle.
            self._schedule = post_order(self.arguments, arguments_of)
        return [*self._schedule, self]

    def evaluate(self, at: Mapping[int, Any], data: slice = slice(None), *, smooth: bool = False) -> Any:
        """The value at points that broadcast together. Covariates, cut to `data`, lie along the last axis.

        `smooth` is for seeking roots: it leaves the noise in continuous sums, which are otherwise flat around 0.
        """
        if self.kind == "constant":
            return self.data
        if self.kind == "variable":
            return at[self.data]
        if self.kind == "covariate":
            return self.data[data]
        if self.per_datum:
            inputs, program = self._program = self._program or self._compiled()
            return program(*[term.evaluate(at, data) for term in inputs])[0]
        # On a few cells NumPy is done before a program would be, and each part stays on its own parents' axes.
        known: dict[Term, Any] = {}
        for term in self.schedule():
            values = [known[argument] for argument in term.arguments]
            known[term] = term.apply(values, smooth) if values else term.evaluate(at)
        return known[self]

    def _compiled(self) -> tuple[list[Term], Program]:
        """The work that grows with the data, as a function of the covariates and of the parts that all data share."""
        graph, steps = Graph(), dict[Term, int]()
        for term in self.schedule():
            parts = [steps[argument] for argument in term.arguments]
            if not (term.per_datum and parts):
                steps[term] = graph.constant(term.data) if term.is_constant else graph.input(term)
            elif term.kind == "sum":
                addends = map(partial(graph.call, "mul"), map(graph.constant, term.data[1]), parts)
                steps[term] = graph.call("add", graph.constant(term.data[0]), *addends)
            elif term.kind == "switch":
                steps[term] = graph.select(parts[0], term.data, parts[1:])
            else:
                steps[term] = graph.call(term.kind, *parts)
        inputs = graph.inputs_of([steps[self]])
        return [graph.steps[at].detail for at in inputs], Program(graph, inputs, [steps[self]])

    def apply(self, values: Sequence[Any], smooth: bool = False) -> Any:
        if self.kind == "sum":
            offset, coefficients = self.data
            addends = [
                value if factor == 1 else factor * value for factor, value in zip(coefficients, values, strict=True)
            ]
            settles = self._settles and (not smooth or self.cancels or self.domain.values is not None)
            return rounding.add(offset, *addends) if settles else sum(addends, offset)
        if self.kind == "switch":
            return select(values[0], self.data, values[1:])
        return (self.data if self.kind == "rising" else OPERATIONS[self.kind])(*values)


def arguments_of(term: Term) -> tuple[Term, ...]:
    return term.arguments


def variables_of(terms: Iterable[Term]) -> tuple[int, ...]:
    found: set[int] = set()
    for term in terms:
        if term.variables is None:
            found.update(part.data for part in term.schedule() if part.kind == "variable")
        else:
            found.update(term.variables)
    return tuple(sorted(found))


class Algebra:
    """Makes terms, folding constants and cancelling like terms on the way."""

    def __init__(self) -> None:
        self._known: dict[Hashable, Term] = {}

    def _make(self, kind: str, arguments: tuple[Term, ...], data: Any, find_domain: Callable[[], Domain]) -> Term:
        key = (kind, arguments, data)
        if key not in self._known:
            term = Term(kind, arguments, data, find_domain(), len(self._known))
            if arguments and term.variables == ():
                value = term.evaluate({})
                term = self.covariate(value) if term.per_datum else self.constant(float(value))
            self._known[key] = term
        return self._known[key]

    def constant(self, value: float) -> Term:
        return self._make("constant", (), np.float64(value), lambda: domain.constant(value))

    def variable(self, index: int, values: Domain, is_diffuse: bool = False) -> Term:
        term = self._make("variable", (), index, lambda: values)
        term.is_diffuse = is_diffuse
        return term

    def covariate(self, values: Array) -> Term:
        return Term("covariate", (), values, domain.ranged(values.min(), values.max()), len(self._known))

    def sum(self, offset: float, addends: Iterable[tuple[float, Term]]) -> Term:
        offset, nested, _ = _collect(offset, addends, open_up_to=1)
        if any(term.kind == "sum" for term in nested):
            # Inner sums stay whole, since other nodes may share them, unless opening them cancels something.
            flat_offset, flat, seen = _collect(offset, [(c, t) for t, c in nested.items()], open_up_to=_MAX_TRACKED)
            if len(flat) < seen and len(flat) <= max(2, len(nested) - 1):
                offset, nested = flat_offset, flat
        terms = tuple(sorted(nested, key=lambda term: term.serial))
        coefficients = tuple(nested[term] for term in terms)
        if not terms:
            return self.constant(offset)
        if not offset and coefficients == (1.0,):
            return terms[0]
        data = (offset, coefficients)
        return self._make("sum", terms, data, lambda: domain.of_sum(*data, [term.domain for term in terms]))

    def difference(self, left: Term, right: Term) -> Term:
        return self.sum(0.0, [(1.0, left), (-1.0, right)])

    def switch(self, selector: Term, keys: tuple[float, ...], branches: Sequence[Term]) -> Term:
        if selector.is_constant and selector.data in keys:
            return branches[keys.index(selector.data)]
        return self._make("switch", (selector, *branches), keys, lambda: domain.union([b.domain for b in branches]))

    def rising(self, function: Callable[..., Any], arguments: Sequence[Term], values: Domain) -> Term:
        return self._make("rising", tuple(arguments), function, lambda: values)

    def call(self, operation: str, *arguments: Term) -> Term:
        first, last = arguments[0], arguments[-1]
        if operation in ("add", "neg"):
            return self.sum(0.0, [(1.0 if operation == "add" else -1.0, argument) for argument in arguments])
        if operation == "mul" and (first.is_constant or last.is_constant):
            return self.sum(0.0, [(first.data, last) if first.is_constant else (last.data, first)])
        if operation == "mul" and first is last:
            return self.call("pow", first, self.constant(2.0))
        # Dividing a lattice is left as a division, so that its points read 0.3 and not 0.30000000000000004.
        if operation == "div" and last.is_constant and last.data and not first.domain.step:
            return self.sum(0.0, [(1 / last.data, first)])
        if operation == "where" and first.is_constant and not np.isnan(first.data):
            return arguments[1] if first.data else last
        if operation in ("min", "max") and len(arguments) > 2:
            half = len(arguments) // 2
            halves = (arguments[:half], arguments[half:])
            return self.call(
                operation, *(part[0] if len(part) == 1 else self.call(operation, *part) for part in halves)
            )
        return self._make(operation, arguments, None, lambda: domain.of_call(operation, [a.domain for a in arguments]))

    def rebuilt(self, term: Term, arguments: Sequence[Term]) -> Term:
        """The same function of other arguments."""
        if tuple(arguments) == term.arguments:
            return term
        if term.kind == "sum":
            return self.sum(term.data[0], zip(term.data[1], arguments, strict=True))
        if term.kind == "switch":
            return self.switch(arguments[0], term.data, arguments[1:])
        if term.kind == "rising":
            return self.rising(term.data, arguments, term.domain)
        return self.call(term.kind, *arguments)


def _plus(left: float, right: float) -> float:
    return float(rounding.add(left, right) if min(left, right) < 0 < max(left, right) else left + right)


def _collect(
    offset: float, addends: Iterable[tuple[float, Term]], open_up_to: int
) -> tuple[float, dict[Term, float], int]:
    """Merge like terms, opening inner sums of at most so many addends. Also count the addends before merging."""
    merged: dict[Term, float] = {}
    seen = 0
    for coefficient, term in addends:
        inner: Iterable[tuple[float, Term]] = [(1.0, term)]
        if term.is_constant:
            offset, inner = _plus(offset, coefficient * term.data), []
        elif term.kind == "sum" and len(term.arguments) <= open_up_to:
            offset, inner = _plus(offset, coefficient * term.data[0]), zip(term.data[1], term.arguments, strict=True)
        for factor, part in inner:
            seen += 1
            merged[part] = _plus(merged.get(part, 0.0), coefficient * factor)
    return float(offset), {term: coefficient for term, coefficient in merged.items() if coefficient}, seen
