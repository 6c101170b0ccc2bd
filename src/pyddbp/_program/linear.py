"""Forms as weighted sums."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from pyddbp._language.core import Call, Draw, Form, Number, Ref, is_random
from pyddbp._language.folding import add, apply
from pyddbp._program.rewriting import ONE

#: A factor and what it multiplies. A constant multiplies `ONE`.
Addend: TypeAlias = tuple[float, Form]


def addends(form: Form, factor: float = 1.0) -> Iterator[Addend]:
    """The terms of a form, through its sums, signs and constant factors."""
    match form:
        case Number(value):
            yield factor * value, ONE
        case Call("add", parts):
            for part in parts:
                yield from addends(part, factor)
        case Call("neg", (part,)):
            yield from addends(part, -factor)
        case Call("mul", (Number(scale), part) | (part, Number(scale))):
            yield from addends(part, factor * scale)
        case Call("div", (part, Number(scale))) if scale:
            yield from addends(part, factor / scale)
        case _:
            yield factor, form


def named_addends(form: Form) -> dict[str, float]:
    """The names among the terms, with their factors."""
    return {part.name: factor for factor, part in addends(form) if factor and type(part) is Ref}


def weighted_sum(terms: Iterable[Addend]) -> Form:
    return add([apply("neg", part) if factor == -1 else apply("mul", Number(factor), part) for factor, part in terms])


def split_noise(form: Form) -> tuple[list[Addend], float, Draw] | None:
    """Write a form as some terms plus a multiple of a continuous draw, if it is that."""
    terms = list(addends(form)) if type(form) is Call and is_random(form) else [(1.0, form)]
    for at, (factor, draw) in reversed(list(enumerate(terms))):
        if factor and type(draw) is Draw and not draw.family.discrete:
            return terms[:at] + terms[at + 1 :], factor, draw
    return None


def as_normal(form: Form) -> tuple[Form, Form] | None:
    """The mean and the standard deviation, if the form is a normal whose parameters draw nothing."""
    if not (noise := split_noise(form)):
        return None
    terms, factor, draw = noise
    if draw.family.name != "Normal" or any(map(is_random, (*draw.parameters, *(term for _, term in terms)))):
        return None
    mean, sd = draw.parameters
    if draw is form:
        return mean, sd
    return weighted_sum([*terms, (factor, mean)]), apply("mul", Number(abs(factor)), sd)
