"""Hand the nodes that follow from a fit to the other routes, as a model without evidence."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from pyddbp._engines.interface import Answer, Settings
from pyddbp._engines.learning.coordinates import finite, to_line
from pyddbp._engines.learning.fit import HIDDEN, STANDARD_NORMAL, Fit
from pyddbp._engines.learning.posterior import Posterior, Rows
from pyddbp._engines.learning.readings import conditional
from pyddbp._engines.learning.solver import Solver
from pyddbp._engines.learning.totals import Totals, needed
from pyddbp._errors import Unsuited
from pyddbp._language.core import (
    Aggregate,
    Call,
    Covariate,
    Definitions,
    Draw,
    Form,
    Mix,
    Number,
    Ref,
    Total,
    names_in,
    walk,
)
from pyddbp._language.folding import add, apply
from pyddbp._language.question import Question
from pyddbp._laws.families import EmpiricalFamily
from pyddbp._laws.functions import EXPIT, Interpolation
from pyddbp._laws.inversion import normal_score
from pyddbp._program.algebra import column, times
from pyddbp._program.rewriting import ONE
from pyddbp._results.accuracy import count_error, discrepancy
from pyddbp._results.build import as_form
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

Forward: TypeAlias = Callable[[Question, str, Settings], Answer]
Labels: TypeAlias = Mapping[str, tuple[str, ...]]
#: The share of rtol for each of two errors that are independent, and add as squares.
SHARE = 0.7
#: Rows with less than this share of the weight are left out at the first level. Each level keeps a tenth of that.
_FAINT = 1e-9
_MOST_LEVELS, _MOST_ROWS = 4, 40_000
#: The degree, at the first level, of the polynomial that gives an effect from its normal score, and its reach.
_FIRST_DEGREE, _SCORE_REACH = 5, 5.5


def from_roots(
    name: str,
    nodes: Mapping[str, Form],
    roots: Mapping[str, Marginal],
    labels: Labels,
    forward: Forward,
    settings: Settings,
) -> Marginal:
    """A node that depends on the fit only through independent quantities, whose marginals are known."""
    if isinstance(form := nodes[name], Ref) and form.name in roots:
        return copy(roots[form.name])
    drawn = {root: as_form(marginal) for root, marginal in roots.items()}
    found = _solved([name], {**drawn, **nodes}, labels, forward, replace(settings, rtol=SHARE * settings.rtol))[name]
    return count_error(found, math.hypot(found.error, max((own.error for own in roots.values()), default=0.0)))


def from_rows(
    names: Sequence[str], fit: Fit, solvers: Mapping[str, Solver], labels: Labels, forward: Forward, settings: Settings
) -> dict[str, Marginal]:
    """One hidden node picks a row of each rule. Finer rules are tried until two agree."""
    nodes = needed(names, fit.nodes)
    unknowns: dict[Solver, list[str]] = {}
    for name in dict.fromkeys(name for form in nodes.values() for name in names_in(form) if name in fit.unknowns):
        unknowns.setdefault(solvers[name], []).append(name)
    is_exact = not any(solver.posterior.coordinates or solver.posterior.effects for solver in unknowns)
    inner = settings if is_exact else replace(settings, rtol=SHARE * settings.rtol)
    has_totals = any(isinstance(part, Aggregate | Total) for form in nodes.values() for part in walk(form))
    found: dict[str, Marginal] = {}
    doubt = max((solver.doubt for solver in unknowns), default=0.0)
    for level in range(_MOST_LEVELS):
        given: dict[str, Form] = {}
        for position, (solver, own) in enumerate(unknowns.items()):
            rows = solver.rows(level + (solver.is_sharp and has_totals))
            if rows is None or len((rows := rows.heavy(_FAINT / 10**level)).weights) > _MOST_ROWS:
                return found
            given |= _as_nodes(own, solver.posterior, rows, f"{HIDDEN}row {position}", fit)
        latest, mixer = {}, Totals(given | nodes, fit, inner)
        for name in names:
            if cut := mixer.through_total(name):
                latest[name] = from_roots(name, *cut, labels, forward, inner)
        # A mixture of totals counts the error of its own few points, which is far more than that of a sharp rule.
        settled = set(names if is_exact else latest if all(solver.is_sharp for solver in unknowns) else ())
        if rest := [name for name in names if name not in latest]:
            latest |= _solved(rest, given | nodes, labels, forward, inner)
        names = []
        for name, marginal in latest.items():
            gap = 0.0 if name in settled else discrepancy(marginal, found[name]) if level else math.inf
            # A finer rule cannot mend what the route itself left.
            names += [name] if gap > max(settings.rtol, 2 * marginal.error) else []
            found[name] = count_error(marginal, doubt, gap)
        if not names or not settings.budget.left:
            break
    return found


def _solved(
    names: Sequence[str], nodes: Mapping[str, Form], labels: Labels, forward: Forward, settings: Settings
) -> dict[str, Marginal]:
    own = Definitions(nodes, {name: labels[name] for name in nodes if name in labels})
    return forward(Question(own, tuple(names)), "auto", settings).marginals


def _as_nodes(names: Sequence[str], posterior: Posterior, rows: Rows, row: str, fit: Fit) -> dict[str, Form]:
    size = len(rows.weights)
    places = np.arange(size, dtype=float)
    nodes: dict[str, Form] = {row: Draw(EmpiricalFamily(places, rows.weights), ())}

    def by_row(values: Any) -> Form:
        found = column(np.broadcast_to(values, size))
        return (
            Call(Interpolation(places, np.array(found.values)), (Ref(row),)) if isinstance(found, Covariate) else found
        )

    def normal(name: str) -> Form:
        nodes.setdefault(own := f"{row} {name}", STANDARD_NORMAL)
        return Ref(own)

    for name in names:
        if name in posterior.shared:
            nodes[name] = by_row(rows.values[name])
        elif (linear := posterior.linear) and name in linear.names:
            if linear not in rows.known:
                rows.known[linear] = linear.solve(rows.values, size)
            mean, loadings = linear.loadings(rows.known[linear], {name: 1.0})
            terms = [times(by_row(own), normal(source)) for source, own in loadings.items() if np.any(own)]
            nodes[name] = add([*terms, by_row(mean)])
        else:
            nodes[name] = _effect(name, posterior, rows, by_row, normal, fit)
    return nodes


def _effect(
    name: str, posterior: Posterior, rows: Rows, by_row: Callable[[Any], Form], normal: Callable[[str], Form], fit: Fit
) -> Form:
    """A group's lone effect given the row: a table, or a polynomial in a normal score."""
    for effects in posterior.effects:
        if [name] in effects.plate.members and not effects.coordinates[0].is_moving:
            break
    else:
        raise Unsuited
    if effects not in rows.known:
        rows.known[effects] = conditional(effects, replace(rows, level=rows.level + 3))
    group, (shares, values, _) = effects.plate.members.index([name]), rows.known[effects]
    if effects.points is not None:
        return Mix(tuple(map(by_row, shares[:, group])), tuple(map(Number, effects.points.tolist())))
    low, high = finite(fit.domains[name].low), finite(fit.domains[name].high)
    places = to_line(values[effects.coordinates[0].name][:, group], low, high)
    terms, score, value = (
        _polynomials(places, shares[:, group], _FIRST_DEGREE + 2 * rows.level),
        normal(name),
        Number(0.0),
    )
    # Beyond the scores that it was fitted to, a polynomial may swing anywhere.
    held: Form = apply("max", apply("min", apply("div", score, Number(_SCORE_REACH)), ONE), Number(-1.0))
    line: Form = value
    for term in terms[::-1]:
        line = add([times(line, held), by_row(term)])
    if low is None:
        return line if high is None else add([apply("neg", apply("exp", apply("neg", line))), Number(high)])
    return add([apply("exp", line) if high is None else times(apply(EXPIT, line), Number(high - low)), Number(low)])


def _polynomials(places: Array, shares: Array, degree: int) -> Array:
    """For each column, the coefficients of the place as a polynomial in its normal score over `_SCORE_REACH`."""
    # The trapezoid rule up to a node, with the first correction of Euler and Maclaurin.
    slopes = np.gradient(shares, axis=0) / 12
    below, above = shares.cumsum(axis=0) - shares / 2 - slopes, shares[::-1].cumsum(axis=0)[::-1] - shares / 2 + slopes
    scores = np.nan_to_num(normal_score(below, above), nan=99.0).clip(-99, 99)
    trust = np.exp(-np.square(scores) / 8) * (np.abs(scores) < _SCORE_REACH + 0.5) * np.isfinite(places)
    powers = (scores.clip(-9, 9).T[..., None] / _SCORE_REACH) ** np.arange(degree + 1) * trust.T[..., None]
    return (np.linalg.pinv(powers) @ (np.nan_to_num(places, posinf=0, neginf=0) * trust).T[..., None])[..., 0].T
