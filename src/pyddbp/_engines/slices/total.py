"""The cells in which a total is read, and the evidence on it."""

from __future__ import annotations

import math

import numpy as np

from pyddbp._discretize.factors.bound_laws import NOTHING
from pyddbp._engines.slices.chain import LineCells, TotalReading
from pyddbp._engines.slices.evidence import Likelihood, kinks
from pyddbp._engines.slices.lines import PortfolioLines
from pyddbp._engines.slices.readout import CellPosterior
from pyddbp._engines.slices.spacing import RoughMasses, spaced, towards_bounds, with_places
from pyddbp._engines.slices.study import SlicedQuestion
from pyddbp._engines.slices.sweep import Sweep
from pyddbp._errors import Unsuited
from pyddbp._language.core import Ref
from pyddbp._program.domain import Domain
from pyddbp._rounding import merge
from pyddbp._types import Array

#: A total on a lattice is computed point by point, if it has no more points than this.
_LONGEST_LATTICE = 2**16
#: The step of the first edges, in the inverse sinh of the distance from the centre; and of later ones, at fineness 1.
_FIRST_STEP, _STEP = 0.15, 0.2
#: The density may jump at a point mass. So many of the heaviest get edges.
_MOST_JUMPS = 16


class TotalCells:
    """`values` are the lines' in slices that span the causes."""

    def __init__(
        self, study: SlicedQuestion, lines: PortfolioLines, values: Array, centre: float, spread: float
    ) -> None:
        portfolio, self._study, self._spread = study.portfolio, study, spread
        self._domain = domain = Domain() if study.total is None else portfolio.domains[study.total]
        self._causes = {name: own[:1] for name, own in study.slicing.survey().causes.items()}
        widths = np.abs(values[..., 1:]).sum(axis=2)
        low = np.minimum.reduceat(values[..., 0] - widths, lines.starts[:-1], axis=1).sum(axis=1).min()
        high = np.maximum.reduceat(values[..., 0] + widths, lines.starts[:-1], axis=1).sum(axis=1).max()
        is_atomic = not widths.any() and not any(map(study.moves, study.addends.values()))
        self._step = 1.0 if study.total is None else domain.step * is_atomic
        if self._step and (high - low) / self._step > _LONGEST_LATTICE:
            self._step = 0.0
        if domain.step and not is_atomic:
            raise Unsuited
        findings = [] if study.total is None else study.findings(study.total)
        self.likelihood = Likelihood(findings, not is_atomic) if findings else None
        self.has_spikes, self._breaks = False, NOTHING
        if self._step:
            self._first = self._step * (np.arange(round(low / self._step) - 1, round(high / self._step) + 1) + 0.5)
            return
        after = [name for name in study.wanted if name in portfolio.stems and name not in study.terms]
        self._is_read = bool(after)
        places = [
            kinks(portfolio.formulas.written_out(Ref(name), study.total or "")) for name in after if not is_atomic
        ]
        breaks = np.concatenate([NOTHING, *places, self.likelihood.bounds if self.likelihood else NOTHING])
        self._breaks = breaks[(breaks >= domain.low) & (breaks <= domain.high)]
        scale = spread or high - low or 1.0
        reach = np.arcsinh(4 * (np.array([low, high]) - centre) / scale + [-1.0, 1.0])
        points = centre + scale * np.sinh(np.arange(reach[0], reach[1], _FIRST_STEP))
        self._first = towards_bounds(points, domain.low, domain.high, centre)
        if not self._is_read:
            self._first = self._first[[0, len(self._first) // 2, -1]]

    def cells_of(self, lines: PortfolioLines) -> tuple[LineCells, Array]:
        """Also `Sweeping.is_atom`."""
        study = self._study
        values = lines.values(study.addends, self._causes)[0]
        is_atom: Array = np.count_nonzero(values[:, 1:], axis=1) == 0
        if any(map(study.varies, study.addends.values())):
            spanned = lines.values(study.addends, study.slicing.survey().causes)
            is_atom = np.count_nonzero(spanned[..., 1:], axis=(0, 2)) == 0
            for name in (name for name, form in study.addends.items() if study.moves(form)):
                is_atom[lines.spans[name]] &= np.ptp(spanned[:, lines.spans[name], 0], axis=0) == 0
        return lines.cells(values, self._step), is_atom

    def take_spikes(self) -> bool:
        """Weigh densities from now on, since no point mass meets the evidence. Whether that changes anything."""
        is_new = not self.has_spikes and self.likelihood is not None and self.likelihood.spikes.size > 0
        self.has_spikes |= is_new
        return is_new

    def unit(self) -> float:
        """What makes the chance of the evidence free of units."""
        return self._spread / self.likelihood.heights.max() if self.likelihood and self.has_spikes else 1.0

    def reading(self, fineness: float, sketch: RoughMasses | None, last: Sweep | None) -> TotalReading:
        edges = self._first
        if not self._step:
            breaks = self._jumps(last) if last else self._breaks
            if sketch is not None and self._is_read:
                inner = spaced(sketch, _STEP / math.sqrt(fineness), breaks)
                edges = np.concatenate([edges[edges < inner[0]][::4], inner, edges[edges > inner[-1]][::-4][::-1]])
            edges = with_places(edges, [breaks])
        likelihood, spikes = np.ones(len(edges) + 1), np.zeros(len(edges))
        if self.likelihood:
            likelihood = self.likelihood.between(*self._ends(edges))
            if not self._step:
                # What smoothing carries past a bound belongs just inside it.
                likelihood[[0, -1]] = likelihood[[1, -2]]
            if self.has_spikes:
                nearest = np.searchsorted(edges[:-1] + 0.5 * np.diff(edges), self.likelihood.spikes)
                spikes[nearest] = self.likelihood.heights
        return TotalReading(edges, likelihood, spikes)

    def _jumps(self, sweep: Sweep) -> Array:
        places, masses = self._atoms(sweep)
        return np.append(self._breaks, places[np.argsort(-masses)[:_MOST_JUMPS]])

    def _ends(self, edges: Array) -> tuple[Array, Array]:
        """Of the cells. The outer two are given their neighbours' widths."""
        bounds = np.concatenate([[2 * edges[0] - edges[1]], edges, [2 * edges[-1] - edges[-2]]])
        if self._step:
            points = np.rint((bounds[:-1] + 0.5 * self._step) / self._step) * self._step
            return points, points
        return bounds[:-1], bounds[1:]

    def _atoms(self, sweep: Sweep) -> tuple[Array, Array]:
        return merge(np.concatenate([NOTHING, *sweep.places]), np.concatenate([NOTHING, *sweep.atom_masses]))

    def beyond(self, reading: TotalReading, sweep: Sweep) -> float:
        """The weight that lies past the edges, where those are not the total's bounds."""
        is_open = reading.edges[0] > self._domain.low, reading.edges[-1] < self._domain.high
        return float(np.abs((sweep.totals * reading.likelihood)[[0, -1]]) @ is_open)

    def posterior(self, reading: TotalReading, sweep: Sweep) -> tuple[CellPosterior, RoughMasses | None]:
        """Also a sketch of its density."""
        (lows, highs), masses = self._ends(reading.edges), sweep.totals * reading.likelihood
        if self.likelihood and self.has_spikes:
            if len(spikes := self.likelihood.spikes) > 1:
                raise Unsuited
            return CellPosterior(spikes, spikes, np.ones(1), np.ones(1, dtype=bool)), None
        masses = np.add.reduceat(masses, np.r_[0, 2 : len(masses) - 1]) if not self._step else masses
        lows, highs = (lows, highs) if self._step else (lows[1:-1], highs[1:-1])
        sketch = None if self._step or not masses.max() > 1e-12 * sweep.chance else RoughMasses(reading.edges, masses)
        places, atom_masses = self._atoms(sweep)
        atom_masses = atom_masses * (self.likelihood.at(places) if self.likelihood else 1.0)
        is_first = np.append(np.isin(lows, self._jumps(sweep)), np.ones(len(places), dtype=bool))
        return CellPosterior(
            np.append(lows, places), np.append(highs, places), np.append(masses, atom_masses), is_first
        ), sketch
