"""One node, given the evidence: a treaty is solved for each row of the causes, and the rows are mixed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyddbp._aggregate.piecewise_law import InvalidError
from pyddbp._aggregate.reduction import Reducer
from pyddbp._engines.causes import Causes, Rule, cause_marginal, even_rules, gauss_rules, listed
from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import Settings
from pyddbp._engines.treaties.claim import Claim, simplified
from pyddbp._engines.treaties.count_mixture import CountMixture, mixed_count
from pyddbp._engines.treaties.lattice_solver import Chance, LatticeSolver, chance_of
from pyddbp._engines.treaties.marginals import Pair, mean_error, mixed
from pyddbp._engines.treaties.multiscale import Judge, Multiscale
from pyddbp._engines.treaties.normal_forms import NormalForms, Value
from pyddbp._engines.treaties.programme import Programme
from pyddbp._engines.treaties.treaty import Treaty, places_of
from pyddbp._errors import Unsuited, impossible_evidence
from pyddbp._language.core import Draw, Number, names_in
from pyddbp._language.folding import constant_value
from pyddbp._language.question import Finding, Question, weights_at
from pyddbp._program.algebra import substitute
from pyddbp._program.tails import domain_of
from pyddbp._results.accuracy import RARE, count_error
from pyddbp._results.build import from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: The longest scale has this share of the posterior above it.
_TOP_CHANCE = 1e-8
#: Layers that more claims than this reach on average are given an axis, if there is room, and not added up by bands.
_BUSY_LAYER = 25.0
#: Nominal nanoseconds to read the formulas for one row of the causes, and about the least that a whole row takes.
_READING_COST, _ROW_COST = 4e6, 2e7
#: Of the usual number of cells.
_SHARE_FOR_MEANS = 0.4
#: The share of rtol that each of several rows may take, and the weight of a row that is left out.
_MARGIN, _NO_ROW = 0.8, 1e-11
#: A cause that acts on the totals alone gets a row for each value, if it has no more than this.
_FEW_VALUES = 8
#: A posterior on fewer points of a rule than this has no shape to interpolate.
_LEAST_SCORES = 6
#: Rows of less weight than this are solved more roughly, but to no worse than that.
_SLIGHT_ROW, _ROUGHEST = 1e-4, 0.05


class Mixed(NamedTuple):
    marginal: Marginal
    log_evidence: float
    rows: int


class _Row:
    """The claims and the formulas, given the causes that shape them."""

    def __init__(self, owner: JointLaw, given: Mapping[str, float]) -> None:
        self._owner, programme = owner, owner.programme
        self.counts, self.log_weight = owner.counts_given(given)
        self.chance, self.error = Chance(0.0, 0.0, ()), 0.0
        self._pair: Pair | None = None
        if self.counts is None:
            return
        self._algebra, self.error = owner.algebra_given(given, self.counts)
        self._findings: list[tuple[Value, Finding | None]] = []
        for name, finding in programme.findings.items():
            if (value := self._algebra.values[name]).base:
                self._findings.append((value, finding))
            elif isinstance(value.shape, Number):
                seen = np.array(value.shape.value)
                self.log_weight += float(np.log(weights_at(seen, finding) if finding else seen))
        self.chance = (
            chance_of(self._treaty(None), self.counts, owner.settings) if self._findings else Chance(1.0, 1.0, ())
        )

    def pair(self, weight: float) -> Pair:
        owner = self._owner
        if self._pair is None:
            value = self._algebra.values[owner.name]
            for seen, finding in self._findings:
                if len(places := places_of(simplified(seen.shape), finding)) == 1 and seen.base:
                    value = self._algebra.given(value, seen.base, float(places[0]))
            if isinstance(value.shape, Number):
                return Pair(certain := from_points([value.shape.value], [1.0]), certain)
            assert self.counts is not None
            rtol = owner.settings.rtol
            settings = replace(owner.settings, rtol=max(rtol, min(rtol * (_SLIGHT_ROW / weight) ** 0.5, _ROUGHEST)))
            # Under evidence of a density, only rounding says how deep to look.
            depth = _TOP_CHANCE * (1e-4 if any(self.chance.densities) else max(self.chance.value, 1e-5))
            solver = LatticeSolver(self._treaty(value), self.counts, depth, settings)
            self._pair = Multiscale(solver, self.chance, _SHARE_FOR_MEANS if owner.judge is mean_error else 1.0).solve(
                owner.judge, settings.rtol * owner.margin
            )
        return self._pair

    def _treaty(self, target: Value | None) -> Treaty:
        assert self.counts is not None
        is_sharp = self._owner.judge is not mean_error
        banded = Treaty(self._algebra, target, self._findings, -math.inf, is_sharp)
        (sizes, *_), mean = self._algebra.claim.cells(4), self.counts.mean
        if not banded.bands or mean * sizes.masses[sizes.ends[:, 0] > banded.bands[-1].low].sum() <= _BUSY_LAYER:
            return banded
        quiet = [
            band.low for band in banded.bands if mean * sizes.masses[sizes.ends[:, 0] > band.low].sum() <= _BUSY_LAYER
        ]
        with_axes = Treaty(self._algebra, target, self._findings, min(quiet, default=math.inf), is_sharp)
        return with_axes if len(with_axes.quantities) <= 2 else banded


class JointLaw:
    def __init__(self, question: Question, judge: Judge, settings: Settings) -> None:
        (self.name,), self.question, self.judge, self.settings = question.query, question, judge, settings
        self.programme = programme = Programme(question)
        self._shaping = [name for name in programme.steps if name in programme.shaping | programme.outside]
        self._outer = {*self._shaping, *programme.behind([self.name])}
        self._algebras: dict[tuple[float, ...], tuple[NormalForms, float]] = {}
        self._rows: dict[tuple[float, ...], _Row] = {}
        #: The share of rtol that one row may take.
        self.margin, self._spent_before = 1.0, settings.budget.spent

    def solve(self) -> Mixed:
        """Take finer rules for the continuous causes until two agree."""
        programme = self.programme
        is_learnt = programme.observations or not programme.steps.keys().isdisjoint(
            [self.name, *self.question.evidence]
        )
        found, gap = None, math.inf
        for rule in even_rules() if is_learnt else gauss_rules():
            causes = self._listed(True, {}, rule)
            # What acts on the totals alone is better applied to their law, unless it takes few values.
            for name in programme.outside - programme.shaping - programme.of_count - {self.name}:
                if name in causes.scores or len(np.unique(causes.values.get(name, 0.0))) > _FEW_VALUES:
                    raise Unsuited
            budget = self.settings.budget
            row_cost = (budget.spent - self._spent_before) / len(self._rows) if self._rows else _ROW_COST
            if (
                sum(self._key(causes, at) not in self._rows for at in range(len(causes.log_weights))) * row_cost
                > budget.left
            ):
                break
            self.margin = _MARGIN if len(causes.log_weights) > 1 else 1.0
            before, found = found, self._mix(causes)
            if before:
                gap = max(
                    self.judge(found.marginal, before.marginal), abs(found.log_evidence - before.log_evidence) / RARE
                )
            if not causes.scores or gap <= self.settings.rtol:
                gap = gap if causes.scores else 0.0
                break
        if found is None:
            raise Unsuited
        count_error(found.marginal, gap)
        return found

    def _mix(self, causes: Causes) -> Mixed:
        rows = [self._row(causes, at) for at in range(len(causes.log_weights))]
        logs = causes.log_weights + np.array([row.log_weight for row in rows])
        chances = np.array([row.chance[:2] for row in rows]).reshape(-1, 2)
        densities = np.array([sum(row.chance.densities) for row in rows])
        if not (is_possible := (chances[:, 0] > 0) & (logs > -np.inf)).any():
            raise impossible_evidence(self.question.evidence)
        # A probability outweighs any density.
        logs[densities > densities[is_possible].min()] = -np.inf
        weights, rough_weights = np.exp(logs - logs.max()) * np.maximum(chances.T, 0.0)
        total, ends, shares = weights.sum(), [weights], (1.0,)
        if self.name in self.programme.steps:
            best, rough = (self._cause(causes, own) for own in (weights, rough_weights))
        else:
            (kept,) = (weights > _NO_ROW * total).nonzero()
            bests, roughs, shares = zip(*(rows[at].pair(weights[at] / total) for at in kept), strict=True)
            best, rough = mixed(weights[kept], bests, 1), mixed(rough_weights[kept] + 1e-300, roughs, 2)
            if causes.scores:
                ends.append(weights * np.bincount(kept, [own.isf(0.01) ** 2 for own in bests], len(rows)))
        errors = abs(rough_weights.sum() / total - 1) / RARE, *map(causes.end_share, ends), *(row.error for row in rows)
        return Mixed(
            count_error(best, max(shares) * self.judge(best, rough), *errors),
            float(logs.max() + np.log(total)),
            len(rows),
        )

    def _cause(self, causes: Causes, weights: Array) -> Marginal:
        values = causes.values[self.name]
        if self.name not in causes.continuous:
            return from_points(values, weights, self.question.definitions.labels.get(self.name))
        form = self.programme.steps[self.name]
        if self.name not in causes.scores or names_in(form) or self.name in self.question.evidence:
            raise Unsuited
        assert isinstance(form, Draw)
        scores, position = np.unique(causes.scores[self.name][weights > 0], return_inverse=True)
        if len(scores) < _LEAST_SCORES:
            raise Unsuited
        given, totals = list(map(constant_value, form.parameters)), np.bincount(position, weights[weights > 0])
        return cause_marginal(form.family, given, domain_of(form, {}), scores, totals)

    def _key(self, causes: Causes, at: int) -> tuple[float, ...]:
        return tuple(float(values[at]) for values in causes.values.values())

    def _row(self, causes: Causes, at: int) -> _Row:
        if (key := self._key(causes, at)) not in self._rows:
            self.settings.progress("solving the treaties", at / len(causes.log_weights))
            self._rows[key] = _Row(self, dict(zip(causes.values, key, strict=True)))
        return self._rows[key]

    def _listed(self, is_outer: bool, given: Mapping[str, float], rule: Rule) -> Causes:
        steps = {name: form for name, form in self.programme.steps.items() if (name in self._outer) == is_outer}
        observations = {
            name: seen
            for name, seen in self.programme.observations.items()
            if self._outer.issuperset(names_in(seen.form)) == is_outer
        }
        return listed(steps, self.question.evidence, observations, given, rule)

    def counts_given(self, given: Mapping[str, float]) -> tuple[CountMixture | None, float]:
        return mixed_count(self.programme.count, partial(self._listed, False, given), self.settings.rtol)

    def algebra_given(self, given: Mapping[str, float], counts: CountMixture) -> tuple[NormalForms, float]:
        """Also the error of the law of a claim, if that had to be solved."""
        key = (*(given[name] for name in self._shaping), counts.mean if counts.mean > _BUSY_LAYER else 0.0)
        if key not in self._algebras:
            programme, numbers = self.programme, {name: Number(given[name]) for name in self._shaping}
            reducer = Reducer(self.name, solve_form, self.settings.rtol, False, None)
            lists = {name: substitute(entry, numbers) for name, entry in programme.lists.items()}
            terms = [substitute(total.entry, numbers) for total in programme.totals.values()]
            try:
                claim = Claim(lists, terms, reducer, max(counts.mean, 1.0) ** 0.5)
            except InvalidError:
                raise Unsuited from None
            algebra = NormalForms(
                claim, {name: total.kind for name, total in programme.totals.items()}, counts if key[-1] else None
            )
            for name, form in programme.formulas.items():
                algebra.values[name] = algebra.read(substitute(form, numbers))
            self.settings.budget.spend(_READING_COST)
            self._algebras[key] = algebra, reducer.error
        return self._algebras[key]
