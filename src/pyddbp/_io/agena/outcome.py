"""What one of a node's expressions yields: a number, a distribution, or the probabilities of its states."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

from pyddbp._errors import ModelError
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.distributions import AgenaDistribution, read_distribution
from pyddbp._io.agena.document import Node, find
from pyddbp._io.agena.evaluate import FormulaScope
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.agena.formula import FunctionCall, parse_formula
from pyddbp._io.agena.quantity import INF, Quantity


@dataclass(frozen=True, eq=False)
class Ordered:
    """The state is the one between the cut points where a hidden draw falls."""

    hidden: AgenaDistribution
    cuts: list[Quantity]


Outcome: TypeAlias = Quantity | AgenaDistribution | Ordered | list[Quantity]


def table_type(node: Node) -> str:
    types = {name: name for name in ("manual", "expression", "partitioned")}
    return find(types, node.table.text("type", "Manual"), "table type", node.where)


def read_expressions(node: Node) -> tuple[list[Node], list[FunctionCall]]:
    """The parents that partition the table, and an expression for each combination, the first varying slowest."""
    texts, partitions, combinations = node.table.texts("expressions"), [], 1
    if table_type(node) == "expression":
        texts = texts[:1]
    else:
        discrete = {parent.name.casefold(): parent for parent in node.parents if parent.states}
        partitions = [find(discrete, name, "discrete parent", node.where) for name in node.table.texts("partitions")]
        for parent in partitions:
            assert parent.states is not None
            combinations *= len(parent.states.labels)
    if len(texts) != combinations or len(set(partitions)) < len(partitions):
        raise ModelError(
            f"{node.where}: the table has {len(texts)} expressions, and needs {combinations}: one for each "
            f"combination of the partitions {[parent.name for parent in partitions]}, which must differ."
        )
    return partitions, [parse_formula(text, node.where) for text in texts]


def is_deterministic(call: FunctionCall) -> bool:
    return call.name.casefold() in ("arithmetic", "comparative")


def read_outcome(call: FunctionCall, scope: FormulaScope, node: Node) -> Outcome:
    name = call.name.casefold()
    if name in ("comparative", "multinomiallogit", "probit"):
        if node.states is None:
            raise ModelError(f"{node.where}: {call.name} picks a state, and a simulated node has none. Give it states.")
        reader = _comparative if name == "comparative" else _probit if name == "probit" else _logit
        return reader(call, scope, node.states.labels)
    outcome: Quantity | AgenaDistribution
    if name == "arithmetic":
        scope.check_count(call, 1, 1)
        outcome = scope.number(call.arguments[0])
    else:
        outcome = read_distribution(call, scope, node.is_integer)
    is_continuous = isinstance(outcome, AgenaDistribution) and not outcome.is_discrete
    if node.states and (not node.states.is_numeric or (is_continuous and node.kind == "DiscreteReal")):
        raise unconfirmed(node.where, f"{call.name} on a {node.kind} node", "Change the node's type.")
    return outcome


def _comparative(call: FunctionCall, scope: FormulaScope, labels: tuple[str, ...]) -> list[Quantity]:
    scope.check_count(call, 1, 1)
    chosen = scope.labels(call.arguments[0])
    for label in chosen:
        if label not in labels:
            raise ModelError(f"{scope.where}: Comparative yields {label!r}. Use one of the states {list(labels)}.")
    return [chosen.get(label, q.constant(0)) for label in labels]


def _logit(call: FunctionCall, scope: FormulaScope, labels: tuple[str, ...]) -> list[Quantity]:
    scope.check_count(call, len(labels) - 1, len(labels) - 1)
    scores = [q.constant(0), *map(scope.number, call.arguments)]
    # Each state's own score is subtracted inside, so that overflow gives 0 and never inf / inf.
    one = q.constant(1)
    others = (scores[:index] + scores[index + 1 :] for index in range(len(scores)))
    return [
        one / q.total(one, *(q.exponential(x - own) for x in rest)) for own, rest in zip(scores, others, strict=True)
    ]


def _probit(call: FunctionCall, scope: FormulaScope, labels: tuple[str, ...]) -> Ordered:
    scope.check_count(call, len(labels) + 1, len(labels) + 1)
    mean, sd, *cuts = map(scope.number, call.arguments)
    if sd.high <= 0 or any(a.low > b.high for a, b in pairwise(cuts)):
        raise ModelError(f"{scope.where}: Probit needs a positive standard deviation and rising cut points.")
    return Ordered(AgenaDistribution("Normal", {"mean": mean, "sd": sd}, (-INF, INF)), cuts)
