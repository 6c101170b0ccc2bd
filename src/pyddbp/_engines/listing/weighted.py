"""A compound sum whose parameters are known as weighted points, such as those of a posterior.

Each severity costs a transform, so a few of the points are kept, with weights that give all low moments as before
(Caratheodory's theorem; found by non-negative least squares). A second set for fewer moments tells the error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from pyddbp._engines.interface import Settings
from pyddbp._engines.listing.combinations import Combinations
from pyddbp._engines.listing.effects import Effect
from pyddbp._engines.listing.quadrature import Quadrature
from pyddbp._errors import Unsuited
from pyddbp._language.core import Form, names_in
from pyddbp._program.domain import Domain
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The most moments to keep, which is also the most points; and the highest order, past which they are only noise.
_MOST_MOMENTS, _HIGHEST_ORDER = 130, 9
#: The points among which those are sought, for each moment; and how nearly the moments must be met.
_CANDIDATES, _MISFIT = 12, 1e-7
#: Beyond about so many standard deviations, moments are taken of the log of the distance.
_SQUASH = 2.0
#: Beside the size of the form, whose moments go to twice the highest order, the rest need a third as many.
_OTHERS_COUNT = 3


class _WeightedRows(Combinations):
    def __init__(self, values: Mapping[str, Array], weights: Array, rival: Array | None) -> None:
        super().__init__(0, Quadrature((), is_smooth=True))
        self.values, self.weights, self._rivals = dict(values), weights, [] if rival is None else [rival]

    def rivals(self) -> list[Array]:
        return self._rivals


def mixed_marginal(
    name: str,
    form: Form,
    values: Mapping[str, Array],
    weights: Array,
    ranges: Mapping[str, Domain],
    settings: Settings,
    sizes: Array | None = None,
) -> Marginal | None:
    """The marginal of a compound sum, a list's total or a draw, whose names take these `values` with these `weights`.

    `ranges` are the domains of those names. None if the form is of another kind, or cannot be read without tables.
    `sizes` are rough means of the form at the points. Its law changes most along them, so more moments are kept there.
    """
    values = {parent: values[parent][weights > 0] for parent in names_in(form)}
    sizes, weights = None if sizes is None else sizes[weights > 0], weights[weights > 0] / weights.sum()
    points = _WeightedRows(values, weights, None)
    if len(weights) > 2 * _MOST_MOMENTS and (thinned := _thinned(np.array(list(values.values())), weights, sizes)):
        kept = (thinned[0] + thinned[1]).nonzero()[0]
        # The rival's points must be among those with weight.
        points = _WeightedRows(
            {key: own[kept] for key, own in values.items()}, thinned[0][kept] + 1e-300, thinned[1][kept]
        )
    try:
        with np.errstate(all="ignore"):
            effect = Effect(name, form, settings)
            effect.follow(points)
            found = effect.marginal(ranges, settings.rtol, lambda distances: False)
    except Unsuited:
        return None
    return found and count_error(found.marginal, *found.distances)


def _thinned(columns: Array, weights: Array, sizes: Array | None = None) -> tuple[Array, Array] | None:
    """Weights that are mostly 0, for a higher and a lower order of moments."""
    from scipy.optimize import nnls

    # Laws are smoother in the logarithm of a positive parameter.
    columns = np.array([np.log(own) if own.min() > 0 else own for own in columns]).reshape(-1, len(weights))
    scores = _scores(columns, weights)
    order = max(k for k in range(_HIGHEST_ORDER + 1) if math.comb(k + len(scores), k) <= _MOST_MOMENTS)
    if order < 3 or not len(scores):
        return None
    # A power of the first score counts as one degree, and of any other as this many.
    others_count = 1
    if sizes is not None and len(scores) > 1 and len(first := _scores(np.log(sizes)[None], weights)):
        trend = hermevander(first[0], 4) * np.sqrt(weights)[:, None]
        rest = (
            scores - (hermevander(first[0], 4) @ np.linalg.lstsq(trend, (scores * np.sqrt(weights)).T, rcond=None)[0]).T
        )
        scores, others_count = np.vstack((first, _scores(rest, weights)[1 - len(scores) :])), _OTHERS_COUNT
    degrees = {
        own: own[0] + others_count * sum(own[1:])
        for rest in range(order + 1)
        for chosen in combinations_with_replacement(range(1, len(scores)), rest)
        for power in range(_HIGHEST_ORDER * min(others_count, 2) + 1)
        for own in [(power, *map(chosen.count, range(1, len(scores))))]
    }
    ranked = sorted(degrees, key=degrees.__getitem__)
    counts = np.bincount(list(degrees.values())).cumsum()[: _HIGHEST_ORDER * min(others_count, 2) + 1]
    counts = counts[counts <= _MOST_MOMENTS]
    # Low moments come from the bulk and high ones from far points, and both must be among the candidates.
    chances = np.sqrt(weights) * (1 + np.square(scores).sum(axis=0) / len(scores)) ** np.array([[0], [order / 2]])
    passed, picks = np.cumsum((chances / chances.sum(axis=1)[:, None]).sum(axis=0)), _CANDIDATES * _MOST_MOMENTS
    candidates = np.unique(passed.searchsorted((np.arange(picks) + 0.5) / picks * passed[-1]))
    candidates = candidates if len(weights) > 2 * picks else np.arange(len(weights))
    tables = [
        hermevander(own, len(counts)).T / np.sqrt(factorial(np.arange(len(counts) + 1)))[:, None] for own in scores
    ]
    terms = (np.prod([table[k] for table, k in zip(tables, own, strict=True)], axis=0) for own in ranked[: counts[-1]])
    moments, basis = zip(*((term @ weights, term[candidates]) for term in terms), strict=True)
    # In an orthonormal basis all moments count alike, and the lower orders still come first.
    roots = np.sqrt(weights[candidates] / weights[candidates].sum())
    orthonormal, triangle = np.linalg.qr(np.transpose(basis) * roots[:, None])
    wanted, found = np.linalg.lstsq(triangle.T, np.array(moments), rcond=None)[0], []
    # A cloud of few points may have high moments that no candidates can meet.
    for count in counts[: 0 : -max(others_count, 2)]:
        shares, misfit = nnls(orthonormal.T[:count], wanted[:count], maxiter=30 * picks)
        if misfit <= _MISFIT:
            found.append(np.bincount(candidates, shares * roots, len(weights)))
        if len(found) == 2:
            return found[0], found[1]
    return None


def _scores(columns: Array, weights: Array) -> Array:
    """The principal components that vary, the least first, in standard deviations."""
    columns = columns - (columns @ weights)[:, None]
    variances, axes = np.linalg.eigh((columns * weights) @ columns.T)
    varies = variances > 1e-12 * variances.max(initial=0)
    # A posterior's long tail would rule the high moments.
    return _SQUASH * np.arcsinh((axes[:, varies] / np.sqrt(variances[varies])).T @ columns / _SQUASH)
