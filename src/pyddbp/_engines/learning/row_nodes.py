"""The unknowns of a fit as nodes of a model without evidence, in which a hidden draw picks a row of a rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from hashlib import sha1
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from pyddbp._engines.learning.coordinates import finite, from_line, to_line
from pyddbp._engines.learning.fit import STANDARD_NORMAL
from pyddbp._engines.learning.posterior import Posterior, WeightedRows
from pyddbp._engines.learning.readings import conditional
from pyddbp._errors import Unsuited
from pyddbp._language.core import Call, Draw, Form, Mix, Number, Ref
from pyddbp._language.folding import add
from pyddbp._laws.families import EmpiricalFamily
from pyddbp._laws.functions import Function, Interpolation
from pyddbp._laws.inversion import normal_score
from pyddbp._program.algebra import times
from pyddbp._types import Array

#: The degree, at the first level, of the polynomial that gives an effect from its normal score, and its reach.
_FIRST_DEGREE, _SCORE_REACH = 5, 5.5
#: The step in the score for its slope.
_STEP = 1e-5


def choice(name: str, weights: Array) -> tuple[Form, Callable[[Any], Form]]:
    """A draw of one row, and a way to make a column of values a formula in the node that holds it."""
    # Cells would lump many whole numbers together, and neighbouring rows are not alike.
    places = np.sqrt(np.arange(len(weights)))

    def by_row(values: Any) -> Form:
        values = np.array(np.broadcast_to(values, len(places)))
        return Call(Interpolation(places, values), (Ref(name),)) if np.ptp(values) else Number(float(values[0]))

    return Draw(EmpiricalFamily(places, weights), ()), by_row


def as_nodes(names: Sequence[str], posterior: Posterior, rows: WeightedRows, row: str) -> dict[str, Form]:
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
    name: str, posterior: Posterior, rows: WeightedRows, by_row: Callable[[Any], Form], normal: Callable[[str], Form]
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
    places = to_line(values[effects.coordinates[0].name][:, group], finite(domain.low), finite(domain.high))
    terms = _polynomials(places, shares[:, group], _FIRST_DEGREE + 2 * rows.level)
    return Call(_AtScore(terms, domain.low, domain.high), (normal(name), by_row(np.arange(len(rows.weights)))))


class _AtScore(Function):
    """An effect from its normal score and its row. It is one operation, so that cells take it in one table."""

    def __new__(cls, terms: Array, low: float, high: float) -> _AtScore:
        return super().__new__(cls, f"effect {sha1(terms.tobytes()).hexdigest()} from {low} to {high}")

    def __init__(self, terms: Array, low: float, high: float) -> None:
        self._terms, self.low, self.high = terms, low, high

    def value(self, x: Any, *parameters: Any) -> Any:
        terms = self._terms.take(np.rint(parameters[0]).astype(np.intp), axis=1, mode="clip")
        # Beyond the scores that it was fitted to, a polynomial may swing anywhere.
        held = np.clip(x / _SCORE_REACH, -1, 1)
        place = polyval(held, terms, tensor=False) + terms[1] * (x / _SCORE_REACH - held)
        return from_line(place, finite(self.low), finite(self.high))[0]

    def slope(self, x: Any, *parameters: Any) -> Any:
        return (self.value(x + _STEP, *parameters) - self.value(x - _STEP, *parameters)) / (2 * _STEP)


def _polynomials(places: Array, shares: Array, degree: int) -> Array:
    """For each column, the coefficients of the place as a polynomial in its normal score over `_SCORE_REACH`."""
    # The trapezoid rule up to a node, with the first correction of Euler and Maclaurin.
    slopes = np.gradient(shares, axis=0) / 12
    below, above = shares.cumsum(axis=0) - shares / 2 - slopes, shares[::-1].cumsum(axis=0)[::-1] - shares / 2 + slopes
    scores = np.nan_to_num(normal_score(below, above), nan=99.0).clip(-99, 99)
    trust = np.exp(-np.square(scores) / 8) * (np.abs(scores) < _SCORE_REACH + 0.5) * np.isfinite(places)
    powers = (scores.clip(-9, 9).T[..., None] / _SCORE_REACH) ** np.arange(degree + 1) * trust.T[..., None]
    return (np.linalg.pinv(powers) @ (np.nan_to_num(places, posinf=0, neginf=0) * trust).T[..., None])[..., 0].T
