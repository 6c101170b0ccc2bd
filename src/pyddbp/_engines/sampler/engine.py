"""The sampler's points as a route, and lines and points as the audit of another engine's answer."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyddbp._engines.interface import Answer, Mean, Plan, Settings
from pyddbp._engines.sampler.lines import engine as lines
from pyddbp._engines.sampler.sample import SMALLEST_ANSWERED, SMALLEST_AUDITED, Sample
from pyddbp._engines.sampler.tally import Estimate
from pyddbp._errors import Error, Unsuited
from pyddbp._language.question import Question
from pyddbp._results.accuracy import LEVELS, count_error, discrepancy, figures
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: An audit stops, undecided, once its own error is this share of rtol.
_FINE_ENOUGH = 0.15
#: Its lines aim at the first share, which is enough to pass a good answer, and at the second for a close call.
_SHARES_OF_RTOL = 0.6, 0.2
#: While it is undecided it goes on to this share of its aim. Beyond that, the lines' steps and cells are too coarse.
_BEYOND_AIM = 0.7
#: An audit at a coarser rtol than this would be no quicker.
_COARSEST = 0.03


@dataclass(frozen=True, slots=True)
class Audit:
    """Upper estimates of the audited marginals' errors, in the units of rtol, and the lines and points that it took."""

    errors: dict[str, float]
    draws: int


def plan(question: Question, method: str, settings: Settings) -> Plan:
    reason = "no other route reaches rtol within the budgets"
    return Plan(
        "sample", reason, partial(sample_answer, question, settings), run_means=partial(_means, question, settings)
    )


def audited(found: Answer | None, question: Question, settings: Settings) -> Answer | None:
    """The same answer, with the error that the audit finds."""
    if found is None:
        return None
    # An answer that is flagged already needs its error measured no more finely than that.
    known = min(max(marginal.error for marginal in found.marginals.values()), _COARSEST)
    try:
        errors = audit(question, found.marginals, replace(settings, rtol=max(settings.rtol, known))).errors
    except Error as error:
        errors = dict.fromkeys(found.marginals, math.inf)
        found.diagnostics["audit_failure"] = str(error)
    for name, marginal in found.marginals.items():
        count_error(marginal, errors[name])
    found.diagnostics |= {"audit": errors, "advice": "Use method='auto', which lets the sampler answer, or raise rtol."}
    return found


@np.errstate(all="ignore")
def sample_answer(question: Question, settings: Settings) -> Answer:
    sample, is_improved = Sample(question, settings), False
    while True:
        sample.grow()
        answer = sample.answer(sample.estimates(SMALLEST_ANSWERED))
        error = max(marginal.error for marginal in answer.marginals.values())
        if max(error, sample.log_evidence_error) <= settings.rtol or not sample.can_grow:
            return answer
        if sample.is_at_its_floor(error):
            return answer
        if not is_improved and sample.is_stuck(error / settings.rtol):
            is_improved = True
            sample.improve()
        elif sample.is_hopeless(error / settings.rtol):
            return answer


@np.errstate(all="ignore")
def _means(question: Question, settings: Settings) -> Answer:
    """Means take far fewer draws than tails would."""
    sample = Sample(question, settings, resolve_tails=False)
    while True:
        sample.grow()
        estimates = sample.estimates(SMALLEST_ANSWERED)
        # The mean is the first figure.
        errors = {name: own.bars[0] / own.allowed[0] if own.is_settled else math.inf for name, own in estimates.items()}
        means = {
            name: Mean(own.marginal.mean(), max(errors[name], sample.least_error), own.allowed[0])
            for name, own in estimates.items()
        }
        excess = max(mean.error for mean in means.values()) / settings.rtol
        if excess <= 1 or not sample.can_grow or sample.is_hopeless(excess):
            return replace(sample.answer(estimates), marginals={}, means=means)


@np.errstate(all="ignore")
def audit(question: Question, marginals: dict[str, Marginal], settings: Settings) -> Audit:
    """Draw until it is clear of each marginal whether it is within rtol, or of one that it is not."""
    bounds: dict[str, tuple[float, float]] = {}
    rtol, draws = settings.rtol, 0

    def is_clear(names: Iterable[str]) -> bool:
        own = map(bounds.__getitem__, names)
        is_wrong = any(low > rtol for low, _ in bounds.values())
        return is_wrong or all(high <= rtol or high - low < 2 * _FINE_ENOUGH * rtol for low, high in own)

    def doubt(name: str, estimate: Estimate) -> float:
        bounds[name] = _error_bounds(marginals[name], estimate, 0.0)
        return 0.0 if is_clear([name]) else estimate.error / _BEYOND_AIM

    names = tuple(marginals)
    for share in _SHARES_OF_RTOL:
        closer = replace(settings, rtol=share * rtol)
        posterior = (
            lines.posterior_of(replace(question, query=names), closer) if 0 < len(names) <= lines.MOST_NODES else None
        )
        for name, own, budget in lines.samples(posterior, SMALLEST_AUDITED) if posterior else ():
            if isinstance(own, Marginal):
                bounds[name] = (discrepancy(own, marginals[name]),) * 2
                continue
            try:
                lines.grown(own, own.estimate, partial(doubt, name), closer.rtol, budget)
            except Unsuited:
                bounds.pop(name, None)
            draws += own.size
        names = tuple(name for name in bounds if settings.budget.left and not is_clear([name]))
    if rest := tuple(name for name in marginals if name not in bounds):
        sample = Sample(replace(question, query=rest), replace(settings, budget=settings.budget.part(0.3)))
        while not sample.size or (sample.can_grow and not is_clear(rest)):
            sample.grow()
            estimates = sample.estimates(SMALLEST_AUDITED)
            bounds |= {name: _error_bounds(marginals[name], estimates[name], sample.least_error) for name in rest}
        draws += sample.size
    return Audit({name: bounds[name][1] for name in marginals}, draws)


def _error_bounds(audited: Marginal, estimate: Estimate, least_error: float) -> tuple[float, float]:
    sampled = estimate.marginal
    if audited.labels is None:
        exists = [(math.isfinite(marginal.mean()), math.isfinite(marginal.var())) for marginal in (audited, sampled)]
        if exists[0] != exists[1]:
            return math.inf, math.inf
    gaps = np.abs(figures(audited, sampled, SMALLEST_AUDITED)[0] - estimate.values) / estimate.allowed
    bars = np.maximum(estimate.bars / estimate.allowed, least_error)
    low, high = gaps - bars, gaps + bars
    if audited.labels is None:
        low, high = _excused(low, estimate), _excused(high, estimate)
    return float(low.max()), float(high.max())


def _excused(errors: Array, estimate: Estimate) -> Array:
    """A tail probability is as good as the quantile at its level."""
    half = len(LEVELS) // 2 + 1
    errors, quantiles = errors.copy(), slice(2, 2 + len(LEVELS))
    start = quantiles.stop + 9
    of_quantiles = np.where(estimate.bars[quantiles] > 0, errors[quantiles], np.inf)
    matching = np.concatenate((of_quantiles[:half], of_quantiles[::-1][:half]))
    errors[start : start + 2 * half] = np.minimum(errors[start : start + 2 * half], matching)
    return errors
