"""Normal scores of cells, and the Gaussian copula that joins variables by them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from pyddbp._discretize.cells.partition import Cells, segment_starts
from pyddbp._discretize.cells.points import along
from pyddbp._kernels.coupling import cell_scores, match_margins
from pyddbp._program.domain import Domain
from pyddbp._types import Array

#: Below this variance of its cells' scores, a variable is too coarse for the copula's own parameter to hold.
_COARSE = 0.9
#: Of iterative proportional fitting, which starts from a joint that nearly has the margins.
_MATCHING_ROUNDS = 30


class Scored(NamedTuple):
    """A variable's masses, with each cell's mean normal score, standardized."""

    masses: Array
    scores: Array
    #: The normal scores at which each cell begins and ends, shape (2, cells).
    bounds: Array
    #: The variance of the scores before they were standardized: 1, less what lies inside the cells.
    resolved: float
    #: The cells as children should see them.
    cells: Cells
    support: tuple[float, float]

    def quantile_curve(self, reach: float) -> tuple[Array, Array]:
        """Normal scores and the values at them, continued in a straight line to plus and minus `reach`."""
        scores, edges = self.bounds[1, :-1], self.cells.edges[1:-1]
        first, stop = np.searchsorted(scores, (-30.0, 30.0))
        if stop - first < 2:
            inside = self.cells.edges[first : first + 2] if stop == first else self.cells.edges[first : first + 3 : 2]
            return np.array([-1.0, 1.0]), inside
        curve = np.empty((2, stop - first + 2))
        curve[0, 1:-1], curve[1, 1:-1] = scores[first:stop], edges[first:stop]
        for end, last, inner, side in ((0, 1, 2, -1), (-1, -2, -3, 1)):
            (score, value), (inner_score, inner_value) = curve[:, last].tolist(), curve[:, inner].tolist()
            slope = (value - inner_value) / (score - inner_score) if score != inner_score else 0.0
            further = side * max(reach - side * score, 1.0)
            curve[:, end] = score + further, min(max(value + slope * further, self.support[0]), self.support[1])
        return curve[0], curve[1]

    @property
    def is_fine(self) -> bool:
        return self.resolved > _COARSE

    @property
    def fidelity(self) -> float:
        """The correlation of the cells' scores with the score that the matrix holds: for few cells, their own."""
        return math.sqrt(self.resolved) if self.is_fine else 1.0


def scored(masses: Array, cells: Cells, breaks: Array, values: Domain) -> Scored:
    """Also narrow and shift each cell to the mean and variance that its scores imply.

    Taken as uniform, cells would add a sixth of their squared width to the variance at each of thousands of steps.
    """
    order = np.argsort(cells.middles, kind="stable") if cells.atoms.size else slice(None)
    ordered = masses[order]
    tails = np.zeros((2, len(masses) + 1))
    tails[0, 1:], tails[1, :-1] = ordered.cumsum(), ordered[::-1].cumsum()[::-1]
    edges = np.copysign(ndtri(np.maximum(np.minimum(tails[0], tails[1]), 1e-300)), tails[0] - tails[1])
    bounds = np.empty((2, len(masses)))
    bounds[0, order], bounds[1, order] = edges[:-1], edges[1:]
    movable = 0 if cells.step or cells.is_listed else cells.intervals
    starts = segment_starts(cells.edges, breaks)[:movable]
    scores, resolved, ends = cell_scores(masses, bounds, cells.ends, starts)
    return Scored(
        masses, scores, bounds, resolved, replace(cells, ends=ends) if movable else cells, (values.low, values.high)
    )


def joined(parents: Sequence[Scored], correlations: Array) -> Array:
    """A joint with these margins, whose scores have these correlations."""
    if len(parents) < 2 or np.abs(correlations).sum() - np.trace(correlations) < 1e-12:
        return math.prod((along(own.masses, axis, len(parents)) for axis, own in enumerate(parents)), start=np.ones(()))
    if len(parents) == 2:
        return _pair(parents[0], parents[1], float(correlations[0, 1]))
    # A little independence keeps the inverse finite when one parent nearly fixes another.
    blur = np.diag([max(1 - own.resolved, 1e-4) for own in parents]).clip(max=0.02)
    precision = np.linalg.pinv(correlations + blur, hermitian=True) - np.eye(len(parents))
    scores = [along(own.scores, axis, len(parents)) for axis, own in enumerate(parents)]
    logs: Any = sum(np.log(along(own.masses, axis, len(parents))) for axis, own in enumerate(parents))
    logs = logs - 0.5 * sum(precision[i, j] * u * v for i, u in enumerate(scores) for j, v in enumerate(scores))
    joint = np.exp(logs - logs.max())
    for axis in list(range(len(parents))) * 8:
        margin = joint.sum(axis=tuple(other for other in range(len(parents)) if other != axis))
        joint *= along(parents[axis].masses / margin.clip(1e-300), axis, len(parents))
    return joint


def _pair(first: Scored, second: Scored, correlation: float) -> Array:
    """Newton's method on the one parameter of an exponential family. For two states that is exact."""
    fine = first.is_fine and second.is_fine
    # A copula cannot be narrower than the cells that hold it.
    bound = min(math.sqrt(first.resolved * second.resolved), 1 - 1e-6) if fine else 0.999
    target = min(max(correlation / (first.fidelity * second.fidelity), -bound), bound)
    rho = target if fine else 0.9 * target
    strength = rho / (1 - rho * rho)
    for _ in range(3 if fine else 12):
        joint = _exponential_pair(first, second, strength)
        reached = float(first.scores @ joint @ second.scores)
        if abs(reached - target) < 1e-5 * (1 - target * target) or (not fine and abs(strength) > 50):
            break
        slope = (1 - reached**2) ** 2 / (1 + reached**2) if fine else max(1 - reached**2, 0.05)
        strength += min(max((target - reached) / slope, -1 - abs(strength) / 2), 1 + abs(strength) / 2)
    return joint


def _exponential_pair(first: Scored, second: Scored, strength: float) -> Array:
    """The joint that is exp(strength * u * v) times a function of each score. For normal scores, the copula."""
    rho = 2 * strength / (1 + math.sqrt(1 + 4 * strength * strength))
    joint = np.multiply.outer(strength * first.scores, second.scores)
    joint -= (0.5 * strength * rho * second.scores**2)[None, :]
    joint -= joint.max(axis=1)[:, None]
    match_margins(np.exp(joint, out=joint), first.masses, second.masses, _MATCHING_ROUNDS)
    return joint
