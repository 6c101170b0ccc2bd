"""Parts of a node's distribution that can be added up in cells: weighted points, lines or laws."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyddbp._kernels.tally import add_lines, add_points
from pyddbp._laws.family import Family
from pyddbp._laws.quadrature import two_points
from pyddbp._types import Array

#: Nominal nanoseconds for a point, for a line in one cell, and for a normal law or another at one edge.
_POINT_COST, _LINE_COST, _NORMAL_COST, _LAW_COST = 25.0, 50.0, 35.0, 400.0
#: A node of a line with less than this share of the heaviest one's weight is left out.
_FAINT = 1e-18
#: Laws are read at so many edges and rows at once.
_BLOCK = 1 << 14
#: Fewer laws than this are not worth merging.
_MANY_LAWS = 1000
#: The kernel takes so many nodes of a line. Longer ones have steps so short that they can be cut in parts.
_LONGEST_LINE = 512


class WeightedPoints(NamedTuple):
    values: Array
    weights: Array

    def masses(self, edges: Array) -> Array:
        """One more than the edges: the first and the last are what lies beyond them."""
        masses, squares = np.zeros((2, len(edges) + 1))
        add_points(np.ascontiguousarray(self.values), np.ascontiguousarray(self.weights), edges, masses, squares)
        return masses

    def powers(self, centre: float) -> Array:
        """The weighted sums of the distance from a centre, and of its square."""
        distances = np.where(self.weights > 0, self.values - centre, 0.0)
        return np.array([distances @ self.weights, np.square(distances) @ self.weights])

    def sample(self) -> WeightedPoints:
        return self

    def cost(self, edges: int) -> float:
        return _POINT_COST * len(self.weights)


class WeightedLines(NamedTuple):
    """Each column has a function and a density at evenly spaced nodes."""

    values: Array
    weights: Array

    def masses(self, edges: Array) -> Array:
        masses, squares = np.zeros((2, len(edges) + 1))
        is_live = (self.weights > _FAINT * self.weights.max()) & np.isfinite(self.values)
        logs, parts = np.log(np.where(is_live, self.weights, 0.0)), -(-len(self.weights) // _LONGEST_LINE)
        for values, own in zip(np.array_split(self.values, parts), np.array_split(logs, parts), strict=True):
            add_lines(values, own, edges, masses, squares)
        return masses

    def powers(self, centre: float) -> Array:
        return self.sample().powers(centre)

    def sample(self) -> WeightedPoints:
        return WeightedPoints(self.values.ravel(), self.weights.ravel())

    def cost(self, edges: int) -> float:
        return _LINE_COST * (self.weights.size + edges * self.weights.shape[1])


class Laws(NamedTuple):
    family: Family
    parameters: list[Array]
    weights: Array

    def masses(self, edges: Array) -> Array:
        """Each edge is read in the tail that it lies in, so that small masses keep their digits."""
        total, split = self.weights.sum(), len(edges) // 2
        below, above = self._mixed(self.family.cdf, edges[:split]), self._mixed(self.family.sf, edges[split:])
        middle = total - below[-1:].sum() - above[0]
        return np.maximum(np.concatenate((np.diff(below, prepend=0.0), [middle], -np.diff(above, append=0.0))), 0.0)

    def powers(self, centre: float) -> Array:
        moments = self.family.moments(*self.parameters)
        if moments is None:
            return np.full(2, np.nan)
        distances = moments[0] - centre
        return np.array([(distances * self.weights).sum(), ((moments[1] + distances**2) * self.weights).sum()])

    def sample(self) -> WeightedPoints:
        sums = self.weights.cumsum()
        rows = sums.searchsorted(sums[-1] * np.linspace(0.06, 0.94, 8))
        values = self.family.at_score(np.array([[-1.0], [0.0], [1.0]]), *(own[rows] for own in self.parameters))
        return WeightedPoints(values.ravel(), np.ones(values.size))

    def cost(self, edges: int) -> float:
        return (_NORMAL_COST if self.family.name.endswith("Normal") else _LAW_COST) * edges * len(self.weights)

    def merged(self, nearness: float) -> Laws:
        """If only one parameter varies, two laws stand for each run of laws so near."""
        varying = [at for at, own in enumerate(self.parameters) if len(own) > _MANY_LAWS and np.ptp(own)]
        if len(varying) != 1:
            return self
        order = self.parameters[varying[0]].argsort()
        parameters, shares = [own[order] for own in self.parameters], self.weights[order] + 1e-300
        means, variances = np.broadcast_arrays(*(self.family.moments(*parameters) or (np.nan, np.nan)), shares)[:2]
        steps = np.abs(np.diff(means)) / np.sqrt(variances[1:]) + 2 * np.abs(np.diff(np.log(variances)))
        runs = np.unique(np.append(0.0, np.fmin(steps / nearness, 2).cumsum()) // 1, return_inverse=True)[1]
        nodes, weights = two_points(parameters[varying[0]], shares, runs)
        parameters = [
            nodes.ravel() if at in varying else own[:1].repeat(nodes.size) for at, own in enumerate(parameters)
        ]
        is_better = nodes.size < len(shares) and np.all(self.family.valid(*parameters))
        return Laws(self.family, parameters, weights.ravel()) if is_better else self

    def _mixed(self, tail: Any, edges: Array) -> Array:
        found, step = np.zeros(len(edges)), _BLOCK // (len(edges) + 1) + 1
        for rows in (slice(start, start + step) for start in range(0, len(self.weights), step)):
            found += tail(edges[:, None], *(own[rows] for own in self.parameters)) @ self.weights[rows]
        return found


Piece: TypeAlias = WeightedPoints | WeightedLines | Laws


def lines_along_slope(values: Array, weights: Array, axes: int) -> WeightedLines:
    """Lines along that one of the first axes in which the values change fastest. The others must cross them gently."""
    best = 0
    if axes > 1:
        slopes = np.nan_to_num([np.abs(np.gradient(values, axis=axis)) for axis in range(axes)], posinf=0.0)
        shares = (slopes / (slopes.sum(axis=0) + 1e-300)).reshape(axes, -1) @ weights.ravel()
        best, level = int(shares.argmax()), tuple(np.flatnonzero(shares < 1e-12 * shares.max()))
        # Lines with the same values are one line.
        values = values[tuple(slice(1 if axis in level else None) for axis in range(axes))]
        weights = weights.sum(axis=level, keepdims=True)
    values, weights = (np.moveaxis(own, best, 0).reshape(own.shape[best], -1) for own in (values, weights))
    totals = weights.sum(axis=0)
    kept = totals > _FAINT * totals.max()
    return WeightedLines(values[:, kept], weights[:, kept])
