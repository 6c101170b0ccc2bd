"""A smooth map from independent standard normals to nearly the posterior about one mode.

It is triangular (Knothe and Rosenblatt; fitted as in El Moselhy and Marzouk 2012). Each coordinate is a skewed normal
whose location and log scale depend on those before it, which follows bent ridges and funnels. The map is fitted by
least squares to the values of the density, which leaves next to no sampling noise. Weights correct what it misses.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyddbp._engines.interface import Budget
from pyddbp._engines.learning.modes import Mode
from pyddbp._laws.families.real_line import LOG_ROOT_TWO_PI
from pyddbp._laws.inversion import normal_score
from pyddbp._laws.quadrature import log_sum
from pyddbp._laws.sobol import Sobol
from pyddbp._types import Array

#: A scale whose log or logit is less certain than this leads: it gets more terms and wider points.
_UNCERTAIN, _MOST_LEADING = 0.2, 3
#: How much wider than a standard normal the points are that a map is fitted to, on leading axes and on the others.
_FITTING_SPREADS = 1.7, 1.25
#: The first points have a mode's axes times one of these, so that they find tails that its curvature hides.
_WIDTHS = np.array([1.0, 1.6, 3.0])
#: At the most: rounds for the moments, rounds of fresh points for the map, and steps in each of those.
_MOMENT_ROUNDS, _FITTING_ROUNDS, _STEPS = 5, 10, 6
#: Densities are compared at this power: between their logs, which cliffs would rule, and themselves, blind to tails.
_POWER = 0.35
#: A root mean square misfit that is not worth another round, and one that is only while it falls.
_CLOSE, _FAIR = 0.03, 0.1
#: Nominal nanoseconds that a round may run on past the end of its work.
_GRACE = 3e8
#: With more coordinates than this, the products of all pairs would be too many terms.
_MOST_WITH_PRODUCTS = 12
#: In standard deviations: where terms stop growing linearly, where the skewing begins, and where bumps are centred.
_SQUASH, _SKEW, _BUMPS = 3.0, 1.5, np.linspace(-3.4, 3.4, 9)[:, None]
#: Where the first axis has its bumps, and the scores at which it is tabulated.
_RIPPLES, _TABLE = np.linspace(-4, 4, 19)[:, None], np.linspace(-14, 14, 4001)
#: A bound on the log scales, and a pull towards 0 on all coefficients, which tame the map where it saw no points.
_WIDEST_LOG_SCALE, _RIDGE = 6.0, 0.05
#: Nominal nanoseconds for one coordinate of one point, for one term, and for one product in a matrix.
_COORDINATE_COST, _TERM_COST, _PRODUCT_COST = 120.0, 5.0, 0.15


class _Row(NamedTuple):
    """The coefficients of one coordinate."""

    location: Array
    log_scale: Array
    #: The log of the tails' lightness, and the skew.
    shape: Array


class _Terms:
    """What a coordinate's location and log scale are linear in: a constant, and functions of those before it."""

    def __init__(self, size: int, leading: int, count: int) -> None:
        self._leading, self._has_products = leading, size <= _MOST_WITH_PRODUCTS
        self._squashed: list[Array] = []
        self._of_location, self._of_scale = np.ones((2, (size + 1) * (size + 2) // 2 + len(_BUMPS) * leading, count))
        self.location, self.scale = self._of_location[:1], self._of_scale[:1]

    def add(self, u: Array) -> None:
        self._squashed.append(own := _SQUASH * np.arcsinh(u / _SQUASH))
        partners = self._squashed if self._has_products else self._squashed[: self._leading]
        bumps = list(np.exp(-0.5 * np.square((u - _BUMPS) / 0.85))) if len(self._squashed) <= self._leading else []
        self.location = _extended(
            self._of_location, len(self.location), [u, *(u * other for other in partners), *bumps]
        )
        self.scale = _extended(self._of_scale, len(self.scale), [own, own * own / _SQUASH, *bumps])


def _extended(store: Array, used: int, rows: list[Array]) -> Array:
    for at, row in enumerate(rows, used):
        store[at] = row
    return store[: used + len(rows)]


class Transport:
    """Its axes are the coordinates in some `order`, of which the first few lead."""

    def __init__(self, centre: Array, covariance: Array, order: Array, leading: int, budget: Budget) -> None:
        self.size, self.leading, self._budget = len(centre), leading, budget
        root = np.linalg.cholesky(covariance[np.ix_(order, order)])
        self._centre, self._axes = centre[:, None], root[np.argsort(order)]
        self._log_volume, terms = np.log(np.diagonal(root)).sum(), _Terms(self.size, self.leading, 1)
        self._rows = []
        for _ in order:
            self._rows.append(_Row(np.zeros(len(terms.location)), np.zeros(len(terms.scale)), np.zeros(2)))
            terms.add(np.zeros(1))
        #: The first axis, if it leads, may have any shape: these are the heights of bumps on its log density.
        self._ripples = np.zeros(len(_RIPPLES) if leading else 0)
        self._level = self.log_mass = self.misfit = 0.0
        self._table = _TABLE, np.zeros(len(_TABLE))
        self._count = sum(len(own) for row in self._rows for own in row)

    def spreads(self, leading: float, others: float) -> Array:
        return np.where(np.arange(self.size) < self.leading, leading, others)[:, None]

    def __call__(self, scores: Array) -> tuple[Array, Array]:
        """The points, and the log of the volume that a unit of scores stands for."""
        terms, found = _Terms(self.size, self.leading, scores.shape[1]), np.empty(scores.shape)
        log_volume = np.full(scores.shape[1], self._log_volume)
        if self.leading:
            plain, log_slopes = self._table
            first = scores[0].clip(plain[0], plain[-1])
            log_volume += np.interp(first, plain, log_slopes) * (first == scores[0])
            scores = np.vstack((np.interp(first, plain, _TABLE) + scores[0] - first, scores[1:]))
        for at, (z, row) in enumerate(zip(scores / _SKEW, self._rows, strict=True)):
            angle = (np.arcsinh(z) + row.shape[1]) * np.exp(-row.shape[0])
            log_scale, r = (row.log_scale @ terms.scale).clip(-_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE), np.sinh(angle)
            found[at] = row.location @ terms.location + _SKEW * r * np.exp(log_scale)
            log_volume += log_scale - row.shape[0] + 0.5 * np.log((1 + r * r) / (1 + z * z))
            if at + 1 < self.size:
                terms.add(found[at])
        self._budget.spend(scores.shape[1] * (_COORDINATE_COST * self.size + _TERM_COST * self._count))
        return self._centre + self._axes @ found, log_volume

    def fit(self, end: float, points: Array, logs: Array, log_drawn: Array) -> None:
        """Gauss and Newton's method, damped, until `end`. `log_drawn` is the density that the points came from."""
        u = np.linalg.solve(self._axes, points - self._centre)
        self.log_mass = float(log_sum(logs - log_drawn) - np.log(len(logs)))
        wanted = np.exp(_POWER * np.minimum(logs - log_drawn - self.log_mass, 6.0))

        def misfit(theta: Array) -> tuple[float, Array, Array]:
            own, slopes = self._log_density(u, theta)
            found = np.exp(_POWER * np.minimum(own - log_drawn, 50.0))
            errors = (wanted - found) / _POWER
            return float(np.nan_to_num(errors @ errors + _RIDGE * theta @ theta, nan=np.inf)), errors, slopes * found

        theta, damping = (
            np.concatenate([*(own for row in self._rows for own in row), self._ripples, [self._level]]),
            1e-3,
        )
        best, errors, slopes = misfit(theta)
        for _ in range(_STEPS):
            normal, pull = np.nan_to_num(slopes @ slopes.T), np.nan_to_num(slopes @ errors) - _RIDGE * theta
            self._budget.spend(slopes.size * (_PRODUCT_COST * len(theta) + 6 * _TERM_COST))
            before = best
            while damping < 1e3 and best == before:
                tried = theta + np.linalg.solve(normal + np.diag(damping * np.diagonal(normal) + _RIDGE), pull)
                if (found := misfit(tried))[0] < best:
                    theta, (best, errors, slopes), damping = tried, found, damping / 100
                damping *= 10
            if best > 0.9 * before or self._budget.spent > end:
                break
        self._rows, self._ripples, self._level = self._unpacked(theta), theta[self._count : -1], theta[-1]
        if self.leading:
            self._tabulate()
        self.misfit = float(np.sqrt(errors @ errors / (wanted @ wanted)))

    def _tabulate(self) -> None:
        """The scores at which the first axis, with its ripples, has the places of `_TABLE`."""
        row = self._rows[0]
        r = _SKEW * np.sinh((np.arcsinh(_TABLE / _SKEW) + row.shape[1]) * np.exp(-row.shape[0]))
        logs = self._ripples @ _ripples_at(row.location[0] + r * np.exp(row.log_scale[0])) - 0.5 * _TABLE**2
        masses = np.exp(logs[1:] / 2 + logs[:-1] / 2)
        below, above = np.append(0.0, masses.cumsum()), np.append(masses[::-1].cumsum()[::-1], 0.0)
        ends = np.exp(logs[[0, -1]]) / (_TABLE[-1] * (_TABLE[1] - _TABLE[0]))
        total = below[-1] + ends.sum()
        scores = normal_score((below + ends[0]) / total, (above + ends[1]) / total)
        self._table = scores, -np.log(np.gradient(scores, _TABLE))

    def _unpacked(self, theta: Array) -> list[_Row]:
        parts = np.split(theta, np.cumsum([len(own) for row in self._rows for own in row]))
        return [_Row(*parts[3 * at : 3 * at + 3]) for at in range(self.size)]

    def _log_density(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """With its slope in each coefficient. The last of those is a constant that is added to the log."""
        terms, slopes = _Terms(self.size, self.leading, u.shape[1]), []
        total = np.full(u.shape[1], theta[-1] - self._log_volume - self.size * LOG_ROOT_TWO_PI)
        for own, row in zip(u, self._unpacked(theta), strict=True):
            log_scale = (row.log_scale @ terms.scale).clip(-_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE)
            unit = np.exp(-log_scale) / _SKEW
            r = (own - row.location @ terms.location) * unit
            lightness, stretch = np.exp(row.shape[0]), 1 / np.sqrt(1 + r * r)
            turned = lightness * np.arcsinh(r)
            sinh = np.sinh((turned - row.shape[1]).clip(-20, 20))
            cosh = np.sqrt(1 + sinh * sinh)
            total += row.shape[0] - log_scale + np.log(cosh * stretch) - 0.5 * np.square(_SKEW * sinh)
            by_angle = sinh / cosh - _SKEW**2 * sinh * cosh
            by_r = (by_angle * lightness - r * stretch) * stretch
            slopes += [
                terms.location * (-by_r * unit),
                terms.scale * (-by_r * r - 1),
                [by_angle * turned + 1, -by_angle],
            ]
            terms.add(own)
        ripples = _ripples_at(u[0])[: len(self._ripples)]
        return total + theta[self._count : -1] @ ripples, np.vstack([*slopes, ripples, np.ones(len(total))])


def _ripples_at(u: Array) -> Array:
    return np.exp(-0.5 * np.square((u - _RIPPLES) / (_RIPPLES[1] - _RIPPLES[0])))


def normal_scores(sobol: Sobol, size: int, first: int, count: int) -> tuple[Array, Array]:
    """Levels between 0 and 1, and so many rows of scores."""
    found = np.empty((size + 1, count))
    sobol.fill(first, found)
    return found[0], found[1:]


def log_normal(scores: Array, spreads: Array) -> Array:
    return -0.5 * np.square(scores / spreads).sum(axis=0) - (np.log(spreads) + LOG_ROOT_TWO_PI).sum()


def fitted_transport(
    mode: Mode, log_density: Callable[[Array], Array], ranks: Array, budget: Budget, end: float
) -> Transport | None:
    """A coordinate may lead if it has a rank of 1, and must if it has more. The fit stops once `end` is spent."""
    size = len(mode.centre)
    count = 1024 if size <= 6 else 2048
    if (moments := _moments(mode, log_density, count, lambda: budget.spent > end)) is None:
        return None
    claims = np.where(ranks > 1, np.inf, ranks * np.sqrt(np.diagonal(moments[1])))
    # Scales come first, since they widen the other coordinates, and their own tails then lie along one axis each.
    order, leading = np.argsort(-claims, kind="stable"), min(int((claims > _UNCERTAIN).sum()), _MOST_LEADING)
    found, rounds, before = Transport(*moments, order, leading, budget), [], np.inf
    spreads = found.spreads(*_FITTING_SPREADS)
    for turn in range(_FITTING_ROUNDS):
        scores = spreads * normal_scores(Sobol(size, (2, turn)), size, 0, count)[1]
        points, log_volume = found(scores)
        is_sound = np.isfinite(points).all(axis=0) & np.isfinite(log_volume)
        points, log_drawn = points[:, is_sound], (log_normal(scores, spreads) - log_volume)[is_sound]
        rounds.append((points, log_density(points), log_drawn))
        found.fit(end + _GRACE, *(np.hstack(own) for own in zip(*rounds[-3:], strict=True)))
        # A poor fit may get worse for a while, as its points reach new ground.
        has_stalled = found.misfit > 0.9 * before if found.misfit < _FAIR else abs(found.misfit / before - 1) < 0.02
        if found.misfit < _CLOSE or has_stalled or budget.spent > end:
            break
        before = found.misfit
    return found


def _moments(
    mode: Mode, log_density: Callable[[Array], Array], count: int, is_late: Callable[[], bool]
) -> tuple[Array, Array] | None:
    """The mean and the covariance, by weighted points from the last guess at them."""
    centre, axes, size = mode.centre, mode.axes, len(mode.centre)
    for turn in range(_MOMENT_ROUNDS):
        levels, scores = normal_scores(Sobol(size, (1, turn)), size, 0, count)
        scores *= _WIDTHS[(len(_WIDTHS) * levels**2).astype(int)]
        shares = np.log(np.diff(np.sqrt(np.linspace(0, 1, len(_WIDTHS) + 1))))
        drawn = log_sum(np.array([log_normal(scores, np.full((size, 1), own)) for own in _WIDTHS]) + shares[:, None])
        logs = log_density(centre[:, None] + axes @ scores) - drawn
        if not np.isfinite(logs.max()):
            return None
        # Weights that are worth too few points are flattened, and the guess moves only part of the way.
        for power in 0.7 ** np.arange(40):
            weights = np.exp(power * logs - log_sum(power * logs))
            if 10 * size * weights @ weights <= 1:
                break
        shift = scores @ weights
        centred = scores - shift[:, None]
        root = np.linalg.cholesky((centred * weights) @ centred.T + 0.01 * np.eye(size))
        centre, axes = centre + axes @ shift, axes @ root
        if is_late() or (power == 1 and np.abs(shift).max() < 0.6 and np.abs(np.log(np.diagonal(root))).max() < 0.4):
            break
    return centre, axes @ axes.T
