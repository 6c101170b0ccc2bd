"""Write any form as a law that has a likelihood, by giving names to the draws that are hidden inside it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from pyddbp._errors import Unsuited
from pyddbp._language import core
from pyddbp._language.core import Call, Cut, Draw, Form, Lookup, Mix, Number, Switch, is_random
from pyddbp._language.folding import add, apply
from pyddbp._laws.families import TruncatedFamily
from pyddbp._program.algebra import minus, times
from pyddbp._program.domain import Domain
from pyddbp._program.rewriting import ONE, as_switch, fold_symmetric, merge_branches

_ONE_TO_ONE = frozenset({"add", "neg", "mul", "div", "exp", "pow", "sqrt", "log", "log1p", "expit", "logit", "ndtr"})
#: A draw with more values than this gets a name, and is not written out as a mixture.
_MOST_WRITTEN_OUT = 8

Rewrite: TypeAlias = Callable[[Form], Form]


def as_law(form: Form, name_draws: Rewrite, domain: Callable[[Form], Domain], needs_tails: bool = True) -> Form:
    """`name_draws` turns a form into one that draws nothing, by making unknowns of its draws.

    A law whose tails are never asked for may hold compound sums, and operations that are not monotone.
    """

    def law(part: Form) -> Form:
        return as_law(part, name_draws, domain, needs_tails)

    if not is_random(form):
        return form
    form = merge_branches(fold_symmetric(form))
    match as_switch(form) or form:
        case Draw() | Lookup():
            return core.with_children(form, name_draws)
        case Mix(weights, components):
            return Mix(tuple(map(name_draws, weights)), tuple(map(law, components)))
        case Switch(Call("ne", (test, Number(0))), keys, (yes, no)) if keys == (1, 0) and (few := _few_values(test)):
            return law(Mix(few[0], tuple(yes if value else no for value in few[1])))
        case Switch(selector, keys, branches):
            if (few := _few_values(selector)) and set(few[1]) <= set(keys):
                return law(Mix(few[0], tuple(branches[keys.index(value)] for value in few[1])))
            return Switch(name_draws(selector), keys, tuple(map(law, branches)))
        case Cut(inner, low, high):
            # The whole of the inner form is drawn again, so no part of it can be held fixed.
            return Cut(as_law(inner, refuse_draws, domain), name_draws(low), name_draws(high))
        case Call("min" | "max" | "floor"):
            return core.with_children(form, lambda part: as_law(part, name_draws, domain))
        case Call("abs"):
            return core.with_children(form, law)
        case Call() as call:
            return _of_call(call, law, name_draws, domain, needs_tails)
        case core.Aggregate() if not needs_tails:
            return form
    raise Unsuited


def _of_call(
    call: Call, law: Rewrite, name_draws: Rewrite, domain: Callable[[Form], Domain], needs_tails: bool
) -> Form:
    operation, parts = call.operation, call.arguments
    drawn = [at for at, part in enumerate(parts) if is_random(part)]
    for at in drawn:
        if (len(drawn) > 1 or operation not in _ONE_TO_ONE) and (few := _few_values(parts[at])):
            cases = [_applied(operation, [*parts[:at], Number(value), *parts[at + 1 :]]) for value in few[1]]
            return law(Mix(few[0], tuple(cases)))
    pivot = max(reversed(drawn), key=lambda at: (is_atomless(parts[at]), not domain(parts[at]).step))
    needs_sign = needs_tails and (operation, pivot) in (("pow", 0), ("sqrt", 0), ("log", 0), ("div", 1))
    if operation not in _ONE_TO_ONE or (needs_sign and domain(parts[pivot]).low < 0):
        raise Unsuited
    parts = tuple(law(part) if at == pivot else name_draws(part) for at, part in enumerate(parts))
    inner, others = parts[pivot], parts[:pivot] + parts[pivot + 1 :]
    if not isinstance(inner, Draw) or inner.family.name != "Normal":
        return Call(operation, parts)
    # Noise that is added to a line is the same model as a normal around the line, whose coefficients integrate out.
    mean, sd = inner.parameters
    if operation == "add":
        return Draw(inner.family, (add([mean, *others]), sd))
    factor = domain(others[0]) if operation == "mul" else Domain()
    if factor.low > 0 or (factor.low == 0 and not factor.step and factor.values is None):
        return Draw(inner.family, (times(mean, others[0]), times(sd, others[0])))
    return Call(operation, parts)


def _applied(operation: str, parts: Sequence[Form]) -> Form:
    return times(*parts) if operation == "mul" else add(parts) if operation == "add" else apply(operation, *parts)


def _few_values(form: Form) -> tuple[tuple[Form, ...], tuple[float, ...]] | None:
    """The weights and the values of a draw that has few."""
    match form:
        case Draw(family, (chance,)) if family.name == "Bernoulli" and not is_random(chance):
            return (minus(ONE, chance), chance), (0.0, 1.0)
        case Draw(family, ()) if family.points is not None and len(family.points) <= _MOST_WRITTEN_OUT:
            return tuple(map(Number, family.point_masses().tolist())), tuple(family.points.tolist())
        case Lookup((), _, values, probabilities):
            return tuple(map(Number, probabilities.tolist())), values
        case Mix(weights, parts) if all(isinstance(part, Number) for part in parts):
            return weights, tuple(part.value for part in parts if isinstance(part, Number))
    return None


def refuse_draws(form: Form) -> Form:
    if is_random(form):
        raise Unsuited
    return form


def within(law: Form, low: float, high: float) -> Form:
    bounds = Number(low), Number(high)
    if isinstance(law, Draw) and not isinstance(law.family, TruncatedFamily):
        return Draw(TruncatedFamily(law.family), (*law.parameters, *bounds))
    return Cut(law, *bounds)


def outcomes(law: Form) -> list[Form]:
    """The draws and the plain values that a law's own value may come from."""
    match law:
        case Mix(components=parts) | Switch(branches=parts) | Call("min" | "max", parts) if is_random(law):
            return [found for part in parts for found in outcomes(part)]
        case Cut(inner):
            return outcomes(inner)
        case Call(operation, parts) if operation != "floor" and is_random(law):
            return outcomes(next(filter(is_random, parts)))
    return [law]


def is_atomless(law: Form) -> bool:
    return all(isinstance(part, Draw) and not part.family.discrete for part in outcomes(law))


def has_moving_atoms(law: Form, is_continuous: Callable[[Form], bool], lacks_atoms: Callable[[Form], bool]) -> bool:
    """Whether a point mass moves with a continuous unknown. An observation would then pin that unknown down."""
    if not is_random(law):
        return is_continuous(law)
    match law:
        case Mix(components=parts) | Switch(branches=parts):
            pass
        case Cut(inner):
            parts = (inner,)
        case Call(operation, parts) if operation != "floor" and not lacks_atoms(law):
            # A shift or a factor has no point mass of its own to move.
            if operation not in ("min", "max") and all(map(lacks_atoms, filter(is_random, parts))):
                return False
        case _:
            return False
    return any(has_moving_atoms(part, is_continuous, lacks_atoms) for part in parts)
