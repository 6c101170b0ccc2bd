"""Likelihood tables, in logarithms: many data, or one surprising datum, would underflow otherwise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from pyddbp._discretize.cells.points import CERTAIN, Frame
from pyddbp._discretize.factors.bound_laws import FamilyLaw, Rows, TemplateLaw
from pyddbp._discretize.factors.condense import condensed
from pyddbp._discretize.factors.conditionals import flatness
from pyddbp._discretize.factors.normal_data import is_averaged, normal_log_likelihood
from pyddbp._discretize.lowering.factor_graph import Branch, Likelihood
from pyddbp._kernels.spread import level_set
from pyddbp._language.question import Between, Exactly, clear_of_ties
from pyddbp._rounding import equal
from pyddbp._types import Array

_BLOCK_ENTRIES = 250_000
#: How far a log likelihood may fall from its peak to the next cell during the search.
_STEEPEST = 6.0
#: Evidence with less probability than this could be mistaken for a compound law's rounding noise.
FAINT = 1e-7


class LogLikelihood:
    """The table of one likelihood.

    Where a datum could come from a point mass or from a density, the density counts `exp(log_sliver)` times: not
    at all at first, and very little if the point masses alone turn out to be impossible.
    """

    def __init__(self, likelihood: Likelihood, frame: Frame, log_sliver: float) -> None:
        self._frame, self._log_sliver = frame, log_sliver
        #: Whether a point mass and a density met.
        self.is_mixed = False
        #: Whether a compound law was read so far out that its noise may matter.
        self.is_faint = False
        #: Whether the table holds the values at the cells' middles, and not their means.
        self.is_at_middles = False
        seen, branches = likelihood.seen, likelihood.branches
        if seen is None:
            weight = branches[0].arguments[0].evaluate(frame.middles)
            frame.met_invalid |= bool(np.isnan(weight).any())
            table = np.log(np.fmax(weight, 0.0))
        elif isinstance(seen, Between):
            table = self._of_range(branches, seen)
        else:
            table = self._of_values(branches, np.array([seen.value]) if isinstance(seen, Exactly) else seen)
        self.table: Array = np.where(np.isnan(table), -np.inf, table) if np.isnan(np.max(table)) else table

    def _of_range(self, branches: tuple[Branch, ...], seen: Between) -> Any:
        if not (math.isfinite(seen.low) or math.isfinite(seen.high)):
            return 0.0
        pairs = zip(branches, self._frame.branch_weights(branches), strict=True)
        chance = partial(chance_within, seen=seen)
        table = np.fmax(sum(self._frame.average(branch, weight, 1, chance)[..., 0] for branch, weight in pairs), 0.0)
        self.is_faint = any(isinstance(branch.law, TemplateLaw) for branch in branches) and table.max() < FAINT
        return np.log(table)

    def _of_values(self, branches: tuple[Branch, ...], values: Array) -> Any:
        frame = self._frame
        if len(branches) == 1 and branches[0].weight.is_constant and is_averaged(branches[0]):
            return normal_log_likelihood(branches[0], frame, values)
        self.is_at_middles = len(values) > 1
        per_datum = any(term.per_datum for branch in branches for term in branch.terms)
        single = len(values) == 1
        values, counts = condensed(values, branches)
        total: Any = 0.0
        for data in self._blocks(len(values)):
            masses, densities = [], []
            for branch, log_weight in zip(branches, self._log_weights(branches, data, per_datum), strict=True):
                mass, density = self._at(branch, values[data], data, averaged=single)
                masses += [] if mass is None else [np.where(log_weight > -np.inf, mass + log_weight, -np.inf)]
                densities += [] if density is None else [np.where(log_weight > -np.inf, density + log_weight, -np.inf)]
            total = total + (self._combined(masses, densities) * counts[data]).sum(axis=-1)
        return total

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(_BLOCK_ENTRIES // math.prod(self._frame.shape), 1)
        return (slice(start, start + size) for start in range(0, count, size))

    def _middles(self) -> dict[int, Array]:
        return {parent: middles[..., None] for parent, middles in self._frame.middles.items()}

    def _log_weights(self, branches: tuple[Branch, ...], data: slice, per_datum: bool) -> list[Any]:
        if per_datum:
            return [np.log(branch.weight.evaluate(self._middles(), data)) for branch in branches]
        return [np.log(weight)[..., None] for weight in self._frame.branch_weights(branches)]

    def _combined(self, masses: list[Array], densities: list[Array]) -> Array:
        mass, density = (reduce(np.logaddexp, parts) if parts else None for parts in (masses, densities))
        if mass is None or density is None:
            return density if mass is None else mass  # type: ignore[return-value]
        has_mass = (mass > -np.inf).reshape(-1, mass.shape[-1]).any(axis=0)
        self.is_mixed |= bool((has_mass & (density > -np.inf)).any())
        return np.where(has_mass, np.logaddexp(mass, density + self._log_sliver), density)

    def _at(self, branch: Branch, values: Array, data: slice, averaged: bool) -> tuple[Any, Any]:
        """The log mass and the log density of each datum, along a last axis. None stands for nothing."""
        frame, law = self._frame, branch.law
        if law is None:
            (term,) = branch.arguments
            if term.per_datum or not averaged:
                hit = equal(term.evaluate(self._middles(), data), values)
                return np.log(1.0 * hit), None
            value, step = float(values[0]), term.domain.step
            if step and abs(value / step - round(value / step)) > 1e-9:
                return np.full(1, -np.inf), None
            corners = frame.corners(term, open_pins=True)
            frame.met_invalid |= bool(np.isnan(corners).any())
            pair = level_set(corners, value, step, flatness(term))
            return np.log(pair[0]).reshape(*frame.shape, 1), np.log(pair[1]).reshape(*frame.shape, 1)
        if isinstance(law, FamilyLaw):
            height = self._family_height(branch, law, values, data, averaged)
            return (height, None) if law.family.discrete else (None, height)
        if any(term.per_datum for term in branch.arguments):
            pairs = [self._one_with_covariates(branch, data.start + k, value) for k, value in enumerate(values)]
            both = np.stack(pairs, axis=-1).reshape(*pairs[0].shape[:-1], 2, -1)
        else:
            both = frame.average(branch, CERTAIN, 2 * len(values), lambda rows: np.hstack(rows.point(values)))
            both = both.reshape(*both.shape[:-1], 2, -1)
        heights = (both[..., 0, :] + both[..., 1, :] * np.abs(values)).reshape(-1, len(values))
        self.is_faint |= isinstance(law, TemplateLaw) and heights.max(axis=0).min() < FAINT
        return np.log(both[..., 0, :]), np.log(both[..., 1, :])

    def _one_with_covariates(self, branch: Branch, datum: int, value: float) -> Array:
        rows, shape = self._frame.bind(branch, self._frame.middles, slice(datum, datum + 1))
        self._frame.met_invalid |= not rows.valid.all()
        return (np.hstack(rows.point(np.array([value]))) * rows.valid[:, None]).reshape(*shape, 2)

    def _family_height(self, branch: Branch, law: FamilyLaw, values: Array, data: slice, averaged: bool) -> Any:
        frame, family = self._frame, law.family
        if averaged and is_averaged(branch):
            return np.asarray(normal_log_likelihood(branch, frame, values))[..., None]
        middles = self._middles()
        parameters = [term.evaluate(middles, data) for term in branch.arguments]
        valid = family.valid(*parameters)
        frame.met_invalid |= not np.all(valid)
        height = np.where(valid, family.logpdf(values, *parameters), -np.inf)
        if (
            averaged
            and 1 <= len(frame.spreading(*branch.arguments)) <= 2
            and not any(t.per_datum for t in branch.arguments)
        ):
            mean = frame.average(branch, CERTAIN, 1, lambda rows: rows.point(values)[0 if family.discrete else 1])
            # Where the mean underflows, the height at the middle still points the way.
            height = np.where(mean > 1e-280, np.log(mean), np.minimum(height, math.log(1e-280)))
        return np.minimum(height, 700.0)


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
