"""Coupled propagation, as the refinement loop sees it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.cells.grid import Grid
from pyddbp._discretize.factors.tabulate import Tabulator, memory_of, work_of
from pyddbp._discretize.lowering.terms import variables_of
from pyddbp._discretize.refinement.propagator import Price, Solution
from pyddbp._engines.coupled.evidence import Conditioning
from pyddbp._engines.coupled.forward import ForwardOrder, forward
from pyddbp._engines.coupled.scores import Scored
from pyddbp._types import Array


class CoupledPropagator:
    def __init__(self, grid: Grid, progress: Callable[[str, float], None]) -> None:
        self._network, self._progress = grid.network, partial(progress, "coupling regions")
        grid.follows_priors = True
        self._groups = self._network.likelihoods_by_scope()
        self._kept: set[int] = set()
        #: The normal score out to which regions are integrated.
        self._reach = 0
        self._seeded: tuple[dict[int, Scored], Array] | None = None
        if self._groups:
            self._kept = {*variables_of(self._network.queries.values()), *(v for scope in self._groups for v in scope)}
        self._schedule = ForwardOrder(self._network, self._kept)

    def price(self, sizes: Mapping[int, int], resolution: float) -> Price:
        factors, width = list(self._network.factors()), self._schedule.width
        work = sum(work_of(factor, sizes, resolution) for factor in factors)
        widest = max(factors, key=lambda factor: memory_of(factor, sizes))
        stored = 8 * sum(math.prod(float(sizes[v]) for v in scope) for scope in self._groups)
        memory = 4 * memory_of(widest, sizes) + 3 * stored + 24 * width**2 + 100 * sum(sizes.values())
        return Price(work + 20 * len(self._groups) * width**2 + 30 * stored, memory, widest.scope)

    def seed(self, tables: Tabulator, reach: float) -> None:
        grid = tables.grid
        self._reach = math.ceil(reach + 1.5)
        self._seeded = forward(self._schedule, tables, self._reach, self._progress, seed_to=reach)
        if self._seeded is None:
            grid.seed(reach)
        grid.finish_seeding()
        if any(own.breaks.size or own.pins.size for own in grid.breakpoints.values()):
            # Some cells have changed since that pass read them.
            self._seeded = None

    def solve(self, tables: Tabulator) -> Solution | None:
        found, self._seeded = self._seeded or forward(self._schedule, tables, self._reach, self._progress), None
        if found is None:
            return None
        priors, correlations = found
        masses = {index: own.masses for index, own in priors.items()}
        if not self._groups:
            return Solution(0.0, masses)
        log_tables = {scope: tables.log_likelihood(group) for scope, group in self._groups.items()}
        conditioning = Conditioning(
            {index: priors[index] for index in self._kept}, self._schedule.rows, correlations, log_tables
        )
        log_z = conditioning.run()
        if not math.isfinite(log_z):
            return None
        posteriors = {index: conditioning.posterior(index, tables.grid.cells[index].is_listed) for index in self._kept}
        # Every prior must be right as far out as the evidence has pulled the scores.
        pull = min(float(np.abs(conditioning.mean).max()), 20.0)
        self._reach, depth = max(self._reach, math.ceil(pull + 6)), float(ndtr(-pull - 4))
        surprise = log_z - sum(float(table.max()) for table in log_tables.values())
        return Solution(log_z, masses | posteriors, surprise, masses, depth, sound=conditioning.settled)

    def tilted(self, variable: int, weights: Array) -> dict[int, Array]:
        return {}

    def joint(self, variables: tuple[int, ...]) -> Array | None:
        return None if variables else np.ones(())
