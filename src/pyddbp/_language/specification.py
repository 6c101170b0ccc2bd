"""What a model states, apart from the questions put to it. The readers of files build one, and `Model` is one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self, overload

from pyddbp._errors import ModelError
from pyddbp._language.arguments import as_argument
from pyddbp._language.asking import ask, by_node, node_name, plain_scenario
from pyddbp._language.core import Definitions
from pyddbp._language.expression import Node
from pyddbp._language.joint import JointDistribution
from pyddbp._language.labels import Labelled
from pyddbp._language.network import Network, Observed, blaming
from pyddbp._language.origin import Origin
from pyddbp._language.printing import received, spell, suggest
from pyddbp._language.question import Question


class Specification:
    """Named nodes, observations and scenarios."""

    #: The file that it was loaded from, if any.
    _origin: Origin | None = None

    def __init__(self) -> None:
        self._network = Network()
        #: Named questions, each with the keys "evidence" and "do". See `add_scenario`.
        self.scenarios: dict[str, dict[str, dict[str, Any]]] = {}

    # Building

    @overload
    def add(self, name: str, expression: Any) -> Node: ...
    @overload
    def add(self, name: Sequence[str], expression: Any) -> tuple[Node, ...]: ...
    def add(self, name: str | Sequence[str], expression: Any) -> Node | tuple[Node, ...]:
        """Add a node, defined by objects or by text, and return its handle.

        A joint distribution takes a list of names, and returns a handle for each. Text may name nodes that are
        added later; those names are checked when the model is first used.
        """
        is_one = isinstance(name, str) or not isinstance(name, Iterable)
        nodes = (Node(name),) if is_one else tuple(map(Node, name))  # type: ignore[arg-type]
        if not nodes:
            raise ModelError("The list of names is empty. Give a name for each node.")
        names = tuple([node.name for node in nodes])
        with blaming("Node", *names):
            source = _as_source(expression)
            if isinstance(name, str) and isinstance(source, JointDistribution):
                from pyddbp._language.parser import parse_names

                is_one, nodes = False, tuple(map(Node, names := tuple(parse_names(name))))
            self._network.add(names, source)
        return nodes[0] if is_one else nodes

    def observe(self, name: str, distribution: Any, values: Any) -> None:
        """Add independent observations of one distribution, whose parameters may hold arrays of covariates."""
        name = Node(name).name
        with blaming("Observation", name):
            self._network.observe(name, Observed(_as_source(distribution), _as_source(values)))

    def add_scenario(self, name: str, evidence: Any = None, do: Any = None) -> None:
        """Keep evidence and interventions under a name, for `infer(scenario=name)` and `infer_many`."""
        if not isinstance(name, str) or not name or name in self.scenarios:
            raise ModelError(f"A scenario needs a name of its own, as text, and {received(name)} is not one.")
        with blaming("Scenario", name):
            self.scenarios[name] = plain_scenario(self._network, evidence, do)

    def copy(self) -> Self:
        """A model that can be added to without changing this one."""
        other = type(self)()
        other._network, other._origin = self._network.copy(), self._origin
        other.scenarios = {name: {part: dict(given[part]) for part in given} for name, given in self.scenarios.items()}
        return other

    __copy__ = copy

    # Looking

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the nodes, in the order of adding."""
        return tuple(self._network.sources)

    def parents(self, name: str | Node) -> tuple[str, ...]:
        """The nodes that a node's definition depends on."""
        return self._network.parents(node_name(self._network, name, "parents"))

    def labels(self, name: str | Node) -> tuple[str, ...] | None:
        """A node's labels, or None if it is numeric."""
        meaning = self._network.meaning(node_name(self._network, name, "labels"))
        return meaning.labels if isinstance(meaning, Labelled) else None

    def expression(self, name: str | Node) -> str:
        """A node's definition as text. The members of a joint distribution share theirs."""
        return spell(self._network.sources[node_name(self._network, name, "expression")])

    def __getitem__(self, name: str | Node) -> Node:
        return Node(node_name(self._network, name, "this model"))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str | Node) and (name.name if isinstance(name, Node) else name) in self._network.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self._network.sources)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Specification):
            return NotImplemented
        return self.scenarios == other.scenarios and self._network.text() == other._network.text()

    def _definitions(self) -> Definitions:
        return self._network.definitions()

    def _scenario(self, name: Any) -> dict[str, dict[str, Any]]:
        if not isinstance(name, str) or name not in self.scenarios:
            raise ModelError(
                f"There is no scenario {received(name)}. {suggest(str(name), self.scenarios, 'scenarios')}"
            )
        return self.scenarios[name]

    def _question(self, evidence: Any = None, query: Any = None, do: Any = None, scenario: Any = None) -> Question:
        if scenario is not None:
            kept = self._scenario(scenario)
            evidence = {**kept.get("evidence", {}), **by_node(self._network, evidence, "evidence")}
            do = {**kept.get("do", {}), **by_node(self._network, do, "do")}
        return ask(self._network, evidence, query, do)


def _as_source(given: Any) -> Any:
    if not isinstance(given, str):
        return as_argument(given)
    from pyddbp._language.parser import parse

    return parse(given)
