"""The region of a function of two continuous parents, discretized along the axes of their copula.

On the parents' own cells a strong correlation is a ridge narrower than a cell, and a sum that nearly cancels is lost
in the cells' widths. In independent scores, turned so that one runs up the function's slope, neither happens.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.factors.bound_laws import family_name
from pyddbp._discretize.lowering.factor_graph import Variable
from pyddbp._engines.coupled.scores import Scored
from pyddbp._kernels.coupling import push_lines
from pyddbp._types import Array

#: Independent scores at which a function of two parents is probed: out along each axis, both ways.
_PROBES = 1.5 * np.array([[1.0, -1.0, 0.0, 0.0], [0.0, 0.0, 1.0, -1.0]])
#: In normal scores across the lines, beyond which lies 1e-9.
_ACROSS_REACH = 6.0


def suits_lines(variable: Variable, parents: list[Scored]) -> bool:
    """Whether the variable is a function of two continuous quantities, one of which may be its own normal noise."""
    branch, values = variable.branches[0], variable.domain
    if len(variable.branches) > 1 or values.step or values.values is not None:
        return False
    if not all(own.cells.is_continuous for own in parents):
        return False
    if branch.law is None:
        return len(parents) == 2
    return len(parents) == 1 and family_name(branch.law) == "Normal" and branch.arguments[1].is_constant


@cache
def _lattice(resolution: int, reach: int) -> tuple[Array, Array, Array]:
    across = np.linspace(-_ACROSS_REACH, _ACROSS_REACH, resolution // 4 + 5)
    weights = np.exp(-0.5 * across**2)
    return across, weights / weights.sum(), np.linspace(-reach, reach, resolution * reach // 8 + 1)


class Linearization:
    def __init__(self, variable: Variable, parents: list[Scored], among: Array, reach: int) -> None:
        self._variable, self._reach = variable, reach
        self._curves = [own.quantile_curve(reach + _ACROSS_REACH) for own in parents]
        rho = min(max(float(among[0, 1]), -1 + 1e-12), 1 - 1e-12) if len(parents) == 2 else 0.0
        rest = math.sqrt(1 - rho * rho)
        probed = self._values(_PROBES[0], rho * _PROBES[0] + rest * _PROBES[1]).tolist()
        angle = math.atan2(probed[2] - probed[3], probed[0] - probed[1])
        cos, sin = (math.cos(angle), math.sin(angle)) if math.isfinite(angle) else (1.0, 0.0)
        #: Row k gives the kth score from the scores across and along the lines.
        self._turn = (-sin, cos), (rest * cos - rho * sin, rest * sin + rho * cos)

    def _values(self, first: Array, second: Array) -> Array:
        branch, parents = self._variable.branches[0], self._variable.parents
        at = zip(parents, (first, second), self._curves, strict=False)
        values = branch.arguments[0].evaluate({parent: np.interp(scores, *curve) for parent, scores, curve in at})
        return np.asarray(values if branch.law is None else values + branch.arguments[1].data * second)

    def guide(self, scores: Array) -> Array | None:
        """The child's quantiles at these normal scores, roughly; None if the middle line does not rise."""
        values = self._values(self._turn[0][1] * scores, self._turn[1][1] * scores)
        return values if (values[1:] > values[:-1]).all() else None

    def push(self, cells: Cells, resolution: int) -> tuple[Array, Array, bool]:
        """The child's masses, the moments that its scores turn into a regression, and whether all was valid."""
        (a, b), (c, d) = self._turn
        across, weights, along = _lattice(resolution, self._reach)
        grid = self._values(a * across[:, None] + b * along, c * across[:, None] + d * along)
        sums = push_lines(grid, across, weights, along, cells.edges)
        dual = np.array([[d, -b], [-c, a]])[:, : len(self._curves)] / (a * d - b * c)
        return sums[:, 0], sums[:, 1:] @ dual, not math.isnan(grid.sum())
