"""What the importers of discrete networks share."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._language.specification import Specification
from pyddbp._language.tables import Categorical, Table
from pyddbp._limits import MAX_TABLE_ENTRIES
from pyddbp._results.result import Result
from pyddbp._traversal import post_order
from pyddbp._types import Array

#: `Model.infer`, which is handed down to the readers and writers that need an answer.
Infer: TypeAlias = Callable[..., Result]

#: Files give probabilities to as few as two digits. A row that is further from 1 than this is a mistake.
_MOST_ROUNDING = 0.02
_SINGLE_PRECISION = 1e-5


def check_table_size(entries: int, where: str) -> None:
    if entries > MAX_TABLE_ENTRIES:
        raise ResourceLimitError(
            f"{where}: the tables have {entries:,} entries and the limit is {MAX_TABLE_ENTRIES:,}. "
            "Give the node fewer parents or states."
        )


def not_probabilities(rows: Array) -> Array:
    """Which rows miss a sum of 1 by more than rounding to their own number of digits can explain."""
    with np.errstate(all="ignore"):
        excess, allowed = np.abs(rows.sum(axis=1) - 1), np.full(len(rows), _SINGLE_PRECISION)
        for digits in range(6, 1, -1) if excess.max() >= _SINGLE_PRECISION else ():
            is_rounded = (np.abs(np.round(rows, digits) - rows) < 1e-7 * rows + 1e-15).all(axis=1)
            allowed[is_rounded] = np.clip(rows.shape[1] * 0.5 * 10.0**-digits, _SINGLE_PRECISION, _MOST_ROUNDING)
        # The bound itself is out of reach of rounding, and 0.5, 0.49 is a slip.
        return ~(excess < allowed * (1 - 1e-6)) | (rows < 0).any(axis=1)


def add_table(model: Specification, name: str, parents: Sequence[str], labels: Sequence[str], rows: Array) -> None:
    """Add a labelled node, given a row of weights for each combination of its parents' labels."""
    rows = rows / rows.sum(axis=1, keepdims=True)
    if parents:
        model.add(name, Table([model[parent] for parent in parents], list(labels), rows))
    else:
        model.add(name, Categorical(dict(zip(labels, rows[0].tolist(), strict=True))))


def parents_first(parents: Mapping[str, Iterable[str]], where: str) -> list[str]:
    """The names in an order that has each after its parents, and otherwise keeps close to the given one."""
    try:
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        raise ModelError(f"{where}: {' -> '.join(error.args[1])} is a cycle. Remove one of its links.") from None
    return post_order(list(parents), parents.__getitem__)
