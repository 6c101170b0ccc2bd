"""A study's marginals or means, at given levels of refinement."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyddbp._engines.interface import Mean, Settings
from pyddbp._engines.sampler.proposal import effective_size
from pyddbp._engines.slices.chain import TotalReading
from pyddbp._engines.slices.line import Line
from pyddbp._engines.slices.lines import PortfolioLines
from pyddbp._engines.slices.readout import CellPosterior, along_axis, marginal_of
from pyddbp._engines.slices.scatter import ScatteredSlices
from pyddbp._engines.slices.slicing import MANY_LINES, Levels
from pyddbp._engines.slices.spacing import RoughMasses
from pyddbp._engines.slices.study import SlicedQuestion
from pyddbp._engines.slices.sweep import Sweep, Sweeping, moments, outline
from pyddbp._engines.slices.total import TotalCells
from pyddbp._errors import Unsuited
from pyddbp._language.core import Ref
from pyddbp._results.build import from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: At fineness 1, a line's cells are this many normal scores wide. Each level of "cells" doubles the fineness.
_CELL_STEP = 0.35
#: The first band's radius, in spreads. Given the total's value, the posterior of a long line ends in a cliff far out.
_RADIUS, _RADIUS_AT_A_VALUE = 10.0, 40.0
#: The masses of one batch of slices, and the bytes that each takes with all its copies.
_BATCH, _BYTES_PER_MASS = 2**19, 40
#: A slice drops the masses that weigh under this share of an average slice's posterior. Sobol points limit the accuracy
#: anyway, so there the share is the second figure times rtol.
_LEAST, _LEAST_SCATTERED = 1e-14, 1e-5
#: Evidence on the total that is less likely than this needs deeper tails than the cells have.
_RAREST = 1e-9
#: A probability that is lost counts as an error of this many times itself: the least that is vouched for is 1e-4.
_LOSS_TO_ERROR = 1e3
#: The scores between which a cause's posterior is read.
_CAUSE_EDGES = np.linspace(-7.5, 7.5, 121)
#: Sobol points are fitted to the evidence, at most so often, until this share of them is effective.
_MOST_FITS, _WELL_AIMED = 5, 0.1


class SliceProbe(NamedTuple):
    """The total's rough centre and spread, and how each axis moves it and each line: [axes] and [axes, lines]."""

    centre: float
    spread: float
    gradient: Array
    slopes: Array


@dataclass(slots=True)
class SliceSolution:
    marginals: dict[str, Marginal]
    means: dict[str, Mean]
    log_evidence: float
    #: The error that no refinement would show.
    error: float
    sweep: Sweep
    reading: TotalReading
    #: Where the next cells should be dense: the posterior of the total, and of each line that is wanted.
    sketches: dict[str | None, RoughMasses] = field(default_factory=dict)


class SliceSolver:
    def __init__(self, study: SlicedQuestion, settings: Settings) -> None:
        self._study, self._settings = study, settings
        survey = study.slicing.survey()
        if not np.isfinite(survey.log_weights).any():
            raise Unsuited
        self._lines = [Line(name, study, survey, settings) for name in study.lines]
        lines = self._lines_cut(0, {})
        self._cut = {0: lines}
        values = lines.values(study.addends, survey.causes)
        slicing, probe = study.slicing, self._probe(lines, np.zeros(study.slicing.size))
        if slicing.size:
            is_read = not study.for_means and any(study.moves(Ref(name)) for name in study.terms)
            is_dear = any(line.has_dear_rows for line in self._lines)
            slicing.turn(
                probe.gradient, probe.slopes, slicing.continuous if is_read or is_dear else [], bool(study.watched)
            )
        self._total = TotalCells(study, lines, values, probe.centre, probe.spread)
        terms = dict.fromkeys(term for own in study.terms.values() for term in own.items())
        self._varying = [(line, form) for line, form in terms if study.for_means and study.varies(form)]

    def _probe(self, lines: PortfolioLines, at: Array) -> SliceProbe:
        study, slicing = self._study, self._study.slicing
        steps = at + np.vstack([np.zeros(slicing.size), np.eye(slicing.size), -np.eye(slicing.size)])
        slices = slicing.at(steps, np.zeros(len(steps)), 1, None)
        values = lines.values(study.addends, slices.causes)
        anchors, centre, spread, _ = outline(lines.cells(values[0], 0.0), lines.masses(slices)[0], values)
        weights = np.exp(slices.log_weights - slices.log_weights.max()).reshape(-1, len(steps))
        weights = np.nan_to_num(weights / weights.sum(axis=0))
        centre, spread = ((weights * own.reshape(weights.shape)).sum(axis=0) for own in (centre, spread))
        ahead, behind = slice(1, slicing.size + 1), slice(slicing.size + 1, len(steps))
        gradient = 0.5 * (centre[ahead] - centre[behind])
        return SliceProbe(
            float(centre[0]), math.hypot(spread[0], *gradient), gradient, anchors[ahead] - anchors[behind]
        )

    def explore(self, levels: Levels) -> SliceSolution:
        """A first solution, which shows where cells and Sobol points are wanted."""
        self._aim()
        found, slicing = self.solve(levels, None), self._study.slicing
        for _ in range(_MOST_FITS if self._study.portfolio.question.evidence else 0):
            if slicing.scatter is None:
                break
            points = np.vstack([own.scores[:: own.length] for own, _ in found.sweep.weighed]) @ slicing.basis
            weights = np.concatenate([after.reshape(-1, own.length).sum(axis=1) for own, after in found.sweep.weighed])
            slicing.scatter.fit(points, weights)
            self._aim()
            if effective_size(weights) > _WELL_AIMED * len(weights):
                break
            found = self.solve(levels, found)
        if found.sketches.keys() - {None}:
            self._cut[0] = self._lines_cut(0, found.sketches)
        return found

    def _aim(self) -> None:
        """At both tails of the total, of each cause and of each line that is read; and at what any line does alone."""
        study, slicing = self._study, self._study.slicing
        if isinstance(slicing.scatter, ScatteredSlices):
            probe = self._probe(self._cut[0], slicing.basis @ slicing.scatter.posterior.mean)
            slopes, axes = probe.slopes[:, :-1].T, np.eye(slicing.size)[: len(slicing.axis_of)]
            tails = np.vstack([probe.gradient, axes, slopes[[name in study.watched for name in study.lines]]])
            slicing.scatter.aim(np.vstack([tails, -tails, *[slopes] * (len(slopes) < MANY_LINES)]) @ slicing.basis)

    def _lines_cut(self, level: int, sketches: Mapping[str | None, RoughMasses]) -> PortfolioLines:
        study = self._study
        partitions = [line.cut(_CELL_STEP / 2**level, sketches.get(line.name)) for line in self._lines]
        return PortfolioLines(self._lines, partitions, study.dependences, study.slicing, study.portfolio.formulas)

    def work(self, levels: Levels, like: SliceSolution) -> float:
        """If each cell of each slice costs what it did in another solution. Listed causes are not counted."""
        slicing, cells = self._study.slicing, self._cut[0].size * 2 ** levels["cells"]
        per_cell = like.sweep.work / (like.sweep.count * len(like.sweep.posterior))
        return float(per_cell * cells * slicing.length(levels) * slicing.count(levels))

    def memory(self, levels: Levels) -> float:
        cells = self._cut[0].size * 2 ** levels["cells"]
        return _BYTES_PER_MASS * max(_BATCH, cells * self._study.slicing.length(levels)) * (1 + 2 * bool(self._varying))

    def solve(self, levels: Levels, last: SliceSolution | None, half: SliceSolution | None = None) -> SliceSolution:
        """The `last` solution shows where cells are wanted. The one with `half` as many Sobol points is added to."""
        study, total, sketches, level = self._study, self._total, last.sketches if last else {}, levels["cells"]
        if level not in self._cut:
            self._cut[level] = self._lines_cut(level, sketches)
        lines, slicing = self._cut[level], study.slicing
        reading = half.reading if half else total.reading(2**level, sketches.get(None), last.sweep if last else None)
        rarity = min(last.sweep.chance * total.unit() / last.sweep.prior, 1.0) if last else 1e-3
        least = rarity * (_LEAST_SCATTERED * self._settings.rtol / 2**level if slicing.scatter else _LEAST)
        radius = _RADIUS_AT_A_VALUE if total.has_spikes and study.watched and not slicing.scatter else _RADIUS
        sweeping = Sweeping(
            lines, *total.cells_of(lines), study.addends, reading, total.likelihood, 2**level, radius, least,
            self._varying, bool(study.terms), "lead" in levels, levels.get("points") == 0, self._settings,
        )  # fmt: skip
        log_unit = last.sweep.log_unit + math.log(last.sweep.prior) if last else -math.inf
        sweep = half.sweep.copy() if half else Sweep.empty(lines.size, len(reading.likelihood), log_unit)
        sweeping.run(slicing.fibres(levels, _BATCH // lines.size, half is not None), sweep)
        if last is None and not sweep.chance and total.take_spikes():
            return self.solve(levels, None)
        if not _RAREST * sweep.prior < sweep.chance * total.unit() < math.inf:
            raise Unsuited
        lost = (sweep.unlisted + sweep.at_ends + total.beyond(reading, sweep)) / sweep.chance
        error = max([_LOSS_TO_ERROR * lost, *(line.error for line in self._lines)])
        error += sum(dependence.factors.misfit for dependence in study.dependences)
        # A grid's weights sum to 1, and those of Sobol points average 1.
        chance = sweep.chance / (slicing.count(levels) if slicing.scatter else 1)
        found = SliceSolution({}, {}, sweep.log_unit + math.log(chance), error, sweep, reading)
        posterior, sketch = total.posterior(reading, sweep)
        found.sketches |= {} if sketch is None else {None: sketch}
        for name in filter(study.is_readable, study.wanted):
            if study.for_means and name in study.terms:
                found.means[name] = self._mean(name, lines, sweep)
            elif marginal := self._marginal(name, posterior, lines, found):
                found.marginals[name] = marginal
        if self._settings.means_are_parts and found.means:
            average = np.abs([mean.value for mean in found.means.values()]).mean()
            found.means = {name: _as_part(mean, average) for name, mean in found.means.items()}
        return found

    def _mean(self, name: str, lines: PortfolioLines, sweep: Sweep) -> Mean:
        mean = allowed = far = 0.0
        for line, form in self._study.terms[name].items():
            posterior = sweep.posterior[lines.spans[line]]
            if (line, form) in sweep.moments:
                first, size, second = sweep.moments[line, form] / sweep.chance
            else:
                values = lines.values_of(line, form, {})[0]
                first, size, second = moments(values, posterior) / sweep.chance
                far += moments(values, posterior * lines.is_far(line)[:, None])[1] / sweep.chance
            mean += first
            allowed = math.hypot(allowed, min(size, math.sqrt(abs(second - first**2))) + 1e-6 * size)
        # A tail so long that its last cells matter has more beyond them.
        return Mean(float(mean), float(far / allowed) if far else 0.0, allowed)

    def _marginal(
        self, name: str, of_total: CellPosterior, lines: PortfolioLines, found: SliceSolution
    ) -> Marginal | None:
        portfolio, sweep = self._study.portfolio, found.sweep
        labels, line = portfolio.question.definitions.labels.get(name), portfolio.narrow.get(name)
        posterior: CellPosterior | None
        if name in portfolio.stems:
            variable, posterior = portfolio.stems[name], of_total
        elif line is not None:
            variable, posterior = line, lines.posterior(line, sweep.posterior)
            if posterior is None:
                return None
            if posterior.masses[is_wide := posterior.highs > posterior.lows].sum() > 1e-9 * sweep.chance:
                edges = np.append(posterior.lows[is_wide], posterior.highs[is_wide][-1])
                found.sketches[line] = RoughMasses(edges, posterior.masses[is_wide])
        elif self._study.moves(Ref(name)):
            (variable,) = portfolio.sources(Ref(name))
            posterior = self._of_cause(variable, sweep)
        else:
            parts = [(self._in_slices(name, slices.causes, after), after) for slices, after in sweep.weighed]
            values, masses = map(np.concatenate, zip(*parts, strict=True))
            return from_points(values, np.maximum(masses, 0.0), labels)
        curve = portfolio.formulas.written_out(Ref(name), variable)
        return marginal_of(posterior, curve, portfolio.domains[name], labels)

    def _in_slices(self, name: str, causes: Mapping[str, Array], like: Array) -> Array:
        return np.broadcast_to(self._study.portfolio.formulas.evaluator(causes)(Ref(name)), like.shape)

    def _of_cause(self, name: str, sweep: Sweep) -> CellPosterior:
        slicing = self._study.slicing
        scores, prior, after = (
            np.concatenate(own)
            for own in zip(
                *((s.scores[:, slicing.axis_of[name]], s.rule_weights, after) for s, after in sweep.weighed),
                strict=True,
            )
        )
        nodes, position = np.unique(scores.round(9), return_inverse=True)
        ratios = np.bincount(position, after) / np.bincount(position, prior)
        masses = along_axis(nodes, np.log(np.maximum(ratios, 1e-12 * ratios.max())), _CAUSE_EDGES)
        edges = slicing.cause_at(name, _CAUSE_EDGES, {})
        return CellPosterior(edges[:-1], edges[1:], masses, np.zeros(len(masses), dtype=bool))


def _as_part(mean: Mean, average: float) -> Mean:
    allowed = max(abs(mean.value), average) or mean.allowed
    return Mean(mean.value, mean.error and mean.error * mean.allowed / allowed, allowed)
