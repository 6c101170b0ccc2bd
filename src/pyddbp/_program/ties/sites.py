"""Find the differences, comparisons and ratios whose two sides share draws, and rewrite them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyddbp._language.core import (
    LIST_FORMS,
    Call,
    Draw,
    Form,
    Lookup,
    Member,
    Mix,
    Number,
    Observation,
    Ref,
    Switch,
    contents,
    is_list,
    is_random,
    names_in,
    walk,
    with_children,
)
from pyddbp._language.folding import apply, combine
from pyddbp._language.question import Exactly, Question
from pyddbp._laws.regressions import is_nearly_singular
from pyddbp._program.domain import COMPARISONS
from pyddbp._program.linear import Addend, addends, weighted_sum
from pyddbp._program.rewriting import ONE, ZERO
from pyddbp._program.ties.cancelling import Canceller, TooHardError, extreme, with_options
from pyddbp._program.ties.draw_sets import DrawSets, DrawTracer, opposed, options
from pyddbp._program.ties.open_nodes import OpenNodes

#: The signs of left - right for which each comparison holds.
_SIGNS = {"lt": {-1}, "le": {-1, 0}, "eq": {0}, "ne": {-1, 1}}
#: Two quantities can tie only in a form that holds one of these.
OPPOSING = COMPARISONS | {"neg", "abs", "div"}
_INCREASING = frozenset({"exp", "log", "log1p", "sqrt", "expit", "logit", "ndtr", "ndtri"})


def expose_ties(question: Question) -> Question:
    definitions, tracer = question.definitions, DrawTracer()
    if not any(map(_sets_against, [*definitions.nodes.values(), *(o.form for o in definitions.observations.values())])):
        return question
    joints = {form.joint for form in definitions.nodes.values() if type(form) is Member}
    if any(joint.matrix is not None and is_nearly_singular(joint.matrix) for joint in joints):
        return replace(question, may_hide_ties=True)
    observed = {name for name, finding in question.evidence.items() if isinstance(finding, Exactly)}
    meeting: set[str] = set()
    for name, form in definitions.nodes.items():
        before = tracer.meetings
        trace = tracer.of_node(form)
        tracer.names[name] = DrawSets(1, 1) if name in observed or is_list(form) else trace
        meeting.update([name] * (tracer.meetings > before))
    for seen in definitions.observations.values():
        tracer.trace(seen.form)
    if not tracer.meetings:
        return question
    open_nodes = OpenNodes(definitions.nodes, tracer, observed)
    sites = _Sites(open_nodes, meeting)
    for name, form in definitions.nodes.items():
        if name in meeting or meeting.intersection(names_in(form)):
            sites.rewrite_node(name)
    sites.canceller.node = None
    observations = {
        name: Observation(sites.rewritten(o.form), o.values) for name, o in definitions.observations.items()
    }
    if sites.changes:
        nodes = open_nodes.finished(seen.form for seen in observations.values())
        question = replace(question, definitions=replace(definitions, nodes=nodes, observations=observations))
    return replace(question, may_hide_ties=True) if sites.is_in_doubt else question


def _sets_against(form: Form) -> bool:
    """Whether it subtracts, divides or compares anything but a constant. Most forms do not, and need no tracing."""
    for part in () if OPPOSING.isdisjoint(contents(form).kinds) else walk(form):
        match part:
            case Call("neg" | "abs"):
                return True
            case Call(operation, (left, right)) if operation == "div" or operation in COMPARISONS:
                if type(left) is not Number and type(right) is not Number:
                    return True
            case Call("mul" | "where", parts) | Switch(branches=parts) | Mix(components=parts):
                if any(type(own) is Number and own.value < 0 for own in parts):
                    return True
    return False


class _Sites:
    def __init__(self, open_nodes: OpenNodes, meeting: set[str]) -> None:
        self._nodes, self._meeting, self.canceller = open_nodes, meeting, Canceller(open_nodes)
        self.changes, self.is_in_doubt = 0, False

    def rewrite_node(self, name: str) -> None:
        open_nodes, before, hidden = self._nodes, self.changes, self._nodes.hidden_count
        form, self.canceller.node = open_nodes.nodes[name], name
        if name in self._meeting and self._draws_at_a_site(form):
            # A draw that is the whole node stays so: evidence on it then has a density.
            named = partial(open_nodes.named_draws, owner=name)
            form = with_children(form, named) if isinstance(form, Draw | Lookup) else named(form)
        for part, definition in open_nodes.hidden_since(hidden):
            open_nodes.redefine(part, self.rewritten(definition))
        form = self.rewritten(form)
        if self.changes > before:
            open_nodes.redefine(name, form)

    def _draws_at_a_site(self, form: Form) -> bool:
        sites = (part for part in walk(form) if isinstance(part, Call) and part.operation in (*_SIGNS, "add", "div"))
        return not (isinstance(form, Member) or is_list(form)) and any(map(is_random, sites))

    def rewritten(self, form: Form) -> Form:
        if type(form) in LIST_FORMS:
            return form
        form = with_children(form, self.rewritten)
        if not isinstance(form, Call) or form.operation not in (*_SIGNS, "add", "div") or is_random(form):
            return form
        first, last = form.arguments[0], form.arguments[-1]
        terms: list[Addend] = [(1.0, form)] if form.operation == "add" else [(1.0, first), (-1.0, last)]
        try:
            if form.operation in COMPARISONS:
                found = self._comparison(terms, _SIGNS[form.operation])
            else:
                found = self._sum(form) if form.operation == "add" else self._ratio(first, last)
        except TooHardError:
            self.is_in_doubt |= self.canceller.may_be_flat(terms)
            return form
        self.changes += found is not None
        return found or form

    def _sum(self, form: Call) -> Form | None:
        if not opposed(map(self._nodes.trace, form.arguments)) or self._has_one_source(form):
            return None
        return self.canceller.total([(1.0, form)])

    def _has_one_source(self, form: Form) -> bool:
        """A function of one node, such as a loss net of a layer, is exact on that node's own cells."""
        nodes, traces, names = self._nodes.nodes, self._nodes.tracer.names, dict.fromkeys(names_in(form))
        while len(names) > 1:
            latest = max(names, key=lambda name: traces[name].height)
            if latest not in nodes or is_random(nodes[latest]):
                return False
            del names[latest]
            names |= dict.fromkeys(names_in(nodes[latest]))
        return True

    def _ratio(self, top: Form, bottom: Form) -> Form | None:
        above, below = list(addends(top)), list(addends(bottom))
        scale = above[0][0] / below[0][0] if len(above) == len(below) == 1 and below[0][0] else 1.0
        if not self._nodes.trace(top).draws & self._nodes.trace(bottom).draws:
            return None
        test = self.canceller.equality(top, weighted_sum([(scale, bottom)]))
        if test and self.canceller.may_be_flat([(1.0, bottom)]):
            # 0 / 0 must stay an error.
            test = Call("and", (test, bottom))
        return test and Call("where", (test, Number(scale), Call("div", (top, bottom))))

    def _comparison(self, terms: list[Addend], signs: set[int]) -> Form | None:
        """The test that a sum has one of these signs."""
        match [self._nodes.formula(form) or form for _, form in terms]:
            case Call(operation, (left,)), Call(other, (right,)) if operation == other and operation in _INCREASING:
                terms = [(1.0, left), (-1.0, right)]
        if gap := self.canceller.total(terms):
            return _has_sign(gap, signs)
        parts = [part for factor, form in terms for part in addends(form, factor) if part[0]]
        varying = [part for part in parts if part[1] is not ONE]
        if len(varying) != 1:
            return None
        (factor, form), offset = varying[0], sum(own for own, part in parts if part is ONE)
        if isinstance(form, Ref) and form.name in self._meeting:
            form = self._nodes.formula(form) or form
        match form:
            case Call("where", (_, Number(), Call("div") as ratio)) | (Call("div") as ratio):
                top, bottom = ratio.arguments
                gap = self.canceller.total([(factor, top), (offset, bottom)]) if offset else None
                return gap and _has_sign(Call("div", (gap, bottom)), signs)
            case Call("min" | "max", rivals) if not offset and any(_is_zero(own) or options(own) for own in rivals):
                return _has_sign(form, _turned(signs, factor))
        return None


def _turned(signs: set[int], factor: float) -> set[int]:
    return signs if factor > 0 else {-sign for sign in signs}


def _has_sign(gap: Form, signs: set[int]) -> Form:
    """Test each branch by itself, so that no flat part is left to be told from 0."""
    if len(signs) in (0, 3):
        return Number(float(bool(signs)))
    match gap:
        case Switch() | Call("where"):
            return with_options(gap, tuple(_has_sign(branch, signs) for branch in options(gap)))
        case Call("min" | "max" as kind, rivals):
            side, others = 1 if kind == "max" else -1, [rival for rival in rivals if not _is_zero(rival)]
            if 0 < len(others) < len(rivals):
                return _has_sign(extreme(kind, others), (signs & {side}) | ({0, -side} if 0 in signs else set()))
            if any(map(options, rivals)):
                if signs == {0}:
                    return _joined("and", [_has_sign(gap, {0, sign}) for sign in (-1, 1)])
                if signs == {-1, 1}:
                    return _joined("or", [_has_sign(gap, {sign}) for sign in (-1, 1)])
                return _joined("or" if side in signs else "and", [_has_sign(rival, signs) for rival in rivals])
    if signs in _SIGNS.values():
        return apply(_operation(signs), gap, ZERO)
    return apply(_operation(_turned(signs, -1)), ZERO, gap)


def _operation(signs: set[int]) -> str:
    return next(operation for operation, own in _SIGNS.items() if own == signs)


def _is_zero(form: Form) -> bool:
    return isinstance(form, Number) and not form.value


def _joined(operation: str, tests: list[Form]) -> Form:
    """The "and" or the "or" of some tests, without those that are already decided."""
    decisive = float(operation == "or")
    if any(isinstance(test, Number) and test.value == decisive for test in tests):
        return Number(decisive)
    return combine(operation, [test for test in tests if not isinstance(test, Number)] or [Number(1 - decisive)])
