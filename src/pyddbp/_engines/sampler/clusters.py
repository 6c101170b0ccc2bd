"""Mixtures of Gaussians, for a posterior or a tail that is curved or has several modes."""

from __future__ import annotations

import numpy as np

from pyddbp._engines.sampler.proposal import GaussianProposal, effective_size
from pyddbp._types import Array

#: In more dimensions, a pilot has too few draws to tell clusters apart.
MOST_DIMENSIONS = 48
#: Clusters only shape a proposal, so a thinned sample and a few rounds are enough.
_MOST_POINTS, _ITERATIONS = 8192, 8


def fit_clusters(scores: Array, weights: Array, count: int, share: float) -> list[tuple[float, GaussianProposal]]:
    """Up to `count` Gaussians by expectation-maximisation, with shares that add up to `share`."""
    if len(scores) > MOST_DIMENSIONS or effective_size(weights) < 100:
        return []
    random = np.random.default_rng(0)
    # Light points are thinned, and those kept carry the weight of the others.
    least = weights.sum() / _MOST_POINTS
    kept = weights > least * random.random(len(weights))
    scores, weights = scores[:, kept], np.maximum(weights[kept], least)
    weights /= weights.sum()
    white = GaussianProposal.fit(scores, weights).whiten(scores)
    seeds = white[:, random.choice(len(weights), count, p=weights)]
    logs = 2 * (seeds.T @ white) - np.square(seeds).sum(axis=0)[:, None]
    parts: list[tuple[float, GaussianProposal]] = []
    for _ in range(_ITERATIONS):
        belonging = np.exp(logs - logs.max(axis=0))
        belonging *= weights / belonging.sum(axis=0)
        parts = [(float(row.sum()), GaussianProposal.fit(scores, row)) for row in belonging if effective_size(row) > 12]
        if not parts:
            return []
        logs = np.array([np.log(mass) + part.log_density(scores) for mass, part in parts])
    # Small clusters are the least well measured, so they get more than their mass.
    sizes = np.array([mass for mass, _ in parts]) + 0.25 / len(parts)
    return [(float(share * size / sizes.sum()), part) for size, (_, part) in zip(sizes, parts, strict=True)]
