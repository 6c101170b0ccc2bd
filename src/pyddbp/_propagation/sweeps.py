"""Two-way messages on a join graph with loops, swept forward and backward until they settle."""

from __future__ import annotations

from array import array
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from math import isfinite, prod
from typing import NamedTuple

import numpy as np

from pyddbp._graph.joins import Edge, Regions
from pyddbp._graph.triangulation import Scope
from pyddbp._kernels.sum_product import Machine
from pyddbp._propagation.exact import Beliefs
from pyddbp._propagation.potentials import Table
from pyddbp._propagation.settling import settle
from pyddbp._propagation.steps import COUNT, PROJECT, REPLY, SEND, Schedule, empty_arrays, sparse_positions
from pyddbp._propagation.threads import Workers
from pyddbp._types import Array

# A zero in a message stays zero for ever, and an old one need not be true of the new tables.
_LEAST_START = 1e-100


@dataclass(slots=True, eq=False)
class LoopyBeliefs(Beliefs):
    """`log_z` is the Bethe (Kikuchi) estimate."""

    sweeps: int
    discrepancy: float  # The most, in total variation, that two neighbours disagreed during the last sweep.
    messages: dict[Edge, Array]  # The backward ones. They are the whole state: a forward pass gives the others.


class _Link(NamedTuple):
    """An edge as one of its regions sees it, in slots."""

    incoming: int
    outgoing: int
    rows: int  # An array over the edge's given variables. The messages are normalised within each of its cells.


class _Compiled(NamedTuple):
    request: object
    schedule: Schedule
    forward: array[int]
    backward: array[int]


class Sweeps:
    """Each table goes to the first region that holds its scope."""

    def __init__(self, regions: Regions, edges: list[Edge]) -> None:
        self.regions = regions
        self.edges = edges
        self._compiled: _Compiled | None = None

    def run(
        self,
        tables: Sequence[Table],
        sizes: Sequence[int],
        wanted: Sequence[Scope],
        *,
        threads: int = 1,
        tolerance: float = 1e-7,
        start: Mapping[Edge, Array] | None = None,
        carry: Mapping[int, Array] | None = None,
    ) -> LoopyBeliefs:
        scopes, sparse = [table.scope for table in tables], sparse_positions(tables)
        request = (scopes, sparse, list(wanted))
        compiled = self._compiled
        if compiled is None or compiled.request != request:
            self._compiled = compiled = _Compiled(request, *self._compile(scopes, sparse, wanted))
        shapes = [[sizes[variable] for variable in edge.given + edge.separator] for edge in self.edges]
        forward_cells, forward = _uniform_messages(shapes)
        backward_cells, backward = _uniform_messages(shapes)
        messages = dict(zip(self.edges, backward, strict=True))
        if start:
            _resume(messages, start, carry or {})
        marginals = empty_arrays(wanted, sizes)
        with Workers(threads) as workers:
            machine = compiled.schedule.load(tables, sizes, [*marginals, *forward, *backward], workers)
            log_z, sweeps, discrepancy = settle(
                partial(_sweep, machine, compiled), forward_cells, backward_cells, tolerance
            )
        return LoopyBeliefs(log_z, marginals, sweeps, discrepancy, messages)

    def _compile(
        self, scopes: list[Scope], sparse: Collection[int], wanted: Sequence[Scope]
    ) -> tuple[Schedule, array[int], array[int]]:
        separators = [edge.given + edge.separator for edge in self.edges]
        schedule = Schedule(scopes, sparse, [*wanted, *separators, *separators])
        givens = [edge.given for edge in self.edges]
        beliefs = {scope: schedule.slot(scope) for scope in dict.fromkeys([*separators, *givens, ()])}
        count = len(self.regions.scopes)
        # Scopes with no variables go to a last region, which has none either.
        tables: list[list[int]] = [[] for _ in range(count + 1)]
        asked: list[list[int]] = [[] for _ in range(count + 1)]
        for slot, scope in enumerate([*scopes, *wanted]):
            (tables if slot < len(scopes) else asked)[self.regions.home(scope) if scope else count].append(slot)
        # For each region, its edges to later and to earlier ones, as `_Link`s.
        ahead: list[list[_Link]] = [[] for _ in range(count + 1)]
        behind: list[list[_Link]] = [[] for _ in range(count + 1)]
        for slot, edge in enumerate(self.edges, len(scopes) + len(wanted)):
            ahead[edge.earlier].append(_Link(slot + len(self.edges), slot, beliefs[edge.given]))
            behind[edge.later].append(_Link(slot, slot + len(self.edges), beliefs[edge.given]))
        inputs = [
            schedule.with_one_sparse(tables[region]) + [link.incoming for link in behind[region] + ahead[region]]
            for region in range(count + 1)
        ]

        def visit(kind: int, send: int, region: int, links: list[_Link], results: list[int]) -> None:
            targets = [beliefs[schedule.scopes[link.incoming]] for link in links]
            schedule.step(kind, inputs[region], [*dict.fromkeys(targets), *results] or [beliefs[()]])
            for belief, link in zip(targets, links, strict=True):
                schedule.step(send, [belief, link.incoming, link.rows], [link.outgoing])

        for region in range(count):
            if ahead[region]:
                visit(PROJECT, SEND, region, ahead[region], [])
        forward = schedule.routine()
        # No message to a region changes after its backward visit, so that visit also gives its marginals and its
        # part of the partition function: replies are scaled so that the edges have no part in it.
        for region in reversed(range(count + 1)):
            visit(COUNT, REPLY, region, behind[region], asked[region])
        return schedule, forward, schedule.routine()


def _sweep(machine: Machine, compiled: _Compiled, damping: float) -> tuple[float, float]:
    log_z = machine.run(compiled.forward)
    if isfinite(log_z):
        log_z = machine.run(compiled.backward, damping)
    return log_z, machine.discrepancy


def _uniform_messages(shapes: list[list[int]]) -> tuple[Array, list[Array]]:
    """One array, and a view of it in each shape."""
    counts = [prod(shape) for shape in shapes]
    cells = np.ones(sum(counts))
    ends = accumulate(counts)
    return cells, [cells[end - n : end].reshape(shape) for end, n, shape in zip(ends, counts, shapes, strict=True)]


def _resume(messages: dict[Edge, Array], start: Mapping[Edge, Array], carry: Mapping[int, Array]) -> None:
    """Backward messages are likelihoods, so the parts of a split cell each take its value whole."""
    for edge, message in messages.items():
        if edge not in start:
            continue
        old = start[edge]
        for axis, variable in enumerate(edge.given + edge.separator):
            if variable in carry:
                old = old.take(carry[variable], axis, mode="clip")
        if old.shape == message.shape and np.isfinite(old).all():
            np.clip(old, _LEAST_START, 1 / _LEAST_START, out=message)
