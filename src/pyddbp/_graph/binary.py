"""Binary factorization (Neil, Chen and Fenton, 2012): take the operands of a long operation two at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

Operand = TypeVar("Operand")


def chain(
    operands: Iterable[Operand],
    fits: Callable[[list[Operand]], bool],
    make_room: Callable[[list[Operand], Operand], list[Operand]],
) -> list[Operand]:
    """Take in operands from left to right, and give those of the last step.

    `fits` says whether one variable may have all these as its parents. Where the next operand would not fit,
    `make_room` gives it and the running result as two operands, each of which may be a new variable.
    """
    running: list[Operand] = []
    for operand in operands:
        running = make_room(running, operand) if running and not fits([*running, operand]) else [*running, operand]
    return running
