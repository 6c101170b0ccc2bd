"""Where a total lies, which values of it matter, and so what lattice it gets."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import fft

from pyddbp._aggregate.atoms import lattice_step
from pyddbp._engines.causes import NEGLIGIBLE
from pyddbp._engines.treaties.axes import GUARD, Axis
from pyddbp._engines.treaties.claim import Segments, X, has_steps, lines_of
from pyddbp._engines.treaties.treaty import TotalsFormula, Treaty, parts_on, turning_points
from pyddbp._engines.treaties.year import Year
from pyddbp._errors import Unsuited
from pyddbp._language.core import Ref
from pyddbp._language.evaluation import evaluate
from pyddbp._language.question import Exactly, Finding
from pyddbp._program.domain import Domain, ranged, union
from pyddbp._program.kinks import kinks_of
from pyddbp._program.tails import domain_of
from pyddbp._rounding import distinct, merge
from pyddbp._types import Array

#: A window holds at least this many atoms, so that rounding it up to a whole number of them costs little.
_LEAST_ATOMS = 16
#: Point masses to try one by one for a common step, before all are tried at once.
_HEAVIEST = 6
#: Where a test is tried along a range, 7% apart: a window that is so much too long costs little.
_SHARES_OF_RANGE = np.geomspace(1e-12, 1.0, 400)
#: A point mass that may lie on a threshold is not smeared over it, unless it is lighter than this.
_HARMLESS_ATOM, _NEAR_THRESHOLD = 1e-5, 8.0


class TotalRange:
    """Of one quantity. It lies from `low` to `top`, but for a `chance` above and a negligible one below."""

    def __init__(self, treaty: Treaty, position: int, year: Year, chance: float) -> None:
        quantity, counts = treaty.quantities[position], year.counts
        self._position = position
        self._is_sum = quantity.kind == "sum"
        starts, ends, masses = year.claim.starts[:, position], year.claim.ends[:, position], year.claim.masses
        is_flat = starts == ends
        self.has_density = bool(quantity.layers) or masses[~is_flat].sum() * counts.mean > NEGLIGIBLE
        self._atoms = list(_atoms(year, position))
        self._on_atoms = math.exp(counts.log_pgf(np.array([masses[is_flat].sum()]))[0])
        self._jumps = np.concatenate([np.zeros(1), *_jumps(treaty, position)])
        lows, highs = np.minimum(starts, ends), np.maximum(starts, ends)
        self._first = -_quantile(-lows, masses * counts.mean, NEGLIGIBLE)
        if self._first > -1e-12 * float(masses @ np.abs(highs)):
            self._first, lows = 0.0, np.maximum(lows, 0.0)
        # Annual terms add no more than a constant and their last slope times the layer.
        ceiling = 0.0
        for layer in quantity.layers:
            terms, slope = layer.terms, float(layer.terms.slopes[-1])
            highs = highs + slope * layer.each.value(treaty.claim.cells(year.fineness)[0].ends[:, 0])
            tops = np.max([terms.left, terms.at_knots, terms.right], axis=0)
            ceiling += float((tops - slope * terms.knots)[terms.knots >= 0].max(initial=0.0))
        self.highs = highs
        greatest = _quantile(highs, masses * counts.mean, chance)
        self.low = self._others = 0.0
        if not self._is_sum:
            if self._first < 0:
                raise Unsuited
            self.top = greatest
        else:
            self.top = counts.bound(np.minimum(highs, greatest), masses, chance) + ceiling
            least = np.maximum(lows, self._first)
            self.low = -counts.bound(-least, masses, NEGLIGIBLE)
            # What the rest of the year adds at least, beside one claim or beside all those of one band.
            self._others = min(self.low, 0.0) if quantity.layers else -counts.others().bound(-least, masses, NEGLIGIBLE)
        each = _domain_of_entry(treaty, position)
        high = max(each.high, float(highs.max()), 0.0) if not quantity.layers or highs.any() else 0.0
        most = (high * (counts.most if self._is_sum else 1.0) if high else 0.0) + ceiling
        self.domain = ranged(-math.inf if self._first < 0 else 0.0, most, 0.0, each.tails)
        self.is_heavy = bool(highs.max() > self.top)
        self._read_uses(treaty, position)

    @property
    def decided(self) -> float:
        """How far a window must reach for the evidence to be decided beyond it."""
        return min(max(self._tests.values(), default=-math.inf), self.top)

    def limit_test(self, formula: TotalsFormula, finding: Finding, lows: Array) -> None:
        """Evidence on a formula that rises with several quantities is decided once this one alone passes it."""
        places = self.low + (self.top - self.low) * _SHARES_OF_RANGE
        values = evaluate(formula.inner, lambda name: places if int(name) == self._position else lows[int(name)])
        enough = places[values > turning_points(formula.outer, finding)[-1]].min(initial=math.inf)
        self._tests[formula] = min(self._tests[formula], float(enough))

    def _read_uses(self, treaty: Treaty, position: int) -> None:
        #: Where anything that is asked of it bends or jumps.
        knots = [np.zeros(1)]
        #: From where on the target does not change, and each finding is decided.
        self.settled = -math.inf
        self._tests: dict[TotalsFormula, float] = {}
        self._is_exact = self._has_threshold = False
        for formula, finding in [*([(treaty.target, None)] if treaty.target else []), *treaty.findings]:
            if position not in formula.axes:
                continue
            is_alone = isinstance(formula.inner, Ref)
            parts = [formula.outer] if is_alone else list(parts_on(formula.inner, position))
            if (self.has_density and any(map(has_steps, parts))) or (not is_alone and has_steps(formula.outer)):
                raise Unsuited
            found = [lines_of(part) for part in parts]
            own = (
                turning_points(formula.outer, finding)
                if finding and is_alone
                else np.concatenate([*map(kinks_of, parts)])
            )
            is_level = all(lines and not lines.slopes[-1] for lines in found) or (finding and is_alone)
            end = float(own.max()) if is_level and not any(map(has_steps, parts)) else math.inf
            knots.append(own)
            if formula is not treaty.target:
                self._tests[formula] = end
            else:
                self.settled = end
            self._is_exact |= isinstance(finding, Exactly)
            self._has_threshold |= bool(finding) or any(lines and not lines.direction for lines in found)
        self.knots = distinct(np.concatenate(knots))[0]

    def axis(self, high: float, cells: int, most_atoms: int, padding: float) -> Axis:
        """A window up to `high` with about `cells` cells. `halved` gives it its damping."""
        low = self.low
        high = high if high > low else low + (self.top - low) / 64
        span = max(high - low, 1e-9 * abs(high)) or 1.0
        unit, has_density = self._atom_step(high - min(self._others, 0.0), span, cells, most_atoms)
        if has_density:
            unit /= 2 ** max(math.ceil(math.log2(unit * _LEAST_ATOMS / span)), 0)
        stride = 2 ** max(round(math.log2(cells * unit / span)), 0) if has_density else 1
        start = math.floor(low / unit + 1e-9)
        size = math.floor(high / unit + 1e-9) + 1 - start
        if not self._is_sum:
            size *= stride
            return Axis(False, unit / stride, stride, 0, size, 0, size, size, 1.0, has_density)
        first, last = math.floor(self._first / unit), start + size + GUARD - math.floor(self._others / unit)
        is_damped = high < self.top
        period = fft.next_fast_len(math.ceil((size + GUARD) * (padding if is_damped else 1)), real=True)
        start, size, first, last, period = (number * stride for number in (start, size, first, last, period))
        return Axis(
            True, unit / stride, stride, start, size, first, last, period, 0.0 if is_damped else 1.0, has_density
        )

    def _atom_step(self, high: float, span: float, cells: int, most_atoms: int) -> tuple[float, bool]:
        """A step that holds the point masses, the heaviest first, and the density's jumps if that costs nothing.

        Also whether the axis needs cells: point masses that it does not hold are spread like a density.
        """
        values, masses = merge(*map(np.concatenate, zip(*self._atoms, strict=True)))
        kept = (values != 0) & (values <= high + span / _LEAST_ATOMS) & (masses > NEGLIGIBLE)
        values, masses = values[kept], masses[kept]
        # A window that reaches far past every threshold leaves what happens at them to a shorter one.
        is_tested = self._has_threshold and high <= _NEAR_THRESHOLD * max(self.decided, self.knots[-1])
        if is_tested:
            most_atoms = max(most_atoms, 32 * cells)
        held = np.empty(0)
        for more in (values, *values[np.argsort(-masses)[:_HEAVIEST], None]):
            if more.size and lattice_step(np.append(held, more)) * most_atoms >= span:
                held = np.append(held, more)
                if more is values:
                    break
        is_whole = len(held) == len(values)
        if not is_whole and is_tested:
            lost = self._on_atoms * (1.0 if self._is_exact else min(masses[~np.isin(values, held)].max(), 1.0))
            if lost > _HARMLESS_ATOM:
                raise Unsuited
        has_density = self.has_density or not is_whole
        for jump in self._jumps[(self._jumps != 0) & (self._jumps < high)] if has_density else ():
            if lattice_step(np.append(held, jump)) * cells >= span:
                held = np.append(held, jump)
        return (lattice_step(held) if held.size else span * 1.01), has_density


def _atoms(year: Year, position: int) -> Iterator[tuple[Array, Array]]:
    """The amounts that claims and bands add exactly, with about how often."""
    parts: list[tuple[Segments, float | Array]] = [(year.rest, year.counts.mean)]
    for zone in year.zones:
        if zone.stage:
            parts += [(segments, 1.0 / (1.0 + inside) ** 4) for segments, inside in zone.stage.given_above]
            yield zone.stage.further[position : position + 1], np.ones(1)
        else:
            parts.append((zone.claim, zone.share * year.counts.mean))
    for (starts, ends, masses), weight in parts:
        is_flat = starts[:, position] == ends[:, position]
        yield starts[is_flat, position], (masses * weight)[is_flat]


def _domain_of_entry(treaty: Treaty, position: int) -> Domain:
    parts = []
    for curve, term in zip(treaty.claim.curves, treaty.quantities[position].entry, strict=True):
        lower, upper = np.min([(np.inf, np.inf), *(panels.tail_index for panels in curve.size.panels)], axis=0)
        parts.append(domain_of(term, {X.name: ranged(*curve.size.support, 0.0, (float(lower), float(upper)))}))
    return union(parts)


def _jumps(treaty: Treaty, position: int) -> Iterator[Array]:
    """Amounts at which the density of what one claim adds may jump."""
    quantity = treaty.quantities[position]
    for curve, term in zip(treaty.claim.curves, quantity.entry, strict=True):
        if lines := lines_of(term):
            knots = np.concatenate([own.knots for own in map(lines_of, curve.terms) if own])
            places = np.append(
                curve.size.breaks(), knots[(knots > curve.size.support[0]) & (knots < curve.size.support[1])]
            )
            for line in (lines.knots.searchsorted(places), lines.knots.searchsorted(places, "right")):
                yield np.unique(np.abs(lines.intercepts[line] + lines.slopes[line] * places))[:_HEAVIEST]
    for layer in quantity.layers:
        yield np.abs(np.concatenate((layer.terms.right, layer.terms.slopes * layer.full)))


def _quantile(values: Array, masses: Array, chance: float) -> float:
    """The least value, or 0, that no more than this much of the mass lies above."""
    order = np.argsort(-values)
    return max(float(values[order.take(masses[order].cumsum().searchsorted(chance), mode="clip")]), 0.0)
