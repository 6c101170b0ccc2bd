"""The trapezoid rule over up to three shared unknowns, in axes that fit the posterior.

Its error falls exponentially with the step where the density is smooth. Each level has a shorter step, other nodes, a
wider box and more cells, so that its distance from the level before sees every kind of error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce

import numpy as np

from pyddbp._engines.learning.coordinates import stretched, unstretched
from pyddbp._engines.learning.linear import upper_triangle
from pyddbp._engines.learning.modes import Mode
from pyddbp._engines.learning.posterior import Posterior, WeightedRows
from pyddbp._engines.learning.readings import NodeReader
from pyddbp._engines.learning.tallies import Outcome, first_cells, tallied
from pyddbp._laws.quadrature import log_sum
from pyddbp._results.accuracy import count_error, discrepancy
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: By the number of axes: the first step, in standard deviations. Few axes can afford digits to spare.
_FIRST_STEPS = 1.0, 0.25, 0.45, 0.6
#: Each level divides the steps by this, which about doubles the rows of a plane.
_FINER = 1.4
#: A first level that would cost more nominal nanoseconds than this takes steps that are so much longer.
_DEAR, _COARSER = 1.5e8, 1.6
#: By the number of axes, the most that the first level may cost, in nominal nanoseconds.
_MOST_FIRST_WORK = math.inf, math.inf, 3e9, 8e8
#: The box holds every row within exp(-depth) of the heaviest. Heavy tails carry moments far out, so it deepens.
_FIRST_DEPTH, _DEEPER = 17.0, 3.0
#: An axis needs a shorter step if sums over its odd and its even nodes differ by more than this share.
_ROUGH = 0.02
#: Above this share an axis has kinks, and one with so many times less is refined only by this factor.
_KINKED, _SMOOTHER, _LEAST_FINER = 1e-5, 30.0, 1.15
#: These only bound the memory and guarantee an end. Tries are at a box that holds the density.
_MOST_ROWS, _MOST_LEVELS, _MOST_TRIES = 1_500_000, 14, 12
#: A forecast does not begin at a level with more rows than this.
_LARGE = 30_000
#: Where the density is traced along each axis before the first grid: out to 30,000 standard deviations.
_TRACE = np.arange(-30, 30.1, 0.75)
#: Cells at the default rtol and the first level, and the normal score that they reach.
_FIRST_CELLS, _MOST_CELLS, _REACH = 48, 1500, 5.7
#: Where the density has a kink or a jump, the error is some times the gap between two levels.
_CAUTION = 2.0
#: A change in the log evidence below this share of rtol shows that the density is resolved.
_SHARP = 0.003
#: A mode with less than exp(-this) of the first one's mass needs fewer nodes. All of them may take so many at first.
_LIGHT, _MOST_FOR_MODES = 10.0, 30_000
#: Each level shifts its nodes by this share of a step more, so that no two share any.
_GOLDEN = (math.sqrt(5) - 1) / 2


class TensorRule:
    def __init__(self, posterior: Posterior, modes: list[Mode]) -> None:
        self._posterior, self._size = posterior, len(posterior.coordinates)
        self._centre, self._axes = modes[0].centre, modes[0].axes
        self._levels: list[tuple[WeightedRows, float]] = []
        self._first_for_forecasts = 0
        #: The last level's nodes along each axis, and its log weights.
        self._last: tuple[list[Array], Array] | None = None
        self._steps = np.full(self._size, _FIRST_STEPS[self._size])
        self._box = np.tile([-4.0, 4.0], (self._size, 1))
        start = posterior.budget.spent
        if self._size:
            # With a triangle for its axes, a tail that runs along the last unknown runs along the last axis.
            self._axes = upper_triangle(self._axes.T).T
            self._trace()
        for mode in modes[1:]:
            place = unstretched(np.linalg.solve(self._axes, mode.centre - self._centre))
            self._box = np.column_stack(
                (np.minimum(self._box[:, 0], place - 2), np.maximum(self._box[:, 1], place + 2))
            )
            # Nodes spread out far from the centre, and must not step over another mode.
            widths = 1 / np.linalg.norm(mode.inverse @ self._axes, axis=0) / np.exp(stretched(place)[1])
            self._steps = np.minimum(self._steps, widths * (1.0 if mode.log_mass > modes[0].log_mass - _LIGHT else 2.0))
        nodes = float(np.prod(np.diff(self._box).ravel() / self._steps))
        work = nodes * (posterior.budget.spent - start) / max(self._size * len(_TRACE), 1)
        if work > _DEAR and self._size <= 2:
            self._steps, work = self._steps * _COARSER, work / _COARSER**self._size
        #: Whether it is likely to be done sooner than scattered points.
        self.is_apt = work < _MOST_FIRST_WORK[self._size] and (len(modes) == 1 or nodes < _MOST_FOR_MODES)
        #: Whether its levels agreed so well on the evidence that scattered points could do no better.
        self.is_sharp = False

    def solve(self, readings: Mapping[str, NodeReader], rtol: float, work: float, share: float) -> Outcome:
        """Until it is sharp it takes only a `share` of the work, since scattered points may have to follow."""
        budget, found = self._posterior.budget, Outcome()
        last, end = budget.spent + work, budget.spent + share * work
        count = _FIRST_CELLS * max(1.0, 1e-3 / rtol) ** 0.25
        before: dict[str, Marginal] = {}
        errors: dict[str, list[float]] = {}
        for level in range(_MOST_LEVELS):
            start = budget.spent
            if not self._add_level(end):
                break
            rows = self._levels[level][0]
            self._first_for_forecasts += level > 1 and len(rows.weights) < _LARGE
            change = abs(found.log_evidence - self._levels[level][1])
            self.is_sharp = change < _SHARP * rtol
            end = last if self.is_sharp else end
            found.log_evidence, found.points = self._levels[level][1], len(rows.weights)
            if not level:
                cells = first_cells(readings, rows, int(count), _REACH, budget)
            sums = tallied(readings, cells, rows, math.exp(-_FIRST_DEPTH - _DEEPER * level), budget)
            count, latest, cells_after = min(count * _FINER, _MOST_CELLS), {}, {}
            for name, own in sums.items():
                with suppress(ValueError):
                    latest[name] = marginal = cells[name].marginal(own, readings[name].labels)
                    gap = _CAUTION * discrepancy(marginal, before[name]) if name in before else math.inf
                    found.marginals[name] = count_error(marginal, gap)
                    errors.setdefault(name, []).append(marginal.error)
                    if marginal.error > rtol and not _is_stuck(errors[name]):
                        cells_after[name] = cells[name].placed(own, int(count), _REACH + 0.2 * level)
            before, cells = latest, cells_after
            if not cells and (readings or change < rtol or not self._size):
                break
            if level and budget.spent + (budget.spent - start) * _FINER ** (self._size + 1) > end:
                break
        return found

    def rows(self, level: int) -> WeightedRows | None:
        """For a forecast, which begins at the last two levels that were small. None if it would be too large."""
        level += self._first_for_forecasts
        while len(self._levels) <= level:
            if len(self._levels[-1][0].weights) > 4 * _LARGE or not self._add_level(math.inf):
                return None
        return self._levels[level][0]

    def _trace(self) -> None:
        """Rescale each axis to its steeper side, and size the box."""
        distances, log_slopes = stretched(_TRACE)
        points = self._centre[:, None, None] + self._axes[:, :, None] * distances
        logs = self._posterior.log_density(points.reshape(self._size, -1)).reshape(self._size, -1)
        # Far out, parameters overflow. They have no weight there.
        logs[np.isnan(logs)] = -np.inf
        for axis, own in enumerate(logs):
            near = distances[own >= own.max() - 4.5]
            scale = np.clip(min(-near[0], near[-1]) / 2.3, 0.5, 4.0)
            scale = 1.0 if 0.8 < scale < 1.5 else scale
            held = np.flatnonzero(own + log_slopes + _leverage(_TRACE) >= (own + log_slopes).max() - _FIRST_DEPTH)
            ends = distances[[max(held[0] - 1, 0), min(held[-1] + 1, len(own) - 1)]]
            self._axes[:, axis] *= scale
            self._box[axis] = unstretched(ends / scale) + np.array([-0.5, 0.5]) * (self._size > 1)

    def _add_level(self, end: float) -> bool:
        level, posterior, size = len(self._levels), self._posterior, self._size
        depth, budget = _FIRST_DEPTH + _DEEPER * level, posterior.budget
        if level and not size:
            rows, log_evidence = self._levels[0]
            self._levels.append((WeightedRows(rows.values, rows.weights, level), log_evidence))
            return True
        for _ in range(_MOST_TRIES):
            offset = (level + 1) * _GOLDEN % 1
            nodes = [
                np.arange(low - offset * step, high + step, step)
                for (low, high), step in zip(self._box, self._steps, strict=True)
            ]
            shape = (*map(len, nodes), posterior.case_count)
            if math.prod(shape) > _MOST_ROWS or (budget.spent > end and size):
                return False
            distances, log_slopes = zip(*map(stretched, nodes), strict=True) if size else ((), ())
            places = np.reshape(np.meshgrid(*distances, indexing="ij"), (size, math.prod(shape[:-1])))
            points = self._centre[:, None] + self._axes @ places
            logs, is_live = np.full((points.shape[1], shape[-1]), -np.inf), self._may_matter(nodes, depth).ravel()
            logs[is_live] = posterior.log_rows(points[:, is_live])
            logs = logs.reshape(shape) + reduce(np.add.outer, [*log_slopes, np.zeros(1)])
            if not np.isfinite(top := logs.max()):
                return False
            weights = np.exp(logs - top)
            roughness = np.array([_roughness(np.moveaxis(weights, axis, 0)) for axis in range(size)])
            is_fit = self._fit_box(weights, nodes, depth)
            if not level and (roughness > _ROUGH).any():
                self._steps[roughness > _ROUGH] /= 2
            elif is_fit:
                volume = np.abs(np.diagonal(self._axes) * self._steps).prod()
                rows = WeightedRows(posterior.place(points)[0], weights.ravel(), level, shape=shape)
                self._levels.append((rows, float(log_sum(logs.ravel())) + math.log(volume)))
                self._last = nodes, logs.max(axis=-1) - top
                self._steps /= _refinement(roughness)
                return True
        return False

    def _may_matter(self, nodes: list[Array], depth: float) -> Array:
        """Most of a box is corners. A node is left out if all the last level's around it were far too light."""
        if not self._last:
            return np.ones(list(map(len, nodes)), bool)
        before, logs = self._last
        for axis, (own, old) in enumerate(zip(nodes, before, strict=True)):
            after = old.searchsorted(own).clip(1, len(old) - 1)
            logs = np.maximum(logs.take(after - 1, axis), logs.take(after, axis))
        return np.asarray(logs + reduce(np.add.outer, map(_leverage, nodes)) > -depth - _DEEPER)

    def _fit_box(self, weights: Array, nodes: list[Array], depth: float) -> bool:
        """Whether the box will do. If so, the box becomes the next level's. If not, it is mended."""
        is_fit, box = True, self._box.copy()
        for axis, own in enumerate(nodes):
            along = np.moveaxis(weights, axis, 0).reshape(len(own), -1)
            logs = np.log(along.max(axis=1) + 1e-300) + _leverage(own)
            held = np.flatnonzero(logs > -depth - _DEEPER)
            for side, way in ((0, -1), (-1, 1)):
                # Go on at the rate at which the log density falls at this end.
                fall = max((logs[side - way] - logs[side]) / self._steps[axis], 1.0)
                box[axis, side] = own[held[side]] + way * max(
                    min((logs[side] + depth + _DEEPER) / fall, 6.0), self._steps[axis]
                )
                is_fit &= bool(logs[side] < -depth + _DEEPER / 2)
        self._box = box.clip(-60.0, 60.0)
        return is_fit


def _roughness(weights: Array) -> float:
    """The share of the weight that alternates from node to node along the first axis, or nearly does."""
    sums = weights.reshape(len(weights), -1).sum(axis=1)
    return float(abs(sums @ np.exp(0.9j * np.pi * np.arange(len(sums)))) / sums.sum())


def _refinement(roughness: Array) -> Array:
    """What each axis's step is divided by. Where the density has kinks along only some, those take most new nodes."""
    is_smooth = (roughness < roughness.max(initial=0.0) / _SMOOTHER) & (roughness.max(initial=0.0) > _KINKED)
    return np.where(is_smooth, _LEAST_FINER, _FINER * (_FINER / _LEAST_FINER) ** (is_smooth.sum() / (~is_smooth).sum()))


def _is_stuck(errors: list[float]) -> bool:
    """Even a jump in the density lets three levels more than halve the error."""
    return len(errors) > 4 and min(errors[-2:]) >= 0.6 * min(errors[:-3])


def _leverage(nodes: Array) -> Array:
    """The log of how much more a far node counts towards the variance than one at the edge of the bulk."""
    return 2 * np.log(np.maximum(np.abs(stretched(nodes)[0]) / 5, 1.0))
