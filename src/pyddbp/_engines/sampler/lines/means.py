"""The means of many nodes at once. Points meet the evidence along one direction, and need no line besides."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pyddbp._engines.interface import Mean
from pyddbp._engines.sampler.lines.aiming import Lines, aim
from pyddbp._engines.sampler.lines.growth import Growth, check_valid, least_error, spread_of
from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._engines.sampler.proposal import effective_size
from pyddbp._engines.sampler.tally import SCRAMBLES
from pyddbp._errors import Unsuited
from pyddbp._types import Array

_LEARNING_POINTS = 1024
#: Sobol points do well on moves of up to this many allowed errors, so those count alike.
_EVEN = 3.0


class MeanSample(Growth):
    def __init__(self, posterior: ScorePosterior, names: Sequence[str]) -> None:
        # A sample's error bars say nothing of a mean unless the variance exists.
        if any(0 < min(posterior.simulator.facts.domains[name].tails) <= 2 for name in names):
            raise Unsuited
        self._names, outputs = names, [posterior.nodes[name] for name in names]
        self._excess, self._sums = 1.0, np.zeros((SCRAMBLES, len(names)))
        super().__init__(posterior, Lines(posterior, outputs, aim(posterior, None, posterior.tests)))
        white, log_ratio = self._pilot(_LEARNING_POINTS)
        self._lines.learn(white, np.zeros((1, _LEARNING_POINTS)))
        if not (total := self._see(white, log_ratio)[1].mean()) > 0:
            raise Unsuited
        self.log_unit = math.log(total)
        self._measure(white, log_ratio)
        self._adapt(posterior.has_evidence, 8 * _LEARNING_POINTS)
        self._measure(*self._pilot(4 * _LEARNING_POINTS))

    @property
    def noise(self) -> float:
        return self._excess * self._rtol

    def grow(self, most_work: float) -> None:
        self.grow_by(self._excess, most_work)

    def estimate(self) -> dict[str, Mean]:
        means = self._sums.sum(axis=0) / self._totals.sum()
        residuals = (self._sums - np.outer(self._totals, means)) / self._totals.mean()
        bars = spread_of(residuals)
        errors = np.hypot(
            np.where(self._allowed > 0, bars / self._allowed, 0.0),
            least_error(self._posterior, self.totals) + self.floor,
        )
        self._excess = float(errors.max()) / self._rtol
        return {
            name: Mean(*map(float, own)) for name, *own in zip(self._names, means, errors, self._allowed, strict=True)
        }

    def improve(self) -> bool:
        if changed := self.take_care():
            self._restart()
        return changed

    @property
    def _points_of_a_line(self) -> int:
        return 1

    def _see(self, white: Array, log_ratio: Array | float) -> tuple[Array, Array]:
        found, logs, work = self._lines.draw(white, np.zeros((1, white.shape[1])))
        values, weights = np.concatenate(found), np.exp(np.ravel(logs) + log_ratio - self.log_unit)
        self._spend(work + 2 * values.size)
        if not (valid := np.isfinite(values.sum(axis=0) + weights)).all():
            check_valid(np.where(np.isnan(weights), np.exp(log_ratio), weights)[~valid], len(weights))
            values[:, ~valid], weights[~valid] = 0.0, 0.0
        return values, weights

    def _measure(self, white: Array, log_ratio: Array) -> None:
        """Find rough means, and the errors that they are allowed."""
        values, weights = self._see(white, log_ratio)
        if not weights.sum() > 0:
            raise Unsuited
        shares = weights / weights.sum()
        self._means = means = values @ shares
        if self._posterior.settings.means_are_parts:
            self._allowed = np.maximum(np.abs(means), np.abs(means).mean())
            return
        resampled = values[:, shares.cumsum().searchsorted((np.arange(256) + 0.5) / 256)]
        spreads = np.sqrt(np.square(values - means[:, None]) @ shares)
        first, third = np.quantile(resampled, [0.25, 0.75], axis=1)
        self._allowed = np.maximum(np.minimum(spreads, np.abs(means)), third - first) * (np.ptp(values, axis=1) > 0)

    def _influence(self, white: Array, log_ratio: Array) -> Array:
        values, weights = self._see(white, log_ratio)
        moves = (values - self._means[:, None]) / np.where(self._allowed > 0, self._allowed, np.inf)[:, None]
        return np.hypot(np.abs(moves).max(axis=0), _EVEN) * weights / _EVEN

    def _restart(self) -> None:
        super()._restart()
        self._excess, self._sums = 1.0, np.zeros((SCRAMBLES, len(self._names)))

    def _add(self, columns: Mapping[int, slice], white: Array, log_ratio: Array, spare: Array, is_first: bool) -> None:
        values, weights = self._see(white, log_ratio)
        for scramble, own in columns.items():
            self._sums[scramble] += values[:, own] @ weights[own]
            self._totals[scramble] += weights[own].sum()
        if is_first:
            self.effective_share = effective_size(weights) / len(weights)
            self._check_haste(white, np.zeros((1, len(weights))), log_ratio)
