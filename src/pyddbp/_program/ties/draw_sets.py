"""Which draws a form is made of, and with what sign: enough to see at a glance that two terms cannot cancel."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from operator import and_
from typing import NamedTuple

import numpy as np

from pyddbp._language.core import (
    Aggregate,
    Call,
    Covariate,
    Cut,
    Draw,
    Form,
    Lookup,
    Member,
    Mix,
    Number,
    Ref,
    Switch,
    children,
)
from pyddbp._program.domain import COMPARISONS, TRUTHS

#: The bit for constants, and for draws with so few values that each has a cell to itself.
_FEW = 1
_MOST_POINTS = 64
_NEVER_FLAT = frozenset({"exp", "log", "log1p", "sqrt", "abs", "pow", "expit", "logit"})


class DrawSets(NamedTuple):
    """Sets of draws, with a bit for each."""

    #: Those in terms that are added, and in terms that are subtracted.
    added: int = _FEW
    subtracted: int = 0
    #: Continuous ones that always move the value. With any of these, it has no point mass.
    moving: int = 0
    #: More than that of any form inside this one, through names too.
    height: int = 0

    @property
    def draws(self) -> int:
        return (self.added | self.subtracted) & ~_FEW

    def times(self, factor: float) -> DrawSets:
        return self if factor > 0 else DrawSets(self.subtracted, self.added, self.moving, self.height)


def opposed(traces: Iterable[DrawSets]) -> int:
    """The draws that one of these terms adds and another subtracts."""
    added = subtracted = found = 0
    for trace in traces:
        found |= trace.added & subtracted | trace.subtracted & added
        added, subtracted = added | trace.added, subtracted | trace.subtracted
    return found & ~_FEW


def of_sum(traces: Sequence[DrawSets]) -> DrawSets:
    added = subtracted = moving = height = 0
    for trace in traces:
        added, subtracted, moving = added | trace.added, subtracted | trace.subtracted, moving | trace.moving
        height = max(height, trace.height + 1)
    return DrawSets(added, subtracted, moving & ~opposed(traces), height)


def _of_choice(traces: Sequence[DrawSets]) -> DrawSets:
    return of_sum(traces)._replace(moving=reduce(and_, (trace.moving for trace in traces)))


def options(form: Form) -> tuple[Form, ...]:
    """The forms whose value this one may simply take."""
    match form:
        case Switch(branches=found) | Mix(components=found) | Call("min" | "max", found):
            return found
        case Call("where", arguments):
            return arguments[1:]
    return ()


class DrawTracer:
    def __init__(self) -> None:
        self.names: dict[str, DrawSets] = {}
        #: How many sums, comparisons and ratios so far had a draw on both sides.
        self.meetings = 0
        #: The draws that may take a node's value, and cannot be taken apart to show when: a claim at its limit.
        self.sealed = 0
        self._bit = _FEW

    def trace(self, form: Form) -> DrawSets:
        """Each call takes the form's own draws as new ones."""
        if type(form) is Ref:
            return self.names[form.name]
        if type(form) is Number:
            return DrawSets().times(form.value or 1)
        parts = [self.trace(part) for part in children(form)]
        match form:
            case Call("where") | Switch() | Mix():
                return _of_choice(parts[-len(options(form)) :])
            case Call():
                return self._of_call(form, parts)
            case Covariate(values) | Lookup(values=values):
                return DrawSets(_FEW, _FEW * bool(np.min(values) < 0))
            case Draw(family) if family.points is not None and len(family.points) <= _MOST_POINTS:
                return DrawSets(_FEW, _FEW * bool(family.points[0] < 0))
            case Draw(family):
                own = self._fresh(not family.discrete)
                return own if family.location is None else of_sum([own, parts[family.location]])
            case Cut() | Member() | Aggregate():
                return self._of_sealed(form, parts)
        return self._fresh(False)

    def of_node(self, form: Form) -> DrawSets:
        """A node that is just a draw is not taken apart."""
        found = self.trace(form)
        if type(form) is Draw and found.draws:
            return DrawSets(self._bit, 0, self._bit * (not form.family.discrete))
        return DrawSets(found.added, found.subtracted, found.moving, found.height + 1)

    def _fresh(self, is_continuous: bool) -> DrawSets:
        self._bit <<= 1
        return DrawSets(self._bit, 0, self._bit * is_continuous)

    def _of_call(self, form: Call, parts: list[DrawSets]) -> DrawSets:
        operation, first, last = form.operation, parts[0], parts[-1]
        if operation in ("min", "max"):
            return _of_choice(parts)
        whole = of_sum(parts)
        if operation == "add":
            self.meetings += bool(opposed(parts))
            return whole
        if operation == "neg":
            return whole.times(-1)
        if operation in COMPARISONS or operation == "div":
            self.meetings += bool(first.draws & last.draws)
        if operation in TRUTHS:
            return DrawSets(height=whole.height)
        pairs = zip(form.arguments, parts, strict=True)
        moves = all(part.moving or (type(argument) is Number and argument.value) for argument, part in pairs)
        moving = whole.moving & ~(first.draws & last.draws if len(parts) > 1 else 0) if moves else 0
        if operation in ("mul", "div"):
            added = _product(first.added, last.added) | _product(first.subtracted, last.subtracted)
            subtracted = _product(first.added, last.subtracted) | _product(first.subtracted, last.added)
            return DrawSets(added, subtracted, moving, whole.height)
        draws = whole.draws | _FEW
        return DrawSets(draws, draws * (operation == "abs"), moving * (operation in _NEVER_FLAT), whole.height)

    def _of_sealed(self, form: Cut | Member | Aggregate, parts: list[DrawSets]) -> DrawSets:
        place = int(isinstance(form, Aggregate))
        pending = [children(form)[place]]
        for part in pending:
            pending += options(part)
        taken = [self.names[part.name] for part in pending if type(part) is Ref]
        if isinstance(form, Member) and form.joint.copula is None:
            return self._fresh(True)
        own = self._fresh(bool(parts[place].moving) and not place and not taken)
        self.sealed |= own.added * any(trace.draws for trace in taken)
        return of_sum([own, *taken])._replace(moving=own.moving)


def _product(left: int, right: int) -> int:
    return left | right if left and right else 0
