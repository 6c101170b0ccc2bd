"""Lines as a route: a sample for each queried node, grown until it is within rtol or plainly cannot be."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from pyddbp._engines.interface import Answer, Budget, Mean, Plan, Settings
from pyddbp._engines.sampler.lines.growth import spread_of
from pyddbp._engines.sampler.lines.means import MeanSample
from pyddbp._engines.sampler.lines.posterior import ScorePosterior
from pyddbp._engines.sampler.lines.sample import LineSample
from pyddbp._engines.sampler.sample import BEST_RATE, FAIR_SHARE, SMALLEST_ANSWERED
from pyddbp._errors import Error, Unsuited
from pyddbp._language.question import Question, Weights
from pyddbp._program.pruning import prune
from pyddbp._results.accuracy import count_error
from pyddbp._results.build import from_labels, from_points
from pyddbp._results.marginal import Marginal

Found = TypeVar("Found")
Sample: TypeAlias = LineSample | MeanSample

#: Tables and crossings limit the accuracy to about this.
_FINEST = 3e-5
#: The pilots take up to this many bytes, whatever the batches are held to.
_LEAST_MEMORY = 1 << 26
#: Work grows as the square of the inputs, and gradients as their cube.
_MOST_INPUTS = 1200
#: Each finding takes a search of its own at every point, and one direction can meet only a few at once.
_MOST_FINDINGS = 24
#: Each node takes lines of its own, whereas points serve all at once.
MOST_NODES = 40
#: More lines do not help once the noise is this share of the error, or of a rough answer's if that is less.
_NO_HELP, _ROUGH = 0.1, 0.03
_ADVICE = "The sampler cannot reach rtol within its budget. Try a larger rtol or a shorter query."


def may_apply(question: Question, settings: Settings) -> bool:
    findings = question.evidence.values()
    has_room = settings.rtol >= _FINEST and settings.max_memory >= _LEAST_MEMORY
    has_room = has_room and len(findings) <= _MOST_FINDINGS
    return has_room and not question.definitions.observations and Weights not in map(type, findings)


def plan(question: Question, method: str, settings: Settings) -> Plan | None:
    if not may_apply(question, settings):
        return None
    reason = "it is a formula of too many dependent draws for a quick junction tree, and lines through them suit it"
    return Plan(
        "sample", reason, partial(line_answer, question, settings), run_means=partial(_means, question, settings)
    )


def samples(posterior: ScorePosterior, smallest: float) -> Iterator[tuple[str, LineSample | Marginal, Budget]]:
    """For each node that lines suit, a sample and its share of the budget, or else the node's one value."""
    question, settings, whole = posterior.question, posterior.settings, posterior.settings.budget
    for done, name in enumerate(reversed(question.query)):
        # Later nodes tend to be both harder and more wanted, so they go first and may take more than an even share.
        posterior.settings = replace(settings, budget=whole.part(min(3 / (len(question.query) - done), 1.0)))
        if (value := posterior.fixed_value(name)) is not None:
            labels = question.definitions.labels.get(name)
            yield (
                name,
                from_labels(labels, np.eye(len(labels))[int(value)]) if labels else from_points([value], [1.0]),
                whole,
            )
            continue
        for may_cut, keeps_target in ((True, True), (False, True), (False, False))[: 3 if posterior.tests else 1]:
            with suppress(Unsuited):
                yield name, LineSample(posterior, name, smallest, may_cut, keeps_target), posterior.settings.budget
                break


@np.errstate(all="ignore")
def line_answer(question: Question, settings: Settings) -> Answer | None:
    if len(question.query) > MOST_NODES or (posterior := posterior_of(question, settings)) is None:
        return None
    marginals: dict[str, Marginal] = {}
    finished: list[Sample] = []
    for name, sample, budget in samples(posterior, SMALLEST_ANSWERED):
        if isinstance(sample, Marginal):
            marginals[name] = sample
            continue
        with suppress(Unsuited):
            found = grown(sample, sample.estimate, lambda own: own.error, settings.rtol, budget)
            marginals[name] = count_error(found.marginal, found.error)
            finished.append(sample)
    if not finished:
        # Observed nodes alone leave the probability of the evidence unknown.
        return None
    return _summary(posterior, finished, marginals)


@np.errstate(all="ignore")
def _means(question: Question, settings: Settings) -> Answer | None:
    with suppress(Unsuited):
        if posterior := posterior_of(question, settings):
            sample = MeanSample(posterior, question.query)
            means = grown(sample, sample.estimate, _worst_mean, settings.rtol, settings.budget)
            return replace(_summary(posterior, [sample], {}), means=means)
    return None


def posterior_of(question: Question, settings: Settings) -> ScorePosterior | None:
    if not may_apply(question, settings):
        return None
    try:
        posterior = ScorePosterior(prune(question), settings)
    except (Unsuited, Error):
        return None
    return posterior if 0 < len(posterior.inputs) <= _MOST_INPUTS else None


def grown(
    sample: Sample, estimate: Callable[[], Found], error_of: Callable[[Found], float], rtol: float, budget: Budget
) -> Found:
    while True:
        sample.grow(min(budget.left, FAIR_SHARE * budget.total))
        found = estimate()
        excess = error_of(found) / rtol
        if excess <= 1 or sample.work > budget.left:
            return found
        if 3 * sample.work < budget.left and sample.improve():
            continue
        if sample.noise < _NO_HELP * min(excess * rtol, _ROUGH):
            return found
        is_hopeless = not sample.work * (min(excess, 1e6) ** (1 / BEST_RATE) - 1) < budget.left
        if is_hopeless and budget.spent > FAIR_SHARE * budget.total:
            return found


def _worst_mean(means: dict[str, Mean]) -> float:
    return max(math.inf if math.isnan(mean.error) else mean.error for mean in means.values())


def _summary(posterior: ScorePosterior, finished: list[Sample], marginals: dict[str, Marginal]) -> Answer:
    log_evidence, error = posterior.log_density, 0.0
    if posterior.has_evidence:
        error, rest = min(
            (float(spread_of(own.totals) / own.totals.mean()), own.log_unit + math.log(own.totals.mean()))
            for own in finished
        )
        log_evidence += rest
    diagnostics = {"draws": sum(sample.size for sample in finished), "dimensions": posterior.loadings.shape[1]}
    effective = sum(sample.size * sample.effective_share for sample in finished)
    return Answer(
        "sample",
        marginals,
        log_evidence,
        diagnostics | {"effective_draws": effective, "log_evidence_error": error, "advice": _ADVICE},
    )
