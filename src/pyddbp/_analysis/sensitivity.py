"""How far each cause moves a target, by Bayes' rule from three backward passes.

If a pass weighs the model by w(target), then E[w | state] = E[w] * P(state | pass) / P(state), for every state of
every cause at once. The weights are the target's excess over its median, its shortfall, and the indicator of its tail.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pyddbp._analysis.effects import Effect, Sensitivity, State, tail_event
from pyddbp._analysis.inquiry import (
    Inquiry,
    check_level,
    read_options,
    require_numeric,
    warn_if_short,
    with_finding,
    with_node,
)
from pyddbp._engines.sampler import sample_means
from pyddbp._language.asking import node_name
from pyddbp._language.core import Call, Draw, Form, Number, Ref
from pyddbp._language.question import Exactly, Question
from pyddbp._laws.families import FAMILIES
from pyddbp._options import open_progress
from pyddbp._program.pruning import ancestors
from pyddbp._results.marginal import Marginal
from pyddbp._results.summaries import format_number
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp.model import Model

#: A numeric cause with more values than this is split into its lowest and its highest tenth.
_MOST_VALUES, _BAND = 12, 0.1
#: A weight stops growing this far out in the target's tail.
_DEPTH = 1e-12
#: Sampled quantiles only place the bands, whose probabilities are then measured.
_PLACING_RTOL = 0.05
#: A figure is a ratio of two passes' probabilities, so each is asked for this much more accuracy.
_MARGIN = 3


class _Band(NamedTuple):
    """The event that `cause` is equal to ("eq"), at most ("le") or at least ("ge") a value."""

    cause: str
    label: str
    relation: str
    value: float

    def probability(self, marginal: Marginal) -> float:
        if marginal.labels is not None:
            return marginal.pmf(self.label)
        at = marginal.pmf(self.value)
        return {"eq": at, "le": marginal.cdf(self.value), "ge": marginal.sf(self.value) + at}[self.relation]

    def indicator(self) -> Form:
        sides = Ref(self.cause), Number(self.value)
        return Call("le", sides[::-1]) if self.relation == "ge" else Call(self.relation, sides)


class _Passes:
    """The probabilities of all bands under one question after another, and the worst error among them."""

    def __init__(self, inquiry: Inquiry, question: Question, causes: list[str]) -> None:
        self._inquiry, self._causes, self._rtol = inquiry, causes, inquiry.settings.rtol
        self.error = 0.0
        marginals = inquiry.ask(
            question, causes, max(self._rtol, _PLACING_RTOL) if inquiry.is_sampling else self._rtol / _MARGIN
        ).marginals
        self.bands = [band for cause in causes for band in _bands(cause, marginals[cause])]
        self.prior = self._probabilities(question) if inquiry.is_sampling else self._read(marginals)

    def lift(self, question: Question) -> Array:
        """How many times likelier each band is under the question's evidence."""
        return self._probabilities(question) / np.maximum(self.prior, 1e-300)

    def _probabilities(self, question: Question) -> Array:
        if not self.bands:
            return np.empty(0)
        if not self._inquiry.is_sampling:
            return self._read(self._inquiry.ask(question, self._causes, self._rtol / _MARGIN).marginals)
        names = []
        for band in self.bands:
            question, name = with_node(question, f"{band.cause}: {band.label}", band.indicator())
            names.append(name)
        settings = replace(self._inquiry.settings, rtol=self._rtol)
        chances, errors = np.transpose(sample_means(replace(question, query=tuple(names)), settings, True))
        allowed = np.clip(10 * np.minimum(chances, 1 - chances), 0.01, 1.0)
        self.error = max(self.error, float((errors / allowed).max()))
        return chances

    def _read(self, marginals: dict[str, Marginal]) -> Array:
        self.error = max(self.error, *(marginal.error for marginal in marginals.values()))
        return np.array([band.probability(marginals[band.cause]) for band in self.bands])


def sensitivity(model: Model, target: Any, p: float, **options: Any) -> Sensitivity:
    wanted = options.pop("causes", None)
    options, method, settings = read_options("sensitivity", options, "scenario")
    p, target = check_level(p, "sensitivity"), node_name(model._network, target, "sensitivity")
    question = model._question(options["evidence"], wanted, options["do"], options["scenario"])
    require_numeric(question, target, "the target of a sensitivity analysis")
    upstream = ancestors(question.definitions, [target])
    causes = [name for name in question.query if name != target and (wanted is not None or name in upstream)]
    causes = [name for name in causes if not isinstance(question.evidence.get(name), Exactly)]
    effects: dict[str, Effect] = {}
    with open_progress(options["progress"]) as report:
        inquiry = Inquiry.open(method, settings, report)
        marginal = inquiry.ask(question, [target], settings.rtol).marginals[target]
        error = marginal.error
        if causes:
            passes = _Passes(inquiry, question, causes)
            tail, chance = tail_event(marginal, p)
            chances = (
                chance * passes.lift(with_finding(question, target, tail)) if chance < 1 else np.ones(len(passes.bands))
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
    excess = (marginal.tvar(0.5) - median) / 2
    means = np.full(len(passes.bands), median)
    for part, end in ((excess, marginal.isf(_DEPTH)), (mean - median - excess, marginal.ppf(_DEPTH))):
        if end != median:
            slope = Call("mul", (Number(1 / (end - median)), Call("add", (Ref(target), Number(-median)))))
            chance = Call("min", (Call("max", (slope, Number(0.0))), Number(1.0)))
            weighted, name = with_node(question, f"weight of {target}", Draw(FAMILIES["Bernoulli"], (chance,)))
            means += part * passes.lift(with_finding(weighted, name, Exactly(1.0)))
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
    if len(values) <= _MOST_VALUES and marginal.pmf(values).sum() > 1 - 1e-9:
        return [_Band(cause, f"{value:g}", "eq", value) for value in values.tolist()] if len(values) > 1 else []
    low, high = marginal.ppf(_BAND), marginal.isf(_BAND)
    if low == high:
        # One point mass holds most of the cause, so a band is what lies to one side of it.
        if marginal.sf(high) > 0:
            high = marginal.isf(marginal.sf(high) / 2)
        else:
            low = marginal.ppf((1 - marginal.pmf(low)) / 2)
    return [_Band(cause, f"<= {format_number(low)}", "le", low), _Band(cause, f">= {format_number(high)}", "ge", high)]
