"""Own up to choices that are too rare for any cell or draw, and yet make a part of the mean or the variance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from pyddbp._engines.interface import Answer, mean_of
from pyddbp._errors import Error
from pyddbp._language import core
from pyddbp._language.core import Call, Draw, Form, Lookup, Mix, Number, Ref
from pyddbp._language.question import Question
from pyddbp._program.laws import within
from pyddbp._program.merging import with_nodes
from pyddbp._program.pruning import prune
from pyddbp._program.tails import POWER_TAIL_FROM
from pyddbp._results.accuracy import count_error
from pyddbp._results.marginal import Marginal
from pyddbp._types import Array

#: A rare choice is given this chance, which every engine sees, and which is still too small to occur twice.
_RAISED = 1e-5
#: No loss whose square is a float could make up for a smaller chance.
_LEAST_CHANCE = 1e-300
#: The tolerance of the first look at a rare choice, which most often shows that it does not matter.
_ROUGH = 0.03
#: Evidence that gains this much in its logarithm from a raised chance speaks for the choice, which is then not rare.
_FAVOURED = 0.01
_CHOICES = (Mix, Lookup, "Bernoulli", "Poisson")


def count_rare_choices(
    question: Question, answer: Answer, rtol: float, ask: Callable[[Question, float], Answer]
) -> None:
    """Moments are linear in a tiny chance. So answers with that chance raised, and without it, tell what they are."""
    wanted = tuple(
        name for name, own in answer.marginals.items() if own._law and own._law.spread and own.var() < np.inf
    )
    if not (wanted and _likeliest_rare(nodes := _with_tails_apart(question.definitions.nodes))):
        return
    question = prune(replace(with_nodes(question, nodes), query=wanted))
    if (likeliest := _likeliest_rare(nodes := dict(question.definitions.nodes))) < _LEAST_CHANCE:
        return

    def solved(factor: float, tolerance: float) -> Answer:
        changed = {name: _with_chances(form, factor, nodes) for name, form in nodes.items()}
        return ask(with_nodes(question, changed), tolerance)

    try:
        share, raised = likeliest / _RAISED, solved(_RAISED / likeliest, _ROUGH)
        if raised.log_evidence - answer.log_evidence > _FAVOURED:
            return
        wanted = tuple(n for n in wanted if not _gap(answer.marginals[n], answer, raised, n, share) < rtol / 2)
        without, raised = (solved(0.0, rtol / 2), solved(_RAISED / likeliest, rtol / 2)) if wanted else (raised, raised)
    except Error:
        # The rare choice is invalid, or the evidence needs it. Either way the engines have met it.
        return
    for name in wanted:
        if not (gap := _gap(answer.marginals[name], without, raised, name, share)) < 1.5 * rtol:
            count_error(answer.marginals[name], gap)
            answer.diagnostics["advice"] = (
                f"The mean or the variance of {name!r} comes in part from a choice too rare to be seen. "
                "Remove that choice, or cap the node with min()."
            )


def _with_tails_apart(nodes: Mapping[str, Form]) -> dict[str, Form]:
    """The same model, in which a draw that is tested against a far bound is a choice between its two sides."""
    found = dict(nodes)

    def split(draw: Form, bound: float) -> Form:
        if type(draw) is not Draw or draw.family.discrete:
            return draw
        given = [np.float64(part.value) for part in draw.parameters if type(part) is Number]
        if len(given) < len(draw.parameters):
            return draw
        with np.errstate(all="ignore"):
            chances = [float(tail(np.float64(bound), *given)) for tail in (draw.family.cdf, draw.family.sf)]
        if not _LEAST_CHANCE < min(chances) < POWER_TAIL_FROM:
            return draw
        return Mix(tuple(map(Number, chances)), (within(draw, -np.inf, bound), within(draw, bound, np.inf)))

    def visit(form: Form) -> Form:
        match form := core.with_children(form, visit):
            case Call("lt" | "le", (Number(bound), other) | (other, Number(bound))):
                if type(other) is Ref:
                    found[other.name] = split(found[other.name], bound)
                return core.with_children(form, lambda part: split(part, bound))
        return form

    for name, form in nodes.items():
        if not core.contents(form).kinds.isdisjoint(("lt", "le")):
            found[name] = visit(form)
    return found


def _likeliest_rare(nodes: Mapping[str, Form]) -> float:
    """The greatest of the chances that are too small to be seen, or 0."""
    choices = (form for form in nodes.values() if not core.contents(form).kinds.isdisjoint(_CHOICES))
    chances = [own for form in choices for part in core.walk(form) if (own := _chances(part, nodes)) is not None]
    return max([float(own[rare].max()) for own in chances if np.count_nonzero(rare := own < POWER_TAIL_FROM)] or [0])


def _gap(found: Marginal, start: Answer, end: Answer, name: str, share: float) -> float:
    """How far its mean and deviation are from those that lie this share of the way between two answers."""
    moments = np.array([(own.marginals[name].mean(), own.marginals[name].var()) for own in (start, end)])
    mean, variance = moments[0] + share * (moments[1] - moments[0])
    with np.errstate(all="ignore"):
        return float(np.max([abs(mean - found.mean()) / mean_of(found).allowed, abs(variance**0.5 / found.std() - 1)]))


def _chances(form: Form, nodes: Mapping[str, Form]) -> Array | None:
    """Those of a choice, if they are plain numbers."""
    if type(form) is Lookup:
        return form.probabilities
    is_event = type(form) is Draw and form.family.name in ("Bernoulli", "Poisson")
    given = core.children(form) if is_event else form.weights if type(form) is Mix else ()
    if not given:
        return None
    numbers = [own.value for part in given if type(own := nodes[part.name] if type(part) is Ref else part) is Number]
    return np.array(numbers) if len(numbers) == len(given) else None


def _with_chances(form: Form, factor: float, nodes: Mapping[str, Form]) -> Form:
    form = core.with_children(form, lambda part: _with_chances(part, factor, nodes))
    if (chances := _chances(form, nodes)) is None:
        return form
    chances = np.where(chances < POWER_TAIL_FROM, factor * chances, chances)
    if type(form) is Draw:
        return Draw(form.family, (Number(chances.item()),))
    chances /= chances.sum(axis=-1, keepdims=True)
    if type(form) is Lookup:
        return replace(form, probabilities=chances)
    assert type(form) is Mix
    return Mix(tuple(map(Number, chances.tolist())), form.components)
