"""Make a variable's next layout from its posterior: trim it, extend it, and spread the error evenly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._discretize.cells.partition import (
    BASE_CELLS,
    FARTHEST_EDGE,
    Breakpoints,
    Cells,
    Layout,
    outer_edges,
    segment_starts,
)
from pyddbp._kernels.intervals import cell_errors
from pyddbp._program.domain import Domain
from pyddbp._program.tails import slope_between
from pyddbp._types import Array

#: The weights of the entropy error, the tail term and the mass term. See `cell_errors`. They are calibrated.
_BLEND = np.array([0.2, 0.4, 0.4])
#: The tail term's total for a normal density. A larger total means long tails or several modes, and more cells.
_PLAIN_VARIATION = 22.0
#: Cells grow as this power of that total, since errors fall as their square, up to this multiple of the plain total.
_GROWTH, _MOST_VARIATION = 0.7, 12.0
#: Poles get this share of the cells, even in this power of the mass from the pole, and so nearly geometric.
_POLE_SHARE, _POLE_POWER = 0.5, 0.1
#: A flat density has only rounding noise in the first two terms, which these floors on their totals keep small.
_LEAST_NEEDS = (0.3, 5.0, 1e-300)
#: The other beliefs together count for this much beside the posterior.
_OTHERS_WEIGHT = 0.6
#: While no range may be trimmed, this share of the cells is spread evenly, to keep watch on the empty ones.
_EVEN_SHARE = 0.4
#: With this many atoms listed, the rest is lighter atoms, and its roughness is no structure to follow.
_MANY_ATOMS = 256
#: An end is extended when the mass beyond it is this many times what is negligible, so that trimming cannot undo it.
_OVERFLOWING = 100
#: An extension has so many cells, and aims to cut the mass beyond them by this factor.
_NEW_CELLS, _THINNING = 10, 1e5
#: An end cell with more mass than this keeps a neighbour: a narrow posterior may reach into that unseen.
_HEAVY_END = 1e-5
#: Narrower than this, beside its place, a range could not be cut into cells that floats tell apart.
_NARROWEST = 1e-11
#: A tail with a lesser slope on logarithmic axes spans so many decades that it is followed 25 at a time, not 4.
_FLAT_TAIL = 0.2
#: With more than this in an end cell, the posterior's tail says nothing of how far it goes on.
_PILED = 1e-3
#: Tails that are read far out get cells down to this probability.
_FARTHEST = 1e-13


class Belief(NamedTuple):
    """Masses on a variable's cells that its partition should follow."""

    masses: Array
    #: Tails with less than this share of the masses may be cut off.
    negligible: float
    #: No cell is kept for this belief's sake if the posterior beyond it is less than this.
    floor: float = 0.0
    #: Whether its probabilities are read, and checked, all the way out.
    far_tails: bool = False


class LayoutFit(NamedTuple):
    """How well the old cells suited the posterior."""

    entropy_error: float = 0.0
    entropy: float = 0.0
    #: The greatest share that one cell should be split into, relative to an even split.
    crowding: float = 1.0
    #: The mass beyond an open end, in multiples of what is negligible.
    overflow: float = 0.0
    #: The number of cells wanted, relative to the number there were.
    shortage: float = 1.0


def overflow(cells: Cells, beliefs: Sequence[Belief], lumped: bool) -> tuple[float, float]:
    """The mass beyond each end, in multiples of what is negligible. The first belief is the posterior.

    `lumped` says that the guard cells hold all the mass beyond them, and not only their own.
    """
    found = [0.0, 0.0]
    for side, cell in enumerate((0, cells.intervals - 1)):
        for belief in beliefs if cells.can_extend(side) else ():
            if beliefs[0].masses[cell] > _OVERFLOWING * belief.floor:
                share = belief.masses[cell] / belief.masses[: cells.intervals].sum()
                found[side] = max(found[side], share * cells.guard_factor(side, lumped) / belief.negligible)
    return found[0], found[1]


def remesh(
    layout: Layout,
    cells: Cells,
    values: Domain,
    breakpoints: Breakpoints,
    beliefs: Sequence[Belief],
    beyond: tuple[float, float],
    may_trim: bool,
) -> tuple[Layout, LayoutFit]:
    """`beyond` is the `overflow` at each end."""
    edges, masses = cells.edges, np.array([belief.masses[: cells.intervals] for belief in beliefs])
    if cells.pinned.size:
        masses[:, cells.pinned] = 0.0
    totals = masses.sum(axis=1)
    if not totals[0] > 1e-30:
        return layout, LayoutFit()
    masses /= np.maximum(totals, 1e-300)[:, None]
    if cells.pinned.size and cells.intervals > 2 * cells.pinned.size:
        edges, masses = np.delete(edges, cells.pinned.clip(1)), np.delete(masses, cells.pinned, axis=1)
    old_cells, bounds = masses.shape[1], outer_edges(values)
    # Wide new cells would mislead, so a posterior that lies beyond an end is followed in strides that double.
    piled = max(masses[0, 0] * (beyond[0] > _OVERFLOWING), masses[0, -1] * (beyond[1] > _OVERFLOWING)) > _PILED
    stride = max(0.4 * (edges[-1] - edges[0]), 2 * layout.stride)
    starts, (first, stop) = (
        segment_starts(edges, breakpoints.breaks),
        _span(masses, beliefs) if may_trim else (0, old_cells),
    )
    edges, masses = _trimmed(edges, masses, first, stop, starts, values.step)
    if edges[-1] - edges[0] < _NARROWEST * max(abs(edges[0]), abs(edges[-1])):
        return layout, LayoutFit()
    kept = slice(0, masses.shape[1])
    if beyond[1] > _OVERFLOWING:
        edges, masses = _extended(edges, masses, bounds[1], values.step, stride)
    if beyond[0] > _OVERFLOWING:
        edges, masses = _extended(-edges[::-1], masses[:, ::-1], -bounds[0], values.step, stride)
        edges, masses = -edges[::-1], masses[:, ::-1]
    edges, masses = np.ascontiguousarray(edges), np.ascontiguousarray(masses)
    shares, entropy_error, variation = _shares(
        edges, masses, breakpoints, bounds, cells.atoms.size >= _MANY_ATOMS, beliefs[0].far_tails
    )
    if not may_trim:
        shares = (1 - _EVEN_SHARE) * shares + _EVEN_SHARE / len(shares)
    widths = edges[1:] - edges[:-1]
    divisible = shares[kept][widths[kept] > 1.5 * values.step]
    base = round(BASE_CELLS * min(max(variation / _PLAIN_VARIATION, 1.0), _MOST_VARIATION) ** _GROWTH)
    fit = LayoutFit(
        entropy_error if divisible.size and not values.step else 0.0,
        float(masses[0] @ (np.log(widths) - np.log(masses[0] + 1e-300))),
        float(divisible.max(initial=0.0)) * old_cells,
        max(beyond),
        base / layout.base,
    )
    return Layout(edges, shares, masses[0], base, stride * piled), fit


def _span(masses: Array, beliefs: Sequence[Belief]) -> tuple[int, int]:
    """The cells worth keeping."""
    from_ends = np.minimum(masses.cumsum(axis=1), masses[:, ::-1].cumsum(axis=1)[:, ::-1])
    wanted = from_ends[0] > beliefs[0].negligible
    for belief, tail in zip(beliefs[1:], from_ends[1:], strict=True):
        wanted |= (tail > belief.negligible) & (from_ends[0] > belief.floor)
    return int(wanted.argmax()), len(wanted) - int(wanted[::-1].argmax())


def _trimmed(edges: Array, masses: Array, first: int, stop: int, starts: Array, step: float) -> tuple[Array, Array]:
    """The cells from `first` to `stop`, with a margin beside a heavy end."""
    below = bool(first and masses[0, first] > _HEAVY_END and not starts[first])
    above = bool(stop < len(starts) and masses[0, stop - 1] > _HEAVY_END and not starts[stop])
    edges, masses = edges[first - below : stop + above + 1].copy(), masses[:, first - below : stop + above]
    if below and not step:
        edges[0] = max(edges[0], 2 * edges[1] - edges[2])
    if above and not step:
        edges[-1] = min(edges[-1], 2 * edges[-2] - edges[-3])
    return edges, masses


def _extended(edges: Array, masses: Array, bound: float, step: float, stride: float) -> tuple[Array, Array]:
    """Add cells above, as far as the tail's slope suggests, and share the last cell's mass among them."""
    if edges[-1] >= bound:
        return edges, masses
    above = masses[:, ::-1].cumsum(axis=1)[:, ::-1]
    worst = int((above[:, -1] / above[:, max(len(edges) - 4, 0)].clip(1e-300)).argmax())
    centre, inner = edges[int((above[0] > 0.5).sum()) - 1], max(len(edges) - 4, 0)
    reach = stride
    if above[0, -1] <= _PILED and edges[inner] > centre and above[worst, -1] > 0:
        slope = slope_between(above[worst, [inner, -1]], edges[[inner, -2]] - centre)
        reach = (edges[-1] - centre) * min(
            max(np.expm1(np.log(_THINNING) / max(slope, 1e-3)), 0.3), 1e4 if slope > _FLAT_TAIL else 1e25
        )
    reach = min(reach, bound - edges[-1], FARTHEST_EDGE)
    nearest = min(max(10 * (edges[-1] - edges[-2]), 0.02 * min(reach, stride)), reach / _NEW_CELLS)
    added = np.minimum(edges[-1] + nearest * (reach / nearest) ** np.linspace(0, 1, _NEW_CELLS), bound)
    added = np.unique(np.maximum((np.floor(added / step) + 0.5) * step, edges[-1] + step) if step else added)
    added = added[added > edges[-1]]
    if bound - added[-1] < 1e-9 * reach:
        added[-1] = bound
    portions = 0.3 ** np.arange(added.size)
    tail = masses[:, -1:] * (0.9 * portions / portions.sum())
    return np.concatenate([edges, added]), np.hstack([masses[:, :-1], 0.1 * masses[:, -1:], tail])


def _shares(
    edges: Array, masses: Array, breakpoints: Breakpoints, bounds: tuple[float, float], lumpy: bool, far_tails: bool
) -> tuple[Array, float, float]:
    """Each cell's share of the new cells, the posterior's entropy error, and how much structure there is."""
    starts = segment_starts(edges, breakpoints.breaks)
    closed = edges[0] <= bounds[0], edges[-1] >= bounds[1]
    blends, errors, variation = [], [], 0.0
    for view in masses:
        needs, error = cell_errors(edges, view, starts, *closed)
        if lumpy:
            needs[:2], error = 0.0, 0.0
        totals = needs.sum(axis=1)
        blends.append((_BLEND / np.maximum(totals, _LEAST_NEEDS)) @ needs)
        errors.append(error)
        variation = max(variation, totals[1])
    shares = blends[0] if len(blends) == 1 else blends[0] + _OTHERS_WEIGHT * np.mean(blends[1:], axis=0)
    poles = breakpoints.poles[(breakpoints.poles >= edges[0]) & (breakpoints.poles <= edges[-1])]
    for pole in poles:
        split = int(np.searchsorted(edges, pole - 1e-14 * abs(pole)))
        for side in (np.arange(split, len(shares)), np.arange(split - 1, -1, -1)):
            shares[side] += _POLE_SHARE / len(poles) * np.diff(np.cumsum(masses[0, side]) ** _POLE_POWER, prepend=0.0)
    if far_tails:
        for order in (1, -1):
            passed = np.log(np.cumsum(masses[0, ::order]).clip(_FARTHEST, 1e-4))
            shares = shares + 0.01 * np.diff(passed, prepend=np.log(_FARTHEST))[::order]
    shares = np.maximum(shares, 1e-14)
    return (
        shares / shares.sum(),
        errors[0],
        variation * (1.5 if poles.size else 1.0),
    )
