"""Reduce the entry of a list to point masses and continuous parts, for all places in the list at once.

This is reduction.py with arrays for numbers. It knows only the operations that keep a draw's family: shifts, scales,
limits, comparisons and choices. A part of the entry that is the same at every place is left to reduction.py.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pyddbp._aggregate.operations import IrreducibleError
from pyddbp._aggregate.piecewise_law import InvalidError, PiecewiseLaw
from pyddbp._aggregate.portfolio.parts import ContinuousPart
from pyddbp._language import core
from pyddbp._language.core import OPERATIONS, Form, is_random
from pyddbp._language.evaluation import evaluate
from pyddbp._program.rewriting import has_columns, with_columns
from pyddbp._rounding import add, equal
from pyddbp._types import Array

#: The most point masses and parts of one entry, each of which costs a turn of Python; and of all entries together.
_MOST_EACH, _MOST_IN_ALL = 4096, 10**7
#: An entry that has no reduction as arrays is reduced place by place, in a list no longer than this.
_MOST_ONE_BY_ONE = 300
#: A count is listed out to this normal score, which leaves out less than rounding.
_LISTED_SCORE = np.array(8.3)

Atom = tuple[Any, Any]


class EntryLaws(NamedTuple):
    """A mass or a weight of NaN marks an entry whose parameters are out of range."""

    #: Values and their masses.
    atoms: list[Atom]
    parts: list[ContinuousPart]


def reduce_entries(entry: Form, size: int, reduce_one: Callable[[Form], PiecewiseLaw]) -> EntryLaws:
    """The laws of `size` entries. `reduce_one` gives the distribution of a form without columns."""
    laws = _Reduction(size, reduce_one).laws(entry)
    masses = [mass + np.where(mass > 0, 0 * value, 0) for value, mass in laws.atoms]
    masses += [part.mass + np.where(part.mass > 0, 0 * part.shift * part.scale, 0) for part in laws.parts]
    if not np.all(np.abs(sum(masses) - 1) < 1e-6):
        raise InvalidError
    return laws


def numbers_of(form: Form) -> Any:
    """The values of a form of numbers and columns."""
    if is_random(form):
        raise IrreducibleError
    return evaluate(form, dict[str, Any]().__getitem__)


def _mixture(choices: Iterable[tuple[Any, EntryLaws]]) -> EntryLaws:
    """Point masses at the same plain number become one. A choice with no weight may hold anything."""
    fixed: dict[float, Any] = {}
    atoms, parts = [], []
    for weight, laws in choices:
        for value, mass in laws.atoms:
            share = np.where(weight == 0, 0.0, weight * mass)
            if (least := np.min(value)) == np.max(value):
                fixed[float(least)] = fixed.get(float(least), 0.0) + share
            else:
                atoms.append((value, share))
        parts += [part._replace(weight=np.where(weight == 0, 0.0, weight * part.weight)) for part in laws.parts]
    return EntryLaws([atom for atom in (*fixed.items(), *atoms) if np.any(atom[1])], [p for p in parts if p.mass.any()])


class _Reduction:
    def __init__(self, size: int, reduce_one: Callable[[Form], PiecewiseLaw]) -> None:
        self._size, self._reduce_one = size, reduce_one

    def laws(self, form: Form) -> EntryLaws:
        if not is_random(form):
            return EntryLaws([(numbers_of(form), 1.0)], [])
        try:
            return self._as_arrays(form)
        except IrreducibleError:
            if not has_columns(form):
                return self._same_for_all(form)
            if self._size > _MOST_ONE_BY_ONE:
                raise
        places = np.arange(self._size)
        return _mixture((1.0 * (places == place), self._at(form, place)) for place in range(self._size))

    def _at(self, form: Form, place: int) -> EntryLaws:
        return self._same_for_all(with_columns(form, lambda column: core.Number(column.values.item(place))))

    def _same_for_all(self, form: Form) -> EntryLaws:
        own = self._reduce_one(form)
        self._check_room(len(own.values))
        parts = [
            ContinuousPart(piece, (), weight, 1.0, piece.low, piece.high, 0.0, 1.0) for weight, piece in own.pieces
        ]
        return EntryLaws(list(zip(own.values.tolist(), own.masses.tolist(), strict=True)), parts)

    def _check_room(self, count: float) -> None:
        if not (count <= _MOST_EACH and count * self._size <= _MOST_IN_ALL):
            raise IrreducibleError

    def _as_arrays(self, form: Form) -> EntryLaws:
        match form:
            case core.Draw():
                return self._draw(form)
            case core.Mix():
                weights = [numbers_of(weight) for weight in form.weights]
                return self._choice([np.where(weight < 0, np.nan, weight) for weight in weights], form.components)
            case core.Switch():
                return self._choice(self._chances(form.selector, form.keys), form.branches)
            case core.Call("where", (test, yes, no)):
                return self._choice(self._chances(core.Call("not", (test,)), (0.0, 1.0)), (yes, no))
            case core.Call("neg", (inner,)):
                return self._binary("mul", self.laws(inner), EntryLaws([(-1.0, 1.0)], []))
            case core.Call(operation, arguments):
                given = [self.laws(argument) for argument in arguments]
                if len(given) == 2 or operation in ("add", "min", "max"):
                    return reduce(lambda left, right: self._binary(operation, left, right), given)
                if len(given) == 1 and not given[0].parts:
                    return EntryLaws([(OPERATIONS[operation](value), mass) for value, mass in given[0].atoms], [])
        raise IrreducibleError

    def _choice(self, weights: list[Any], choices: Iterable[Form]) -> EntryLaws:
        pairs = zip(weights, choices, strict=True)
        return _mixture((weight, self.laws(choice)) for weight, choice in pairs if np.any(weight))

    def _chances(self, selector: Form, keys: Iterable[float]) -> list[Any]:
        laws = self.laws(selector)
        if laws.parts:
            raise IrreducibleError
        return [sum(mass * equal(value, key) for value, mass in laws.atoms) for key in keys]

    def _draw(self, form: core.Draw) -> EntryLaws:
        family, given = form.family, [numbers_of(parameter) for parameter in form.parameters]
        if not family.discrete:
            return EntryLaws([], [ContinuousPart.drawn(family, given)])
        valid, points = family.valid(*given), family.points
        if points is None:
            low, high = (family.at_score(sign * _LISTED_SCORE, *given) for sign in (-1, 1))
            first, last = np.where(valid, low, np.inf).min(), np.where(valid, high, -np.inf).max()
            self._check_room(last - first)
            points = np.arange(first, last + 1) if first <= last else np.zeros(1)
        self._check_room(len(points))
        masses = [np.where(valid, np.exp(family.logpdf(point, *given)), np.nan) for point in points]
        return EntryLaws(list(zip(points.tolist(), masses, strict=True)), [])

    def _binary(self, operation: str, left: EntryLaws, right: EntryLaws) -> EntryLaws:
        if left.parts and right.parts:
            raise IrreducibleError
        self._check_room((len(left.atoms) + len(left.parts)) * (len(right.atoms) + len(right.parts)))
        compute = OPERATIONS[operation]
        pairs = [(compute(a, b), mass * share) for a, mass in left.atoms for b, share in right.atoms]
        choices = [(1.0, EntryLaws(pairs, []))]
        for own, other, is_first in ((left, right, True), (right, left, False)):
            for part in own.parts:
                choices += [(mass, _with_numbers(operation, part, value, is_first)) for value, mass in other.atoms]
        return _mixture(choices)


def _with_numbers(operation: str, part: ContinuousPart, value: Array, is_first: bool) -> EntryLaws:
    match operation:
        case "add":
            return EntryLaws([], [part._replace(shift=add(part.shift, value))])
        case "div" if is_first:
            return _with_numbers("mul", part, np.divide(1.0, value), is_first)
        case "mul":
            vanishes = value == 0
            weight, factor = np.where(vanishes, 0.0, part.weight), np.where(vanishes, 1.0, value)
            scaled = part._replace(weight=weight, shift=part.shift * factor, scale=part.scale * factor)
            return EntryLaws([(0.0, part.mass * vanishes)], [scaled])
        case "min" | "max":
            kept, held = part.beyond(value, operation == "max"), part.beyond(value, operation == "min")
            return EntryLaws([(value, held.mass)], [kept])
        case "lt" | "le":
            under, over = part.beyond(value, False).mass, part.beyond(value, True).mass
            return EntryLaws([(float(is_first), under), (float(not is_first), over)], [])
    raise IrreducibleError
