"""Marginals from masses in segments, mixtures of them, and how far apart two of them are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.conversion import from_marginal
from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._engines.interface import mean_of
from pyddbp._engines.treaties.claim import Segments, lines_of
from pyddbp._errors import Unsuited
from pyddbp._language.core import Form
from pyddbp._laws.masses import masses_between
from pyddbp._program.domain import Domain
from pyddbp._program.kinks import at
from pyddbp._results.accuracy import allowed_probability, discrepancy
from pyddbp._results.build import from_cells, from_points
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import at_most, equal
from pyddbp._types import Array

#: The density jumps at an edge where it changes this many times more than at the edges on either side.
_ABRUPT = 4.0
#: Ends of cells that are nearer than this share of the cells' widths are one edge.
_TOUCHING = 1e-6
#: A point mass that was lost counts as this many times its mass.
_SPIKE_WEIGHT = 4.0
#: Each edge of a mixture is read in every row.
_MOST_MIXED_EDGES = 2048


class Pair(NamedTuple):
    """A marginal, and the same from coarser lattices or fewer points."""

    best: Marginal
    rough: Marginal
    #: The share of the gap between them that the better one may be out by.
    share: float = 1.0


class Masses(NamedTuple):
    """Of one variable. Its density may jump at the `breaks`."""

    spread: Sequence[Segments]
    atoms: Sequence[Segments]
    beyond: Segments
    breaks: Array


def marginal_error(best: Marginal, rough: Marginal) -> float:
    """Besides the usual figures, the probability at every edge, and any point mass that was smeared."""
    error, spread = discrepancy(best, rough), best._law.spread if best._law else None
    if spread is None:
        return error
    below = best.cdf(spread.edges)
    allowed = allowed_probability(below)
    gap = float((np.abs(rough.cdf(spread.edges) - below) / allowed).max())
    return max(error, gap, _SPIKE_WEIGHT * _heaviest_spike(best, spread.edges))


def _heaviest_spike(marginal: Marginal, edges: Array) -> float:
    """A point mass between a lattice's atoms is smeared over three cells at most, and stands above the rest."""
    law = marginal._numeric("error")
    assert law.spread is not None
    masses = law.spread.masses * (law.weights[1] / law.spread.masses.sum())
    if len(masses) < 9:
        return 0.0
    threes, widths = np.convolve(masses, np.ones(3), "valid"), edges[3:] - edges[:-3]
    density = threes / widths
    # Beside a jump the cells stand above one side only, and a mode falls away further, as a spike does not.
    beside = np.maximum(density[:-6], density[6:])
    further = np.pad(density, 3, "edge")
    fall = beside - np.maximum(further[:-12], further[12:])
    return float(((density[3:-3] - beside - 2 * np.abs(fall)) * widths[3:-3]).max())


def mean_error(best: Marginal, rough: Marginal) -> float:
    if best.labels:
        return discrepancy(best, rough)
    if best.mean() == rough.mean():
        return 0.0
    allowed = mean_of(best).allowed
    error = abs(best.mean() - rough.mean()) / allowed if allowed else math.inf
    return math.inf if math.isnan(error) else error


def marginal_of(given: Masses, outer: Form, domain: Domain, noise: float) -> Marginal:
    """The law of a formula of one variable, which has these masses. Tails of less than `noise` are left out."""
    spread, atoms, beyond, breaks = given
    cells, points = _mapped(Segments.joined([*spread, beyond]), outer), Segments.joined(atoms)
    is_level = cells.starts == cells.ends
    places = np.append(at(outer, points.starts), cells.starts[is_level])
    masses = np.append(points.masses, cells.masses[is_level])
    tail = np.zeros(2)
    if not is_level[-1]:
        rises = at(outer, beyond.ends)[0] > at(outer, (beyond.starts + beyond.ends) / 2)[0]
        tail[int(rises)], is_level[-1] = beyond.masses[0], True
    cells = cells.chosen(~is_level)
    if not (np.isfinite(places).all() and np.isfinite(cells.ends - cells.starts).all()):
        raise Unsuited
    edges = _apart(np.unique(np.append(cells.starts, cells.ends)))
    inside = cells.between(edges)[1:-1]
    below, above = tail[0] + inside.cumsum(), tail[1] + inside[::-1].cumsum()[::-1]
    (kept,) = ((below > 50 * noise) & (above > 50 * noise) & (inside > noise / 50)).nonzero()
    if not kept.size:
        if not masses.sum() > 0:
            raise Unsuited
        return from_points(places, masses)
    first, last = kept[0], kept[-1] + 1
    tail += inside[:first].sum(), inside[last:].sum()
    edges, inside = edges[first : last + 1], inside[first:last]
    # An end is closed where the mass stops short, as it does at a bound of the evidence.
    is_closed = tail < np.maximum(noise, _TOUCHING * inside[[0, -1]])
    is_closed |= [at_most(edges[0], domain.low), at_most(domain.high, edges[-1])]
    tail[is_closed], support = 0.0, np.where(is_closed, edges[[0, -1]], (domain.low, domain.high))
    return from_cells(
        edges,
        inside,
        atoms=places,
        atom_masses=masses,
        breaks=_jumps(edges, inside, at(outer, breaks)),
        support=(support[0], support[1]),
        tail_index=domain.tails,
        beyond=(tail[0], tail[1]),
    )


def mixed(weights: Array, marginals: Sequence[Marginal], thinning: int) -> Marginal:
    """With a `thinning` of 2 it has half the edges, so that comparing two mixtures shows what the cells cost."""
    if len(marginals) == 1:
        return marginals[0]
    law = PiecewiseLaw.mixture(zip(weights / weights.sum(), map(from_marginal, marginals), strict=True))
    spreads = [spread for marginal in marginals if (spread := marginal._numeric("mixture").spread)]
    if not law.pieces:
        return from_points(law.values, law.masses)
    edges, breaks = np.unique(np.concatenate([own.edges for own in spreads])), np.unique(law.breaks())
    stride = thinning * max(len(edges) // min(_MOST_MIXED_EDGES, 2 * max(len(own.edges) for own in spreads)), 1)
    breaks = breaks[(breaks >= edges[0]) & (breaks <= edges[-1])]
    edges = np.unique(np.concatenate((edges[::stride], edges[-1:], breaks)))
    edges = _apart(edges)
    below, above, _ = law.diffuse(edges, with_density=False)
    lower, upper = np.min([own.tail_index for own in spreads], axis=0)
    return from_cells(
        edges,
        masses_between(below, above),
        atoms=law.values,
        atom_masses=law.masses,
        breaks=breaks,
        support=(min(own.support[0] for own in spreads), max(own.support[1] for own in spreads)),
        tail_index=(lower, upper),
        beyond=(below[0], above[-1]),
    )


def _mapped(cells: Segments, formula: Form) -> Segments:
    """No cell holds a kink of the formula, though it may jump at their ends."""
    if lines := lines_of(formula):
        line = lines.regime((cells.starts + cells.ends) / 2)
        ends = lines.intercepts[line] + lines.slopes[line] * np.array(cells[:2])
    else:
        exact = at(formula, np.array(cells[:2]))
        ends = at(formula, np.array(cells[:2]) + np.outer((_TOUCHING**2, -(_TOUCHING**2)), cells.ends - cells.starts))
        ends = np.where(np.abs(exact - ends) <= _TOUCHING**0.5 * np.abs(ends[1] - ends[0]), exact, ends)
    return Segments(ends.min(axis=0), ends.max(axis=0), cells.masses)


def _apart(edges: Array) -> Array:
    """Sorted edges, without those that all but touch the one before."""
    if len(edges) < 3:
        return edges if edges.size else np.zeros(1)
    gaps = np.diff(edges)
    beside = np.maximum(np.append(gaps[1:], 0.0), np.append(0.0, gaps[:-1]))
    return edges[np.append(True, gaps > _TOUCHING * beside)]


def _jumps(edges: Array, masses: Array, breaks: Array) -> Array:
    density = masses / np.diff(edges)
    changes, is_break = np.abs(np.diff(density)), equal(edges[1:-1, None], breaks).any(axis=1)
    unexplained = np.where(is_break, 0.0, changes)
    beside = np.maximum(np.append(unexplained[1:], 0.0), np.append(0.0, unexplained[:-1]))
    is_notable = changes > 1e-3 * np.maximum(density[1:], density[:-1])
    is_notable &= np.maximum(masses[1:], masses[:-1]) > 1e-7 * masses.sum()
    return edges[1:-1][is_break | ((changes > _ABRUPT * beside) & is_notable)]
