"""The effects of each group, integrated out given the shared unknowns.

Each group gets the trapezoid rule about its own mode, in units of its own curvature, at every point (adaptive
quadrature, as in Naylor and Smith 1982). For smooth integrands its error falls exponentially with the step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._engines.interface import Budget
from pyddbp._engines.learning.coordinates import Coordinate, Scores, has_scores, stretched
from pyddbp._engines.learning.formulas import Values
from pyddbp._engines.learning.plates import Plate
from pyddbp._engines.learning.terms import blocks, terms_of
from pyddbp._laws.quadrature import log_sum
from pyddbp._types import Array

#: Where the slope and the curvature are taken, for one effect and for two.
_STENCILS = {1: np.array([[0.0, 1, -1]]), 2: np.array([[0.0, 1, -1, 0, 0, 1, -1], [0.0, 0, 0, 1, -1, 1, -1]])}
#: Newton's steps at the most: while modes are sought, when most points are hopeless, and afterwards.
_ROUGH_STEPS, _MOST_STEPS = 7, 24
#: After so many steps, axes that still change are swinging between a plateau and a cliff, and either will do.
_SHAPING_STEPS = 8
#: In standard deviations: the longest first step, and one so short that the rule will not feel it.
_FIRST_REACH, _SETTLED = 4.0, 0.4
#: A frame grows at most fourfold in a step, and shrinks at most thirtyfold: beside a cliff the curvature misleads.
_CURVATURES = 1 / 16, 900.0
#: The step and the reach of the rule that all others are checked against, for one effect and for two.
_FINEST = {1: (1 / 8, 14.0), 2: (1 / 4, 8.0)}
#: The rules that are tried take every so many of its nodes.
_STRIDES = {1: (8, 7, 6, 5, 4, 3, 2), 2: (4, 3, 2)}
#: The step and the reach of the rule for finding modes, where a few digits will do.
_ROUGH = 0.75, 4.5
#: Nominal nanoseconds for one node of one group, apart from its factors.
_NODE_COST = 80.0


class Frames(NamedTuple):
    """A group's effects are `centre + axes @ z`, with an upper triangle. Both end in groups and points."""

    centre: Array
    axes: Array

    def at(self, nodes: Array) -> list[Array]:
        """`nodes` has a row for each effect."""
        found = [self.axes[at, -1] * nodes[-1, :, None, None] for at in range(len(nodes))]
        if len(nodes) > 1:
            found[0] += self.axes[0, 0] * nodes[0, :, None, None]
        return [np.add(own, centre, out=own) for own, centre in zip(found, self.centre, strict=True)]


def cleaned(logs: Array) -> Array:
    """A value that overflows, or that puts a parameter out of range, has no weight."""
    logs[~(logs < np.inf)] = -np.inf
    return logs


class Effects:
    def __init__(self, plate: Plate, budget: Budget) -> None:
        names = tuple(plate.effects)
        self.plate, self._budget = plate, budget
        self.coordinates = [Coordinate(name, unknown, names) for name, unknown in plate.effects.items()]
        #: Effects that are laid out in standard scores, whose priors are then no factors.
        self._scored = {name: Scores(own.prior, names) for name, own in plate.effects.items() if has_scores(own.prior)}
        factors = [own for own in plate.factors if getattr(own.factor.forms[-1], "name", None) not in self._scored]
        self.terms = terms_of(factors, names)
        first = plate.effects[names[0]]
        #: The values of a discrete effect, which are simply summed.
        self.points = first.domain.values if first.is_discrete else None
        (step, reach), self._steps = _ROUGH, _ROUGH_STEPS
        #: The nodes along each axis, evenly spaced before they are stretched.
        self.rule = [np.arange(-reach, reach + step / 2, step)] * len(names)
        self._node_cost = sum(term.cost for term in self.terms) + _NODE_COST * len(names) * plate.size

    def log_integral(self, values: Values, size: int) -> Array:
        """The sum over the groups, for each of `size` points."""
        nodes = len(self.points) if self.points is not None else math.prod(map(len, self.rule))
        frames, found = self._settled(values, size), np.empty(size)
        for part in blocks(size, nodes * self.plate.size):
            own = Frames(frames.centre[..., part], frames.axes[..., part])
            logs = self._on_frames({name: value[part] for name, value in values.items()}, own, self.rule)[0]
            found[part] = log_sum(logs).sum(axis=0)
        return found

    def on_rule(self, values: Values, size: int, rule: Sequence[Array]) -> tuple[Array, Values]:
        """The log of each node's share of each group's integral, and the values there."""
        return self._on_frames(values, self._settled(values, size), rule)

    def _on_frames(self, values: Values, frames: Frames, rule: Sequence[Array]) -> tuple[Array, Values]:
        if self.points is not None:
            given = np.broadcast_to(self.points[:, None, None], (len(self.points), self.plate.size, 1))
            values = {**values, self.coordinates[0].name: given}
            return self._with_terms(np.zeros((len(self.points), *frames.centre.shape[1:])), values), values
        steps = np.array([own[1] - own[0] for own in rule])
        nodes, log_slopes = stretched(np.array([own.ravel() for own in np.meshgrid(*rule, indexing="ij")]))
        axes = frames.axes
        volume = axes[0, 0] if len(axes) == 1 else axes[0, 0] * axes[1, 1]
        logs, values = self._logs(frames.at(nodes), values)
        logs += np.log(volume * steps.prod())
        logs += log_slopes.sum(axis=0)[:, None, None]
        return logs, values

    def fit_rule(self, values: Values, allowed: Array) -> float:
        """Take the fewest nodes that keep the log integrals within `allowed`. Give the error in those units."""
        if self.points is not None:
            return 0.0
        count, self._steps = len(self.rule), _MOST_STEPS
        step, reach = _FINEST[count]
        finest = np.arange(-reach, reach + step / 2, step)
        logs = self.on_rule(values, len(allowed), [finest] * count)[0]
        whole = log_sum(logs)
        shares = np.nan_to_num(np.exp(logs - whole)).reshape(*[len(finest)] * count, *whole.shape)
        is_live, ranges, error = np.isfinite(whole), [], 0.0
        for axis in range(count):
            along = (shares.sum(axis=(*range(axis), *range(axis + 1, count), count)) / allowed).max(axis=1)
            low, high = (int((own.cumsum() < 0.1).sum()) for own in (along, along[::-1]))
            ranges.append((low, len(finest) - high))
            # What lies beyond the ends is unknown, and may well be more than they hold.
            error = max(error, max(along[0], along[-1]) * reach / step)
        for stride in _STRIDES[count]:
            # Two sets of nodes, half a step apart, cannot both be right by chance.
            taken = [
                [slice(max(low - shift, 0), high + stride - 1, stride) for low, high in ranges]
                for shift in (0, stride // 2)
            ]
            sums = [shares[tuple(own)].sum(axis=tuple(range(count))) * stride**count for own in taken]
            missed = max(float((np.abs(is_live * (own - 1)).sum(axis=0) / allowed).max()) for own in sums)
            self.rule = [finest[own] for own in taken[0]]
            if missed <= 1:
                return max(error, missed)
        self.rule = [finest[max(low - 1, 0) : high + 1] for low, high in ranges]
        return max(error, missed / 2)

    def _logs(self, places: list[Array], values: Values) -> tuple[Array, Values]:
        given, total = dict(values), np.zeros(places[0].shape)
        for coordinate, u in zip(self.coordinates, places, strict=True):
            given[coordinate.name], logs = self._scored.get(coordinate.name, coordinate).place(u, given)
            total += logs
        return self._with_terms(total, given), given

    def _with_terms(self, total: Array, given: Values) -> Array:
        for term in self.terms:
            term.add_to(total, given)
        self._budget.spend(self._node_cost * total.size / self.plate.size + sum(own.overhead for own in self.terms))
        return cleaned(total)

    def _from_priors(self, values: Values, size: int) -> Frames:
        count, given = len(self.coordinates), dict(values)
        frames = Frames(np.zeros((count, self.plate.size, size)), np.zeros((count, count, self.plate.size, size)))
        for axis, coordinate in enumerate(self.coordinates):
            scores = self._scored.get(coordinate.name)
            frames.centre[axis], frames.axes[axis, axis] = (0.0, 1.0) if scores else coordinate.guess(given)
            given[coordinate.name] = (scores or coordinate).place(frames.centre[axis : axis + 1], given)[0][0]
        return frames

    def _settled(self, values: Values, size: int) -> Frames:
        """Newton's method by differences, with a limit on the step that grows while steps succeed."""
        found = self._from_priors(values, size)
        centre, axes = found.centre.copy(), found.axes.copy()
        moved, height = np.zeros_like(centre), np.full(centre.shape[1:], -np.inf)
        reach, live = np.full(height.shape, _FIRST_REACH), np.arange(size)
        for turn in range(self._steps if self.points is None else 0):
            logs = self._logs(Frames(centre, axes).at(_STENCILS[len(centre)]), values)[0]
            fell = logs[0] < height - 1
            change, step = _newton(logs)
            length = np.abs(step).max(axis=0)
            step *= np.minimum(1.0, reach / length)
            reach *= 1 + (length > reach)
            is_open = length > _SETTLED
            if turn < _SHAPING_STEPS:
                is_open |= (np.abs(np.diagonal(change) - 1) > _SETTLED).any(axis=-1)
            fresh = np.einsum("ij...,jk...->ik...", axes, change)
            ahead = np.einsum("ij...,j...->i...", fresh, step)
            if fell.any():
                fresh, ahead = np.where(fell, axes, fresh), np.where(fell, -0.75 * moved, ahead)
                reach = np.where(fell, np.minimum(reach, _FIRST_REACH) / 2, reach)
                moved, height = np.where(fell, 0.25 * moved, ahead), np.where(fell, height, logs[0])
            else:
                moved, height = ahead, logs[0]
            centre, axes = centre + ahead, fresh
            found.centre[..., live], found.axes[..., live] = centre, axes
            kept = ((is_open & ((logs[0] > -np.inf) | (turn < 2))) | fell).any(axis=0)
            if not kept.any():
                break
            if not kept.all():
                centre, axes, moved, height, reach, live = (
                    own[..., kept] for own in (centre, axes, moved, height, reach, live)
                )
                values = {name: value[kept] for name, value in values.items()}
        return found


def _newton(logs: Array) -> tuple[Array, Array]:
    """An upper triangle that makes the curvature the identity, and Newton's step in the new axes."""
    # Where there is no weight at all, nothing changes.
    drops = np.minimum(np.maximum(logs[0] - logs[1:], -1e100), 1e100)
    drops[np.isnan(drops)] = 0.5
    bends, slopes = drops[::2] + drops[1::2], (drops[1::2] - drops[::2]) / 2
    scales = np.minimum(np.maximum(bends, _CURVATURES[0]), _CURVATURES[1]) ** -0.5
    steps = slopes * scales
    if (is_steep := bends > _CURVATURES[1]).any():
        # A cliff on one side gives a huge slope and a huge curvature, whose ratio is still a fair step.
        steps = np.where(is_steep, slopes / bends / scales, steps)
    if len(logs) == len(_STENCILS[1][0]):
        return scales[None], steps
    cross = (bends[2] - bends[0] - bends[1]) / 2 / np.sqrt(np.abs(bends[0] * bends[1]))
    cross = np.where((bends[0] > 0) & (bends[1] > 0) & (np.abs(cross) < 1.1), np.clip(cross, -0.97, 0.97), 0.0)
    apart = 1 / np.sqrt(1 - cross * cross)
    change = np.array([[scales[0], -scales[0] * cross * apart], [np.zeros_like(cross), scales[1] * apart]])
    return change, np.array([steps[0], (steps[1] - cross * steps[0]) * apart])
