"""What the discretizing engines share: lower the question, refine each independent part, and join the answers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyddbp._aggregate.reduction import FormSolver
from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.lowering.binary import Style
from pyddbp._discretize.lowering.nodes import lower
from pyddbp._discretize.lowering.translate import Lowering
from pyddbp._discretize.refinement.estimator import Refined
from pyddbp._discretize.refinement.propagator import Price, Propagator
from pyddbp._discretize.refinement.refine import refine
from pyddbp._discretize.refinement.solver import Limits, Solver
from pyddbp._engines.interface import MOST_WORK, Answer, Settings, describe_memory
from pyddbp._engines.sampler.faults import check_parameters
from pyddbp._errors import ImpossibleEvidenceError, ModelError
from pyddbp._language.question import Question
from pyddbp._results.accuracy import count_error

#: Plans are compared at this multiple of the base resolution, which is where most problems converge.
TYPICAL_MULTIPLE = 8
_ADVICE = {
    "memory": "Raise max_memory or rtol, or query fewer nodes.",
    "work": "Raise rtol, query fewer nodes, or try method='sample'.",
    "range": "Some probability lies beyond 1e290. Keep a shape or a rate away from 0, or add data that do.",
}


@dataclass(slots=True)
class Part:
    """One connected network, and the way to propagate in it."""

    grid: Grid
    propagator: Propagator

    def price(self, multiple: int = TYPICAL_MULTIPLE) -> Price:
        return self.propagator.price(self.grid.sizes(multiple), 16 * multiple)


def affordable(parts: Sequence[Part], settings: Settings) -> bool:
    """Whether three resolutions, which an error estimate needs, fit the budgets with room to spare."""
    prices = [part.price(TYPICAL_MULTIPLE // 2) for part in parts]
    return all(price.memory <= settings.max_memory / 2 and price.nanoseconds <= MOST_WORK / 6 for price in prices)


def plan_parts(
    question: Question,
    settings: Settings,
    propagator_for: Callable[[Grid], Propagator],
    style: Style,
    solve_form: FormSolver,
) -> list[Part]:
    options = Lowering(settings.rtol, solve_form, style, settings.memo, settings.threads)
    with np.errstate(all="ignore"):
        grids = [Grid(network) for network in lower(question, options).components()]
        return [Part(grid, propagator_for(grid)) for grid in grids]


def solve_parts(
    method: str, parts: list[Part], question: Question, settings: Settings, solve_form: FormSolver
) -> Answer:
    limits = Limits(settings.rtol, settings.max_memory, settings.budget.left, settings.progress)
    answer = Answer(method, {}, 0.0, {"rounds": 0, "variables": 0, "cells": 0, "entropy_error": 0.0})
    met_invalid, evidence_error = False, 0.0
    for position, part in enumerate(parts):
        solver = Solver(part.grid, part.propagator, limits)
        try:
            with np.errstate(all="ignore"):
                refined = refine(solver, question.definitions.labels)
        except (ImpossibleEvidenceError, ModelError):
            if solver.tables.met_invalid:
                check_parameters(question, solve_form)
            raise
        finally:
            settings.budget.spend(solver.spent)
        met_invalid |= solver.tables.met_invalid
        answer.marginals.update(refined.marginals)
        answer.log_evidence += refined.log_evidence
        evidence_error = max(evidence_error, refined.evidence_error)
        _note(answer.diagnostics, solver, refined)
        settings.progress("solving", (position + 1) / len(parts))
    if met_invalid:
        check_parameters(question, solve_form)
    answer.marginals = {name: count_error(answer.marginals[name], evidence_error) for name in question.query}
    return answer


def describe(parts: list[Part], settings: Settings) -> list[str]:
    if not parts:
        return []
    prices = [part.price() for part in parts]
    part, price = max(zip(parts, prices, strict=True), key=lambda pair: pair[1].memory)
    variables = part.grid.network.variables
    nodes = list(dict.fromkeys(variables[index].node for index in price.widest))
    count, adaptive = (
        sum(len(own.grid.network.variables) for own in parts),
        sum(len(own.grid.breakpoints) for own in parts),
    )
    work = sum(own.nanoseconds for own in prices)
    return [
        f"Variables: {count} after binary factorization, {adaptive} of them discretized.",
        f"Independent parts: {len(parts)}.",
        f"Largest table: {len(price.widest)} variables" + (f", from {', '.join(nodes[:8])}." if nodes else "."),
        f"Cost at 128 cells a variable: {work:.2g} operations and {describe_memory(price.memory, settings)}.",
    ]


def _note(diagnostics: dict[str, Any], solver: Solver, refined: Refined) -> None:
    cells = solver.grid.cells.values()
    diagnostics["variables"] += len(cells)
    diagnostics["cells"] = max([diagnostics["cells"], *(own.size for own in cells)])
    diagnostics["rounds"] = max(diagnostics["rounds"], solver.rounds)
    diagnostics["entropy_error"] = max(diagnostics["entropy_error"], refined.entropy_error)
    if refined.limit:
        diagnostics["advice"] = _ADVICE[refined.limit]
