"""The opening of a report: what was assumed, how likely that is, and the main figures, in words."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from pyddbp._language.labels import as_number
from pyddbp._program.linear import named_addends
from pyddbp._report.study import Study
from pyddbp._report.wording import amount, finding, joined, odds, percentage, spread_of, stated
from pyddbp._results.marginal import Marginal
from pyddbp._results.result import Result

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
    return marginal.labels is None and not marginal._mass_at(as_number(value) or 0.0)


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
                above, below = prior[node].sf(float(value)), prior[node].cdf(float(value))
                side = "high" if above < below else "low"
                yield f"Beforehand, the chance of {node} being so {side} was {odds(min(above, below))}."


def main_nodes(study: Study) -> list[str]:
    """The last totals or, for want of losses, the last effects."""
    model, nodes = study.model, [name for name in study.nodes if study.varies(name)]
    forms, losses = model._definitions().nodes, [name for name in nodes if name in study.losses]
    sums = [named_addends(forms[name]) for name in losses]
    parts = {part for terms in sums if len(terms) > 1 and set(terms.values()) == {1} for part in terms}
    causes = {parent for name in nodes for parent in model.parents(name)} if len(nodes) > _MOST_OUTCOMES else set()
    outcomes = [name for name in losses if name not in parts] or [name for name in nodes if name not in causes]
    return outcomes[-_MOST_OUTCOMES:]


def _most_moved(study: Study, prior: Result, main: list[str]) -> list[str]:
    """The other nodes that the evidence says most about."""
    others = [name for name in study.nodes if name not in main and study.varies(name)]
    shifts = {name: _shift(prior[name], study.only[name]) for name in others}
    notable = [name for name in others if shifts[name] > _NOTABLE_SHIFT]
    return sorted(notable, key=lambda name: -shifts[name])[:_MOST_CAUSES]


def _shift(prior: Marginal, posterior: Marginal) -> float:
    if prior.labels:
        return float(np.abs(prior._label_masses() - posterior._label_masses()).max())
    places = posterior.ppf(np.linspace(0.01, 0.99, 25))
    return float(np.abs(prior.cdf(places) - posterior.cdf(places)).max())


def headlines(study: Study) -> Iterator[tuple[str, str]]:
    """The name of each main node, and the rest of a sentence about it."""
    main = main_nodes(study)
    if study.is_batch:
        yield from ((name, _across({key: result[name] for key, result in study.results.items()})) for name in main)
        return
    prior = next(iter(study.priors.values()), None)
    for name in main if prior is None else main + _most_moved(study, prior, main):
        marginal = study.only[name]
        describe = _of_labels if marginal.labels else _of_loss if name in main and name in study.losses else _of_number
        yield name, describe(marginal, None if prior is None else prior[name], study.cases[-1].is_conditional)


def _compared(marginal: Marginal, prior: Marginal | None, figure: Callable[[Marginal], float], given: str = "") -> str:
    now, *before = (amount(figure(each), spread_of(each), 3) for each in (marginal, prior) if each is not None)
    return f"{now}{given} ({before[0]} before)" if before else now + given


def _average(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    given = " given the evidence" if is_conditional else ""
    if not math.isfinite(marginal.mean()):
        return f"has no finite mean, and a median{given} of {_compared(marginal, prior, Marginal.median)}"
    return f"averages {_compared(marginal, prior, Marginal.mean, given)}"


def _of_loss(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    quantile, tvar = (_compared(marginal, prior, figure) for figure in (lambda m: m.ppf(0.995), lambda m: m.tvar(0.99)))
    level = "conditional 99.5% quantile" if is_conditional else "1-in-200 figure"
    worst = f", and the worst 1% of outcomes average {tvar}" if math.isfinite(marginal.tvar(0.99)) else ""
    return f"{_average(marginal, prior, is_conditional)}. Its {level} is {quantile}{worst}."


def _of_number(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    if marginal._mass_at(0) + marginal._mass_at(1) > 1 - 1e-9:
        return f"is true with a chance of {_chances(marginal, prior, 1, is_conditional)}."
    low, high = (amount(end, spread_of(marginal), 3) for end in marginal.interval(0.9))
    return f"{_average(marginal, prior, is_conditional)}, and nine times in ten it is from {low} to {high}."


def _of_labels(marginal: Marginal, prior: Marginal | None, is_conditional: bool) -> str:
    gains = marginal._label_masses() - (0 if prior is None else prior._label_masses())
    label = (marginal.labels or ())[int(gains.argmax())]
    return f"is \u201c{label}\u201d with a chance of {_chances(marginal, prior, label, is_conditional)}."


def _chances(marginal: Marginal, prior: Marginal | None, value: Any, is_conditional: bool) -> str:
    before = "" if prior is None else f" ({percentage(prior._mass_at(value))} before)"
    return percentage(marginal._mass_at(value)) + (" given the evidence" if is_conditional else "") + before


def _across(marginals: Mapping[str, Marginal]) -> str:
    first = next(iter(marginals.values()))
    if first.labels:
        label = first.labels[int(np.ptp([each._label_masses() for each in marginals.values()], axis=0).argmax())]
        figures = {name: each.pmf(label) for name, each in marginals.items()}
        start, shown = f"is \u201c{label}\u201d with a chance of", {name: percentage(figures[name]) for name in figures}
    else:
        figures = {name: each.mean() for name, each in marginals.items()}
        start, shown = "averages", {name: amount(figures[name], spread_of(marginals[name]), 3) for name in figures}
    low, high = min(figures, key=figures.__getitem__), max(figures, key=figures.__getitem__)
    if shown[low] == shown[high]:
        return f"{start} {shown[low]} in every scenario."
    return f"{start} between {shown[low]} (\u201c{low}\u201d) and {shown[high]} (\u201c{high}\u201d)."
