"""A multivariate normal as one conditional after another."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._rounding import ROUNDING
from pyddbp._types import Array

#: Cells take a conditional variance below this share of the marginal one for 0, as in a matrix typed to ten digits.
_SINGULAR = 1e-10


def is_nearly_singular(covariance: Array) -> bool:
    """Whether some combination of the members varies by more than rounding, and yet by less than cells allow for."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances = np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))
    return bool(((variances > ROUNDING * variances[-1]) & (variances <= _SINGULAR)).any())


class Regressions:
    """Each member on those that were taken before it, in any order. The covariance may be singular."""

    def __init__(self, covariance: Array, singular: float = _SINGULAR) -> None:
        self._covariance, self._singular = covariance, singular
        #: The members so far, without those that earlier ones determine, and the inverse of their Cholesky factor.
        self._taken: list[int] = []
        self._whitening = np.zeros_like(covariance)

    def take(self, member: int) -> tuple[dict[int, float], float]:
        """Its slope on each earlier member that matters, and the standard deviation that is left."""
        taken, count, variances = list(self._taken), len(self._taken), np.diag(self._covariance)
        whitening = self._whitening[:count, :count]
        explained = whitening @ self._covariance[taken, member]
        slopes, left = explained @ whitening, variances[member] - explained @ explained
        sd = math.sqrt(left) if left > self._singular * variances[member] else 0.0
        if sd:
            self._whitening[count, : count + 1] = np.append(-slopes, 1.0) / sd
            self._taken.append(member)
        matter = np.flatnonzero(slopes**2 * variances[taken] > _SINGULAR**2 * variances[member])
        return {taken[place]: float(slopes[place]) for place in matter}, sd
