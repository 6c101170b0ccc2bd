"""A trust-region search on quadratics fitted through well-spaced points.

Each figure has a small error that jumps from one choice to the next, so a slope from two close points would be noise.
Here SciPy's SLSQP sees only the quadratics, whose points lie as far apart as the region is wide, and the search stops
when what they promise is less than the error. See Conn, Scheinberg and Vicente, Introduction to Derivative-Free
Optimization (SIAM, 2009), chapters 4 and 10.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pyddbp._types import Array

#: Points along each range in the first look, by the number of ranges. With more ranges, the points are scattered.
_FIRST_POINTS, _SCATTERED_PER_RANGE = {0: 1, 1: 9, 2: 4, 3: 3}, 10
#: A region shrinks by this much once the best point lies inside it.
_SHRINKING = 4
#: In a region wider than this share of the ranges, a quadratic that promises nothing proves nothing.
_WIDEST_TRUSTED = 0.025
#: The search ends in a region this narrow, which is below the noise of any answer, or after so many rounds.
_NARROWEST, _MOST_ROUNDS = 1e-7, 40
#: A relative gain under this is not worth another round, however exact the objective is.
_LEAST_GAIN = 1e-7
#: A step aims this share of a limit's error inside it. One that still overshoots is corrected, at most so often.
_CLEARANCE, _CORRECTIONS = 0.05, 2


class Probe(NamedTuple):
    """What was found at one point of the unit cube."""

    point: Array
    #: The objective, to be made least, then the room left by each limit. NaN where the model has no answer.
    values: Array
    errors: Array
    #: How far the limits are missed; 0 if they are met.
    shortfall: float

    @property
    def rank(self) -> tuple[float, float]:
        return (np.inf, np.inf) if np.isnan(self.values).any() else (self.shortfall, self.values[0])


Prober = Callable[[Sequence[Array]], list[Probe]]


def first_points(ranges: int) -> tuple[list[Array], float]:
    """Points that cover the unit cube, and about how far apart they lie."""
    if ranges in _FIRST_POINTS:
        along = np.linspace(0, 1, _FIRST_POINTS[ranges])
        return [np.array(point) for point in product(along, repeat=ranges)], 1 / max(len(along) - 1, 1)
    # A Latin hypercube.
    count, random = _SCATTERED_PER_RANGE * ranges, np.random.default_rng(0)
    return list(np.transpose([random.permutation(count) for _ in range(ranges)]) / (count - 1)), 0.5


def local_bests(probes: Sequence[Probe], spacing: float) -> list[Probe]:
    """Those with no better neighbour, the best first."""
    ranked = sorted((probe for probe in probes if np.isfinite(probe.rank).all()), key=lambda probe: probe.rank)
    return [own for place, own in enumerate(ranked) if not _within(ranked[:place], own.point, 1.01 * spacing)]


def _within(probes: Sequence[Probe], point: Array, distance: float) -> list[Probe]:
    return [probe for probe in probes if np.abs(probe.point - point).max(initial=0.0) <= distance]


def descend(probe: Prober, known: list[Probe], centre: Probe, radius: float, to_beat: float) -> bool:
    """Search from `centre`, adding to `known`. Say whether it ended by itself, and not for want of rounds.

    It gives up where the objective plainly stays above `to_beat`, the best so far, or on reaching that point.
    """
    # A single range is cheap to search, so it is followed further.
    quiet_rounds, needed = 0, 3 if len(centre.point) == 1 else 2
    for _ in range(_MOST_ROUNDS):
        known += probe([point for point in _stencil(centre.point, radius) if not _within(known, point, radius / 4)])
        near = [own for own in _within(known, centre.point, 1.5 * radius) if np.isfinite(own.values).all()]
        objectives = [own.values[0] for own in near]
        if min(objectives) - np.ptp(objectives) > to_beat:
            return True
        quadratics = _Quadratics(centre, near, radius)
        steps = _steps(probe, quadratics, known, centre)
        known += steps
        best = min([centre, *near, *steps], key=lambda own: own.rank)
        if best is not centre and best.rank == (0, to_beat):
            return True
        is_at_edge = np.abs(best.point - centre.point).max() > 0.9 * radius
        is_quiet = not is_at_edge and best.shortfall > 0 if centre.shortfall else _is_quiet(quadratics, centre, best)
        quiet_rounds = quiet_rounds + 1 if is_quiet and radius <= _WIDEST_TRUSTED else 0
        if quiet_rounds == needed or radius < _NARROWEST:
            return True
        centre, radius = best, min(1.5 * radius, 0.5) if is_at_edge and not is_quiet else radius / _SHRINKING
    return False


def _is_quiet(quadratics: _Quadratics, centre: Probe, best: Probe) -> bool:
    """Whether nothing was gained or promised that the errors, of the limits too, could not explain."""
    value, error = centre.values[0], centre.errors[0] + _LEAST_GAIN * abs(centre.values[0])
    promised = value - quadratics.at(quadratics.best_step(centre.errors[1:]))[0]
    # A step towards a limit gains what its error is worth, and no more.
    is_at_limit = (centre.values[1:] < 2 * centre.errors[1:]).any()
    return bool(promised <= error and (is_at_limit or value - best.values[0] <= error))


def _stencil(centre: Array, radius: float) -> list[Array]:
    """With the centre, just enough points to fix a quadratic. Beside a bound, both lie on the inner side."""
    inward = np.where(centre > 0.5, -radius, radius)
    outward = np.clip(centre - inward, 0, 1) - centre
    first, second = np.diag(inward), np.diag(np.where(np.abs(outward) < radius / 2, inward / 2, outward))
    return [centre + step for step in (*first, *second, *(a + b for a, b in combinations(first, 2)))]


class _Quadratics:
    """One for the objective and one for each limit, exact at the centre. Steps are in units of the radius."""

    def __init__(self, centre: Probe, near: list[Probe], radius: float) -> None:
        self.centre, self.radius = centre, radius
        steps = np.array([own.point - centre.point for own in near]) / radius
        changes = np.array([own.values - centre.values for own in near])
        self._coefficients = np.linalg.lstsq(np.array([_monomials(step) for step in steps]), changes, rcond=1e-6)[0]
        self._sizes = np.maximum(np.abs(changes).max(axis=0), 1e-300)

    def at(self, step: Array) -> Array:
        return self.centre.values + _monomials(step) @ self._coefficients

    def best_step(self, clearances: Array) -> Array:
        """The best that leaves this room by each limit or, failing that, the nearest to it."""
        point, sizes = self.centre.point, self._sizes
        bounds = np.clip(np.transpose([-point, 1 - point]) / self.radius, -1, 1)

        def rooms(step: Array) -> Array:
            # A limit that nothing here moves cannot steer the step.
            return np.clip((self.at(step)[1:] - clearances) / sizes[1:], -1e6, 1e6) * (sizes[1:] > 1e-300)

        def solve(objective: Callable[[Array], float], start: Array, **options: object) -> Array:
            found = minimize(objective, start, method="SLSQP", bounds=bounds, tol=1e-10, **options).x
            return np.clip(np.nan_to_num(found), *bounds.T)

        nearest = np.zeros(len(point))
        if (rooms(nearest) < 0).any():
            nearest = solve(lambda step: float(np.linalg.norm(np.minimum(rooms(step), 0.0))), nearest)
        limits = {"type": "ineq", "fun": rooms} if len(clearances) else ()
        best = solve(lambda step: _monomials(step) @ self._coefficients[:, 0] / sizes[0], nearest, constraints=limits)
        return best if (rooms(best) > -1e-6).all() else nearest


def _monomials(step: Array) -> Array:
    return np.concatenate([step, np.outer(step, step)[np.triu_indices(len(step))]])


def _steps(probe: Prober, quadratics: _Quadratics, known: list[Probe], centre: Probe) -> list[Probe]:
    """Try the quadratics' best point, then correct it if it breaks a limit."""
    radius, found = quadratics.radius, list[Probe]()
    clearances = _CLEARANCE * centre.errors[1:]
    for _ in range(1 + _CORRECTIONS):
        step = quadratics.best_step(clearances)
        point = np.clip(centre.point + radius * step, 0, 1)
        if _within([*known, *found], point, _NARROWEST * radius):
            break
        found += probe([point])
        if not 0 < found[-1].shortfall < np.inf or not np.isfinite(found[-1].values).all():
            break
        # Aim a little further inside than the miss, since the next point will be a little off too.
        clearances = clearances - 1.2 * np.minimum(found[-1].values[1:], 0.0) + _NARROWEST * np.abs(centre.values[1:])
    return found
