"""A variable's cells at one resolution, and the layout from which every resolution is cut."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._kernels.cutting import first_shares, inner_ends, middles_of, split_and_merge, with_guards
from pyddbp._program.domain import Domain, distinct
from pyddbp._rounding import ROUNDING
from pyddbp._types import Array

#: Cells in a plain layout at multiple 1.
BASE_CELLS = 16
#: Edges closer than this, relative to their size, are one edge: floats could hardly cut the cell between them.
SAME_PLACE = 4e-15
#: Cells are not extended past this, so that sums and products of their edges seldom overflow.
FARTHEST_EDGE = 1e290
#: A power tail holds about its distance from the middle times its density, over its index. These allow for an index
#: of 20 or a tail of ten guards: enough to set off an extension, after which little is left.
_BEYOND_PER_WIDTH, _LEAST_BEYOND = 0.05, 10.0
_NO_CELLS = np.empty(0, dtype=int)


@dataclass(eq=False)
class Cells:
    """Intervals between `edges`, then point masses at `atoms`.

    A listed variable has one interval around each of its values, and no width. A lattice has edges at half steps.
    """

    edges: Array
    #: The least and greatest value at which to evaluate functions in each cell, shape (2, cells).
    ends: Array
    atoms: Array = field(default_factory=lambda: NOTHING)
    step: float = 0.0
    is_listed: bool = False
    #: Whether the first and the last interval only watch for mass beyond an open end.
    guards: tuple[bool, bool] = (False, False)
    #: Very thin intervals around the solutions of point evidence. They stand for points that carry a density.
    pinned: Array = field(default_factory=lambda: _NO_CELLS)
    #: What `weights` come from: the layout that the cells were cut from, or the weights themselves.
    source: Layout | Array = field(default_factory=lambda: NOTHING)

    def __post_init__(self) -> None:
        self.middles, flat_count = middles_of(self.ends, self.step)
        self.size = len(self.middles)
        self.has_flat, self.spreads = flat_count > 0, flat_count < self.size

    @property
    def flat(self) -> Array:
        return self.ends[0] == self.ends[1]

    @property
    def intervals(self) -> int:
        return len(self.edges) - 1

    @property
    def weights(self) -> Array:
        """Rough prior masses, to rank atoms and to lay out children."""
        if isinstance(self.source, Layout):
            below = np.concatenate([[0.0], self.source.masses.cumsum()])
            self.source = first_shares(self.edges, self.source.edges, below)[1]
        return self.source

    @property
    def is_continuous(self) -> bool:
        return not (self.step or self.is_listed or self.atoms.size)

    def can_extend(self, side: int) -> bool:
        return self.guards[side] and abs(self.edges[-side]) < FARTHEST_EDGE

    def guard_factor(self, side: int, lumped: bool) -> float:
        """The mass beyond an end, as a multiple of its guard's. A lumped guard holds it all; any other, a sample."""
        if lumped:
            return 1.0
        edges = self.edges[::-1] if side else self.edges
        return max(
            _LEAST_BEYOND, _BEYOND_PER_WIDTH * float((edges[len(edges) // 2] - edges[0]) / (edges[1] - edges[0]))
        )

    def with_atoms(self, atoms: Array, weights: Array) -> Cells:
        ends = np.concatenate([self.ends, np.array([atoms, atoms])], axis=1)
        rest = max(1 - weights.sum(), 1e-3) * self.weights
        return replace(self, ends=ends, atoms=atoms, source=np.concatenate([rest, weights]))


def listed_cells(values: Array) -> Cells:
    edges, weights = np.empty(len(values) + 1), np.empty(len(values))
    edges[0], edges[1:-1], edges[-1] = -np.inf, values[:-1] + 0.5 * (values[1:] - values[:-1]), np.inf
    weights.fill(1 / len(values))
    return Cells(edges, np.array([values, values]), is_listed=True, source=weights)


@dataclass(frozen=True, eq=False)
class Breakpoints:
    """Places that a variable's partitions must respect."""

    #: Edges at every resolution: kinks, jumps and the bounds of evidence.
    breaks: Array = field(default_factory=lambda: NOTHING)
    #: Breaks near which a function of the variable grows without bound.
    poles: Array = field(default_factory=lambda: NOTHING)
    #: Solutions of point evidence, each of which gets a very thin cell.
    pins: Array = field(default_factory=lambda: NOTHING)
    pin_width: float = np.inf

    def joined(self, other: Breakpoints) -> Breakpoints:
        """The union; this very object if that adds nothing."""
        pairs = (self.breaks, other.breaks), (self.poles, other.poles), (self.pins, other.pins)
        merged = [distinct(np.concatenate(pair), SAME_PLACE) if pair[1].size else pair[0] for pair in pairs]
        if all(new.size == pair[0].size for new, pair in zip(merged, pairs, strict=True)):
            return self
        return Breakpoints(merged[0], merged[1], merged[2], min(self.pin_width, other.pin_width))


@dataclass(frozen=True, eq=False)
class Layout:
    """Where cells should be dense: each interval between `edges` gets its share of them."""

    edges: Array
    shares: Array
    masses: Array
    base: int = BASE_CELLS
    #: How far the last round moved an end to follow a posterior that lay beyond it.
    stride: float = 0.0
    _segmented: dict[Breakpoints, tuple[Layout, Array, list[int]]] = field(default_factory=dict)

    def with_edges_at(self, places: Array) -> tuple[Layout, Array]:
        """Add edges at the places that lie inside, and say which intervals now begin a segment."""
        edges, layout = self.edges, self
        if places.size:
            slack = SAME_PLACE * np.abs(places)
            places = places[(places > edges[0] + slack) & (places < edges[-1] - slack)]
        if places.size:
            nearest = places[np.searchsorted(places[:-1] + 0.5 * np.diff(places), edges)]
            apart = np.abs(edges - nearest) > SAME_PLACE * np.abs(edges)
            new = np.sort(np.concatenate([edges[apart], places]))
            old = np.searchsorted(edges[1:-1], new[:-1] + 0.5 * np.diff(new))
            part = np.diff(new) / np.diff(edges)[old]
            layout = Layout(new, self.shares[old] * part + 1e-300, self.masses[old] * part, self.base)
        return layout, segment_starts(layout.edges, places)

    def cut(self, multiple: float, halvings: int, values: Domain, breakpoints: Breakpoints, whole_up_to: int) -> Cells:
        """Cells at a multiple of the base resolution, halved so many times, as doubling a whole multiple does."""
        step = values.step
        if step and (self.edges[-1] - self.edges[0]) / step <= max(whole_up_to, 4 * self.base * multiple * 2**halvings):
            first, last = np.floor(self.edges[[0, -1]] / step)
            edges = (np.arange(first, max(last, first + 1) + 1) + 0.5) * step
        else:
            layout, starts, wanted = self._segments(breakpoints)
            parts = 2 ** (halvings + bool(step))
            counts = np.array([math.ceil(count * multiple) * parts or 1 for count in wanted], dtype=np.intc)
            edges = split_and_merge(layout.edges, layout.shares, starts, counts, step)
        edges, pins = _with_pins(edges, breakpoints.pins, breakpoints.pin_width)
        edges, guards = with_guards(edges, self.edges, outer_edges(values), step)
        ends = _lattice_ends(edges, step) if step else _inner_ends(edges, breakpoints.poles)
        pinned = np.searchsorted(edges, pins) - 1 if pins.size else _NO_CELLS
        if pins.size:
            ends[:, pinned] = pins
        return Cells(edges, ends, NOTHING, step, False, guards, pinned, self)

    def _segments(self, breakpoints: Breakpoints) -> tuple[Layout, Array, list[int]]:
        """The layout with edges at the breaks, where its segments start, and their cells at the base resolution."""
        if not breakpoints.breaks.size:
            return self, segment_starts(self.edges, NOTHING), [self.base]
        if breakpoints not in self._segmented:
            layout, starts = self.with_edges_at(breakpoints.breaks)
            wanted = np.add.reduceat(layout.shares, starts.nonzero()[0]) * (self.base / layout.shares.sum())
            counts = [max(math.ceil(share - 0.3), 1) * (share > 1e-9) for share in wanted.tolist()]
            # A copy, since a layout that held itself would be a reference cycle.
            self._segmented[breakpoints] = replace(layout, _segmented={}), starts, counts
        return self._segmented[breakpoints]


def outer_edges(values: Domain) -> tuple[float, float]:
    """The edges beyond which the variable cannot lie."""
    if not values.step:
        return values.low, values.high
    first, last = np.ceil(values.low / values.step - 1e-9), np.floor(values.high / values.step + 1e-9)
    return (first - 0.5) * values.step, (last + 0.5) * values.step


def segment_starts(edges: Array, breaks: Array) -> Array:
    starts = np.zeros(len(edges) - 1, dtype=np.uint8)
    starts[0] = 1
    if breaks.size:
        slack = SAME_PLACE * np.abs(breaks)
        found = np.searchsorted(edges[:-1], breaks - slack).clip(max=len(starts) - 1)
        starts[found[np.abs(edges[found] - breaks) <= slack]] = 1
    return starts


def _with_pins(edges: Array, pins: Array, width: float) -> tuple[Array, Array]:
    if not pins.size:
        return edges, pins
    gaps = np.diff(pins, prepend=-np.inf, append=np.inf)
    half = np.minimum(np.maximum(width, 1e-12 * np.abs(pins)), 0.25 * np.minimum(gaps[:-1], gaps[1:]))
    inside = np.searchsorted(pins - half, edges, side="right") > np.searchsorted(pins + half, edges, side="left")
    return np.unique(np.concatenate([edges[~inside], pins - half, pins + half])), pins


def _inner_ends(edges: Array, poles: Array) -> Array:
    """Just inside each interval, so that a function that jumps at an edge takes the interval's own value."""
    ends = inner_ends(edges, 2 * ROUNDING)
    for pole in poles.tolist():
        for side, touching in enumerate((edges[:-1], edges[1:])):
            at = np.abs(touching - pole) <= SAME_PLACE * abs(pole)
            ends[side, at] = touching[at] + np.diff(edges)[at] * (1 - 2 * side) / 3
    return ends


def _lattice_ends(edges: Array, step: float) -> Array:
    """A range with the mean and the variance of the lattice points in each cell."""
    counts = np.floor(edges / step)
    middles, sizes = 0.5 * (counts[1:] + counts[:-1] + 1), counts[1:] - counts[:-1]
    half = 0.5 * np.sqrt((sizes - 1) * (sizes + 1))
    return np.array([middles - half, middles + half]) * step
