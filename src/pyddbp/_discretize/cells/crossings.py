"""Find where a factor's terms kink, jump or meet point evidence, so that partitions can put edges there."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from pyddbp._discretize.cells.partition import SAME_PLACE, Breakpoints, Cells
from pyddbp._discretize.cells.points import along
from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._discretize.factors.closed_forms import Component, components_of
from pyddbp._discretize.lowering.factor_graph import Branch, EvidenceFactor, Factor
from pyddbp._discretize.lowering.joints import Mixing, Quantile
from pyddbp._discretize.lowering.terms import Term, variables_of
from pyddbp._language.question import Between, Exactly
from pyddbp._laws.family import Family
from pyddbp._laws.functions import FUNCTIONS, Function, has_kinks
from pyddbp._program.domain import COMPARISONS, distinct
from pyddbp._types import Array

#: More roots than this, or more combinations of the other variables' values, would swell the tables past use.
_MOST_ROOTS, _MOST_COMBINATIONS = 500, 4096
#: More turns than this are the rounding noise of a function that has levelled off.
_MOST_TURNS = 8
#: A pin's width, as a share of the cell that it lies in: thin enough to stand for a point.
_PIN_WIDTH = 1e-6
_SMOOTH = {"sum", "variable", "constant", "mul", "div", "pow", "exp", "log", "log1p", "sqrt"}
#: A bracket is cut in so many parts at once, since one call costs the same for few points as for one.
_SECTIONS = np.linspace(0, 1, 17)


class Role(Enum):
    KINK = auto()
    POLE = auto()
    #: A pole that is known only roughly.
    TURN = auto()
    PIN = auto()
    #: The function is a step function, and every change of its value counts.
    STEP = auto()


class Crossing(NamedTuple):
    """Something happens where `function` changes sign."""

    function: Callable[[Mapping[int, Any]], Any]
    variables: tuple[int, ...]
    role: Role
    #: Whether, like max(x, y), the function may be one variable's alone over a whole range of the other.
    may_ignore_one: bool = False
    #: The hexadecimal digits to which its roots can be found.
    digits: int = 13


def _crossing(term: Term, other: Term | float, role: Role) -> Crossing:
    def gap(at: Mapping[int, Any]) -> Any:
        return term.evaluate(at, smooth=True) - (other.evaluate(at, smooth=True) if isinstance(other, Term) else other)

    return Crossing(gap, variables_of([term, other] if isinstance(other, Term) else [term]), role)


def tests_of_terms(terms: Iterable[Term]) -> Iterator[Crossing]:
    for part in dict.fromkeys(part for term in terms if term.arguments for part in term.schedule()):
        if part.per_datum or not part.arguments:
            continue
        kind, first, last = part.kind, part.arguments[0], part.arguments[-1]
        if kind in COMPARISONS or kind in ("min", "max"):
            yield _crossing(first, last, Role.KINK)
        elif kind == "div" and last.domain.low <= 0 <= last.domain.high:
            yield _crossing(last, 0.0, Role.POLE)
        elif kind in ("abs", "pow", "sqrt", "log") and first.domain.low <= 0:
            # Where an even power turns, the child's density has the pole.
            turns = kind == "pow" and (last.domain.low < 0 or first.domain.low < 0)
            yield _crossing(first, 0.0, Role.POLE if kind == "log" or turns else Role.KINK)
        elif kind in ("logit", "ndtri"):
            yield from (_crossing(first, end, Role.POLE) for end in (0.0, 1.0))
        elif kind in ("sin", "cos"):
            yield Crossing(_slope_of(part, FUNCTIONS[kind]), variables_of([part]), Role.POLE)
        elif isinstance(kind, Function) and kind.has_kinks:
            yield Crossing(_regime_of(part, kind), variables_of([part]), Role.STEP)
        elif kind == "floor":
            yield Crossing(_steps_of(first), variables_of([part]), Role.STEP)
        elif isinstance(part.data, Quantile | Mixing) and part.data.has_atoms:
            yield Crossing(_regime_of(part, part.data), variables_of([part]), Role.STEP)


def _turning_tests(term: Term) -> Iterator[Crossing]:
    """Where a smooth function of one variable turns, its value's density has a pole."""
    if term.direction or term.variables is None or len(term.variables) != 1 or term.kind in ("pow", "sin", "cos"):
        return
    kinds = {part.kind for part in term.schedule() if not isinstance(part.kind, Function) or has_kinks(part.kind)}
    if kinds <= _SMOOTH and not term.is_linear:
        (variable,) = term.variables

        def slope(at: Mapping[int, Any]) -> Any:
            step = 1e-5 * np.abs(at[variable])
            return term.evaluate({variable: at[variable] + step}) - term.evaluate({variable: at[variable] - step})

        # Very near a turn the slope is rounding noise, and the value no longer changes.
        yield Crossing(slope, term.variables, Role.TURN, digits=6)


def _steps_of(term: Term) -> Callable[[Mapping[int, Any]], Any]:
    return lambda at: np.floor(term.evaluate(at, smooth=True))


def _slope_of(term: Term, function: Function) -> Callable[[Mapping[int, Any]], Any]:
    return lambda at: function.slope(term.arguments[0].evaluate(at))


def _regime_of(term: Term, function: Any) -> Callable[[Mapping[int, Any]], Any]:
    return lambda at: function.regime(*(argument.evaluate(at) for argument in term.arguments))


def tests_of(factor: Factor) -> list[Crossing]:
    tests, seen = list(tests_of_terms(factor.terms)), factor.seen if isinstance(factor, EvidenceFactor) else None
    if not isinstance(factor, EvidenceFactor):
        tests += [
            test for branch in factor.branches if branch.law is None for test in _turning_tests(branch.arguments[0])
        ]
    if seen is None:
        return tests
    if isinstance(seen, Between):
        places = [bound for bound in (seen.low, seen.high) if math.isfinite(bound)]
    else:
        places = [seen.value] if isinstance(seen, Exactly) else [seen.min(), seen.max()]
    for branch in factor.branches:
        if branch.law is None and isinstance(seen, Exactly):
            chooses = any(part.kind in ("min", "max", "where") for part in branch.arguments[0].schedule())
            tests.append(_crossing(branch.arguments[0], seen.value, Role.PIN)._replace(may_ignore_one=chooses))
        elif not any(term.per_datum for term in branch.arguments):
            tests += [test for law in components_of(branch.law) for test in _support_tests(branch, law, places)]
    return tests


def _support_tests(branch: Branch, law: Family | Component, places: list[float]) -> Iterator[Crossing]:
    """Where a datum leaves the support, as it does when theta falls below a draw from Uniform(0, theta)."""
    unknown = [term.data if term.is_constant else np.float64(np.nan) for term in branch.arguments]

    def test(side: int, place: float) -> Crossing:
        def distance(at: Mapping[int, Any]) -> Any:
            return law.support(*(term.evaluate(at) for term in branch.arguments))[side] - place

        return Crossing(distance, variables_of(branch.arguments), Role.KINK)

    for side, bound in enumerate(law.support(*unknown)):
        if np.isnan(bound):
            yield from (test(side, place) for place in set(places))


def fixed_points(cells: Cells) -> Array:
    """The values that the variable takes with positive probability, if they are few."""
    if not cells.step or cells.is_listed:
        return cells.middles[cells.flat]
    first, last = np.floor(cells.edges[[0, -1]] / cells.step)
    return np.arange(first + 1, last + 1) * cells.step if last - first <= _MOST_ROOTS else NOTHING


def combinations(variables: Iterable[int], cells: Mapping[int, Cells]) -> dict[int, Array] | None:
    """Every combination of these variables' fixed points, as columns; None if there is none, or too many."""
    lists = {variable: fixed_points(cells[variable]) for variable in variables}
    if not 0 < math.prod(map(len, lists.values())) <= _MOST_COMBINATIONS:
        return None
    spread = np.broadcast_arrays(*(along(points, axis, len(lists)) for axis, points in enumerate(lists.values())))
    return {variable: points.reshape(-1, 1) for variable, points in zip(lists, spread, strict=True)}


def breakpoints_for(test: Crossing, variable: int, cells: Mapping[int, Cells]) -> Breakpoints:
    """What the test asks of one variable, with the others at their point masses."""
    own, rest = cells[variable], [other for other in test.variables if other != variable]
    others = combinations(rest, cells)
    roots = NOTHING if others is None else _roots(test, variable, own.edges, others)
    if own.step:
        nearest = np.rint(roots / own.step)
        return Breakpoints(np.unique(np.concatenate([nearest - 0.5, nearest + 0.5])) * own.step)
    if test.role is Role.PIN:
        pins = _smooth_crossings(test, variable, roots, own.edges, others or {}) if roots.size else roots
        if test.may_ignore_one and len(rest) == 1 and cells[rest[0]].spreads:
            pins = _few(np.append(pins, _pins_whatever_the_other(test, variable, own.edges, rest[0], cells[rest[0]])))
        widths = np.diff(own.edges)[np.searchsorted(own.edges[1:-1], pins)]
        return Breakpoints(pins=pins, pin_width=_PIN_WIDTH * widths.min(initial=np.inf))
    if test.role is Role.TURN:
        roots = distinct(roots, 1e-6)
        roots = roots if roots.size <= _MOST_TURNS else NOTHING
    return Breakpoints(roots, roots if test.role in (Role.POLE, Role.TURN) else NOTHING)


def _pins_whatever_the_other(test: Crossing, variable: int, edges: Array, other: int, others: Cells) -> Array:
    """The roots that stay put while the other variable moves from one cell to the next."""
    column = {other: others.middles[:, None]}
    roots = _smooth_crossings(test, variable, _roots(test, variable, edges, column), edges, column)
    misses = np.abs(test.function(column | {variable: roots[None]}))
    nudged = np.abs(test.function(column | {variable: roots[None] + 1e-6 * np.ptp(edges)}))
    return roots[(misses < 1e-5 * nudged).sum(axis=0) > 1]


def _smooth_crossings(test: Crossing, variable: int, roots: Array, edges: Array, others: dict[int, Array]) -> Array:
    """The roots where the function passes through zero, and does not jump across it or settle on it."""
    aside = 1e-7 * np.diff(edges)[np.searchsorted(edges[1:-1], roots)] + 1e-13 * np.abs(roots)
    sides = [np.atleast_2d(test.function(others | {variable: (roots + k * aside)[None]})) for k in (-100, -1, 1, 100)]
    passes = np.sign(sides[1]) * np.sign(sides[2]) < 0
    return roots[(passes & (np.abs(sides[2] - sides[1]) < 0.5 * np.abs(sides[3] - sides[0]))).any(axis=0)]


def _roots(test: Crossing, variable: int, edges: Array, others: dict[int, Array]) -> Array:
    count = max(map(len, others.values()), default=1)
    sections = _SECTIONS[: -1 : 1 if test.role is Role.STEP else 4]
    probes = np.append((edges[:-1, None] + np.diff(edges)[:, None] * sections).ravel(), edges[-1])

    def values(points: Array, rows: Any) -> Array:
        found = test.function({other: column[rows] for other, column in others.items()} | {variable: points})
        return np.broadcast_to(found, np.broadcast_shapes(np.shape(found), points.shape))

    def changes(found: Array) -> tuple[Array, ...]:
        regime = found if test.role is Role.STEP else np.sign(found)
        return np.nonzero(np.abs(regime[:, 1:] - regime[:, :-1]) > 0)

    found = np.broadcast_to(values(probes[None], slice(None)), (count, probes.size))
    rows, place = changes(found)
    low, high = probes[place], probes[place + 1]
    if not 0 < rows.size <= 4 * _MOST_ROOTS:
        return NOTHING
    if test.role is not Role.STEP:
        # One secant step is exact for the usual, linear, test.
        guess = _tidy(
            low - found[rows, place] * (high - low) / (found[rows, place + 1] - found[rows, place]), high - low
        )
        aside = SAME_PLACE * np.abs(guess) + 1e-15 * (high - low)
        around = np.sign(values(guess[:, None] + aside[:, None] * (-1, 1), rows))
        if (around[:, 0] != around[:, 1]).all() and not np.isnan(around).any():
            return _few(guess)
    for _ in range(test.digits):
        points = low[:, None] + (high - low)[:, None] * _SECTIONS
        points[:, -1] = high
        bracket, place = changes(values(points, rows))
        if bracket.size > 4 * _MOST_ROOTS:
            return NOTHING
        rows, low, high = rows[bracket], points[bracket, place], points[bracket, place + 1]
    high = np.where(np.abs(high) < 2 * (high - low), 0.0, high)
    return _few(_tidy(high, np.diff(edges)[np.searchsorted(edges[1:-1], high)]))


def _tidy(roots: Array, scale: Array) -> Array:
    """Round roots that miss a short decimal only by rounding, so that an edge falls exactly on a stated bound."""
    short = np.array([float(f"{root:.12g}") for root in roots.tolist()])
    short[np.abs(roots) <= 1e-14 * scale] = 0.0
    return np.where(np.abs(short - roots) <= 1e-13 * np.maximum(scale, 0.02 * np.abs(roots)), short, roots)


def _few(roots: Array) -> Array:
    roots = distinct(roots)
    return roots if roots.size <= _MOST_ROOTS else NOTHING
