"""Sobol points in place of a grid that would have too many axes. They are drawn to where the answer is made."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyddbp._engines.sampler.adaptation import temper
from pyddbp._engines.sampler.proposal import GaussianProposal, Proposal
from pyddbp._laws.sobol import Sobol
from pyddbp._types import Array

#: Fibres are widened on the axes whose far values make the far tails: causes and mixing variables, and without
#: the latter the first few factors. On a mixing variable's axis they are also shifted, towards its large values.
_WIDENING, _FACTOR_WIDENING, _WIDENED_FACTORS, _MIXING_SHIFT = 1.6, 1.2, 6, 1.0
#: Copies of the posterior lie so many of its deviations out, and this share of the points comes from the prior.
_TAIL_SHIFT, _PRIOR_SHARE = 2.7, 1 / 16
#: The evidence's edge is curved, so this share comes from a copy that is nowhere narrower than this.
_BROAD_SHARE, _BROAD_SCALE = 1 / 4, 1.1
#: A fit rests on at least this share of the points.
_LEAST_FITTED = 1 / 16


class ScatteredFibres:
    """For totals and means, which a whole fibre makes smooth. A mixture would spoil that for Sobol points."""

    first_count = 32

    def __init__(self, is_factor: Array, on_mixing: Array) -> None:
        """The arrays are of each axis but the leading one."""
        is_widened = (is_factor.cumsum() <= _WIDENED_FACTORS) & (np.linalg.norm(on_mixing) < 0.5)
        scales = np.where(is_factor, np.where(is_widened, _FACTOR_WIDENING, 1.0), _WIDENING)
        self._normal = GaussianProposal(_MIXING_SHIFT * on_mixing, np.eye(len(scales)), scales)

    def fit(self, points: Array, weights: Array) -> None:
        self._normal = replace(self._normal, mean=_fitted(points, weights).mean[1:])

    def points(self, first: int, count: int) -> tuple[Array, Array]:
        """Also their weights. The first coordinate staggers the fibres, so that their even steps leave no ripple."""
        drawn = _sobol(len(self._normal.mean), first, count)
        across = self._normal.colour(drawn[1:])
        log_weights = -0.5 * np.square(across).sum(axis=0) - self._normal.log_density(across)
        return np.vstack([drawn[0] - 0.5, across]).T, np.exp(log_weights)


class ScatteredSlices:
    """For the lines' posteriors. Few slices of a fibre would meet the evidence, so each point is just one."""

    first_count = 1024

    def __init__(self, size: int) -> None:
        self.posterior = self._prior = GaussianProposal.standard(size)
        self._proposal = Proposal(self._prior)

    def fit(self, points: Array, weights: Array) -> None:
        self.posterior = _fitted(points, weights)

    def aim(self, directions: Array) -> None:
        """Add a copy of the posterior far out in each of these directions, which are rows."""
        core = self.posterior
        white = (core.colour(directions.T) - core.mean[:, None]).T
        white = white[white.any(axis=1)]
        shifts = _TAIL_SHIFT * white / np.linalg.norm(white, axis=1, keepdims=True)
        broad = replace(core, scales=np.maximum(core.scales, _BROAD_SCALE))
        self._proposal = Proposal(core, shifts, [(_PRIOR_SHARE, self._prior), (_BROAD_SHARE, broad)])

    def points(self, first: int, count: int) -> tuple[Array, Array]:
        drawn = _sobol(len(self._prior.mean), first, count)
        points, log_weights = self._proposal.draw(drawn[0], drawn[1:])
        return points.T, np.exp(log_weights)


def _fitted(points: Array, weights: Array) -> GaussianProposal:
    return GaussianProposal.fit(points.T, temper(np.log(np.maximum(weights, 0.0)), _LEAST_FITTED * len(weights))[0])


def _sobol(dimensions: int, first: int, count: int) -> Array:
    drawn = np.empty((dimensions + 1, count))
    Sobol(dimensions, (0,)).fill(first, drawn)
    return drawn
