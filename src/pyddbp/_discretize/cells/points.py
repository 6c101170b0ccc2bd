"""The points in the parents' cells at which terms and laws are evaluated."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.factors.bound_laws import Rows, bind
from pyddbp._discretize.lowering.factor_graph import Branch
from pyddbp._discretize.lowering.terms import Term, variables_of
from pyddbp._kernels.intervals import cell_means
from pyddbp._laws.quadrature import legendre
from pyddbp._types import Array

#: Nominal nanoseconds for one value of a family's formula, and for one row of a compound law.
FORMULA_WORK, COMPOUND_ROW_WORK = 250, 3e4
#: The same for a lattice point, and the points that a row's price includes.
_LATTICE_WORK, _USUAL_LATTICE = 120, 1024
#: The weight of a branch that is the only one.
CERTAIN = 1.0
#: A law with a greater parameter could overflow in its own formulas.
_LARGEST_PARAMETER = 1e300
#: The most points in a cell when one, two or more parents have width, since their numbers multiply.
_MOST_POINTS = (48, 8, 2)
#: A law that moves by fewer of its own widths than the first over all cells, and the second over one, needs one point.
_GENTLE, _GENTLE_STEP = 20, 1.5
#: The entries to compute at once, which bounds the memory and the time between interrupts.
_BLOCK_ENTRIES = 500_000
#: Weights are probabilities if they sum to 1 this nearly, as ones typed to seven digits do.
_WEIGHTS_SUM = 1e-6
#: As normal scores.
_QUARTILES = np.array([-0.67, 0.0, 0.67])


def along(values: Array, axis: int, axes: int) -> Array:
    """Lay the last axis of `values` along one of so many axes."""
    return values.reshape(values.shape[:-1] + (1,) * axis + (-1,) + (1,) * (axes - axis - 1))


class ParentCells:
    """The cells of one factor's parents, each along an axis of its own."""

    def __init__(self, parents: tuple[int, ...], cells: Mapping[int, Cells], resolution: int, deep: bool) -> None:
        self.parents, self.resolution, self.deep = parents, resolution, deep
        self.cells = {parent: cells[parent] for parent in parents}
        self.shape = tuple(own.size for own in self.cells.values())
        self.middles = {parent: self.lay(parent, own.middles) for parent, own in self.cells.items()}
        #: Set when a cell gave an invalid parameter or value. Such cells get no mass.
        self.met_invalid = False
        #: The greatest error that a law reported of itself.
        self.error = 0.0
        self.extra_work = 0.0

    def lay(self, parent: int, values: Array) -> Array:
        return along(values, self.parents.index(parent), len(self.parents))

    def spreading(self, *terms: Term) -> list[int]:
        return [parent for parent in variables_of(terms) if self.cells[parent].spreads]

    def weights(self) -> Array:
        """The rough prior mass of each row, as if the parents were independent."""
        product = np.ones(self.shape)
        for parent, own in self.cells.items():
            product *= self.lay(parent, own.weights)
        return product

    def corners(self, term: Term, open_pins: bool = False) -> Array:
        """A narrow term's values at the four corners of each row."""
        at = dict(self.middles)
        for position, parent in enumerate(self.spreading(term)):
            own = self.cells[parent]
            ends = own.ends
            if open_pins and own.pinned.size:
                ends = ends.copy()
                ends[:, own.pinned] = own.edges[own.pinned], own.edges[own.pinned + 1]
            at[parent] = self.lay(parent, ends if position else ends[:, None])
        corners = np.empty((2, 2, *self.shape))
        corners[...] = term.evaluate(at)
        return corners.reshape(4, -1)

    def at_ends(self, parent: int) -> dict[int, Array]:
        """The middles, but with one parent at the two ends of its cells, along a new first axis."""
        return self.middles | {parent: self.lay(parent, self.cells[parent].ends)}

    def spans(self, term: Term) -> list[Any]:
        """For each parent with width, how far the term moves across its cells."""
        moved = [term.evaluate(self.at_ends(parent)) for parent in self.spreading(term)]
        return [np.abs(ends[1] - ends[0]) for ends in moved]

    def bind(self, branch: Branch, at: Mapping[int, Any], data: slice = slice(None)) -> tuple[Rows, tuple[int, ...]]:
        """The branch's law at these points, and the shape that its rows stand for."""
        assert branch.law is not None
        values = [np.asarray(term.evaluate(at, data), dtype=float) for term in branch.arguments]
        for position, term in enumerate(branch.arguments):
            if term.arguments and not any(self.cells[parent].has_flat for parent in variables_of([term])):
                # Inside an interval, infinity is overflow far out in a tail, and must not cost the cell its mass.
                values[position] = values[position].clip(-_LARGEST_PARAMETER, _LARGEST_PARAMETER)
        shape = self.shape_of(*values)
        columns = [(v if v.size == 1 or v.shape == shape else np.broadcast_to(v, shape)).ravel() for v in values]
        return bind(branch.law, columns, self.resolution, self.deep), shape

    def shape_of(self, *values: Any) -> tuple[int, ...]:
        """The shape that values on the parents' axes broadcast to."""
        shape = (1,) * len(self.parents)
        for value in values:
            if getattr(value, "ndim", 0):
                shape = tuple(map(max, shape, (1,) * (len(shape) - value.ndim) + value.shape))
        return shape

    def branch_weights(self, branches: Sequence[Branch]) -> list[Any]:
        """Each branch's weight in each row. Rows whose weights are no probabilities get none."""
        if len(branches) == 1 and branches[0].weight.is_constant and branches[0].weight.data == 1:
            return [CERTAIN]
        weights = [branch.weight.evaluate(self.middles) for branch in branches]
        total, usable = sum(weights), True
        for weight in weights:
            usable = usable & (weight >= 0)
        self.met_invalid |= not np.all(usable & (np.abs(total - 1) < _WEIGHTS_SUM))
        return [np.where(usable & (total > 0), weight / total, 0.0) for weight in weights]

    def average(self, branch: Branch, weight: Any, width: int, evaluate: Callable[[Rows], Array]) -> Array:
        """The mean over each row's cells of `evaluate`, which gives `width` numbers for each row of the law."""
        rules = {
            parent: _rule(self.cells[parent], self._point_counts(branch, parent))
            for parent in self.spreading(*branch.arguments)
        }
        blocks, row_work = [], COMPOUND_ROW_WORK if isinstance(branch.law, FormLaw) else FORMULA_WORK * width
        for block in self._blocks(rules, variables_of(branch.arguments), width):
            rows, shape = self.bind(branch, self.middles | {p: self.lay(p, rule.points) for p, rule in block.items()})
            earlier_points, values = rows.lattice_points, evaluate(rows)
            self.error = max(self.error, rows.error)
            unusual = rows.lattice_points - earlier_points - _USUAL_LATTICE * math.prod(shape)
            self.extra_work += _LATTICE_WORK * max(unusual, 0)
            if not rows.valid.all():
                self.met_invalid = True
                values = np.where(rows.valid[:, None], values, 0.0)
            values = values.reshape(*shape, width)
            self.extra_work += math.prod(shape) * row_work
            for parent, rule in block.items():
                if len(rule.starts) < len(rule.points):
                    values = _averaged(values, rule, self.parents.index(parent))
            self.extra_work -= math.prod(values.shape[:-1]) * row_work
            blocks.append(values)
        table = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=self.parents.index(next(iter(rules))))
        return table if weight is CERTAIN else table * np.asarray(weight)[..., None]

    def _blocks(self, rules: dict[int, _Rule], used: tuple[int, ...], width: int) -> Iterator[dict[int, _Rule]]:
        """Split the first parent's cells."""
        entries = width * math.prod(len(rules[p].points) if p in rules else self.cells[p].size for p in used)
        if not rules or entries <= _BLOCK_ENTRIES:
            yield rules
            return
        parent, (points, weights, starts) = next(iter(rules.items()))
        for part in np.array_split(np.arange(len(starts)), min(-(-entries // _BLOCK_ENTRIES), len(starts))):
            own = slice(starts[part[0]], starts[part[-1] + 1] if part[-1] + 1 < len(starts) else None)
            yield rules | {parent: _Rule(points[own], weights[own], starts[part] - starts[part[0]])}

    def _point_counts(self, branch: Branch, parent: int) -> Array:
        """More points where the law moves far, beside its own width, from one of the parent's cells to the next."""
        own, others = self.cells[parent], [p for p in self.spreading(*branch.arguments) if p != parent]
        at = dict(self.middles)
        for other in others:
            cells = self.cells[other]
            at[other] = self.lay(other, cells.middles[cells.intervals // 2 :][:1])
        rows, shape = self.bind(branch, at)
        centre, width = _centre_and_width(rows)
        counts = np.ones(own.size, dtype=int)
        if own.intervals > 1:
            axis = self.parents.index(parent)
            pair = np.moveaxis(np.stack([centre, width]).reshape(2, *shape), axis + 1, 1)[:, : own.intervals]
            moves = np.abs(np.gradient(pair, axis=1)).sum(axis=0) / (pair[1] + 0.3 * branch.domain.step)
            moves = np.where(np.isfinite(moves), moves, 0.0).reshape(own.intervals, -1).max(axis=1)
            # The choice between one point and two is the same at every resolution, so that errors extrapolate.
            gentle = np.median(moves) * self.resolution < _GENTLE and not own.step
            least = np.where(gentle & (moves < _GENTLE_STEP), 1, 2)
            most = _MOST_POINTS[min(len(others), 2)]
            counts[: own.intervals] = np.minimum(np.maximum(np.ceil(moves), least), most)
        return np.where(own.flat, 1, counts)


def _centre_and_width(rows: Rows) -> tuple[Array, Array]:
    moments = rows.moments()
    if moments is not None and np.isfinite(moments[1][rows.valid]).all():
        return moments[0], np.sqrt(moments[1])
    quartiles = rows.guide(_QUARTILES)
    return quartiles[:, 1], 0.75 * (quartiles[:, 2] - quartiles[:, 0])


class _Rule(NamedTuple):
    """Quadrature points for all cells in one row. Cell k's begin at `starts[k]`, and their weights sum to 1."""

    points: Array
    weights: Array
    starts: Array


def _averaged(values: Array, rule: _Rule, axis: int) -> Array:
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    runs = np.ascontiguousarray(values, dtype=float).reshape(math.prod(before), len(rule.points), -1)
    return cell_means(runs, rule.weights, rule.starts.astype(np.intp)).reshape(*before, -1, *after)


def _rule(cells: Cells, counts: Array) -> _Rule:
    centres, widths = cells.ends.mean(axis=0), cells.ends[1] - cells.ends[0]
    step = cells.step
    if step:
        held = np.rint(np.diff(cells.edges) / step)
        whole = held <= 2 * counts
        counts = np.where(whole, held, 2 * counts).astype(int)
    starts = np.cumsum(counts) - counts
    points, weights = np.empty(counts.sum()), np.empty(counts.sum())
    for count in np.unique(counts).tolist():
        chosen = np.flatnonzero(counts == count)
        places = starts[chosen, None] + np.arange(count)
        if not step:
            nodes, weights[places] = legendre(count)
            points[places] = centres[chosen, None] + widths[chosen, None] / 2 * nodes
            continue
        points[places], weights[places] = centres[chosen, None] + step * (np.arange(count) - (count - 1) / 2), 1 / count
        places, chosen = places[~whole[chosen]], chosen[~whole[chosen]]
        if chosen.size:
            # Each Gauss point is shared between its two neighbours on the lattice, which adds a sixth of variance.
            nodes, node_weights = legendre(count // 2)
            exact = centres[chosen, None] / step + np.sqrt(held[chosen, None] ** 2 - 3) / 2 * nodes
            below = np.floor(exact)
            points[places] = np.hstack([below, below + 1]) * step
            weights[places] = np.hstack([(below + 1 - exact) * node_weights, (exact - below) * node_weights])
    return _Rule(np.rint(points / step) * step if step else points, weights, starts)
