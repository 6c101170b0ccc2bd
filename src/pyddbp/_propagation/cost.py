"""What a propagation would take, worked out from sizes alone."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from math import inf
from typing import NamedTuple

from pyddbp._graph.cliques import cell_count, visited_cells
from pyddbp._graph.triangulation import Scope
from pyddbp._propagation.potentials import joint_scope

# These two are limits of the kernel: its working memory for one step, and its 32-bit offsets.
_STAGING_CELLS = 2**23
_LARGEST_ARRAY = 2**31 - 1
# The plan, the schedule and the array headers.
_BYTES_PER_REGION = 1500


class Cost(NamedTuple):
    operations: float  # Multiplications and additions; the kernel does one or two in a nanosecond.
    memory: float  # Bytes at the peak, with the tables themselves.
    widest: Scope  # The variables of the region that takes the most work.


def estimate(
    regions: Iterable[tuple[Scope, Sequence[int], int]],
    separators: Iterable[Scope],
    scopes: Sequence[Scope],
    sparse: Collection[int],
    sizes: Sequence[int],
    *,
    copies: int,
    passes: int,
) -> Cost:
    """Each region is its variables, its tables and its number of messages. `copies` of each separator are stored."""
    message_cells = [cell_count(separator, sizes) for separator in separators]
    table_cells = [cell_count(scope, sizes) for table, scope in enumerate(scopes) if table not in sparse]
    memory = 8 * (copies * sum(message_cells) + sum(table_cells))
    operations = 2 * passes * sum(message_cells)
    most = joining = 0.0
    widest: Scope = ()
    for variables, tables, messages in regions:
        sparse_scopes = [scopes[table] for table in tables if table in sparse] if sparse else None
        if sparse_scopes:
            visited = visited_cells(variables, sparse_scopes, sizes)
            for scope in sparse_scopes:
                memory += (8 + 4 * len(scope)) * visited_cells(scope, [scope], sizes)
            if len(sparse_scopes) > 1:
                scope = joint_scope(sparse_scopes)
                entries = visited_cells(scope, sparse_scopes, sizes)
                memory += (8 + 4 * len(scope)) * entries
                joining = max(joining, 32 * entries)
                operations += 30 * entries
        else:
            visited = cell_count(variables, sizes)
        # Inputs with the same scope are multiplied together first, so few of them meet in the region itself.
        operations += passes * visited * (1 + min(len(tables) + messages, 2 ** min(len(variables), 10)))
        memory += _BYTES_PER_REGION
        if visited > most:
            most, widest = visited, variables
    memory += max(joining, 8 * min(most, _STAGING_CELLS))
    if max(message_cells + table_cells, default=0) > _LARGEST_ARRAY:
        operations = inf
    return Cost(operations, memory, widest)
