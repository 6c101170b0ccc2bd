"""Compute lattices on demand, keep them, and refine those on which an asked point is not resolved."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np

from pyddbp._aggregate.batch import Accuracy
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.totals import CompoundTotals, Jobs, Lattices
from pyddbp._kernels import lattice
from pyddbp._kernels.grouping import group
from pyddbp._kernels.planner import affordable
from pyddbp._parallel import in_order
from pyddbp._types import Array

#: Lattice points that are computed at once, which are few enough to stay in the cache.
_AT_ONCE = 2**17
#: Reading fewer points than this is not worth a thread.
_MANY_POINTS = 2**14

#: Gives the fields of the `Jobs` behind distinct codes.
Describe = Callable[[Array], tuple[Array, Array, Array, Array]]
#: Takes what was read (mass below, mass above, density, error, step), each point's job, and each job's size.
#: Gives the worst relative error, and the size that each job needs, or None if all will do.
Judge = Callable[[Array, Array, Array], tuple[float, Array | None]]


class LatticeStore:
    def __init__(self, totals: CompoundTotals, describe: Describe, damps: bool, memo: Memo | None) -> None:
        self._totals, self._describe, self._damps, self._memo = totals, describe, damps, memo
        #: For each job's code: the lattices among which its finest is, and its place there.
        self._kept: dict[int, tuple[Lattices, int]] = {}
        self._kept_points = 0
        self.computed_points = 0

    def read(self, codes: Array, y: Array, judge: Judge, accuracy: Accuracy) -> tuple[Array, float]:
        """For each point, the rest's (mass up to it, mass above it, density, error of the masses, lattice step).

        A point with a negative code is skipped. The judge's last verdict comes second.
        """
        first, job, found = np.empty_like(codes), np.empty_like(codes), np.empty((5, len(y)))
        jobs = codes[first[: group(codes[None], True, first, job)]]
        if not jobs.size:
            return found, 0.0

        def read_from(lattices: Lattices, members: Any, places: Any) -> None:
            which = np.empty(len(jobs), dtype=np.int64)
            which.fill(-1)
            which[members] = places
            lattice.read(*lattices, which, job, y, found)

        sizes = np.zeros(len(jobs), dtype=np.int64)
        if self._kept:
            threads = accuracy.threads if len(y) > _MANY_POINTS else 1
            list(in_order(lambda reading: read_from(*reading), self._recall(jobs, sizes), threads))
        if (pending := (sizes == 0).nonzero()[0]).size:
            row, grid, _, grids = self._describe(jobs[pending])
            wanted = self._totals.planner.first_sizes(row, grid, grids, accuracy.pointwise, self._totals.exact_points)
            sizes[pending] = np.minimum(wanted, self._totals.most_points)
        while True:
            self._compute(jobs, sizes, pending, read_from, accuracy)
            error, needed = judge(found, job, sizes)
            if needed is None:
                return found, error
            larger = affordable(sizes, np.minimum(needed, self._totals.most_points))
            pending, sizes = (larger > sizes).nonzero()[0], larger
            if not pending.size:
                return found, error

    def _recall(self, jobs: Array, sizes: Array) -> list[tuple[Lattices, list[int], list[int]]]:
        """The kept lattices that hold any jobs, with their positions in `jobs` and among them. Fills in `sizes`."""
        held: dict[int, tuple[Lattices, list[int], list[int]]] = {}
        for member, code in enumerate(jobs.tolist()):
            if kept := self._kept.get(code):
                _, members, places = held.setdefault(id(kept[0]), (kept[0], [], []))
                members.append(member)
                places.append(kept[1])
        for lattices, members, _ in held.values():
            sizes[members] = lattices.tables.shape[1]
        return list(held.values())

    def _compute(
        self, jobs: Array, sizes: Array, pending: Array, read_from: Callable[..., None], accuracy: Accuracy
    ) -> None:
        """Compute and read lattices for the pending jobs. They are kept as long as there is room."""
        sizes, tasks, before = sizes[pending], [], self.computed_points
        for size in dict.fromkeys(sizes.tolist()):
            wanting, width = pending[sizes == size], max(_AT_ONCE // size, 1)
            for first in range(0, len(wanting), width):
                members = wanting[first : first + width]
                self.computed_points += (points := size * len(members))
                has_room = self._kept_points + points <= accuracy.kept_points
                self._kept_points += points * has_room
                tasks.append((members, size, has_room))

        def compute(task: tuple[Array, int, bool]) -> Iterable[tuple[int, tuple[Lattices, int]]]:
            members, size, has_room = task
            codes = jobs[members]
            lattices = self._lattices(Jobs(*self._describe(codes)), size)
            read_from(lattices, members, np.arange(len(members)))
            return zip(codes.tolist(), zip(repeat(lattices), count()), strict=False) if has_room else ()

        for kept in in_order(compute, tasks, accuracy.threads if self.computed_points - before > _AT_ONCE else 1):
            self._kept.update(kept)

    def _lattices(self, jobs: Jobs, size: int) -> Lattices:
        compute = partial(self._totals.lattices, jobs, size, self._damps)
        if self._memo is None:
            return compute()
        key = (self._totals, size, self._damps, *(field.tobytes() for field in jobs))
        return self._memo.recall(key, compute, size * len(jobs.row))
