"""What the kernels `survey` and `chain` read and write. The cells of all lines stand side by side."""

from __future__ import annotations

from typing import NamedTuple

from pyddbp._types import Array


class LineCells(NamedTuple):
    """Within a cell t runs from -1 to 1. `masses` are [slices, cells], and `values` [1 or slices, cells, 3].

    The value at t is a quadratic with those coefficients. The density is (mass + slope t + bend (3 t^2 - 1) / 2) / 2.
    """

    #: Where each line's cells begin, and where the last ends.
    starts: Array
    #: Each line's cells, by rising value.
    order: Array
    #: The first of the three cells whose masses give a cell's slope and bend, or -1 if it has neither.
    neighbours: Array
    #: [cells, 2, 3]: the weights of those masses in the slope and in the bend.
    shapes: Array
    #: If positive, all values are multiples of it, and nothing is smoothed.
    step: float


class SliceOutline(NamedTuple):
    """The rough shape of the total in each slice."""

    #: [slices, lines]: where each line has its lattice's origin.
    anchors: Array
    centre: Array
    spread: Array
    #: The width of its steeper side.
    flank: Array


class SumLattices(NamedTuple):
    """The first band of each slice."""

    anchors: Array
    spacing: Array
    #: The width of the kernel that smooths the total.
    smoothing: Array
    weights: Array
    #: Masses under this are dropped.
    least: Array
    #: In steps of the lattice.
    radius: float


class TotalReading(NamedTuple):
    """The total's cells, with one more beyond each end, and the evidence on it."""

    edges: Array
    #: Of each cell.
    likelihood: Array
    #: At each edge, the factor on the density there.
    spikes: Array


class Sums(NamedTuple):
    """What a sweep adds to."""

    #: The weighted mass in each of the total's cells, before the evidence.
    totals: Array
    #: The chance of the evidence in each slice.
    evidence: Array
    #: [0, 1 or slices, cells, 3]: each cell's weighted chance together with the evidence, times 1, t and t^2.
    posterior: Array
