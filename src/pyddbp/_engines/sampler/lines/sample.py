"""One node's distribution from lines. Where its tails are hard, each gets lines of its own."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pyddbp._engines.sampler.bins import SPACING
from pyddbp._engines.sampler.lines.aiming import aim
from pyddbp._engines.sampler.lines.growth import least_error, spread_of
from pyddbp._engines.sampler.lines.posterior import Posterior, Unsuited
from pyddbp._engines.sampler.lines.stratum import Stakes, Stratum, allowed_mass
from pyddbp._engines.sampler.lines.target import Target
from pyddbp._engines.sampler.sample import ESTIMATE_COST, tally_for
from pyddbp._engines.sampler.tally import SCRAMBLES, Estimate
from pyddbp._types import Array

#: Each tail that gets its own lines holds this probability. It does so once the noise is this many times rtol.
_TAIL, _HARD = 0.07, 2.5
#: An error that more lines would not remove is cut by other means once it passes this share of rtol. Its measure is
#: noisy too, so it must also pass the second share of the noise.
_SYSTEMATIC, _BESIDE_NOISE = 0.4, 0.15
#: A stratum grows if its noise is this share of the greatest.
_NEARLY_WORST = 0.6
#: Lines pay for each edge that they cross, so they start with fewer than points do.
_FIRST_SPACING, _FINEST_SPACING = 1.6 * SPACING, 0.02
#: A pilot with fewer points than this in a range says too little about it.
_FEW_POINTS = 64


class LineSample:
    def __init__(self, posterior: Posterior, name: str, may_cut: bool, keeps_target: bool) -> None:
        self._posterior, self._name, self._rtol = posterior, name, posterior.settings.rtol
        self._target, self._keeps_target = Target(posterior, name, may_cut), keeps_target
        self._tests = [] if self._target.cuts else posterior.tests
        self._has_variance = not 0 < min(posterior.simulator.facts.domains[name].tails) <= 2
        self._whole = self._stratum((-math.inf, math.inf), None)
        self._whole.start_alone(self._has_variance)
        self._white, self._along, self._pilot = self._whole.pilot()
        if np.count_nonzero(self._pilot.weights) < 4 * _FEW_POINTS:
            raise Unsuited
        self._whole.stakes = Stakes(self._pilot.values.ravel(), self._pilot.weights.ravel(), self._has_variance)
        self._strata, self._may_split = [self._whole], True
        self._spacing = _FIRST_SPACING * min(self._rtol / 1e-3, 1.0) ** 0.25
        self._lay_out()

    @property
    def size(self) -> int:
        return sum(stratum.size for stratum in self._strata)

    @property
    def work(self) -> float:
        """Rough nanoseconds that it would take to double."""
        return sum(stratum.work for stratum in self._worst())

    @property
    def totals(self) -> Array:
        """Each scramble's estimate of the evidence's probability, in units whose log is `log_unit`."""
        return sum(stratum.totals for stratum in self._strata) + np.zeros(SCRAMBLES)

    @property
    def log_unit(self) -> float:
        return self._whole.log_unit

    def grow(self, factor: int = 2) -> None:
        for stratum in [own for own in self._strata if not own.size] or self._worst():
            stratum.grow(factor)
        if not self.totals.sum() > 0:
            raise Unsuited
        self._masses = sum(own.masses * (SCRAMBLES / own.size) for own in self._strata) + np.zeros(1)
        self._noise = [self._noise_of(own) for own in self._strata]

    def estimate(self, smallest: float) -> Estimate:
        self._posterior.settings.budget.spend(ESTIMATE_COST)
        tally, strata = self._tally, self._strata
        tally.load(self._masses, sum(own.squares * (SCRAMBLES / own.size) ** 2 for own in strata) + np.zeros(1))
        found, masses = tally.estimate(smallest), self._masses.mean(axis=0)
        fine = tally.figures_of(masses, found.marginal, smallest)
        coarse = (np.maximum(masses + own.coarsening * (SCRAMBLES / own.size), 0.0) for own in strata)
        # At a kink the error falls eightfold as the step is halved, and at a jump only twofold.
        gaps = [np.abs(tally.figures_of(own, found.marginal, smallest) - fine) / self._halving_gain for own in coarse]
        self._step_errors, self._cell_error = [float((gap / found.allowed).max()) for gap in gaps], found.cell_error
        floor = least_error(self._posterior, self.totals) + max(own.floor + own.end_error for own in strata)
        return replace(found, bars=np.hypot(np.hypot(found.bars, sum(gaps)), floor * found.allowed))

    def improve(self) -> bool:
        """Start again wherever the last estimate had an error that more lines would not remove, or only slowly."""
        if self._may_split and max(self._noise) > _HARD * self._rtol:
            self._may_split = False
            with suppress(Unsuited):
                self._strata = self._split()
                self._restart(self._strata)
                return True
        changed = []
        for stratum, noise, step_error in zip(self._strata, self._noise, self._step_errors, strict=True):
            limit = max(_SYSTEMATIC * self._rtol, _BESIDE_NOISE * noise)
            is_finer = step_error > limit and stratum.refine(2.0 if step_error > 8 * limit else 1.5)
            if is_finer | (stratum.end_error > _SYSTEMATIC * self._rtol and stratum.lengthen()) | stratum.take_care():
                changed.append(stratum)
        limit = max(_SYSTEMATIC * self._rtol, 2 * _BESIDE_NOISE * max(self._noise))
        if self._cell_error > limit and self._spacing > _FINEST_SPACING:
            self._spacing /= 2
            self._lay_out()
            return True
        self._restart(changed)
        return bool(changed)

    def _stratum(self, ends: tuple[float, float], scores: Array | None) -> Stratum:
        aimed = aim(self._posterior, self._target.smooth, self._tests, self._keeps_target, scores)
        return Stratum(self._posterior, self._target, aimed, ends)

    def _lay_out(self) -> None:
        pilot, posterior = self._pilot, self._posterior
        # A value that a line keeps from point to point is no point mass, unless other lines have it too.
        starts = np.flatnonzero(np.diff(pilot.values.T, axis=1, prepend=np.nan))
        values, weights = pilot.values.T.ravel()[starts], np.add.reduceat(pilot.weights.T.ravel(), starts)
        values, weights = values[weights > 0], weights[weights > 0]
        self._tally = tally_for(posterior.simulator, posterior.question, self._name, values, weights, self._spacing)
        self._tally.watch(0, values)
        cuts = [stratum.ends[0] for stratum in self._strata[1:]]
        self._counter = self._target.counter(self._tally.bounds, pilot.smooth[pilot.logs > -np.inf])
        self._halving_gain = 1 if self._whole.has_jumps or not np.diff(pilot.smooth, axis=0).all() else 3
        for stratum, ends in zip(
            self._strata, pairwise([-math.inf, *self._nearest_bounds(cuts), math.inf]), strict=True
        ):
            stratum.ends = ends
        self._restart(self._strata)

    def _nearest_bounds(self, values: list[float]) -> list[float]:
        bounds = self._tally.bounds
        return [float(bounds[min(bounds.searchsorted(value), len(bounds) - 1)]) for value in values]

    def _restart(self, strata: list[Stratum]) -> None:
        for stratum in strata:
            stratum.restart(self._counter)

    def _split(self) -> list[Stratum]:
        pilot, bounds, masses = self._pilot, self._tally.bounds, self._masses.sum(axis=0)
        below = masses.cumsum()[:-1] / masses.sum()
        lower, upper = bounds[below <= _TAIL][-1:], bounds[below >= 1 - _TAIL][:1]
        seen = pilot.values[pilot.weights > 0]
        cuts = [cut for cut in lower if np.count_nonzero(seen <= cut) > _FEW_POINTS]
        cuts += [cut for cut in upper if np.count_nonzero(seen > cut) > _FEW_POINTS]
        if not cuts:
            raise Unsuited
        stakes, strata = pilot.weights * self._whole.stakes(pilot.values) / pilot.weights.sum(), []
        for low, high in pairwise([-math.inf, *cuts, math.inf]):
            rows, columns = np.nonzero((pilot.values > low) & (pilot.values <= high) & (stakes > 0))
            if not len(rows):
                raise Unsuited
            scores, weights = (
                self._whole.scores_of(self._white[:, columns], self._along[rows, columns]),
                stakes[rows, columns],
            )
            typical = weights.cumsum().searchsorted((np.arange(128) + 0.5) / 128 * weights.sum())
            strata.append(self._stratum((low, high), scores[:, typical]))
            is_tail = low in upper or high in lower
            strata[-1].start_from(self._whole, scores, weights, fits=is_tail or bool(self._tests))
        return strata

    def _noise_of(self, stratum: Stratum) -> float:
        """A quick stand-in for the part of the error bars that comes from one stratum."""
        masses, own = self._masses.mean(axis=0), stratum.masses * (SCRAMBLES / stratum.size)
        masses, own = masses / masses.sum(), own / masses.sum()
        own = own - np.outer(own.sum(axis=1), masses)
        below = masses.cumsum()
        noise = (spread_of(own.cumsum(axis=1)) / allowed_mass(np.minimum(below, 1 - below))).max()
        if len(bounds := self._tally.bounds):
            places = np.concatenate((bounds[:1], (bounds[1:] + bounds[:-1]) / 2, bounds[-1:]))
            noise = max(noise, spread_of(own @ self._whole.stakes.of_variance(places)))
        return float(max(noise, stratum.floor))

    def _worst(self) -> list[Stratum]:
        most = max(self._noise)
        return [own for own, noise in zip(self._strata, self._noise, strict=True) if not noise < _NEARLY_WORST * most]
