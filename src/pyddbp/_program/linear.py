"""Forms as weighted sums."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from pyddbp._language.core import Call, Form, Number, Ref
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
