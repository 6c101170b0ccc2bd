"""Dense and sparse tables over numbered variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pyddbp._graph.triangulation import Scope
from pyddbp._types import Array


@dataclass(slots=True, eq=False)
class Dense:
    """`values` has an axis for each variable, in the order of the scope."""

    scope: Scope
    values: Array


@dataclass(slots=True, eq=False)
class Sparse:
    """Entry e has the cells `index[:, e]` and the value `values[e]`. Entries with the same cells add up."""

    scope: Scope
    index: NDArray[np.int32]
    values: Array


Table: TypeAlias = Dense | Sparse


def joint_scope(scopes: Sequence[Scope]) -> Scope:
    """The variables of all the scopes, in order of first appearance."""
    return tuple(dict.fromkeys(variable for scope in scopes for variable in scope))


def multiply_sparse(left: Sparse, right: Sparse, sizes: Sequence[int]) -> Sparse:
    """The product: an entry for each pair of entries that agree on the variables that they share."""
    left_keys, right_keys = np.zeros(len(left.values), np.int64), np.zeros(len(right.values), np.int64)
    new_rows = []
    for row, variable in enumerate(right.scope):
        if variable in left.scope:
            left_keys = left_keys * sizes[variable] + left.index[left.scope.index(variable)]
            right_keys = right_keys * sizes[variable] + right.index[row]
        else:
            new_rows.append(row)
    order = np.argsort(right_keys, kind="stable")
    right_keys = right_keys[order]
    first = np.searchsorted(right_keys, left_keys, side="left")
    matches = np.searchsorted(right_keys, left_keys, side="right") - first
    partners = np.repeat(first - (np.cumsum(matches) - matches), matches)
    partners += np.arange(len(partners))
    partners = order[partners]
    index = np.empty((len(left.scope) + len(new_rows), len(partners)), np.int32)
    for row in range(len(left.scope)):
        index[row] = np.repeat(left.index[row], matches)
    for place, row in enumerate(new_rows, len(left.scope)):
        index[place] = right.index[row][partners]
    values = np.repeat(np.asarray(left.values, np.float64), matches)
    with np.errstate(under="ignore"):
        values *= right.values[partners]
    return Sparse(joint_scope([left.scope, right.scope]), index, values)
