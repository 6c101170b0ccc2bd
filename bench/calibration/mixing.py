"""Each copula as a mixture in which its members are independent, from the textbook formulas."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from calibration.families import Dice
from calibration.laws import Array

SCORES = np.linspace(-7.0, 7.0, 113)
SCORE_WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


class Mixed(NamedTuple):
    #: With {} for the list of margins.
    text: str
    weights: Array
    #: From a member's index, and its cdf and sf at some points, its cdf there in each component: [components, points].
    given: Callable[[int, Array, Array], Array]


def one_factor(dice: Dice, size: int) -> Mixed:
    loadings = np.array([dice.pick([1, 1, 1, -1]) * dice.real(0.2, 0.9) for _ in range(size)])
    matrix = np.where(np.eye(size), 1.0, np.outer(loadings, loadings))

    def given(index: int, below: Array, above: Array) -> Array:
        score = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        return special.ndtr((score - loadings[index] * SCORES[:, None]) / np.sqrt(1 - loadings[index] ** 2))

    return Mixed(f"GaussianCopula({{}}, {matrix.tolist()})", SCORE_WEIGHTS, given)


def _archimedean(
    text: str, frailty: Array, weights: Array, generator: Callable[[Array], Array], flipped: list[bool]
) -> Mixed:
    def given(index: int, below: Array, above: Array) -> Array:
        near, far = (above, below) if flipped[index] else (below, above)
        hazard = frailty[:, None] * generator(np.where(near < far, np.log(near), np.log1p(-far)))
        return -np.expm1(-hazard) if flipped[index] else np.exp(-hazard)

    return Mixed(text, weights / weights.sum(), given)


def clayton(dice: Dice, size: int) -> Mixed:
    theta, survival = dice.size(0.3, 2), dice.pick([False, True])
    logs = np.arange(-24 * theta - 1, np.log(40 + 1 / theta), 0.2)
    text, weights = f"ClaytonCopula({{}}, {theta}, survival={survival})", stats.loggamma.pdf(logs, 1 / theta)
    return _archimedean(text, np.exp(logs), weights, lambda log_u: np.expm1(-theta * log_u), [survival] * size)


def gumbel(dice: Dice, size: int) -> Mixed:
    theta, survival = dice.real(1.3, 2.5), dice.pick([False, False, True])
    alpha, logs = 1 / theta, np.arange(-5 * theta, 24 * theta, 0.2 * min(2 * (theta - 1), 1))
    # The stable density is a series for large values, and Zolotarev's integral for small ones.
    k, power = np.arange(1, 120)[:, None], np.exp(-alpha * logs)
    terms = np.exp(special.gammaln(alpha * k + 1) - special.gammaln(k + 1)) * np.sin(np.pi * alpha * k) / np.pi
    series = -(terms * (-np.minimum(power, 1)) ** k).sum(axis=0)
    u = np.pi * (np.arange(400)[:, None] + 0.5) / 400
    rate = (np.sin(alpha * u) ** alpha * np.sin(u - alpha * u) ** (1 - alpha) / np.sin(u) * power) ** (1 / (1 - alpha))
    weights = np.where(power < 1, series, alpha / (1 - alpha) * (rate * np.exp(-rate)).mean(axis=0))
    text, kept = f"GumbelCopula({{}}, {theta}, survival={survival})", weights > 1e-14
    return _archimedean(text, np.exp(logs[kept]), weights[kept], lambda log_u: (-log_u) ** theta, [survival] * size)


def frank(dice: Dice, size: int) -> Mixed:
    theta, is_negative = dice.real(0.5, 2.5), size == 2
    counts = np.arange(1, 20 * np.exp(theta))

    def generator(log_u: Array) -> Array:
        return -np.log(np.expm1(-theta * np.exp(log_u)) / np.expm1(-theta))

    text, weights = (
        f"FrankCopula({{}}, {-theta if is_negative else theta})",
        stats.logser.pmf(counts, -np.expm1(-theta)),
    )
    return _archimedean(text, counts, weights, generator, [is_negative, *[False] * size])


COPULAS = (one_factor, clayton, gumbel, frank)
