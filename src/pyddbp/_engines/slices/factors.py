"""Factor analysis: a correlation matrix as common factors, given which its normals are independent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._types import Array

#: A matrix that needs more factors than this is taken to have no pattern.
_MOST_FACTORS = 12
#: Principal axes are iterated until a round lowers the misfit by less than this share, or for so many rounds.
_STALLED, _MOST_ROUNDS = 0.01, 400
#: A member whose posterior is read is smoother the more variance it keeps, so it claims this many shares.
_FAVOUR = 6.0
#: Variances under this are rounding.
_NEGLIGIBLE = 1e-12


class Factors(NamedTuple):
    #: [members, factors], the strongest first.
    loadings: Array
    #: The deviation that each member has of its own.
    own_sds: Array
    #: The greatest error in a correlation, as when a file holds them to four decimals.
    misfit: float


def few_factors(matrix: Array, tolerance: float) -> Factors | None:
    """The fewest that give every correlation within the tolerance, by principal axes, if a few do."""
    size = len(matrix)
    if np.abs(matrix - np.eye(size)).max() <= _NEGLIGIBLE:
        return Factors(np.zeros((size, 0)), np.ones(size), 0.0)
    # A block that avoids the diagonal has the rank of the factors.
    block = matrix[::2, 1::2]
    if len(block) > 4 * _MOST_FACTORS:
        block = block @ np.random.default_rng(0).normal(size=(block.shape[1], 2 * _MOST_FACTORS)) / _MOST_FACTORS**0.5
    least = max(int(np.count_nonzero(np.linalg.svd(block, compute_uv=False) > tolerance * size**0.5)), 1)
    # With more than half as many factors as members, almost any matrix would fit.
    most = min(_MOST_FACTORS, max((size - 1) // 2, 1), least + 2)
    fits = (_principal_axes(matrix, count) for count in range(least, most + 1))
    return next((found for found in fits if found.misfit <= tolerance), None)


def _principal_axes(matrix: Array, count: int) -> Factors:
    shared = matrix - np.eye(len(matrix))
    common, last = np.abs(shared).max(axis=1), np.inf
    axes = np.linalg.qr(shared @ np.random.default_rng(0).normal(size=(len(matrix), min(count + 2, len(matrix)))))[0]
    for _ in range(_MOST_ROUNDS):
        # One step of subspace iteration for each new guess at the common variances.
        axes = np.linalg.qr(shared @ axes + common[:, None] * axes)[0]
        variances, turn = np.linalg.eigh(axes.T @ (shared @ axes + common[:, None] * axes))
        loadings = (axes @ turn * np.sqrt(np.maximum(variances, 0.0)))[:, : -count - 1 : -1]
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1.0)
        common = np.square(loadings).sum(axis=1)
        errors = loadings @ loadings.T - shared
        np.fill_diagonal(errors, 0.0)
        distance = float(np.linalg.norm(errors))
        if distance <= _NEGLIGIBLE or abs(last - distance) < _STALLED * distance:
            break
        last = distance
    return Factors(loadings, np.sqrt(np.maximum(1 - common, _NEGLIGIBLE)), float(np.abs(errors).max()))


def all_factors(matrix: Array, favoured: Sequence[int]) -> Factors:
    """As many as it takes. Each member keeps one share of what the others do not explain (Harris, 1962)."""
    unexplained = 1 / np.diag(np.linalg.inv(matrix + 1e3 * _NEGLIGIBLE * np.eye(len(matrix))))
    unexplained = np.maximum(unexplained, _NEGLIGIBLE)
    unexplained[list(favoured)] *= _FAVOUR
    share = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(unexplained, unexplained)))[0]
    own = np.maximum(share * unexplained, _NEGLIGIBLE)
    variances, axes = np.linalg.eigh(matrix - np.diag(own))
    kept = np.flatnonzero(variances > 1e4 * _NEGLIGIBLE)[::-1]
    return Factors(axes[:, kept] * np.sqrt(variances[kept]), np.sqrt(own), 0.0)
