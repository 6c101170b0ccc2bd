"""Approximate propagation in polynomial time, on a join graph."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from pyddbp._graph.joins import Edge, family_graph, has_loop
from pyddbp._graph.mini_buckets import mini_bucket_graph
from pyddbp._graph.triangulation import Scope
from pyddbp._graph.triplets import ONE_REGION
from pyddbp._propagation.cost import Cost, estimate
from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.potentials import Dense, Table
from pyddbp._propagation.settling import COPIES
from pyddbp._propagation.sweeps import LoopyBeliefs, Sweeps
from pyddbp._types import Array

# Prices assume this many sweeps, about what weak loops take to settle.
_TYPICAL_SWEEPS = 10


class JoinGraph:
    """A plan for tables with these scopes, given in the topological order of their last variables.

    With `region_size` 0 this is TRC as published, which takes the parents at each moral edge to be independent.
    Otherwise regions grow to that many cells, and keep as much of the dependence as fits.
    """

    def __init__(
        self, scopes: Sequence[Scope], sizes: Sequence[int], sparse: Collection[int] = (), region_size: float = 0
    ) -> None:
        self._scopes = list(scopes)
        self._sparse = frozenset(sparse)
        self._plan = self._choose_plan(sizes, region_size)
        self.exact = isinstance(self._plan, JunctionTree)

    def _choose_plan(self, sizes: Sequence[int], region_size: float) -> JunctionTree | Sweeps:
        regions, edges = family_graph(self._scopes)
        if len(regions.holding) <= ONE_REGION or not has_loop(edges):
            return JunctionTree(self._scopes, sizes, self._sparse)
        if not region_size:
            return Sweeps(regions, edges)
        tree = JunctionTree(self._scopes, sizes, self._sparse)
        if tree.fits(sizes, region_size):
            return tree
        return Sweeps(*mini_bucket_graph(self._scopes, sizes, region_size))

    def cost(self, sizes: Sequence[int]) -> Cost:
        """The operations are those of a typical number of sweeps."""
        if isinstance(self._plan, JunctionTree):
            return self._plan.cost(sizes)
        regions, edges = self._plan.regions, self._plan.edges
        tables: list[list[int]] = [[] for _ in regions.scopes]
        for table, scope in enumerate(self._scopes):
            if scope:
                tables[regions.home(scope)].append(table)
        degrees = Counter(region for edge in edges for region in (edge.earlier, edge.later))
        loads = [(scope, tables[region], degrees[region]) for region, scope in enumerate(regions.scopes)]
        separators = [edge.given + edge.separator for edge in edges]
        return estimate(loads, separators, self._scopes, self._sparse, sizes, copies=COPIES, passes=2 * _TYPICAL_SWEEPS)

    def propagate(
        self,
        tables: Sequence[Table],
        sizes: Sequence[int],
        wanted: Sequence[Scope],
        *,
        extra: Sequence[Dense] = (),
        threads: int = 1,
        tolerance: float = 1e-7,
        start: Mapping[Edge, Array] | None = None,
        carry: Mapping[int, Array] | None = None,
    ) -> LoopyBeliefs:
        """As `JunctionTree.propagate`. A `discrepancy` above the tolerance means that the messages did not settle.

        `start` is the `messages` of an earlier call. If a variable's cells have changed since, `carry[variable]` gives
        the old cell of each new one.
        """
        if isinstance(self._plan, JunctionTree):
            beliefs = self._plan.propagate(tables, sizes, wanted, extra=extra, threads=threads)
            return LoopyBeliefs(beliefs.log_z, beliefs.marginals, 1, 0.0, {})
        tables = [*tables, *extra]
        return self._plan.run(tables, sizes, wanted, threads=threads, tolerance=tolerance, start=start, carry=carry)
