"""One line's cells: intervals and point masses, in the order of its values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pyddbp._discretize.cells.partition import outer_edges
from pyddbp._discretize.cells.seeding import guide_points, inner_jumps, pooled_layout
from pyddbp._discretize.factors.bound_laws import NOTHING, Rows
from pyddbp._engines.interface import Settings
from pyddbp._engines.slices.conditional import Conditional
from pyddbp._engines.slices.evidence import Likelihood, kinks
from pyddbp._engines.slices.slicing import Slices
from pyddbp._engines.slices.spacing import DEPTH, RoughMasses, spaced, towards_bounds, with_places
from pyddbp._engines.slices.study import SlicedQuestion
from pyddbp._errors import Unsuited
from pyddbp._kernels.intervals import between_edges
from pyddbp._language.core import Form, Member
from pyddbp._types import Array

#: The normal score of `DEPTH`.
_REACH = 8.3
#: The most point masses of a line that has nothing else, and of one that has a density between them.
_MOST_ATOMS, _MOST_AMID_DENSITY = 2048, 128
#: An observed value stands for a cell around it that is this share of its neighbours' width.
_SLIVER = 1e-4


class Partition(NamedTuple):
    #: Of the intervals alone, and the order that sorts the intervals and then the point masses.
    edges: Array
    order: Array
    lows: Array
    highs: Array
    #: Whether each cell begins a smooth stretch.
    is_first: Array
    likelihood: Array
    #: Whether the likelihood weighs slivers that stand for points.
    is_pinned: bool = False


class Line:
    def __init__(self, name: str, study: SlicedQuestion, survey: Slices, settings: Settings) -> None:
        portfolio = study.portfolio
        form, domain = portfolio.draws[name], portfolio.domains[name]
        self.name, self.domain = name, domain
        self._law = Conditional(name, form.joint.margins[form.index] if isinstance(form, Member) else form, settings)
        self.is_fixed, self.has_dear_rows = self._law.is_fixed, self._law.has_dear_rows
        rows, row = self._law.bind(portfolio.formulas.evaluator(survey.causes), len(survey.log_weights))
        weights = (
            np.ones(1) if self.is_fixed else np.bincount(row, np.exp(survey.log_weights - survey.log_weights.max()))
        )
        weights /= weights.sum()
        self._atom_limit, self.atoms, self._sketch = self._parts(rows, weights)
        #: The greatest error that the law has reported of itself.
        self.error = 0.0
        findings, has_density = study.findings(name), self._sketch is not None
        self._likelihood = Likelihood(findings, has_density) if findings else None
        curves = [form for form in study.forms[name] if has_density and not study.varies(form)]
        breaks = [self.atoms, *(kinks(portfolio.formulas.written_out(form)) for form in curves)]
        breaks.append(inner_jumps(rows.breaks(), domain) if has_density else NOTHING)
        self._breaks = np.concatenate([*breaks, self._likelihood.bounds if self._likelihood else NOTHING])

    @property
    def is_seen(self) -> bool:
        return self._likelihood is not None

    @property
    def is_smoothed(self) -> bool:
        """Whether it takes so many separate values that they are spread over intervals."""
        return not self._atom_limit

    def _parts(self, rows: Rows, weights: Array) -> tuple[int, Array, RoughMasses | None]:
        """The limit on point masses, their places, and a sketch of the rest."""
        limit, (atoms, masses) = _MOST_ATOMS, rows.atoms(_MOST_ATOMS)
        if atoms.size and np.abs(masses.sum(axis=1) - 1).max() < 1e-11:
            return limit, atoms[masses.max(axis=0) > DEPTH], None
        if self.domain.step:
            limit, atoms = 0, NOTHING
        elif len(atoms) > _MOST_AMID_DENSITY:
            raise Unsuited
        coarse = pooled_layout([guide_points(rows, weights, _REACH)], self.domain, _REACH, are_draws=True).edges
        points = np.interp(np.arange(0, len(coarse) - 0.9, 0.25), np.arange(len(coarse)), coarse)
        points = towards_bounds(points, *outer_edges(self.domain), coarse[len(coarse) // 2])
        return limit, atoms, RoughMasses(points, weights @ _between(*rows.tails(points, limit)))

    def cut(self, step: float, focus: RoughMasses | None) -> Partition:
        edges, breaks, spikes = NOTHING, self._breaks, self._likelihood.spikes if self._likelihood else NOTHING
        if self._sketch is not None:
            edges = spaced(self._sketch, step, breaks, focus)
            if self.is_smoothed:
                edges = np.unique(np.floor(edges / self.domain.step) + 0.5) * self.domain.step
        partition = self._laid_out(edges)
        if spikes.size and not partition.likelihood.any():
            assert self._likelihood is not None
            at = np.searchsorted(edges, spikes).clip(1, len(edges) - 2)
            half = _SLIVER * np.minimum(edges[at + 1] - edges[at], edges[at] - edges[at - 1])
            partition = self._laid_out(with_places(np.setdiff1d(edges, edges[at]), [spikes - half, spikes + half]))
            cell = np.searchsorted(partition.highs, spikes)
            partition.likelihood[cell], partition.is_first[cell] = self._likelihood.heights / (2 * half), True
            return partition._replace(is_pinned=True)
        return partition

    def _laid_out(self, edges: Array) -> Partition:
        lows, highs = np.append(edges[:-1], self.atoms), np.append(edges[1:], self.atoms)
        order = np.lexsort((highs, lows))
        lows, highs = lows[order], highs[order]
        is_first = lows == highs
        is_first[np.searchsorted(0.5 * (lows + highs), self._breaks).clip(max=len(lows) - 1)] = True
        is_first[1:] |= (lows == highs)[:-1]
        is_first[0] = True
        likelihood = self._likelihood.between(lows, highs) if self._likelihood else np.ones(len(lows))
        return Partition(edges, order, lows, highs, is_first, likelihood)

    def masses(self, partition: Partition, value_of: Callable[[Form], Any], size: int) -> tuple[Array, Array]:
        """[rows, cells] with the copula left aside, and each slice's row."""
        rows, row = self._law.bind(value_of, size)
        parts = [_between(*rows.tails(partition.edges, self._atom_limit))] if partition.edges.size else []
        if self._atom_limit and (self.atoms.size or not self.is_fixed):
            places, masses = rows.atoms(self._atom_limit)
            at = np.searchsorted(self.atoms, places).clip(max=len(self.atoms) - 1)
            is_known = self.atoms[at] == places if self.atoms.size else np.zeros(len(places), bool)
            parts.append(np.zeros((len(masses), len(self.atoms))))
            parts[-1][:, at[is_known]] = masses[:, is_known]
        self.error = max(self.error, rows.error)
        return np.hstack(parts)[:, partition.order], row


def _between(below: Array, above: Array) -> Array:
    return between_edges(below, above, True, below.shape[1] - 1)
