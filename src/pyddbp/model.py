"""The model: what users build, and put their questions to."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from pyddbp._engines.interface import DEFAULT_MAX_MEMORY
from pyddbp._errors import AccuracyWarning, ModelError
from pyddbp._language.arguments import as_argument
from pyddbp._language.asking import ask, by_node, node_name, plain_scenario
from pyddbp._language.core import Definitions
from pyddbp._language.expression import Node
from pyddbp._language.joint import JointDistribution
from pyddbp._language.labels import Labelled
from pyddbp._language.network import Network, Observed, blaming
from pyddbp._language.printing import listing, received, spell, suggest
from pyddbp._language.question import Question
from pyddbp._options import Progress, check_method, make_settings, open_progress, whole_number
from pyddbp._report.shortfall import describe_shortfall
from pyddbp._results.result import Result
from pyddbp._types import Array

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from pyddbp._analysis.allocation import Allocation
    from pyddbp._analysis.effects import Sensitivity
    from pyddbp._analysis.outcomes import ListedOutcomes, NamedOutcomes
    from pyddbp._analysis.regions import RegionGraph


class Model:
    """A Bayesian network of named nodes. Asking a question never changes it, so threads may share one."""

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

    def copy(self) -> Model:
        """A model that can be added to without changing this one."""
        other = type(self)()
        other._network = self._network.copy()
        other.scenarios = {name: {part: dict(given[part]) for part in given} for name, given in self.scenarios.items()}
        return other

    __copy__ = copy

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model file that holds all the model's data. If saving fails, an existing file stays whole."""
        from pyddbp._io.model_writer import write_model

        write_model(self, path)

    @staticmethod
    def from_pyagrum(network: Any) -> Model:
        """A model with the names, labels and tables of a `pyagrum.BayesNet`."""
        from pyddbp._io.agrum import from_pyagrum

        return from_pyagrum(network)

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

    def plot(self, ax: Any = None) -> Any:
        """Draw the network, and return matplotlib's axes."""
        from pyddbp._report.diagram import plot_network

        return plot_network(self, ax)

    def __getitem__(self, name: str | Node) -> Node:
        return Node(node_name(self._network, name, "this model"))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str | Node) and (name.name if isinstance(name, Node) else name) in self._network.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self._network.sources)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return self.scenarios == other.scenarios and self._network.text() == other._network.text()

    def __repr__(self) -> str:
        return f"<Model of {len(self)} node{'' if len(self) == 1 else 's'}{': ' if self else ''}{listing(self)}>"

    # Asking

    def infer(
        self,
        evidence: Mapping[Any, Any] | None = None,
        *,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | None = None,
        method: str = "auto",
        rtol: float = 1e-3,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        threads: int | None = None,
        progress: bool | Progress | None = None,
    ) -> Result:
        """The distribution of each queried node, given the evidence.

        evidence: by node, a number, a label, bounds such as {"above": 750}, or {"likelihood": {label: weight}}.
        query: the nodes wanted; by default, all but the lists.
        do: by node, a value that is set by intervention, which leaves the node's causes unaffected.
        scenario: one of `scenarios`, to which `evidence` and `do` are added.
        method: "auto", "ddjt", "bfe", "ddbp", "trc" or "sample".
        rtol: the accuracy asked for. An `AccuracyWarning` says when it is not reached.
        max_memory: bytes, or text such as "2GB". A plan that needs more raises `ResourceLimitError`.
        threads: by default, one for each usable core.
        progress: True for a bar on the terminal, or a function of the stage and the share of it that is done.
        """
        from pyddbp._engines.correlation import Correlations
        from pyddbp._engines.routes import answer

        method, settings = check_method(method), make_settings(rtol, max_memory, threads)
        question = self._question(evidence, query, do, scenario)
        with open_progress(progress) as report:
            found = answer(question, method, settings if report is None else replace(settings, progress=report))
        result = Result(
            found.marginals,
            method=found.method,
            rtol=settings.rtol,
            log_evidence=found.log_evidence,
            diagnostics=found.diagnostics,
            correlations=Correlations(question, method, settings),
        )
        if not result.converged:
            warnings.warn(describe_shortfall(result), AccuracyWarning, stacklevel=2)
        return result

    def explain(
        self,
        evidence: Mapping[Any, Any] | None = None,
        *,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | None = None,
        method: str = "auto",
        rtol: float = 1e-3,
        max_memory: float | str = DEFAULT_MAX_MEMORY,
        threads: int | None = None,
    ) -> str:
        """The plan that `infer` would follow with these arguments: which engine, why, and at what cost."""
        from pyddbp._engines.routes import explain

        method, settings = check_method(method), make_settings(rtol, max_memory, threads)
        return explain(self._question(evidence, query, do, scenario), method, settings)

    def sample(
        self,
        n: int,
        seed: int | np.random.Generator | None = None,
        *,
        evidence: Mapping[Any, Any] | None = None,
        query: str | Node | Iterable[str | Node] | None = None,
        do: Mapping[Any, Any] | None = None,
        scenario: str | None = None,
    ) -> dict[str, Array]:
        """`n` joint draws, as an array for each queried node. The same seed gives the same draws."""
        from pyddbp._engines.sampler import draw

        if seed is None or isinstance(seed, np.random.Generator):
            seed = int(np.random.default_rng(seed).integers(2**63))
        question = self._question(evidence, query, do, scenario)
        draws = draw(question, whole_number(n, "n", 1), whole_number(seed, "seed", 0))
        labels = question.definitions.labels
        return {
            name: np.array(labels[name])[values.astype(int)] if name in labels else values
            for name, values in draws.items()
        }

    @overload
    def infer_many(
        self, scenarios: Mapping[Any, Any] | None = None, executor: Executor | None = None, **options: Any
    ) -> NamedOutcomes: ...
    @overload
    def infer_many(
        self, scenarios: Sequence[Any] | Iterator[Any], executor: Executor | None = None, **options: Any
    ) -> ListedOutcomes: ...
    def infer_many(
        self, scenarios: Iterable[Any] | None = None, executor: Executor | None = None, **options: Any
    ) -> NamedOutcomes | ListedOutcomes:
        """A result for each scenario (by default, the model's own), with `infer`'s options.

        The work runs on threads, or on the executor. A scenario that fails has its error in place of a result.
        """
        from pyddbp._analysis.batch import infer_many

        return infer_many(self, scenarios, executor=executor, **options)

    def allocate(self, total: str | Node, parts: Iterable[str | Node], p: float, **options: Any) -> Allocation:
        """Each part's contribution to the total's TVaR at level `p`."""
        from pyddbp._analysis.allocation import allocate

        return allocate(self, total, parts, p, **options)

    def sensitivity(self, target: str | Node, p: float, **options: Any) -> Sensitivity:
        """The target's causes, ranked by how far they move its mean and its tail beyond level `p`."""
        from pyddbp._analysis.sensitivity import sensitivity

        return sensitivity(self, target, p, **options)

    def factorize(self, full: bool = False) -> Model:
        """The binary-factorized model. With `full`, the complete form that the TRC regions are defined on."""
        from pyddbp._analysis.structure import factorize

        return factorize(self, full)

    def region_graph(self) -> RegionGraph:
        """The regions of triplet region construction (TRC)."""
        from pyddbp._analysis.structure import region_graph

        return region_graph(self)

    def _definitions(self) -> Definitions:
        return self._network.definitions()

    def _question(self, evidence: Any = None, query: Any = None, do: Any = None, scenario: Any = None) -> Question:
        if scenario is not None:
            if not isinstance(scenario, str) or scenario not in self.scenarios:
                hint = suggest(str(scenario), self.scenarios, "scenarios")
                raise ModelError(f"There is no scenario {received(scenario)}. {hint}")
            kept = self.scenarios[scenario]
            evidence = {**kept.get("evidence", {}), **by_node(self._network, evidence, "evidence")}
            do = {**kept.get("do", {}), **by_node(self._network, do, "do")}
        return ask(self._network, evidence, query, do)


def _as_source(given: Any) -> Any:
    if not isinstance(given, str):
        return as_argument(given)
    from pyddbp._language.parser import parse

    return parse(given)
