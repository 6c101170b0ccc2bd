"""Find the modes of a posterior, by Newton's method from many starts side by side.

Differences are taken along axes that each step fits better to the curvature, so the search does not care about units,
or about predictors that are not centred.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pyddbp._engines.learning.posterior import Posterior
from pyddbp._language import core
from pyddbp._language.folding import constant_value
from pyddbp._program.algebra import outline
from pyddbp._program.domain import TRUTHS
from pyddbp._types import Array

#: In standard deviations: the step of the differences.
_STEP = 0.4
#: The multiples of Newton's step that are tried. Up an exponential wall it is far too short, and at a bend too long.
_LENGTHS = np.array([16.0, 4.0, 2.0, 1.0, 0.4, 0.1, 0.01])
#: Axes grow at most eightfold in a step. Above the second curvature, differences say little but that they must shrink.
_FLATTEST, _TOO_WIDE = 1 / 64, 200.0
#: Enough to climb an exponential wall from a vague prior.
_MOST_STEPS = 80
#: A gain in the log density that is too small to go on for.
_STALLED = 0.02
#: Starts within this many standard deviations of each other, by both their measures, are at one mode.
_SAME = 1.5
#: A mode with less than exp(-this) of the mass and of the variance of the greatest moves no figure.
_NEGLIGIBLE = 16.0
#: Rounds of fresh starts: in all, and in a row that find nothing new before the search is trusted.
_MOST_ROUNDS, _QUIET_ROUNDS = 10, 2
#: With more, no rule could afford a map for each.
_MOST_MODES = 48
#: A case with less than exp(-this) of the mass of the greatest is dropped.
_CASE_DEPTH = 24.0
#: These can give a likelihood several peaks.
_RUGGED = TRUTHS | {"sin", "cos", "abs", "floor", "StudentT", "Cauchy"}


class Mode(NamedTuple):
    centre: Array
    #: Columns along which the log density has curvature 1.
    axes: Array
    inverse: Array
    height: float
    log_mass: float
    #: False if the climb was cut short.
    is_peak: bool = True

    def distance(self, point: Array) -> float:
        scores = self.inverse @ (point - self.centre)
        return math.sqrt(scores @ scores)


class Search(NamedTuple):
    #: The heaviest comes first.
    modes: list[Mode]
    #: Whether fresh starts had stopped finding new modes.
    is_complete: bool


def find_modes(posterior: Posterior, work: float) -> Search:
    """Each case of the discrete unknowns is climbed by itself, and those that turn out to be negligible are dropped."""
    size, random, budget = len(posterior.coordinates), np.random.default_rng(0), posterior.budget
    is_rugged, end = _is_rugged(posterior), budget.spent + work
    peaks: list[list[Mode]] = [[] for _ in range(posterior.case_count)]
    modes: list[Mode] = []
    quiet = 0
    for turn in range(_MOST_ROUNDS):
        count, tries = (8 + 3 * size, 48) if is_rugged or turn else (3 + min(size, 3), 12)
        cases = np.arange(max(count * min(len(peaks), 3), len(peaks))) % len(peaks)
        candidates = _candidates(posterior, random, cases.repeat(tries)).reshape(size, len(cases), tries)
        if modes:
            # Keep some of a mode and redraw the rest: in many dimensions, a start that is wholly new seldom fits.
            kept = (random.random((size, len(cases), 1)) < 0.6) & (random.random((len(cases), 1)) < 0.5)
            near = np.array([modes[at].centre for at in random.integers(len(modes), size=len(cases))]).T
            candidates = np.where(kept, near[..., None], candidates)
        logs = posterior.log_at(candidates.reshape(size, -1), cases.repeat(tries)).reshape(-1, tries)
        starts = np.vstack(
            (
                candidates[:, np.arange(len(cases)), logs.argmax(axis=1)].T,
                *_swapped(posterior, modes, random, 2 * count),
            )
        )
        _climb(
            posterior, starts, np.append(cases, random.integers(len(peaks), size=len(starts) - len(cases))), peaks, end
        )
        before, modes = modes, _distinct([mode for own in peaks for mode in own])
        is_rugged = is_rugged or any(len(_distinct(own)) > 1 for own in peaks) or (not all(peaks) and not turn)
        quiet = quiet + 1 if all(any(_are_one(mode, other) for other in before) for mode in modes) else 0
        if modes and (not is_rugged or quiet >= _QUIET_ROUNDS):
            least = modes[0].log_mass - _CASE_DEPTH
            posterior.keep_cases(np.array([not own or max(mode.log_mass for mode in own) > least for own in peaks]))
            return Search(modes, budget.spent < end or (not is_rugged and len(modes) == 1 and modes[0].is_peak))
        if budget.spent > end or len(modes) > _MOST_MODES or quiet > _QUIET_ROUNDS:
            break
    return Search(modes[:_MOST_MODES], quiet > 0)


def _distinct(modes: list[Mode]) -> list[Mode]:
    """Those that matter, the heaviest first."""
    found: list[Mode] = []
    for mode in sorted(modes, key=lambda own: -own.log_mass):
        if not found or (_matters(mode, found[0]) and not any(_are_one(mode, other) for other in found)):
            found.append(mode)
    return found


def _matters(mode: Mode, first: Mode) -> bool:
    """A light mode that lies far off, or is very wide, can still carry much of the variance."""
    reach = first.distance(mode.centre) + np.linalg.norm(first.inverse @ mode.axes)
    return bool(mode.log_mass + 2 * np.log1p(min(reach, 1e8)) > first.log_mass - _NEGLIGIBLE)


def _is_rugged(posterior: Posterior) -> bool:
    """Whether the model is of a kind that often has several modes. Others are searched again only if two are seen."""
    for factor in posterior.factors:
        is_prior = factor.kind == "at" and isinstance(factor.forms[1], core.Ref)
        for part in core.walk(factor.forms[0]):
            match part:
                case core.Mix() if not is_prior or factor.forms[1].name not in posterior.cases:  # type: ignore[union-attr]
                    return True
                case core.Draw(family) if family.name in _RUGGED and not is_prior:
                    return True
                case core.Call(operation) if operation in _RUGGED and set(core.names_in(part)) - set(posterior.cases):
                    return True
                case core.Call("pow", (core.Ref(name), core.Number())) if name in posterior.shared:
                    if posterior.shared[name].domain.low < 0:
                        return True
                case core.Call("mul", (core.Ref(one), core.Ref(other))):
                    if all(name in posterior.shared and posterior.shared[name].domain.low < 0 for name in (one, other)):
                        return True
    return any(own.points is not None for own in posterior.effects)


def _candidates(posterior: Posterior, random: np.random.Generator, cases: Array) -> Array:
    """Points from the priors, about the origin at several scales, and of the size of the data."""
    seen = [constant_value(factor.forms[1]) for factor in posterior.factors if factor.kind == "at"]
    data = np.concatenate([np.ravel(own) for own in seen if own is not None] or [np.ones(1)])
    points = np.empty((len(posterior.coordinates), count := len(cases)))
    values = {name: own[cases] for name, own in posterior.cases.items()}
    usual, scale = random.integers(4, size=count), 10 ** random.uniform(-3, 0.7, count)
    for row, coordinate in zip(points, posterior.coordinates, strict=True):
        scores, (one, other) = random.standard_normal(count), random.choice(data, (2, count))
        sizes = np.choose(
            random.integers(5, size=count), [one, one, np.log(abs(one)), abs(one - other), (one - other) ** 2]
        )
        has_parents = all(name in values for name in coordinate.parents())
        prior = coordinate.from_prior(scores, values) if has_parents else scores
        kinds = np.where(random.random(count) < 0.7, usual, random.integers(4, size=count))
        row[:] = np.choose(kinds, [prior, prior, scale * scores, coordinate.locate(sizes, values)])
        np.copyto(row, scores, where=~np.isfinite(row))
        values[coordinate.name] = coordinate.place(row, values)[0]
    return points


def _swapped(posterior: Posterior, modes: list[Mode], random: np.random.Generator, most: int) -> list[Array]:
    """Modes with the values of two like unknowns exchanged, or one's sign changed, as when labels switch."""
    kinds = [outline(own.unknown.prior) for own in posterior.coordinates]
    pairs = [pair for pair in combinations(range(len(kinds)), 2) if kinds[pair[0]] == kinds[pair[1]]]
    found = []
    for mode in modes:
        for one, other in pairs:
            found.append(mode.centre.copy())
            found[-1][[one, other]] = mode.centre[[other, one]]
        found += [*(mode.centre * (1 - 2 * np.eye(len(kinds)))), -mode.centre]
    return [found[at] for at in random.permutation(len(found))[:most]]


def _climb(posterior: Posterior, points: Array, cases: Array, peaks: list[list[Mode]], end: float) -> None:
    """Add to each case's peaks the new ones that lie above its starts."""
    size = points.shape[1]
    units, (first, second) = np.eye(size), _pairs(size)
    forward = _STEP * np.vstack((units, units[first] + units[second]))
    stencil = np.vstack((np.zeros(size), forward, -forward))
    axes, stalls = np.tile(0.3 * units, (len(points), 1, 1)), np.zeros(len(points))

    def log_density(places: Array) -> Array:
        return posterior.log_at(places.reshape(-1, size).T, cases.repeat(places.shape[1])).reshape(len(places), -1)

    for turn in range(_MOST_STEPS):
        logs = log_density(around := points[:, None] + stencil @ axes.transpose(0, 2, 1))
        change, step, is_fitted = _newton(logs, size)
        axes = axes @ change
        ahead = points[:, None] + _LENGTHS[:, None] * np.einsum("sij,sj->si", axes, step)[:, None]
        tried = np.hstack((logs, log_density(ahead)))
        points, heights = np.hstack((around, ahead))[np.arange(len(points)), tried.argmax(axis=1)], tried.max(axis=1)
        stalls = np.where(heights - logs[:, 0] > _STALLED, 0, stalls + 1)
        is_peak = stalls >= np.where(is_fitted, 1, 6)
        is_done = is_peak | (turn == _MOST_STEPS - 1 or posterior.budget.spent > end)
        log_masses = heights + np.linalg.slogdet(axes)[1]
        order = np.argsort(-heights)
        order = order[np.isfinite(log_masses[order])]
        live, rivals = [], {case: list(peaks[case]) for case in set(cases.tolist())}
        for at, inverse in zip(order, np.linalg.inv(axes[order]), strict=True):
            mode = Mode(points[at], axes[at], inverse, float(heights[at]), float(log_masses[at]), bool(is_peak[at]))
            if not any(_are_one(mode, other) for other in rivals[cases[at]]):
                rivals[cases[at]].append(mode)
                (peaks[cases[at]].append(mode) if is_done[at] else live.append(at))
        if not live:
            break
        points, axes, stalls, cases = points[live], axes[live], stalls[live], cases[live]


@cache
def _pairs(size: int) -> tuple[Array, ...]:
    return np.triu_indices(size, 1)


def _are_one(mode: Mode, other: Mode) -> bool:
    return (apart := other.distance(mode.centre)) < _SAME and (apart < _SAME / 4 or mode.distance(other.centre) < _SAME)


def _newton(logs: Array, size: int) -> tuple[Array, Array, Array]:
    """For each start: the change of axes, Newton's step along the new ones, and whether they had fitted already."""
    forward, backward = np.split(np.nan_to_num(logs[:, :1] - logs[:, 1:], nan=0.0).clip(-1e100, 1e100), 2, axis=1)
    bends, slopes = (forward + backward) / _STEP**2, (backward - forward)[:, :size] / (2 * _STEP)
    first, second = _pairs(size)
    curvature = bends[:, :size, None] * np.eye(size)
    curvature[:, first, second] = curvature[:, second, first] = (
        bends[:, size:] - bends[:, first] - bends[:, second]
    ) / 2
    sizes, turns = np.linalg.eigh(curvature)
    change = turns / np.sqrt(np.maximum(np.abs(sizes), _FLATTEST))[:, None]
    is_wide = np.abs(bends[:, :size]).max(axis=1) > _TOO_WIDE
    shrunk = np.eye(size) / np.sqrt(np.abs(bends[:, :size, None]).clip(1.0, 1e4))
    change = np.where(is_wide[:, None, None] | (np.abs(sizes).max(axis=1) > 1e8)[:, None, None], shrunk, change)
    steps = np.einsum("sij,si->sj", change, slopes * np.minimum(1.0, 1e4 / np.abs(bends[:, :size]).clip(1.0)))
    return change, steps, (sizes.min(axis=1) > 0.4) & (sizes.max(axis=1) < 2.5)
