"""Euler allocation: each part's mean over the outcomes that make up the total's TVaR, or its distorted mean."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyddbp._analysis.display import ByName, Displayed, verdict
from pyddbp._analysis.inquiry import (
    Inquiry,
    check_level,
    read_options,
    require_numeric,
    warn_if_short,
    weighed,
    with_finding,
)
from pyddbp._analysis.pricing import Weight
from pyddbp._engines.sampler.draws import draw
from pyddbp._errors import ModelError
from pyddbp._language.asking import node_name
from pyddbp._language.core import Call, Form, Ref
from pyddbp._language.printing import listing
from pyddbp._language.question import Between, Exactly, Question
from pyddbp._language.specification import Specification
from pyddbp._options import AllocationOptions
from pyddbp._program.linear import addends
from pyddbp._program.rewriting import ONE
from pyddbp._results.distortions import checked_distortion
from pyddbp._results.extras import import_extra
from pyddbp._results.marginal import Marginal
from pyddbp._results.summaries import TextTable, format_number, percent
from pyddbp._rounding import ROUNDING, add, less
from pyddbp._types import Array

#: Each asks for more accuracy than the last, until the contributions are within rtol.
_ATTEMPTS = 3
#: The total and the parts come from separate passes, whose errors add as squares. The total gets this share of rtol.
_TOTAL_SHARE = 0.8
#: The parts get what it leaves of this share, which keeps room for a gap between the two.
_BOTH_SHARE = 0.95
#: Enough to find a missing part that is rarely anything but 0.
_CHECKED_DRAWS = 4096
#: Relative. Parts that miss the total by less, as a third typed to ten digits does, change no contribution.
_LEAST_GAP = 1e-9


class Allocation(Displayed, ByName[float]):
    """A mapping from each part to its contribution. The contributions add up to `tvar`."""

    _kind = "parts"

    def __init__(
        self,
        contributions: dict[str, float],
        total: str,
        p: float | None,
        value_at_risk: float,
        tvar: float,
        error: float,
        rtol: float,
    ) -> None:
        self._entries = contributions
        #: The name of the total, and the level; None under a distortion.
        self.total, self.p = total, p
        #: The total's quantile and TVaR at that level. Under a distortion, nan and the distorted mean.
        self.value_at_risk, self.tvar = value_at_risk, tvar
        #: The largest estimated error of a contribution, relative to itself or to the average one if that is larger.
        self.error = error
        self.rtol = rtol

    @property
    def converged(self) -> bool:
        return self.error <= self.rtol

    @property
    def shares(self) -> dict[str, float]:
        """Each contribution as a share of the TVaR."""
        return {name: value / self.tvar if self.tvar else math.nan for name, value in self.items()}

    def to_frame(self) -> Any:
        """A pandas table with a row for each part."""
        pandas = import_extra("pandas", "pandas", "to_frame")
        return pandas.DataFrame({"contribution": self._entries, "share": self.shares}).rename_axis("part")

    def _display(self) -> list[str | TextTable]:
        rows = [[name, format_number(self[name]), f"{share:.1%}"] for name, share in self.shares.items()]
        measure = "Distorted mean" if self.p is None else f"TVaR {percent(str(self.p))}"
        heading = f"{measure} of {self.total}: {format_number(self.tvar)}"
        return [f"{heading}, {verdict(self.error, self.rtol)}", TextTable(["part", "contribution", "share"], rows)]


def allocate(model: Specification, total: Any, parts: Any, p: Any, distortion: Any, **options: Any) -> Allocation:
    options, method, settings = read_options("allocate", options, AllocationOptions)
    if p is not None and distortion is not None:
        raise ModelError("allocate takes a level p or a distortion, not both.")
    total = node_name(model._network, total, "allocate")
    measure = check_level(p, "allocate") if distortion is None else checked_distortion(distortion, f"node {total!r}")
    listed = parts if isinstance(parts, Iterable) and not isinstance(parts, str) else [parts]
    names = [node_name(model._network, part, "allocate") for part in listed]
    if not names or len(set(names)) < len(names):
        raise ModelError(f"allocate needs each part of {total!r} once, but got [{listing(names)}].")
    question = model._question(options["evidence"], total, options["do"], options["scenario"])
    for name in (total, *names):
        require_numeric(question, name, "a total or one of its parts")
    _check_sum(question, total, names)
    rtol = settings.rtol
    with Inquiry.open(method, replace(settings, means_are_parts=True), options["progress"]) as inquiry:
        best = _attempt(inquiry, question, total, names, measure, rtol)
        for _ in range(_ATTEMPTS - 1):
            if best.converged or inquiry.is_sampling or not math.isfinite(best.error):
                break
            rtol *= max(0.5 * settings.rtol / best.error, 0.05)
            found = _attempt(inquiry, question, total, names, measure, rtol)
            if not found.error < 0.7 * best.error:
                break
            best = found
    warn_if_short(f"The allocation of {total!r}", best.error, settings.rtol)
    return best


def _attempt(
    inquiry: Inquiry, question: Question, total: str, parts: list[str], measure: float | Callable[..., Any], rtol: float
) -> Allocation:
    """`measure` is the level of a TVaR, or a distortion."""
    marginal = inquiry.ask(question, [total], _TOTAL_SHARE * rtol).marginals[total]
    if callable(measure):
        marginal, weight = marginal.distorted(measure), Weight(marginal, measure)
        p, threshold, tvar = None, math.nan, marginal.mean()
        pieces = [(1.0, weighed(question, total, Call(weight, (Ref(total),))))]
    else:
        p, threshold, tvar = measure, marginal.ppf(measure), marginal.tvar(measure)
        pieces = _tail_pieces(question, total, marginal, measure)
    scale = max(abs(tvar - marginal.median()), marginal.ppf(0.75) - marginal.ppf(0.25))
    spent = min(_TOTAL_SHARE * rtol, marginal.error * (scale / abs(tvar) if scale < abs(tvar) else 1.0))
    means, errors = np.zeros((2, len(parts)))
    for share, given in pieces:
        found = inquiry.means(given, parts, math.sqrt((_BOTH_SHARE * rtol) ** 2 - spent**2))
        means += [share * mean.value for mean in found]
        errors += [share * mean.error * mean.allowed if mean.allowed else 0.0 for mean in found]
    error = marginal.error
    if np.isfinite(means).all() and math.isfinite(tvar):
        means, error = _reconcile(means, errors, tvar, marginal.error * scale if scale else 0.0)
    elif np.isfinite(means).all():
        error = math.inf
    contributions = dict(zip(parts, means.tolist(), strict=True))
    return Allocation(contributions, total, p, threshold, tvar, error, inquiry.settings.rtol)


def _tail_pieces(question: Question, total: str, marginal: Marginal, p: float) -> list[tuple[float, Question]]:
    """The outcomes above the quantile, and a point mass on it that fills what they leave of the tail, with shares."""
    threshold = marginal.ppf(p)
    above = marginal.sf(threshold) / (1 - p)
    share = above if marginal._mass_at(threshold) > 0 and less(above, 1.0) else 1.0
    on = question if marginal._mass_at(threshold) == 1 else with_finding(question, total, Exactly(threshold))
    pieces = [(share, with_finding(question, total, Between(threshold, math.inf, False, True))), (1 - share, on)]
    return [piece for piece in pieces if piece[0] > ROUNDING]


def _reconcile(means: Array, errors: Array, tvar: float, tvar_error: float) -> tuple[Array, float]:
    """Make the means add up to the TVaR, and give their relative error.

    The least certain move most, or else the largest, if that leaves less error.
    """
    sizes = np.maximum(np.abs(means), max(np.abs(means).mean(), 1e-300))
    gap = tvar - means.sum()

    def error_of(shares: Array) -> float:
        return float((np.hypot(errors, max(abs(gap), tvar_error) * shares) / sizes).max())

    doubts = errors if 0 < errors.sum() < math.inf else sizes
    shares = min(doubts / doubts.sum(), sizes / sizes.sum(), key=error_of)
    return means + gap * shares, error_of(shares)


def _check_sum(question: Question, total: str, parts: list[str]) -> None:
    """By algebra if possible, and otherwise on draws."""
    if _cancels(question.definitions.nodes, {total: -1.0} | {part: float(part != total) for part in parts}):
        return
    definitions = replace(question.definitions, observations={})
    values = draw(Question(definitions, tuple(dict.fromkeys((total, *parts)))), _CHECKED_DRAWS, 0)
    terms = np.array([values[part] for part in parts])
    wrong = np.abs(terms.sum(axis=0) - values[total]) > _LEAST_GAP * np.abs(terms).sum(axis=0)
    if wrong.any():
        row = wrong.argmax()
        raise ModelError(
            f"The parts {listing(parts)} do not add up to {total!r}: they can give {terms[:, row].sum():g} when it is "
            f"{values[total][row]:g}. List every term of the total, with a node for each that has none."
        )


def _cancels(nodes: Mapping[str, Form], combination: Mapping[str, float]) -> bool:
    """Whether a weighted sum of nodes is zero, once every sum in it is written out."""
    weights, constant = defaultdict(float, combination), 0.0
    for name in reversed(list(nodes)):
        for factor, term in addends(nodes[name], weights[name]) if weights[name] else ():
            if isinstance(term, Ref):
                weights[term.name] = add(weights[term.name], factor)
            elif term is ONE:
                constant = add(constant, factor)
            else:
                return False
    return constant == 0
