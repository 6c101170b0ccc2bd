"""Aggregates claim by claim, and truncation by rejection, for when their laws would take too many rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pyddbp._errors import ResourceLimitError
from pyddbp._language import core
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.frame import Frame, Live

#: This bounds the memory, however large a count is.
_CLAIMS_AT_ONCE = 1 << 16
#: Claims for the average draw of one aggregate, and tries for the average draw of one truncation.
MAX_CLAIMS, MAX_TRIES = 100_000, 10_000


def claim_counts(frame: Frame, form: core.Aggregate | core.Claims, live: Live) -> Array:
    """The count on each row, or NaN where it is not valid."""
    counts = frame.full(frame.value(form.count, live))
    valid = (counts >= 0) & (counts == np.floor(counts))
    frame.complain(
        live & ~valid & ~np.isnan(counts),
        lambda row: f"its count can be {counts[row]:g}. A count must be a whole number, 0 or more.",
    )
    return np.where(valid, counts, np.nan)


def simulate_aggregate(frame: Frame, form: core.Aggregate, live: Live, wanted: Live) -> Array:
    counts = claim_counts(frame, form, live)
    if not (claims := np.where(wanted & (counts > 0), counts, 0.0).sum()) <= MAX_CLAIMS * max(frame.size, 1000):
        raise ResourceLimitError(
            f"Node {frame.node!r} has about {claims / frame.size:.3g} claims "
            f"in a draw, and a severity that differs from draw to draw. The sampler simulates up to {MAX_CLAIMS:,}. "
            "Use method='bfe', or make the severity's causes discrete."
        )
    return reduce_entries(frame, form.kind, form.severity, counts, live, wanted, is_list=False)


def reduce_entries(
    frame: Frame, kind: str, entry: core.Form, counts: Array, live: Live, wanted: Live, is_list: bool
) -> Array:
    """The sum or the greatest of each row's entries."""
    combine = np.add if kind == "sum" else np.maximum
    totals = np.where(counts > 0, 0.0 if kind == "sum" else -np.inf, counts)
    drawn = np.where(wanted & (counts > 0), counts, 0.0)
    for rows, sizes, amounts in entries_of(frame, entry, drawn, True if wanted is live else live, is_list):
        totals[rows] = combine(totals[rows], combine.reduceat(amounts, sizes.cumsum() - sizes))
    return totals


def entries_of(
    frame: Frame, entry: core.Form, counts: Array, live: Live, is_list: bool
) -> Iterator[tuple[Array, Array, Array]]:
    """A block of entries at a time: the rows that they belong to, how many each has, and their values.

    The claims of an aggregate are no list: they keep the place that their row has in any list around them.
    """
    ends = counts.cumsum()
    for start in range(0, int(ends[-1]), _CLAIMS_AT_ONCE):
        sizes = np.diff(np.clip(ends - start, 0, _CLAIMS_AT_ONCE), prepend=0.0).astype(np.intp)
        rows = np.flatnonzero(sizes)
        owners = rows.repeat(sizes[rows])
        inner = frame.subframe(owners, entry)
        if is_list:
            inner.places = np.arange(start, start + len(owners)) - (ends - counts).astype(np.intp)[owners]
        inner.spend(15)
        amounts = inner.full(inner.value(entry, live if live is True else frame.full(live)[owners]))
        frame.adopt(inner, owners)
        yield rows, sizes[rows], amounts


def simulate_cut(frame: Frame, form: core.Cut, live: Live) -> Array:
    low, high = frame.full(frame.value(form.low, live)), frame.full(frame.value(form.high, live))
    values, pending, tries = np.full(frame.size, np.nan), np.flatnonzero(frame.full(live)), 0
    while pending.size:
        # The few rows that are left get many tries at once.
        rows = pending.repeat(max(1, min(tries, _CLAIMS_AT_ONCE) // pending.size))
        attempt = frame.subframe(rows, form.inner)
        attempt.spend(150)
        drawn = attempt.full(attempt.value(form.inner))
        frame.adopt(attempt, rows)
        accepted = ~((drawn < low[rows]) | (drawn > high[rows]))
        done, first = np.unique(rows[accepted], return_index=True)
        values[done] = drawn[accepted][first]
        pending, tries = np.setdiff1d(pending, done, assume_unique=True), tries + len(rows)
        if pending.size and tries > MAX_TRIES * max(frame.size, 1000):
            raise ResourceLimitError(
                f"Node {frame.node!r}: the sampler found no value between "
                f"{low[pending[0]]:g} and {high[pending[0]]:g} in {tries:,} tries. Widen the bounds of Truncated."
            )
    return values
