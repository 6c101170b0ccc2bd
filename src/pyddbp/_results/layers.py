"""The means of the part of a node below a place and of the part above it, with errors in the units of `rtol`."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyddbp._laws.inversion import FARTHEST_SCORE
from pyddbp._laws.law import ABOVE, BELOW, EXCESS, QUANTILE, Law
from pyddbp._results.accuracy import RARE
from pyddbp._results.doubt import doubt
from pyddbp._types import Array

#: The scores at which the doubt is summed.
_SCORES = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 741)


class _Part(NamedTuple):
    mean: Array
    doubt: Array


def stop_loss(law: Law, error: float, attach: Array) -> tuple[Array, Array]:
    under, over = _parts(law, error, attach)
    found, bound = _surer(law, over, under)
    return found, _in_units(bound, found * np.where(law.values(ABOVE, attach) < 0.25, RARE, 1))


def limited_mean(law: Law, error: float, limit: Array) -> tuple[Array, Array]:
    found, bound = _surer(law, *_parts(law, error, limit))
    lower, upper = np.minimum(law.values(QUANTILE, np.array([0.25, 0.75]))[:, None], limit)
    return found, _in_units(bound, np.maximum(np.abs(found), upper - lower))


def _parts(law: Law, error: float, at: Array) -> tuple[_Part, _Part]:
    """min(x, at) and max(x - at, 0), from the probabilities alone."""
    mean, plain = law.moments[0], Law(law.points, law.spread, law.weights)
    over = np.where(np.isinf(at), np.maximum(-at, 0.0), plain.values(EXCESS, at) + (mean if mean == math.inf else 0))
    # From the nearer end, so that a small limit loses no digits and an infinite mean does no harm.
    from_above = (at > plain.mixture.value(QUANTILE, 0.5)) & math.isfinite(mean)
    under = np.where(from_above, plain.moments[0] - over, at - plain.mirrored().values(EXCESS, -at))
    under = np.where((at == math.inf) | (mean == -math.inf), mean, np.where(at == -math.inf, at, under))

    x = np.concatenate((law.at_score(_SCORES), law.without_points().at_score(_SCORES), at))
    x = np.unique(x[np.isfinite(x)])
    middles = x[:-1] / 2 + x[1:] / 2
    doubts = doubt(law, error, middles, law.values(BELOW, middles), law.values(ABOVE, middles)) * np.diff(x)
    position = np.minimum(x.searchsorted(at), len(doubts))
    below, above = np.append(0.0, doubts.cumsum()), np.append(doubts[::-1].cumsum()[::-1], 0.0)
    return _Part(under, below[position]), _Part(over, above[position])


def _surer(law: Law, part: _Part, rest: _Part) -> _Part:
    """A part may also be had as an exact mean less the rest."""
    if not (law.exact_moments and math.isfinite(law.moments[0])):
        return part
    by_rest = rest.doubt < part.doubt
    return _Part(np.where(by_rest, law.moments[0] - rest.mean, part.mean), np.minimum(part.doubt, rest.doubt))


def _in_units(bound: Array, allowed: Array) -> Array:
    return np.where((bound > 0) & np.isfinite(allowed), bound / allowed, 0.0)
