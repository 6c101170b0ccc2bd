"""The observations of a data set, as evidence."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._io.agena.document import DataSet, Network, Node
from pyddbp._io.agena.fields import Fields, unconfirmed
from pyddbp._io.agena.node_tables import manual_rows
from pyddbp._io.agena.outcome import table_type
from pyddbp._io.agena.states import States
from pyddbp._io.table import Names
from pyddbp._io.text import shown
from pyddbp._traversal import reachable


def evidence_on(network: Network, data_set: DataSet) -> dict[str, Any]:
    observed = [node for node in network.nodes.values() if node in data_set.observations]
    evidence: dict[str, Any] = {}
    for node in observed:
        entries = data_set.observations[node]
        if node.states is None:
            if len(entries) > 1:
                raise ModelError(f"{entries[0].where}: a simulated node has {len(entries)} entries. Give one number.")
            evidence[node.name] = entries[0].number("value")
        elif len(entries) == 1:
            evidence[node.name] = _label(entries[0], node.states)
        else:
            weights = {_label(entry, node.states): entry.number("weight", 1) for entry in entries}
            if sum(weight > 0 for weight in weights.values()) > 1 and not _has_flat_prior(node, network, observed):
                what = "soft evidence on a node whose distribution is not uniform (likelihoods, or the posterior?)"
                raise unconfirmed(entries[0].where, what, "Remove it, and pass evidence={node: {'likelihood': ...}}.")
            evidence[node.name] = {"likelihood": weights}
    return evidence


def _label(entry: Fields, states: States) -> str:
    text = entry.text("value")
    found = Names(states.labels).matches(text) if states.kind in ("Boolean", "Labelled", "Ranked") else []
    if text in states.labels or len(found) == 1:
        return text if text in states.labels else found[0]
    if states.is_numeric and states.kind != "Ranked":
        return states.label_of(entry.number("value"), entry.where)
    raise ModelError(f"{entry.where}: {shown(text)} is not a state. Use one of {shown(', '.join(states.labels))}.")


def _has_flat_prior(node: Node, network: Network, observed: list[Node]) -> bool:
    """Whether the node is uniform given the other evidence, so that weights are both likelihoods and its posterior."""
    if node.parents or node in network.inputs or table_type(node) != "manual":
        return False
    causes = reachable((parent for other in observed for parent in other.parents), lambda cause: cause.parents)
    prior = manual_rows(node)
    return node not in causes and bool(np.ptp(prior) <= 1e-6 * prior.max())
