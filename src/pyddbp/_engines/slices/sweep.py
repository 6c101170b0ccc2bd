"""One pass over all slices: the total's masses, and what the evidence does to the slices and the lines."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from functools import partial

import numpy as np

from pyddbp._engines.interface import Settings
from pyddbp._engines.slices.chain import LineCells, SliceOutline, SumLattices, Sums, TotalReading
from pyddbp._engines.slices.evidence import Likelihood
from pyddbp._engines.slices.lines import PortfolioLines
from pyddbp._engines.slices.slicing import Slices
from pyddbp._kernels.chain import Sweeper
from pyddbp._kernels.survey import survey
from pyddbp._language.core import Form
from pyddbp._parallel import in_order
from pyddbp._types import Array

#: At fineness 1, the lattice steps in the spread of a total of one line. More lines each add a little blur.
_STEPS_IN_SPREAD = 2.2
#: How much finer than its spread a slice's lattice may be to follow a flank, and to follow a jump beside a point mass.
_SHARPEST_FLANK, _SHARPEST_JUMP = 4096.0, 64.0
#: A slice leaves a ripple if it is narrower than this share of its distance from the next. Smoothing by a kernel of the
#: second share leaves under a hundredth of that ripple.
_NARROW, _SMOOTHING = 0.7, 0.7
#: The kernel is kept to this share of the distance over which the slices lie evenly.
_STRAIGHT = 0.15
#: One job on a thread has so many masses, and at least so many slices.
_JOB_MASSES, _JOB_SLICES = 2**16, 32
#: Combinations of the lines' point masses that are listed, and the total chance under which none is.
_MOST_COMBINATIONS, _UNSEEN_ATOMS = 1024, 1e-9
#: Nominal nanoseconds for a cell in a slice, outside the kernel.
_WORK_FOR_A_CELL = 25


@dataclass(slots=True)
class Sweep:
    """Sums over the slices, all in units of exp(log_unit)."""

    #: [cells, 3], as `Sums.posterior`.
    posterior: Array
    #: In the total's cells before the evidence on it, with the point masses that are listed left out.
    totals: Array
    log_unit: float = -math.inf
    #: The weight of the slices before and after the evidence on the total, and of point masses too many to list.
    prior: float = 0.0
    chance: float = 0.0
    unlisted: float = 0.0
    #: The part of the chance at the ends of the leading axis.
    at_ends: float = 0.0
    places: list[Array] = field(default_factory=list)
    atom_masses: list[Array] = field(default_factory=list)
    #: For each batch of slices: the causes, their scores, and the slices' weights after all evidence.
    weighed: list[tuple[Slices, Array]] = field(default_factory=list)
    #: The first two moments of each term whose mean is wanted.
    moments: dict[tuple[str | None, Form], Array] = field(default_factory=dict)
    count: int = 0
    work: float = 0.0

    @classmethod
    def empty(cls, line_cells: int, total_cells: int, log_unit: float) -> Sweep:
        return cls(np.zeros((line_cells, 3)), np.zeros(total_cells), log_unit)

    def copy(self) -> Sweep:
        """More slices can be added to it. Its lists share what they hold."""
        return Sweep(*(copy(getattr(self, own.name)) for own in fields(self)))


@dataclass(frozen=True, slots=True)
class Sweeping:
    """What a pass is to compute, and how finely."""

    lines: PortfolioLines
    cells: LineCells
    #: Whether each cell adds one and the same value in all slices but for causes that take separate values.
    is_atom: Array
    addends: Mapping[str | None, Form]
    reading: TotalReading
    likelihood: Likelihood | None
    fineness: float
    #: Of the first band, in spreads.
    radius: float
    #: Probabilities under this are dropped from messages.
    least: float
    #: Terms whose means are wanted and which vary with the causes.
    varying: Iterable[tuple[str | None, Form]]
    is_backward: bool
    is_smoothed: bool
    #: Whether `Sweep.weighed` is wanted even without causes.
    is_weighed: bool
    settings: Settings

    def run(self, batches: Iterable[Slices], found: Sweep) -> None:
        for slices in batches:
            before = found.work
            self._add(found, slices)
            self.settings.budget.spend(found.work - before)

    def _add(self, found: Sweep, slices: Slices) -> None:
        masses, log_chances = self.lines.masses(slices)
        values = self.lines.values(self.addends, slices.causes)
        log_weights = slices.log_weights + log_chances
        if found.log_unit == -math.inf:
            found.log_unit = float(log_weights.max())
        weights = np.nan_to_num(np.exp(log_weights - found.log_unit), posinf=np.inf)
        mean_weight = (found.prior + weights.sum()) / (found.count + len(weights))
        lattices = self._lattices(masses, values, weights, slices.length, mean_weight)
        rows = len(masses) if self.varying else int(self.is_backward)
        sums = Sums(found.totals, np.zeros(len(masses)), np.zeros((rows, self.lines.size, 3)))
        on_atoms = self._on_atoms(masses, weights)
        is_listed = on_atoms > _UNSEEN_ATOMS * weights.sum()
        if not (is_listed and self.is_atom.all()):
            found.work += self._messages(masses, values, lattices, sums)
            if is_listed:
                # The lattice would blur the point masses, so they are taken out again.
                evidence = np.zeros(len(masses))
                opposite = lattices._replace(weights=-weights)
                found.work += self._messages(masses * self.is_atom, values, opposite, sums._replace(evidence=evidence))
                sums.evidence[:] -= evidence
        if is_listed:
            found.unlisted += on_atoms - self._list_atoms(found, masses, values, weights, sums)
        after = weights * sums.evidence
        found.prior, found.chance = found.prior + weights.sum(), found.chance + after.sum()
        found.at_ends += np.abs(after.reshape(-1, slices.length)[:, [0, -1]]).sum() * (slices.length > 1)
        found.posterior += sums.posterior.sum(axis=0)
        found.count, found.work = found.count + len(masses), found.work + _WORK_FOR_A_CELL * masses.size
        if slices.causes or self.is_weighed:
            found.weighed.append((slices, after))
        causes = {name: own[:, None, None] for name, own in slices.causes.items()}
        for name, form in self.varying:
            posterior = sums.posterior[:, self.lines.spans[name]]
            own = moments(self.lines.values_of(name, form, causes), posterior)
            found.moments[name, form] = own + found.moments.get((name, form), 0.0)

    def _atom_starts(self) -> Array:
        return np.append(0, self.is_atom.cumsum())[self.cells.starts[:-1]]

    def _on_atoms(self, masses: Array, weights: Array) -> float:
        """The weight of the outcomes in which every line is at a point mass, unless the lattice holds those exactly."""
        if self.cells.step or not np.logical_or.reduceat(self.is_atom, self.cells.starts[:-1]).all():
            return 0.0
        return float(weights @ np.add.reduceat(masses[:, self.is_atom], self._atom_starts(), axis=1).prod(axis=1))

    def _lattices(self, masses: Array, values: Array, weights: Array, length: int, mean_weight: float) -> SumLattices:
        anchors, centre, spread, flank = outline(self.cells, masses, values)
        least = np.where(weights > 0, self.least * mean_weight / weights, np.inf)
        if self.cells.step:
            return SumLattices(anchors, np.full(len(masses), self.cells.step), 0 * spread, weights, least, 0.0)
        smoothing = _smoothing(centre.reshape(-1, length), spread) if self.is_smoothed else 0 * centre
        scale = np.where(flank > 0, flank.clip(spread / _SHARPEST_FLANK, spread), spread / _SHARPEST_JUMP)
        scale = np.maximum(
            np.maximum(scale, smoothing), 1e-10 * np.abs(centre) + 1e-12 * (np.median(spread) or spread.max() or 1.0)
        )
        steps = _STEPS_IN_SPREAD * self.fineness * len(self.cells.starts) ** (1 / 8)
        return SumLattices(anchors, scale / steps, smoothing, weights, least, self.radius * steps)

    def _messages(self, masses: Array, values: Array, lattices: SumLattices, sums: Sums) -> float:
        size = max(_JOB_MASSES // masses.shape[1], _JOB_SLICES)
        jobs = [slice(first, first + size) for first in range(0, len(masses), size)]
        work, is_shared = 0.0, len(sums.posterior) < len(masses)
        run = partial(self._job, masses, values, lattices, sums)
        for rows, (own, spent) in zip(jobs, in_order(run, jobs, self.settings.threads), strict=True):
            sums.totals[:] += own.totals
            sums.posterior[slice(None) if is_shared else rows] += own.posterior
            work += spent
        return work

    def _job(self, masses: Array, values: Array, lattices: SumLattices, sums: Sums, rows: slice) -> tuple[Sums, int]:
        posterior = sums.posterior if len(sums.posterior) < len(masses) else sums.posterior[rows]
        own = Sums(np.zeros_like(sums.totals), sums.evidence[rows], np.zeros_like(posterior))
        values = values[rows] if len(values) > 1 else values
        lattices = SumLattices._make(part[rows] if isinstance(part, np.ndarray) else part for part in lattices)
        return own, Sweeper(self.cells, masses[rows], values, lattices, self.reading, own).run()

    def _list_atoms(self, found: Sweep, masses: Array, values: Array, weights: Array, sums: Sums) -> float:
        """Add the likeliest combinations of the lines' point masses, and give their weight."""
        cells = np.flatnonzero(self.is_atom)
        # A level stretch is many cells, and one point mass.
        is_first = np.append(True, np.diff(values[:, cells, 0]).any(axis=0))
        is_first[self._atom_starts()] = True
        atom_of, atom_masses = is_first.cumsum() - 1, np.add.reduceat(masses[:, cells], is_first.nonzero()[0], axis=1)
        chosen, chances = np.zeros((1, 0), dtype=np.intp), weights[:, None]
        for own in np.split(np.arange(atom_of[-1] + 1), atom_of[self._atom_starts()[1:]]):
            totals = (chances.T @ atom_masses[:, own]).ravel()
            kept = np.argsort(-totals, kind="stable")[: min(_MOST_COMBINATIONS, np.count_nonzero(totals))]
            before, atom = kept // len(own), own[kept % len(own)]
            chosen, chances = np.column_stack([chosen[before], atom]), chances[:, before] * atom_masses[:, atom]
        places = values[:, cells[is_first][chosen], 0].sum(axis=2)
        found.places.append(places.ravel())
        found.atom_masses.append(chances.ravel() if len(places) > 1 else chances.sum(axis=0))
        after = chances * (self.likelihood.at(places) if self.likelihood else 1.0)
        sums.evidence[:] += after.sum(axis=1) / np.where(weights > 0, weights, 1.0)
        if len(sums.posterior):
            is_chosen = np.zeros((len(chosen), atom_masses.shape[1]))
            np.put_along_axis(is_chosen, chosen, 1.0, axis=1)
            gains = np.where(atom_masses > 0, after @ is_chosen / atom_masses, 0.0)[:, atom_of] * masses[:, cells]
            gains = gains if len(sums.posterior) > 1 else gains.sum(axis=0, keepdims=True)
            sums.posterior[:, cells] += gains[..., None] * [1.0, 0.0, 1 / 3]
        found.work += 5 * chances.size * chosen.shape[1]
        return float(chances.sum())


def _smoothing(centres: Array, spread: Array) -> Array:
    gaps = np.gradient(centres, axis=1)
    bends, gaps = np.abs(np.gradient(gaps, axis=1)).ravel(), np.abs(gaps).ravel()
    wanted = _SMOOTHING * np.sqrt(np.maximum(gaps**2 - (spread / _NARROW) ** 2, 0.0))
    return np.fmin(wanted, _STRAIGHT * gaps**2 / bends)


def outline(cells: LineCells, masses: Array, values: Array) -> SliceOutline:
    found = SliceOutline(np.empty((len(masses), len(cells.starts) - 1)), *np.empty((3, len(masses))))
    survey(cells, masses, values, found)
    return found


def moments(values: Array, posterior: Array) -> Array:
    """The sums of a term, of its size and of its square, over cells with these coefficients."""
    first = (values * posterior).sum(axis=-1)
    return np.array([first.sum(), np.abs(first).sum(), (first * values[..., 0]).sum()])
