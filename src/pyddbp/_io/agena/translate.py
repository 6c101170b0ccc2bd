"""Turn the nodes of one network into the nodes of a model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial

from pyddbp._errors import ModelError
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.distributions import AgenaDistribution
from pyddbp._io.agena.document import Network, Node, find
from pyddbp._io.agena.evaluate import Binding, FormulaScope, Labels
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.agena.formula import FunctionCall, Name
from pyddbp._io.agena.node_tables import (
    cached_rows,
    check_bounded,
    computed_rows,
    manual_rows,
    node_states,
    sample_fractions,
)
from pyddbp._io.agena.outcome import Ordered, Outcome, is_deterministic, read_expressions, read_outcome, table_type
from pyddbp._io.agena.quantity import INF, Quantity
from pyddbp._io.agena.states import States
from pyddbp._io.discrete import add_table
from pyddbp._language.aggregates import Compound
from pyddbp._language.distributions import Empirical
from pyddbp._language.specification import Specification
from pyddbp._language.tables import Categorical


class FormulaTranslator:
    """Adds nodes to a model, parents first. A node with states keeps its labels; a simulated node is a number."""

    def __init__(self, network: Network, ranked_points: int, observed: set[Node]) -> None:
        self.model = Specification()
        self.definitions: dict[Node, Quantity] = {}
        self._network, self._ranked_points, self._observed = network, ranked_points, observed
        self._numbers: dict[Node, Quantity] = {}
        self._taken = {node.name for node in network.nodes.values()}

    def add_helper(self, name: str, quantity: Quantity) -> tuple[str, Quantity]:
        """Add a node that the file does not have, under a name that is free."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name, self._add_number(name, quantity)

    def add_simulated(self, node: Node, quantity: Quantity) -> None:
        self.definitions[node] = q.floored(quantity) if node.is_integer else quantity
        self._numbers[node] = self._add_number(node.name, self.definitions[node])

    def add_labelled(self, node: Node, probabilities: list[Quantity]) -> None:
        chances = {label: p.value for label, p in zip(node_states(node).labels, probabilities, strict=True)}
        self.model.add(node.name, Categorical(chances))

    def add(self, node: Node, constants: Mapping[str, Quantity]) -> None:
        """`constants` are numbers, or the nodes that stand for those which differ between data sets."""
        is_tabular = node.states is not None and all(parent.states for parent in node.parents)
        fixed = {name: value.value for name, value in constants.items() if value.is_constant}
        if table_type(node) == "manual":
            if not is_tabular:
                raise ModelError(
                    f"{node.where}: a simulated node or its child cannot have a manual table. Give it an expression."
                )
            rows = manual_rows(node)
        elif is_tabular and len(fixed) == len(constants):
            # Stored results follow the stored table, which AgenaRisk does not always compute in the same way.
            cached = cached_rows(node) if fixed == node.constants else None
            rows = computed_rows(node, fixed, self._ranked_points) if cached is None else cached
        else:
            self._add_expressions(node, constants)
            return
        add_table(self.model, node.name, [parent.name for parent in node.parents], node_states(node).labels, rows)

    def _add_number(self, name: str, quantity: Quantity) -> Quantity:
        return Quantity(self.model.add(name, quantity.value), quantity.low, quantity.high, quantity.is_integer)

    def _add_expressions(self, node: Node, constants: Mapping[str, Quantity]) -> None:
        partitions, calls = read_expressions(node)
        bindings = {name: Binding(partial(_itself, value)) for name, value in constants.items()}
        is_sampled = not all(map(is_deterministic, calls))
        for parent in node.parents:
            has_number = parent.states is None or parent.states.is_numeric
            number = cache(partial(self._number_of, parent, node, is_sampled)) if has_number else None
            bindings[parent.name] = Binding(number, partial(self._labels_of, parent) if parent.states else None)
        scope = FormulaScope(bindings, node.where)
        outcomes = [self._outcome(call, scope, node) for call in calls]
        if node.states is None:
            values = [_value_of(outcome, node) for outcome in outcomes]
            self.add_simulated(node, self._switch(partitions, values))
            return
        hidden = q.constant(0)
        if not all(isinstance(outcome, list) for outcome in outcomes):
            values = [_value_of(outcome, node) for outcome in outcomes]
            hidden = self.add_helper(f"{node.name}_value", self._switch(partitions, values))[1]
        if all(isinstance(outcome, Quantity | AgenaDistribution) for outcome in outcomes):
            partitions, outcomes = [], outcomes[:1]  # They all cut the hidden value at the same places.
        by_partition = [_chances(outcome, hidden, node.states) for outcome in outcomes]
        self.add_labelled(node, [self._switch(partitions, list(each)) for each in zip(*by_partition, strict=True)])

    def _outcome(self, call: FunctionCall, scope: FormulaScope, node: Node) -> Outcome:
        if call.name.casefold() != "compoundsum":
            return read_outcome(call, scope, node)
        scope.check_count(call, 2, 2)
        count, named = scope.number(call.arguments[0]), call.arguments[1]
        if not isinstance(named, Name) or node.states:
            raise unconfirmed(
                node.where, "this CompoundSum", "Make the node simulated, and name a node as the severity."
            )
        severity = self._fresh_draw(find(self._network.nodes, named.text, "node", node.where), node.where)
        ends = (0.0 if severity.low >= 0 else -INF, 0.0 if severity.high <= 0 else INF)
        return Quantity(Compound(count.value, severity.value), *ends, severity.is_integer)

    def _fresh_draw(self, node: Node, where: str) -> Quantity:
        """A draw from the distribution of a node, apart from the node itself."""
        is_plain = not node.parents and node not in self._observed and node not in self._network.inputs
        if not is_plain or (node.states and not node.states.is_numeric):
            what = f"CompoundSum over {node.name!r}, which has parents, observations or plain labels,"
            raise unconfirmed(where, what, "Write the sum with Compound in a model file.")
        if node.states is None:
            bindings = {name: Binding(partial(q.constant, value)) for name, value in node.constants.items()}
            value = _value_of(
                read_outcome(read_expressions(node)[1][0], FormulaScope(bindings, node.where), node), node
            )
            return q.floored(value) if node.is_integer else value
        check_bounded(node, where)
        is_manual = table_type(node) == "manual"
        rows = manual_rows(node) if is_manual else computed_rows(node, node.constants, self._ranked_points)
        return q.histogram(node.states.low, node.states.high, rows[0], node.is_integer)

    def _number_of(self, parent: Node, child: Node, is_sampled: bool) -> Quantity:
        if parent.states is None:
            return self._numbers[parent]
        check_bounded(parent, child.where)
        ends = zip(parent.states.low.tolist(), parent.states.high.tolist(), strict=True)
        if parent.kind == "Ranked" and is_sampled:
            fractions = sample_fractions(parent.kind, self._ranked_points)
            values = [Quantity(Empirical(low + fractions * (high - low)), low, high) for low, high in ends]
        else:
            values = [q.uniform(low, high, parent.is_integer) for low, high in ends]
        number = self._switch([parent], values)
        if all(value.is_constant for value in values):
            return number
        # A parent has one value however often the formula uses it, so its draw needs a name.
        return self.add_helper(f"{parent.name}_in_{child.name}", number)[1]

    def _labels_of(self, parent: Node) -> Labels:
        handle = self.model[parent.name]
        return {label: Quantity(handle == label, 0.0, 1.0, True) for label in node_states(parent).labels}

    def _switch(self, selectors: list[Node], branches: list[Quantity]) -> Quantity:
        if not selectors:
            return branches[0]
        labels = node_states(selectors[0]).labels
        share = len(branches) // len(labels)
        inner = [
            self._switch(selectors[1:], branches[start : start + share]) for start in range(0, len(branches), share)
        ]
        return q.switched(self.model[selectors[0].name], dict(zip(labels, inner, strict=True)))


def _itself(quantity: Quantity) -> Quantity:
    return quantity


def _value_of(outcome: Outcome, node: Node) -> Quantity:
    """The number behind an outcome. A node with states drops the mass outside them."""
    if isinstance(outcome, list):
        return q.constant(0)
    if isinstance(outcome, Ordered):
        return outcome.hidden.draw()
    if isinstance(outcome, Quantity):
        return outcome
    if node.states is None:
        return outcome.draw()
    top = node.states.high.max() + (node.is_integer and not outcome.is_discrete)
    return outcome.draw(float(node.states.low.min()), float(top))


def _chances(outcome: Outcome, hidden: Quantity, states: States) -> list[Quantity]:
    """The probability of each state given the hidden value."""
    if isinstance(outcome, list):
        return outcome
    if isinstance(outcome, Ordered):
        starts, ends = [q.constant(-INF), *outcome.cuts], [*outcome.cuts, q.constant(INF)]
    else:
        starts, ends = (list(map(q.constant, edges)) for edges in states.cells())
    chances = []
    for start, end in zip(starts, ends, strict=True):
        tests = [q.compare(">=", hidden, start)] if start.high > hidden.low else []
        tests += [q.compare("<", hidden, end)] if end.low < INF and end.low <= hidden.high else []
        chances.append(q.compare("&&", *tests) if len(tests) == 2 else tests[0] if tests else q.constant(1))
    return chances
