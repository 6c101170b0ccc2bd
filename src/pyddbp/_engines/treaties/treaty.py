"""A question about totals of the same claims, as formulas of the few quantities that need an axis each.

Annual terms on a layer need none. Between its attachment and its top, a layer's total is the sum of the claims in that
band plus a multiple of the number above it. So what the terms make of it can be added up band by band, from the top.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pyddbp._engines.treaties.claim import Entry, X, lines_of, simplified
from pyddbp._engines.treaties.normal_forms import (
    Additive,
    Base,
    Greatest,
    Linear,
    Nonlinear,
    NormalForms,
    Value,
    affine_of,
)
from pyddbp._language.core import Call, Form, Number, Ref, children, names_in
from pyddbp._language.folding import add
from pyddbp._language.question import Between, Exactly, Finding
from pyddbp._laws.piecewise import Piecewise
from pyddbp._program.algebra import substitute
from pyddbp._program.kinks import at, between, kinks_of
from pyddbp._program.linear import weighted_sum
from pyddbp._program.rewriting import fingerprint
from pyddbp._rounding import add as add_numbers
from pyddbp._rounding import distinct, equal, less
from pyddbp._types import Array

#: A band has even cells, so it will not do if most of its claims lie in this share of it.
_NEAR_START = 1 / 64
#: Roots are rounded, so a formula at one is this near to its bound.
_NEAR_ROOT = 1e-11


class Band(NamedTuple):
    """The claims strictly between two sizes."""

    low: float
    high: float


class AnnualLayer(NamedTuple):
    """Annual `terms` of a total, to which claims below the band add 0, and those above it add `full`."""

    band: Band
    each: Piecewise
    full: float
    terms: Piecewise


class ClaimsTotal(NamedTuple):
    """The sum or the largest of an entry over the claims, and to a sum are added the annual terms of layers."""

    kind: str
    entry: Entry
    layers: tuple[AnnualLayer, ...] = ()


class TotalsFormula(NamedTuple):
    """`outer` is a formula of `X`, which stands for `inner`. That names the quantities by their positions."""

    outer: Form
    inner: Form
    #: Whether `inner` never falls as a quantity rises.
    rises: bool

    @property
    def axes(self) -> list[int]:
        return sorted(set(map(int, names_in(self.inner))))


class Overlap(NamedTuple):
    """The target and some evidence differ only by `rest`: one is `share` times the other, which is `axis`, and that."""

    axis: int
    share: float
    rest: Form
    #: Where the evidence changes, and whether it is the greater of the two.
    turns: Array
    is_greater: bool


class Treaty:
    """Layers that start below `lowest_band` are reached by too many claims to be added up by bands.

    A finding of None weighs each outcome by the value itself.
    It `is_sharp` if jumps in the target's density must be kept, which they need not be for its mean.
    """

    def __init__(
        self,
        algebra: NormalForms,
        target: Value | None,
        findings: Sequence[tuple[Value, Finding | None]],
        lowest_band: float,
        is_sharp: bool,
    ) -> None:
        self.claim, self._lowest_band = algebra.claim, lowest_band
        self.quantities: list[ClaimsTotal] = []
        self._positions: dict[Hashable, int] = {}
        values = [*([target] if target else []), *(value for value, _ in findings)]
        self._kinks = self._kinks_of([base for value in values for base in _bases(value.base)])
        self.overlap: Overlap | None = None
        inners: dict[Base | None, tuple[Form, bool]] = {}
        for value, finding in findings:
            if (
                is_sharp
                and target
                and value.base is not target.base
                and not inners
                and finding
                and not places_of(simplified(value.shape), finding).size
            ):
                inners = self._split(algebra, target, value, finding)
        readings = [
            TotalsFormula(simplified(v.shape), *inners[v.base]) if v.base in inners else self._reading(v)
            for v in values
        ]
        self.target = readings.pop(0) if target else None
        self.findings = [(formula, finding) for formula, (_, finding) in zip(readings, findings, strict=True)]
        #: From the top down.
        self.bands = sorted({layer.band for own in self.quantities for layer in own.layers}, reverse=True)

    def _split(
        self, algebra: NormalForms, target: Value, seen: Value, finding: Finding
    ) -> dict[Base | None, tuple[Form, bool]]:
        """Where one of two totals includes the other, give the axes to the lesser and to the difference.

        In many years the difference is a point mass. On the two totals' own axes those years would lie along a
        diagonal, across which no lattice can cut sharply.
        """
        assert target.base is not None
        assert seen.base is not None
        for whole, part in ((seen.base, target.base), (target.base, seen.base)):
            if found := algebra.remainder(whole, part):
                (lesser, rises), (rest, rest_rises) = self._lowered(part), self._whole(found[1])
                if isinstance(lesser, Ref) and names_in(rest) and lesser.name not in names_in(rest):
                    turns = turning_points(simplified(seen.shape), finding)
                    self.overlap = Overlap(int(lesser.name), found[0], rest, turns, whole is seen.base)
                return {whole: (weighted_sum([(found[0], lesser), (1.0, rest)]), rises and rest_rises)}
        return {}

    def _kinks_of(self, bases: Sequence[Base]) -> Array | None:
        """The sizes at which any total bends, or None if claims cannot be taken by bands."""
        if len(self.claim.curves) > 1 or any(isinstance(base, Greatest) for base in bases):
            return None
        used = np.any([base.weights != 0 for base in bases if isinstance(base, Linear)], axis=0)
        found = [lines_of(term) for term, is_used in zip(self.claim.curves[0].terms, used, strict=True) if is_used]
        return np.concatenate([lines.knots for lines in found if lines]) if all(found) else None

    def _reading(self, value: Value) -> TotalsFormula:
        assert value.base is not None
        return TotalsFormula(simplified(value.shape), *self._lowered(value.base))

    def _lowered(self, base: Base) -> tuple[Form, bool]:
        match base:
            case Linear(weights):
                return self._axis(ClaimsTotal("sum", self.claim.entry(weights))), True
            case Greatest(total):
                return self._axis(
                    ClaimsTotal("largest", tuple(curve.terms[total] for curve in self.claim.curves))
                ), True
            case Nonlinear(form, parts):
                forms, rising = zip(*map(self._whole, parts), strict=True)
                is_extreme = isinstance(form, Call) and form.operation in ("min", "max")
                return substitute(form, dict(zip(map(str, range(len(forms))), forms, strict=True))), is_extreme and all(
                    rising
                )
        return self._lowered_sum(base)

    def _whole(self, value: Value) -> tuple[Form, bool]:
        if value.base is None:
            return value.shape, True
        outer, inner, rises = self._reading(value)
        lines = lines_of(outer)
        return inner if affine_of(outer) == (1, 0) else substitute(outer, {X.name: inner}), bool(
            rises and lines and _never_falls(lines)
        )

    def _lowered_sum(self, whole: Additive) -> tuple[Form, bool]:
        """Move to one running total all that is linear, and the terms of layers. What is left of each term rises."""
        weights, layers, others = [], [], []
        bent = []
        for shape, base in whole.parts:
            if not (isinstance(base, Linear) and (lines := lines_of(shape))):
                others.append(Value(shape, base))
            elif lines.knots.size:
                bent.append((lines, base, self._band_of(base)))
            else:
                weights.append(lines.slopes[0] * base.weights)
        is_running = bool(weights) or any(band for _, _, band in bent)
        for lines, base, band in bent:
            least = float(lines.slopes[lines.knots.searchsorted(0.0, "right") :].min()) if is_running else 0.0
            rest = simplified(weighted_sum([(1.0, Call(lines, (X,))), (-least, X)]))
            terms = lines_of(rest)
            weights.append(least * base.weights)
            if band and terms and terms.image(0.0, np.inf)[0] >= 0:
                layers.append(AnnualLayer(*band, terms))
            else:
                others.append(Value(rest, base))
        parts = [self._whole(value) for value in others]
        if (running := np.asarray(add_numbers(0.0, *weights))).any() or layers:
            parts.append((self._axis(ClaimsTotal("sum", self.claim.entry(running), tuple(layers))), True))
        return add([form for form, _ in parts]), all(rises for _, rises in parts)

    def _band_of(self, base: Linear) -> tuple[Band, Piecewise, float] | None:
        """For the total of a layer in whose band no other total bends: the band, the entry and its full size."""
        each = lines_of(self.claim.entry(base.weights)[0])
        if self._kinks is None or each is None:
            return None
        size = self.claim.curves[0].size
        least, most = size.support
        edges = np.array([least, *each.knots[(each.knots > least) & (each.knots < most)], most])
        line = each.knots.searchsorted(edges[:-1], "right")
        (sloped,) = each.slopes[line].nonzero()
        if len(sloped) != 1 or len(line) - sloped[0] > 2 or each.intercepts[line[: sloped[0]]].any():
            return None
        band = Band(float(edges[sloped[0]]), float(edges[sloped[0] + 1]))
        if not self._lowest_band <= band.low < band.high < np.inf or each.image(*band)[0] < 0:
            return None
        near_start = size.between(band.low, band.low + (band.high - band.low) * _NEAR_START).mass
        if near_start > 0.5 * size.between(*band).mass:
            return None
        full = float(each.intercepts[line[-1]] if band.high < most else each.value(most))
        outside = size.values[~(less(band.low, size.values) & less(size.values, band.high))]
        is_layer = full >= 0 and equal(each.value(outside), full * less(band.low, outside)).all()
        is_plain = not (less(band.low, self._kinks) & less(self._kinks, band.high)).any()
        return (band, each, full) if is_layer and is_plain else None

    def _axis(self, quantity: ClaimsTotal) -> Form:
        key = (quantity.kind, tuple(map(fingerprint, quantity.entry)), frozenset(quantity.layers))
        if key not in self._positions:
            self._positions[key] = len(self.quantities)
            self.quantities.append(quantity)
        return Ref(str(self._positions[key]))


def turning_points(outer: Form, finding: Finding | None) -> Array:
    """The values of `X` between which a finding on this formula does not change."""
    if finding is None:
        return kinks_of(outer)
    if isinstance(finding, Between):
        bounds = [bound for bound in finding[:2] if np.isfinite(bound)]
    else:
        bounds = [finding.value] if isinstance(finding, Exactly) else list(finding.values)
    return distinct(np.concatenate([np.zeros(1), *(kinks_of(Call("le", (outer, Number(end)))) for end in bounds)]))[0]


def places_of(outer: Form, finding: Finding | None) -> Array:
    """The values of `X` that give an exact finding, or none if a whole stretch of them does."""
    if not isinstance(finding, Exactly):
        return np.empty(0)
    places = turning_points(outer, finding)
    is_level = equal(at(outer, between(places)), finding.value).any()
    return places[np.isclose(at(outer, places), finding.value, _NEAR_ROOT, 0.0) & ~is_level]


def parts_on(form: Form, axis: int) -> Iterator[Form]:
    """The largest parts of a formula that depend on this axis alone, as formulas of `X`."""
    if (names := set(names_in(form))) == {str(axis)}:
        yield simplified(substitute(form, {str(axis): X}))
    elif str(axis) in names:
        for part in children(form):
            yield from parts_on(part, axis)


def _never_falls(lines: Piecewise) -> bool:
    falls = less(lines.at_knots, lines.left) | less(lines.right, lines.at_knots)
    return bool(lines.slopes[lines.knots.searchsorted(0.0, "right") :].min() >= 0 and not falls.any())


def _bases(base: Base | None) -> Iterator[Base]:
    if base is not None:
        yield base
    if isinstance(base, Additive | Nonlinear):
        for part in base.parts:
            yield from _bases(part.base)
