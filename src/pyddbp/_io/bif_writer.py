"""Writing a discrete model in the Bayesian Interchange Format."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from graphlib import TopologicalSorter
from itertools import product
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pyddbp._errors import ModelError, ResourceLimitError, warn_of_data
from pyddbp._io.discrete import Infer, check_table_size
from pyddbp._language.core import Lookup, Member, Ref, is_list
from pyddbp._language.printing import listing, spell
from pyddbp._language.specification import Specification
from pyddbp._types import Array

_WORD = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]*")
#: A node that is not written as a table takes an inference for each row.
_MOST_COMPUTED_ROWS = 10_000
#: A node with more values than this is no table that other tools could use.
_MOST_STATES = 1000
#: Probability that a node's listed values may leave out, and the error that they may have, for a table to be exact.
_EXACT = 1e-9


class _Table(NamedTuple):
    parents: tuple[str, ...]
    states: list[Any]
    rows: Array


def as_bif(model: Specification, infer: Infer) -> str:
    for name in model._network.observed:
        _refuse(name, "is a set of observations")
    tables: dict[str, _Table] = {}
    for name in TopologicalSorter({name: model.parents(name) for name in model}).static_order():
        tables[name] = _table(model, name, tables, infer)
        check_table_size(sum(table.rows.size for table in tables.values()), f"Node {name!r}")
    if model.scenarios:
        warn_of_data(f"BIF holds no scenarios, so {listing(model.scenarios)} will not be in the file.")
    return "".join(f"{line}\n" for line in _lines({name: tables[name] for name in model}))


def _refuse(name: str, reason: str) -> NoReturn:
    raise ModelError(
        f"BIF holds only nodes with finite lists of states, and {name!r} {reason}. Save the model as .toml."
    )


def _table(model: Specification, name: str, known: dict[str, _Table], infer: Infer) -> _Table:
    form, labels, parents = model._definitions().nodes[name], model.labels(name), model.parents(name)
    if isinstance(form, Member) or is_list(form):
        _refuse(name, "is a list" if is_list(form) else "is part of a joint distribution")
    sizes = [len(known[parent].states) for parent in parents]
    if labels and isinstance(form, Lookup) and all(isinstance(p, Ref) and model.labels(p.name) for p in form.parents):
        return _Table(parents, list(labels), form.probabilities.reshape(-1, len(labels)))
    if math.prod(sizes) > _MOST_COMPUTED_ROWS:
        raise ResourceLimitError(
            f"Node {name!r}: its table would have {math.prod(sizes):,} rows to compute, and the limit is "
            f"{_MOST_COMPUTED_ROWS:,}. Give it fewer parents, or save the model as .toml."
        )
    rows = []
    for states in product(*(known[parent].states for parent in parents)):
        marginal = infer(model, query=name, do=dict(zip(parents, states, strict=True)))[name]
        if not labels and not all(map(math.isfinite, marginal.support())):
            _refuse(name, "has no bound")
        try:
            rows.append(marginal.probabilities)
        except ModelError:
            _refuse(name, "is continuous")
        if max(abs(1 - math.fsum(rows[-1].values())), marginal.error) > _EXACT or len(rows[-1]) > _MOST_STATES:
            _refuse(name, "is continuous, has too many values or can only be approximated")
    values: list[Any] = list(labels or sorted({value for row in rows for value in row}))
    return _Table(parents, values, np.array([[row.get(value, 0.0) for value in values] for row in rows]))


def _lines(tables: dict[str, _Table]) -> Iterator[str]:
    states = {name: list(map(_word, table.states)) for name, table in tables.items()}
    yield from ("network unknown {", "}")
    for name, listed in states.items():
        yield from (f"variable {_word(name)} {{", f"  type discrete [ {len(listed)} ] {{ {', '.join(listed)} }};", "}")
    for name, (parents, _, rows) in tables.items():
        yield f"probability ( {_word(name)}{' | ' if parents else ''}{', '.join(map(_word, parents))} ) {{"
        for given, row in zip(product(*(states[parent] for parent in parents)), rows.tolist(), strict=True):
            start = f"({', '.join(given)})" if parents else "table"
            yield f"  {start} {', '.join(map(repr, row))};"
        yield "}"


def _word(name: str | float) -> str:
    text = name if isinstance(name, str) else spell(name)
    if _WORD.fullmatch(text):
        return text
    if '"' in text or not text.isprintable() or not text.strip():
        raise ModelError(f"BIF cannot hold the name or label {text!r}. Rename it, or save the model as .toml.")
    return f'"{text}"'
