"""Likelihood tables, in logarithms: many data, or one surprising datum, would underflow otherwise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.cells.points import CERTAIN, ParentCells
from pyddbp._discretize.factors.bound_laws import Rows
from pyddbp._discretize.factors.closed_forms import ClosedForm, Component, components_of, log_likelihood
from pyddbp._discretize.factors.condense import GROUPS, condensed, condensing_error, points_needed
from pyddbp._discretize.factors.conditionals import UNDERFLOWING, flatness
from pyddbp._discretize.factors.normal_data import is_averaged, normal_log_likelihood
from pyddbp._discretize.factors.peaks import shifts_to_peak, values_at
from pyddbp._discretize.lowering.factor_graph import Branch, EvidenceFactor
from pyddbp._discretize.lowering.terms import Term
from pyddbp._kernels.spread import level_set
from pyddbp._language.question import Between, Exactly, clear_of_ties
from pyddbp._laws.family import Family
from pyddbp._program.likelihood import LogLikelihood
from pyddbp._rounding import equal
from pyddbp._types import Array

#: Rows times data to work on at once, so that the arrays stay in the cache.
_BLOCK_ENTRIES = 250_000
#: How far a log likelihood may fall from its peak to the next cell during the search.
_STEEPEST = 6.0
#: Evidence with less probability than this could be mistaken for a compound law's rounding noise.
FAINT = 1e-7
#: A density with a pole at the datum counts for about the largest float.
_LOG_LARGEST = 700.0
#: Nominal nanoseconds for one datum in one row.
DATUM_WORK = 40
#: Data are condensed less while that is off by more than this share of rtol, and the table stays under this work.
_CONDENSING_SHARE, _MOST_DATA_WORK = 0.1, 2e9


class Tabulation(NamedTuple):
    """How a likelihood is to be tabulated."""

    rtol: float
    #: Where a datum could come from a point mass or from a density, the log of what the density counts for:
    #: nothing at first, and very little if the point masses alone turn out to be impossible.
    log_density_weight: float
    #: Whether a cell that may hide a peak gets that peak's height.
    as_envelope: bool
    #: The data in all likelihoods that have these parents.
    data: int


class LikelihoodTable:
    """The log of one likelihood, on its parents' cells."""

    def __init__(self, likelihood: EvidenceFactor, frame: ParentCells, rules: Tabulation) -> None:
        self._likelihood, self._frame, self._rules = likelihood, frame, rules
        #: Whether a point mass and a density met.
        self.is_mixed = False
        #: Whether a compound law was read so far out that its noise may matter.
        self.is_faint = False
        #: Whether the table holds the values at the cells' middles, and not their means.
        self.is_at_middles = False
        #: Whether some cell is wide enough to hide a peak.
        self.may_hide_peak = False
        seen, branches = likelihood.seen, likelihood.branches
        if seen is None:
            weight = branches[0].arguments[0].evaluate(frame.middles)
            frame.met_invalid |= bool(np.isnan(weight).any())
            table = np.log(np.fmax(weight, 0.0))
        elif isinstance(seen, Between):
            table = self._of_range(branches, seen)
        else:
            table = self._of_data(branches, np.array([seen.value]) if isinstance(seen, Exactly) else seen)
        self.table: Array = np.where(np.isnan(table), -np.inf, table) if np.isnan(np.max(table)) else table

    def _of_range(self, branches: tuple[Branch, ...], seen: Between) -> Any:
        if not (math.isfinite(seen.low) or math.isfinite(seen.high)):
            return 0.0
        pairs = zip(branches, self._frame.branch_weights(branches), strict=True)
        table = np.fmax(sum(self._chance(branch, weight, seen)[..., 0] for branch, weight in pairs), 0.0)
        self.is_faint = any(isinstance(branch.law, FormLaw) for branch in branches) and table.max() < FAINT
        return np.log(table)

    def _chance(self, branch: Branch, weight: Any, seen: Between) -> Array:
        chance = self._frame.average(branch, weight, 1, partial(chance_within, seen=seen))
        if isinstance(branch.law, Family) and math.isfinite(seen.high - seen.low):
            shifts = self._shifts_to_peak(branch, branch.law, np.array([(seen.low + seen.high) / 2]), slice(None))
            if shifts is not None:
                parameters = values_at(branch.arguments, self._frame.middles, slice(None))
                low, high = (branch.law.cdf(bound + shifts, *parameters) for bound in clear_of_ties(seen))
                return np.fmax(chance, (high - low) * (shifts != 0) * np.asarray(weight)[..., None])
        return chance

    def _shifts_to_peak(self, branch: Branch, law: Family | Component, values: Array, data: slice) -> Array | None:
        """Note whether a cell may hide a peak. If so, and the envelope is wanted, say how to move the data to it."""
        frame, is_alone = self._frame, self._rules.data == 1
        if not frame.spreading(*branch.arguments) or (is_alone and is_averaged(branch)):
            return None
        if not self._likelihood.is_mixture and (
            is_alone or np.isinf(law.tail_index(*values_at(branch.arguments, frame.middles, data))[0]).all()
        ):
            return None
        shifts = shifts_to_peak(frame, branch, law, values, data, self._rules.data)
        self.may_hide_peak |= shifts is not None
        if shifts is None or not self._rules.as_envelope:
            return None
        return np.rint(shifts) if law.discrete else shifts

    def _of_data(self, branches: tuple[Branch, ...], values: Array) -> Any:
        likelihood, frame, groups = self._likelihood, self._frame, GROUPS
        if len(branches) == 1 and branches[0].weight.is_constant and is_averaged(branches[0]):
            return normal_log_likelihood(branches[0], frame, values)
        self.is_at_middles = len(values) > 1
        while True:
            points, counts = condensed(likelihood, groups)
            table = self._of_points(branches, points, counts)
            if points is likelihood.tally[0] or (self.may_hide_peak and self._rules.as_envelope):
                return table
            # The error falls as the fourth power of a group's width.
            error, groups = condensing_error(likelihood, frame, table), 4 * groups
            work = DATUM_WORK * math.prod(frame.shape) * points_needed(likelihood, groups)
            if error <= _CONDENSING_SHARE * self._rules.rtol or work > _MOST_DATA_WORK:
                frame.error = max(frame.error, error)
                return table
            frame.extra_work += work

    def _of_points(self, branches: tuple[Branch, ...], values: Array, counts: Array) -> Any:
        total: Any = 0.0
        for data in self._blocks(len(values)):
            pairs = zip(branches, self._log_weights(branches, data), strict=True)
            parts = (self._at(branch, values[data], data, log_weight) for branch, log_weight in pairs)
            total = total + (self._leading(reduce(LogLikelihood.plus, parts)) * counts[data]).sum(axis=-1)
        return total

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(_BLOCK_ENTRIES // math.prod(self._frame.shape), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def _log_weights(self, branches: tuple[Branch, ...], data: slice) -> list[Any]:
        if len(branches) == 1 and branches[0].weight.is_constant:
            return [None]
        if self._likelihood.has_covariates:
            weights = values_at([branch.weight for branch in branches], self._frame.middles, data)
            return [np.log(np.fmax(weight, 0.0)) for weight in weights]
        return [np.log(weight)[..., None] for weight in self._frame.branch_weights(branches)]

    def _leading(self, found: LogLikelihood) -> Any:
        """Where any row has a point mass at a datum, the densities there count for next to nothing."""
        mass, density = np.atleast_1d(found.mass), found.density
        has_mass = (mass > -np.inf).reshape(-1, mass.shape[-1]).any(axis=0)
        if not has_mass.any():
            return density
        if not (has_mass & (density > -np.inf)).any():
            return mass if has_mass.all() else np.where(has_mass, mass, density)
        self.is_mixed = True
        return np.where(has_mass, np.logaddexp(mass, density + self._rules.log_density_weight), density)

    def _at(self, branch: Branch, values: Array, data: slice, log_weight: Any) -> LogLikelihood:
        """With the data along a last axis."""
        if branch.law is None:
            found = self._of_value(branch.arguments[0], values, data)
        elif isinstance(branch.law, FormLaw):
            found = self._of_numerical_law(branch, values, data)
        else:
            found = self._of_formula(branch, branch.law, values, data)
            found = self._with_peaks(found, branch, branch.law, values, data)
        return found if log_weight is None else found.times(log_weight)

    def _of_value(self, term: Term, values: Array, data: slice) -> LogLikelihood:
        frame = self._frame
        if term.per_datum or self.is_at_middles:
            return LogLikelihood(np.log(1.0 * equal(values_at([term], frame.middles, data)[0], values)))
        value, step = float(values[0]), term.domain.step
        if step and abs(value / step - round(value / step)) > 1e-9:
            return LogLikelihood()
        corners = frame.corners(term, open_pins=True)
        frame.met_invalid |= bool(np.isnan(corners).any())
        return LogLikelihood(*np.log(level_set(corners, value, step, flatness(term))).reshape(2, *frame.shape, 1))

    def _of_numerical_law(self, branch: Branch, values: Array, data: slice) -> LogLikelihood:
        if any(term.per_datum for term in branch.arguments):
            both = np.stack([self._of_record(branch, *record) for record in enumerate(values, data.start)], axis=-1)
        else:
            both = self._frame.average(branch, CERTAIN, 2 * len(values), lambda rows: np.hstack(rows.point(values)))
        mass, density = np.moveaxis(both.reshape(*both.shape[: len(self._frame.shape)], 2, -1), -2, 0)
        if step := branch.domain.step:
            # A lattice that is too long to list passes for a density, which must not yield to another row's mass.
            mass, density = mass + density * step * equal(np.rint(values / step) * step, values), 0 * density
        self.is_faint |= (mass + density * np.abs(values)).reshape(-1, len(values)).max(axis=0).min() < FAINT
        return LogLikelihood(np.log(mass), np.log(density))

    def _of_record(self, branch: Branch, record: int, value: float) -> Array:
        rows, shape = self._frame.bind(branch, self._frame.middles, slice(record, record + 1))
        self._frame.met_invalid |= not rows.valid.all()
        both = np.where(rows.valid[:, None], np.hstack(rows.point(np.array([value]))), 0.0)
        self._frame.error = max(self._frame.error, rows.error)
        return both.reshape(*shape, 2)

    def _finite(self, logs: Any) -> Any:
        """Invalid parameters have no likelihood, and a pole has a finite one."""
        if (logs if type(logs) is float else logs.max()) <= _LOG_LARGEST:
            return logs
        self._frame.met_invalid |= bool(np.isnan(logs).any())
        return np.minimum(np.fmax(logs, -np.inf), _LOG_LARGEST)

    def _of_formula(self, branch: Branch, law: Family | ClosedForm, values: Array, data: slice) -> LogLikelihood:
        """One datum is averaged over the cells of up to two parents. Otherwise their middles stand for them."""
        frame = self._frame

        def at_middles() -> LogLikelihood:
            found = log_likelihood(law, values, values_at(branch.arguments, frame.middles, data))
            return LogLikelihood(*map(self._finite, found[:2]))

        if self.is_at_middles or isinstance(law, ClosedForm):
            return at_middles()
        part = 0 if law.discrete else 1
        if is_averaged(branch):
            height = np.asarray(normal_log_likelihood(branch, frame, values))[..., None]
        elif self._likelihood.has_covariates or len(frame.spreading(*branch.arguments)) not in (1, 2):
            return at_middles()
        else:
            mean = frame.average(branch, CERTAIN, 1, lambda rows: rows.point(values)[part])
            height = self._finite(np.log(mean))
            if mean.min() <= UNDERFLOWING:
                # The height at the middle still points the way.
                height = np.where(mean > UNDERFLOWING, height, np.minimum(at_middles()[part], math.log(UNDERFLOWING)))
        return LogLikelihood(mass=height) if law.discrete else LogLikelihood(density=height)

    def _with_peaks(
        self, found: LogLikelihood, branch: Branch, law: Family | ClosedForm, values: Array, data: slice
    ) -> LogLikelihood:
        for component in components_of(law):
            if (shifts := self._shifts_to_peak(branch, component, values, data)) is not None:
                peaks = log_likelihood(law, values + shifts, values_at(branch.arguments, self._frame.middles, data))
                found = LogLikelihood(*map(partial(_raised, shifts != 0), found[:2], peaks))
        return found


def _raised(is_moved: Array, height: Any, peak: Any) -> Any:
    is_higher = is_moved & (height < peak) & (peak < np.inf)
    return np.where(is_higher, peak, height) if is_higher.any() else height


def chance_within(rows: Rows, seen: Between) -> Array:
    """Each row's chance of a range that has a finite bound, as a column."""
    bounds = np.array([bound for bound in clear_of_ties(seen) if math.isfinite(bound)])
    below, above = rows.tails(bounds, 0)
    if len(bounds) < 2:
        return above if math.isfinite(seen.low) else below
    return np.where(below[:, 1:] < above[:, :1], below[:, 1:] - below[:, :1], above[:, :1] - above[:, 1:])


def tempered(table: Array) -> tuple[Array, bool]:
    """Flatten a log likelihood whose peak is narrower than a cell, so that the search cannot lose a ridge."""
    peak: Any = np.unravel_index(table.argmax(), table.shape)
    drops = []
    for axis, place in enumerate(peak):
        if 0 < place < table.shape[axis] - 1:
            sides = table[(*peak[:axis], slice(place - 1, place + 2, 2), *peak[axis + 1 :])]
            drops.append(table[peak] - sides.mean())
    steepest = max((drop for drop in drops if math.isfinite(drop)), default=0.0)
    return (table * (_STEEPEST / steepest), True) if steepest > _STEEPEST else (table, False)
