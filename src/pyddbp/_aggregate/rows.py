"""A form's distribution at many rows of parameters, put together from batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import wraps
from threading import RLock
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pyddbp._aggregate.atoms import Atoms, lattice_step
from pyddbp._aggregate.batch import Accuracy, Batch, ShiftedBatch
from pyddbp._aggregate.grouping import Block
from pyddbp._aggregate.reduction import Reducer
from pyddbp._laws.inversion import quantiles, spanning_grid
from pyddbp._laws.masses import heaviest
from pyddbp._lazy import lazy
from pyddbp._parallel import in_order
from pyddbp._rounding import distinct, slack
from pyddbp._types import Array

Method = TypeVar("Method", bound=Callable[..., Any])

_NOTHING = np.empty(0)
#: Each break takes an edge at every resolution, so only the first few are passed on.
_MAX_BREAKS = 32
#: Pairs of a row and a point to work on at once.
_PAIRS_AT_ONCE = 2**18
#: With fewer rows in a block, Python takes more of its time than the kernels, and threads only get in the way.
_MANY_ROWS = 32
#: Under this weight in a mixture, a law's tolerance grows as the root of the ratio. A tail that such laws make up has
#: at least their weight, and is allowed ten times rtol down to 1e-4, and a fixed error below that.
_LIGHT_ROW = 0.1
#: Relatively, twice the narrowest bracket of the search for a quantile.
_BRACKET = 8e-12
#: Point masses that the search for quantiles is told about. Each adds two columns to its grid.
_MAX_SOUGHT_ATOMS = 256


class _Split(NamedTuple):
    """The heaviest point masses; each block's other ones; and whether those are the whole of each block's law."""

    places: Array
    masses: Array
    others: list[Atoms]
    are_listed: list[bool]


def _guarded(method: Method) -> Method:
    """Batches compute lazily and rely on inf and nan, so each call holds their lock and silences NumPy."""

    @wraps(method)
    def guarded(self: FormRows, *arguments: Any, **options: Any) -> Any:
        with self._lock, np.errstate(all="ignore"):
            return method(self, *arguments, **options)

    return cast(Method, guarded)


class FormRows:
    """Results have a row for each row of parameters. Invalid rows are all zeros."""

    def __init__(self, blocks: Sequence[Block], size: int, reducer: Reducer, accuracy: Accuracy, lock: RLock) -> None:
        self._blocks, self._size, self._reducer = blocks, size, reducer
        self._accuracy, self._lock = accuracy, lock
        self._least_atom = 0.0 if accuracy.deep else 1e-18
        self._splits: dict[int, _Split] = {}
        self._leniency: dict[Batch, float] = {}
        #: For each block, the rows of its batch that are in use.
        self._used = [np.bincount(block.position).nonzero()[0] for block in blocks]
        self.valid = np.zeros(size, dtype=bool)
        for block in blocks:
            self.valid[block.rows] = True

    @lazy
    def step(self) -> float:
        """Positive if all values lie on its multiples."""
        steps = [block.batch.step for block in self._blocks]
        return lattice_step(np.array(steps)) if steps and all(steps) else 0.0

    @property
    def error(self) -> float:
        """The least rtol that everything asked so far is estimated to meet."""
        errors = [block.batch.error / self._leniency.get(block.batch.core, 1.0) for block in self._blocks]
        worst = max(errors, default=0.0) + self._reducer.error
        return math.inf if math.isnan(worst) else worst

    @property
    def lattice_points(self) -> int:
        return sum(block.batch.lattice_points for block in self._blocks)

    def with_shifted(self, wanted: Array, row: Array, shifts: Array) -> FormRows:
        """The `wanted` rows in their places, and then a shifted copy of each `row`, to be read for its tails."""
        blocks, (owner, position) = [block for block in self._blocks if wanted[block.rows].any()], self._owners
        for index in np.unique(owner[row]).tolist():
            own = np.flatnonzero(owner[row] == index)
            moved = ShiftedBatch(self._blocks[index].batch, position[row[own]], shifts[own])
            blocks.append(Block(moved, self._size + own, np.arange(len(own))))
        found = FormRows(blocks, self._size + len(row), self._reducer, self._accuracy, self._lock)
        found._leniency = self._leniency
        return found

    def in_mixture(self, weights: Array) -> FormRows:
        """The same rows, read only as finely as their mixture needs. The weights sum to about 1."""
        found, shares = copy(self), dict.fromkeys((block.batch.core for block in self._blocks), 1e-20)
        for block in self._blocks:
            shares[block.batch.core] += weights[block.rows].sum()
        found._leniency = {batch: max(_LIGHT_ROW / share, 1.0) ** 0.5 for batch, share in shares.items()}
        return found

    @lazy
    def _owners(self) -> tuple[Array, Array]:
        """Each row's block, or -1, and its position there."""
        owner, position = np.full(self._size, -1), np.zeros(self._size, dtype=np.int64)
        for index, block in enumerate(self._blocks):
            owner[block.rows], position[block.rows] = index, block.position
        return owner, position

    def _gather(self, parts: Sequence[Array], shape: tuple[int, ...]) -> Array:
        """Each block's results, whose second axis from the end runs over its batch's rows, for the rows asked."""
        if len(parts) == 1 and len(self._blocks[0].rows) == self._size:
            return parts[0].take(self._blocks[0].position, axis=-2)
        found = np.zeros((*shape[:-1], self._size, shape[-1]))
        for block, part in zip(self._blocks, parts, strict=True):
            found[..., block.rows, :] = part[..., block.position, :]
        return found

    def _split(self, limit: int) -> _Split:
        if limit not in self._splits:
            # Whoever asks for point masses has no lattice, and would take the masses on ours for a jagged density.
            listed = [self._as_atoms(index) if limit and b.batch.step else None for index, b in enumerate(self._blocks)]
            held = [own or self._notable_atoms(block.batch) for own, block in zip(listed, self._blocks, strict=True)]
            if limit and any(atoms.values.size for atoms in held):
                places, masses, held = self._heaviest(held, limit)
            else:
                places, masses = _NOTHING, np.zeros((self._size, 0))
            self._splits[limit] = _Split(places, masses, held, [own is not None for own in listed])
        return self._splits[limit]

    def _notable_atoms(self, batch: Batch) -> Atoms:
        if batch.most_on_atoms() > self._least_atom:
            return batch.atoms
        return Atoms(_NOTHING, _NOTHING.reshape(0, 0), _NOTHING.reshape(batch.size, 0))

    def _as_atoms(self, index: int) -> Atoms | None:
        """The whole of a block's law as point masses, if it lies on a short lattice."""
        batch = self._blocks[index].batch
        if (places := batch.short_lattice()) is None:
            return None
        heights = _on_grid(batch, self._used[index], places, self._pointwise)[2]
        return Atoms(places, batch.atoms.at(places) + heights, np.eye(batch.size))

    @property
    def _pointwise(self) -> Accuracy:
        return self._accuracy._replace(with_density=True, pointwise=True)

    def _heaviest(self, held: list[Atoms], limit: int) -> tuple[Array, Array, list[Atoms]]:
        values, position = distinct(np.concatenate([atoms.values for atoms in held]))
        sums = [atoms.weights[used].sum(axis=0) @ atoms.shapes for atoms, used in zip(held, self._used, strict=True)]
        totals = np.bincount(position, np.concatenate(sums))
        listed = (totals > self._least_atom).nonzero()[0]
        if len(listed) > limit:
            lows, highs = map(np.concatenate, zip(*(block.batch.support() for block in self._blocks), strict=True))
            listed = listed[heaviest(values[listed], totals[listed], limit, (lows.min(), highs.max()))]
        masses = np.zeros((self._size, len(listed)))
        if not listed.size:
            return values[listed], masses, held
        column = np.full(len(values), -1)
        column[listed] = np.arange(len(listed))
        columns, others = column[position], []
        for block, atoms in zip(self._blocks, held, strict=True):
            own, columns = columns[: len(atoms.values)], columns[len(atoms.values) :]
            taken = (own >= 0).nonzero()[0]
            if taken.size:
                masses[block.rows[:, None], own[taken]] = (atoms.weights @ atoms.shapes[:, taken])[block.position]
            others.append(atoms.without(taken) if taken.size else atoms)
        return values[listed], masses, others

    @_guarded
    def atoms(self, limit: int) -> tuple[Array, Array]:
        """The sorted places of the heaviest point masses, at most `limit` over all rows, and each row's masses."""
        return self._split(limit)[:2]

    @_guarded
    def tails(self, x: Array, limit: int) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x) at sorted points, without `atoms(limit)`."""
        x, split = np.asarray(x, dtype=float), self._split(limit)

        def of_block(index: int, accuracy: Accuracy) -> Array:
            batch, atoms = self._blocks[index].batch, split.others[index]
            if split.are_listed[index]:
                return atoms.tails(x)
            found = _on_grid(batch, self._used[index], x, accuracy)[:2]
            # Neighbouring points may come from different lattices, whose slight errors must not make a mass negative.
            np.maximum.accumulate(found[0], axis=1, out=found[0])
            np.minimum.accumulate(found[1], axis=1, out=found[1])
            return found + atoms.tails(x) if atoms.values.size else found

        below, above = self._gather(self._by_block(of_block, self._accuracy), (2, len(x)))
        return below, above

    @_guarded
    def point(self, x: Array) -> tuple[Array, Array]:
        """The mass and the density at each point."""
        x = np.asarray(x, dtype=float)

        def of_block(index: int, accuracy: Accuracy) -> Array:
            batch = self._blocks[index].batch
            mass, height = batch.atoms.at(x), _on_grid(batch, self._used[index], x, accuracy)[2]
            return np.array([mass + height, 0 * height] if batch.step else [mass, height])

        mass, density = self._gather(self._by_block(of_block, self._pointwise), (2, len(x)))
        return mass, density

    def _by_block(self, compute: Callable[[int, Accuracy], Array], accuracy: Accuracy) -> list[Array]:
        """The threads take whole blocks, if there are enough of them, and they are large and share nothing."""
        blocks, threads = self._blocks, 1
        are_large = len(blocks) >= accuracy.threads > 1 and sum(map(len, self._used)) >= _MANY_ROWS * len(blocks)
        if are_large and not self._reducer.has_inner_batches and len({b.batch.core for b in blocks}) == len(blocks):
            threads, accuracy = accuracy.threads, accuracy._replace(threads=1)
        eased = [self._leniency.get(block.batch.core) for block in blocks]
        each = [accuracy._replace(leniency=leniency) if leniency else accuracy for leniency in eased]
        return list(in_order(lambda index: compute(index, each[index]), range(len(blocks)), threads))

    @_guarded
    def guide(self, scores: Array) -> Array:
        """Rough quantiles at sorted normal scores."""
        scores = np.asarray(scores, dtype=float)
        parts = [np.maximum.accumulate(block.batch.guide(scores), axis=1) for block in self._blocks]
        return self._gather(parts, scores.shape)

    @_guarded
    def at_score(self, scores: Array, row: Array) -> Array:
        """The quantile of each `row` at its normal score."""
        scores, row = np.broadcast_arrays(np.asarray(scores, dtype=float), row)
        owner, position = self._owners
        order = np.argsort(owner[row], kind="stable")
        ends = owner[row[order]].searchsorted(np.arange(len(self._blocks) + 1))
        found = np.zeros(len(scores))
        for block, start, end in zip(self._blocks, ends[:-1], ends[1:], strict=True):
            for first in range(start, end, _PAIRS_AT_ONCE):
                chosen = order[first : min(first + _PAIRS_AT_ONCE, end)]
                found[chosen] = _quantiles(block.batch, position[row[chosen]], scores[chosen], self._accuracy)
        return found

    @_guarded
    def moments(self) -> tuple[Array, Array] | None:
        """The exact means and variances, if they are known."""
        return self._moments

    @lazy
    def _moments(self) -> tuple[Array, Array] | None:
        parts = [block.batch.moments() for block in self._blocks]
        if any(part is None for part in parts):
            return None
        mean, variance = self._gather([np.array(part)[..., None] for part in parts], (2, 1))[..., 0]
        return mean, variance

    @_guarded
    def breaks(self) -> Array:
        """A few places where a density jumps or bends."""
        places = np.concatenate([np.empty(0), *(block.batch.breaks() for block in self._blocks[:_MAX_BREAKS])])
        if len(places) < 2:
            return places
        values, position = distinct(places)
        return values[np.sort(list(dict.fromkeys(position.tolist()))[:_MAX_BREAKS]).astype(np.intp)]


def _on_grid(batch: Batch, used: Array, x: Array, accuracy: Accuracy) -> Array:
    """`Batch.diffuse` at all points, with shape [3, rows, points]. Rows that are not used hold zeros."""

    def at(rows: Array) -> Array:
        points = x[None].repeat(len(rows), axis=0).ravel()
        return batch.diffuse(rows.repeat(len(x)), points, accuracy).reshape(3, len(rows), len(x))

    height = max(_PAIRS_AT_ONCE // max(len(x), 1), 1)
    if len(used) == batch.size <= height:
        return at(used)
    found = np.zeros((3, batch.size, len(x)))
    for first in range(0, len(used), height):
        found[:, used[first : first + height]] = at(used[first : first + height])
    return found


def _quantiles(batch: Batch, row: Array, scores: Array, accuracy: Accuracy) -> Array:
    used, row = np.unique(row, return_inverse=True)
    atoms, step = batch.atoms, batch.step
    low, high = batch.support()
    columns = int(np.clip(len(scores) // (4 * len(used)), 17, 1025))
    grid = spanning_grid(batch.guide, low, high, columns)[used]
    sought = np.argsort(-(atoms.weights.sum(axis=0) @ atoms.shapes))[: max(columns, _MAX_SOUGHT_ATOMS // len(used))]
    places = atoms.values[sought]
    sides = np.concatenate([places, places - (step or 3 * slack(places) + 1e-301)])
    grid = np.sort(np.hstack([grid, np.broadcast_to(sides, (len(used), len(sides)))]), axis=1)

    def tails(x: Array, index: Array) -> Array:
        return batch.diffuse(used[index], x, accuracy)[:2] + atoms.paired_tails(used[index], x)

    found = quantiles(tails, np.rint(grid / step) * step if step else grid, row, scores, step)
    if atoms.values.size:
        # The search stops beside a point mass, and not on it.
        near = _BRACKET * np.abs(found)
        nearest = atoms.values[np.minimum(atoms.values.searchsorted(found - near), len(atoms.values) - 1)]
        found = np.where(np.abs(found - nearest) <= near, nearest, found)
    return np.clip(found, low[used[row]], high[used[row]])
