"""The route for models that are fitted to data."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._engines.learning.conjugacy import integrate_conjugates
from pyddbp._engines.learning.faults import has_fault
from pyddbp._engines.learning.fit import Fit
from pyddbp._engines.learning.forecast import Forecasts
from pyddbp._engines.learning.posterior import MOST_AXES, Posterior
from pyddbp._engines.learning.solver import FitSolver
from pyddbp._engines.learning.steps import bound_by_data, list_gaps
from pyddbp._engines.learning.structure import Layer, Structure, structures
from pyddbp._engines.learning.targets import Targets
from pyddbp._engines.stages import SHARE, Ask
from pyddbp._errors import ModelError, ResourceLimitError, Unsuited
from pyddbp._language.printing import listing
from pyddbp._language.question import Exactly, Question

METHOD = "fit"
#: Beyond this, no number of points within the budget comes near any useful accuracy.
_MOST_SHARED = 40
#: Nominal nanoseconds for one part of a fit.
_MOST_WORK = 6e9


def plan(question: Question, settings: Settings, forward: Ask) -> Plan | None:
    with np.errstate(all="ignore"), suppress(Unsuited, ModelError, RecursionError):
        fit = Fit(question)
        if has_fault(fit):
            return None
        list_gaps(fit)
        bound_by_data(fit)
        integrate_conjugates(fit)
        parts = structures(fit)
        if max(len(part.outer.shared) for part in parts) <= _MOST_SHARED:
            reason = "the model is fitted to data, and few of its unknowns are left once the rest are integrated out"
            return Plan(
                METHOD,
                reason,
                partial(_run, question, fit, parts, settings, forward),
                partial(_describe, fit, parts),
            )
    return None


def _run(question: Question, fit: Fit, parts: list[Structure], settings: Settings, forward: Ask) -> Answer | None:
    with np.errstate(all="ignore"), suppress(Unsuited):
        return _answer(question, fit, parts, settings, forward)
    return None


def _answer(question: Question, fit: Fit, parts: list[Structure], settings: Settings, forward: Ask) -> Answer:
    budget, rtol = settings.budget, settings.rtol
    posteriors = [Posterior(part, fit.unknowns, budget) for part in parts]
    part_of = {name: at for at, part in enumerate(parts) for name in _unknowns_in(part)}
    targets, solvers = Targets(fit, posteriors, part_of, question), [FitSolver(own) for own in posteriors]
    if (together := targets.together()) and len(joined := structures(fit, together)) < len(parts):
        return _answer(question, fit, joined, settings, forward)
    forecasts = Forecasts(fit, {name: solvers[at] for name, at in part_of.items()}, question, forward, settings)
    answer, found, is_hard = Answer(METHOD, {}, 0.0, {"parts": []}), targets.constants, False
    for at, (solver, readings) in enumerate(zip(solvers, targets.readings, strict=True)):
        settings.progress("fitting", at / len(solvers))
        wanted = rtol * (1.0 if readings.keys() <= set(question.query) else SHARE)
        outcome = solver.solve(readings, wanted, min(budget.left / (1 + (at < len(solvers) - 2)), _MOST_WORK))
        found |= outcome.marginals
        answer.log_evidence += outcome.log_evidence
        answer.diagnostics["parts"] += [solver.summary(outcome)] if _unknowns_in(parts[at]) else []
        if (error := max([solver.doubt, *(own.error for own in outcome.marginals.values())])) > wanted:
            answer.diagnostics.setdefault("advice", solver.obstacle(rtol))
            is_hard = is_hard or len(_unknowns_in(parts[at])) > MOST_AXES
            if is_hard and error > rtol:
                forecasts.give_up()
    for name, own in targets.rooted.items():
        if all(name + key in found for key in own.roots):
            with suppress(ResourceLimitError):
                found[name] = forecasts.from_roots(name, own.nodes, {key: found[name + key] for key in own.roots})
    # Ranges alone leave a wide posterior of very many rows, and the routes below meet them directly.
    if question.definitions.observations or any(isinstance(own, Exactly) for own in question.evidence.values()):
        found |= forecasts.from_rows(targets.rest)
    if short := [name for name in targets.rest if name in found and found[name].error > rtol]:
        answer.diagnostics.setdefault("advice", forecasts.obstacle(short))
        is_hard = is_hard or len(part_of) > MOST_AXES or forecasts.has_totals(short)
    if is_hard and found.keys() >= set(question.query):
        # The routes below would do no better, and the warning should not wait for them.
        budget.spend(budget.left)
    answer.marginals = {name: found[name] for name in question.query if name in found}
    return answer


def _names(layer: Layer) -> list[str]:
    return [*layer.shared, *(name for group in layer.groups for name in group.effects)]


def _unknowns_in(part: Structure) -> list[str]:
    return _names(part.outer) + _names(part.normal)


def _describe(fit: Fit, parts: list[Structure]) -> list[str]:
    shared = list(dict.fromkeys(fit.unknowns[name].node for part in parts for name in part.outer.shared))
    sizes = [
        [fit.unknowns[name].length or 1 for group in part.outer.groups for name in group.effects[:1]] for part in parts
    ]
    normals = sum(fit.unknowns[name].length or 1 for part in parts for name in _names(part.normal))
    return [
        f"Shared unknowns: {listing(shared) if shared else 'none'}.",
        f"Integrated out: {normals} normal unknowns in closed form, and {sum(map(sum, sizes))} groups by quadrature.",
    ]
