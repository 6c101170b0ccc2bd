"""The forward pass: each variable's prior, and the correlations among all that are still needed."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from pyddbp._discretize.cells.points import along
from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._discretize.factors.tabulate import Tabulator
from pyddbp._discretize.lowering.factor_graph import FactorGraph, Variable
from pyddbp._engines.coupled.covariances import Covariances, skewed_linear_part
from pyddbp._engines.coupled.lines import Linearization, suits_lines
from pyddbp._engines.coupled.scores import Scored, joined, scored
from pyddbp._kernels.coupling import push
from pyddbp._propagation.potentials import Sparse, Table
from pyddbp._types import Array


class ForwardOrder:
    """An order of the variables, and for each a row of the correlation matrix that is free while it is live."""

    def __init__(self, network: FactorGraph, kept: Collection[int]) -> None:
        variables = network.variables
        order: dict[int, None] = {}
        for index, variable in variables.items():
            if variable.parents:
                # A root waits for its first child, or ten thousand of them would all be live at once.
                order.update(dict.fromkeys([*variable.parents, index]))
        order.update(dict.fromkeys(variables))
        self.order = [variables[index] for index in order]
        last_use = {parent: variable.index for variable in self.order for parent in variable.scope}
        self.slopes = skewed_linear_part(network)
        self.rows: dict[int, int] = {}
        self.width = 0
        free: list[int] = []
        for variable in self.order:
            if not free:
                free.append(self.width)
                self.width += 1
            self.rows[variable.index] = free.pop()
            free += [
                self.rows[done] for done in variable.scope if last_use[done] == variable.index and done not in kept
            ]


def forward(
    schedule: ForwardOrder, tables: Tabulator, reach: int, progress: Callable[[float], None], seed_to: float = 0.0
) -> tuple[dict[int, Scored], Array] | None:
    """Each region is used once and dropped, so memory does not grow with their number.

    With `seed_to`, each variable is first laid out to that normal score, from its parents' coupled belief.
    """
    priors: dict[int, Scored] = {}
    grid, correlations = tables.grid, np.eye(schedule.width)
    covariances = Covariances(schedule.slopes, schedule.rows, schedule.width)
    for position, variable in enumerate(schedule.order):
        index = variable.index
        rows = correlations[[schedule.rows[parent] for parent in variable.parents]]
        among = rows[:, [schedule.rows[parent] for parent in variable.parents]]
        parents = [priors[parent] for parent in variable.parents]
        coupling = covariances.matched(variable, parents, among)
        lines = Linearization(variable, parents, coupling, reach) if suits_lines(variable, parents) else None
        if seed_to:
            grid.seed_one(variable, seed_to, lines.guide if lines else None)
        if lines and grid.cells[index].is_continuous:
            masses, moments, valid = lines.push(grid.cells[index], grid.resolution)
            tables.met_invalid |= not valid
        else:
            masses, moments = _on_cells(variable, parents, among, tables)
        total = masses.sum()
        if not total > 0:
            return None
        breaks = grid.breakpoints[index].breaks if index in grid.breakpoints else NOTHING
        priors[index] = own = scored(masses / total, grid.cells[index], breaks, variable.domain)
        covariances.add(variable, own)
        slopes = own.scores @ moments / (total * own.fidelity)
        row = slopes @ rows / max(float(slopes @ among @ slopes), 1.0) ** 0.5
        row[schedule.rows[index]] = 1.0
        correlations[schedule.rows[index]] = correlations[:, schedule.rows[index]] = row
        if position % 64 == 63:
            progress(position / len(schedule.order))
    return priors, correlations


def _on_cells(variable: Variable, parents: list[Scored], among: Array, tables: Tabulator) -> tuple[Array, Array]:
    """The child's masses, and the moments that its scores turn into its regression on its parents' scores."""
    cells = tables.grid.cells[variable.index]
    joint = joined(parents, among)
    table = tables.conditional(
        variable, {index: own.cells for index, own in zip(variable.parents, parents, strict=True)}
    )
    sums = _pushed(table, joint, parents, cells.size)
    moments = sums[:, 1:]
    if len(parents) > 1:
        # The ridge matters only where two parents are one.
        moments = moments @ np.linalg.inv(_correlations_in(joint, parents) + 1e-9 * np.eye(len(parents)))
    return sums[:, 0], moments / [own.fidelity for own in parents]


def _pushed(table: Table, joint: Array, parents: list[Scored], cells: int) -> Array:
    if isinstance(table, Sparse):
        scores = np.zeros((len(parents), max(joint.shape, default=1)))
        for axis, own in enumerate(parents):
            scores[axis, : len(own.scores)] = own.scores
        joint = np.asarray(joint, order="C")
        strides = np.array([np.prod(joint.shape[axis + 1 :], dtype=int) for axis in range(joint.ndim)], dtype=np.intp)
        return push(table.index, table.values, joint.ravel(), scores, strides, cells)
    weights = [joint, *(joint * along(own.scores, axis, len(parents)) for axis, own in enumerate(parents))]
    return np.einsum("kr,rc->ck", np.reshape(weights, (len(weights), -1)), table.values.reshape(-1, cells))


def _correlations_in(joint: Array, parents: list[Scored]) -> Array:
    found = np.eye(len(parents))
    for i in range(len(parents)):
        for j in range(i):
            pair = joint.sum(axis=tuple(set(range(len(parents))) - {i, j})) if len(parents) > 2 else joint
            found[i, j] = found[j, i] = parents[j].scores @ pair @ parents[i].scores
    return found
