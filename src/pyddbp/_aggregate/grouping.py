"""Sort rows of parameters into batches: without repeats, and with all counts of one severity together."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pyddbp._aggregate.batch import Batch, ScaledBatch
from pyddbp._aggregate.claim_counts import PANJER_FAMILIES, PanjerCounts
from pyddbp._aggregate.piecewise_law import InvalidError
from pyddbp._aggregate.reduction import Reducer, is_whole, unnested
from pyddbp._aggregate.repeats import repeats
from pyddbp._aggregate.severity import Severity
from pyddbp._language import core
from pyddbp._language.core import Form, is_random
from pyddbp._language.evaluation import evaluate
from pyddbp._program.rewriting import split_scale, with_inputs
from pyddbp._rounding import equal
from pyddbp._types import Array

Columns = Mapping[str, Array]
Kept = TypeVar("Kept")

#: The most batches, and the most severities, to keep for later calls.
_MAX_KEPT = 256
#: So many fixed counts, all this small, are taken to be a partition of one count, whose other values will follow.
_MANY_COUNTS, _SMALL_COUNT = 12, 512
#: With more rows, a batch's fixed cost no longer matters, and it is split for threads to share.
_LARGE_BATCH = 256


class Block(NamedTuple):
    """Row `rows[i]` of a question is row `position[i]` of `batch`."""

    batch: Batch
    rows: Array
    position: Array


def _column(form: Form, columns: Columns, rows: Array) -> Array:
    """The values, in these rows, of a form that draws nothing."""
    values = np.empty(len(rows))
    values[:] = evaluate(form, lambda name: columns[name][rows])
    return values


def _branches(form: core.Switch | core.Call, columns: Columns, rows: Array) -> list[tuple[Array, Form]]:
    """The branches of a switch or a `where` that some rows take, each with a mask of those rows."""
    if isinstance(form, core.Switch):
        selector = _column(form.selector, columns, rows)
        masks, parts = [equal(selector, key) for key in form.keys], form.branches
    else:
        test = _column(form.arguments[0], columns, rows)
        masks, parts = [np.abs(test) > 0, test == 0], form.arguments[1:]
    return [(mask, part) for mask, part in zip(masks, parts, strict=True) if np.count_nonzero(mask)]


def _resolve(form: Form, columns: Columns, rows: Array) -> list[tuple[Array, Form]]:
    """Follow the outermost choices that the rows decide. Give groups of rows, each with the form that is left."""
    if not (type(form) is core.Switch or (type(form) is core.Call and form.operation == "where")):
        return [(rows, form)]
    if not is_random(form) or is_random(core.children(form)[0]):
        return [(rows, form)]
    taken = _branches(form, columns, rows)
    return [group for chosen, branch in taken for group in _resolve(branch, columns, rows[chosen])]


def _instances(form: Form, columns: Columns, rows: Array) -> Iterator[tuple[Array, Hashable, Form]]:
    """Group the rows by the numbers in a form. Yield each group with a key for those, and the form that holds them."""
    if not core.names_in(form):
        yield rows, (), form
        return
    inputs: dict[Form, Array] = {}

    def collect(part: Form) -> Form:
        if not isinstance(part, core.Number):
            inputs[part] = _column(part, columns, rows)
        return part

    def fill(row: int, part: Form) -> Form:
        return core.Number(inputs[part].item(row)) if part in inputs else part

    with_inputs(form, collect)
    first, kind = repeats(list(inputs.values()), len(rows))
    ordered, ends = rows[kind.argsort(kind="stable")], np.bincount(kind).cumsum().tolist()
    for row, start, end in zip(first.tolist(), [0, *ends[:-1]], ends, strict=True):
        numbers = tuple([values.item(row) for values in inputs.values()])
        yield ordered[start:end], numbers, with_inputs(form, partial(fill, row))


class Grouper:
    """Rows that no block holds are invalid."""

    def __init__(self, reducer: Reducer) -> None:
        self._reducer = reducer
        self._batches: dict[Hashable, Batch] = {}
        self._severities: dict[Hashable, Severity] = {}

    def blocks(self, form: Form, columns: Columns, size: int) -> Iterator[Block]:
        for rows, part in _resolve(form, columns, np.arange(size)):
            if not isinstance(part, core.Aggregate):
                yield from self._one_by_one(part, part, columns, rows)
                continue
            for counted, count in _resolve(part.count, columns, rows):
                for chosen, severity in _resolve(part.severity, columns, counted):
                    yield from self._aggregates(core.Aggregate(part.kind, count, severity), columns, chosen)

    def _one_by_one(self, form: Form, identity: Hashable, columns: Columns, rows: Array) -> Iterator[Block]:
        for members, numbers, instance in _instances(form, columns, rows):
            key = (identity, numbers)
            try:
                batch = self._batches.get(key) or _keep(self._batches, key, self._reducer.batch(instance))
            except InvalidError:
                continue
            yield Block(batch, members, np.zeros(len(members), dtype=np.intp))

    def _aggregates(self, form: core.Aggregate, columns: Columns, rows: Array) -> Iterator[Block]:
        parameters = _panjer_parameters(form.count, columns, rows) if unnested(form) is form else None
        if parameters is None:
            yield from self._one_by_one(form, (form.kind, form.count, form.severity), columns, rows)
            return
        a, b, valid = parameters
        claim, scales = _without_scale(form.severity, columns, rows)
        is_fixed = b == 1
        kinds = (valid & ~is_fixed, valid & is_fixed) if np.count_nonzero(is_fixed) else (valid,)
        for fixed, chosen in enumerate(map(rows.__getitem__, kinds)):
            for members, numbers, severity in _instances(claim, columns, chosen) if chosen.size else ():
                instance, own = core.Aggregate(form.kind, form.count, severity), rows.searchsorted(members)
                identity = (form.kind, form.severity, scales is None, numbers)
                with suppress(InvalidError):
                    for part, own_a, own_b, position in _distinct_counts(members, a[own], b[own], bool(fixed)):
                        block = Block(self._batch(instance, identity, own_a, own_b), part, position)
                        yield block if scales is None else _scaled(block, scales[part])

    def _batch(self, form: core.Aggregate, identity: Hashable, a: Array, b: Array) -> Batch:
        counts = PanjerCounts(a, b)
        key = (identity, counts.key)
        if key in self._batches:
            return self._batches[key]
        # A severity that had to be solved was solved for about this many claims.
        severity_key = (identity, counts.fixed, int(math.log10(counts.greatest_mean + 100)))
        severity = self._severities.get(severity_key) or self._reducer.severity(form, counts)
        _keep(self._severities, severity_key, severity)
        return _keep(self._batches, key, self._reducer.aggregate(form.kind, severity, counts))


def _without_scale(severity: Form, columns: Columns, rows: Array) -> tuple[Form, Array | None]:
    """Continuous claims that differ by a scale need one transform. Give the plain claim, and the scales by row."""
    split = split_scale(severity, lambda part: bool(core.names_in(part))) if len(rows) > 1 else None
    if split is None or not isinstance(split[1], core.Draw) or split[1].family.discrete:
        return severity, None
    scales = np.ones(rows[-1] + 1)
    scales[rows] = own = _column(split[0], columns, rows)
    return (split[1], scales) if 1e-100 < own.min() < own.max() < 1e100 else (severity, None)


def _scaled(block: Block, scales: Array) -> Block:
    first, kind = repeats([block.position, scales], len(scales))
    return Block(ScaledBatch(block.batch, block.position[first], scales[first]), block.rows, kind)


def _distinct_counts(rows: Array, a: Array, b: Array, fixed: bool) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each batch that these counts need: its rows, its a and b, and the position of each of those rows in it."""
    first, position = repeats([a, b], len(a))
    if fixed and len(first) >= _MANY_COUNTS and a.max() < _SMALL_COUNT:
        # A refined partition of the count asks for other values, which a batch of them all already has.
        every = np.arange(2.0 ** int(a.max()).bit_length())
        yield rows, every, np.ones(len(every)), a.astype(np.intp)
    elif len(first) <= _LARGE_BATCH:
        yield rows, a[first], b[first], position
    else:
        # Threads can share several batches. Dealing the counts out in turn gives each about the same work.
        parts = 2 * math.ceil(len(first) / _LARGE_BATCH)
        place, owner = np.divmod(position, parts)
        for part in range(parts):
            yield rows[owner == part], a[first[part::parts]], b[first[part::parts]], place[owner == part]


def _keep(kept: dict[Hashable, Kept], key: Hashable, value: Kept) -> Kept:
    kept[key] = value
    if len(kept) > _MAX_KEPT:
        del kept[next(iter(kept))]
    return value


def _panjer_parameters(count: Form, columns: Columns, rows: Array) -> tuple[Array, Array, Array] | None:
    """Each row's a and b, and whether it is valid, if the count is a number or in one of the Panjer families."""
    if not is_random(count):
        values = _column(count, columns, rows)
        return np.rint(values), np.ones(len(rows)), is_whole(values)
    if (
        isinstance(count, core.Draw)
        and count.family.name in PANJER_FAMILIES
        and not any(map(is_random, count.parameters))
    ):
        given = [_column(parameter, columns, rows) for parameter in count.parameters]
        return (*PanjerCounts.parameters(count.family.name, given), count.family.valid(*given))
    return None
