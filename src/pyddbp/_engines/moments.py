"""Decide which means and variances exist: by proof, or else by the far tail, or else say that it is not known."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._engines.interface import Answer
from pyddbp._language import core
from pyddbp._language.question import Exactly, Finding, Question, Weights
from pyddbp._laws.law import Law
from pyddbp._program.divergence import LOWER, UPPER, Divergence, divergences
from pyddbp._program.domain import TRUTHS
from pyddbp._program.tails import HEAVY_INDEX, POWER_TAIL_FROM, SAME_SLOPE, node_domains, slope_between
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal

#: A tail's slope is measured between these probabilities, the deepest that cells resolve.
_LEVELS = POWER_TAIL_FROM * np.array([1e4, 1e2, 1.0])
#: A slope this near to a moment's order, relatively, is taken to be that order, at which the moment diverges.
_WHOLE_SLOPE = 0.002
#: An uncertain index with deviation s makes the slope fall by s**2 * log(100) / slope from one stretch to the next.
#: It is taken to reach seven deviations down, as cells do.
_REACH_OF_FALL = 7**2 / math.log(100)
#: Operations and families that have every moment if their arguments do.
_TAME = TRUTHS | {"add", "neg", "mul", "min", "max", "abs", "sqrt", "floor", "where", "Normal", "Poisson", "Binomial"}
_MOMENTS = {1: "mean", 2: "variance"}


def settle_moments(question: Question, answer: Answer) -> None:
    """Make the moments infinite that provably are, and give an infinite error to a node whose moments are in doubt."""
    nodes = question.definitions.nodes
    if all(_has_few_values(nodes[name]) for name in answer.marginals):
        return
    if not any(map(_may_be_heavy, nodes.values())):
        return
    domains = node_domains(question.definitions, _states_left(answer) | dict(question.evidence))
    found: dict[str, list[Divergence]] = {}
    for name, marginal in answer.marginals.items():
        finite_below = domains[name].tails
        if (law := marginal._law) is None or _finite_moments(law) == 2 < min(finite_below):
            continue
        with np.errstate(all="ignore"):
            slopes = _slopes(marginal)
            if _is_as_foreseen(law, slopes, min(finite_below)):
                continue
            found = found or divergences(question, domains)
        if doubt := _settle(law, slopes, finite_below, found[name]):
            count_error(marginal, math.inf)
            answer.diagnostics["advice"] = (
                f"The {doubt} of {name!r} could be proved neither finite nor infinite, nor does the tail settle it. "
                "Cap the node with min(), or bound the parameter or the divisor that makes its tail heavy."
            )


def _has_few_values(form: core.Form) -> bool:
    return type(form) is core.Lookup or (type(form) is core.Draw and form.family.points is not None)


def _may_be_heavy(form: core.Form) -> bool:
    """A quick test that spares most models all of this."""
    if type(form) is core.Draw and form.family.points is None and form.family.name not in _TAME:
        numbers = [own.value for own in form.parameters if type(own) is core.Number]
        return len(numbers) < len(form.parameters) or min(form.family.tail_index(*numbers)) < math.inf
    if type(form) is core.Call and form.operation not in _TAME and not _is_scaled(form):
        return True
    return any(_may_be_heavy(part) for part in core.children(form) if type(part) not in (core.Number, core.Ref))


def _is_scaled(call: core.Call) -> bool:
    return call.operation == "div" and type(call.arguments[1]) is core.Number


def _states_left(answer: Answer) -> dict[str, Finding]:
    """The answer may show that a state cannot occur, and with it a heavy branch. Draws could only have missed it."""
    states: dict[str, Finding] = {}
    for name, marginal in answer.marginals.items() if answer.method != "sample" else ():
        law = marginal._law
        if law is None:
            masses = tuple(marginal.probabilities.values())
            states[name] = Weights(tuple(map(float, range(len(masses)))), masses)
        elif law.spread is None and law.points is not None and len(law.points.places) == 1:
            states[name] = Exactly(law.points.places[0])
    return states


def _finite_moments(law: Law) -> int:
    return sum(map(math.isfinite, law.moments))


def _slopes(marginal: Marginal) -> list[tuple[float, float]]:
    """Each tail's slope on logarithmic axes, over the nearer and the further stretch. A tail that ends has inf."""
    distances = np.abs(np.array([marginal.ppf(_LEVELS), marginal.isf(_LEVELS)]) - marginal.median())
    slopes = slope_between((_LEVELS[:-1], _LEVELS[1:]), (distances[:, :-1], distances[:, 1:]))
    return [(near, far) for near, far in np.where(slopes > 0, slopes, math.inf).tolist()]


def _is_as_foreseen(law: Law, slopes: list[tuple[float, float]], index: float) -> bool:
    """Whether the tail is plainly the heaviest that the model allows, so that nothing can hide beyond it."""
    steepness = min(far for _, far in slopes)
    return abs(steepness - index) < SAME_SLOPE * index and _finite_moments(law) == (index > 1) + (index > 2)


def _settle(
    law: Law, slopes: list[tuple[float, float]], finite_below: tuple[float, float], found: list[Divergence]
) -> str:
    """Correct the law, and name the first moment that is in doubt."""
    lower, upper = (
        min((one.order for one in found if one.is_proved and one.kind == side), default=math.inf)
        for side in (LOWER, UPPER)
    )
    if min(lower, upper) <= 2:
        mean = law.moments[0] + (math.inf if upper <= 1 else 0.0) - (math.inf if lower <= 1 else 0.0)
        law.correct_moments(mean, math.nan if math.isnan(mean) else math.inf)
    for order, moment in _MOMENTS.items():
        open_tails = [own for own, index in zip(slopes, finite_below, strict=True) if index <= order]
        is_suspect = any(one.order <= order for one in found)
        if order > _finite_moments(law):
            is_steady = any(far <= min((1 + SAME_SLOPE) * near, (1 + _WHOLE_SLOPE) * order) for near, far in open_tails)
            return "" if is_suspect or is_steady else moment
        # A slope that falls towards a known index tells nothing new, and one that plunges only meets a rare mode.
        # A steep one falls and rises with every step of a count.
        falling = (
            []
            if found
            else [(far, near - far) for near, far in open_tails if far < min(near, HEAVY_INDEX) and near < 2 * far]
        )
        if is_suspect or any(far <= order + math.sqrt(_REACH_OF_FALL * far * fall) for far, fall in falling):
            return moment
    return ""
