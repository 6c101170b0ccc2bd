"""The ends of a sampled density that the evidence has cut off.

Few draws fall in the thin slice beside such a cut, and no proposal can aim at it. But the density is smooth there, so
a wider stretch gives it well. Functions here work on the lower end; mirror the arguments for the upper.
"""

from __future__ import annotations

import numpy as np

from pyddbp._types import Array

#: The density is taken to be linear under the outer of these shares of the mass.
_ANCHORS = np.array([0.02, 0.08])
#: New edges close in on the bound geometrically, as far as the least probability that is promised.
_FRACTIONS = np.geomspace(1e-4, 1, 12)[:-1]


def stops_short(edges: Array, cells: Array, extreme: float) -> bool:
    """Whether the draws stop with no thinning out. `cells` starts with the mass below the edges."""
    passed = cells.cumsum()
    at = min(max(passed.searchsorted(4 * passed[0]), 1), len(edges) - 1)
    return bool((edges[0] - extreme) * (passed[at] - passed[0]) < 1.7 * passed[0] * (edges[at] - edges[0]))


def is_linear(edges: Array, cells: Array, squares: Array, bound: float) -> bool:
    """Whether a linear density, clear of zero, agrees with the masses. `squares` are the cells' squared weights."""
    inner, outer = _anchors(cells)
    if not 2 < inner < outer < len(edges):
        return False
    distances = edges[:outer] - bound
    masses = _linear_masses(edges, cells, bound, distances)
    is_flat = 0.5 < masses[0] / distances[0] / (masses[-1] / distances[-1]) < 2
    # The noise is that of the masses expected, since a count that is low by chance would understate its own.
    noise = np.sqrt(np.abs(masses) * squares[:outer].sum() / cells[:outer].sum())
    return bool(is_flat and (np.abs(masses - cells.cumsum()[:outer]) < 4.5 * noise).all())


def with_linear_end(edges: Array, cells: Array, bound: float) -> tuple[Array, Array]:
    """The edges and cells, continued to the bound by the linear density."""
    inner, outer = _anchors(cells)
    if not inner < outer < len(edges):
        return edges, cells
    added = np.unique(np.append(bound + (edges[inner] - bound) * _FRACTIONS, bound))
    masses = np.diff(_linear_masses(edges, cells, bound, np.append(added, edges[inner]) - bound), prepend=0.0)
    return np.concatenate((added, edges[inner:])), np.concatenate((masses, cells[inner + 1 :]))


def _anchors(cells: Array) -> Array:
    return cells.cumsum().searchsorted(_ANCHORS * cells.sum())


def _linear_masses(edges: Array, cells: Array, bound: float, distances: Array) -> Array:
    """The mass within each distance of the bound."""
    anchors = _anchors(cells)
    near, far = edges[anchors] - bound
    first, second = cells.cumsum()[anchors] / (near, far)
    return distances * (first + (second - first) * (distances - near) / (far - near))
