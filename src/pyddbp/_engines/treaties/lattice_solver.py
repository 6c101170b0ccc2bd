"""A treaty's joint law on lattices of any reach and fineness, and the probability of its evidence."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._engines.causes import NEGLIGIBLE
from pyddbp._engines.interface import Settings
from pyddbp._engines.treaties.axes import Axis, Lattice
from pyddbp._engines.treaties.count_mixture import CountMixture
from pyddbp._engines.treaties.joint_masses import NOISE, JointMasses
from pyddbp._engines.treaties.ranges import TotalRange
from pyddbp._engines.treaties.treaty import Treaty
from pyddbp._engines.treaties.year import Year
from pyddbp._errors import Unsuited
from pyddbp._language.question import Exactly
from pyddbp._rounding import distinct
from pyddbp._types import Array

#: By the number of axes that have a density: the cells of each on the coarsest lattice, and how many atoms it may have.
_CELLS, _ATOMS = (128, 128, 28, 10, 6), (2**19, 4096, 96, 24, 16)
MOST_AXES = len(_CELLS) - 1
#: Cells in each panel of the sizes, on the coarsest lattice.
_FINENESS = 4
#: The tolerance for which those cells need never be finer.
_EASY_RTOL = 0.016
#: The most times that a lattice is halved beyond the first three.
MOST_DEPTH = 7
#: The share of a mass that wraps around. It falls with the step, so that comparing two lattices shows its effect.
#: With it, the period of the transform in windows: for an axis that is summed over, and for one that is read.
_DAMPING = (1e-6, 1.4), (3e-8, 2.0)
#: An axis that is read gets this many times the usual cells, and one that is summed over this many times fewer.
_READ_SHARE = 1.4
#: No lattice takes more bytes than this, since the sampler is then the better way.
_MOST_MEMORY = 3.5e8
#: Nominal nanoseconds for each combination of slots, to weigh and tally it.
_SLOT_COST = 25.0
_NO_BREAKS = np.empty(0)


class Reach(NamedTuple):
    """How far each axis reaches. The masses of claims that add more than `boosted` are multiplied by `boost`."""

    highs: tuple[float, ...]
    boosted: Array | None = None
    boost: float = 1.0
    #: Of the usual number of cells.
    share: float = 1.0


class Resolution(NamedTuple):
    axes: tuple[Axis, ...]
    #: How often the cells of the claims are halved.
    halvings: int


class Chance(NamedTuple):
    """Of the evidence, with the same from coarser lattices. It is a density in the findings that are marked."""

    value: float
    rough: float
    densities: tuple[bool, ...]


def extrapolated(fine: Array, coarse: Array) -> Array:
    """Richardson's, for errors that fall with the square of the step."""
    return fine + (fine - coarse) / 3


class LatticeSolver:
    """Totals are followed until they have no more than this `chance` of being greater."""

    def __init__(self, treaty: Treaty, counts: CountMixture, chance: float, settings: Settings) -> None:
        if len(treaty.quantities) > MOST_AXES:
            raise Unsuited
        self.treaty, self.counts, self.settings = treaty, counts, settings
        self._chance = chance
        self._years: dict[int, Year] = {}
        self.extents = [TotalRange(treaty, k, self.year(0), chance) for k in range(len(treaty.quantities))]
        lows = np.array([extent.low for extent in self.extents])
        for formula, finding in treaty.findings:
            if finding and formula.rises and len(formula.axes) > 1:
                for k in formula.axes:
                    self.extents[k].limit_test(formula, finding, lows)

    def year(self, level: int) -> Year:
        if level not in self._years:
            self._years[level] = Year(self.treaty, self.counts, _FINENESS << level, self._chance / 10)
        return self._years[level]

    def levels(self, window: Reach, depth: int) -> list[Resolution]:
        """Three lattices, each with half the step of the one before."""
        wide = sum(extent.has_density for extent in self.extents)
        # An axis of atoms alone is nearly always short, and leaves room for the others.
        atoms = _ATOMS[wide] if len(self.extents) == 1 else _ATOMS[max(wide, 1)] // (1 if wide > 1 else 4)
        read = self.treaty.target.axes if self.treaty.target else []
        axes = []
        for k, (extent, high) in enumerate(zip(self.extents, window.highs, strict=True)):
            share = 1.0 if wide < 2 or len(read) != 1 else _READ_SHARE if k in read else 1 / _READ_SHARE
            damping, padding = _DAMPING[k in read or len(self.extents) == 1]
            first = extent.axis(high, max(int(_CELLS[wide] * share * window.share), 8), atoms, padding)
            # With more cells there may be room for point masses that the first lattice had to spread.
            coarse = extent.axis(high, first.size << depth, atoms << depth, padding) if depth else first
            axes.append([coarse.halved(times, damping / 2 ** (depth + times)) for times in range(3)])
        # The claims' own cells need only follow as far as the tolerance asks.
        first_level = min(depth, max(math.ceil(math.log(_EASY_RTOL / self.settings.rtol, 4)), 0))
        return [Resolution(own, first_level + times) for times, own in enumerate(zip(*axes, strict=True))]

    def affords(self, window: Reach, depth: int) -> bool:
        """Whether the finest of three lattices fits what is left of the budgets."""
        if depth > MOST_DEPTH:
            return False
        coarse, _, fine = self.levels(window, depth)
        lattice = Lattice(fine.axes)
        work, memory = self.year(coarse.halvings).cost(lattice, 4.0)
        limit = min(self.settings.max_memory, _MOST_MEMORY)
        return 1.5 * (work + _SLOT_COST * lattice.size) <= self.settings.budget.left and memory <= limit

    def joint(self, window: Reach, level: Resolution) -> JointMasses:
        lattice, year = Lattice(level.axes), self.year(level.halvings)
        masses = lattice.masses(year.spectrum(lattice, window.boosted, window.boost))[0] / window.boost
        self.settings.budget.spend(year.cost(lattice)[0] + _SLOT_COST * masses.size)
        return JointMasses(masses, [axis.slots() for axis in level.axes])

    def weighed(self, joint: JointMasses, densities: Sequence[bool], breaks: Array = _NO_BREAKS) -> JointMasses:
        """`breaks` are further places at which to cut the target's axis."""
        findings = list(zip(self.treaty.findings, densities, strict=True))
        for (formula, finding), is_density in findings:
            if is_density and isinstance(finding, Exactly):
                joint.pin(formula, finding)
        for axis, extent in enumerate(self.extents):
            is_break = self.treaty.target is not None and self.treaty.target.axes == [axis]
            joint.cut_at(axis, distinct(np.append(extent.knots, breaks))[0] if is_break else extent.knots)
        for (formula, finding), is_density in findings:
            if not is_density:
                joint.observe(formula, finding)
        return joint


def chance_of(treaty: Treaty, counts: CountMixture, settings: Settings) -> Chance:
    """`treaty` has no target."""
    if not treaty.findings:
        return Chance(1.0, 1.0, ())
    solver = LatticeSolver(treaty, counts, NEGLIGIBLE, settings)
    window = Reach(tuple(extent.decided for extent in solver.extents))
    if not solver.affords(window, 0):
        raise Unsuited
    first = solver.joint(window, solver.levels(window, 0)[0])
    densities = tuple(
        isinstance(finding, Exactly) and first.chance_of(formula, finding) < 10 * NOISE
        for formula, finding in treaty.findings
    )
    known: dict[Resolution, Array] = {}
    for depth in range(MOST_DEPTH + 1):
        keys = solver.levels(window, depth)
        for key in keys:
            if key not in known:
                known[key] = solver.weighed(solver.joint(window, key), densities).masses.sum()
            if np.isnan(known[key]):
                raise Unsuited
        coarse, middle, fine = (known[key] for key in keys)
        best, rough = float(extrapolated(fine, middle)), float(extrapolated(middle, coarse))
        # A density is compared with rounding as the mass that it would give the whole window.
        noise = 10 * NOISE / np.prod([max(window.highs) for is_density in densities if is_density])
        if abs(best - rough) <= max(0.3 * settings.rtol * best, noise) or not solver.affords(window, depth + 1):
            break
    return Chance(best, rough, densities) if best > noise else Chance(0.0, noise, densities)
