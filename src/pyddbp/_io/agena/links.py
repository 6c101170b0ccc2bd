"""What a link passes from one network to the next."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from pyddbp._errors import ModelError
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.document import Link, Node, find
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.agena.node_tables import check_bounded, node_states
from pyddbp._io.agena.quantity import Quantity
from pyddbp._io.text import shown
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

_TYPES = ("Marginals", "Mean", "Median", "Mode", "Variance", "StandardDeviation", "LowerPercentile", "UpperPercentile")
#: A posterior is passed on as a histogram with edges at these normal scores, which widens its sd by 0.02%.
_SCORES = np.linspace(-5.5, 5.5, 221)
#: An integer posterior is passed on value by value up to this span, and as a histogram beyond it.
_MOST_LISTED = 10_000


def link_type(link: Link) -> str:
    types = {name.casefold(): name for name in (*_TYPES, "State")}
    return find(types, link.fields.text("type", "Marginals"), "link type", link.fields.where)


def passed_probabilities(link: Link, posterior: Marginal, target: Node) -> list[Quantity]:
    """The prior of a target that has states, from a source that has as many."""
    masses, labels = _masses(link, posterior), node_states(target).labels
    source_labels = node_states(link.source).labels
    if set(labels) == set(source_labels):
        masses = masses[[source_labels.index(label) for label in labels]]
    elif len(labels) != len(source_labels):
        raise ModelError(f"{target.where}: its states differ from those of {link.source.name!r}, which feeds it.")
    return [q.constant(mass) for mass in masses / masses.sum()]


def passed_distribution(link: Link, posterior: Marginal) -> Quantity:
    """The prior of a numeric target."""
    source = link.source
    if source.states is not None:
        return q.histogram(*_ranges(link), _masses(link, posterior), source.is_integer)
    edges = np.concatenate([posterior.ppf(ndtr(_SCORES[_SCORES <= 0])), posterior.isf(ndtr(-_SCORES[_SCORES > 0]))])
    edges = np.unique(edges[np.isfinite(edges)])
    if source.is_integer and edges[-1] - edges[0] < _MOST_LISTED:
        edges = np.arange(edges[0], edges[-1] + 1)
    atoms = posterior._mass_at(edges)
    between = np.maximum(np.diff(posterior.cdf(edges)) - atoms[1:], 0)
    between[between < 1e-13] = 0
    inset = float(source.is_integer)
    low, high = np.concatenate([edges, edges[:-1] + inset]), np.concatenate([edges, edges[1:] - inset])
    return q.histogram(low, high, np.concatenate([atoms, between]) * (low <= high), source.is_integer)


def passed_number(link: Link, posterior: Marginal) -> float:
    kind, where = link_type(link), link.fields.where
    if kind == "State":
        label = link.fields.text("passState")
        if link.source.states is None or label not in link.source.states.labels:
            raise ModelError(f"{where}: {shown(label)} is not a state of {link.source.name!r}. Correct 'passState'.")
        return float(posterior.pmf(label))
    if kind == "Mode":
        return _mode(link, posterior)
    mean, variance, quantile = _summaries(link, posterior)
    if kind.endswith("Percentile"):
        setting, usual = ("lowerPercentile", 25) if kind == "LowerPercentile" else ("upperPercentile", 75)
        level = link.fields.number("percentile", link.source.percentiles.number(setting, usual))
        if not 0 <= level <= 100:
            raise ModelError(f"{where}: the percentile {level:g} is not between 0 and 100. Correct it.")
        value = quantile(level / 100)
    else:
        value = {"Mean": mean, "Median": quantile(0.5), "Variance": variance, "StandardDeviation": variance**0.5}[kind]
    if not math.isfinite(value):
        raise ModelError(f"{where}: the {kind} of {link.source.name!r} is {value}. Pass the Median or a percentile.")
    return float(value)


def _masses(link: Link, posterior: Marginal) -> Array:
    return np.array([posterior.pmf(label) for label in node_states(link.source).labels])


def _ranges(link: Link) -> tuple[Array, Array]:
    states = node_states(link.source)
    if not states.is_numeric:
        raise ModelError(f"{link.fields.where}: {link.source.name!r} has labels, not numbers. Pass a State instead.")
    check_bounded(link.source, link.fields.where)
    return states.low, states.high


def _summaries(link: Link, posterior: Marginal) -> tuple[float, float, Callable[[float], float]]:
    """The mean, the variance and the quantile function. States count as uniform inside."""
    if link.source.states is None:
        return posterior.mean(), posterior.var(), posterior.ppf
    low, high = _ranges(link)
    masses = _masses(link, posterior)
    order = [index for index in np.argsort(low) if masses[index] > 0]
    low, high, masses = low[order], high[order], masses[order]
    whole = float(link.source.is_integer)
    width, middle = high - low + whole, (low + high) / 2
    mean = masses @ middle
    cumulative = np.cumsum(masses)

    def quantile(level: float) -> float:
        index = min(int(np.searchsorted(cumulative, level)), len(masses) - 1)
        value = low[index] + width[index] * (1 - (cumulative[index] - level) / masses[index])
        return float(np.clip(np.ceil(value) - 1 if whole else value, low[index], high[index]))

    return mean, masses @ ((middle - mean) ** 2 + (width**2 - whole) / 12), quantile


def _mode(link: Link, posterior: Marginal) -> float:
    """The likeliest value. Among intervals, AgenaRisk may go by mass or by density, and by any point inside."""
    if link.source.states is not None:
        low, high = _ranges(link)
        if (low == high).all():
            return float(low[_masses(link, posterior).argmax()])
    elif sum((points := posterior.probabilities).values()) > 1 - 1e-6:
        return float(max(points, key=points.__getitem__))
    raise unconfirmed(link.fields.where, f"the Mode of the intervals of {link.source.name!r}", "Pass the Median.")
