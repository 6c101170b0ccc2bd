"""The sampler as an engine, and as the audit of another engine's answer."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyddbp._engines.interface import Answer, Plan, Settings
from pyddbp._engines.sampler.sample import SMALLEST_ANSWERED, SMALLEST_AUDITED, WORK_BUDGET, Sample
from pyddbp._engines.sampler.tally import Estimate
from pyddbp._errors import Error
from pyddbp._language.question import Question
from pyddbp._results.accuracy import LEVELS, count_error, figures
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: An audit stops, undecided, once its own error is this share of rtol.
_FINE_ENOUGH = 0.15


@dataclass(frozen=True, slots=True)
class Audit:
    """Upper estimates of the audited marginals' errors, in the units of rtol, and the sample's own answer so far."""

    errors: dict[str, float]
    answer: Answer


def plan(question: Question, method: str, settings: Settings) -> Plan:
    return Plan("sample", "no exact method reaches rtol within the budgets", lambda: sample_answer(question, settings))


def audited(found: Answer | None, question: Question, settings: Settings) -> Answer | None:
    """The same answer, with the error that the audit finds."""
    if found is None:
        return None
    try:
        errors = audit(question, found.marginals, settings).errors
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
        if not is_improved and sample.is_stuck(error / settings.rtol):
            is_improved = True
            sample.improve()
        elif sample.is_hopeless(error / settings.rtol):
            return answer


@np.errstate(all="ignore")
def sample_means(question: Question, settings: Settings, as_probabilities: bool = False) -> list[tuple[float, float]]:
    """The queried nodes' means with their error bars, which take far fewer draws than their tails would."""
    sample = Sample(question, settings, resolve_tails=False)
    while True:
        sample.grow()
        estimates = sample.estimates(SMALLEST_ANSWERED)
        found = [estimates[name] for name in question.query]
        # The mean is the first figure.
        means, allowed, bars = np.transpose([(e.marginal.mean(), e.allowed[0], e.bars[0]) for e in found])
        if as_probabilities:
            allowed = np.clip(10 * np.minimum(means, 1 - means), 10 * SMALLEST_AUDITED, 1.0)
        bars = np.where([e.is_settled for e in found], np.maximum(bars, sample.least_error * allowed), np.inf)
        if (bars <= settings.rtol * allowed).all() or not sample.can_grow:
            return list(zip(means.tolist(), bars.tolist(), strict=True))


@np.errstate(all="ignore")
def audit(question: Question, marginals: dict[str, Marginal], settings: Settings) -> Audit:
    """Draw until it is clear of each marginal whether it is within rtol."""
    sample, rtol = Sample(question, settings, WORK_BUDGET / 3), settings.rtol
    while True:
        sample.grow()
        estimates = sample.estimates(SMALLEST_AUDITED)
        bounds = {name: _error_bounds(found, estimates[name], sample.least_error) for name, found in marginals.items()}
        # One marginal that is clearly wrong settles the verdict on the whole answer.
        is_clear = any(low > rtol for low, _ in bounds.values()) or all(
            high <= rtol or high - low < 2 * _FINE_ENOUGH * rtol for low, high in bounds.values()
        )
        if is_clear or not sample.can_grow:
            errors = {name: high for name, (_, high) in bounds.items()}
            return Audit(errors, sample.answer(sample.estimates(SMALLEST_ANSWERED)))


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
