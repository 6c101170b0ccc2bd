"""One node's distribution from lines. Where its tails are hard, each gets lines of its own."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyddbp._engines.sampler.bins import SPACING
from pyddbp._engines.sampler.lines.aiming import aim
from pyddbp._engines.sampler.lines.growth import least_error, spread_of
from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._engines.sampler.lines.stratum import Stakes, Stratum, allowed_mass
from pyddbp._engines.sampler.lines.target import Target
from pyddbp._engines.sampler.sample import ESTIMATE_COST, FAIR_SHARE, tally_for
from pyddbp._engines.sampler.tally import SCRAMBLES, Estimate
from pyddbp._errors import Unsuited
from pyddbp._types import Array

#: A tail gets lines of its own if its noise is these multiples of rtol, and of the noise about the median.
_HARD, _HARDER = 3.0, 1.3
#: It starts where the noise passes this share of its greatest, but holds no more and no less than these probabilities.
_ONSET, _LARGEST_TAIL, _LEAST_TAIL = 0.3, 0.15, 0.002
#: An error that more lines would not remove is cut by other means once it passes the first share of rtol, or the second
#: if the fresh start would waste a stratum that has grown.
_SYSTEMATIC, _TOLERATED, _GROWN = 0.45, 0.7, 4096
#: Its measure is noisy too, so it must also pass these shares of the noise: that of the steps, and that of the cells.
_STEPS_BESIDE_NOISE, _CELLS_BESIDE_NOISE = 0.06, 0.2
#: A stratum grows if it is the noisiest, or if its noise is this share of rtol.
_NOISY = 0.9
#: With this many times rtol of noise a sample must grow, so its error bars are taken as the usual multiple of that.
_FAR_OFF, _BARS_OVER_NOISE = 2.0, 1.4
#: Lines pay for each edge that they cross, so they start with few, unless the evidence costs far more.
_FIRST_SPACING, _FINEST_SPACING = 1.6 * SPACING, 0.02
#: A pilot with fewer points than this in a range says too little about it.
_FEW_POINTS = 64
#: Tails are heavy if the outer two of these quantiles are this many times as far apart as the inner two.
_KNEE_LEVELS, _HEAVY = np.array([1e-4, 0.25, 0.75, 1 - 1e-4]), 16
#: This much probability within this share of a node's range is a point mass.
_BLURRED_MASS, _BLUR = 2e-3, 1e-5
#: Weighted points are resampled at these levels, to a few of equal weight.
_EVEN_LEVELS = (np.arange(128) + 0.5) / 128


class LineSample:
    def __init__(
        self, posterior: ScorePosterior, name: str, smallest: float, may_cut: bool, keeps_target: bool
    ) -> None:
        """`smallest` is the least probability that is judged."""
        self._smallest = smallest
        self._posterior, self._name, self._rtol = posterior, name, posterior.settings.rtol
        self._target, self._keeps_target = Target(posterior, name, may_cut), keeps_target
        self._tests = [] if self._target.cuts else posterior.tests
        self._has_variance = not 0 < min(posterior.simulator.facts.domains[name].tails) <= 2
        self._whole = self._stratum((-math.inf, math.inf), None)
        self._whole.start_alone(self._has_variance)
        self._white, self._along, self._pilot = self._whole.pilot()
        if np.count_nonzero(self._pilot.weights) < 4 * _FEW_POINTS:
            raise Unsuited
        if posterior.equation is not None and _has_blurred_atom(
            self._pilot.values.ravel(), self._pilot.weights.ravel()
        ):
            raise Unsuited
        self._whole.stakes = Stakes(self._pilot.values.ravel(), self._pilot.weights.ravel(), self._has_variance)
        #: The strata of the lower tail, at -1, and of the upper one. They take the place of the whole's cells there.
        self._tails: dict[int, Stratum] = {}
        self._untried = {-1, 1}
        #: The noise as a multiple of rtol.
        self._excess = 1.0
        self._noise: dict[Stratum, float] = {}
        self._spacing = (SPACING if self._tests else _FIRST_SPACING) * min(self._rtol / 1e-3, 1.0) ** 0.25
        self._lay_out()

    @property
    def size(self) -> int:
        return sum(stratum.size for stratum in self._strata)

    @property
    def effective_share(self) -> float:
        return self._whole.effective_share

    @property
    def work(self) -> float:
        """Rough nanoseconds that it would take to double."""
        return sum(stratum.work for stratum in self._worst())

    @property
    def totals(self) -> Array:
        """Each scramble's estimate of the evidence's probability, in units whose log is `log_unit`."""
        return self._whole.totals

    @property
    def noise(self) -> float:
        """About the part of the error that more lines would lower."""
        return max(self._noise.values())

    @property
    def log_unit(self) -> float:
        return self._whole.log_unit

    def grow(self, most_work: float) -> None:
        for stratum in [own for own in self._strata if not own.size] or self._worst():
            share = self._noise[stratum] / (max(self._noise.values()) or 1.0) if stratum.size else 0.0
            stratum.grow_by(share * self._excess, most_work)
        if not self.totals.sum() > 0:
            raise Unsuited
        self._means = {own: own.averaged(own.masses).mean(axis=0) for own in self._strata}
        self._noise = {own: max(float(self._noise_of(own).max()), own.floor) for own in self._strata}

    def estimate(self) -> Estimate:
        smallest = self._smallest
        (budget := self._posterior.settings.budget).spend(ESTIMATE_COST)
        goes_on = self.noise > _FAR_OFF * self._rtol and budget.spent < FAIR_SHARE * budget.total
        tally, strata, squares = self._tally, self._strata, self._whole.squares * (SCRAMBLES / self._whole.size) ** 2
        for side, own in self._tails.items():
            squares = np.where(self._cells[side], own.squares * (SCRAMBLES / own.size) ** 2, squares)
        tally.load(self._joined({own: own.averaged(own.masses) for own in strata}), squares)
        found = tally.estimate(smallest, _BARS_OVER_NOISE * self.noise * goes_on)

        def figures(changed: dict[Stratum, Array]) -> Array:
            return tally.figures_of(self._joined(self._means | changed), found.marginal, smallest)

        fine, gaps = figures({}), []
        for own in strata:
            coarse = np.maximum(self._means[own] + own.coarsening * (SCRAMBLES / own.size), 0.0)
            gaps.append(np.abs(figures({own: coarse}) - fine) / own.halving_gain)
        self._step_errors, self._cell_error = [float((gap / found.allowed).max()) for gap in gaps], found.cell_error
        floor = least_error(self._posterior, self.totals) + max(own.floor + own.end_error for own in strata)
        found = replace(found, bars=np.hypot(np.hypot(found.bars, sum(gaps)), floor * found.allowed))
        self._excess = min(found.error / self._rtol, 2 * max(self._noise.values()) / self._rtol) or 1.0
        return found

    def improve(self) -> bool:
        """Start again wherever the last estimate had an error that more lines would not remove, or only slowly."""
        noise, changed = self._noise_of(self._whole), []
        for side in sorted(self._untried):
            with suppress(Unsuited):
                changed += self._add_tail(side, noise)
        if changed:
            self._whole.attend_to(*self._middle)
            self._restart([self._whole, *changed])
            return True
        for stratum, step_error in zip(self._strata, self._step_errors, strict=True):
            limit = max(self._allowance(stratum), _STEPS_BESIDE_NOISE * self._noise[stratum])
            is_finer = step_error > limit and stratum.refine(step_error / limit)
            if is_finer | (stratum.end_error > _SYSTEMATIC * self._rtol and stratum.lengthen()) | stratum.take_care():
                changed.append(stratum)
        limit = max(*map(self._allowance, self._strata), _CELLS_BESIDE_NOISE * self.noise)
        if self._cell_error > limit and self._spacing > _FINEST_SPACING:
            self._spacing /= 2
            self._lay_out()
            return True
        self._restart(changed)
        return bool(changed)

    @property
    def _strata(self) -> list[Stratum]:
        return [self._whole, *self._tails.values()]

    @property
    def _middle(self) -> tuple[float, float]:
        """The values that no tail's stratum weighs."""
        low, high = (self._tails[side].ends[side < 0] if side in self._tails else side * math.inf for side in (-1, 1))
        return low, high

    def _allowance(self, stratum: Stratum) -> float:
        return self._rtol * (_TOLERATED if stratum.size > _GROWN else _SYSTEMATIC)

    def _stratum(self, ends: tuple[float, float], scores: Array | None) -> Stratum:
        aimed = aim(self._posterior, self._target.smooth, self._tests, self._keeps_target, scores)
        return Stratum(self._posterior, self._target, aimed, ends)

    def _lay_out(self) -> None:
        pilot, posterior = self._pilot, self._posterior
        # A value that a line keeps from point to point is no point mass, unless other lines have it too.
        starts = np.flatnonzero(np.diff(pilot.values.T, axis=1, prepend=np.nan))
        values, weights = pilot.values.T.ravel()[starts], np.add.reduceat(pilot.weights.T.ravel(), starts)
        values, weights = values[weights > 0], weights[weights > 0]
        smooth, knee = pilot.smooth[pilot.logs > -np.inf], _knee(pilot.smooth.ravel(), np.exp(pilot.logs.ravel()))

        def weigh(bounds: Array) -> Array:
            return self._target.counter(bounds, smooth, knee).count(pilot.smooth, pilot.logs).masses

        simulator, question = posterior.simulator, posterior.question
        self._tally = tally_for(simulator, question, self._name, values, weights, self._spacing, weigh)
        self._tally.watch(0, values)
        bounds = self._tally.bounds
        self._counter = self._target.counter(bounds, smooth, knee)
        for side, own in self._tails.items():
            own.ends = _beyond(bounds[min(int(bounds.searchsorted(own.ends[side < 0])), len(bounds) - 1)], side)
        self._restart(self._strata)

    def _restart(self, strata: list[Stratum]) -> None:
        for stratum in strata:
            stratum.restart(self._counter, self._middle if stratum is self._whole else stratum.ends)
        tops = np.append(self._tally.bounds, math.inf)
        self._cells = {side: (tops > own.ends[0]) & (tops <= own.ends[1]) for side, own in self._tails.items()}

    def _add_tail(self, side: int, noise: Array) -> list[Stratum]:
        """`noise` is the whole's at each bound."""
        masses, bounds, pilot = self._means[self._whole], self._tally.bounds, self._pilot
        below = masses.cumsum()[:-1] / masses.sum()
        tails = below if side < 0 else 1 - below
        within = (tails <= _LARGEST_TAIL) & (tails > 0)
        noise, of_moments = noise[:-2], noise[-1 if side > 0 else -2]
        most, middle = noise[within].max(initial=0.0), noise[np.abs(below - 0.5) < 0.2].max(initial=0.0)
        if max(most, of_moments) < max(_HARD * self._rtol, _HARDER * middle):
            return []
        self._untried.remove(side)
        starts = np.flatnonzero(within & ((noise >= _ONSET * most) | (tails < _LEAST_TAIL) | (of_moments > most)))
        if not len(starts):
            return []
        low, high = _beyond(bounds[starts[-1 if side < 0 else 0]], side)
        rows, columns = np.nonzero((pilot.values > low) & (pilot.values <= high) & (pilot.weights > 0))
        if len(rows) < _FEW_POINTS:
            return []
        scores = self._whole.scores_of(self._white[:, columns], self._along[rows, columns])
        weights = pilot.weights[rows, columns] * self._whole.stakes(pilot.values[rows, columns]) / pilot.weights.sum()
        tail = self._stratum((low, high), scores[:, weights.cumsum().searchsorted(_EVEN_LEVELS * weights.sum())])
        tail.start_from(self._whole, scores, weights)
        self._tails[side] = tail
        return [tail]

    def _joined(self, masses: dict[Stratum, Array]) -> Array:
        """The tails' own masses, and the whole's between them, scaled to leave the total as it was."""
        whole, tails, is_between = masses[self._whole], np.zeros(1), np.ones(self._counter.cells, bool)
        for side, own in self._tails.items():
            tails, is_between = tails + masses[own] * self._cells[side], is_between & ~self._cells[side]
        total = whole.sum(axis=-1, keepdims=True) if self._posterior.has_evidence else math.exp(-self.log_unit)
        between, left = whole * is_between, np.maximum(total - np.sum(tails, axis=-1, keepdims=True), 0.0)
        return tails + between * np.nan_to_num(left / between.sum(axis=-1, keepdims=True))

    def _noise_of(self, stratum: Stratum) -> Array:
        """A quick stand-in for one stratum's part of the error bars: at each bound, then of each tail's moments."""
        masses = self._joined(self._means | {stratum: stratum.averaged(stratum.masses)})
        masses, bounds = masses / masses.sum(axis=1, keepdims=True), self._tally.bounds
        below = masses.cumsum(axis=1)[:, :-1]
        levels = below.mean(axis=0)
        is_upper = np.append(0.0, levels) > 0.5
        # A far cell may be vast, and most of its mass lies at its inner end.
        places = np.where(is_upper, np.append(0.0, bounds), np.append(bounds, 0.0))
        of_moments = spread_of(masses @ (self._whole.stakes.of_moments(places) * [~is_upper, is_upper]).T)
        return np.nan_to_num(
            np.append(
                spread_of(below) / allowed_mass(np.maximum(np.minimum(levels, 1 - levels), self._smallest)), of_moments
            )
        )

    def _worst(self) -> list[Stratum]:
        least = min(max(self._noise.values()), _NOISY * self._rtol)
        return [own for own, noise in self._noise.items() if noise >= least]


def _has_blurred_atom(values: Array, weights: Array) -> bool:
    """Whether an equation sometimes fixes the node: the values are then equal only as nearly as its roots are found."""
    values, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    below = np.bincount(index, weights * (counts[index] == 1)).cumsum() / weights.sum()
    spread = np.ptp(values[below.searchsorted(below[-1] * _KNEE_LEVELS[[0, -1]])])
    ends = values.searchsorted(values + _BLUR * spread, "right") - 1
    return bool(((below[ends] - below > _BLURRED_MASS) & (ends - np.arange(len(values)) > 8)).any())


def _knee(values: Array, weights: Array) -> float:
    """The size beyond which these values grow like an exponential, or inf if their tails are light."""
    order = values.argsort()
    low, first, third, high = values[order[weights[order].cumsum().searchsorted(_KNEE_LEVELS * weights.sum())]]
    return float(third - first) if high - low > _HEAVY * (third - first) > 0 else math.inf


def _beyond(bound: float, side: int) -> tuple[float, float]:
    return (-math.inf, float(bound)) if side < 0 else (float(bound), math.inf)
