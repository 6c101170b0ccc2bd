"""Read nodes from bundles of lines and points, with more of them until their scrambles agree.

A formula in the shared unknowns gets lines along its own direction, each of which is integrated exactly, so that far
tails keep their relative accuracy. Any other node has an inner integral that does the same, and takes plain points.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from pyddbp._engines.learning.bundles import Bundle, BundleSample, Maps
from pyddbp._engines.learning.cells import PosteriorCells
from pyddbp._engines.learning.modes import Mode
from pyddbp._engines.learning.posterior import Posterior, WeightedRows
from pyddbp._engines.learning.readings import Direct, NodeReader
from pyddbp._engines.learning.tallies import Outcome, first_cells, tallied
from pyddbp._results.accuracy import count_error, discrepancy, figures
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: Scrambles enough to show an error; the first lines or points in each; and the rows that fit the cache.
_SCRAMBLES, _FIRST_LINES, _FIRST_POINTS, _ROWS_AT_ONCE = 8, 32, 256, 1 << 14
#: With more lines of the maps alone than this for each weighed one, the weights make nearly all the noise.
_MOST_RATIO = 16
#: The points that a job of lines takes at the least, and those that show what one costs.
_LEAST_LINE_POINTS, _PRICED_POINTS = 8000, 256
#: With so many lines or points, what two sets of cells disagree on is no longer noise.
_MANY = 512
#: The error that is reported, in standard errors of the worst figure.
_STANDARD_ERRORS = 3.0
#: Cells at the default rtol, and the normal score that they reach.
_CELLS, _REACH = 56, 5.2
#: The share of the work that may go to fitting the maps.
_FITTING = 0.15
#: The error falls at about this power of the points: between the half of random ones and the 1 of the best case.
_RATE = 0.85
#: A few lines with this step and reach show how few nodes will do. Both grow finer, so often, if they do not suffice.
_PILOT_LINES, _PILOT_STEP, _PILOT_REACH, _PILOT_TRIES = 16, 0.2, 8.0, 5
#: The multiples of the pilot's step that are tried.
_STRIDES = 4, 3, 2
#: A node at the end of the lines is left out if it has less than this share of the weight.
_FAINT = 1e-8
#: Nodes share lines if the cosine between their directions is at least this.
_PARALLEL = 0.995
#: Points in the first rule for a forecast.
_FORECAST_POINTS = 8192


@dataclass(slots=True)
class _Job:
    bundle: Bundle
    readings: dict[str, NodeReader] = field(default_factory=dict)
    cells: dict[str, PosteriorCells] = field(default_factory=dict)
    #: The error of each node from the step along the lines.
    biases: dict[str, float] = field(default_factory=dict)
    sums: dict[str, Array] = field(default_factory=dict)
    #: Above 1, the maps' own distribution comes from so many times the lines, and the weighed ones only correct it.
    ratio: int = 1
    #: Lines or points in each scramble, their total weight, and the work that they took.
    count: int = 0
    weight: float = 0.0
    work: float = 0.0
    #: The further work that its worst node is expected to need.
    needed: float = 0.0


class Scatter:
    def __init__(self, posterior: Posterior, modes: list[Mode], work: float) -> None:
        self._posterior, self._budget = posterior, posterior.budget
        self._maps = Maps(posterior, modes, _FITTING * work)

    def solve(self, readings: Mapping[str, NodeReader], rtol: float, end: float, patience: float) -> Outcome:
        """Stop when `end` is spent, or at `patience` if some node plainly will not reach rtol by then."""
        budget, found = self._budget, Outcome()
        if not self._maps.maps:
            return found
        jobs = self._jobs(readings)
        if len(jobs) * _LEAST_LINE_POINTS * self._point_cost(True) > end - budget.spent:
            jobs = [_Job(Bundle(), dict(readings))]
        pending = jobs
        is_lost = False
        while pending:
            job = min(pending, key=lambda own: own.work)
            # A job that has not begun is taken to need as much as the others.
            needs = [own.work + own.needed for own in jobs if own.count]
            needed = sum(own.needed if own.count else sum(needs) / len(needs) for own in pending) if needs else 0.0
            if needs and budget.spent + job.work > patience and (is_lost or budget.spent + needed > end):
                break
            self._advance(job, found, rtol, patience)
            if not job.cells or budget.spent + job.work > end:
                pending, is_lost = [own for own in pending if own is not job], is_lost or job.needed > 0
        if unread := {name: own for job in pending if not job.count for name, own in job.readings.items()}:
            self._advance(_Job(Bundle(), unread), found, rtol, patience)
        best = max(jobs, key=lambda own: own.count)
        found.log_evidence = float(np.log(best.weight / (best.count * _SCRAMBLES))) + self._maps.log_unit
        found.points = sum(own.count * len(own.bundle.nodes) for own in jobs) * _SCRAMBLES * len(self._maps.maps)
        return found

    def rows(self, level: int) -> WeightedRows:
        return self._maps.sample(Bundle(), (6, level), 0, _FORECAST_POINTS << min(level, 2)).rows

    def _advance(self, job: _Job, found: Outcome, rtol: float, patience: float) -> None:
        """Double a job, judge its nodes, and keep those that more lines would help."""
        if not job.count:
            self._prepare(job, rtol, patience)
            job.ratio = self._ratio() if job.bundle.directions else 1
        self._double(job)
        unfinished = {}
        for name, cells in job.cells.items():
            with suppress(ValueError):
                of_step, of_cells = job.biases.get(name, 0.0), _curve_error(cells, job.sums[name].sum(axis=0))
                marginal = count_error(_judged(cells, job.sums[name], job.readings[name].labels), of_step, of_cells)
                found.marginals[name] = marginal
                if marginal.error > max(rtol, of_step, of_cells * (job.count >= _MANY)):
                    unfinished[name] = cells
        worst = max((found.marginals[name].error for name in job.readings if name in found.marginals), default=0.0)
        job.cells, job.needed = unfinished, job.work * (float(np.clip(worst / rtol, 1, 1e9)) ** (1 / _RATE) - 1)

    def _jobs(self, readings: Mapping[str, NodeReader]) -> list[_Job]:
        jobs = [_Job(Bundle())]
        for name, own in readings.items():
            job = jobs[0]
            if isinstance(own, Direct) and own.domain.values is None and not own.domain.step:
                directions = self._maps.directions(own)
                cosines = [min(map(abs, map(np.dot, directions, other.bundle.directions))) for other in jobs[1:]]
                if max(cosines, default=0.0) >= _PARALLEL:
                    job = jobs[1 + int(np.argmax(cosines))]
                else:
                    jobs.append(job := _Job(Bundle(directions)))
            job.readings[name] = own
        return [job for job in jobs if job.readings] or jobs

    def _prepare(self, job: _Job, rtol: float, patience: float) -> None:
        """Fit the cells, and the nodes along the lines."""
        count = round(_CELLS * max(1.0, 1e-3 / rtol) ** 0.25 * min(len(self._maps.maps), 4))
        step, reach = _PILOT_STEP, _PILOT_REACH
        if not job.bundle.directions:
            job.cells = first_cells(
                job.readings, self._maps.sample(job.bundle, (4,), 0, 1024).rows, count, _REACH, self._budget
            )
            return
        nodes, before = np.arange(-reach, reach, step), math.inf
        for _ in range(_PILOT_TRIES):
            rows = self._maps.sample(job.bundle._replace(nodes=nodes), (4,), 0, _PILOT_LINES).rows
            along = rows.weights.reshape(rows.shape).sum(axis=1)
            held = np.flatnonzero(along >= _FAINT * along.sum())
            grow = reach / 2 * (along[[0, -1]] > 10 * _FAINT * along.sum())
            low, high = nodes[held[0]] - grow[0] - 2 * step, nodes[held[-1]] + grow[1] + 2 * step
            job.cells = first_cells(job.readings, rows, count, _REACH, self._budget)
            finest = self._marginals(job, rows)
            for stride in _STRIDES:
                # The very nodes that would be used, since the error depends on their shifts and on where they end.
                job.bundle = job.bundle._replace(nodes=np.arange(low, high + step * stride, step * stride))
                coarse = self._marginals(job, self._maps.sample(job.bundle, (4,), 0, _PILOT_LINES).rows)
                job.biases = {
                    name: discrepancy(own, coarse[name]) if name in coarse else math.inf for name, own in finest.items()
                }
                if (worst := max(job.biases.values(), default=0.0)) <= rtol / 2:
                    break
            else:
                job.bundle = job.bundle._replace(nodes=np.arange(low, high + step, step))
                job.biases = {name: bias / 2 for name, bias in job.biases.items()}
            if grow.any():
                job.biases = dict.fromkeys(job.biases, math.inf)
            elif worst <= 2 * rtol or worst > before / 2 or self._budget.spent > patience:
                return
            else:
                step, before = step / 4, worst
            nodes = np.arange(low, high, step)

    def _marginals(self, job: _Job, rows: WeightedRows) -> dict[str, Marginal]:
        found = {}
        for name, sums in tallied(job.readings, job.cells, rows, 0.0, self._budget).items():
            with suppress(ValueError):
                found[name] = job.cells[name].marginal(sums)
        return found

    def _double(self, job: _Job) -> None:
        start, more = self._budget.spent, job.count or (_FIRST_LINES if job.bundle.directions else _FIRST_POINTS)
        for scramble in range(_SCRAMBLES):
            for sample in self._samples(job.bundle, scramble, job.count, more, True):
                job.weight += sample.rows.weights.sum()
                self._add(job, scramble, sample.rows, 1.0)
                if job.ratio > 1:
                    self._add(job, scramble, sample.of_maps, -1.0)
            if job.ratio > 1:
                for sample in self._samples(job.bundle, scramble, job.ratio * job.count, job.ratio * more, False):
                    self._add(job, scramble, sample.of_maps, 1 / job.ratio)
        job.count, job.work = job.count + more, job.work + self._budget.spent - start

    def _samples(
        self, bundle: Bundle, scramble: int, first: int, count: int, is_weighed: bool
    ) -> Iterator[BundleSample]:
        each = len(bundle.nodes) * len(self._maps.maps) * self._posterior.case_count
        size = min(count, 1 << max(_ROWS_AT_ONCE // each, 1).bit_length() - 1)
        for start in range(first, first + count, size):
            yield self._maps.sample(bundle, (5, scramble), start, size, is_weighed)

    def _add(self, job: _Job, scramble: int, rows: WeightedRows, factor: float) -> None:
        sums = tallied(job.readings, job.cells, rows, 1e-12, self._budget)
        job.cells = {name: job.cells[name] for name in sums}
        for name, own in sums.items():
            job.sums.setdefault(name, np.zeros((_SCRAMBLES, len(own))))[scramble] += factor * own

    def _point_cost(self, is_weighed: bool) -> float:
        start = self._budget.spent
        self._maps.sample(Bundle(), (4,), 0, _PRICED_POINTS, is_weighed)
        return (self._budget.spent - start) / _PRICED_POINTS

    def _ratio(self) -> int:
        """How many lines of the maps alone are worth taking for each that is weighed."""
        ratio = min(self._point_cost(True) / self._point_cost(False) / 2, _MOST_RATIO) if self._maps.is_close else 1
        return 1 << int(ratio).bit_length() - 1 if ratio >= 4 else 1


def _judged(cells: PosteriorCells, sums: Array, labels: tuple[str, ...] | None) -> Marginal:
    """The error over the scrambles is the jackknife's."""
    total = sums.sum(axis=0)
    best = cells.marginal(total, labels)
    without = [figures(cells.marginal(total - own, labels), best) for own in sums]
    errors = np.std([own[0] for own in without], axis=0) * math.sqrt(len(sums) - 1) / without[0][1]
    return count_error(best, _STANDARD_ERRORS * float(errors.max(initial=0.0)))


def _curve_error(cells: PosteriorCells, total: Array) -> float:
    if cells.domain.values is not None or (cells.domain.step and len(cells.edges) < _CELLS / 2):
        return 0.0
    # The curve through the cells errs as their width cubed at least, so with half as many it errs eight times as much.
    kept = np.append(np.arange(0, len(cells.edges) - 1, 2), len(cells.edges) - 1)
    merged = np.append(np.add.reduceat(total[:-2], np.append(0, kept + 1)), total[-2:])
    return discrepancy(cells.marginal(total), cells._replace(edges=cells.edges[kept]).marginal(merged)) / 6
