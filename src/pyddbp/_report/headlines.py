"""The opening of a report: what was assumed, how likely that is, and the main figures, in words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pyddbp._language.labels import as_number
from pyddbp._report.losses import parts_of_sum
from pyddbp._report.study import Study
from pyddbp._report.wording import amount, finding, joined, odds, percentage, spread_of, stated
from pyddbp._results.marginal import Marginal

_MOST_OUTCOMES, _MOST_CAUSES = 3, 2
#: A shift in any probability that is less than this is not worth a headline.
_NOTABLE_SHIFT = 0.05


def assumptions(scenario: Mapping[str, Any]) -> list[str]:
    given = [f"{node} {finding(value)}" for node, value in scenario["evidence"].items()]
    return given + [f"{node} is set to {stated(value)}" for node, value in scenario["do"].items()]


def chance_of_evidence(study: Study, name: str) -> float | None:
    """None if it has no probability: an exact value of a continuous node has a density, and a likelihood a weight."""
    prior, result = study.priors.get(name), study.results.get(name)
    if prior is None or result is None:
        return None
    for node, value in study.scenarios[name]["evidence"].items():
        if "likelihood" in value if isinstance(value, Mapping) else _has_density(prior[node], value):
            return None
    # Both hold the likelihood of the model's own observations.
    return math.exp(min(result.log_evidence - prior.log_evidence, 0.0))


def _has_density(marginal: Marginal, value: Any) -> bool:
    return marginal.labels is None and not marginal.pmf(as_number(value))


def basis(study: Study) -> Iterator[str]:
    """What a study of one scenario takes as given."""
    ((name, scenario),) = study.scenarios.items()
    evidence = scenario["evidence"]
    if scenario["do"]:
        yield f"Throughout, {joined(assumptions({**scenario, 'evidence': {}}))}."
    if not evidence:
        return
    yield f"The figures are conditional on the evidence that {joined(assumptions({**scenario, 'do': {}}))}."
    if (chance := chance_of_evidence(study, name)) is not None:
        yield f"Beforehand, the chance of that was {odds(chance)}."
    elif prior := study.priors.get(name):
        for node, value in list(evidence.items())[:_MOST_OUTCOMES]:
            if not isinstance(value, Mapping) and _has_density(prior[node], value):
                above, below = prior[node].sf(as_number(value)), prior[node].cdf(as_number(value))
                side = "high" if above < below else "low"
                yield f"Beforehand, the chance of {node} being so {side} was {odds(min(above, below))}."


def main_nodes(study: Study) -> list[str]:
    """The totals, or for want of losses the last effects; then the causes that the evidence says most about."""
    model, nodes = study.model, [name for name in study.nodes if study.varies(name)]
    forms, losses = model._definitions().nodes, [name for name in nodes if name in study.losses]
    parts = {part for name in losses for part in parts_of_sum(forms[name]) if len(parts_of_sum(forms[name])) > 1}
    causes = {parent for name in nodes for parent in model.parents(name)}
    outcomes = [name for name in losses if name not in parts] or [name for name in nodes if name not in causes]
    main = (nodes if len(nodes) <= _MOST_OUTCOMES and not losses else outcomes)[-_MOST_OUTCOMES:]
    if not study.is_batch and study.priors:
        (prior,) = study.priors.values()
        shifts = {name: _shift(prior[name], study.only[name]) for name in nodes if name not in main}
        main += [name for name in sorted(shifts, key=lambda name: -shifts[name]) if shifts[name] > _NOTABLE_SHIFT]
    return main[: min(len(outcomes), _MOST_OUTCOMES) + _MOST_CAUSES]


def _shift(prior: Marginal, posterior: Marginal) -> float:
    if prior.labels:
        return float(np.abs(prior._label_masses() - posterior._label_masses()).max())
    places = posterior.ppf(np.linspace(0.01, 0.99, 25))
    return float(np.abs(prior.cdf(places) - posterior.cdf(places)).max())


def headlines(study: Study) -> Iterator[tuple[str, str]]:
    """The name of each main node, and the rest of a sentence about it."""
    for name in main_nodes(study):
        if study.is_batch:
            yield name, _across({scenario: result[name] for scenario, result in study.results.items()})
        else:
            prior = next((each[name] for each in study.priors.values()), None)
            describe = _of_labels if study.only[name].labels else _of_loss if name in study.losses else _of_number
            yield name, describe(study.only[name], prior, study.cases[-1].is_conditional)


def _compared(marginal: Marginal, prior: Marginal | None, figure: Callable[[Marginal], float]) -> str:
    now, *before = (amount(figure(each), spread_of(each), 3) for each in (marginal, prior) if each is not None)
    return f"{now} ({before[0]} before)" if before else now


def _average(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    given = " given the evidence" if is_conditional else ""
    if not math.isfinite(marginal.mean()):
        return f"has no finite mean, and a median{given} of {_compared(marginal, prior, Marginal.median)}"
    return f"averages {_compared(marginal, prior, Marginal.mean)}{given}"


def _of_loss(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    quantile, tvar = (_compared(marginal, prior, figure) for figure in (lambda m: m.ppf(0.995), lambda m: m.tvar(0.99)))
    level = "conditional 99.5% quantile" if is_conditional else "1-in-200 figure"
    worst = f", and the worst 1% of outcomes average {tvar}" if math.isfinite(marginal.tvar(0.99)) else ""
    return f"{_average(marginal, prior, is_conditional)}. Its {level} is {quantile}{worst}."


def _of_number(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    if marginal.pmf(0) + marginal.pmf(1) > 1 - 1e-9:
        return f"is true with a chance of {_chances(marginal, prior, 1, is_conditional)}."
    low, high = (amount(end, spread_of(marginal), 3) for end in marginal.interval(0.9))
    return f"{_average(marginal, prior, is_conditional)}, and nine times in ten it is from {low} to {high}."


def _of_labels(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    gains = marginal._label_masses() - (0 if prior is None else prior._label_masses())
    label = (marginal.labels or ())[int(gains.argmax())]
    return f"is \u201c{label}\u201d with a chance of {_chances(marginal, prior, label, is_conditional)}."


def _chances(marginal: Marginal, prior: Marginal | None, value: Any, is_conditional: bool) -> str:
    before = "" if prior is None else f" ({percentage(prior.pmf(value))} before)"
    return percentage(marginal.pmf(value)) + before + (" given the evidence" if is_conditional else "")


def _across(marginals: Mapping[str, Marginal]) -> str:
    first = next(iter(marginals.values()))
    if first.labels:
        label = first.labels[int(np.ptp([each._label_masses() for each in marginals.values()], axis=0).argmax())]
        figures = {name: each.pmf(label) for name, each in marginals.items()}
        start, show = f"is \u201c{label}\u201d with a chance of", percentage
    else:
        figures = {name: each.mean() for name, each in marginals.items()}
        start, show = "averages", lambda value: amount(value, spread_of(first) or math.nan, 3)  # type: ignore[assignment,misc]
    low, high = min(figures, key=figures.__getitem__), max(figures, key=figures.__getitem__)
    if show(figures[low]) == show(figures[high]):
        return f"{start} {show(figures[low])} in every scenario."
    return f"{start} between {show(figures[low])} (\u201c{low}\u201d) and {show(figures[high])} (\u201c{high}\u201d)."
