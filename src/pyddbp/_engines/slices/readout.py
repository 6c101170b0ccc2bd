"""From the posterior masses of one variable to the marginal of a function of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.cells.partition import Cells
from pyddbp._discretize.lowering.terms import Algebra
from pyddbp._discretize.refinement.readout import CellReader, Level
from pyddbp._language.core import Form
from pyddbp._laws.masses import masses_between
from pyddbp._laws.quadrature import interpolated, legendre
from pyddbp._program.domain import Domain
from pyddbp._program.kinks import at
from pyddbp._results.accuracy import SMALLEST
from pyddbp._results.build import from_points
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import equal, merge
from pyddbp._types import Array

#: A tail is read out to the first probability; or to where it is ragged, if that is beyond the second.
_DEEPEST, _RAGGED = 1e-13, 1e-7
_FAINTEST_ATOM = 1e-11
#: A cell's ends are evaluated this far inside, relatively, so that a jump at an edge leaves each side its own value.
_INSIDE = 1e-10


class CellPosterior(NamedTuple):
    """Masses in rising intervals, and at points. A point has equal ends."""

    lows: Array
    highs: Array
    masses: Array
    #: Whether the density may jump where each cell begins.
    is_first: Array


def marginal_of(
    posterior: CellPosterior, curve: Form, domain: Domain, labels: tuple[str, ...] | None
) -> Marginal | None:
    """None if the function takes a value twice over, other than on a level stretch."""
    lows, highs, masses, is_first = (part[posterior.masses != 0] for part in posterior)
    masses, inset = masses / masses.sum(), np.minimum(_INSIDE * (np.abs(lows) / (highs - lows) + 1), 0.25)
    inset[lows == highs] = 0.0
    starts, ends = at(curve, lows + inset * (highs - lows)), at(curve, highs - inset * (highs - lows))
    if not (np.isfinite(starts).all() and np.isfinite(ends).all()):
        return None
    is_level = equal(starts, ends)
    places, position = np.unique(starts[is_level], return_inverse=True)
    atoms, atom_masses = merge(places, np.bincount(position, masses[is_level], len(places)))
    if np.abs(masses[~is_level]).sum() <= _DEEPEST:
        return from_points(atoms, atom_masses, labels)
    # Cells too narrow for the function's digits look level too.
    atoms, atom_masses = atoms[atom_masses > _FAINTEST_ATOM], atom_masses[atom_masses > _FAINTEST_ATOM]
    beyond = inset / (1 - 2 * inset) * (ends - starts)
    images = _joined(*(part[~is_level] for part in (starts - beyond, ends + beyond, masses, is_first)))
    if images is None:
        return None
    edges, masses, guards = _trusted(images[0].clip(domain.low, domain.high), images[1])
    breaks = edges[np.unique(np.searchsorted(edges[:-1] + 0.5 * np.diff(edges), images[2]))]
    breaks = breaks[(breaks > edges[1]) & (breaks < edges[-2])]
    cells = Cells(edges, np.array([edges[:-1], edges[1:]]), atoms, guards=guards)
    reader = CellReader(Algebra().variable(0, domain), None, breaks, SMALLEST, has_poles=False)
    return reader.marginal(Level(cells, np.append(masses, atom_masses)))


def _joined(starts: Array, ends: Array, masses: Array, is_first: Array) -> tuple[Array, Array, Array] | None:
    """The rising edges, masses and breaks of intervals that all run one way. A jump leaves an empty one."""
    breaks = starts[is_first]
    if starts[0] > ends[0]:
        starts, ends, masses = ends[::-1], starts[::-1], masses[::-1]
    slack = 1e-6 * (ends[1:] - starts[:-1]) + 1e-12 * np.abs(ends[:-1])
    if (ends <= starts).any() or (starts[1:] < ends[:-1] - slack).any():
        return None
    gaps = np.flatnonzero(starts[1:] > ends[:-1] + slack)
    edges, masses = np.insert(np.append(starts, ends[-1]), gaps + 1, ends[gaps]), np.insert(masses, gaps + 1, 0.0)
    return edges, masses, np.concatenate([breaks, ends[gaps], starts[gaps + 1]])


def _trusted(edges: Array, masses: Array) -> tuple[Array, Array, tuple[bool, bool]]:
    """Gather each far tail in a guard cell. An end at which the mass stops short has none."""
    whole, guards = masses.sum(), []
    for _ in range(2):
        passed = masses.cumsum() / whole
        is_far = (passed < _DEEPEST) | ((masses <= 0) & (passed < _RAGGED)) | (np.diff(edges) == 0)
        count = int(np.flatnonzero(is_far & (passed < 0.5)).max(initial=0))
        count += edges[count + 1] == edges[0]
        guards.append(bool(passed[count] < _RAGGED))
        edges, masses = (
            np.append(edges[0], edges[count + 1 :]),
            np.append(masses[: count + 1].sum(), masses[count + 1 :]),
        )
        edges, masses = edges[::-1], masses[::-1]
    # Ripples beside a jump must cancel, and not be cut off.
    middle = int(np.searchsorted(masses.cumsum(), 0.5 * whole))
    below, above = (
        np.maximum.accumulate(np.append(0.0, own.cumsum())) for own in (masses[:middle], masses[middle:][::-1])
    )
    return edges, np.append(np.diff(below), np.diff(above)[::-1]), (guards[0], guards[1])


def along_axis(scores: Array, log_ratios: Array, edges: Array) -> Array:
    """Masses between normal scores, where the log of the posterior over the prior is known at a few."""
    nodes, weights = legendre(3)
    points = (edges[:-1, None] + np.diff(edges)[:, None] * (0.5 + 0.5 * nodes)).clip(scores[0], scores[-1])
    logs = interpolated(scores, log_ratios, points, 4)
    heights = np.exp(-0.5 * points**2) * weights
    prior = masses_between(ndtr(edges), ndtr(-edges))
    return prior * (heights * np.exp(logs - log_ratios.max())).sum(axis=1) / heights.sum(axis=1)
