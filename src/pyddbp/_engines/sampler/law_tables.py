"""Tables of a numerical law's quantiles against normal scores, so that drawing from it is one interpolation."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtr

from pyddbp._aggregate.rows import FormRows
from pyddbp._laws.inversion import NO_TAIL_SCORE, rising_scores
from pyddbp._laws.masses import most_left_out
from pyddbp._laws.quadrature import normal_density
from pyddbp._laws.splines import SplineTable, broken_line, fitted
from pyddbp._lazy import lazy
from pyddbp._program.domain import Domain
from pyddbp._results.accuracy import RARE, SMALLEST
from pyddbp._types import Array

#: Interpolation limits the accuracy to about this, in the units of rtol.
TABLE_ERROR = 1e-4
#: Beyond this score a light tail is lost in the law's rounding.
TRUSTED_SCORE = 6.0
#: The scores of a first table, from the law's rough guide, and of the one that is made from that.
_ROUGH, _FINE = np.linspace(-8, 8, 97), np.linspace(-7.5, 7.5, 961)
#: Limits that keep a batch of tables to a few milliseconds each: points, point masses, and points of a lattice.
_MOST_POINTS, _MOST_ATOMS, _LATTICE_POINTS = 2048, 512, 1 << 17
#: The scores past the last point at which a tail is continued.
_FURTHER = np.geomspace(0.05, 32, 80)


class LawTable:
    """Both columns ascend. A point mass is a value that appears twice. With a `step`, values are rounded to it."""

    def __init__(self, values: Array, below: Array, above: Array, step: float, bounds: tuple[float, float]) -> None:
        scores = rising_scores(below, above)
        # Of the points with no probability beyond them, only the innermost matters.
        inside = slice(max(scores.searchsorted(-NO_TAIL_SCORE, "right") - 1, 0), scores.searchsorted(NO_TAIL_SCORE) + 1)
        scores, values = scores[inside], values[inside]
        lower, upper = _continuation(-scores[::-1], -values[::-1]), _continuation(scores, values)
        self._scores = np.concatenate((-lower[0][::-1], scores, upper[0]))
        self._values = np.clip(np.concatenate((-lower[1][::-1], values, upper[1])), *bounds)
        self._step = step

    def atoms(self) -> Array:
        return self._values[1:][np.diff(self._values) == 0][:_MOST_ATOMS]

    def at_score(self, scores: Array) -> Array:
        values = self._line(scores)
        return np.rint(values / self._step) * self._step if self._step else values

    @lazy
    def _line(self) -> SplineTable:
        return broken_line(self._scores, self._values)

    def compiled(self) -> tuple[SplineTable, float]:
        """A table that is quicker to read and slower to make, and the step to which its values are to be rounded."""
        # Point masses that lie close together would lose too much of themselves to the fit.
        smooth = None if self._step or len(self.atoms()) > 1 else fitted(self._line, error=TABLE_ERROR / 2)
        return smooth or self._line, self._step

    def score_of(self, x: Array) -> Array:
        return np.interp(x, self._values, self._scores)

    def point(self, x: Array) -> tuple[Array, Array]:
        """The mass and the density of the law that `at_score` draws from."""
        scores, values, slack = self._scores, self._values, 1e-13 * np.abs(x)
        if self._step:
            on_lattice = np.abs(np.rint(x / self._step) * self._step - x) <= slack
            return on_lattice * _between(*(self.score_of(x + side * self._step) for side in (-0.5, 0.5))), 0 * x
        first, end = values.searchsorted(x - slack), values.searchsorted(x + slack, "right")
        mass = np.where(end - first > 1, _between(scores.take(first, mode="clip"), scores[end - 1]), 0.0)
        cell = np.clip(end, 1, len(values) - 1)
        slope = (scores[cell] - scores[cell - 1]) / (values[cell] - values[cell - 1])
        density = slope * normal_density(self.score_of(x))
        return mass, np.where((end > 0) & (end < len(values)), density, 0.0)


def tabulate(rows: FormRows, domain: Domain) -> list[LawTable | None]:
    """A table for each valid row. The rows share their points, so they should be alike."""
    if not rows.valid.any():
        return [None] * len(rows.valid)
    guide = rows.guide(_ROUGH)[rows.valid]
    rough = _at_points(rows, guide, domain, is_final=False)
    # Next to a bound, scores grow too fast to interpolate, so the guide's own cells are split as well.
    split = np.linspace(guide[:, :-1], guide[:, 1:], 8)
    fine = [table.at_score(_FINE) for table in rough if table]
    return _at_points(rows, np.append(fine, split), domain, is_final=True)


def smearing_error(rows: FormRows) -> float:
    """A point mass that a table does not hold moves a probability by half its mass."""
    masses = rows.atoms(0 if rows.step else _MOST_ATOMS)[1]
    return most_left_out(masses.max(axis=0)) / (2 * RARE * SMALLEST) if masses.shape[1] == _MOST_ATOMS else 0.0


def _at_points(rows: FormRows, points: Array, domain: Domain, is_final: bool) -> list[LawTable | None]:
    # A lattice that is too long to list passes for a density, and only the domain knows of it.
    step, bounds = rows.step or domain.step, (domain.low, domain.high)
    points = np.unique(points[np.isfinite(points)])
    points = points[np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(np.intp)]
    if step:
        # Neighbouring points may differ wildly, as under claims in round sums, so the middle ones are all listed.
        units, room = np.rint(points / step), _LATTICE_POINTS // len(rows.valid)
        first = max(units[0], units[len(units) // 2] - room // 2)
        units = np.concatenate((units, np.arange(first, min(first + room, units[-1])) if is_final else []))
        edges = np.unique(units + np.array([[-0.5], [0.5]])) * step
        bounds = bounds[0] - 0.499 * step, bounds[1] + 0.499 * step
        return [
            LawTable(edges, below, above, step, bounds) if valid else None
            for valid, below, above in zip(rows.valid, *rows.tails(edges, 0), strict=True)
        ]
    atoms, masses = rows.atoms(_MOST_ATOMS)
    points = np.union1d(np.concatenate((points, rows.breaks())), atoms)
    tables: list[LawTable | None] = []
    for valid, own, below, above in zip(rows.valid, masses, *rows.tails(points, _MOST_ATOMS), strict=True):
        at = np.zeros(len(points))
        at[points.searchsorted(atoms)] = own
        # Each point comes just before its mass and, if it has any, just after.
        up_to, onwards = np.append(0.0, at.cumsum()), np.append(at[::-1].cumsum()[::-1], 0.0)
        kept = np.column_stack((np.ones(len(points), bool), at > 0))
        below, above = (
            np.column_stack((part + sums[:-1], part + sums[1:]))[kept]
            for part, sums in ((below, up_to), (above, onwards))
        )
        tables.append(LawTable(points.repeat(kept.sum(axis=1)), below, above, 0.0, bounds) if valid else None)
    return tables


def _continuation(scores: Array, values: Array) -> tuple[Array, Array]:
    """Points that carry the upper tail on as a power law, unless it has ended."""
    median, inner = np.interp([0.0, scores[-1] - 0.5], scores, values)
    if not 3 < scores[-1] < NO_TAIL_SCORE or not median < inner < values[-1]:
        return np.empty(0), np.empty(0)
    rate = math.log((values[-1] - median) / (inner - median)) / (scores[-1] - 0.25)
    further = scores[-1] + _FURTHER
    return further, np.minimum(median + (values[-1] - median) * np.exp(rate * (further**2 - scores[-1] ** 2)), 1e150)


def _between(low: Array, high: Array) -> Array:
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))
