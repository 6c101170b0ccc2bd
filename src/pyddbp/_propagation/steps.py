"""Schedules for the sum-product kernel. They name variables but no sizes, so one serves every round of refinement."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import accumulate, chain

import numpy as np

from pyddbp._errors import ResourceLimitError
from pyddbp._graph.triangulation import Scope
from pyddbp._kernels.sum_product import Machine
from pyddbp._propagation.potentials import Sparse, Table, joint_scope, multiply_sparse
from pyddbp._propagation.threads import Workers
from pyddbp._types import Array

# The kinds of step, as in sum_product.pyx.
PROJECT, COUNT, DIVIDE, SEND, REPLY = range(5)
# Up to this many inputs, a further step to merge some costs more than it saves.
_FEW_INPUTS = 4


class Schedule:
    """Arrays are numbered as slots: first the tables, then the arrays that the caller owns, then working arrays."""

    def __init__(self, table_scopes: Sequence[Scope], sparse: Collection[int], array_scopes: Sequence[Scope]) -> None:
        self.scopes = [*table_scopes, *array_scopes]
        self._sparse = sparse
        self._sparse_groups: list[list[int]] = []
        self._steps: list[int] = []
        self._max_operands = 0
        self._layout = (array("i"), array("i"))

    def slot(self, scope: Scope) -> int:
        self.scopes.append(scope)
        return len(self.scopes) - 1

    def step(self, kind: int, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self._steps += (kind, len(inputs), len(outputs), *inputs, *outputs)
        if len(inputs) + len(outputs) > self._max_operands:
            self._max_operands = len(inputs) + len(outputs)

    def with_one_sparse(self, tables: list[int]) -> list[int]:
        """The tables of a region as the kernel takes them: at most one is sparse, and it comes first."""
        group = [table for table in tables if table in self._sparse] if self._sparse else None
        if not group:
            return tables
        if len(group) > 1:
            # `load` puts the group's product in the first slot, and leaves the others unread.
            self._sparse_groups.append(group)
            self.scopes[group[0]] = joint_scope([self.scopes[table] for table in group])
        return [group[0], *(table for table in tables if table not in self._sparse)]

    def merge_alike(self, inputs: list[int], rank: int) -> list[int]:
        """Multiply inputs that have the same scope now, and not once for every cell of a region of `rank` variables."""
        if len(inputs) <= _FEW_INPUTS:
            return inputs
        groups: dict[Scope | None, list[int]] = {}
        for slot in inputs:
            groups.setdefault(None if slot in self._sparse else self.scopes[slot], []).append(slot)
        merged = []
        for scope, group in groups.items():
            if scope is not None and len(group) > 2 and len(scope) < rank:
                merged.append(self.slot(scope))
                self.step(COUNT, group, merged[-1:])
            else:
                merged += group
        return merged

    def routine(self) -> array[int]:
        """The steps written since the last call, for `Machine.run`."""
        steps, self._steps = array("i", self._steps), []
        starts = accumulate(map(len, self.scopes), initial=0)
        self._layout = (array("i", list(chain.from_iterable(self.scopes))), array("i", list(starts)))
        return steps

    def load(self, tables: Sequence[Table], sizes: Sequence[int], arrays: list[Array], workers: Workers) -> Machine:
        values = [np.asarray(table.values, np.float64, order="C") for table in tables]
        indices = {}
        if self._sparse:
            sparse = {slot: table for slot, table in enumerate(tables) if isinstance(table, Sparse)}
            for group in self._sparse_groups:
                product = reduce(lambda left, right: multiply_sparse(left, right, sizes), [sparse[t] for t in group])
                sparse[group[0]], values[group[0]] = product, product.values
            indices = {slot: np.asarray(table.index, np.int32, order="C") for slot, table in sparse.items()}
        try:
            return Machine(
                *self._layout, array("i", sizes), self._max_operands, values, indices, arrays, workers.spread
            )
        except MemoryError:
            raise ResourceLimitError(
                "The messages do not fit in memory. Use a lower max_memory or a larger rtol."
            ) from None


def sparse_positions(tables: Sequence[Table]) -> frozenset[int]:
    return frozenset([position for position, table in enumerate(tables) if isinstance(table, Sparse)])


def empty_arrays(scopes: Sequence[Scope], sizes: Sequence[int]) -> list[Array]:
    return [np.empty([sizes[variable] for variable in scope]) for scope in scopes]
