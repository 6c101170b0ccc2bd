"""Lists, entry by entry. A list that is a node keeps its entries, so that all its totals see the same ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._engines.sampler.claims import claim_counts, entries_of, reduce_entries
from pyddbp._errors import ResourceLimitError
from pyddbp._language import core
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.frame import Frame, Live

#: Entries that one list may keep for one batch of draws: 512 MB of them.
MAX_KEPT_ENTRIES = 2**26
#: Weights to evaluate at once, where they differ from draw to draw.
_WEIGHTS_AT_ONCE = 2**20


class Kept(NamedTuple):
    """The entries of all the draws of a batch, one draw after another."""

    values: Array
    starts: Array

    def read(self, frame: Frame) -> Array:
        return self.values[self.starts[frame.draws] + frame.places]


def simulate_list(frame: Frame, form: core.Form, live: Live, wanted: Live) -> Array:
    """The value of a total or a pick. That of a list is its length, and its entries go to `frame.lists`."""
    match form:
        case core.Claims():
            return _keep(frame, form.size, claim_counts(frame, form, live))
        case core.Entries():
            return _keep(frame, form.entry, _lengths(frame, form.over))
        case core.Total() if not core.draws_afresh(form):
            # Inside another list, every entry of one draw has the same total.
            _, first, position = np.unique(frame.draws, return_index=True, return_inverse=True)
            inner = frame.subframe(first, form)
            is_live = live if live is True else np.bincount(position, frame.full(live)) > 0
            totals = reduce_entries(inner, form.kind, form.entry, _lengths(inner, form.over), is_live, True, True)
            frame.adopt(inner, first)
            return totals[position]
        case core.Total():
            return reduce_entries(frame, form.kind, form.entry, _lengths(frame, form.over), live, wanted, True)
    assert isinstance(form, core.Pick)
    rows = np.arange(frame.size)
    inner = frame.subframe(rows, form.entry)
    inner.places = _picked(frame, form, live)
    values = inner.full(inner.value(form.entry, live))
    frame.adopt(inner, rows)
    return values


def _lengths(frame: Frame, over: core.Form) -> Array:
    return frame.full(frame.nodes[over.name] if isinstance(over, core.Ref) else frame.value(over))


def _keep(frame: Frame, entry: core.Form, lengths: Array) -> Array:
    counts = np.nan_to_num(lengths)
    if counts.sum() > MAX_KEPT_ENTRIES:
        raise ResourceLimitError(
            f"Node {frame.node!r} has about {counts.mean():.3g} entries in a draw, and the sampler can keep "
            f"{MAX_KEPT_ENTRIES // frame.size:,}. Take one total of it, or keep the large claims in a list apart."
        )
    parts = [amounts for _, _, amounts in entries_of(frame, entry, counts, True, True)]
    frame.lists[frame.node] = Kept(np.concatenate([np.empty(0), *parts]), (counts.cumsum() - counts).astype(np.intp))
    return lengths


def _picked(frame: Frame, form: core.Pick, live: Live) -> Array:
    levels, length = ndtr(frame.score(form)), int(form.over.value)
    frame.spend(100)
    if isinstance(form.weights, core.Covariate):
        return np.minimum(form.weights.values.cumsum().searchsorted(levels), length - 1)
    places, step = np.empty(frame.size, np.intp), max(_WEIGHTS_AT_ONCE // length, 1)
    is_valid = np.empty(frame.size, bool)
    for start in range(0, frame.size, step):
        rows = np.arange(start, min(start + step, frame.size))
        inner = frame.subframe(rows.repeat(length), form.weights)
        inner.places = np.tile(np.arange(length), len(rows))
        weights = inner.full(inner.value(form.weights)).reshape(len(rows), length)
        is_valid[rows] = (weights.min(axis=1) >= -1e-12) & (np.abs(weights.sum(axis=1) - 1) <= 1e-6)
        places[rows] = (weights.cumsum(axis=1)[:, :-1] < levels[rows, None]).sum(axis=1)
    frame.complain(live & ~is_valid, lambda _: "the weights of its Mixture must be 0 or more, and sum to 1.")
    return places
