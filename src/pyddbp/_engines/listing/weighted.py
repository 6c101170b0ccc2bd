"""A compound sum whose parameters are known as weighted points, such as those of a posterior.

Each severity costs a transform, so a few of the points are kept, with weights that give all low moments as before
(Caratheodory's theorem; found by non-negative least squares). A second set for fewer moments tells the error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from pyddbp._engines.interface import Settings
from pyddbp._engines.listing.causes import Causes, NotListedError
from pyddbp._engines.listing.effects import Effect
from pyddbp._engines.listing.quadrature import Quadrature
from pyddbp._language.core import Form, names_in
from pyddbp._program.domain import Domain
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The most moments to keep, which is also the most points; and the highest order, past which they are only noise.
_MOST_MOMENTS, _HIGHEST_ORDER = 130, 9
#: The points among which those are sought, for each moment; and how nearly the moments must be met.
_CANDIDATES, _MISFIT = 12, 1e-7


class _Points(Causes):
    def __init__(self, values: Mapping[str, Array], weights: Array, rival: Array | None) -> None:
        super().__init__(0, Quadrature((), is_smooth=True))
        self.values, self.weights, self._rivals = dict(values), weights, [] if rival is None else [rival]

    def rivals(self) -> list[Array]:
        return self._rivals


def mixed_marginal(
    name: str, form: Form, values: Mapping[str, Array], weights: Array, ranges: Mapping[str, Domain], settings: Settings
) -> Marginal | None:
    """The marginal of a compound sum, a list's total or a draw, whose names take these `values` with these `weights`.

    `ranges` are the domains of those names. None if the form is of another kind, or cannot be read without tables.
    """
    values = {parent: values[parent][weights > 0] for parent in names_in(form)}
    weights = weights[weights > 0] / weights.sum()
    points = _Points(values, weights, None)
    if len(weights) > 2 * _MOST_MOMENTS and (thinned := _thinned(np.array(list(values.values())), weights)):
        kept = (thinned[0] + thinned[1]).nonzero()[0]
        # The rival's points must be among those with weight.
        points = _Points({key: own[kept] for key, own in values.items()}, thinned[0][kept] + 1e-300, thinned[1][kept])
    try:
        with np.errstate(all="ignore"):
            effect = Effect(name, form, settings)
            effect.follow(points)
            found = effect.marginal(ranges, settings.rtol, lambda distances: False)
    except NotListedError:
        return None
    return found and count_error(found.marginal, *found.distances)


def _thinned(columns: Array, weights: Array) -> tuple[Array, Array] | None:
    """Weights that are mostly 0, for a higher and a lower order of moments."""
    from scipy.optimize import nnls

    # Laws are smoother in the logarithm of a positive parameter.
    columns = np.array([np.log(own) if own.min() > 0 else own for own in columns]).reshape(-1, len(weights))
    columns = columns - (columns @ weights)[:, None]
    variances, axes = np.linalg.eigh((columns * weights) @ columns.T)
    varies = variances > 1e-12 * variances.max(initial=0)
    scores = (axes[:, varies] / np.sqrt(variances[varies])).T @ columns
    order = max(k for k in range(_HIGHEST_ORDER + 1) if math.comb(k + len(scores), k) <= _MOST_MOMENTS)
    if order < 3 or not len(scores):
        return None
    # High moments come from far points, which must be among the candidates.
    passed = np.cumsum(np.sqrt(weights) * (1 + np.square(scores).sum(axis=0) / len(scores)) ** (order / 2))
    picks = _CANDIDATES * _MOST_MOMENTS
    candidates = np.unique(passed.searchsorted((np.arange(picks) + 0.5) / picks * passed[-1]))
    powers = (list(own) for k in range(order + 1) for own in combinations_with_replacement(range(len(scores)), k))
    moments, basis = zip(
        *((term @ weights, term[candidates]) for own in powers for term in [scores[own].prod(axis=0)]), strict=True
    )
    # In an orthonormal basis all moments count alike, and the lower orders still come first.
    roots = np.sqrt(weights[candidates] / weights[candidates].sum())
    orthonormal, triangle = np.linalg.qr(np.transpose(basis) * roots[:, None])
    wanted, found = np.linalg.lstsq(triangle.T, np.array(moments), rcond=None)[0], []
    # A cloud of few points may have high moments that no candidates can meet.
    for count in (math.comb(k + len(scores), k) for k in range(order, 0, -2)):
        shares, misfit = nnls(orthonormal.T[:count], wanted[:count], maxiter=30 * picks)
        if misfit <= _MISFIT:
            found.append(np.bincount(candidates, shares * roots, len(weights)))
        if len(found) == 2:
            return found[0], found[1]
    return None
