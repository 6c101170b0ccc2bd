"""Seeded streams of weighted draws."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pyddbp._engines.sampler.proposal import Proposal
from pyddbp._engines.sampler.simulator import DrawnBatch, Simulator
from pyddbp._laws.sobol import Sobol
from pyddbp._types import Array


@dataclass(slots=True)
class Draws(DrawnBatch):
    scores: Array
    log_ratio: Array

    def log_weights(self, densities: int | None = None) -> Array:
        """Rows with more density factors than the least have no weight."""
        densities = self.least_densities() if densities is None else densities
        logs = self.log_likelihood + self.log_ratio
        logs[self.densities != densities] = -np.inf
        return logs

    def least_densities(self) -> int:
        alive = self.log_likelihood + self.log_ratio > -np.inf
        return int((self.densities if alive.all() else self.densities[alive]).min(initial=np.iinfo(np.int32).max))

    def weights(self) -> Array:
        log_weights = self.log_weights()
        return np.exp(log_weights - max(log_weights.max(), -1e308))


class Stream:
    """One scramble of the Sobol sequence, or with `sobol` false, pseudo-random points."""

    def __init__(self, simulator: Simulator, seed: tuple[int, ...], sobol: bool = True) -> None:
        self._simulator, self._random = simulator, np.random.default_rng(seed)
        self._dimensions = dimensions_of(simulator)
        self._sobol, self._taken = Sobol(self._dimensions, seed) if sobol else None, 0

    def batches(self, proposal: Proposal, count: int) -> Iterator[Draws]:
        """`count` is a power of two."""
        size = min(count, self._simulator.batch_size)
        for _ in range(count // size):
            scores, log_ratio = proposal.draw(*self._points(size))
            self._simulator.spend(proposal.cost * (size + 500))
            batch = self._simulator.run(size, self._random, scores, log_ratio)
            yield Draws(batch.values, batch.log_likelihood, batch.densities, batch.distance, scores, log_ratio)

    def take(self, proposal: Proposal, count: int) -> Draws:
        parts = list(self.batches(proposal, count))
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        fields = ("log_likelihood", "densities", "distance", "scores", "log_ratio")
        return Draws(values, *(np.concatenate([getattr(part, field) for part in parts], axis=-1) for field in fields))

    def _points(self, size: int) -> tuple[Array, Array]:
        if self._sobol is None:
            return self._random.random(size), self._random.standard_normal((self._dimensions, size))
        points, first = np.empty((self._dimensions + 1, size)), -(-self._taken // size) * size
        self._sobol.fill(first, points)
        self._taken = first + size
        return points[0], points[1:]


def dimensions_of(simulator: Simulator) -> int:
    return max(len(simulator.coordinates), 1)
