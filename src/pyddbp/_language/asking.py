"""From the evidence, interventions and query that a user gives to a checked `Question`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pyddbp._errors import ImpossibleEvidenceError, ModelError
from pyddbp._language.arguments import as_argument
from pyddbp._language.core import Definitions, Draw, Number, is_list
from pyddbp._language.expression import Node
from pyddbp._language.labels import as_number, label_position
from pyddbp._language.network import Network, blaming
from pyddbp._language.printing import brief, listing, received, spell, spell_name, suggest
from pyddbp._language.question import Between, Exactly, Finding, Question, Weights
from pyddbp._rounding import equal

_BOUNDS = ("above", "at_least", "below", "at_most")
#: Further out, a measurement could lie within rounding of a whole number by chance.
_LARGEST_COUNT = 1e6


def ask(network: Network, evidence: Any, query: Any, do: Any) -> Question:
    definitions = network.definitions()
    if not definitions.nodes:
        raise ModelError("The model has no nodes. Add some before asking about it.")
    findings, settings = {}, {}
    for name, value in by_node(network, evidence, "evidence").items():
        with blaming("Evidence on", name):
            _refuse_list(name, definitions)
            findings[name] = _finding(name, value, definitions)
    for name, value in by_node(network, do, "do").items():
        with blaming("Intervention on", name):
            _refuse_list(name, definitions)
            settings[name] = Number(_value(value, definitions.labels.get(name)))
    names = _query(network, query, definitions)
    if settings:
        definitions = replace(definitions, nodes={**definitions.nodes, **settings})
    return Question(definitions, names, findings)


def plain_scenario(network: Network, evidence: Any, do: Any) -> dict[str, dict[str, Any]]:
    """A checked scenario, as data that TOML can hold. A likelihood's keys become text."""
    ask(network, evidence, next((name for name in network.sources if not network.is_list(name)), None), do)
    findings, labels = by_node(network, evidence, "evidence"), network.definitions().labels
    for name, finding in findings.items():
        if isinstance(finding, dict) and "likelihood" in finding:
            finding["likelihood"] = {
                labels[name][label_position(key, labels[name])] if name in labels else spell(as_number(key)): weight
                for key, weight in finding["likelihood"].items()
            }
    return {"evidence": findings, "do": by_node(network, do, "do")}


def node_name(network: Network, node: Any, role: str) -> str:
    """The name of one of the model's nodes, given as text or by its handle."""
    name = node.name if isinstance(node, Node) else node
    if isinstance(name, str) and name in network.sources:
        return str(name)
    try:
        if isinstance(name, str):
            network.refuse_unknown(name)
        raise ModelError(f"a node is given by its name or its handle, not by {received(node)}.")
    except ModelError as error:
        raise ModelError(f"In {role}, {error}") from None


def by_node(network: Network, given: Any, role: str) -> dict[str, Any]:
    """Evidence or interventions as plain data, by node name."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ModelError(f"{role} must map node names to values, as in {{'total': 750}}, not be {received(given)}.")
    plain = {}
    for node, value in given.items():
        name = node_name(network, node, role)
        with blaming(f"In {role}, node", name):
            if name in plain:
                raise ModelError("it is given twice. Give it once.")
            if value is None:
                raise ModelError("None is not a value. Leave the node out if nothing is known of it.")
            plain[name] = as_argument(value)
    return plain


def _query(network: Network, query: Any, definitions: Definitions) -> tuple[str, ...]:
    if query is None:
        # A model of nothing but lists is refused below, as if its last had been asked for.
        if numbers := tuple([name for name in network.sources if not is_list(definitions.nodes[name])]):
            return numbers
        query = next(reversed(network.sources))
    nodes = query if isinstance(query, Iterable) and not isinstance(query, str) else (query,)
    names = tuple(dict.fromkeys(node_name(network, node, "query") for node in nodes))
    if not names:
        raise ModelError("query is empty. Name one or more nodes, or leave it out for all of them.")
    for name in names:
        with blaming("In query, node", name):
            _refuse_list(name, definitions)
    return names


def _refuse_list(name: str, definitions: Definitions) -> None:
    if is_list(definitions.nodes[name]):
        raise ModelError(
            f"it is a list, where one number is needed. Add a node such as sum({spell_name(name)}) or "
            f"max({spell_name(name)}), and name that. For one draw from a list of values, write Empirical(values)."
        )


def _finding(name: str, value: Any, definitions: Definitions) -> Finding:
    labels = definitions.labels.get(name)
    if not isinstance(value, dict):
        if labels is None and _looks_like_range(value):
            raise ModelError(
                f"it takes one finite number or a range, not {brief(value)}. Write a range as "
                "{'above': 500, 'at_most': 750}. For several observations, use Model.observe."
            )
        return Exactly(_value(value, labels))
    if value.keys() == {"likelihood"}:
        form = definitions.nodes[name]
        if isinstance(form, Draw) and not form.family.discrete:
            raise ModelError(
                "a likelihood needs a discrete node. For a noisy measurement, add a node and observe that."
            )
        return _weights(name, value["likelihood"], labels)
    if labels is not None:
        raise ModelError(
            f"the node has labels ({listing(labels)}), so {brief(value)} does not apply. "
            "Give one label, or {'likelihood': {label: weight}}."
        )
    return _range(name, value)


def _looks_like_range(value: Any) -> bool:
    return isinstance(value, tuple | np.ndarray) or (isinstance(value, str) and ("<" in value or ">" in value))


def _value(value: Any, labels: tuple[str, ...] | None) -> float:
    if labels is not None:
        return float(label_position(value, labels))
    number = as_number(value)
    if number is None or not math.isfinite(number):
        raise ModelError(f"the node is numeric, so it takes one finite number, not {brief(value)}.")
    # A count that was worked out as 0.3 / 0.1 is 3.
    return float(round(number)) if abs(number) < _LARGEST_COUNT and equal(number, float(round(number))) else number


def _range(name: str, given: dict[Any, Any]) -> Between:
    bounds = {}
    for key, value in given.items():
        if key == "likelihood":
            raise ModelError("a likelihood cannot be combined with bounds. Give one or the other.")
        if key not in _BOUNDS:
            raise ModelError(
                f"{brief(key)} is not a kind of evidence. {suggest(str(key), (*_BOUNDS, 'likelihood'), 'kinds')}"
            )
        number = as_number(value)
        if number is None or math.isnan(number):
            raise ModelError(f"{key} must be a number, not {brief(value)}.")
        bounds[key] = number
    if not bounds or bounds.keys() >= {"above", "at_least"} or bounds.keys() >= {"below", "at_most"}:
        raise ModelError(
            f"{brief(given)} is not a range. Give above or at_least, below or at_most, or one of each pair."
        )
    low, high = (
        bounds.get("above", bounds.get("at_least", -math.inf)),
        bounds.get("below", bounds.get("at_most", math.inf)),
    )
    if low > high or (low == high and (bounds.keys() != {"at_least", "at_most"} or math.isinf(low))):
        raise ImpossibleEvidenceError(f"Evidence on {name!r}: no value is within {brief(given)}. Check the bounds.")
    return Between(low, high, "at_least" in bounds, "at_most" in bounds)


def _weights(name: str, likelihood: Any, labels: tuple[str, ...] | None) -> Weights:
    if not isinstance(likelihood, dict) or not likelihood:
        raise ModelError(f"a likelihood maps labels or values to weights, and {brief(likelihood)} does not.")
    weights = {}
    for key, given in likelihood.items():
        weight, value = as_number(given), _value(key, labels)
        if weight is None or not 0 <= weight < math.inf:
            raise ModelError(f"the weight of {brief(key)} must be a finite number, 0 or more, not {brief(given)}.")
        if value in weights:
            raise ModelError(f"the likelihood gives {spell(key)} twice. Give it once.")
        weights[value] = weight
    if not any(weights.values()):
        raise ImpossibleEvidenceError(
            f"Evidence on {name!r}: every weight is 0, which rules out everything. Raise one."
        )
    values = tuple(sorted(weights))
    return Weights(values, tuple(weights[value] for value in values))
