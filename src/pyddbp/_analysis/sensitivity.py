"""How far each cause moves a target, by Bayes' rule from three backward passes.

If a pass weighs the model by w(target), then E[w | state] = E[w] * P(state | pass) / P(state), for every state of
every cause at once. The weights are the target's excess over its median, its shortfall, and the indicator of its tail.
A state whose mean those cannot give accurately is asked about by itself.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pyddbp._analysis.effects import Effect, Sensitivity, State, tail_event
from pyddbp._analysis.inquiry import (
    Inquiry,
    check_level,
    read_options,
    require_numeric,
    warn_if_short,
    weighed,
    with_finding,
    with_node,
)
from pyddbp._language.asking import node_name
from pyddbp._language.core import Call, Form, Number, Ref
from pyddbp._language.question import Between, Exactly, Finding, Question
from pyddbp._language.specification import Specification
from pyddbp._options import SensitivityOptions
from pyddbp._program.pruning import ancestors
from pyddbp._program.rewriting import ONE, ZERO
from pyddbp._results.marginal import Marginal
from pyddbp._results.summaries import format_number
from pyddbp._types import Array

#: A numeric cause with more values than this is split into its lowest and its highest tenth.
_MOST_VALUES, _BAND = 12, 0.1
#: A weight stops growing this far out in the target's tail.
_DEPTH = 1e-12
#: A power tail of index 1.03 has its mean this many times as far out as its start.
_FAR_MULTIPLE = 30
#: Sampled quantiles only place the bands, whose probabilities are then measured.
_PLACING_RTOL = 0.05
#: Below this rtol, a sample takes longer to count the bands under two weights than to find each band's mean.
_FINE_SAMPLE = 0.004
#: A tail's probability may err by ten times rtol of itself, and a band of a tenth has a spread of three times its own.
_TAIL_SLACK = 3.0
#: A figure is a ratio of two passes' probabilities, so each is asked for this much more accuracy.
_MARGIN = 3
#: A state's mean is too inaccurate if it is left over from terms that are this many times its own size.
_MOST_CANCELLING = 10


class _Band(NamedTuple):
    """The event that `cause` is equal to ("eq"), at most ("le") or at least ("ge") a value."""

    cause: str
    label: str
    relation: str
    value: float

    def probability(self, marginal: Marginal) -> float:
        if marginal.labels is not None:
            return marginal.pmf(self.label)
        at = marginal._mass_at(self.value)
        return {"eq": at, "le": marginal.cdf(self.value), "ge": marginal.sf(self.value) + at}[self.relation]

    def finding(self) -> Finding:
        low, high = (-math.inf, self.value) if self.relation == "le" else (self.value, math.inf)
        return Exactly(self.value) if self.relation == "eq" else Between(low, high, True, True)

    def indicator(self) -> Form:
        sides = Ref(self.cause), Number(self.value)
        return Call("le", sides[::-1]) if self.relation == "ge" else Call(self.relation, sides)


class _Passes:
    """The probabilities of all bands under one question after another, and the worst error among them."""

    def __init__(self, inquiry: Inquiry, question: Question, causes: list[str]) -> None:
        self._inquiry, self._causes, self.rtol = inquiry, causes, inquiry.settings.rtol
        self.error = 0.0
        found = inquiry.ask(
            question, causes, max(self.rtol, _PLACING_RTOL) if inquiry.is_sampling else self.rtol / _MARGIN
        )
        self.bands = [band for cause in causes for band in _bands(cause, found.marginals[cause])]
        is_rough = inquiry.is_sampling and max(found.errors().values()) > self.rtol
        self.prior = self._probabilities(question, 1.0) if is_rough else self._read(found.marginals)

    @property
    def prefers_means(self) -> bool:
        """Whether each band's own mean comes sooner than two more passes. A sample counts bands only slowly."""
        return len(self.bands) <= 2 or (self._inquiry.is_sampling and self.rtol < _FINE_SAMPLE)

    def lift(self, question: Question, slack: float = 1.0) -> Array:
        """How many times likelier each band is under the question's evidence. A sample may be `slack` times rougher."""
        return self._probabilities(question, slack) / np.maximum(self.prior, 1e-300)

    def _probabilities(self, question: Question, slack: float) -> Array:
        if not self.bands:
            return np.empty(0)
        if not self._inquiry.is_sampling:
            return self._read(self._inquiry.ask(question, self._causes, self.rtol / _MARGIN).marginals)
        names = []
        for band in self.bands:
            # With 1 added, its mean is judged against its spread, and a rare band need not be known to three digits.
            question, name = with_node(question, f"{band.cause}: {band.label}", Call("add", (band.indicator(), ONE)))
            names.append(name)
        found = self._inquiry.means(question, names, slack * self.rtol)
        self.error = max(self.error, *(mean.error / slack for mean in found))
        return np.maximum([mean.value - 1 for mean in found], 0.0)

    def mean_given(self, band: _Band, question: Question, target: str) -> float:
        (mean,) = self._inquiry.means(with_finding(question, band.cause, band.finding()), [target], self.rtol)
        self.error = max(self.error, mean.error)
        return mean.value

    def _read(self, marginals: dict[str, Marginal]) -> Array:
        self.error = max(self.error, *(marginal.error for marginal in marginals.values()))
        return np.array([band.probability(marginals[band.cause]) for band in self.bands])


def sensitivity(model: Specification, target: Any, p: float, **options: Any) -> Sensitivity:
    options, method, settings = read_options("sensitivity", options, SensitivityOptions)
    wanted = options["causes"]
    p, target = check_level(p, "sensitivity"), node_name(model._network, target, "sensitivity")
    question = model._question(options["evidence"], wanted, options["do"], options["scenario"])
    require_numeric(question, target, "the target of a sensitivity analysis")
    upstream = ancestors(question.definitions, [target])
    causes = [name for name in question.query if name != target and (wanted is not None or name in upstream)]
    causes = [name for name in causes if not isinstance(question.evidence.get(name), Exactly)]
    effects: dict[str, Effect] = {}
    with Inquiry.open(method, settings, options["progress"]) as inquiry:
        marginal = inquiry.ask(question, [target], settings.rtol).marginals[target]
        error = marginal.error
        if causes:
            passes = _Passes(inquiry, question, causes)
            tail, chance = tail_event(marginal, p)
            chances = (
                chance * passes.lift(with_finding(question, target, tail), _TAIL_SLACK)
                if chance < 1
                else np.ones(len(passes.bands))
            )
            states = zip(
                passes.prior.tolist(),
                _means(passes, question, target, marginal).tolist(),
                np.minimum(chances, 1.0).tolist(),
                strict=True,
            )
            for band, state in zip(passes.bands, map(State._make, states), strict=True):
                effects.setdefault(band.cause, Effect({})).states[band.label] = state
            error = max(error, passes.error)
    warn_if_short(f"The sensitivity of {target!r}", error, settings.rtol)
    return Sensitivity(effects, target, p, marginal, error, settings.rtol)


def _means(passes: _Passes, question: Question, target: str, marginal: Marginal) -> Array:
    mean, median = marginal.mean(), marginal.median()
    if not math.isfinite(mean):
        # Some state has no mean either, but weights that cannot be normalised do not say which.
        return np.full(len(passes.bands), np.nan)
    if passes.prefers_means:
        return np.array([passes.mean_given(band, question, target) for band in passes.bands])
    excess = (marginal.tvar(0.5) - median) / 2
    shortfall, top, bottom = median + excess - mean, marginal.isf(_DEPTH), marginal.ppf(_DEPTH)
    # What lies past the end of a weight may all belong to one state.
    beyond = _DEPTH * max(marginal.tvar(1 - _DEPTH) - top, 0.0), _DEPTH * (median - bottom) * _FAR_MULTIPLE
    sides = np.zeros((2, len(passes.bands)))
    for side, (part, end) in enumerate(((excess, top), (shortfall, bottom))):
        if end != median:
            # It stops at twice the distance, so that it has no kink on a bound of the target.
            slope = Call("mul", (Number(0.5 / (end - median)), Call("add", (Ref(target), Number(-median)))))
            weight = Call("min", (Call("max", (slope, ZERO)), ONE))
            sides[side] = part * passes.lift(weighed(question, target, weight))
    means = median + sides[0] - sides[1]
    sizes = np.maximum(np.abs(means), 2 * sides.min(axis=0))
    is_doubtful = excess + shortfall + sides.sum(axis=0) > _MOST_CANCELLING * sizes
    is_doubtful |= sum(beyond) > passes.rtol / _MARGIN * sizes * passes.prior
    for place in np.flatnonzero(is_doubtful & (passes.prior > 0)):
        means[place] = passes.mean_given(passes.bands[place], question, target)
    return means


def _bands(cause: str, marginal: Marginal) -> list[_Band]:
    """A cause's possible states. One that cannot vary has none."""
    if marginal.labels is not None:
        bands = [
            _Band(cause, label, "eq", float(code))
            for code, label in enumerate(marginal.labels)
            if marginal.pmf(label) > 0
        ]
        return bands if len(bands) > 1 else []
    values = np.unique(marginal.ppf(np.concatenate((tails := np.geomspace(_DEPTH, 0.5, 400), 1 - tails))))
    if len(values) <= _MOST_VALUES and marginal._mass_at(values).sum() > 1 - 1e-9:
        pairs = zip(_labels(values.tolist()), values.tolist(), strict=True)
        return [_Band(cause, label, "eq", value) for label, value in pairs] if len(values) > 1 else []
    low, high = marginal.ppf(_BAND), marginal.isf(_BAND)
    if low == high:
        # One point mass holds most of the cause, so a band is what lies to one side of it.
        if marginal.sf(high) > 0:
            high = marginal.isf(marginal.sf(high) / 2)
        else:
            low = marginal.ppf((1 - marginal._mass_at(low)) / 2)
    # Ends that lie close together need more digits.
    spread = high - low if high - low < 0.01 * abs(high) else math.nan
    lower, upper = format_number(low, spread), format_number(high, spread)
    return [_Band(cause, f"<= {lower}", "le", low), _Band(cause, f">= {upper}", "ge", high)]


def _labels(values: list[float]) -> list[str]:
    """Six digits, or as many more as keep the values apart and whole numbers whole."""
    for digits in range(6, 18):
        labels = [f"{value:.{digits}g}" for value in values]
        is_exact = all(float(label) == value for label, value in zip(labels, values, strict=True) if value.is_integer())
        if is_exact and len(set(labels)) == len(labels):
            break
    return labels
