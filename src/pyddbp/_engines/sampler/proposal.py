"""Where to draw normal scores from: a mixture that follows the evidence and the tails, and never looks away."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyddbp._kernels.sobol import displace, over_core
from pyddbp._laws.splines import LAST_SCORE
from pyddbp._types import Array

#: One coordinate at a time is this much wider. That finds rare choices and single huge losses in any dimension.
_SPIKE = 3.5
#: Shares are sums of few powers of a half, so that each component gets Sobol points that are even by themselves.
_SHIFTED_SHARE, _AIMED_SHARE, _WIDE_SHARE, _SPIKED_SHARE = 8 / 16, 8 / 16, 1 / 16, 2 / 16
#: A fitted covariance costs each draw the square of the dimensions.
_MOST_FITTED_DIMENSIONS = 400


@dataclass(frozen=True, slots=True)
class GaussianProposal:
    """It has these `scales` along a few orthonormal `directions`, and unit scale across them."""

    mean: Array
    directions: Array
    scales: Array

    @classmethod
    def standard(cls, dimensions: int) -> GaussianProposal:
        return cls(np.zeros(dimensions), np.zeros((dimensions, 0)), np.zeros(0))

    @classmethod
    def fit(cls, scores: Array, weights: Array, least_scale: float = 1e-12) -> GaussianProposal:
        """Directions whose variance is 1 but for noise keep unit scale, or the noise would add up over them."""
        weights = weights / weights.sum()
        kept = weights > 1e-6 * weights.max()
        scores, weights, dimensions = scores[:, kept], weights[kept], len(scores)
        mean, count = scores @ weights / weights.sum(), effective_size(weights)
        if dimensions > _MOST_FITTED_DIMENSIONS or count < 8:
            standard = cls.standard(dimensions)
            return cls(significant(mean, count), standard.directions, standard.scales)
        centred = (scores - mean[:, None]) * np.sqrt(weights)
        _, directions = np.linalg.eigh(centred @ centred.T)
        # The variances are measured again, since the smallest are lost in the rounding of the largest.
        scales = np.linalg.norm(directions.T @ centred, axis=1)
        noise = (math.sqrt(dimensions) + 1.5) / math.sqrt(count)
        if noise < 0.4:
            # Many directions may also share another scale.
            usual = np.abs(scales / np.median(scales) - 1) < noise
            if np.count_nonzero(usual) >= 8:
                common = math.sqrt(np.square(scales[usual]).mean())
                scales[usual] = common if abs(common - 1) > noise / 2 else 1.0
                noise = noise if abs(common - 1) <= noise / 2 else noise / 2
        distinct = np.abs(scales - 1) > noise
        scales = scales[distinct]
        # Too narrow a proposal costs far more than too wide a one.
        scales = np.where(scales < 1, np.minimum(scales * (1.08 + noise / 3), 1.0), scales)
        return cls(mean, directions[:, distinct], np.maximum(scales, least_scale))

    @property
    def is_standard(self) -> bool:
        return not (self.scales.size or self.mean.any())

    def colour(self, white: Array) -> Array:
        return self._stretch(white, self.scales) + self.mean[:, None]

    def whiten(self, scores: Array) -> Array:
        return self._stretch(scores - self.mean[:, None], 1 / self.scales)

    def log_density(self, scores: Array) -> Array:
        """Like every density of scores here, it leaves out the powers of two pi."""
        centred = scores - self.mean[:, None]
        along = self.directions.T @ centred
        stretch = (self.scales**-2 - 1) @ np.square(along, out=along)
        return -0.5 * (squared_length(centred) + stretch) - np.log(self.scales).sum()

    def _stretch(self, x: Array, factors: Array) -> Array:
        return x + (self.directions * (factors - 1)) @ (self.directions.T @ x) if factors.size else x


class Proposal:
    """A `core`, copies of it at `shifts` in its own units, two wider copies, and any `others` with their shares.

    Shifts that come with `shift_shares` were aimed at each coordinate, and need no copy that is wide in one at a time.
    Their shares are about those multiples of the core's.
    """

    def __init__(
        self,
        core: GaussianProposal,
        shifts: Array | None = None,
        others: Sequence[tuple[float, GaussianProposal]] = (),
        shift_shares: Array | None = None,
    ) -> None:
        dimensions = len(core.mean)
        self.shifts = shifts = np.zeros((0, dimensions)) if shifts is None else np.ascontiguousarray(shifts)
        self.core, self.others, self.shift_shares = core, others, shift_shares
        self._wide = min(max(1 + 3 / math.sqrt(dimensions), 1.3), 3.0)
        shifted, spiked = (_SHIFTED_SHARE, _SPIKED_SHARE) if shift_shares is None else (_AIMED_SHARE, 0.0)
        sizes = np.ones(len(shifts)) if shift_shares is None else shift_shares
        if shift_shares is not None:
            shifted = min(shifted, 2.0 ** math.ceil(math.log2(max(sizes.sum() / (2 + 2 * sizes.sum()), 0.03))))
        own = np.array([0.0, *(shifted * sizes / sizes.sum()), _WIDE_SHARE, spiked])
        own[0], rest = 1 - own.sum(), [share for share, _ in others]
        self._shares = np.concatenate((own * (1 - sum(rest)), rest))
        self._moves = np.zeros((dimensions, len(self._shares)))
        self._moves[:, 1 : len(shifts) + 1] = shifts.T
        self._scales = np.where(np.arange(len(self._shares)) == len(shifts) + 1, self._wide, 1.0)
        #: Rough nanoseconds for one draw.
        self.cost = 50 + (14 + 12 * len(others)) * dimensions + (4 + dimensions / 8) * len(shifts) + 50 * len(others)

    def with_shifts(self, shifts: Array) -> Proposal:
        return Proposal(self.core, shifts, self.others)

    def with_others(self, others: Sequence[tuple[float, GaussianProposal]]) -> Proposal:
        return Proposal(self.core, self.shifts, others)

    def draw(self, levels: Array, normals: Array) -> tuple[Array, Array]:
        """Scores, and the log of the prior's density over the proposal's. Uniform `levels` pick the components.

        The normals are overwritten.
        """
        if self.core.is_standard and not self.others:
            self._displace(levels, normals)
            return normals, -self._log_over_core(normals)
        spike, component = len(self.shifts) + 2, self._displace(levels, normals)
        scores, white = self.core.colour(normals), normals
        for position, (_, other) in enumerate(self.others, spike + 1):
            rows = np.flatnonzero(component == position)
            scores[:, rows] = other.colour(white[:, rows])
            white[:, rows] = self.core.whiten(scores[:, rows])
        own = self._log_over_core(white) - 0.5 * squared_length(white) - np.log(self.core.scales).sum()
        logs = np.array([own, *(other.log_density(scores) for _, other in self.others)])
        log_ratio = -0.5 * squared_length(scores) - _log_sum(logs, np.append(1.0, self._shares[spike + 1 :]))
        # Past this, a score's tail probability is not a float.
        is_inside = np.abs(scores).max(axis=0) < LAST_SCORE
        return np.clip(scores, -LAST_SCORE, LAST_SCORE, out=scores), np.where(is_inside, log_ratio, -np.inf)

    def draw_about_core(self, levels: Array, normals: Array) -> tuple[Array, Array, Array]:
        """The same for a proposal without `others`. Also the core's density over the proposal's, whose mean is 1."""
        self._displace(levels, normals)
        log_share = -self._log_over_core(normals)
        of_core = np.exp(log_share)
        if self.core.is_standard:
            return normals, log_share, of_core
        scores = self.core.colour(normals)
        log_ratio = 0.5 * (squared_length(normals) - squared_length(scores)) + np.log(self.core.scales).sum()
        return scores, log_ratio + log_share, of_core

    def _displace(self, levels: Array, normals: Array) -> Array:
        """Move the normals to the copies of the core, in its units, and return the component of each."""
        ends, spike, component = self._shares.cumsum(), len(self.shifts) + 2, np.empty(len(levels), np.intp)
        displace(levels, ends, self._moves, self._scales, normals, component)
        if self._shares[spike]:
            spiked = np.flatnonzero(component == spike)
            place = (ends[spike] - levels[spiked]) / self._shares[spike]
            normals[np.minimum((place * len(normals)).astype(np.intp), len(normals) - 1), spiked] *= _SPIKE
        return component

    def _over_core(self, white: Array) -> Array:
        """The density of the core and its copies, over that of the core. It may overflow."""
        (core, *shifted, wide, spiked), found = self._shares[: len(self.shifts) + 3], np.empty(white.shape[1])
        logs = np.log(shifted) - 0.5 * squared_length(self.shifts.T)
        of_wide = 0.5 * (1 - self._wide**-2), math.log(wide) - len(white) * math.log(self._wide)
        over_core(
            white, core, self.shifts, logs, *of_wide, 0.5 * (1 - _SPIKE**-2), spiked / (_SPIKE * len(white)), found
        )
        return found

    def _log_over_core(self, white: Array) -> Array:
        """The same as a log, which does not overflow."""
        found, count = np.log(self._over_core(white)), len(self.shifts)
        if (far := found == np.inf).any():
            squares = np.square(own := white[:, far])
            wide = 0.5 * (1 - self._wide**-2) * squares.sum(axis=0) - len(white) * math.log(self._wide)
            logs = np.vstack(
                (
                    self.shifts @ own - 0.5 * squared_length(self.shifts.T)[:, None],
                    wide,
                    0.5 * (1 - _SPIKE**-2) * squares,
                )
            )
            spiked = np.full(len(white), self._shares[count + 2] / (_SPIKE * len(white)))
            found[far] = _log_sum(logs, np.append(self._shares[1 : count + 2], spiked))
        return found


def _log_sum(logs: Array, shares: Array) -> Array:
    """The log of the weighted sum of the rows' exponentials. It overwrites them."""
    top = logs.max(axis=0)
    logs -= top
    return top + np.log(shares @ np.exp(np.maximum(logs, -100.0, out=logs), out=logs))


def squared_length(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def significant(mean: Array, count: float) -> Array:
    """Shrink a mean of `count` normals by as much as is noise."""
    return mean * max(0.0, 1 - max(len(mean) - 2, 0) / (count * (mean @ mean) + 1e-300))
