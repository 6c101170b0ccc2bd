"""Carry a subtraction into the choices that its terms make, until what they share cancels."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from pyddbp._language.core import Call, Form, Switch, walk
from pyddbp._language.folding import apply
from pyddbp._program.linear import Addend, addends, weighted_sum
from pyddbp._program.rewriting import ONE, ZERO
from pyddbp._program.ties.draw_sets import DrawSets, of_sum, opposed, options
from pyddbp._program.ties.open_nodes import OpenNodes
from pyddbp._rounding import equal

#: Choices multiply, so the search counts the terms that it visits. This many take about a tenth of a second.
_MOST_VISITS = 30_000
#: Choices within choices. The limit keeps clear of Python's own, on recursion.
_DEEPEST = 100
#: A form with more parts than this gets a name, so that forms that use it stay small.
_MOST_PARTS = 40

#: Each term with its factor. The terms are `OpenNodes.shared` forms, so that like ones meet.
Terms = dict[Form, float]


class TooHardError(Exception):
    """The terms may tie, and it cannot be shown when. It never leaves this package."""


class Canceller:
    """Its methods give None where nothing would cancel, so that a form is rewritten only to some purpose."""

    def __init__(self, open_nodes: OpenNodes) -> None:
        self._nodes, self._visits, self._depth = open_nodes, 0, 0
        self._known: dict[frozenset[tuple[Form, float]], Form | None] = {}
        #: The node being rewritten. With None, the forms may belong to a list, and no node can stand for them.
        self.node: str | None = None

    def total(self, given: Iterable[Addend]) -> Form | None:
        """Names are opened latest first, so that a node that both sides hold cancels whole."""
        written = [term for factor, form in given for term in addends(self._nodes.shared(form), factor)]
        terms: Terms = {}
        cancelled = self._merge(terms, written)
        while (top := next(self._opposed(terms), None)) and (formula := self._nodes.formula(top)):
            cancelled += self._merge(terms, addends(formula, terms.pop(top)))
        groups = self._groups(terms)
        found = [self._group(groups[0])] if len(groups) == 1 else [self._apart(group) for group in groups]
        if not any(found):
            wide = {form for _, form in written if self._nodes.trace(form).draws}
            is_shorter = wide.intersection(cancelled) and len(groups) <= max(2, len(wide) - 1)
            if not (is_shorter or (cancelled and self.may_be_flat(_pairs(terms)))):
                return None
        grouped = set(chain(*groups))
        parts = [own or weighted_sum(_pairs(group)) for own, group in zip(found, groups, strict=True)]
        return weighted_sum([*((1.0, part) for part in parts), *(t for t in _pairs(terms) if t[1] not in grouped)])

    def may_be_flat(self, given: Iterable[Addend]) -> bool:
        return not of_sum([self._nodes.trace(form).times(factor) for factor, form in given]).moving

    def _merge(self, terms: Terms, more: Iterable[Addend]) -> list[Form]:
        """Add to the terms, and give those with draws that cancel."""
        cancelled = []
        for factor, form in more:
            if not equal(factor, -terms.get(form, 0.0)):
                terms[form] = terms.get(form, 0.0) + factor
            elif terms.pop(form, 0.0) and self._nodes.trace(form).draws:
                cancelled.append(form)
        return cancelled

    def _traces(self, terms: Terms) -> dict[Form, DrawSets]:
        self._visits += len(terms)
        if self._visits > _MOST_VISITS or self._depth > _DEEPEST:
            raise TooHardError
        return {form: self._nodes.trace(form).times(factor) for form, factor in terms.items()}

    def _opposed(self, terms: Terms) -> Iterator[Form]:
        """The terms that another might cancel, latest first."""
        traces = self._traces(terms)
        draws = opposed(traces.values())
        return iter(sorted((form for form in terms if traces[form].draws & draws), key=lambda f: -traces[f].height))

    def _groups(self, terms: Terms) -> list[Terms]:
        """The terms that have draws, in groups that cannot cancel one another."""
        traces = self._traces(terms)
        draws = opposed(traces.values())
        alone = [{form: terms[form]} for form, trace in traces.items() if trace.draws and not trace.draws & draws]
        groups: dict[int, Terms] = {}
        for form, trace in traces.items():
            if own := trace.draws & draws:
                joined = {form: terms[form]}
                for other in [other for other in groups if other & own]:
                    own, joined = own | other, groups.pop(other) | joined
                groups[own] = joined
        return alone + list(groups.values())

    def _apart(self, group: Terms) -> Form | None:
        return self.total(_pairs(group)) if len(group) > 1 else None

    def _group(self, terms: Terms) -> Form | None:
        if len(terms) < 2 or not self.may_be_flat(_pairs(terms)):
            return None
        key = frozenset(terms.items())
        if key not in self._known:
            self._depth += 1
            try:
                found = self._split(terms)
            finally:
                self._depth -= 1
            is_long = found and self._depth and len(walk(found)) > _MOST_PARTS
            self._known[key] = self._nodes.hide(found, self.node) if found and is_long and self.node else found
        return self._known[key]

    def _split(self, terms: Terms) -> Form | None:
        """Take apart the latest term that can be."""
        for top in self._opposed(terms):
            factor, rest = terms[top], [term for term in _pairs(terms) if term[1] is not top]
            match top:
                case Switch() | Call("where"):
                    if opened := self._with_common_terms_outside(top):
                        return self.total([(factor, opened), *rest])
                    return self._by_branch(top, _pairs(terms))
                case Call("min" | "max" as kind, rivals):
                    return self._by_rival(kind, rivals, factor, rest)
                case Call("abs", (inner,)):
                    return self._by_rival("max", (inner, Call("neg", (inner,))), factor, rest)
                case Call():
                    if found := self._factored(top, terms) or self._alike(top, factor, rest):
                        return found
                    if found := self._with_unit_factor(top, factor, rest):
                        return found
                case _ if formula := self._nodes.formula(top):
                    return self.total([(factor, formula), *rest])
        if any(self._nodes.trace(form).draws & self._nodes.tracer.sealed for form in terms):
            raise TooHardError
        return None

    def _with_common_terms_outside(self, choice: Switch | Call) -> Form | None:
        """switch(k, a, a + b) is a + switch(k, 0, b), so that a chain of such choices is not a tree of cases."""
        branches: list[Terms] = [{} for _ in options(choice)]
        for terms, branch in zip(branches, options(choice), strict=True):
            self._merge(terms, addends(branch))
        common = [term for term in _pairs(branches[0]) if all(own.get(term[1]) == term[0] for own in branches)]
        if not any(self._nodes.trace(form).draws for _, form in common):
            return None
        rests = tuple(weighted_sum(term for term in _pairs(own) if term not in common) for own in branches)
        return weighted_sum([*common, (1.0, with_options(choice, rests))])

    def _by_branch(self, choice: Switch | Call, terms: list[Addend]) -> Form | None:
        """Other terms that choose on the same condition take the same branch."""

        def in_branch(form: Form, place: int) -> Form:
            opened = self._nodes.formula(form) or form
            return options(opened)[place] if _condition(opened) == _condition(choice) else form

        cases = [[(f, in_branch(form, place)) for f, form in terms] for place in range(len(options(choice)))]
        found = [self.total(case) for case in cases]
        if not any(found):
            return None
        branches = tuple(own or weighted_sum(case) for own, case in zip(found, cases, strict=True))
        return with_options(choice, branches)

    def _by_rival(self, kind: str, rivals: Sequence[Form], factor: float, rest: list[Addend]) -> Form | None:
        """max(a, b, c) - a is max(0, max(b, c) - a): the rivals that cancel nothing stay together."""
        found = [self.total([(factor, rival), *rest]) for rival in rivals]
        parts = [own for own in found if own]
        if not parts:
            return None
        if others := [rival for rival, own in zip(rivals, found, strict=True) if not own]:
            parts.append(weighted_sum([(factor, extreme(kind, others)), *rest]))
        return extreme("max" if (kind == "max") == (factor > 0) else "min", parts)

    def _factored(self, top: Call, terms: Terms) -> Form | None:
        """a * b - a is a * (b - 1)."""
        for common in (*top.arguments, *terms) if top.operation in ("mul", "div") else ():
            cofactors = [(factor, own) for form, factor in terms.items() if (own := self._without(form, common))]
            if len(cofactors) == len(terms) and self._nodes.trace(common).draws:
                found = self.total(cofactors)
                if found or self.may_be_flat(cofactors):
                    return apply("mul", common, found or weighted_sum(cofactors))
        return None

    def _without(self, product: Form, common: Form, depth: int = 0) -> Form | None:
        """What is left of a product without one of its factors."""
        if product is common:
            return ONE
        match self._nodes.formula(product) or product:
            case Call("mul" | "div" as operation, (left, right)) if depth < _DEEPEST:
                self._traces({left: 1.0})
                if rest := self._without(left, common, depth + 1):
                    return apply(operation, rest, right)
                if operation == "mul" and (rest := self._without(right, common, depth + 1)):
                    return apply("mul", left, rest)
        return None

    def _alike(self, top: Call, factor: float, rest: list[Addend]) -> Form | None:
        """f(a) - f(b) is 0 where a - b is."""
        for place, (own, form) in enumerate(rest):
            match self._nodes.formula(form) or form:
                case Call(top.operation, arguments) if equal(own, -factor) and len(arguments) == len(top.arguments):
                    pairs = [pair for pair in zip(top.arguments, arguments, strict=True) if pair[0] is not pair[1]]
                    tests = [test for left, right in pairs if (test := self.equality(left, right))]
                    if pairs and len(tests) == len(pairs):
                        others = rest[:place] + rest[place + 1 :]
                        gap = weighted_sum([(factor, top), (own, form)])
                        for test in tests[1:]:
                            tests[0] = Call("and", (tests[0], test))
                        gap = Call("where", (tests[0], ZERO, gap))
                        return weighted_sum([(1.0, gap), (1.0, self.total(others) or weighted_sum(others))])
        return None

    def _with_unit_factor(self, top: Call, factor: float, rest: list[Addend]) -> Form | None:
        """A product is one of its factors where the other is 1."""
        orders = {"mul": (1, -1), "div": (1,), "pow": (1,)}.get(top.operation, ())
        for kept, unit in (top.arguments[::order] for order in orders):
            if self.may_be_flat([(1.0, unit)]) and (found := self.total([(factor, kept), *rest])):
                return apply("where", apply("eq", unit, ONE), found, weighted_sum([(factor, top), *rest]))
        return None

    def equality(self, left: Form, right: Form) -> Form | None:
        """The test that two forms are equal, if they may be so because they are the same draws."""
        gap = self.total([(1.0, left), (-1.0, right)])
        return apply("eq", gap, ZERO) if gap and self.may_be_flat([(1.0, gap)]) else None


def _pairs(terms: Terms) -> list[Addend]:
    return [(factor, form) for form, factor in terms.items()]


def _condition(form: Form) -> tuple[Form, tuple[float, ...]] | None:
    match form:
        case Switch(selector, keys):
            return selector, keys
        case Call("where", (test, _, _)):
            return test, ()
    return None


def with_options(choice: Switch | Call, branches: tuple[Form, ...]) -> Form:
    if isinstance(choice, Switch):
        return Switch(choice.selector, choice.keys, branches)
    return Call("where", (choice.arguments[0], *branches))


def extreme(kind: str, rivals: Sequence[Form]) -> Form:
    return rivals[0] if len(rivals) == 1 else apply(kind, *rivals)
