"""List the combinations of the causes, weigh them by the evidence, and mix each effect over them."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._discretize.factors.likelihoods import FAINT
from pyddbp._discretize.refinement.readout import point_marginal
from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._engines.listing.causes import Causes, NotListedError
from pyddbp._engines.listing.effects import Effect
from pyddbp._language.core import Aggregate
from pyddbp._language.question import Between, Exactly, Question, Weights
from pyddbp._program.rewriting import merge_branches
from pyddbp._results.marginal import Marginal

#: Weights whose total is less than this may have lost digits to underflow.
_LEAST_WEIGHT = 1e-200


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    if (listing := Listing.of(question, settings)) is None:
        return None
    reason = "every cause takes few values, so their combinations are listed and no table is needed"
    return Plan("bfe", reason, listing.solve, lambda: [f"Combinations: {listing.combinations:,}."])


class Listing:
    """Every node is a cause, which takes few values, or an effect, which no node names unless it is observed."""

    def __init__(self, question: Question, settings: Settings) -> None:
        self._question, self._rtol, self._progress = question, settings.rtol, settings.progress
        self._causes = causes = Causes(settings.max_memory)
        self._effects: dict[str, Effect] = {}
        self._findings: dict[str, Exactly | Between] = {}
        for name, definition in question.definitions.nodes.items():
            form, finding = merge_branches(definition), question.evidence.get(name)
            if causes.add(name, form):
                if finding is not None:
                    causes.observe(name, finding)
                continue
            if isinstance(finding, Weights):
                raise NotListedError
            self._effects[name] = Effect(name, form, causes, settings)
            if finding is not None:
                self._observe(name, finding)
        self.combinations = causes.weights.size

    @classmethod
    def of(cls, question: Question, settings: Settings) -> Listing | None:
        definitions = question.definitions
        if definitions.observations or Aggregate not in map(type, definitions.nodes.values()):
            return None
        try:
            with np.errstate(all="ignore"):
                return cls(question, settings)
        except NotListedError:
            return None

    def _observe(self, name: str, finding: Exactly | Between) -> None:
        self._findings[name] = finding
        if isinstance(finding, Exactly):
            self._causes.values[name] = finding.value
        elif name in self._question.query or finding.high == -finding.low == math.inf:
            raise NotListedError

    def solve(self) -> Answer | None:
        """None if the answer would not be within rtol, or if there is none."""
        try:
            with np.errstate(all="ignore"):
                return self._solve()
        except NotListedError:
            return None

    def _solve(self) -> Answer:
        prior = self._causes.weights
        log_evidence, log_rarity = self._weigh(deep=False)
        if log_rarity < math.log(FAINT) and self._findings:
            self._causes.weights = prior
            log_evidence, _ = self._weigh(deep=True)
        error = max([effect.error for effect in self._effects.values()], default=0.0)
        if not (math.isfinite(log_evidence) and error <= self._rtol):
            raise NotListedError
        marginals, cells = {}, 0
        for done, name in enumerate(self._question.query):
            self._progress("solving", done / len(self._question.query))
            marginals[name], size = self._marginal(name)
            marginals[name]._error, cells = max(marginals[name]._error, error), max(cells, size)
            if not marginals[name]._error <= self._rtol:
                raise NotListedError
        self._progress("solving", 1.0)
        diagnostics = {"rounds": 1, "variables": len(self._question.definitions.nodes), "cells": cells}
        diagnostics |= {"entropy_error": 0, "combinations": self.combinations}
        return Answer("bfe", marginals, log_evidence if self._question.evidence else 0.0, diagnostics)

    def _weigh(self, deep: bool) -> tuple[float, float]:
        """Make the weights the posterior. Give the log of the evidence's probability, and the same free of units."""
        causes, log_evidence, log_units = self._causes, self._normalise(), 0.0
        for done, (name, finding) in enumerate(self._findings.items() if log_evidence > -math.inf else ()):
            self._progress("weighing the evidence", done / len(self._findings))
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

    def _marginal(self, name: str) -> tuple[Marginal, int]:
        """Also the number of its cells."""
        if name not in self._causes.values:
            marginal, cells = self._effects[name].marginal()
            return marginal, cells.size
        values = np.asarray(self._causes.values[name])
        labels = self._question.definitions.labels.get(name)
        return point_marginal(values.ravel(), self._causes.weights_of(values.shape), labels), values.size
