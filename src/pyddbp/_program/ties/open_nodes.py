"""A model's nodes as plain formulas, with a name for each draw that was written inside one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from pyddbp._language.core import (
    Call,
    Draw,
    Form,
    Lookup,
    Mix,
    Number,
    Ref,
    Switch,
    is_random,
    names_in,
    with_children,
)
from pyddbp._program.rewriting import ZERO, as_switch
from pyddbp._program.ties.draw_sets import DrawSets, DrawTracer
from pyddbp._traversal import post_order

#: Makes a draw happen only when its branch is taken.
Guard = Callable[[Form], Form]


def _always(form: Form) -> Form:
    return form


class OpenNodes:
    """Hidden nodes are made freely. Only those that some rewritten form names reach the model."""

    def __init__(self, nodes: Mapping[str, Form], tracer: DrawTracer, closed: Iterable[str]) -> None:
        self.nodes, self.tracer = dict(nodes), tracer
        #: The definition of each hidden node, and the node that it was taken out of, if it draws.
        self._hidden: dict[str, Form] = {}
        self._owners: dict[str, str] = {}
        self._formulas: dict[str, Form | None] = dict.fromkeys(closed)
        self._shared: dict[object, Form] = {}
        self._traces: dict[Form, DrawSets] = {}

    def shared(self, form: Form) -> Form:
        """One object for all formulas that are written alike."""
        if form in self._traces:
            return form
        form = with_children(form, self.shared)
        match form:
            case Number(key) | Ref(key):
                written: object = key
            case Call("add" | "mul" | "min" | "max" as operation, arguments):
                written = operation, *sorted(map(id, arguments))
            case Call(operation, arguments):
                written = operation, arguments
            case Switch(selector, keys, branches):
                written = selector, keys, branches
            case _:
                written = form
        form = self._shared.setdefault(written, form)
        if form not in self._traces:
            self._traces[form] = self.tracer.trace(form)
        return form

    def trace(self, form: Form) -> DrawSets:
        return self._traces[self.shared(form)]

    def formula(self, form: Form) -> Form | None:
        """What a name stands for, unless it is observed or is just a draw."""
        if type(form) is not Ref:
            return None
        name = form.name
        if name not in self._formulas:
            definition = self.nodes[name]
            is_formula = isinstance(definition, Ref | Call | Switch | Mix)
            self._formulas[name] = self.shared(self.named_draws(definition, name)) if is_formula else None
        return self._formulas[name]

    def hide(self, form: Form, owner: str) -> Ref:
        """A new node for a formula, so that it can be used many times."""
        name = f"{owner} (part {len(self._hidden) + 1})"
        while name in self.nodes:
            name += "'"
        self._hidden[name], self._formulas[name] = form, None
        self.tracer.names[name] = self.tracer.of_node(form)
        return Ref(name)

    def named_draws(self, form: Form, owner: str, guard: Guard = _always) -> Form:
        """The form, with hidden nodes in place of its draws."""

        def named(part: Form) -> Form:
            return self.named_draws(part, owner, guard)

        if not is_random(form):
            return form
        if isinstance(form, Mix):
            keys = tuple(map(float, range(len(form.components))))
            pick = self._draw(Mix(tuple(map(named, form.weights)), tuple(map(Number, keys))), owner, guard)
            form = Switch(pick, keys, form.components)
        if switch := as_switch(form):
            selector = named(switch.selector)

            def branch(key: float, part: Form) -> Form:
                is_taken = Call("eq", (selector, Number(key)))
                return self.named_draws(part, owner, lambda draw: guard(Call("where", (is_taken, draw, ZERO))))

            return Switch(selector, switch.keys, tuple(map(branch, switch.keys, switch.branches)))
        if isinstance(form, Call | Switch):
            return with_children(form, named)
        if isinstance(form, Draw | Lookup):
            form = with_children(form, named)
        if isinstance(form, Draw) and (place := form.family.location) is not None and names_in(form.parameters[place]):
            noise = replace(form, parameters=(*form.parameters[:place], ZERO, *form.parameters[place + 1 :]))
            return Call("add", (form.parameters[place], self._draw(noise, owner, guard)))
        return self._draw(form, owner, guard)

    def _draw(self, form: Form, owner: str, guard: Guard) -> Ref:
        """A draw whose parameters vary may be invalid where its branch is not taken, so it keeps its condition."""
        hidden = self.hide(form, owner)
        self._hidden[hidden.name] = guard(form) if names_in(form) else form
        self._owners[hidden.name] = owner
        return hidden

    def redefine(self, name: str, form: Form) -> None:
        (self._hidden if name in self._hidden else self.nodes)[name] = form

    def hidden_since(self, count: int) -> list[tuple[str, Form]]:
        return list(self._hidden.items())[count:]

    @property
    def hidden_count(self) -> int:
        return len(self._hidden)

    def finished(self, other_forms: Iterable[Form]) -> dict[str, Form]:
        """The nodes, each after the hidden ones that it needs. A node whose draws are named elsewhere uses them too."""
        nodes, used = dict(self.nodes), set[str]()
        pending = [*nodes.values(), *other_forms]
        while pending:
            for name in names_in(pending.pop()):
                if name in self._hidden and name not in used:
                    used.add(name)
                    pending.append(self._hidden[name])
                    if formula := self._formulas.get(self._owners.get(name, "")):
                        nodes[self._owners[name]] = formula
                        pending.append(formula)
        nodes |= {name: form for name, form in self._hidden.items() if name in used}
        return {name: nodes[name] for name in post_order(list(nodes), lambda name: names_in(nodes[name]))}
