"""From the core forms of lists to their laws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyddbp._aggregate.batch import Accuracy, Batch, ShiftedBatch, SingleBatch
from pyddbp._aggregate.compound import CompoundBatch
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.operations import IrreducibleError
from pyddbp._aggregate.piecewise_law import InvalidError, PiecewiseLaw
from pyddbp._aggregate.portfolio.entries import EntryLaws, numbers_of, reduce_entries
from pyddbp._aggregate.portfolio.mixing import mixed
from pyddbp._aggregate.portfolio.pooled_terms import PooledTerms
from pyddbp._aggregate.portfolio.product import Product
from pyddbp._aggregate.repeats import repeats
from pyddbp._language import core
from pyddbp._language.core import Form, is_random
from pyddbp._laws.families import FAMILIES
from pyddbp._program.rewriting import ONE, ZERO, repeated_term, with_columns
from pyddbp._types import Array

#: The share of rtol for each of the ways in which a table is made shorter.
_SHARE_OF_RTOL = 0.3
#: Far tails are tilted several times as hard as those of 1e-4, and errors of pooling grow with the square of that.
_DEEP_LEVERAGE = 30.0
#: A Poisson count is a binomial one with this chance, which is too small for the difference to show.
_POISSON_CHANCE = 2.0**-60

ReduceOne = Callable[[Form], PiecewiseLaw]


def picked(
    form: core.Pick, reduce_one: ReduceOne, rtol: float, claims: float, memo: Memo
) -> tuple[PiecewiseLaw, float]:
    """The law of one entry, and its error in a total of about so many `claims`."""
    size = int(form.over.value)
    weights = np.broadcast_to(numbers_of(form.weights), size)
    if not (weights.min() >= 0 and abs(weights.sum() - 1) <= 1e-6):
        raise InvalidError
    entry, kind = _distinct_entries(form.entry, size, memo)
    weights = np.bincount(kind, weights) / weights.sum()
    return mixed(reduce_entries(entry, len(weights), reduce_one), weights, _SHARE_OF_RTOL * rtol, claims)


def summed(form: core.Total, reduce_one: ReduceOne, rtol: float, accuracy: Accuracy, memo: Memo) -> Batch:
    """The law of the sum of all entries."""
    if form.kind != "sum" or not isinstance(form.over, core.Number):
        raise IrreducibleError
    entry, kind = _distinct_entries(form.entry, int(form.over.value), memo)
    copies = np.bincount(kind).astype(float)
    count, entry = _as_repeats(entry)
    times = np.broadcast_to(numbers_of(count), len(copies))
    if not (times.min() >= 0 and times.max() < np.inf):
        raise InvalidError
    laws, kept = reduce_entries(entry, len(copies), reduce_one), times > 0
    if not kept.any():
        return SingleBatch(PiecewiseLaw.certain(0.0))
    leverage = _DEEP_LEVERAGE if accuracy.deep else 1.0
    factors = PooledTerms(_taken(laws, kept), (copies * times)[kept], _SHARE_OF_RTOL * rtol / leverage, memo)
    if not factors.claims > 1e-280:
        return SingleBatch(PiecewiseLaw.certain(factors.offset))
    batch = CompoundBatch(Product(factors, accuracy.tolerance, accuracy.deep, memo), None, leverage * factors.error)
    return ShiftedBatch(batch, np.zeros(1, dtype=np.int64), np.array([factors.offset])) if factors.offset else batch


def _taken(laws: EntryLaws, kept: Array) -> EntryLaws:
    def take(values: Any) -> Any:
        return values[kept] if np.ndim(values) else values

    return EntryLaws([(take(value), take(mass)) for value, mass in laws.atoms], [p.take(kept) for p in laws.parts])


def _distinct_entries(entry: Form, size: int, memo: Memo) -> tuple[Form, Array]:
    """The entry of a list without repeats, and the place there of each entry of this list."""
    columns = tuple(dict.fromkeys(part for part in core.entry_parts(entry) if isinstance(part, core.Covariate)))

    def compute() -> tuple[dict[Form, Form], Array]:
        first, kind = repeats([column.values for column in columns] or [np.zeros(size)], size)
        return {column: core.Covariate(column.values[first]) for column in columns}, kind

    shorter, kind = memo.recall((columns, size), compute, size * (len(columns) + 1))
    return with_columns(entry, shorter.__getitem__), kind


def _as_repeats(entry: Form) -> tuple[Form, Form]:
    """An entry that is itself a sum of like draws, as a number of them and one of them."""
    if isinstance(entry, core.Switch) and not is_random(entry.selector):
        times, branches = zip(*map(_as_repeats, entry.branches), strict=True)
        return replace(entry, branches=times), replace(entry, branches=branches)
    if (found := repeated_term(entry)) is None:
        return ONE, entry
    count, claim = found
    if not isinstance(count, core.Draw):
        return _whole(count), claim
    if count.family.name == "Poisson":
        chance: Form = core.Number(_POISSON_CHANCE)
        number: Form = core.Call("div", (count.parameters[0], chance))
    else:
        number, chance = _whole(count.parameters[0]), count.parameters[1]
    return number, core.Call("where", (core.Draw(FAMILIES["Bernoulli"], (chance,)), claim, ZERO))


def _whole(count: Form) -> Form:
    """NaN where the count is not a whole number."""
    is_whole = core.Call("eq", (count, core.Call("floor", (count,))))
    return core.Call("where", (is_whole, count, core.Number(np.nan)))
