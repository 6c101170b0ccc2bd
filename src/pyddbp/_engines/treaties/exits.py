"""Where claims act on the rest of a model through one formula alone, its law can stand in for them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from pyddbp._errors import Unsuited
from pyddbp._language.core import (
    Call,
    Definitions,
    Entries,
    Form,
    Number,
    Ref,
    Switch,
    Total,
    is_list,
    names_in,
    with_children,
)
from pyddbp._language.question import Question
from pyddbp._program.pruning import ancestors, prune
from pyddbp._program.tails import node_domains
from pyddbp._results.build import as_form
from pyddbp._results.marginal import Marginal
from pyddbp._traversal import post_order

#: The most combinations of the causes that the claims share with the rest.
_MOST_COMBINATIONS = 32
_EXIT = "\0exit"


class Exit:
    """Of the first list in a question. `rest` is the question, with a node that is yet to be defined in its place."""

    def __init__(self, question: Question) -> None:
        nodes = question.definitions.nodes
        origin = next(name for name, form in nodes.items() if is_list(form))
        self._name = f"{_EXIT} of {origin}"
        #: The lists over these claims, and the nodes that are formulas of their totals.
        self._inside = {origin}
        self._allowed = ancestors(question.definitions, [origin]) | {
            n for n, f in nodes.items() if isinstance(f, Number)
        }
        self._exits: list[Form] = []
        outside = {}
        for name, form in nodes.items():
            is_derived = isinstance(form, Entries) and self._reads(form)
            if is_derived or (name != origin and self._reads(form) and self._is_formula(form)):
                self._inside.add(name)
            elif name != origin:
                outside[name] = self._cut(form)
        for name in self._inside.intersection([*question.query, *question.evidence]):
            outside[name] = self._cut(Ref(name))
        seen = [name for own in question.definitions.observations.values() for name in names_in(own.form)]
        is_one = len({getattr(form, "name", id(form)) for form in self._exits}) == 1
        if (
            not is_one
            or not self._inside.isdisjoint(seen)
            or (self._inside.issuperset(question.query) and not question.evidence)
        ):
            raise Unsuited
        self._question, self._outside = question, outside
        self._own = {**nodes, self._name: self._exits[0]}
        self.shared = self._shared([*question.query, *question.evidence, *seen])

    def without_claims(self, solve: Callable[[Question], Marginal]) -> Question:
        domains = (
            node_domains(prune(Question(Definitions(self._own), tuple(self.shared))).definitions) if self.shared else {}
        )
        keys = [tuple(own.tolist()) for name in self.shared if (own := domains[name].values) is not None]
        if len(keys) < len(self.shared) or math.prod(map(len, keys)) > _MOST_COMBINATIONS:
            raise Unsuited

        def law(given: tuple[float, ...]) -> Form:
            if len(given) < len(keys):
                own = keys[len(given)]
                return Switch(Ref(self.shared[len(given)]), own, tuple(law((*given, key)) for key in own))
            nodes = self._own | dict(zip(self.shared, map(Number, given), strict=True))
            return as_form(solve(prune(Question(Definitions(nodes), (self._name,)))))

        definitions = self._question.definitions
        nodes = {**self._outside, self._name: law(())}
        nodes = {name: nodes[name] for name in post_order(list(nodes), lambda name: names_in(nodes[name]))}
        return prune(replace(self._question, definitions=replace(definitions, nodes=nodes)))

    def _reads(self, form: Form) -> bool:
        return not self._inside.isdisjoint(names_in(form))

    def _is_formula(self, form: Form) -> bool:
        """Whether a form is decided by the claims and their causes."""
        match form:
            case Ref(name):
                return name in self._inside or name in self._allowed
            case Total():
                return self._reads(form)
            case Call(_, parts):
                return all(map(self._is_formula, parts))
            case Switch(selector, _, branches):
                return all(map(self._is_formula, (selector, *branches)))
        return isinstance(form, Number)

    def _cut(self, form: Form) -> Form:
        """The form with the exit's name for its largest parts that are formulas of the totals."""
        if not self._reads(form):
            return form
        if self._is_formula(form):
            self._exits.append(form)
            return Ref(self._name)
        if isinstance(form, Call) and form.operation == "add":
            own = [part for part in form.arguments if self._reads(part) and self._is_formula(part)]
            if len(own) > 1:
                form = Call("add", (Call("add", tuple(own)), *(part for part in form.arguments if part not in own)))
        if self._reads(form := with_children(form, self._cut)):
            raise Unsuited
        return form

    def _shared(self, wanted: list[str]) -> list[str]:
        """The nodes of the rest that the exit names, directly or through nodes of its own."""
        rest = ancestors(Definitions({**self._outside, self._name: Number(0.0)}), wanted)
        outside = rest - self._inside - {self._name}
        named = post_order([self._name], lambda name: [] if name in outside else names_in(self._own[name]))
        return [name for name in named if name in outside]
