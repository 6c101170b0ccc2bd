"""List the combinations of the causes, weigh them by the evidence, and mix each effect over them."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._discretize.factors.likelihoods import FAINT
from pyddbp._engines.causes import cause_marginal
from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._engines.listing.combinations import Combinations
from pyddbp._engines.listing.continuous import COMPOUNDS, quadrature_for
from pyddbp._engines.listing.effects import ListedEffect
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw
from pyddbp._language.question import Between, Exactly, Question, Weights
from pyddbp._program.rewriting import merge_branches
from pyddbp._program.tails import node_domains
from pyddbp._results.accuracy import RARE, count_error, discrepancy
from pyddbp._results.build import from_points
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: Weights whose total is less than this may have lost digits to underflow.
_LEAST_WEIGHT = 1e-200
#: Each round halves a step. This many resolve a posterior that is ten thousand times as narrow as its prior.
_MOST_ROUNDS = 14


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    definitions = question.definitions
    if definitions.observations or COMPOUNDS.isdisjoint(map(type, definitions.nodes.values())):
        return None
    try:
        with np.errstate(all="ignore"):
            listing = Listing(question, settings)
    except Unsuited:
        return None
    causes = "the causes take few values or quadrature points" if listing.rules else "every cause takes few values"
    reason = f"{causes}, so their combinations are listed and no table is needed"
    return Plan("bfe", reason, listing.solve, lambda: [f"Combinations: {listing.combinations:,}."])


class Listing:
    """Every node is a cause, which is listed, or an effect, which no node names unless it is observed."""

    def __init__(self, question: Question, settings: Settings) -> None:
        question, self._quadrature = quadrature_for(question)
        self._question, self._settings, self._rtol = question, settings, settings.rtol
        self.rules = self._quadrature.rules
        self._ranges = node_domains(question.definitions) if self.rules else {}
        self._effects: dict[str, ListedEffect] = {}
        self._findings: dict[str, Exactly | Between] = {}
        self._list()
        self._wanted = [name for name in question.query if not self.rules or self._is_worth_reading(name)]
        if self.rules and not self._wanted:
            raise Unsuited

    def _list(self) -> None:
        self._causes = causes = Combinations(self._settings.max_memory, self._quadrature)
        for name, definition in self._question.definitions.nodes.items():
            form, finding = merge_branches(definition), self._question.evidence.get(name)
            if causes.add(name, form):
                if finding is not None:
                    causes.observe(name, finding)
                continue
            if isinstance(finding, Weights):
                raise Unsuited
            if name not in self._effects:
                self._effects[name] = ListedEffect(name, form, self._settings)
            self._effects[name].follow(causes)
            if finding is not None:
                self._observe(name, finding)
        self.combinations = causes.weights.size

    def _observe(self, name: str, finding: Exactly | Between) -> None:
        self._findings[name] = finding
        if isinstance(finding, Exactly):
            self._causes.values[name] = finding.value
        elif name in self._question.query or finding.high == -finding.low == math.inf:
            raise Unsuited

    def _is_worth_reading(self, name: str) -> bool:
        """Beside rules. Cells serve a node better if they need no compound sum for it, or if it has no points here."""
        if type(self._question.definitions.nodes[name]) in COMPOUNDS or not self._findings:
            return type(self._question.definitions.nodes[name]) in COMPOUNDS
        if name in self.rules:
            return self._causes.values[name].size == self._causes.counts[name].size
        return name in self._effects or name in self._question.evidence or self._ranges[name].values is not None

    def solve(self) -> Answer | None:
        """None if the answer would not be within rtol, or if there is none."""
        try:
            with np.errstate(all="ignore"):
                for rounds in range(1, _MOST_ROUNDS + 1):
                    if found := self._attempt():
                        found.diagnostics["rounds"] = rounds
                        return found
                    self._list()
        except Unsuited:
            pass
        return None

    def _attempt(self) -> Answer | None:
        """None if the rules were too coarse, and have been refined."""
        log_evidence, distances = self._weigh()
        shared = max([effect.error for effect in self._effects.values()], default=0.0)
        if not shared <= self._rtol:
            raise Unsuited
        posteriors = {name: self._causes.weights_of(own.shape) for name, own in self._causes.counts.items()}
        is_short = any(any(self._quadrature.is_cut_short(name, own)) for name, own in posteriors.items())
        if is_short or self._is_coarse(distances):
            self._refine(distances, posteriors)
            return None
        marginals, cells, shared = {}, 0, max(shared, sum(self._quadrature.errors(distances)))
        for done, name in enumerate(self._wanted):
            self._settings.progress("solving", done / len(self._wanted))
            if (read := self._marginal(name)) is None:
                self._refine([1.0] * (len(distances) - 1) + [0.0], posteriors)
                return None
            marginal, size, distances = read
            if self._is_coarse(distances):
                self._refine(distances, posteriors)
                return None
            marginals[name] = count_error(marginal, shared, sum(self._quadrature.errors(distances)))
            if not marginal.error <= self._rtol:
                raise Unsuited
            cells = max(cells, size)
        self._settings.progress("solving", 1.0)
        diagnostics = {"variables": len(self._question.definitions.nodes), "cells": cells}
        diagnostics |= {"entropy_error": 0, "combinations": self.combinations}
        return Answer("bfe", marginals, log_evidence if self._question.evidence else 0.0, diagnostics)

    def _is_coarse(self, distances: list[float]) -> bool:
        return not sum(self._quadrature.errors(distances)) <= self._rtol

    def _refine(self, distances: list[float], posteriors: dict[str, Array]) -> None:
        if not self._quadrature.refine(self._quadrature.errors(distances), self._rtol, posteriors):
            raise Unsuited

    def _weigh(self) -> tuple[float, list[float]]:
        """Make the weights the posterior. Give the log of the evidence's probability, and the rivals' distances."""
        causes, prior = self._causes, self._causes.weights
        log_evidence, log_rarity = self._weigh_findings(deep=False)
        if log_rarity < math.log(FAINT) and self._findings:
            causes.weights = prior
            log_evidence, _ = self._weigh_findings(deep=True)
        if not math.isfinite(log_evidence):
            raise Unsuited
        return log_evidence, [abs(np.log(rival.sum())) / RARE for rival in causes.rivals()]

    def _weigh_findings(self, deep: bool) -> tuple[float, float]:
        """The log of the evidence's probability, and the same free of units."""
        causes, log_evidence, log_units = self._causes, self._normalise(), 0.0
        for done, (name, finding) in enumerate(self._findings.items() if log_evidence > -math.inf else ()):
            self._settings.progress("weighing the evidence", done / len(self._findings))
            likelihood, unit = self._effects[name].likelihood(finding, deep)
            causes.weights = causes.weights * likelihood
            log_evidence += self._normalise()
            log_units += math.log(unit) if unit else -math.inf
            if log_evidence == -math.inf:
                break
        return log_evidence, log_evidence + log_units

    def _normalise(self) -> float:
        total = float(np.add.reduce(self._causes.weights, None))
        if not _LEAST_WEIGHT < total < math.inf:
            return -math.inf
        self._causes.weights = self._causes.weights / total
        return math.log(total)

    def _marginal(self, name: str) -> tuple[Marginal, int, list[float]] | None:
        """Also the number of its cells, and the rivals' distances. None if the rules are plainly too coarse."""
        causes = self._causes
        if name not in causes.values:
            read = self._effects[name].marginal(self._ranges, self._rtol, self._is_coarse)
            return read and (read.marginal, read.cells.size, read.distances)
        values = np.asarray(causes.values[name])
        best, *rivals = (self._of_cause(name, causes.weights_of(values.shape, own)) for own in (None, *causes.rivals()))
        assert best is not None
        return best, values.size, [math.inf if own is None else discrepancy(best, own) for own in rivals]

    def _of_cause(self, name: str, weights: Array) -> Marginal | None:
        definitions, causes = self._question.definitions, self._causes
        if not np.count_nonzero(weights):
            return None
        if name not in self.rules:
            return from_points(np.ravel(causes.values[name]), weights, definitions.labels.get(name))
        draw, points = merge_branches(definitions.nodes[name]), weights.nonzero()[0]
        assert type(draw) is Draw
        given = [float(np.ravel(causes.evaluate(part))[0]) for part in draw.parameters]
        scores = self.rules[name].step * self.rules[name].counts
        if len(points) < 3:
            return from_points(draw.family.at_score(scores[points], *given), weights[points])
        # A rival keeps only every second or fourth point.
        kept = slice(points[0], points[-1] + 1, int(np.diff(points).min()))
        return cause_marginal(draw.family, given, self._ranges[name], scores[kept], weights[kept])
