"""Compute lattices on demand, keep them, and refine those on which an asked point is not resolved."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import count, repeat
from typing import Any

import numpy as np

from pyddbp._aggregate.batch import Accuracy
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.totals import Jobs, Sheet, Totals
from pyddbp._kernels import lattice
from pyddbp._kernels.grouping import group
from pyddbp._kernels.ladder import affordable
from pyddbp._types import Array

#: Lattice points that are computed at once.
_AT_ONCE = 2**19

#: Gives the fields of the `Jobs` behind distinct codes.
Describe = Callable[[Array], tuple[Array, Array, Array, Array]]
#: Takes what was read (mass below, mass above, density, error, step), each point's job, and each job's size.
#: Gives the worst relative error, and the size that each job needs, or None if all will do.
Judge = Callable[[Array, Array, Array], tuple[float, Array | None]]
#: A sheet, with the positions of some jobs among those being read, and in the sheet.
Reading = tuple[Sheet, Any, Any]


class Sheets:
    def __init__(self, totals: Totals, describe: Describe, damps: bool, memo: Memo | None) -> None:
        self._totals, self._describe, self._damps, self._memo = totals, describe, damps, memo
        #: For each job's code: the sheet that holds its finest lattice, and its place there.
        self._kept: dict[int, tuple[Sheet, int]] = {}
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

        def read_from(sheets: Iterable[Reading]) -> None:
            which = np.empty(len(jobs), dtype=np.int64)
            for sheet, members, places in sheets:
                which.fill(-1)
                which[members] = places
                lattice.read(*sheet, which, job, y, found)

        sizes = np.zeros(len(jobs), dtype=np.int64)
        read_from(self._recall(jobs, sizes) if self._kept else ())
        if (pending := (sizes == 0).nonzero()[0]).size:
            row, rung, _, rungs = self._describe(jobs[pending])
            sizes[pending] = self._totals.ladder.first_sizes(row, rung, rungs, accuracy.pointwise)
        while True:
            read_from(self._compute(jobs, sizes, pending, accuracy.kept_points))
            error, needed = judge(found, job, sizes)
            if needed is None:
                return found, error
            larger = affordable(sizes, needed)
            pending, sizes = (larger > sizes).nonzero()[0], larger
            if not pending.size:
                return found, error

    def _recall(self, jobs: Array, sizes: Array) -> Iterable[Reading]:
        """The kept sheets that hold any of the jobs, whose `sizes` are filled in."""
        held: dict[int, tuple[Sheet, list[int], list[int]]] = {}
        for member, code in enumerate(jobs.tolist()):
            if kept := self._kept.get(code):
                _, members, places = held.setdefault(id(kept[0]), (kept[0], [], []))
                members.append(member)
                places.append(kept[1])
        for sheet, members, _ in held.values():
            sizes[members] = sheet.tables.shape[1]
        return held.values()

    def _compute(self, jobs: Array, sizes: Array, pending: Array, room: int) -> Iterator[Reading]:
        """Sheets for the pending jobs. They are kept while they total no more than `room` points."""
        sizes = sizes[pending]
        for size in dict.fromkeys(sizes.tolist()):
            wanting, width = pending[sizes == size], max(_AT_ONCE // size, 1)
            for first in range(0, len(wanting), width):
                members = wanting[first : first + width]
                codes = jobs[members]
                sheet = self._sheet(Jobs(*self._describe(codes)), size)
                self.computed_points += sheet.tables.size
                if self._kept_points + sheet.tables.size <= room:
                    self._kept_points += sheet.tables.size
                    self._kept.update(zip(codes.tolist(), zip(repeat(sheet), count()), strict=False))
                yield sheet, members, np.arange(len(members))

    def _sheet(self, jobs: Jobs, size: int) -> Sheet:
        compute = partial(self._totals.sheet, jobs, size, self._damps)
        if self._memo is None:
            return compute()
        key = (self._totals, size, self._damps, *(field.tobytes() for field in jobs))
        return self._memo.recall(key, compute, size * len(jobs.row))
