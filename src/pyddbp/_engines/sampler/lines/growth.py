"""What samples of lines share: a proposal that is aimed by pilots, and scrambles that grow on threads."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from threading import Lock

import numpy as np

from pyddbp._engines.sampler.adaptation import temper
from pyddbp._engines.sampler.lines.aiming import QUICK_ENOUGH, Lines
from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._engines.sampler.proposal import GaussianProposal, Proposal, effective_size, significant
from pyddbp._engines.sampler.sample import BEST_RATE
from pyddbp._engines.sampler.simulator import NEGLIGIBLE
from pyddbp._engines.sampler.tally import SCRAMBLES, STANDARD_ERRORS
from pyddbp._errors import Unsuited
from pyddbp._laws.sobol import Sobol
from pyddbp._laws.splines import TABLE_ERROR
from pyddbp._parallel import in_order
from pyddbp._results.accuracy import RARE
from pyddbp._types import Array

#: Points in each scramble at first, and in one batch, whose values should fit the second cache.
_FIRST_POINTS, _BATCH_POINTS, _BATCH_VALUES = 1 << 11, 1 << 15, 1 << 18
#: Lines in each scramble at first. A batch has at least the second number, since crossings are sought row by row.
_FIRST_LINES, _BATCH_LINES = 64, 4096
#: Points of a batch on which the quick search for crossings is checked.
_CHECKED_POINTS = 256
#: Where the model jumps across lines, scrambles can agree because all miss a region that this many lines would hit.
_UNSEEN_LINES = 8
#: A fit is repeated, up to this many times, until this share of its pilot is effective.
_MOST_FITS, _GOOD = 4, 0.5
#: A fitted core is widened by this factor where it differs from the prior: too narrow costs far more than too wide.
_WIDENING = 1.04
#: Each input is tried this far out on both sides. A centre stands between each pair, and reaches 1e-38 at the last.
_DISTANCES = np.arange(2.0, 14.0).reshape(-1, 2)
#: A stretch gets a centre if it adds this much variance to a figure that is allowed an error of 1.
_NOTABLE, _MOST_CENTRES = 0.05, 256
#: A pilot line that counts this many times the average marks a region that no one input reaches by itself. Its centre
#: keeps only the coordinates that are far out.
_STRAY, _MOST_STRAYS, _FAR_OUT = 10, 8, 1.8
#: Nominal nanoseconds for one Sobol score.
_SCORE_COST = 6
#: A sample grows by no more than this at once, since its error is itself only an estimate.
_MOST_GROWTH = 8


def check_valid(weights: Array, lines: int) -> None:
    """Points find what is wrong with a model, and say so."""
    if weights.sum() > NEGLIGIBLE * lines:
        raise Unsuited


def spread_of(estimates: Array) -> Array:
    """The error bar of the mean of one row for each scramble."""
    return STANDARD_ERRORS / math.sqrt(SCRAMBLES) * estimates.std(axis=0, ddof=1)


def least_error(posterior: ScorePosterior, totals: Array) -> float:
    """What no figure can beat, whatever the scrambles say. The log of the evidence is allowed ten times rtol."""
    of_evidence = float(spread_of(totals) / totals.mean()) / RARE * posterior.has_evidence
    return max(of_evidence, 10 * TABLE_ERROR) + posterior.simulator.law_error


class Growth(ABC):
    def __init__(self, posterior: ScorePosterior, lines: Lines) -> None:
        self._posterior, self._lines, self._rtol = posterior, lines, posterior.settings.rtol
        self._random, self._lock, self._work = np.random.default_rng(1), Lock(), 0
        self._proposal = Proposal(GaussianProposal.standard(lines.basis.shape[1]), shift_shares=np.zeros(0))
        seed = next(posterior.seeds)
        self._streams = [Sobol(lines.basis.shape[1] + 1, (seed, scramble)) for scramble in range(SCRAMBLES)]
        #: Weights are counted in units of the evidence's rough probability, whose log this is.
        self.log_unit = 0.0
        self.has_jumps = lines.jumps_across
        #: The share of the latest lines that their weights leave effective.
        self.effective_share = 1.0
        self._count = 0
        #: Rough nanoseconds that the lines took since the last fresh start.
        self.work = 0.0
        self._restart()

    @property
    def size(self) -> int:
        return SCRAMBLES * self._count

    @property
    def totals(self) -> Array:
        """Each scramble's mean weight."""
        return self.averaged(self._totals)

    def averaged(self, sums: Array) -> Array:
        """Means from each scramble's sums. The weights that the core would get have a known mean, and correct them."""
        means = sums / self._of_core.mean()
        return means - np.multiply.outer(self._of_core / self._of_core.mean() - 1, means.mean(axis=0))

    @property
    def floor(self) -> float:
        return _UNSEEN_LINES / self.size * self.has_jumps + self._haste

    def grow_by(self, excess: float, most_work: float) -> None:
        """To at least twice the size, and further as the noise is more times too large and the work allows."""
        factor = 2
        while factor < min(excess ** (1 / BEST_RATE) / 1.5, _MOST_GROWTH) and 2 * factor * self.work < most_work:
            factor *= 2
        dimensions, settings = self._lines.basis.shape[1], self._posterior.settings
        room = min(_BATCH_VALUES, settings.max_memory // 256) // max(dimensions, len(self._posterior.inputs))
        end = self._count * factor or max(_power_of_two(_FIRST_POINTS / self._points_of_a_line), _FIRST_LINES)
        lines = max(_BATCH_POINTS / self._points_of_a_line, _BATCH_LINES)
        batch = _power_of_two(min(lines, room, settings.max_memory // (256 * self._points_of_a_line)))
        size = min(self._count or end, batch)
        # Small scrambles share a batch, since a call costs the same however few rows it has.
        together = min(batch // size, SCRAMBLES // 2)

        def take(start: int) -> None:
            columns = {start + at: slice(at * size, (at + 1) * size) for at in range(together)}
            points = np.empty((dimensions + 2, together * size))
            for first in range(self._count, end, size):
                for scramble, own in columns.items():
                    self._streams[scramble].fill(first, points[:, own])
                white, log_ratio, of_core = self._proposal.draw_about_core(points[0], points[1:-1])
                self._add(columns, white, log_ratio, points[-1], start == 0 and first == self._count)
                self._of_core[start : start + together] += of_core.reshape(together, size).sum(axis=1)
                self._spend((self._proposal.cost + _SCORE_COST * dimensions) * len(log_ratio))

        self._settle()
        for _ in in_order(take, range(0, SCRAMBLES, together), self._posterior.threads):
            settings.progress("sampling lines", min((settings.budget.spent + self._work) / settings.budget.total, 1.0))
        self._count, self.work = end, self.work + self._settle()

    def take_care(self) -> bool:
        """Turn to the careful search for crossings if the quick one has been seen to fail, and say so."""
        if self._lines.is_careful or self._haste <= 2 * QUICK_ENOUGH * self._rtol:
            return False
        self._lines.is_careful = True
        return True

    @property
    @abstractmethod
    def _points_of_a_line(self) -> int: ...

    @abstractmethod
    def _influence(self, white: Array, log_ratio: Array) -> Array:
        """How far each weighted line moves the figures, in units of their allowed errors."""

    @abstractmethod
    def _add(self, columns: Mapping[int, slice], white: Array, log_ratio: Array, spare: Array, is_first: bool) -> None:
        """Count some lines, which have these `columns` for each scramble. `spare` is one more score for each."""

    def _restart(self) -> None:
        (self._totals, self._of_core), self._count, self._haste = np.zeros((2, SCRAMBLES)), 0, 0.0
        self.work = 0.0

    def _pilot(self, count: int) -> tuple[Array, Array]:
        points = np.empty((self._lines.basis.shape[1] + 1, count))
        Sobol(len(points) - 1, (next(self._posterior.seeds),)).fill(0, points)
        return self._proposal.draw(points[0], points[1:])

    def _fit(self, white: Array, weights: Array) -> None:
        weights = temper(np.log(weights), min(4 * len(white) + 16, np.count_nonzero(weights) / 4))[0]
        core = GaussianProposal.fit(white, weights)
        core = GaussianProposal(
            significant(core.mean, effective_size(weights)), core.directions, _WIDENING * core.scales
        )
        self._proposal = Proposal(core, shift_shares=np.zeros(0))

    def _adapt(self, fits: bool, count: int) -> None:
        """Fit the core to where lines matter, then add centres wherever they still would matter too much."""
        for _ in range(_MOST_FITS if fits else 1):
            white, log_ratio = self._pilot(count)
            influence = self._influence(white, log_ratio)
            if not influence.sum() > 0:
                raise Unsuited
            if fits:
                self._fit(white, influence)
            if effective_size(influence) > _GOOD * len(influence):
                break
        core, (shifts, shares) = self._proposal.core, self._centres(float(influence.mean()))
        count = min(int(np.count_nonzero(influence > _STRAY * influence.mean())), _MOST_STRAYS) * self.has_jumps
        strays = core.whiten(white[:, np.argsort(-influence)[:count]]).T
        shifts = np.vstack((shifts, np.where(np.abs(strays) > _FAR_OUT, strays, 0.0)))
        shares = np.append(shares, np.full(count, (shares.sum() or 1.0) / (2 * _MOST_STRAYS)))
        self._proposal = Proposal(core, shifts, shift_shares=shares)

    def _centres(self, usual: float) -> tuple[Array, Array]:
        """A shift for each input that could move some figure far by itself, and its share.

        A share goes as the root of the variance that the shift will leave, which makes the sum of those least.
        """
        core, axes = self._proposal.core, self._lines.axes()
        if not len(axes):
            return axes, np.zeros(0)
        axes = np.vstack((axes, -axes))
        own = (axes[:, None, None, :] * _DISTANCES[:, :, None]).reshape(-1, axes.shape[1]).T
        white = core.colour(own)
        log_ratio = 0.5 * (np.square(own).sum(axis=0) - np.square(white).sum(axis=0)) + np.log(core.scales).sum()
        excess = np.clip(self._influence(white, log_ratio) - usual, 0.0, 1e100).reshape(len(axes), *_DISTANCES.shape)
        variances, middles = excess**2 * np.exp(-0.5 * _DISTANCES**2) / math.sqrt(math.tau), _DISTANCES.mean(axis=1)
        left = np.sqrt((variances * np.exp(middles[:, None] * (0.5 * middles[:, None] - _DISTANCES))).sum(axis=2))
        left[~(variances.sum(axis=2) > _NOTABLE * max(usual, 1.0) ** 2)] = 0.0
        kept = np.argsort(-left, axis=None, kind="stable")[: min(np.count_nonzero(left), _MOST_CENTRES)]
        axis, distance = np.unravel_index(kept, left.shape)
        # No centre may starve the others, since the figures that it was judged against were only a pilot's.
        shares = np.clip(left[axis, distance], 0.02 * min(left.max(), 10.0), 10.0)
        return axes[axis] * middles[distance, None], shares / max(usual, 1.0)

    def _check_haste(self, white: Array, along: Array, log_ratio: Array) -> None:
        some = slice(max(_CHECKED_POINTS // len(along), 1))
        haste = self._lines.haste(white[:, some], along[:, some], log_ratio[some])
        self._haste = 0.0 if self._lines.is_careful else max(self._haste, haste)

    def _spend(self, work: float) -> None:
        """Whole numbers add up alike in any order, so threads cannot change what the budget allows."""
        with self._lock:
            self._work += int(work)

    def _settle(self) -> int:
        work, self._work = self._work, 0
        self._posterior.settings.budget.spend(work)
        return work


def _power_of_two(most: float) -> int:
    return 1 << max(int(most).bit_length() - 1, 4)
