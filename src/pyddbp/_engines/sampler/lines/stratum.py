"""Lines that weigh one range of a node's values, with a direction and a proposal that suit that range."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pyddbp._engines.sampler.bins import LARGEST
from pyddbp._engines.sampler.lines.aiming import Aim, Lines
from pyddbp._engines.sampler.lines.growth import Growth, check_valid
from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._engines.sampler.lines.target import Counted, Counter, Target
from pyddbp._engines.sampler.proposal import Proposal, effective_size
from pyddbp._engines.sampler.sample import SMALLEST_ANSWERED
from pyddbp._engines.sampler.tally import SCRAMBLES
from pyddbp._errors import Unsuited
from pyddbp._laws.splines import LAST_SCORE
from pyddbp._types import Array

#: The first step between a line's points, in standard deviations, and the fewest and the most points.
_FIRST_STEP, _FEWEST_POINTS, _MOST_POINTS = 0.55, 14, 500
#: The pilot that finds how far lines must reach goes this far, unless its ends have weight.
_FIRST_REACH, _REACH_LINES = 9.0, 64
#: Lines end where what lies beyond could move a figure by this share of rtol.
_LEFT_OUT = 0.01
#: Lines in a pilot, and in one that is to be fitted closely: for a tail, or for a posterior below this rtol.
PILOT_LINES, _CLOSE_PILOT_LINES, _WORTH_A_CLOSE_FIT = 512, 2048, 0.005
#: A line that turns or levels out where the log of its weight is below this does no harm.
_LEAST_TURN = -12.0
#: A loss of weight under this share of rtol says nothing. A greater one shows the gain, of which this much is believed.
_SLIGHT_LOSS, _LOSS_DOUBT = 0.05, 0.5
#: The least tail whose mean is vouched for.
_TOP = 1e-3
#: Rough nanoseconds for one stretch of a line between points or bounds, and for the rest of the work on one point.
_STRETCH_COST, _POINT_COST = 20, 10


class Seen(NamedTuple):
    """Points of lines. Those of no weight in `logs` have no value; `weights` also leaves out what is cut off."""

    smooth: Array
    logs: Array
    values: Array
    weights: Array


class Stakes:
    """How far a unit of probability at a value can move the node's figures, in units of their allowed errors."""

    def __init__(self, values: Array, weights: Array, has_variance: bool) -> None:
        # A value that has overflowed where rounding met the end of a range would pass for the whole variance.
        weights = weights * (np.abs(values) < LARGEST)
        order = values.argsort()
        values, shares = values[order], weights[order] / weights.sum()
        below, above = shares.cumsum(), shares[::-1].cumsum()[::-1]
        levels = ndtr(np.arange(-4.0, 4.1, 0.25))
        self._values = places = np.unique(values[np.minimum(below.searchsorted(levels), len(values) - 1)])
        tails = np.minimum(below[values.searchsorted(places, "right") - 1], above[values.searchsorted(places)])
        self._stakes = 0.1 / np.maximum(tails, SMALLEST_ANSWERED)
        self._mean = shares @ values
        middle, self._top = values[np.minimum(below.searchsorted([0.5, 1 - _TOP]), len(values) - 1)]
        self._of_excess = 0.5 / (_TOP * (self._top - middle)) if has_variance and self._top > middle else 0.0
        self._variance = max(shares @ np.square(values - self._mean), 1e-300) if has_variance else math.inf

    def __call__(self, values: Array) -> Array:
        return np.interp(values, self._values, self._stakes) + self.of_moments(values)

    def beside(self, value: float, side: int) -> float:
        """The value that is about one standard deviation further to this side. Across a gap, it is the same one."""
        if not math.isfinite(value) or len(self._values) < 16:
            return value
        return float(self._values[np.clip(self._values.searchsorted(value) + 4 * side, 0, len(self._values) - 1)])

    def of_moments(self, values: Array) -> Array:
        of_variance = np.square(values - self._mean) / (2 * self._variance)
        stakes = np.maximum(of_variance, np.maximum(values - self._top, 0.0) * self._of_excess)
        return np.minimum(stakes, 1e100) * (np.abs(values) < LARGEST)


def allowed_mass(tails: Array) -> Array:
    """About the error that a tail's probability may have at an rtol of 1, if its quantile is to be right too."""
    return tails * np.minimum(1.1 + np.square(ndtri(tails)), 10.0)


class Stratum(Growth):
    """It weighs the values above `low` and up to `high`. `masses` has a column for each cell of the node's tally."""

    def __init__(self, posterior: ScorePosterior, target: Target, aimed: Aim, ends: tuple[float, float]) -> None:
        super().__init__(posterior, Lines(posterior, [target.smooth], aimed))
        self._target, self.ends, self._turns = target, ends, False
        #: The values that no other stratum weighs.
        self._own = ends
        self._low, self._high, self._points = -_FIRST_REACH, _FIRST_REACH, 2

    def start_alone(self, has_variance: bool) -> None:
        """Find the range, the stakes and a proposal for all of the node's values."""
        white, _ = self._pilot(_REACH_LINES)
        for reach in (_FIRST_REACH, LAST_SCORE):
            self._span(-reach, reach)
            self._lines.learn(white, along := self._along(np.arange(_REACH_LINES) / _REACH_LINES))
            seen = self._see(white, along, 0.0)
            if (total := seen.weights.sum()) > 0:
                self.stakes = Stakes(seen.values.ravel(), seen.weights.ravel(), has_variance)
                self._span(*self._reach_of(along.ravel(), (seen.weights * self.stakes(seen.values)).ravel() / total))
                if -reach + 1 < self._low and self._high < reach - 1:
                    break
        if not total > 0:
            raise Unsuited
        self.log_unit += math.log(total / _REACH_LINES)
        self._adapt_alone()

    def start_from(self, whole: Stratum, scores: Array, weights: Array) -> None:
        """Begin where these weighted scores lie."""
        self.log_unit, self.stakes = whole.log_unit, whole.stakes
        self._span(*self._reach_of(self._lines.outer @ scores, weights))
        self._span(self._low - 0.5, self._high + 0.5)
        self._fit(self._lines.basis.T @ scores, weights)
        white, _ = self._pilot(_REACH_LINES)
        self._lines.learn(white, self._along(np.arange(_REACH_LINES) / _REACH_LINES))
        self._adapt(True, _CLOSE_PILOT_LINES)
        _, along, seen = self.pilot()
        self._span(*self._reach_of(along.ravel(), (seen.weights * self.stakes(seen.values)).ravel() / along.shape[1]))

    def attend_to(self, low: float, high: float) -> None:
        """Aim the proposal anew, now that the values outside this range have strata of their own."""
        self._own = low, high
        self._proposal = Proposal(self._proposal.core, shift_shares=np.zeros(0))
        self._adapt_alone()

    def pilot(self) -> tuple[Array, Array, Seen]:
        """Fresh lines, the distances of their points, and what is seen there."""
        white, log_ratio = self._pilot(PILOT_LINES)
        along = self._along(self._random.random(len(log_ratio)))
        return white, along, self._see(white, along, log_ratio)

    def scores_of(self, white: Array, along: Array) -> Array:
        return self._lines.basis @ white + np.outer(self._lines.outer, along)

    def restart(self, counter: Counter, apart: tuple[float, float]) -> None:
        """Cells are counted one by one only between the bounds of `apart`."""
        self._restart()
        self._counter = counter.within(self.ends, apart)
        self.masses, self.squares = np.zeros((2, SCRAMBLES, counter.cells))
        #: What the first scramble's masses gain if only every other point is used.
        self.coarsening = np.zeros(counter.cells)
        self._at_ends = 0.0
        #: Its whole weight: by its points alone, by all stretches, and by the stretches of every other point.
        self._sums = np.zeros(3)

    @property
    def end_error(self) -> float:
        return self._at_ends * SCRAMBLES / self.size

    @property
    def halving_gain(self) -> float:
        """Halving the step removes this many times the error that it leaves: 6 at a kink, and 1 at a jump or turn.

        A peak of the likelihood between points loses weight at both steps. The points' plain sum has no bias, so it
        shows how much of that loss the finer step has made good.
        """
        if self._lines.jumps_along or self._turns:
            return 1.0
        # A density has such peaks as a rule, and about one the interpolation is only of the second order.
        (plain, fine, coarse), most = self._sums, 6.0 if self._posterior.equation is None else 3.0
        removed = max(abs(fine - coarse), _SLIGHT_LOSS * self._rtol * plain)
        return float(np.clip(_LOSS_DOUBT * removed / max(abs(plain - fine), 1e-300), _LOSS_DOUBT, most))

    def refine(self, excess: float) -> bool:
        """`excess` is how many times too large the steps' error is. It falls about as their fourth power."""
        factor = min(1.15 * excess**0.25, 2.0)
        points, self._points = self._points, min(math.ceil(self._points * factor), _MOST_POINTS)
        return self._points > points

    def lengthen(self) -> bool:
        step, ends = (self._high - self._low) / self._points, (self._low, self._high)
        self._span(max(self._low - 1.5, -LAST_SCORE), min(self._high + 1.5, LAST_SCORE), step)
        return ends != (self._low, self._high)

    @property
    def _points_of_a_line(self) -> int:
        return self._points

    def _adapt_alone(self) -> None:
        is_close = self._lines.has_evidence and self._rtol < _WORTH_A_CLOSE_FIT
        self._adapt(self._lines.has_evidence, _CLOSE_PILOT_LINES if is_close else PILOT_LINES * (1 + self.has_jumps))

    def _span(self, low: float, high: float, step: float = _FIRST_STEP) -> None:
        self._low, self._high = low, high
        self._points = int(np.clip(math.ceil((high - low) / step), _FEWEST_POINTS, _MOST_POINTS))

    def _reach_of(self, along: Array, stakes: Array) -> tuple[float, float]:
        if not stakes.sum() > 0:
            raise Unsuited
        order, least = along.argsort(), _LEFT_OUT * min(self._rtol, 0.01) * min(stakes.sum(), 1.0)
        low, high = (along[own][stakes[own].cumsum().searchsorted(least)] for own in (order, order[::-1]))
        # Where the range of values ends a line, other lines end further out.
        return low - (0.8 if low > -4 else 0.2), high + (0.8 if high < 4 else 0.2)

    def _along(self, offsets: Array) -> Array:
        """Each line's points are moved by its own share of a step, so that errors between them average out."""
        step = (self._high - self._low) / self._points
        return np.add.outer(self._low + step * np.arange(self._points), step * offsets)

    def _see(self, white: Array, along: Array, log_ratio: Array | float) -> Seen:
        smooth, logs = self._weigh(white, along, log_ratio)
        return self._finish(smooth, logs)

    def _weigh(self, white: Array, along: Array, log_ratio: Array | float) -> tuple[Array, Array]:
        (smooth,), likelihood, work = self._lines.draw(white, along)
        self._spend(work + _POINT_COST * along.size)
        step = (self._high - self._low) / self._points
        prior = np.square(along)
        prior *= -0.5
        prior += log_ratio + math.log(step / math.sqrt(math.tau)) - self.log_unit
        logs = prior + likelihood if self._lines.has_evidence else prior
        if not (-LARGEST < smooth.min() <= smooth.max() < LARGEST and np.max(likelihood) < math.inf):
            smooth, invalid = np.clip(smooth, -LARGEST, LARGEST), np.isnan(logs) | np.isnan(smooth)
            check_valid(np.exp(np.where(np.isnan(logs), prior + self.log_unit, logs))[invalid], along.shape[1])
            smooth, logs = np.where(invalid, 0.0, smooth), np.where(invalid, -np.inf, logs)
        return smooth, logs

    def _finish(self, smooth: Array, logs: Array) -> Seen:
        values, is_allowed = self._target.finish(smooth)
        weights = np.exp(logs) * is_allowed
        check_valid(weights[np.isnan(values)], logs.shape[1])
        values = np.clip(np.nan_to_num(values), -LARGEST, LARGEST)
        return Seen(smooth, logs, values, weights * ((values > self.ends[0]) & (values <= self.ends[1])))

    def _influence(self, white: Array, log_ratio: Array) -> Array:
        seen = self._see(white, self._along(self._random.random(len(log_ratio))), log_ratio)
        stakes = np.exp(seen.logs) * self._target.finish(seen.smooth)[1] * self.stakes(seen.values)
        return (stakes * self._fading(seen.values)).sum(axis=0)

    def _fading(self, values: Array) -> Array:
        """1 in the range, falling to 0 beside it: a sharp edge would make a line's influence depend on its offset."""
        low, high = self._own
        beside = self.stakes.beside(low, -1), self.stakes.beside(high, 1)
        rising = np.clip((values - beside[0]) / (low - beside[0]), 0, 1) if beside[0] < low else values > low
        falling = np.clip((beside[1] - values) / (beside[1] - high), 0, 1) if beside[1] > high else values <= high
        return np.square(rising * falling)

    def _add(self, columns: Mapping[int, slice], white: Array, log_ratio: Array, spare: Array, is_first: bool) -> None:
        along = self._along(ndtr(spare))
        smooth, logs = self._weigh(white, along, log_ratio)
        self._spend(_STRETCH_COST * (self._points + self._counter.size) * len(spare))
        for scramble, own in columns.items():
            masses, squares, _ = counted = self._counter.count(smooth[:, own], logs[:, own])
            self.masses[scramble] += masses
            self.squares[scramble] += squares
            self._totals[scramble] += masses.sum()
            if scramble == 0:
                self._check_steps(smooth[:, own], logs[:, own], counted)
        if is_first:
            self.effective_share = effective_size(np.exp(logs).sum(axis=0)) / len(spare)
            self._check_haste(white, along, log_ratio)

    def _check_steps(self, smooth: Array, logs: Array, fine: Counted) -> None:
        ends = self._finish(smooth[[0, -1]], logs[[0, -1]])
        self._at_ends += float((ends.weights * self.stakes(ends.values)).sum())
        bends = np.diff(np.sign(np.diff(smooth, axis=0)), axis=0) != 0
        self._turns |= bool((logs[1:-1][bends] > _LEAST_TURN).any())
        even, odd = (self._counter.count(smooth[at::2], logs[at::2]) for at in (0, 1))
        self.coarsening += even.masses + odd.masses - fine.masses
        self._sums += np.exp(logs).sum(), fine.total, even.total + odd.total
