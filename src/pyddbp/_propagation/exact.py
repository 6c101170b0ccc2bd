"""Exact propagation on a junction tree."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from math import inf

from pyddbp._errors import ResourceLimitError
from pyddbp._graph.cliques import Clique, CliqueTree, cell_count, junction_tree
from pyddbp._graph.triangulation import Scope
from pyddbp._propagation.cost import Cost, estimate
from pyddbp._propagation.potentials import Dense, Table
from pyddbp._propagation.steps import COUNT, DIVIDE, PROJECT, Schedule, empty_arrays, sparse_positions
from pyddbp._propagation.threads import Workers
from pyddbp._types import Array


@dataclass(slots=True, eq=False)
class Beliefs:
    log_z: float  # The log of the product's total. If it is -inf, the marginals mean nothing.
    marginals: list[Array]


class JunctionTree:
    """A plan for tables with these scopes. `sizes` are typical ones, and `sparse` holds positions among the scopes."""

    def __init__(self, scopes: Sequence[Scope], sizes: Sequence[int], sparse: Collection[int] = ()) -> None:
        self._scopes = list(scopes)
        self._sparse = frozenset(sparse)
        self._tree = junction_tree(self._scopes, sizes, self._sparse)
        # Rounds of refinement repeat one request. It is replaced in one assignment, so threads may share the tree.
        self._compiled: tuple[object, Schedule, array[int]] | None = None

    def fits(self, sizes: Sequence[int], cells: float) -> bool:
        """Whether every clique has at most this many cells, or is no more than one of the tables."""
        return not self._tree.obstacle and all(
            cell_count(clique.variables, sizes) <= cells
            or any(len(self._scopes[table]) == len(clique.variables) for table in clique.tables)
            for clique in self._tree.cliques
        )

    def cost(self, sizes: Sequence[int]) -> Cost:
        """The cost of finding every variable's marginal."""
        if self._tree.obstacle:
            return Cost(inf, inf, self._tree.obstacle)
        cliques = self._tree.cliques
        regions = [(clique.variables, clique.tables, len(clique.children)) for clique in cliques]
        separators = [clique.separator for clique in cliques]
        return estimate(regions, separators, self._scopes, self._sparse, sizes, copies=2, passes=2)

    def propagate(
        self,
        tables: Sequence[Table],
        sizes: Sequence[int],
        wanted: Sequence[Scope],
        *,
        extra: Sequence[Dense] = (),
        threads: int = 1,
    ) -> Beliefs:
        """The marginals of the product of `tables` and `extra`. Wanted and extra scopes lie inside the tables'."""
        if self._tree.obstacle:
            raise ResourceLimitError(f"exact inference would join {len(self._tree.obstacle)} variables in one table")
        tables = [*tables, *extra]
        scopes, sparse = [table.scope for table in tables], sparse_positions(tables)
        request = (scopes, sparse, list(wanted))
        compiled = self._compiled
        if compiled is None or compiled[0] != request:
            schedule = _compile(self._tree, scopes, len(self._scopes), sparse, wanted)
            self._compiled = compiled = (request, schedule, schedule.routine())
        marginals = empty_arrays(wanted, sizes)
        with Workers(threads) as workers:
            return Beliefs(compiled[1].load(tables, sizes, marginals, workers).run(compiled[2]), marginals)


def _compile(
    tree: CliqueTree, scopes: list[Scope], planned: int, sparse: Collection[int], wanted: Sequence[Scope]
) -> Schedule:
    """Collect to the roots, then distribute, but only to the cliques that hold a wanted scope or lead to one."""
    schedule = Schedule(scopes, sparse, wanted)
    extra: dict[Clique, list[int]] = {}
    for table, scope in enumerate(scopes):
        if not scope:
            schedule.step(COUNT, [table], [schedule.slot(())])
        elif table >= planned:
            extra.setdefault(_home(tree, scope), []).append(table)
    asked: dict[Clique, list[int]] = {}
    for slot, scope in enumerate(wanted, len(scopes)):
        if scope:
            asked.setdefault(_home(tree, scope), []).append(slot)
        else:
            schedule.step(PROJECT, [], [slot])

    messages: dict[Clique, int] = {}
    visits: dict[Clique, tuple[list[int], list[Clique]]] = {}
    for clique in tree.cliques:
        inputs = schedule.with_one_sparse(clique.tables + extra[clique] if clique in extra else clique.tables)
        inputs = schedule.merge_alike(inputs + [messages[child] for child in clique.children], len(clique.variables))
        waiting = [child for child in clique.children if child in visits]
        if waiting or clique in asked:
            visits[clique] = (inputs, waiting)
        if clique.separator or clique not in visits:
            messages[clique] = schedule.slot(clique.separator)
            schedule.step(COUNT, inputs, [messages[clique]])

    for clique, (inputs, waiting) in reversed(visits.items()):
        beliefs: dict[Scope, int] = {}
        for child in waiting:
            if child.separator not in beliefs:
                beliefs[child.separator] = schedule.slot(child.separator)
        if clique.separator:
            _project(schedule, PROJECT, [*inputs, messages[clique]], beliefs, asked.get(clique, []))
        else:
            _project(schedule, COUNT, inputs, beliefs, asked.get(clique, []))
        for child in waiting:
            schedule.step(DIVIDE, [beliefs[child.separator]], [messages[child]])
    return schedule


def _home(tree: CliqueTree, scope: Scope) -> Clique:
    clique = tree.home(scope)
    if len(scope) > 1 and not set(scope).issubset(clique.variables):
        raise ValueError(f"no table holds all of the variables {scope}")
    return clique


def _project(schedule: Schedule, kind: int, inputs: list[int], beliefs: dict[Scope, int], asked: list[int]) -> None:
    """One pass over a clique fills `beliefs` and `asked`. A marginal that a belief holds is taken from there."""
    outputs = list(beliefs.values())
    derived = []
    for slot in asked:
        scope = schedule.scopes[slot]
        holders = [held for held in beliefs if scope[0] in held and (len(scope) == 1 or set(scope).issubset(held))]
        if holders:
            derived.append((beliefs[min(holders, key=len)], slot))
        else:
            outputs.append(slot)
    schedule.step(kind, inputs, outputs)
    for belief, slot in derived:
        schedule.step(PROJECT, [belief], [slot])
