"""Which questions slices answer, and the answer put together from one study for each total."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial

import numpy as np

from pyddbp._engines import ddjt, gaussian
from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._engines.slices.factors import Factors, all_factors, few_factors
from pyddbp._engines.slices.portfolio import Portfolio
from pyddbp._engines.slices.refinement import Refinement
from pyddbp._engines.slices.slicing import MOST_ON_A_GRID
from pyddbp._engines.slices.study import SlicedQuestion
from pyddbp._errors import Unsuited
from pyddbp._language.core import Joint, Member, Ref, names_in
from pyddbp._language.question import Question
from pyddbp._program.merging import count_uses, with_nodes
from pyddbp._program.pruning import informed, prune
from pyddbp._results.accuracy import count_error

#: Without a joint, fewer lines than these are as quick in a junction tree: if they share something, and if not.
_FEW_DEPENDENT, _FEW_INDEPENDENT = 4, 30
#: A matrix has few factors if they give its correlations within this share of rtol.
_MISFIT = 0.2
#: The work for one total in nominal nanoseconds: so much, and so much more for each line.
_WORK, _WORK_FOR_A_LINE = 9e9, 2e7
#: Under "auto" the sampler comes next, so less is worth spending.
_WORK_BEFORE_SAMPLING = 1.5e9
#: The least work for a line in a total, which limits the number of totals.
_LEAST_FOR_A_LINE = 2e6
_REASON = "the lines of its totals are independent given a few variables"
_ADVICE = {"memory": "Raise max_memory or rtol.", "work": "Raise rtol, or try method='sample'."}


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    definitions = question.definitions
    if definitions.observations or len(definitions.nodes) < 2 or gaussian.plan(question, method, settings):
        return None
    has_joint = any(isinstance(form, Member) for form in definitions.nodes.values())
    if not has_joint and len(definitions.nodes) <= _FEW_DEPENDENT:
        return None
    try:
        with np.errstate(all="ignore"):
            sliced = _Sliced(question, settings, is_named=method != "auto")
            studies = sliced.studies(for_means=False)
    except (Unsuited, RecursionError):
        return None
    if not sliced.is_worthwhile(studies):
        return None
    return Plan(
        "ddbp",
        _REASON,
        partial(sliced.solve, studies),
        partial(_describe, studies),
        partial(sliced.solve, None) if question.evidence else None,
        needs_audit=sliced.has_full_matrix,
    )


class _Sliced:
    def __init__(self, question: Question, settings: Settings, is_named: bool) -> None:
        self._question, self._settings, self._is_named = question, settings, is_named
        self._portfolio = portfolio = Portfolio(question)
        self._factorize = cache(self._factors)
        #: Whether some matrix has no pattern, so that most of its factors are sampled.
        self.has_full_matrix = False
        seen_totals = {portfolio.stems.get(name) for name in question.evidence if name not in portfolio.narrow}
        if None in seen_totals or len(seen_totals) > 1:
            raise Unsuited
        self._seen_total = next(iter(seen_totals), None)
        nodes, reached = question.definitions.nodes, informed(question)
        joints = {form.joint for name in reached if isinstance(form := nodes[name], Member)}
        for name, form in nodes.items() if reached else ():
            if (isinstance(form, Member) and form.joint in joints) or not reached.isdisjoint(names_in(form)):
                reached.add(name)
        #: Narrow nodes that no evidence reaches. A copula does not change them.
        self._apart = [name for name in question.query if name in portfolio.narrow and name not in reached]

    def _factors(self, joint: Joint, indices: tuple[int, ...], watched: tuple[int, ...]) -> Factors:
        matrix = np.eye(len(indices)) if joint.matrix is None else joint.matrix[np.ix_(indices, indices)]
        if factors := few_factors(matrix, _MISFIT * self._settings.rtol):
            return factors
        if len(indices) > MOST_ON_A_GRID + 1:
            if not self._is_named:
                raise Unsuited
            self.has_full_matrix = True
        return all_factors(matrix, watched if self.has_full_matrix else ())

    def studies(self, for_means: bool) -> list[SlicedQuestion]:
        """Evidence on a total reaches all that is wanted in one. Otherwise each total has its own."""
        portfolio, seen = self._portfolio, self._seen_total
        wanted: dict[str | None, list[str]] = defaultdict(list)
        for name in (name for name in self._question.query if name not in self._apart):
            if name in portfolio.narrow or (for_means and portfolio.is_sum(name)):
                wanted[seen] += [name] * portfolio.merged.isdisjoint(portfolio.sources(Ref(name)))
            elif name in portfolio.stems and seen in (None, portfolio.stems[name]):
                wanted[portfolio.stems[name]].append(name)
        if self._question.evidence and not wanted:
            wanted[seen] = []
        if (
            sum(len(portfolio.sources(Ref(total))) for total in wanted if total) * _LEAST_FOR_A_LINE
            > self._settings.budget.left
        ):
            raise Unsuited
        found = [
            SlicedQuestion(portfolio, total, names, for_means, self._factorize, self._settings)
            for total, names in wanted.items()
        ]
        # The sampler's lines are quicker than slices at Sobol points.
        if not self._is_named and any(own.slicing.is_scattered for own in found):
            raise Unsuited
        return found

    def is_worthwhile(self, studies: list[SlicedQuestion]) -> bool:
        nodes = self._question.definitions.nodes
        if any(own.dependences for own in studies) or sum(isinstance(nodes[name], Member) for name in self._apart) > 1:
            return True
        uses = count_uses(self._question.definitions)
        for study in (own for own in studies if own.total):
            shared = sum(uses[name] > 1 for name in nodes)
            # Asked for by name, slices compete only with regions, which any shared node makes inexact.
            is_dependent = study.slicing.continuous or shared >= (1 if self._is_named else _FEW_DEPENDENT)
            if len(study.lines) >= (_FEW_DEPENDENT if is_dependent else _FEW_INDEPENDENT):
                return True
        return False

    def solve(self, studies: list[SlicedQuestion] | None) -> Answer | None:
        """Without studies, for the means alone."""
        answer = Answer("ddbp", {}, 0.0, {"rounds": 0, "slices": 0, "cells": 0})
        try:
            with np.errstate(all="ignore"):
                studies = self.studies(for_means=True) if studies is None else studies
                for done, study in enumerate(studies):
                    self._add(answer, study, 1 / (len(studies) - done))
        except (Unsuited, RecursionError):
            return None
        if self._apart and (found := self._solve_apart()):
            answer.marginals |= found.marginals
        return answer

    def _add(self, answer: Answer, study: SlicedQuestion, share: float) -> None:
        budget, most = self._settings.budget, _WORK_FOR_A_LINE * len(study.lines)
        most += _WORK if self._is_named else _WORK_BEFORE_SAMPLING
        settings = replace(self._settings, budget=budget.part(min(share, most / max(budget.left, 1.0))))
        solution, errors, rounds, limit = Refinement(study, settings, self.has_full_matrix).run()
        for name, error in errors.items():
            if mean := solution.means.get(name):
                answer.means[name] = mean._replace(error=mean.error + error)
            else:
                answer.marginals[name] = count_error(solution.marginals[name], error)
        answer.log_evidence = solution.log_evidence if self._question.evidence else 0.0
        figures = {"rounds": rounds, "slices": solution.sweep.count, "cells": len(solution.sweep.posterior)}
        answer.diagnostics |= {key: max(answer.diagnostics[key], value) for key, value in figures.items()}
        if limit:
            answer.diagnostics["advice"] = _ADVICE[limit]

    def _solve_apart(self) -> Answer | None:
        margins = {
            name: form.joint.margins[form.index]
            for name, form in self._portfolio.forms.items()
            if isinstance(form, Member)
        }
        question = with_nodes(
            replace(self._question, query=tuple(self._apart), evidence={}), self._portfolio.forms | margins
        )
        planned = ddjt.plan(prune(question), "auto", self._settings)
        return planned.run() if planned else None


def _describe(studies: list[SlicedQuestion]) -> list[str]:
    lines = []
    for study in studies:
        slicing, factors = study.slicing, sum(own.factors.loadings.shape[1] for own in study.dependences)
        mixed = sum(own.joint.shape is not None for own in study.dependences)
        counts = {"common causes": len(study.causes), "mixing variables": mixed, "factors": factors}
        given = ", ".join(f"{kind}: {count}" for kind, count in counts.items() if count) or "nothing"
        placed = " All but the leading direction lie at Sobol points." * slicing.is_scattered
        lines.append(f"Slices: {len(study.lines)} lines are independent given {given}.{placed}")
    return list(dict.fromkeys(lines))
