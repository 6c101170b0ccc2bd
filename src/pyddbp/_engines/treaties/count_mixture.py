"""The number of claims: a mixture of Poisson, binomial, negative binomial and fixed counts."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.claim_counts import PANJER_FAMILIES, PanjerCounts
from pyddbp._aggregate.reduction import is_whole
from pyddbp._engines.causes import Causes, Rule, even_rules
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw, Form
from pyddbp._laws.inversion import weighted_quantiles
from pyddbp._laws.quadrature import log_sum
from pyddbp._types import Array

#: The most rows of a mixture, each of which costs a pass over every transform.
_MOST_COUNTS = 3000
#: Of rtol: the gap between two rules for the generating function, and the weight that a rule's ends may have.
_TOLERANCE = 0.2
#: The most claims above a size whose numbers are listed.
_MOST_LISTED = 400
#: Eight for each factor of e in the frequency, over which generating functions change slowly.
_POINTS_ON_RIM = 96
#: Of Chernoff's bound, in units of one over the greatest claim.
_TILTS = np.geomspace(1e-4, 3e2, 28)
#: A complex power costs about this many products.
_DENSE = 20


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
        logs = np.where(self.b == 0, self.a * (z[:, None] - 1), self.a * np.log(1 - self.b + self.b * z[:, None]))
        logs = np.where((self.b < 0) & (change <= -1), np.inf, np.where(self.a == 0, 0.0, logs))
        return log_sum(np.log(self.weights) + logs, 1)

    def bound(self, values: Array, masses: Array, chance: float) -> float:
        """Chernoff's: the total of claims with these values passes it with no more than this chance."""
        greatest = float(values.max())
        # Where no claim is positive, the tilts must suit the typical one.
        scale = greatest if greatest > 0 else -float(weighted_quantiles(values, masses, 0.5))
        if scale <= 0:
            scale = -float(masses @ values)
        if scale <= 0:
            return 0.0
        tilts = _TILTS / scale
        bounds = (self.log_pgf(np.exp(tilts[:, None] * values) @ masses) - np.log(chance)) / tilts
        return min(
            float(bounds[np.isfinite(bounds)].min(initial=np.inf)), greatest * self.most if greatest > 0 else 0.0
        )

    def distance(self, other: CountMixture) -> float:
        """The most that two generating functions differ in the unit disc, where transforms lie. That is on its rim."""
        rim = np.expm1(1j * np.geomspace(0.01 / (1 + self.mean), np.pi, _POINTS_ON_RIM))[:, None]
        ours, theirs = (
            np.exp(a * np.where(b == 0, rim, np.log(1 + b * rim + 1e-300))) @ w for w, a, b in (self, other)
        )
        return float(np.abs(ours - theirs).max())

    def chances(self, share: float) -> Array:
        """The chance of each row together with each number of claims, among those of some kind with this share."""
        thinned = PanjerCounts(np.where(self.b == 0, self.a * share, self.a), self.b * share)
        most = min(float((thinned.mean + 30 * np.sqrt(thinned.variance)).max()) + 30, _MOST_LISTED)
        return self.weights[:, None] * np.exp(thinned.log_taylor(0.0, -1.0, int(most) + 1))

    def spectrum(self, above: Array, share: float, rest: Array) -> Array:
        """The transform of a year, from that of one claim of the `rest`, and that of each number of claims `above`."""
        chances = self.chances(share)[:, : len(above)] if share else self.weights[:, None]
        found, less_one = np.zeros_like(rest), rest - 1
        if (self.b == 1).all() and self.a.max() < _DENSE * len(self.a):
            # A count that is listed value by value: one polynomial in `rest` serves all its rows.
            for remaining in range(int(self.a.max()), -1, -1):
                (rows,) = ((self.a >= remaining) & (self.a - remaining < chances.shape[1])).nonzero()
                met = (self.a[rows] - remaining).astype(np.intp)
                found = found * rest + np.tensordot(np.bincount(met, chances[rows, met], len(above)), above, 1)
            return found
        for a, b, own in zip(self.a, self.b, chances, strict=True):
            if b == 0:
                total = a * (1 - share) * less_one
                np.exp(total, out=total)
                total *= np.tensordot(own, above[: len(own)], 1) if share else own[0]
                found += total
                continue
            # Given m claims above, the rest are counted as in the same family, with a - m for a.
            base = 1 + less_one * (b * (1 - share) / (1 - b * share) if share < 1 else 0.0)
            most = int(min(len(own) - 1, a if b > 0 else np.inf))
            total = own[0] * above[0]
            for number in range(1, most + 1):
                total = total * base + own[number] * above[number]
            found += total * base ** (a - most)
        return found


def mixed_count(count: Form, causes_by: Callable[[Rule], Causes], rtol: float) -> tuple[CountMixture | None, float]:
    """The count over the causes that act on it alone, and the log of the probability of the evidence on them."""
    before = None
    for rule in even_rules():
        if not (causes := causes_by(rule)).log_weights.size:
            return None, -np.inf
        log_total = float(log_sum(causes.log_weights))
        weights = np.exp(causes.log_weights - log_total)
        if isinstance(count, Draw):
            a, b = PanjerCounts.parameters(count.family.name, [np.ravel(own) for own in causes.parameters(count)])
        else:
            if not is_whole(a := causes.column(count)).all():
                raise Unsuited
            a, b = np.rint(a), np.ones(len(a))
        (a, b), kind = np.unique(np.broadcast_arrays(a, b, weights)[:2], axis=1, return_inverse=True)
        if len(a) > _MOST_COUNTS:
            break
        found = CountMixture(np.bincount(kind.ravel(), weights), a, b)
        if not causes.scores:
            return found, log_total
        if before and max(found.distance(before[0]), abs(log_total - before[1])) <= _TOLERANCE * rtol:
            squares = weights * np.where(b == 0, a, a * b)[kind.ravel()] ** 2
            if not max(causes.end_share(weights), causes.end_share(squares)) <= _TOLERANCE * rtol:
                break
            return found, log_total
        before = found, log_total
    raise Unsuited


def is_panjer(count: Form) -> bool:
    return isinstance(count, Draw) and count.family.name in PANJER_FAMILIES
