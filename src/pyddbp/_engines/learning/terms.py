"""The logs of factors, for many values of the unknowns at once. Arrays are laid out as in formulas.py."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyddbp._engines.learning.fit import FitFactor
from pyddbp._engines.learning.formulas import CompiledFormulas, Values
from pyddbp._engines.learning.plates import Stacked
from pyddbp._language import core
from pyddbp._language.core import Call, Covariate, Draw, Form, Number
from pyddbp._language.folding import apply, constant_value
from pyddbp._laws.families import TruncatedFamily
from pyddbp._laws.quadrature import two_points
from pyddbp._program.algebra import of_records
from pyddbp._program.densities import QUICK
from pyddbp._program.likelihood import Reader, likelihood, log_between
from pyddbp._types import Array

#: Numbers in one array, enough to pay for Python's calls, and few enough to stay in the cache.
BLOCK = 1 << 16
#: Points at a time, at least, since NumPy's inner loops run along them.
_FEWEST_POINTS = 96
#: Fewer records than this are not worth sorting to find the equal ones.
_MANY_RECORDS = 24
#: Nominal nanoseconds: for one number through a plain family's formulas, through a dear one's, and for NumPy's calls.
_PLAIN_COST, _DEAR_COST, _CALL_COST = 10.0, 60.0, 1.5e5
#: And for adding in one component of a mixture.
_MIXING_COST = 15.0


class LogTerm:
    """A factor whose records each count some number of times, and belong to a group."""

    def __init__(self, factor: FitFactor, owners: Array, counts: Array, effects: tuple[str, ...]) -> None:
        self.factor, self._owners, self._counts = factor, owners, factor.power * counts
        self._formulas, self._effects = CompiledFormulas(effects), [name for name in factor.names() if name in effects]
        self._is_plain = bool((self._counts == 1).all() and (np.diff(owners) == 1).all())
        parts = core.walk(factor.forms[0])
        families = [part.family.name for part in parts if isinstance(part, Draw)]
        each = sum(_PLAIN_COST if name in QUICK else _DEAR_COST for name in families) + 0.2 * len(parts)
        each += _MIXING_COST * sum(len(part.components) for part in parts if isinstance(part, core.Mix))
        #: Nominal nanoseconds for one point, and for a call.
        self.cost, self.overhead = each * len(owners), _CALL_COST * max(len(families), 1)

    def add_to(self, total: Array, values: Values) -> None:
        step = max(1, BLOCK * total.shape[-2] // total.size)
        for start in range(0, len(self._owners), step):
            records = slice(start, start + step)
            owners, counts = self._owners[records], self._counts[records]
            groups = slice(owners[0], owners[-1] + 1)
            own = {name: values[name][:, groups if self._is_plain else owners] for name in self._effects}
            logs = self._logs(self._formulas.reader({**values, **own}, records))
            if self._is_plain:
                total[..., groups, :] += logs
                continue
            logs = np.broadcast_to(logs, (*np.shape(logs)[:-2], len(owners), total.shape[-1]))
            if owners[0] == owners[-1]:
                total[..., owners[0], :] += counts @ logs
            else:
                firsts = np.flatnonzero(np.diff(owners, prepend=-1))
                total[..., owners[firsts], :] += np.add.reduceat(counts[:, None] * logs, firsts, axis=-2)

    def _logs(self, read: Reader) -> Any:
        first, *others = self.factor.forms
        if self.factor.kind == "weight":
            return np.log(read(first))
        if self.factor.kind == "between":
            return log_between(first, read(others[0]), read(others[1]), read)
        return likelihood(first, read(others[0]), read).log


def blocks(size: int, each: int) -> list[slice]:
    """So many points, in parts that take `each` numbers for a point."""
    step = max(_FEWEST_POINTS, BLOCK // each)
    return [slice(start, min(start + step, size)) for start in range(0, size, step)]


def terms_of(stacked: list[Stacked], effects: tuple[str, ...] = ()) -> list[LogTerm]:
    return [LogTerm(*part, effects) for factor, owners in stacked for part in _condensed(factor, owners)]


def _condensed(factor: FitFactor, owners: Array) -> Iterator[tuple[FitFactor, Array, Array]]:
    """Equal records are taken once. Those at a point mass go apart, so that only they pay for its tail probability."""
    if len(owners) < _MANY_RECORDS:
        yield factor, owners, np.ones(len(owners))
        return
    at_atom, law = np.zeros(len(owners), bool), factor.forms[0]
    if factor.kind == "at" and not isinstance(law, Draw):
        read = CompiledFormulas().reader(dict.fromkeys(factor.names(), np.ones(1)))
        at_atom |= np.ravel(likelihood(law, read(factor.forms[1]), read).is_atom)
    for is_atom in np.unique(at_atom):
        own = factor.changed(partial(of_records, records=(taken := at_atom == is_atom)))
        own_owners = owners[taken]
        firsts, kinds = _kinds(own.forms[:1], own_owners)
        scales = None if is_atom or factor.kind != "at" else _quadratic_in(own.forms[0], own.forms[1])
        if scales and isinstance(seen := own.forms[1], Covariate) and 3 * len(firsts) < len(kinds):
            nodes, counts = two_points(scales[0](seen.values), np.ones(len(kinds)), kinds)
            forms = of_records(own.forms[0], firsts.repeat(2)), Covariate(scales[1](nodes.T.ravel()))
            yield own._replace(forms=forms), own_owners[firsts].repeat(2), counts.T.ravel()
            continue
        firsts, kinds = _kinds(own.forms, own_owners)
        yield own.changed(partial(of_records, records=firsts)), own_owners[firsts], np.bincount(kinds).astype(float)


def _kinds(forms: Sequence[Form], owners: Array) -> tuple[Array, Array]:
    """One record of each kind, in the order of their owners, and each record's kind."""
    keys = np.array(
        [*(part.values for form in forms for part in core.walk(form) if isinstance(part, Covariate)), owners]
    )
    order = np.lexsort(keys)
    is_first = np.append(True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0))
    return order[is_first], (is_first.cumsum() - 1)[order.argsort()]


def _quadratic_in(law: Form, seen: Form) -> tuple[Any, Any] | None:
    """A function in which the log density is a parabola, and its inverse. Two records can then stand for many.

    All the values must lie within the law's range whatever the unknowns are, since two could not show that.
    """
    bounds: list[tuple[Any, Any]] = []
    while isinstance(law, Call) and law.operation in ("min", "max") and len(law.arguments) == 2:
        limit, inner = sorted(law.arguments, key=core.is_random)
        bounds, law = [*bounds, (seen, limit) if law.operation == "min" else (limit, seen)], inner
    if not isinstance(law, Draw):
        return None
    family = law.family
    if isinstance(family, TruncatedFamily):
        family, bounds = family.base, [*bounds, (law.parameters[-2], seen), (seen, law.parameters[-1])]
    bounds += [(Number(1e-300), seen)] * (family.name == "LogNormal")
    if not all(np.all(constant_value(apply("le", *pair))) for pair in bounds):
        return None
    return {"Normal": (np.array, np.array), "LogNormal": (np.log, np.exp)}.get(family.name)
