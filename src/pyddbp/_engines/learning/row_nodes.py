"""The unknowns of a fit as nodes of a model without evidence, in which a hidden draw picks a row of a rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyddbp._engines.learning.coordinates import finite, to_line
from pyddbp._engines.learning.fit import STANDARD_NORMAL
from pyddbp._engines.learning.posterior import Posterior, Rows
from pyddbp._engines.learning.readings import conditional
from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Draw, Form, Mix, Number, Ref
from pyddbp._language.folding import add, apply
from pyddbp._laws.families import EmpiricalFamily
from pyddbp._laws.functions import EXPIT, Interpolation
from pyddbp._laws.inversion import normal_score
from pyddbp._program.algebra import times
from pyddbp._program.rewriting import ONE
from pyddbp._types import Array

#: The degree, at the first level, of the polynomial that gives an effect from its normal score, and its reach.
_FIRST_DEGREE, _SCORE_REACH = 5, 5.5


def choice(name: str, weights: Array) -> tuple[Form, Callable[[Any], Form]]:
    """A draw of one row, and a way to make a column of values a formula in the node that holds it."""
    places = np.arange(len(weights), dtype=float)

    def by_row(values: Any) -> Form:
        values = np.array(np.broadcast_to(values, len(places)))
        return Call(Interpolation(places, values), (Ref(name),)) if np.ptp(values) else Number(float(values[0]))

    return Draw(EmpiricalFamily(places, weights), ()), by_row


def as_nodes(names: Sequence[str], posterior: Posterior, rows: Rows, row: str) -> dict[str, Form]:
    draw, by_row = choice(row, rows.weights)
    nodes = {row: draw}

    def normal(name: str) -> Form:
        nodes.setdefault(own := f"{row} {name}", STANDARD_NORMAL)
        return Ref(own)

    for name in names:
        if name in posterior.shared:
            nodes[name] = by_row(rows.values[name])
        elif (linear := posterior.linear) and name in linear.names:
            if linear not in rows.known:
                rows.known[linear] = linear.solve(rows.values, len(rows.weights))
            mean, loadings = linear.loadings(rows.known[linear], {name: 1.0})
            terms = [times(by_row(own), normal(source)) for source, own in loadings.items() if np.any(own)]
            nodes[name] = add([*terms, by_row(mean)])
        else:
            nodes[name] = _effect(name, posterior, rows, by_row, normal)
    return nodes


def _effect(
    name: str, posterior: Posterior, rows: Rows, by_row: Callable[[Any], Form], normal: Callable[[str], Form]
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
    domain = effects.coordinates[0].unknown.domain
    low, high = finite(domain.low), finite(domain.high)
    places = to_line(values[effects.coordinates[0].name][:, group], low, high)
    terms, score = _polynomials(places, shares[:, group], _FIRST_DEGREE + 2 * rows.level), normal(name)
    # Beyond the scores that it was fitted to, a polynomial may swing anywhere.
    held: Form = apply("max", apply("min", apply("div", score, Number(_SCORE_REACH)), ONE), Number(-1.0))
    line: Form = Number(0.0)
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
