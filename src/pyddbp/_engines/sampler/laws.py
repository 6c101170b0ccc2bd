"""Forms that are drawn whole, from one score, through a numerical law: aggregates, cuts and margins."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._aggregate.reduction import FormSolver
from pyddbp._aggregate.rows import FormRows
from pyddbp._engines.sampler.claims import claim_counts, simulate_aggregate
from pyddbp._engines.sampler.law_tables import TABLE_ERROR, LawTable, smearing_error, tabulate
from pyddbp._errors import ResourceLimitError
from pyddbp._language import core
from pyddbp._program.domain import Domain
from pyddbp._program.rewriting import as_template
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.frame import Frame, Live

#: A law's lattices get their usual tolerance, and no tighter one, for so few cells.
_RESOLUTION = 64
#: Rows that are tabulated together share their points, so they must be few.
_ROWS_AT_ONCE = 24
#: Nominal nanoseconds: for one call of a law, each table, each row of points, and each group of draws.
_CALL_COST, _TABLE_COST, _POINT_COST, _GROUP_COST = 2e7, 3e6, 5e4, 2e4
#: Tables for one form. An aggregate that a first batch shows to need a quarter of them is simulated instead.
MAX_TABLES = 2000
#: Points that are computed for each row, rather than read from its table.
_FEW_POINTS = 200
#: Plain draws simulate up to this many claims each, which is exact and needs no table.
_FEW_CLAIMS = 500

Group = tuple[tuple[float, ...], Array]


class WholeLaw:
    """`by_claims` is the same aggregate, ready to simulate. With `draws_count`, its count is drawn first here too."""

    def __init__(
        self,
        form: core.Form,
        node: str,
        solve_form: FormSolver,
        rtol: float,
        domain: Domain,
        by_claims: core.Aggregate | None = None,
        draws_count: bool = False,
    ) -> None:
        self._form, self._node, self._domain, self._by_claims = form, node, domain, by_claims
        self._inputs: list[core.Form] = []
        if draws_count:
            assert by_claims is not None and isinstance(form, core.Aggregate)
            self._inputs.append(by_claims.count)
            form = core.Aggregate(form.kind, core.Ref("0"), as_template(form.severity, self._inputs))
        else:
            # Many combinations of causes may give an input the same value.
            form = as_template(form, self._inputs)
        self._law = FormLaw(form, node, solve_form, rtol / 2)
        self._tables: dict[tuple[float, ...], LawTable | None] = {}
        self._points: dict[tuple[tuple[float, ...], float], tuple[float, float]] = {}
        self._simulates: bool | None = None
        #: In the units of rtol.
        self.error = 0.0
        #: Whether its own marginal is wanted. In a sum with other draws, single point masses do not show.
        self.is_read = False

    def at_score(self, frame: Frame, scores: Array, live: Live = True, wanted: Live = True) -> Array:
        if self._by_claims is not None and self._should_simulate(frame, self._by_claims):
            return simulate_aggregate(frame, self._by_claims, live, wanted)
        values = np.full(frame.size, np.nan)
        for table, rows in self._with_tables(frame, self._groups(frame, live, wanted), live):
            values[rows] = table.at_score(scores[rows])
        return values

    @property
    def inputs(self) -> list[core.Form] | None:
        """What picks a table, or None if the claims are simulated. That is known once the law has been drawn from."""
        return None if self._simulates else self._inputs

    def table(self, frame: Frame, inputs: Sequence[float]) -> LawTable | None:
        found = self._with_tables(frame, [(tuple(inputs), np.zeros(1, np.intp))], False)
        return next((table for table, _ in found), None)

    def at_inputs(self, frame: Frame, inputs: Sequence[Array], scores: Array) -> Array:
        """`scores` may have several rows, which share the inputs of their column."""
        values = np.full(scores.shape, np.nan)
        for table, rows in self._with_tables(frame, _grouped(frame, inputs, True), False):
            values[..., rows] = table.at_score(scores[..., rows])
        return values

    def score_of(self, frame: Frame, x: Any) -> Array:
        x, scores = frame.full(x), np.full(frame.size, np.nan)
        for table, rows in self._with_tables(frame, self._groups(frame, False, np.isfinite(x)), False):
            scores[rows] = table.score_of(x[rows])
        return scores

    def point(self, frame: Frame, x: Any, live: Live = True) -> Array:
        """The mass and the density at x."""
        x, found = frame.full(x), np.zeros((2, frame.size))
        groups, places = self._groups(frame, live, np.isfinite(x)), np.unique(x[np.isfinite(x)])
        if len(places) > min(_FEW_POINTS, frame.size // 4 + 1):
            for table, rows in self._with_tables(frame, groups, live):
                found[:, rows] = table.point(x[rows])
            return found
        self._compute_points(frame, [key for key, _ in groups], places)
        for key, rows in groups:
            known = np.array([self._points[key, place] for place in places.tolist()])
            found[:, rows] = known[places.searchsorted(x[rows])].T
        self._explain(frame, np.isnan(found[0]) & live)
        return found

    def atoms(self) -> list[Array]:
        """The places of the point masses in the tables so far."""
        return [table.atoms() for table in self._tables.values() if table]

    def _should_simulate(self, frame: Frame, form: core.Aggregate) -> bool:
        if self._simulates is None:
            probe = frame.subframe(np.arange(4096) % frame.size, form)
            claims = np.nan_to_num(claim_counts(probe, form, False)).mean()
            is_cheap = frame.simulator.is_plain and claims <= _FEW_CLAIMS
            self._simulates = is_cheap or len(self._groups(probe, False, True)) > MAX_TABLES / 4
        return self._simulates

    def _groups(self, frame: Frame, live: Live, wanted: Live) -> list[Group]:
        """Each distinct row of inputs, with the draws that have it."""
        # An input may belong to a branch that is not taken, so only the law can tell whether it is valid.
        inputs = [frame.full(frame.value(form, core.is_random(form) & live)) for form in self._inputs]
        return _grouped(frame, inputs, wanted)

    def _rows(self, keys: list[tuple[float, ...]], deep: bool) -> FormRows:
        columns = np.reshape(keys, (len(keys), -1)).T
        named = {str(k): np.where(column == -np.inf, np.nan, column) for k, column in enumerate(columns)}
        return self._law.rows(named, _RESOLUTION, deep)

    def _with_tables(self, frame: Frame, groups: list[Group], live: Live) -> Iterator[tuple[LawTable, Array]]:
        missing = [key for key, _ in groups if key not in self._tables]
        self._check_size(len(self._tables) + len(missing), MAX_TABLES)
        for start in range(0, len(missing), _ROWS_AT_ONCE):
            keys = missing[start : start + _ROWS_AT_ONCE]
            law = self._rows(keys, deep=False)
            self._tables.update(zip(keys, tabulate(law, self._domain), strict=True))
            self.error = max(self.error, law.error, TABLE_ERROR, self.is_read and smearing_error(law))
            frame.simulator.fixed_work += _CALL_COST + _TABLE_COST * len(keys)
        invalid = np.zeros(frame.size, bool)
        for key, rows in groups:
            if table := self._tables[key]:
                yield table, rows
            else:
                invalid[rows] = True
        self._explain(frame, invalid & live)

    def _compute_points(self, frame: Frame, keys: list[tuple[float, ...]], places: Array) -> None:
        keys = [key for key in keys if any((key, place) not in self._points for place in places.tolist())]
        if not keys:
            return
        self._check_size(len(self._points) // len(places) + len(keys), 50 * MAX_TABLES)
        law = self._rows(keys, deep=True)
        found = np.where(law.valid[:, None, None], np.stack(law.point(places), axis=-1), np.nan)
        for key, pairs in zip(keys, found.tolist(), strict=True):
            self._points.update(((key, place), pair) for place, pair in zip(places.tolist(), pairs, strict=True))
        self.error = max(self.error, law.error)
        frame.simulator.fixed_work += _CALL_COST + _POINT_COST * len(keys) * (1 + len(places) / 20)

    def _check_size(self, size: int, limit: int) -> None:
        if size > limit:
            names = ", ".join(map(repr, dict.fromkeys(core.names_in(self._form))))
            raise ResourceLimitError(
                f"Node {self._node!r}: the sampler would need its distribution for more than {limit:,} values of "
                f"{names}. Make those discrete, or use another method."
            )

    def _explain(self, frame: Frame, invalid: Array) -> None:
        """Find which parameter is out of range."""
        if not invalid.any():
            return
        rows, names = np.flatnonzero(invalid), dict.fromkeys(core.names_in(self._form))
        probe = frame.subframe(rows, self._form)
        for part in core.walk(self._form):
            if isinstance(part, core.Aggregate) and not core.is_random(part.count):
                claim_counts(probe, part, True)
            elif isinstance(part, core.Draw) and not any(map(core.is_random, part.parameters)):
                probe.parameters(part, True)
        frame.adopt(probe, rows)
        frame.complain(
            invalid,
            lambda row: (
                "its parameters are out of range"
                + "".join(f", with {name} = {frame.full(frame.nodes[name])[row]:g}" for name in names)
                + ". Keep them in range, with max, min or Truncated."
            ),
        )


def _grouped(frame: Frame, inputs: Sequence[Array], wanted: Live) -> list[Group]:
    keys, chosen = np.reshape(inputs, (-1, frame.size)), np.flatnonzero(frame.full(wanted))
    keys[np.isnan(keys)] = -np.inf
    if inputs:
        chosen = chosen[np.lexsort(keys[:, chosen])]
    starts = np.flatnonzero((keys[:, chosen[1:]] != keys[:, chosen[:-1]]).any(axis=0)) + 1
    frame.spend(100 + 80 * len(inputs))
    frame.simulator.spend(_GROUP_COST * len(starts))
    return [(tuple(keys[:, rows[0]].tolist()), rows) for rows in np.split(chosen, starts) if rows.size]
