"""The masses of points and of cells, and laws from them. Everything is normalised here."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from pyddbp._laws.law import Law, Points, Spread
from pyddbp._rounding import equal, merge
from pyddbp._types import Array

_NO_BREAKS = np.empty(0)
#: The point masses at 0 and at the two bounds.
_KEPT_ANYWAY = 3


def masses_between(below: Array, above: Array) -> Array:
    """From both tails at sorted edges. Each mass is a difference in the smaller tail, which keeps its digits."""
    return np.where(below[1:] < above[:-1], np.diff(below), -np.diff(above))


def heaviest(places: Array, masses: Array, limit: int, bounds: ArrayLike) -> Array:
    """The positions of the sorted point masses to keep. Users ask about 0 and the bounds, so those always stay."""
    masses = np.where(equal(places[:, None], np.append(0.0, bounds)).any(axis=1), np.inf, masses)
    return np.sort(np.argsort(-masses, kind="stable")[:limit])


def most_left_out(kept: Array) -> float:
    """A bound on each point mass that `heaviest` has dropped, from the masses that it has kept."""
    return float(np.sort(kept)[_KEPT_ANYWAY]) if len(kept) > _KEPT_ANYWAY else 1.0


def mixed_moments(weights: Array, means: Array, variances: Array) -> tuple[float, float]:
    """The mean and the variance of a mixture. The weights are positive, and sum to 1."""
    if len(weights) == 1:
        return means.item(0), variances.item(0)
    mean = float(weights.dot(means))
    if not math.isfinite(mean):
        return mean, math.inf if math.isinf(mean) else math.nan
    return mean, float(weights.dot(variances + (means - mean) ** 2))


def law_of_points(values: ArrayLike, masses: ArrayLike) -> Law:
    points, total = _points(values, masses)
    _require_mass(total)
    return Law(points, None, (1.0, 0.0))


def law_of_cells(
    edges: ArrayLike,
    masses: ArrayLike,
    *,
    atoms: ArrayLike | None = None,
    atom_masses: ArrayLike | None = None,
    breaks: ArrayLike | None = None,
    support: tuple[float, float] = (-math.inf, math.inf),
    step: float = 0.0,
    tail_index: tuple[float, float] = (math.inf, math.inf),
    beyond: tuple[float, float] = (0.0, 0.0),
    moments: tuple[float, float] | None = None,
) -> Law:
    """A smooth law through the masses of cells, with point masses at `atoms`.

    - `breaks` are edges where the density may jump, and `beyond` is the mass outside the first and the last edge.
    - An end is closed if its edge is the bound in `support`, or if the mass plainly stops there. Otherwise a tail
      continues past it; with no mass `beyond`, the end cell is taken to hold all of that tail.
    - With a `step`, the values are its multiples and the edges lie at half steps.
    - `tail_index` is a lower bound on the order at which moments diverge in each tail, and 0 if none is known.
    - `moments` are the exact mean and variance.
    """
    edges, masses = np.array(edges, float), np.maximum(masses, 0.0, dtype=float)
    breaks = _NO_BREAKS if breaks is None or not np.size(breaks) else np.sort(np.asarray(breaks, float))
    points, point_mass = (None, 0.0) if atoms is None or atom_masses is None else _points(atoms, atom_masses)
    spread_mass = float(np.add.reduce(masses) + beyond[0] + beyond[1]) if len(masses) else 0.0
    total = point_mass + spread_mass
    _require_mass(total)
    spread = None
    if spread_mass / total > 0:
        tail_index, beyond = (tail_index[0], tail_index[1]), (beyond[0], beyond[1])
        if step > 0:
            bounds = float(np.ceil(support[0] / step - 0.25)) - 0.5, float(np.floor(support[1] / step + 0.25)) + 0.5
            spread = Spread(_halves(edges, step), masses, _halves(breaks, step), bounds, tail_index, beyond, step)
        else:
            spread = Spread(edges, masses, breaks, (support[0], support[1]), tail_index, beyond, 0.0)
    return Law(points, spread, (point_mass / total, spread_mass / total), moments)


def _halves(edges: Array, step: float) -> Array:
    return np.floor(edges / step) + 0.5


def _points(places: ArrayLike, masses: ArrayLike) -> tuple[Points | None, float]:
    places, masses = np.asarray(places, float), np.asarray(masses, float)
    if len(places):
        places, masses = merge(places, masses)
    if not len(places):
        return None, 0.0
    total = float(np.add.reduce(masses))
    return Points(places, masses / total), total


def _require_mass(total: float) -> None:
    if not 0 < total < math.inf:
        raise ValueError(f"a law needs a positive, finite total mass, not {total}")
