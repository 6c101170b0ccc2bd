"""A few of many weighted points, with new weights that keep the low moments (Caratheodory's theorem).

They are found by recombination (Litterer and Lyons 2012). A smooth function has nearly the same mean over both sets.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations_with_replacement, islice

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from pyddbp._engines.learning.coordinates import to_line
from pyddbp._laws.inversion import scores_between
from pyddbp._types import Array

#: By level, the most points that are kept. They are shared among bands, and each band keeps as many moments as points.
POINTS = 50, 100, 300, 750
#: The most moments in a band, by the number of variables.
_MOST_MOMENTS = 0, 17, 50, 100, 126
#: Bands are even in the normal score, out to this one.
_REACH = 3.5
#: Beyond about so many standard deviations, moments are taken of the log of the distance, lest a long tail rule them.
_SQUASH = 2.0
#: Past this degree, moments are only noise. Beside a size, a power of any other variable counts as this many degrees.
_HIGHEST_DEGREE, _OTHERS_COUNT = 16, 3


def thinned(scores: Array, weights: Array, level: int, sizes: Array | None = None) -> Array:
    """The new weights, which are mostly 0. The function changes most along `sizes`, so more moments are kept there."""
    count = POINTS[level]
    moments = min(_MOST_MOMENTS[min(len(scores), len(_MOST_MOMENTS) - 1)], count)
    bands = count // moments
    if len(weights) <= count:
        return weights
    if sizes is not None and len(scores) > 1:
        first = _squashed(_standard(sizes[None], weights))
        others = _whitened(scores - regression(first, scores, weights, 5)(first), weights)
        scores = np.vstack((first, _squashed(others[: len(scores) - 1])))
    order, found = scores[0].argsort(), np.zeros(len(weights))
    cuts = scores_between(weights[order]).searchsorted(np.linspace(-_REACH, _REACH, bands + 1)[1:-1])
    for band in filter(len, np.split(order, cuts)):
        terms = _monomials(_standard(scores[:, band], weights[band]), moments, 1 if sizes is None else _OTHERS_COUNT)
        found[band] = _recombined(terms, weights[band])
    return found


def scores_of(variables: Iterable[Array], weights: Array) -> Array:
    """Principal components. Laws are smoother in the log of a positive parameter, and in the logit of a chance."""
    on_line = np.array(
        [to_line(own, 0.0, 1.0 if own.max() < 1 else None) if own.min() > 0 else own for own in variables]
    )
    return _squashed(_whitened(_standard(on_line, weights), weights))


def _standard(rows: Array, weights: Array) -> Array:
    """A row that varies only by rounding comes out as nearly 0."""
    centred = rows - np.average(rows, axis=1, weights=weights)[:, None]
    spreads = np.sqrt(np.average(np.square(centred), axis=1, weights=weights))
    return centred / (spreads + 1e-11 * np.abs(rows).max(axis=1) + 1e-300)[:, None]


def _whitened(centred: Array, weights: Array) -> Array:
    """The greatest component comes first, and any after it must vary."""
    axes, variances, _ = np.linalg.svd((centred * weights) @ centred.T / weights.sum())
    count = max(np.count_nonzero(variances > 1e-8), 1)
    return (axes[:, :count] / np.sqrt(variances[:count] + 1e-12)).T @ centred


def _squashed(scores: Array) -> Array:
    return _SQUASH * np.arcsinh(scores / _SQUASH)


def regression(scores: Array, values: Array, weights: Array, count: int) -> Callable[[Array], Array]:
    """The polynomial in the scores with so many terms that is nearest to the values."""
    roots = np.sqrt(weights)
    terms = np.linalg.lstsq((_monomials(scores, count) * roots).T, (values * roots).T, rcond=1e-9)[0].T
    return lambda others: terms @ _monomials(others, count)


def _monomials(scores: Array, count: int, others_count: int = 1) -> Array:
    """So many products of Hermite's polynomials, by rising degree."""

    def powers() -> Iterator[tuple[int, ...]]:
        for degree in range(_HIGHEST_DEGREE + 1):
            for rest in range(degree // others_count + 1):
                for chosen in combinations_with_replacement(others := range(1, len(scores)), rest):
                    yield degree - others_count * rest, *map(chosen.count, others)

    taken = np.array(list(islice(powers(), count)))
    found = np.ones((len(taken), scores.shape[1]))
    for own, column in zip(scores, taken.T, strict=True):
        found *= hermevander(own, column.max()).T[column]
    return found


def _recombined(terms: Array, weights: Array) -> Array:
    """Each round deals the points into twice as many groups as there are terms, and drops half of the groups."""
    count, weights = len(terms), weights.copy()
    while len(kept := np.flatnonzero(weights)) > count:
        firsts = np.linspace(0, len(kept), min(2 * count, len(kept)) + 1).astype(np.intp)
        sums = np.add.reduceat(terms[:, kept] * weights[kept], firsts[:-1], axis=1)
        # Moving the groups' factors along any of these ways changes no moment.
        ways, factors = np.linalg.qr(sums.T, mode="complete")[0][:, count:].T, np.ones(len(firsts) - 1)
        for at, way in enumerate(ways):
            gone = np.abs(way / (factors + 1e-300)).argmax()
            factors = np.maximum(factors - way * (factors[gone] / way[gone]), 0.0)
            ways[at + 1 :] -= np.outer(ways[at + 1 :, gone] / way[gone], way)
            factors[gone] = ways[at + 1 :, gone] = 0.0
        weights[kept] *= factors.repeat(np.diff(firsts))
    return weights
