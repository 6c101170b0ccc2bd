"""Refine the cells and each axis of the slices in turn, until one more step in any of them would change little."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyddbp._engines.interface import Settings
from pyddbp._engines.slices.slicing import MANY_LINES, ONE_NODE, Levels
from pyddbp._engines.slices.solver import SliceSolution, SliceSolver
from pyddbp._engines.slices.study import SlicedQuestion
from pyddbp._results.accuracy import SMALLEST, discrepancy
from pyddbp._types import Array

#: A solution's error, as a multiple of its gap to the next finer one. It allows for errors that fall only threefold.
_CAUTION = 1.5
#: Twice as many Sobol points hold the first half, so their error is about the gap itself. It is doubled, unless the
#: audit will look too.
_CAUTION_OF_POINTS = 2.0
#: The audit adds its own error bars, so refinement then aims at this share of rtol.
_AIM_IF_AUDITED = 0.7
#: The least probability that an audited answer vouches for.
_SMALLEST_IF_AUDITED = 1e-3
#: The most that one step multiplies the work by.
_GROWTH: dict[str | int, float] = {"cells": 3.0, "steps": 2.0, "points": 2.0}
_USUAL_GROWTH = 1.6
#: The log of the evidence's probability is allowed this many times rtol.
_LOG_EVIDENCE_ALLOWED = 10.0
#: Below this rtol, refinement starts one level up: in the cells of a few lines, and on a leading axis that is alone
#: or has the narrow slices of many lines.
_FINE = 4e-3
#: The level at which the fibres of a few lines start. Fewer would often miss the tail that one line makes alone.
_FIRST_FIBRES = 3
#: A level is given up after so many steps in a row that gain little.
_MOST_STALLS = 3
#: Other levels are settled to this share of rtol first, since a step in them would discard the Sobol points.
_SETTLED = 0.4
#: At best, the work on Sobol points grows as this power of their accuracy. Where even that could not reach rtol, only
#: a share of the work is done.
_BEST_POWER, _SHARE_IF_HOPELESS = 1.4, 0.1


class SlicedAnswer(NamedTuple):
    solution: SliceSolution
    errors: dict[str, float]
    rounds: int
    #: The budget that stopped it, "work" or "memory", if one did.
    limit: str


class Refinement:
    def __init__(self, study: SlicedQuestion, settings: Settings, is_audited: bool) -> None:
        self._solver, self._settings, self._is_audited = SliceSolver(study, settings), settings, is_audited
        is_large, is_scattered = len(study.lines) >= MANY_LINES, study.slicing.is_scattered
        is_fine = settings.rtol < _FINE
        self._factor_axes = study.slicing.minor_factors if is_large else []
        self._levels = dict.fromkeys(study.slicing.levels, 0)
        self._latest = self._solver.explore(self._thinned(self._levels, "cells"))
        self._nodes = [*self._latest.marginals, *self._latest.means]
        has_fine_lead = is_large or study.slicing.size == 1
        first: dict[str | int, int] = {
            "cells": int(is_fine and not is_large),
            "lead": (is_large or not is_scattered) + (is_fine and has_fine_lead),
            "points": _FIRST_FIBRES if "lead" in self._levels and not is_large else 0,
        }
        self._levels = {name: first.get(name, 0) for name in self._levels}
        self._solutions: dict[tuple[int, ...], SliceSolution] = {}
        #: What each level leaves of each node's error. One that has just been raised keeps that of the level below.
        self._errors = {name: np.full(len(self._nodes), np.inf) for name in self._levels}
        #: The levels that were checked since the last was raised.
        self._checked: set[str | int] = set()
        #: Levels to check again at the end. Coarse cells or axes hide the ripple of slices that lie far apart on the
        #: leading axis, and the smoothing of that ripple hides coarse cells.
        self._doubted: list[str | int] = []
        #: How many steps in a row have barely lowered each level's error.
        self._stalls = dict.fromkeys(self._levels, 0)
        #: Of the work that Sobol points need. Each is noisy, so the last few must agree before they are given up.
        self._forecasts: list[float] = []

    def run(self) -> SlicedAnswer:
        limit, rtol = "", self._settings.rtol * (_AIM_IF_AUDITED if self._is_audited else 1.0)
        while self._nodes and not limit:
            floor = self._latest.error if self._solutions else 0.0
            if self._totals().max() <= max(rtol - floor, 0.5 * floor, 0.5 * rtol):
                if not self._doubted:
                    break
                limit = self._check(self._doubted[0])
            elif (name := self._worst()) not in self._checked:
                limit = self._check(name)
            elif self._stalls[name] < _MOST_STALLS or name == "points":
                limit = self._raise(name)
            else:
                break
        names = ["points"] if "points" in self._levels else [self._worst()] if self._nodes else []
        finer = (self._solutions.get(tuple(self._finer(name).values())) for name in names)
        best = next(filter(None, finer), None) or self._solve(self._levels)
        errors = zip(self._nodes, (self._totals() + best.error).tolist(), strict=True)
        known = {name: error for name, error in errors if name in best.marginals or name in best.means}
        return SlicedAnswer(best, known, 1 + len(self._solutions), limit)

    def _totals(self) -> Array:
        return np.linalg.norm(list(self._errors.values()), axis=0)

    def _worst(self) -> str | int:
        for name, errors in self._errors.items() if "points" in self._levels else ():
            if errors.max() > _SETTLED * self._settings.rtol and self._stalls[name] < _MOST_STALLS:
                return name
        node = self._totals().argmax()
        return max(self._errors, key=lambda name: self._errors[name][node])

    def _finer(self, name: str | int) -> Levels:
        return self._levels | {name: self._levels[name] + 1}

    def _thinned(self, levels: Levels, name: str | int) -> Levels:
        """Sobol points, and the minor factors of many lines, hardly touch the other errors. Each is checked alone."""
        fewest: dict[str | int, int] = {"points": 0, **dict.fromkeys(self._factor_axes, ONE_NODE)}
        fewest |= {"cells": 0} if name in self._factor_axes else {}
        return {own: level if own == name else fewest.get(own, level) for own, level in levels.items()}

    def _solve(self, levels: Levels) -> SliceSolution:
        if (key := tuple(levels.values())) not in self._solutions:
            half = self._solutions.get(tuple({**levels, "points": levels.get("points", 0) - 1}.values()))
            self._solutions[key] = self._latest = self._solver.solve(levels, self._latest, half)
        return self._solutions[key]

    def _check(self, name: str | int) -> str:
        """Measure a level's error by one more step. Gives the budget that forbids it, if one does."""
        base, finer = self._solve(self._thinned(self._levels, name)), self._thinned(self._finer(name), name)
        settings, budget = self._settings, self._settings.budget
        work, allowed = base.sweep.work * _GROWTH.get(name, _USUAL_GROWTH), budget.total
        if name == "points":
            work -= base.sweep.work
            self._forecasts.append(work * (self._errors[name].max() / settings.rtol) ** _BEST_POWER)
            allowed *= _SHARE_IF_HOPELESS if budget.total < min(self._forecasts[-3:]) < math.inf else 1.0
        if self._solver.memory(finer) > settings.max_memory:
            return "memory"
        if budget.spent + work > allowed:
            return "work"
        settings.progress("refining the slices", budget.spent / budget.total)
        gaps = _gaps(self._solve(finer), base, self._nodes, self._is_audited)
        if name == "points":
            # Two sets of points can agree by luck, and twice as many never do more than halve an error.
            least = 0.5 * np.nan_to_num(self._errors[name], posinf=0.0)
            self._errors[name] = np.maximum(gaps * (1.0 if self._is_audited else _CAUTION_OF_POINTS), least)
        else:
            self._errors[name] = _CAUTION * gaps
        self._checked.add(name)
        self._doubted = [own for own in self._doubted if own != name]
        return ""

    def _raise(self, name: str | int) -> str:
        # Checks are thinned, but the last solution is not.
        if self._factor_axes and self._solver.work(self._finer(name), self._latest) > self._settings.budget.total:
            return "work"
        self._levels[name], self._checked = self._levels[name] + 1, set()
        if "points" not in self._levels:
            self._doubted += {"cells" if name == "lead" else "lead"}.intersection(self._levels)
        before, limit = self._errors[name].max(), self._check(name)
        self._stalls[name] = 0 if self._errors[name].max() < 0.7 * before else self._stalls[name] + 1
        return limit


def _gaps(finer: SliceSolution, base: SliceSolution, nodes: list[str], is_audited: bool) -> Array:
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
