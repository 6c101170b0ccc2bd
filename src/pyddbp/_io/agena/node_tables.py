"""The table of a node that has states, as have all its parents."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._io.agena import quantity as q
from pyddbp._io.agena.distributions import AgenaDistribution
from pyddbp._io.agena.document import Node
from pyddbp._io.agena.evaluate import Binding, FormulaScope, Labels
from pyddbp._io.agena.fields import unconfirmed
from pyddbp._io.agena.formula import FunctionCall, names_in
from pyddbp._io.agena.outcome import Ordered, Outcome, is_deterministic, read_expressions, read_outcome
from pyddbp._io.agena.quantity import Quantity
from pyddbp._io.agena.states import States
from pyddbp._io.discrete import check_table_size
from pyddbp._limits import MAX_FORMULA_EVALUATIONS
from pyddbp._types import Array

#: Values to evaluate at once, which bounds the memory.
_CHUNK = 2**18
#: Points by which a formula's value is spread over the states of its child.
_SPREAD_POINTS = 4096


def manual_rows(node: Node) -> Array:
    rows = _stored_rows(node)
    if rows is None:
        return np.ones(_shape(node))
    if rows.shape != _shape(node):
        combinations, states = _shape(node)
        raise node.table.error("probabilities", f"numbers for {states} states by {combinations} parent combinations")
    with np.errstate(all="ignore"):
        wrong = ~((rows >= 0).all(axis=1) & (rows.sum(axis=1) > 0) & np.isfinite(rows.sum(axis=1)))
    if wrong.any():
        raise ModelError(
            f"{node.where}: column {wrong.argmax() + 1} of the table is {rows[wrong.argmax()].tolist()}. "
            "Give weights that are not negative and not all 0."
        )
    return rows


def cached_rows(node: Node) -> Array | None:
    """The table that AgenaRisk computed from the expression, unless what is stored is a placeholder."""
    rows = _stored_rows(node)
    if rows is None or rows.shape != _shape(node) or not node.table.get("nptCompiled", bool, True):
        return None
    with np.errstate(all="ignore"):
        is_table = (rows >= 0).all() and np.allclose(rows.sum(axis=1), 1, rtol=0, atol=1e-3) and np.ptp(rows) > 0
    return rows if is_table else None


def computed_rows(node: Node, constants: Mapping[str, float], ranked_points: int) -> Array:
    """Average the node's distribution over points in its parents' states."""
    partitions, calls = read_expressions(node)
    sizes = [len(node_states(parent).labels) for parent in node.parents]
    count, width = _shape(node)
    rows = np.empty((count, width))
    numbers = np.arange(count).reshape(sizes)
    fixed_states = product(*(range(len(node_states(parent).labels)) for parent in partitions))
    for call, fixed in zip(calls, fixed_states, strict=True):
        chosen = dict(zip(partitions, fixed, strict=True))
        wanted = np.ravel(numbers[tuple(chosen.get(parent, slice(None)) for parent in node.parents)])
        points, fractions = _fractions(node, call, ranked_points)
        step = max(1, _CHUNK // (points * width))
        for start in range(0, len(wanted), step):
            chunk = wanted[start : start + step]
            bindings = {name: Binding(partial(q.constant, value)) for name, value in constants.items()}
            for parent, states in zip(node.parents, np.unravel_index(chunk, sizes or [1]), strict=False):
                bindings[parent.name] = _binding(parent, states[:, None, None], fractions.get(parent), node.where)
            weights = _weights(read_outcome(call, FormulaScope(bindings, node.where), node), node)
            rows[chunk] = _averaged(np.broadcast_to(weights, (len(chunk), points, width)))
    empty = ~(rows.sum(axis=1) > 0)
    if empty.any():
        index = np.unravel_index(empty.argmax(), sizes or [1])
        given = ", ".join(f"{p.name}={node_states(p).labels[s]}" for p, s in zip(node.parents, index, strict=False))
        raise ModelError(
            f"{node.where}: the expression gives no probability to any state{' when ' + given if given else ''}. "
            "Check its parameters, or widen the states."
        )
    return rows


def node_states(node: Node) -> States:
    assert node.states is not None
    return node.states


def check_bounded(node: Node, where: str) -> None:
    if not node_states(node).is_bounded:
        what = f"a number taken from {node.name!r}, which has a state with an infinite end,"
        raise unconfirmed(where, what, "Give the state finite ends, or make that node simulated.")


def _shape(node: Node) -> tuple[int, int]:
    count, width = math.prod(len(node_states(p).labels) for p in node.parents), len(node_states(node).labels)
    check_table_size(count * width, node.where)
    return count, width


def _stored_rows(node: Node) -> Array | None:
    """The stored numbers with a row for each combination of parents. They are empty if they form no matrix."""
    try:
        matrix = np.array(node.table.get("probabilities", list, []), dtype=float)
    except (TypeError, ValueError, OverflowError):
        return np.empty(0)
    if not matrix.size:
        return None
    if matrix.ndim == 1:
        return matrix[None, :]
    return matrix if node.table.text("pvalues", "row").casefold() == "column" else matrix.T


def _fractions(node: Node, call: FunctionCall, ranked_points: int) -> tuple[int, dict[Node, Array]]:
    """The number of points in a combination of states, and how far along each parent's state they lie."""
    used = set(names_in(call))
    spread = [p for p in node.parents if p.name.casefold() in used and (node_states(p).low < node_states(p).high).any()]
    axes = [sample_fractions(parent.kind, ranked_points) for parent in spread]
    points = _SPREAD_POINTS if spread and is_deterministic(call) else math.prod(map(len, axes))
    if points * math.prod(_shape(node)) > MAX_FORMULA_EVALUATIONS:
        raise ResourceLimitError(
            f"{node.where}: the table would take more than {MAX_FORMULA_EVALUATIONS:,} evaluations. Give the "
            "node fewer parents, or save the model from AgenaRisk with its tables calculated."
        )
    if spread and is_deterministic(call):
        # A few points would give a number only a few values. These fill the states evenly, like a lattice.
        root = 2.0
        for _ in range(60):
            root = (1 + root) ** (1 / max(len(spread), 2))
        steps = [1 / points, *(root**-power for power in range(1, len(spread)))]
        columns = [(np.arange(points) + 0.5) * step % 1 for step in steps]
    else:
        columns = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    return points, {parent: column[:, None] for parent, column in zip(spread, columns, strict=True)}


def sample_fractions(kind: str, ranked_points: int) -> Array:
    """Where AgenaRisk samples a parent's state for a distribution's parameters."""
    if kind == "IntegerInterval":
        return (np.arange(60) + 0.5) / 60  # Each integer gets an equal share in states of 1 to 6, 10, 12, ... values.
    count = ranked_points if kind == "Ranked" else 3
    return np.linspace(0, 1, count) if count > 1 else np.array([0.5])


def _binding(parent: Node, index: Array, fraction: Array | None, where: str) -> Binding:
    states = node_states(parent)

    def number() -> Quantity:
        check_bounded(parent, where)
        value, width = states.low[index], (states.high - states.low)[index]
        if fraction is not None:
            value = value + (np.floor(fraction * (width + 1)) if parent.is_integer else fraction * width)
        return Quantity(value, float(value.min()), float(value.max()), parent.is_integer)

    def labels() -> Labels:
        return {label: Quantity(1.0 * (index == each), 0.0, 1.0, True) for each, label in enumerate(states.labels)}

    return Binding(number if states.is_numeric else None, labels)


def _weights(outcome: Outcome, node: Node) -> Array:
    """Weights for the states, along the last axis."""
    states = node_states(node)
    if isinstance(outcome, list):
        return _side_by_side(outcome)
    if isinstance(outcome, Ordered):
        edges = _side_by_side([q.constant(-math.inf), *outcome.cuts, q.constant(math.inf)])
        return np.where(
            (np.diff(edges) >= 0).all(axis=-1, keepdims=True),
            outcome.hidden.masses(edges[..., :-1], edges[..., 1:]),
            np.nan,
        )
    start, end = states.cells()
    if isinstance(outcome, AgenaDistribution):
        on_edges = states.shared_edges() if outcome.is_discrete else np.empty(0)
        if (on_edges == np.floor(on_edges)).any():
            raise unconfirmed(node.where, "a count on the edge of two states", "Make the node an IntegerInterval.")
        return _masses_once_each(outcome, start, end)
    value = np.reshape(outcome.value, (1, 1, 1)) if outcome.is_constant else outcome.value
    stuck = np.isin(value, states.shared_edges()).all(axis=1)
    if stuck.any():
        what = f"the value {value[:, 0][stuck][0]:g}, on the edge of two states,"
        raise unconfirmed(node.where, what, "Move the edge, or make the node simulated.")
    return np.where(np.isnan(value), np.nan, (start <= value) & (value < end))


def _masses_once_each(distribution: AgenaDistribution, start: Array, end: Array) -> Array:
    """Usually one parameter varies, and a weighted mean of ranked parents takes the same few values many times."""
    varying = [name for name, part in distribution.parameters.items() if not part.is_constant]
    if len(varying) != 1 or not all(bound.is_constant for bound in distribution.bounds or ()):
        return distribution.masses(start, end)
    values = distribution.parameters[varying[0]].value[..., 0]
    distinct, places = np.unique(values, return_inverse=True)
    fewer = replace(distribution, parameters=distribution.parameters | {varying[0]: Quantity(distinct[:, None])})
    return fewer.masses(start, end)[places.reshape(values.shape)]


def _side_by_side(parts: list[Quantity]) -> Array:
    return np.concatenate(np.broadcast_arrays(*(np.atleast_1d(part.value) for part in parts)), axis=-1)


def _averaged(weights: Array) -> Array:
    """Mass outside the states is dropped, as are points where the expression has no value."""
    totals = weights.sum(axis=-1, keepdims=True)
    return np.where(totals > 0, weights / totals, 0.0).mean(axis=1)
