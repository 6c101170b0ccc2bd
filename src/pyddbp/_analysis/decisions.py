"""Choose among decisions: look at the whole of each range, then search around the best that was seen."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pyddbp._analysis.dispatch import Solver, solver_for
from pyddbp._analysis.goals import Goals
from pyddbp._analysis.inquiry import read_options, warn_if_short
from pyddbp._analysis.local_search import Probe, descend, first_points, local_bests
from pyddbp._analysis.optimum import Optimum, Trial, describe_choice
from pyddbp._engines.correlation import as_result
from pyddbp._engines.interface import Answer, Settings
from pyddbp._engines.routes import answer
from pyddbp._errors import AccuracyWarning, Error, ModelError, ResourceLimitError, warn
from pyddbp._language.asking import by_node, node_name
from pyddbp._language.labels import as_number
from pyddbp._language.printing import received
from pyddbp._language.question import Question
from pyddbp._language.specification import Specification
from pyddbp._options import DecisionOptions, open_progress
from pyddbp._report.shortfall import describe_shortfall
from pyddbp._results.result import Result
from pyddbp._results.summaries import format_number
from pyddbp._types import Array

#: Every combination of the listed values is tried, and each takes an inference or a search.
_MOST_COMBINATIONS = 10_000
#: For each combination, so many of the first look's local bests are followed.
_MOST_STARTS = 3
#: A positive range whose ends differ by more than this factor is searched in its logarithm.
_WIDE_RANGE = 100


class _Range(NamedTuple):
    low: float
    high: float

    def at(self, share: float) -> float:
        low, high = self
        is_wide = 0 < _WIDE_RANGE * low < high
        return high if share == 1 else low * (high / low) ** share if is_wide else low + share * (high - low)


def optimize(
    model: Specification,
    decisions: Any,
    minimize: Any,
    maximize: Any,
    subject_to: Any,
    executor: Executor | None,
    **options: Any,
) -> Optimum:
    options, method, settings = read_options("optimize", options, DecisionOptions)
    if (minimize is None) == (maximize is None):
        raise ModelError("optimize needs one of minimize= and maximize=, such as minimize='mean(cost)'.")
    lists, ranges = _read_decisions(model, decisions, options["do"])
    order = [node_name(model._network, node, "optimize") for node in decisions]
    goals = Goals(model, order, maximize if minimize is None else minimize, subject_to)
    wanted = model._question(options["evidence"], options["query"], options["do"], options["scenario"]).query
    with open_progress(options["progress"]) as report:
        solve = solver_for(executor, method, settings, bool(options["threads"]))
        search = _Search(goals, order, ranges, 1.0 if maximize is None else -1.0, options, solve)
        is_finished = search.run(lists, report or settings.progress)
    trial, question, found = search.best()
    error = max([*(marginal.error for marginal in found.marginals.values()), *search.rivals_errors()])
    if is_finished:
        warn_if_short("The best choice", error, settings.rtol)
    else:
        warn("The search had not settled when it stopped. Try narrower ranges.", AccuracyWarning)
    result = partial(_result, replace(question, query=wanted), found, method, settings)
    return Optimum(trial, search.trials, goals, maximize is not None, result, is_finished and error <= settings.rtol)


def _read_decisions(model: Specification, decisions: Any, do: Any) -> tuple[dict[str, list[Any]], dict[str, _Range]]:
    if not isinstance(decisions, Mapping) or not decisions:
        raise ModelError(
            "optimize needs a range or a list for each decision, as in {'retention': (50, 500), 'cover': ['none', "
            f"'full']}}, not {received(decisions)}."
        )
    lists, ranges, fixed = {}, {}, by_node(model._network, do, "do")
    for node, given in decisions.items():
        name = node_name(model._network, node, "optimize")
        if name in fixed or name in lists or name in ranges:
            raise ModelError(f"The decision {name!r} is set twice. Give it once, and leave it out of do.")
        is_listed = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
        values = [value.item() if isinstance(value, np.generic) else value for value in given] if is_listed else []
        is_range = isinstance(given, tuple) and model.labels(name) is None
        if not values or (is_range and len(values) != 2):
            raise ModelError(f"The decision {name!r} needs a range (low, high) or a [list], not {received(given)}.")
        for value in values:
            model._question(query=name, do={name: value})
        low, high = (as_number(value) or 0.0 for value in values) if is_range else (0.0, 0.0)
        if low > high:
            raise ModelError(f"The range of {name!r} runs from {low:g} down to {high:g}. Put the lower end first.")
        if low < high:
            ranges[name] = _Range(low, high)
        else:
            lists[name] = list(dict.fromkeys(values))
    if (count := math.prod(map(len, lists.values()))) > _MOST_COMBINATIONS:
        raise ModelError(f"The lists make {count:,} combinations, over {_MOST_COMBINATIONS:,}. Use ranges, or fewer.")
    return lists, ranges


class _Search:
    def __init__(
        self,
        goals: Goals,
        order: list[str],
        ranges: dict[str, _Range],
        sign: float,
        options: Mapping[str, Any],
        solve: Solver,
    ) -> None:
        self._goals, self._order, self._ranges, self._sign = goals, order, ranges, sign
        self._options, self._solve = options, solve
        self.trials: list[Trial] = []
        self._best: tuple[Probe, Trial, Question, Answer] | None = None
        self._first_error: Error | None = None
        #: Of each choice, the best objective and the most room that its errors allow, and the error in units of rtol.
        self._hopes: list[tuple[Array, float]] = []

    def run(self, lists: dict[str, list[Any]], report: Any) -> bool:
        """Whether every search ended by itself."""
        points, spacing = first_points(len(self._ranges))
        listed = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
        probes = self._try(list(product(listed, points)), lambda _, done: report("first look", done))
        if not self._ranges:
            return True
        known = [probes[start : start + len(points)] for start in range(0, len(probes), len(points))]
        starts = [(own, at) for at, seen in enumerate(known) for own in local_bests(seen, spacing)[:_MOST_STARTS]]
        is_finished = True
        for done, (start, at) in enumerate(sorted(starts, key=lambda pair: pair[0].rank)):

            def probe(more: Sequence[Array], values: dict[str, Any] = listed[at], done: int = done) -> list[Probe]:
                return self._try([(values, point) for point in more], lambda *_: report("search", done / len(starts)))

            to_beat = self._best[0].values[0] if self._best and not self._best[0].shortfall else math.inf
            is_finished &= descend(probe, known[at], start, spacing, to_beat)
        report("search", 1.0)
        return is_finished

    def best(self) -> tuple[Trial, Question, Answer]:
        if self._best is None:
            raise self._first_error or ModelError("The objective or a limit is not a number at any choice. Check them.")
        probe, trial, question, found = self._best
        if not trial.is_feasible:
            misses = [
                f"{limit.text} is missed by {format_number(-room)}"
                for limit, room in zip(self._goals.limits, probe.values[1:], strict=True)
                if not limit.is_met(room)
            ]
            raise ModelError(
                f"No choice meets the limits. The nearest is {describe_choice(trial.choice)}, where "
                f"{' and '.join(misses)}. Relax a limit, or widen the decisions."
            )
        return trial, question, found

    def rivals_errors(self) -> list[float]:
        """The errors of the choices that could be better than the best, for all that is known of them."""
        least = self._best[0].values[0] if self._best else math.inf
        return [error for hope, error in self._hopes if not (hope[0] >= least or (hope[1:] < 0).any())]

    def _try(self, places: Sequence[tuple[dict[str, Any], Array]], report: Any) -> list[Probe]:
        options, model, choices = self._options, self._goals.model, []
        for listed, point in places:
            shares = zip(self._ranges.items(), point.tolist(), strict=True)
            values = listed | {name: own.at(share) for (name, own), share in shares}
            choices.append({name: values[name] for name in self._order})
        fixed = by_node(model._network, options["do"], "do")
        questions = [
            model._question(options["evidence"], self._goals.nodes, fixed | choice, options["scenario"])
            for choice in choices
        ]
        outcomes = zip(places, choices, questions, self._solve(questions, report), strict=True)
        return [self._judge(point, choice, question, found) for (_, point), choice, question, found in outcomes]

    def _judge(self, point: Array, choice: dict[str, Any], question: Question, found: Answer | Exception) -> Probe:
        goals = self._goals
        if isinstance(found, Exception):
            if not isinstance(found, Error):
                raise found
            # A choice at which the model has no answer, as at the very end of a range, is simply not the best.
            self._first_error = self._first_error or found
            if isinstance(found, ResourceLimitError):
                self._hopes.append((np.full(1, -np.inf), math.inf))
            self.trials.append(Trial(choice, dict.fromkeys(goals.figures, math.nan), math.nan, False))
            unknown = np.full(1 + len(goals.limits), np.nan)
            return Probe(point, unknown, unknown, math.inf)
        read = {title: figure.read(found.marginals[figure.node]) for title, figure in goals.figures.items()}
        figures = {title: value for title, (value, _) in read.items()}
        known = {name: as_number(value) for name, value in choice.items()} | figures
        values = np.array(goals.measure(known))
        with np.errstate(invalid="ignore"):
            moved = [goals.measure(known | {title: value + error}) - values for title, (value, error) in read.items()]
            errors = np.where(np.isfinite(values), np.abs(moved).sum(axis=0), 0.0)
        rooms = zip(goals.limits, values[1:].tolist(), strict=True)
        misses = [max(-room / (abs(limit.bound) or 1.0), 1e-300) for limit, room in rooms if not limit.is_met(room)]
        self.trials.append(trial := Trial(choice, figures, float(values[0]), not misses))
        values[0] *= self._sign
        hope = np.append(values[0] - errors[0], values[1:] + errors[1:])
        self._hopes.append((hope, max(marginal.error for marginal in found.marginals.values())))
        probe = Probe(point, values, np.nan_to_num(errors, posinf=0.0), sum(misses))
        if not np.isnan(values).any() and (self._best is None or probe.rank < self._best[0].rank):
            self._best = probe, trial, question, found
        return probe


def _result(question: Question, found: Answer, method: str, settings: Settings) -> Result:
    """The queried nodes at the best choice. Those that were judged keep the very marginals that were judged."""
    others = tuple(name for name in question.query if name not in found.marginals)
    marginals = dict(found.marginals)
    if others:
        marginals |= answer(replace(question, query=others), method, settings).marginals
    result = as_result(replace(found, marginals=marginals), question, method, settings)
    if any(marginals[name].error > settings.rtol for name in others):
        warn(describe_shortfall(result), AccuracyWarning)
    return result
