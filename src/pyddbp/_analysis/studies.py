"""Put the questions of a report or a command to a model, and write the page."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyddbp._analysis.chapters import as_chapter
from pyddbp._errors import AccuracyWarning, Error, ModelError, warn
from pyddbp._language.asking import by_node, node_name
from pyddbp._language.printing import received
from pyddbp._language.specification import Specification
from pyddbp._report.losses import find_losses
from pyddbp._report.study import Study
from pyddbp._results.result import Result


def begin(
    model: Specification, scenarios: Mapping[str, Any], evidence: Any, do: Any, *, is_batch: bool, title: str | None
) -> Study:
    """A study of these scenarios, or of none. `evidence` and `do` apply to each, and replace what it says of a node."""
    if not isinstance(title, str | None):
        raise ModelError(f"title must be text, not {received(title)}.")
    given = {"evidence": by_node(model._network, evidence, "evidence"), "do": by_node(model._network, do, "do")}
    # A mistake that all the scenarios share is raised, and is not a failure of each.
    model._question(given["evidence"], None, given["do"])
    merged = {
        name: {kind: {**scenario.get(kind, {}), **values} for kind, values in given.items()}
        for name, scenario in (scenarios or {"": {}}).items()
    }
    if title is None:
        subject = model._origin.path.stem.replace("_", " ") if model._origin else ""
        title = ": ".join(
            filter(None, ["Risk report", ", ".join(filter(None, [subject, *(() if is_batch else merged)]))])
        )
    return Study(title, model, merged, is_batch)


def analyse(study: Study, model: Any, analyses: Sequence[tuple[str, Any]], options: Mapping[str, Any]) -> Study:
    """Run the analyses, each given as the name of a method of `Model` and its arguments, in every scenario."""
    chapters, failures, scenarios = [], {}, dict(study.scenarios)
    for method, arguments in analyses:
        try:
            inspect.signature(getattr(model, method)).bind(**arguments, evidence=None, do=None)
        except TypeError as error:
            raise ModelError(f"{method} takes a mapping of the arguments of Model.{method}: {error}.") from None
    for name in scenarios:
        for method, arguments in analyses:
            try:
                found = getattr(model, method)(**{**options, **arguments}, **scenarios[name])
            except Error as error:
                if not study.is_batch or isinstance(error, ModelError):
                    raise
                failures[name] = error
                break
            chapters.append(as_chapter(found)._replace(scenario=name if study.is_batch else ""))
            if method == "optimize":  # Whatever follows is worked out at the best choice.
                scenarios[name] = {**scenarios[name], "do": {**scenarios[name]["do"], **found.choice}}
    return replace(study, scenarios=scenarios, chapters=chapters, outcomes=failures)


def answer(study: Study, model: Any, query: Any, options: Mapping[str, Any]) -> Study:
    if study.is_batch:
        outcomes = dict(model.infer_many(study.scenarios, query=query, **options))
    else:
        outcomes = {name: model.infer(**asked, query=query, **options) for name, asked in study.scenarios.items()}
    return replace(study, outcomes=outcomes | dict(study.outcomes))


def compare(study: Study, model: Any, losses: Any, options: Mapping[str, Any]) -> Study:
    """Add what a page or a picture sets beside the answers: the priors, and the return periods of losses."""
    asked = {name: study.scenarios[name] for name in study.results if study.scenarios[name]["evidence"]}
    query = [*study.nodes, *(node for scenario in asked.values() for node in scenario["evidence"])]
    priors: dict[str, Result | None] = {}
    for do in {repr(scenario["do"]): scenario["do"] for scenario in asked.values()}.values():
        try:
            # The page marks a prior that is short of rtol, and nobody asked for it.
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                priors[repr(do)] = model.infer(do=do, query=query, **options)
        except Error as error:
            warn(f"The prior is not shown. {error}", AccuracyWarning)
    found = {name: prior for name in asked if (prior := priors.get(repr(asked[name]["do"]))) is not None}
    return replace(study, priors=found, losses=named_losses(study.model, losses))


def named_losses(model: Specification, losses: Any) -> frozenset[str]:
    if losses is None:
        return find_losses(model._definitions())
    listed = losses if isinstance(losses, Iterable) and not isinstance(losses, str) else [losses]
    names = [node_name(model._network, node, "losses") for node in listed]
    return frozenset(name for name in names if not model.labels(name))
