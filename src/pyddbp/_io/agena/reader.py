"""Build the model of one network in an AgenaRisk file, with the data sets as its scenarios."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyddbp._errors import Error, ModelError, warn_of_data
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.document import Document, Link, Network, Node, find, read_document
from pyddbp._io.agena.evidence import evidence_on
from pyddbp._io.agena.fields import UnconfirmedError
from pyddbp._io.agena.links import link_type, passed_distribution, passed_number, passed_probabilities
from pyddbp._io.agena.quantity import Quantity
from pyddbp._io.agena.translate import FormulaTranslator
from pyddbp._io.discrete import Infer, parents_first
from pyddbp._io.text import PathLike
from pyddbp._language.specification import Specification
from pyddbp._results.marginal import Marginal
from pyddbp._results.result import Result


def read_agena(path: PathLike, network: str | None, infer: Infer) -> Specification:
    document = read_document(path)
    if network is None and len(document.networks) > 1:
        names = ", ".join(repr(each.name) for each in document.networks.values())
        raise ModelError(f"{path}: the file has several networks. Pick one with network= from {names}.")
    chosen = find(
        document.networks, next(iter(document.networks)) if network is None else str(network), "network", str(path)
    )
    built: dict[Network, _Builder] = {}
    with np.errstate(all="ignore"):
        for each in _with_sources(chosen, document, str(path)):
            built[each] = _Builder(each, document, built, infer)
    return built[chosen].model


def _with_sources(chosen: Network, document: Document, where: str) -> list[Network]:
    """The chosen network, after all those that feed it."""
    by_name = {network.name: network for network in document.networks.values()}
    feeders = {name: [link.network.name for link in each.inputs.values()] for name, each in by_name.items()}
    order = parents_first({chosen.name: feeders[chosen.name], **feeders}, where)
    return [by_name[name] for name in order[: order.index(chosen.name) + 1]]


@contextmanager
def _placed(where: str) -> Iterator[None]:
    """Say where in the file an error arose, if it comes from the model and so does not know."""
    try:
        yield
    except Error as error:
        if str(error).startswith(where.partition(", ")[0]):
            raise
        raise type(error)(f"{where}: {error}") from None


class _Builder:
    """Builds one network's model. Its sources are solved first, so that evidence never flows back along a link.

    What differs between data sets is a node of its own, which each scenario sets with `do`. A case is the model
    with no scenario (case 0) or with one of the data sets (from 1).
    """

    def __init__(self, network: Network, document: Document, sources: dict[Network, _Builder], infer: Infer) -> None:
        self._network, self._document, self._sources, self._infer = network, document, sources, infer
        data_sets = document.data_sets
        touched = {node for each in data_sets for node in (*each.observations, *(node for node, _ in each.overrides))}
        self._translator = FormulaTranslator(network, document.ranked_points, touched)
        self.model = self._translator.model
        self._questions: list[dict[str, Any]] = [{"evidence": {}, "do": {}} for _ in range(len(data_sets) + 1)]
        self._results: dict[int, Result] = {}
        self._selector: Quantity | None = None
        self._used = touched | {parent for node in network.nodes.values() for parent in node.parents}
        self._outputs = {link.source for each in document.networks.values() for link in each.inputs.values()}
        self._add_nodes()
        for data_set, question in zip(data_sets, self._questions[1:], strict=True):
            question["evidence"] = evidence_on(network, data_set)
            with _placed(f"{network.where}, data set {data_set.name!r}"):
                self.model.add_scenario(data_set.name, **question)

    def first_alike(self) -> list[int]:
        """For each case, the first that puts the same question to this network."""
        first: dict[str, int] = {}
        return [first.setdefault(repr(question), case) for case, question in enumerate(self._questions)]

    def posterior(self, node: Node, case: int) -> Marginal:
        if case not in self._results:
            query = [each.name for each in self._network.nodes.values() if each in self._outputs]
            with _placed(self._network.where):
                self._results[case] = self._infer(self.model, query=query, **self._questions[case])
        return self._results[case][node.name]

    def distribution(self, link: Link, case: int) -> Quantity:
        """What a link passes to a numeric node. A root that has learnt nothing passes its own definition."""
        node = link.source
        if node.states is None and not self.model.parents(node.name) and not self._questions[case]["evidence"]:
            return self._translator.definitions[node]
        return passed_distribution(link, self.posterior(node, case))

    def _add_nodes(self) -> None:
        network = self._network
        if not network.nodes:
            raise ModelError(f"{network.where}: the network has no nodes. Pick another, or add some.")
        parents = {node.name: [parent.name for parent in node.parents] for node in network.nodes.values()}
        for name in parents_first(parents, network.where):
            node = network.nodes[name.casefold()]
            with _placed(node.where):
                if node in network.inputs:
                    self._add_input(node, network.inputs[node])
                else:
                    self._translator.add(node, self._constants(node))

    def _constants(self, node: Node) -> dict[str, Quantity]:
        data_sets = self._document.data_sets
        return {
            name: self._varying(node, name, [value, *(each.overrides.get((node, name), value) for each in data_sets)])
            for name, value in node.constants.items()
        }

    def _varying(self, node: Node, name: str, values: list[float]) -> Quantity:
        """A constant with a value for each case."""
        if len(set(values)) == 1:
            return q.constant(values[0])
        whole = all(value.is_integer() for value in values)
        name, helper = self._translator.add_helper(
            f"{node.name}_{name}", Quantity(values[0], min(values), max(values), whole)
        )
        for question, value in zip(self._questions, values, strict=True):
            if value != values[0]:
                question["do"][name] = value
        return helper

    def _add_input(self, node: Node, link: Link) -> None:
        try:
            self._pass(link, node)
        except UnconfirmedError as refusal:
            if node in self._used | self._outputs or len(self._network.nodes) == 1:
                raise
            warn_of_data(f"{refusal} No other node needs this one, so it is left out.")

    def _pass(self, link: Link, node: Node) -> None:
        source, translator = self._sources[link.network], self._translator
        alike = source.first_alike()
        if link_type(link) != "Marginals":
            name = f"dynamic_{link.source.name}"
            values = [passed_number(link, source.posterior(link.source, case)) for case in alike]
            translator.add(node, self._constants(node) | {name: self._varying(node, name, values)})
        elif node.states:
            priors = [passed_probabilities(link, source.posterior(link.source, case), node) for case in alike]
            translator.add_labelled(node, [self._by_case(alike, list(each)) for each in zip(*priors, strict=True)])
        else:
            numbers = {case: source.distribution(link, case) for case in set(alike)}
            translator.add_simulated(node, self._by_case(alike, [numbers[case] for case in alike]))

    def _by_case(self, alike: list[int], values: list[Quantity]) -> Quantity:
        """The value for whichever case is chosen."""
        if not any(alike):
            return values[0]
        if self._selector is None:
            name, self._selector = self._translator.add_helper("data_set", Quantity(0.0, 0.0, len(values), True))
            for case, question in enumerate(self._questions[1:], 1):
                question["do"][name] = case
        return q.switched(self._selector.value, dict(enumerate(values)))
