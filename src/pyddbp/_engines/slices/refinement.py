"""Refine the cells and each axis of the slices in turn, until one more step in any of them would change little."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyddbp._engines.interface import Settings
from pyddbp._engines.slices.readout import SMALLEST
from pyddbp._engines.slices.solver import Solution, Solver
from pyddbp._engines.slices.study import Study
from pyddbp._results.accuracy import discrepancy
from pyddbp._types import Array

#: A solution's error, as a multiple of its gap to the next finer one. It allows for errors that fall only threefold.
_CAUTION = 1.5
#: The same for twice as many Sobol points, which are kept. Their error is half the gap as a rule, and is audited too.
_CAUTION_IF_AUDITED = 0.7
#: The least probability that an audited answer vouches for.
_SMALLEST_IF_AUDITED = 1e-3
#: The most that one step multiplies the work by.
_GROWTH: dict[str | int, float] = {"cells": 3.0, "steps": 2.0, "points": 2.0}
_USUAL_GROWTH = 1.6
#: The log of the evidence's probability is allowed this many times rtol.
_LOG_EVIDENCE_ALLOWED = 10.0
#: Below this rtol, refinement starts one level up: in the cells, or for so many lines on the leading axis.
_FINE, _MANY_LINES = 2e-3, 30
#: A level is given up after so many steps in a row that gain little.
_MOST_STALLS = 3
#: Where even errors that fall as fast as the work grows could not reach rtol, only this share of the work is done.
_SHARE_IF_HOPELESS = 0.2


class Refined(NamedTuple):
    solution: Solution
    errors: dict[str, float]
    rounds: int
    #: The budget that stopped it, "work" or "memory", if one did.
    limit: str


class Refinement:
    def __init__(self, study: Study, settings: Settings, is_audited: bool) -> None:
        self._solver, self._settings, self._is_audited = Solver(study, settings), settings, is_audited
        self._levels = dict.fromkeys(study.slicing.levels, 0)
        pilot = self._solver.solve(self._levels, None)
        is_fine, is_large = settings.rtol < _FINE, len(study.lines) >= _MANY_LINES
        first: dict[str | int, int] = {"cells": int(is_fine and not is_large), "lead": 1 + (is_fine and is_large)}
        self._levels = {name: first.get(name, 0) for name in self._levels}
        self._base, self._rounds = self._solver.solve(self._levels, pilot), 2
        self._nodes = [*self._base.marginals, *self._base.means]
        #: What each level leaves of each node's error. One that has just been raised keeps that of the level below.
        self._errors = {name: np.full(len(self._nodes), np.inf) for name in self._levels}
        #: The solutions one step finer than the base.
        self._trials: dict[str | int, Solution] = {}
        #: Levels to check again at the end. Coarse cells or axes hide the ripple of slices that lie far apart on the
        #: leading axis, and the smoothing of that ripple hides coarse cells.
        self._doubted: list[str | int] = []
        #: How many steps in a row have barely lowered each level's error.
        self._stalls = dict.fromkeys(self._levels, 0)

    def run(self) -> Refined:
        limit, floor, rtol = "", self._base.error, self._settings.rtol
        while self._nodes and not limit:
            if self._totals().max() <= max(rtol - floor, 0.5 * floor, 0.5 * rtol):
                if not self._doubted:
                    break
                limit = self._check(self._doubted[0])
            elif (name := self._worst()) not in self._trials:
                limit = self._check(name)
            elif self._stalls[name] < _MOST_STALLS or name == "points":
                limit = self._raise(name)
            else:
                break
            floor = self._base.error
        best = self._trials.get("points") or self._trials.get(self._worst() if self._nodes else "", self._base)
        best = best if {*best.marginals, *best.means}.issuperset(self._nodes) else self._base
        return Refined(
            best, dict(zip(self._nodes, (self._totals() + best.error).tolist(), strict=True)), self._rounds, limit
        )

    def _totals(self) -> Array:
        return np.linalg.norm(list(self._errors.values()), axis=0)

    def _worst(self) -> str | int:
        node = self._totals().argmax()
        return max(self._errors, key=lambda name: self._errors[name][node])

    def _check(self, name: str | int) -> str:
        """Measure a level's error by one more step. Gives the budget that forbids it, if one does."""
        finer, settings, base = self._levels | {name: self._levels[name] + 1}, self._settings, self._base
        budget, work = settings.budget, base.sweep.work * _GROWTH.get(name, _USUAL_GROWTH)
        is_hopeless = (
            name == "points" and self._levels[name] and work * self._errors[name].max() > settings.rtol * budget.total
        )
        if self._solver.memory(finer) > settings.max_memory:
            return "memory"
        if budget.spent + work > budget.total * (_SHARE_IF_HOPELESS if is_hopeless else 1.0):
            return "work"
        settings.progress("refining the slices", budget.spent / budget.total)
        self._trials[name], self._rounds = self._solver.solve(finer, base), self._rounds + 1
        caution = _CAUTION_IF_AUDITED if self._is_audited and name == "points" else _CAUTION
        self._errors[name] = caution * _gaps(self._trials[name], base, self._nodes, self._is_audited)
        self._doubted = [own for own in self._doubted if own != name]
        return ""

    def _raise(self, name: str | int) -> str:
        self._levels[name], self._base, self._trials = self._levels[name] + 1, self._trials[name], {}
        self._doubted += {"cells" if name == "lead" else "lead"}.intersection(self._levels)
        before, limit = self._errors[name].max(), self._check(name)
        self._stalls[name] = 0 if self._errors[name].max() < 0.7 * before else self._stalls[name] + 1
        return limit


def _gaps(finer: Solution, base: Solution, nodes: list[str], is_audited: bool) -> Array:
    def gap(node: str) -> float:
        if node in finer.means:
            change = abs(finer.means[node].value - base.means[node].value)
            return change and change / finer.means[node].allowed
        if node not in finer.marginals or node not in base.marginals:
            return math.inf
        smallest = _SMALLEST_IF_AUDITED if is_audited else SMALLEST
        return discrepancy(finer.marginals[node], base.marginals[node], smallest=smallest)

    return np.maximum(
        [gap(node) for node in nodes], abs(finer.log_evidence - base.log_evidence) / _LOG_EVIDENCE_ALLOWED
    )
