"""The number of claims: a mixture of Poisson, binomial, negative binomial and fixed counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.counts import PanjerCounts, log_sum_exp
from pyddbp._types import Array

#: A number of claims that is less likely than this is left out.
NEGLIGIBLE = 1e-13
#: The most claims above a size whose numbers are listed.
_MOST_LISTED = 400


class CountMixture(NamedTuple):
    """Each row has the generating function (1 + b (z - 1)) ** a, or exp(a (z - 1)) where b is 0."""

    weights: Array
    a: Array
    b: Array

    @property
    def mean(self) -> float:
        return float(self.weights @ np.where(self.b == 0, self.a, self.a * self.b))

    @property
    def most(self) -> float:
        return float(np.where(self.b > 0, self.a, np.where(self.a == 0, 0.0, np.inf)).max())

    def others(self) -> CountMixture:
        """A count that is no greater than that of the other claims, seen from one claim."""
        return self._replace(a=np.where(self.b > 0, np.maximum(self.a - 1, 0), self.a))

    def log_pgf(self, z: Array) -> Array:
        """For real z of 0 or more. It is inf where it diverges."""
        change = self.b * (z[:, None] - 1)
        logs = np.where(self.b == 0, self.a * (z[:, None] - 1), self.a * np.log1p(change))
        logs = np.where((self.b < 0) & (change <= -1), np.inf, np.where(self.a == 0, 0.0, logs))
        return log_sum_exp(np.log(self.weights) + logs)

    def chances(self, share: float) -> Array:
        """The chance of each row together with each number of claims, among those of some kind with this share."""
        thinned = PanjerCounts(np.where(self.b == 0, self.a * share, self.a), self.b * share)
        most = min(float((thinned.mean + 30 * np.sqrt(thinned.variance)).max()) + 30, _MOST_LISTED)
        return self.weights[:, None] * np.exp(thinned.log_taylor(0.0, -1.0, int(most) + 1))

    def spectrum(self, above: Array, share: float, rest: Array) -> Array:
        """The transform of a year, from that of one claim of the `rest`, and that of each number of claims `above`."""
        chances = self.chances(share)[:, : len(above)] if share else self.weights[:, None]
        found, less_one = np.zeros_like(rest), rest - 1
        for a, b, own in zip(self.a, self.b, chances, strict=True):
            if b == 0:
                found += np.exp(a * (1 - share) * less_one) * np.tensordot(own, above, 1)
                continue
            # Given m claims above, the rest are counted as in the same family, with a - m for a.
            base = 1 + less_one * (b * (1 - share) / (1 - b * share) if share < 1 else 0.0)
            most = int(min(len(own) - 1, a if b > 0 else np.inf))
            total = own[0] * above[0]
            for number in range(1, most + 1):
                total = total * base + own[number] * above[number]
            found += total * base ** (a - most)
        return found
