"""Meet the evidence by moving along one direction of the scores, and weigh each point by how likely that was."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._errors import Unsuited
from pyddbp._kernels.crossings import Secants, weigh_stretches
from pyddbp._laws.splines import LAST_SCORE
from pyddbp._program.program import Program
from pyddbp._types import Array

#: Where a careful search looks for changes of sign. A step of a half finds all but crossings that nearly touch.
_SCAN = np.concatenate(([-LAST_SCORE, -24, -16, -12, -9, -7], np.arange(-6, 6.1, 0.5), [7, 9, 12, 16, 24, LAST_SCORE]))
#: A quick search gives up this far from both the usual root and zero, where the density has fallen by 1e-15.
_REACH = 8.5
#: A careful search ends with a step of this size, and a quick one with this times the root of rtol.
_CAREFUL_STEP, _QUICK_STEP = 1.5e-3, 0.1
#: Lines that are done go along with the rest until those are fewer than one in this many.
_WORTH_DROPPING = 2
#: Of the central difference for a slope along a line, whose own error is then about 1e-8.
_SLOPE_STEP = 1e-4
#: A change of sign whose slope puts the root further off than this is a jump.
_JUMP = 5e-3
#: Rough nanoseconds for the search's own work on one value, and for turning a point's crossings into its weight.
_STEP_COST, _WEIGHT_COST = 10, 30
#: A call of a program costs as much as this many rows.
_CALL_ROWS = 500


class LinePoints(NamedTuple):
    """Columns of inputs, each with a row for every distance `along` the outer direction."""

    normals: Array
    along: Array


class Path:
    """Some steps as functions of the distances along an outer and an inner direction, each given by its `slopes`."""

    def __init__(self, posterior: ScorePosterior, outputs: Sequence[int], slopes: tuple[Array, Array]) -> None:
        graph, inputs = posterior.graph, posterior.inputs
        distances, moved = [graph.input("outer"), graph.input("inner")], {}
        of_inputs = dict(zip(inputs, np.transpose(slopes), strict=True))
        for at in graph.needed(outputs):
            operation, arguments, _ = graph.steps[at]
            # A scaled input moves by a scaled slope, which saves a step at every point of a line.
            if operation == "mul_add" and arguments[0] in of_inputs and of_inputs[arguments[0]][0]:
                factor, shift = map(graph.value_of, arguments[1:])
                if factor is not None and shift is not None:
                    of_inputs[at] = factor * of_inputs[arguments[0]]
        for at, own in of_inputs.items():
            moved[at] = at
            for distance, slope in zip(distances, own, strict=True):
                moved[at] = graph.affine(distance, graph.constant(slope), moved[at]) if slope else moved[at]
        outputs = graph.replaced(outputs, moved)
        needed = graph.needed(outputs)
        moving = graph.moved_by(distances, needed)
        #: Whether the inner distance changes anything.
        self.is_inner = distances[1] in needed
        #: Whether the outputs may jump from one line to the next, and along one.
        jumps = {at for at in needed if graph.steps[at].jumps}
        self.jumps_across, self.jumps_along = bool(jumps), not jumps.isdisjoint(moving)
        # What no distance changes is worked out once for each column.
        fixed = {part for at in moving for part in graph.steps[at].arguments}.union(outputs) - moving
        kept = sorted(at for at in fixed if graph.value_of(at) is None)
        self._start, self._rest = Program(graph, inputs, kept), Program(graph, [*kept, *distances], outputs)
        self.cost = self._rest.cost

    def bound(self, start: Sequence[Array], along: Array, inner: Array) -> Callable[[], Sequence[Array]]:
        """For distances that will be changed in place."""
        return self._rest.bound(*start, along, inner)

    def start(self, normals: Array) -> list[Array]:
        return self._start(*normals)

    def __call__(self, start: Sequence[Array], along: Array, inner: Any) -> list[Array]:
        return [
            own if own.shape == along.shape else np.broadcast_to(own, along.shape)
            for own in self._rest(*start, along, inner)
        ]


class Roots(NamedTuple):
    """A row for each root of each point, ascending and padded with inf, and the sign before the first."""

    places: Array
    starts_positive: Any


class Guesses(NamedTuple):
    """Where searches start, and what bounds them. The step times `sign` rises."""

    place: Any
    slope: Any
    low: Any
    high: Any
    sign: Any


class Crossings:
    """Where one step changes sign along the inner direction.

    A careful search scans for every root. A quick one takes the step to have one, like those that `learn` saw.
    """

    def __init__(self, posterior: ScorePosterior, step: int, slopes: tuple[Array, Array]) -> None:
        self.path = Path(posterior, [step], slopes)
        self._usual, self._bend = Guesses(0.0, 1.0, -_REACH, _REACH, 1.0), 0.0
        self._last_step = _QUICK_STEP * math.sqrt(min(posterior.settings.rtol, 0.01))

    def learn(self, points: LinePoints) -> None:
        roots = self.roots(points, True)[0].places[:1]
        if (found := np.isfinite(roots)).any():
            slopes = self.slopes(points, np.where(found, roots, 0.0))[found]
            root, slope = float(np.median(roots[found])), float(np.median(slopes)) or 1.0
            low, high = max(min(root, 0.0) - _REACH, -LAST_SCORE), min(max(root, 0.0) + _REACH, LAST_SCORE)
            self._usual = Guesses(root, abs(slope), low, high, math.copysign(1.0, slope))
            # A sum of positive lines has a floor and no ceiling, and the log of its height is nearly straight.
            least, most = np.nanmedian(self.scan(points, np.array([-_REACH, _REACH]) + root), axis=1)
            bend = self._usual.sign * (-1 / least - 1 / most)
            self._bend = float(bend) if least * most < 0 and math.isfinite(bend) else 0.0

    def roots(self, points: LinePoints, is_careful: bool) -> tuple[Roots, float]:
        """Also the work done."""
        start, along = self.path.start(points.normals), points.along
        if not self.path.is_inner:
            return Roots(np.empty((0, along.size)), self.path(start, along, 0.0)[0].ravel() > 0), 0.0
        if not is_careful:
            places, work = self._search(start, along, self._usual, False)
            return Roots(places[None], self._usual.sign < 0), work
        values = self.scan(points)
        middle = len(_SCAN) // 2
        # Far out a step may have no value. It then keeps the sign that it had.
        for outwards in (values[middle:], values[middle::-1]) if np.isnan(values).any() else ():
            for inside, outside in pairwise(outwards):
                np.copyto(outside, inside, where=np.isnan(outside))
        changes = np.diff(values > 0, axis=0)
        cells, owners = np.nonzero(changes)
        low, high, before, after = _SCAN[cells], _SCAN[cells + 1], values[cells, owners], values[cells + 1, owners]
        first = low + (high - low) * np.clip(np.nan_to_num(before / (before - after)), 0.01, 0.99)
        slopes, signs = np.abs(after - before) / (high - low), np.where(after > 0, 1.0, -1.0)
        guesses = Guesses(first, slopes, low, high, signs)
        found, work = self._search(_columns(start, owners % along.shape[1]), along.take(owners)[None], guesses, True)
        places = np.full((changes.sum(axis=0).max(), along.size), np.inf)
        places[changes.cumsum(axis=0)[cells, owners] - 1, owners] = np.clip(np.nan_to_num(found), low, high)
        return Roots(places, values[0] > 0), work + values.size * self.path.cost

    def scan(self, points: LinePoints, places: Array = _SCAN) -> Array:
        start, along = self.path.start(points.normals), points.along
        rows = np.tile(along, (len(places), 1))
        return self.path(start, rows, places.repeat(len(along))[:, None])[0].reshape(len(places), -1).copy()

    def slopes(self, points: LinePoints, places: Array) -> Array:
        """At rows of roots. It is infinite at a jump."""
        along, start = np.tile(points.along, (len(places), 1)), self.path.start(points.normals)
        inner = places.reshape(along.shape)
        before, after = (self.path(start, along, inner + side * _SLOPE_STEP)[0] for side in (-1, 1))
        slopes = (after - before) / (2 * _SLOPE_STEP)
        return np.where(np.abs(after + before) < 2 * _JUMP * np.abs(slopes), slopes, np.inf).reshape(places.shape)

    def _search(self, start: list[Array], along: Array, first: Guesses, is_careful: bool) -> tuple[Array, float]:
        """A root for each point. Every line goes from point to point at its own pace."""
        size, roots, count = along.shape[1], np.empty(along.shape), 0
        first = Guesses(*(np.broadcast_to(own, size) for own in first))
        searches, outer, inner = Secants(*first, is_careful, along, roots), along[0].copy(), first.place.copy()
        bend, last_step = (0.0, _CAREFUL_STEP) if is_careful else (self._bend, self._last_step)
        evaluate = self.path.bound(start, outer, inner)
        while len(outer):
            count += len(outer) + _CALL_ROWS
            left = searches.advance(evaluate()[0], outer, inner, bend, last_step)
            if _WORTH_DROPPING * left < len(outer):
                searches.drop_ended(kept := np.empty(left, np.intp))
                start, outer, inner = _columns(start, kept), outer[kept], inner[kept]
                evaluate = self.path.bound(start, outer, inner)
        return roots.ravel(), count * (self.path.cost + _STEP_COST)


def _columns(start: list[Array], chosen: Array) -> list[Array]:
    return [own.take(chosen) if np.ndim(own) else own for own in start]


class Met(NamedTuple):
    """The inner distances at which points meet the evidence, their likelihoods, and the work that it took."""

    inner: Any
    likelihood: Array
    work: float


class Evidence:
    """All of a question's evidence along one inner direction."""

    def __init__(self, posterior: ScorePosterior, slopes: tuple[Array, Array]) -> None:
        self._conditions = [Crossings(posterior, step, slopes) for step in posterior.conditions]
        self._equation = None if posterior.equation is None else Crossings(posterior, posterior.equation, slopes)
        paths = [own.path for own in (*self._conditions, self._equation) if own]
        self.jumps_across = len(paths) > 1 or any(path.jumps_across or not path.is_inner for path in paths)
        self.jumps_along = any(path.jumps_along for path in paths) or (len(paths) > 1 and self._equation is not None)

    def learn(self, points: LinePoints) -> None:
        for crossings in [self._equation] if self._equation else self._conditions:
            crossings.learn(points)

    def meet(self, points: LinePoints, scores: Array | None, is_careful: bool) -> Met:
        """`scores` are the points' own inner scores, which pick among the places that the evidence allows."""
        met = (self._on_equation if self._equation else self._within_conditions)(points, scores, is_careful)
        shape = points.along.shape
        inner = 0.0 if scores is None else np.clip(np.nan_to_num(met.inner), -LAST_SCORE, LAST_SCORE).reshape(shape)
        return Met(inner, met.likelihood.reshape(shape), met.work + _WEIGHT_COST * points.along.size)

    def require_sight(self, points: LinePoints) -> None:
        """Crossings miss a point mass of the equation, and the density of a part that the direction does not move."""
        if self._equation is None:
            return
        near = np.abs(_SCAN) <= 5
        values = self._equation.scan(points)
        if np.count_nonzero(values == 0, axis=0).max() > 1:
            raise Unsuited
        if (is_level := np.diff(values[near], axis=0) == 0).any():
            nudges = _SLOPE_STEP * np.random.default_rng(0).normal(size=(len(points.normals), 1))
            others = self._equation.scan(LinePoints(points.normals + nudges, points.along))[near]
            # A level stretch that other inputs move belongs to a density.
            if (is_level & (np.diff(others, axis=0) == 0) & (others[1:] != values[near][1:])).any():
                raise Unsuited

    def _on_equation(self, points: LinePoints, scores: Array | None, is_careful: bool) -> Met:
        assert self._equation is not None
        (roots, _), work = self._equation.roots(points, is_careful)
        if not len(roots):
            return Met(np.zeros(points.along.size), np.zeros(points.along.size), work)
        places = np.where(np.isfinite(roots), roots, 0.0)
        weights = np.exp(-0.5 * roots**2) / (math.sqrt(math.tau) * np.abs(self._equation.slopes(points, places)))
        for condition in self._conditions:
            along = np.tile(points.along, (len(places), 1))
            (values,) = condition.path(condition.path.start(points.normals), along, places.reshape(along.shape))
            weights = weights * (values.reshape(places.shape) > 0)
        sums, work = weights.cumsum(axis=0), work + 2 * places.size * self._equation.path.cost
        if scores is None or len(places) == 1:
            return Met(places[0], sums[-1], work)
        picked = (sums[:-1] < ndtr(scores.ravel()) * sums[-1]).sum(axis=0)
        return Met(np.take_along_axis(places, picked[None], 0), sums[-1], work)

    def _within_conditions(self, points: LinePoints, scores: Array | None, is_careful: bool) -> Met:
        size, work, broken, places, mends = points.along.size, 0.0, 0, [], []
        for condition in self._conditions:
            (roots, starts_positive), spent = condition.roots(points, is_careful)
            work, broken = work + spent, broken + 1 - starts_positive
            places.append(roots)
            mends.append((1 - 2 * starts_positive) * (-1) ** np.arange(len(roots))[:, None])
        roots, changes = places[0], mends[0]
        if len(self._conditions) > 1:
            roots = np.concatenate(places)
            changes = np.concatenate([np.broadcast_to(own, (len(own), size)) for own in mends])
            order = roots.argsort(axis=0)
            roots, changes = np.take_along_axis(roots, order, 0), np.take_along_axis(changes, order, 0)
        is_allowed = np.vstack((np.zeros(changes.shape[1], int), changes.cumsum(axis=0))) == broken
        is_allowed, (total, levels) = (
            np.broadcast_to(is_allowed.view(np.int8), (len(roots) + 1, size)),
            np.empty((2, size)),
        )
        weigh_stretches(roots, is_allowed, None if scores is None else scores.ravel(), total, levels)
        return Met(0.0 if scores is None else np.copysign(ndtri(np.abs(levels)), levels), total, work)
