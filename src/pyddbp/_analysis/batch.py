"""Many scenarios on one model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from pyddbp._analysis.dispatch import Solved, solver_for
from pyddbp._analysis.inquiry import read_options
from pyddbp._analysis.outcomes import ListedOutcomes, NamedOutcomes, Outcome
from pyddbp._analysis.sharing import plan_tasks
from pyddbp._engines.correlation import as_result
from pyddbp._engines.interface import Answer, Settings
from pyddbp._errors import AccuracyWarning, Error, ModelError
from pyddbp._language.asking import by_node
from pyddbp._language.printing import listing, received
from pyddbp._language.question import Question
from pyddbp._language.specification import Specification
from pyddbp._options import BatchOptions, open_progress
from pyddbp._results.result import Result


def infer_many(
    model: Specification, scenarios: Any = None, *, executor: Executor | None = None, **options: Any
) -> NamedOutcomes | ListedOutcomes:
    options, method, settings = read_options("infer_many", options, BatchOptions)
    solve = solver_for(executor, method, settings, bool(options["threads"]))
    if scenarios is None and not model.scenarios:
        raise ModelError("The model has no scenarios of its own. Pass some, or add them with add_scenario.")
    scenarios = model.scenarios if scenarios is None else scenarios
    named = _named(scenarios)
    # What is wrong for every scenario is raised, not listed.
    query = model._question(options["evidence"], options["query"], options["do"]).query
    asked = [_question(model, scenario, query, options) for _, scenario in named]
    tasks, parts = plan_tasks(model._definitions(), [question for question in asked if isinstance(question, Question)])
    with open_progress(options["progress"]) as report:
        solved = solve(tasks, report or settings.progress)
    pieces = ([solved[position] for position in positions] for positions in parts)
    pairs = [
        (name, _outcome(question, next(pieces), method, settings) if isinstance(question, Question) else question)
        for (name, _), question in zip(named, asked, strict=True)
    ]
    _warn_once(pairs, settings.rtol)
    return NamedOutcomes(pairs) if isinstance(scenarios, Mapping) else ListedOutcomes(pairs)


def _named(scenarios: Any) -> list[tuple[Any, Any]]:
    if isinstance(scenarios, Mapping):
        return list(scenarios.items())
    if isinstance(scenarios, str):
        return [(scenarios, scenarios)]
    if not isinstance(scenarios, Iterable) or hasattr(scenarios, "columns"):
        raise ModelError(
            f"scenarios must be a mapping from names to scenarios, or a list of them, not {received(scenarios)}. "
            "For a pandas table with a row for each, pass table.to_dict('index')."
        )
    return [
        (scenario if isinstance(scenario, str) else position, scenario) for position, scenario in enumerate(scenarios)
    ]


def _question(
    model: Specification, scenario: Any, query: tuple[str, ...], options: Mapping[str, Any]
) -> Question | Error:
    """A scenario is a saved one's name, a mapping with "evidence" and "do", or just evidence."""
    try:
        if isinstance(scenario, str):
            model._question(None, query[0], None, scenario)
            scenario = model.scenarios[scenario]
        elif not _has_parts(model, scenario):
            scenario = {"evidence": scenario}
        evidence, do = (
            by_node(model._network, options[part], part) | by_node(model._network, scenario.get(part), part)
            for part in ("evidence", "do")
        )
        return replace(model._question(evidence, query[0], do), query=query)
    except Error as error:
        return error


def _has_parts(model: Specification, scenario: Any) -> bool:
    """Whether its keys are "evidence" and "do", and do not mean nodes of those names."""
    if not isinstance(scenario, Mapping) or not all(
        isinstance(key, str) and key in ("evidence", "do") for key in scenario
    ):
        return False
    return not all(key in model for key in scenario) or all(
        isinstance(part, Mapping) and all(name in model for name in part) for part in scenario.values()
    )


def _outcome(question: Question, pieces: list[Solved], method: str, settings: Settings) -> Outcome:
    answers: list[Answer] = []
    for piece in pieces:
        if isinstance(piece, Exception):
            return piece
        answers.append(piece)
    own, shared = answers[0], answers[-1]
    marginals, diagnostics = own.marginals | shared.marginals, dict(own.diagnostics)
    if shared is not own:
        diagnostics["shared"] = {"nodes": list(shared.marginals), "method": shared.method}
    leading = own if own.marginals.keys() & set(question.query) else shared
    return as_result(Answer(leading.method, marginals, own.log_evidence, diagnostics), question, method, settings)


def _warn_once(pairs: list[tuple[Any, Outcome]], rtol: float) -> None:
    short = [(name, outcome) for name, outcome in pairs if isinstance(outcome, Result) and not outcome.converged]
    if short:
        errors = [(marginal.error, node, name) for name, result in short for node, marginal in result.items()]
        error, node, name = max(errors, key=lambda entry: entry[0])
        warnings.warn(
            f"{len(short)} of {len(pairs)} scenarios are short of rtol={rtol:g}: "
            f"{listing([str(name) for name, _ in short])}. The worst is node {node!r} in {name!r}, with an estimated "
            f"error of {error:.2g}. Try a larger rtol, more max_memory, a shorter query or another method.",
            AccuracyWarning,
            stacklevel=4,
        )
