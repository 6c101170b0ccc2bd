"""What the refinement loop asks of a way to propagate, and the way that works on whole tables."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from pyddbp._discretize.factors.conditionals import UNDERFLOWING, log_prior
from pyddbp._discretize.factors.tabulate import Tabulator, memory_of, uses_template, work_of
from pyddbp._discretize.lowering.factor_graph import FactorGraph
from pyddbp._parallel import in_order
from pyddbp._propagation.potentials import Dense, Sparse, Table
from pyddbp._types import Array

#: Below this many nanoseconds of work, starting threads costs more than it saves.
_WORTH_THREADS = 1e7
#: The same for each table: smaller ones spend their time in Python, which threads cannot share.
_WORTH_A_TASK = 8e5
#: Only evidence less likely than this, as a log, can lean on entries that underflow.
_LOG_UNLIKELY = -500
#: The log of a share that can still be multiplied by a negligible probability without underflow.
_LOG_TINY = -600.0


class Price(NamedTuple):
    nanoseconds: float
    memory: float
    #: The variables of the largest table.
    widest: tuple[int, ...]


@dataclass(slots=True)
class Solution:
    """The posterior on the present cells."""

    log_z: float
    masses: dict[int, Array]
    #: The log of the evidence's probability, with each likelihood scaled to a peak of 1.
    surprise: float = 0.0
    #: Prior masses, if the propagator needs the partitions to cover them too.
    priors: dict[int, Array] = field(default_factory=dict)
    #: The probability down to which they must.
    prior_depth: float = 1.0
    #: False if an iteration did not settle or a table underflowed, so that the masses cannot be trusted.
    sound: bool = True
    #: If the likelihoods were envelopes of their peaks: the solution without that.
    plain: Solution | None = None

    @property
    def plain_share(self) -> float:
        """The share of the probability that does not come from peaks which cells may hide."""
        return 1.0 if self.plain is None else math.exp(min(max(self.plain.log_z - self.log_z, _LOG_TINY), 0.0))


class _Built(NamedTuple):
    #: Over the local variables.
    table: Table
    #: The log of the factor taken out of it.
    log_scale: float = 0.0
    #: The part of that which is a compound root's own probability, and so may be no more than rounding noise.
    surprise: float = 0.0


class Propagator(Protocol):
    def price(self, sizes: Mapping[int, int], resolution: float) -> Price: ...

    def seed(self, tables: Tabulator, reach: float) -> None:
        """Give the grid its first cells, out to the normal score `reach`."""

    def solve(self, tables: Tabulator) -> Solution | None:
        """None if the evidence has no probability on these cells."""

    def tilted(self, variable: int, weights: Array) -> dict[int, Array]:
        """The last solution's masses, with extra weights on one variable; nothing, if that cannot be had."""

    def joint(self, variables: tuple[int, ...]) -> Array | None:
        """The last solution's joint masses of one variable's parents."""


class TablePropagator:
    """Builds every table, and hands them to a junction tree or a join graph."""

    def __init__(
        self, network: FactorGraph, sizes: Mapping[int, int], make_graph: Callable[..., Any], threads: int
    ) -> None:
        self._network, self._threads = network, threads
        self._local = {index: position for position, index in enumerate(network.variables)}
        self._groups = network.likelihoods_by_scope()
        # A root's likelihoods join its prior in logarithms, however far they pull it.
        self._merged = {v.scope for v in network.variables.values() if v.scope in self._groups and not v.parents}
        self._scopes = [variable.scope for variable in network.variables.values()]
        self._scopes += [scope for scope in self._groups if scope not in self._merged]
        sparse = {
            position
            for position, variable in enumerate(network.variables.values())
            if variable.is_deterministic and variable.parents
        }
        self._local_scopes = list(map(self._localised, self._scopes))
        self.graph = make_graph(self._local_scopes, self._listed(sizes), sparse)
        self._tables: list[Table] = []
        self._sizes: list[int] = []
        self._wanted: list[int] = []
        self._prices: dict[tuple[float, ...], Price] = {}

    def _localised(self, scope: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(self._local.__getitem__, scope))

    def _listed(self, sizes: Mapping[int, int]) -> list[int]:
        return list(map(sizes.__getitem__, self._local))

    def price(self, sizes: Mapping[int, int], resolution: float) -> Price:
        listed = self._listed(sizes)
        if (key := (resolution, *listed)) not in self._prices:
            cost, factors, indices = self.graph.cost(listed), list(self._network.factors()), list(self._local)
            work = sum([work_of(factor, sizes, resolution) for factor in factors], cost.operations)
            scratch = max([memory_of(factor, sizes) for factor in factors], default=0.0)
            self._prices[key] = Price(work, cost.memory + scratch, tuple(map(indices.__getitem__, cost.widest)))
        return self._prices[key]

    def seed(self, tables: Tabulator, reach: float) -> None:
        tables.grid.seed(reach)

    def solve(self, tables: Tabulator) -> Solution | None:
        grid = tables.grid
        self._tables = []
        sizes = {index: cells.size for index, cells in grid.cells.items()}
        built = self._build(tables, sizes)
        log_scale = sum(own.log_scale for own in built)
        if not math.isfinite(log_scale):
            return None
        self._tables, self._sizes = [own.table for own in built], self._listed(sizes)
        queried = {index for term in self._network.queries.values() for index in term.variables or ()}
        self._wanted = [index for index in self._local if index in queried or index in grid.layouts]
        beliefs = self._propagate([(index,) for index in self._wanted], ())
        if not math.isfinite(beliefs.log_z):
            return None
        masses = dict(zip(self._wanted, beliefs.marginals, strict=True))
        sound = self._has_settled(beliefs) and (beliefs.log_z > _LOG_UNLIKELY or not self._underflowed(masses))
        return Solution(
            beliefs.log_z + log_scale, masses, beliefs.log_z + sum(own.surprise for own in built), sound=sound
        )

    def _has_settled(self, beliefs: Any) -> bool:
        return True

    def _propagate(self, wanted: Sequence[tuple[int, ...]], extra: Collection[Dense]) -> Any:
        scopes = [self._localised(scope) for scope in wanted]
        return self.graph.propagate(self._tables, self._sizes, scopes, extra=list(extra), threads=self._threads)

    def _build(self, tables: Tabulator, sizes: Mapping[int, int]) -> list[_Built]:
        threads, count = self._threads, len(self._scopes)
        if threads > 1 and count > 1:
            works = [work_of(factor, sizes, tables.grid.resolution) for factor in self._network.factors()]
            threads = threads if sum(works) - max(works) > max(_WORTH_THREADS, _WORTH_A_TASK * count) else 1
        return list(in_order(partial(self._table, tables), range(count), threads))

    def _table(self, tables: Tabulator, position: int) -> _Built:
        scope, logs, is_compound = self._scopes[position], 0.0, False
        local = self._local_scopes[position]
        if position < len(self._local):
            variable = self._network.variables[scope[-1]]
            table = tables.conditional(variable)
            if isinstance(table, Sparse):
                if variable.parents:
                    return _Built(Sparse(local, table.index, table.values))
                table = Dense(local, np.bincount(table.index[0], table.values, tables.grid.cells[scope[0]].size))
            if scope not in self._merged:
                return _Built(Dense(local, table.values))
            logs = log_prior(variable, tables.grid.cells[variable.index], table.values)  # type: ignore[assignment]
            is_compound = uses_template(variable)
        values = tables.log_likelihood(self._groups[scope])
        likeliest = float(values.max()) if is_compound else 0.0
        values += logs
        peak = float(values.max())
        values -= peak
        return _Built(Dense(local, np.exp(values, out=values)), peak, (peak - likeliest) * is_compound)

    def _underflowed(self, masses: Mapping[int, Array]) -> bool:
        """Whether a posterior leans on cells whose table entries are about to vanish."""
        for (index, variable), table in zip(self._network.variables.items(), self._tables, strict=False):
            if index in masses and isinstance(table, Dense) and variable.scope not in self._merged:
                tallest = table.values.reshape(-1, table.values.shape[-1]).max(axis=0)
                if masses[index][tallest < UNDERFLOWING].sum() > 1e-9:
                    return True
        return False

    def tilted(self, variable: int, weights: Array) -> dict[int, Array]:
        beliefs = self._propagate([(index,) for index in self._wanted], [Dense((self._local[variable],), weights)])
        return dict(zip(self._wanted, beliefs.marginals, strict=True)) if math.isfinite(beliefs.log_z) else {}

    def joint(self, variables: tuple[int, ...]) -> Array | None:
        return self._propagate([variables], ()).marginals[0] if variables else np.ones(())
