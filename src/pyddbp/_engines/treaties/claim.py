"""One claim, and what it adds to each total: a mixture of curves, each traced by one size."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pyddbp._aggregate.piecewise_law import PiecewiseLaw
from pyddbp._aggregate.reduction import Reducer
from pyddbp._errors import Unsuited
from pyddbp._kernels.deposit import into_cells
from pyddbp._language.core import Call, Form, Number, Ref, Switch, is_random, names_in, walk, with_children
from pyddbp._laws.masses import masses_between
from pyddbp._laws.piecewise import Piecewise
from pyddbp._laws.quadrature import TWO_NODES
from pyddbp._program.algebra import substitute
from pyddbp._program.kinks import as_piecewise, at, kinks_of
from pyddbp._program.linear import weighted_sum
from pyddbp._rounding import distinct, equal
from pyddbp._types import Array

#: The one variable of a formula: a claim's size, or the argument of annual terms.
X = Ref("")
#: A draw with no more values than this makes a curve for each, if another draw must be the size.
_FEW_VALUES, _MOST_CURVES = 16, 64
#: Sizes are followed to this tail probability, which is beyond any that the lattices can show.
_DEPTH = 1e-25
#: So that a narrow layer has cells enough.
_PANELS_BETWEEN_KINKS = 16

#: What a claim adds to a total, as a formula of the size for each curve.
Entry: TypeAlias = tuple[Form, ...]


class Segments(NamedTuple):
    """Masses that lie evenly from `starts` to `ends`, with a column for each total if there are several."""

    starts: Array
    ends: Array
    masses: Array

    @classmethod
    def joined(cls, parts: Iterable[tuple[Array, Array, Array]]) -> Segments:
        return cls(*(np.ascontiguousarray(np.concatenate(columns)) for columns in zip(*parts, strict=True)))

    def chosen(self, rows: Array) -> Segments:
        return Segments(self.starts[rows], self.ends[rows], self.masses[rows])

    def normalised(self) -> Segments:
        return self._replace(masses=self.masses / self.masses.sum())

    def between(self, edges: Array) -> Array:
        """Of rising segments of one total: the masses of the cells, with what lies before and after the edges."""
        found = np.zeros(len(edges) + 1)
        starts, ends, masses = (np.ascontiguousarray(part, float) for part in self)
        into_cells(starts, ends, masses, np.ascontiguousarray(edges), found)
        return found


class ClaimCurve(NamedTuple):
    weight: float
    size: PiecewiseLaw
    terms: tuple[Form, ...]


def simplified(form: Form) -> Form:
    """A formula of `X`, as its lines if it is made of them."""
    return Call(lines, (X,)) if (lines := as_piecewise(form)) else form


def lines_of(form: Form) -> Piecewise | None:
    """Of a formula that is `simplified`."""
    is_lines = isinstance(form, Call) and isinstance(form.operation, Piecewise) and form.arguments[0] is X
    return form.operation if is_lines else None  # type: ignore[union-attr,return-value]


def has_steps(form: Form) -> bool:
    """Whether a formula has jumps that `kinks_of` does not find."""
    return any(isinstance(part, Call) and part.operation == "floor" for part in walk(form))


class Claim:
    """`lists` are the entries of the lists over the claims, each after those that it names. No cause is named."""

    def __init__(self, lists: Mapping[str, Form], terms: Sequence[Form], reducer: Reducer, leverage: float) -> None:
        self._reducer, self._leverage = reducer, leverage
        self.curves = list(self._trace(1.0, None, list(lists.items()), tuple(terms)))
        if len(self.curves) > _MOST_CURVES or any(c.size.pieces and any(map(has_steps, c.terms)) for c in self.curves):
            raise Unsuited
        self._edges = [_panel_edges(curve) for curve in self.curves]
        self._cells: dict[int, list[Segments]] = {}

    def _trace(
        self, weight: float, size: PiecewiseLaw | None, lists: list[tuple[str, Form]], terms: tuple[Form, ...]
    ) -> Iterator[ClaimCurve]:
        """Settle the draws one by one: each either takes few values, or is the size."""
        if not lists:
            drawn: list[tuple[str, Form]] = []
            terms = tuple(_without_draws(term, drawn) for term in terms)
            if drawn:
                yield from self._trace(weight, size, drawn, terms)
            else:
                yield ClaimCurve(weight, size or PiecewiseLaw.certain(0.0), tuple(map(simplified, terms)))
            return
        (name, form), *rest = lists
        options: list[tuple[float, PiecewiseLaw | None, Form]] = [(1.0, size, form)]
        if is_random(form) and names_in(form):
            drawn = []
            form = _without_draws(form, drawn, name)
            yield from self._trace(weight, size, [*drawn, (name, form), *rest], terms)
            return
        if is_random(form):
            law = self._reducer.distribution(form, self._leverage)
            is_last = not any(map(is_random, (*terms, *(later for _, later in rest))))
            if not law.pieces and len(law.values) <= _FEW_VALUES and not (is_last and size is None):
                options = [
                    (mass, size, Number(float(value))) for value, mass in zip(law.values, law.masses, strict=True)
                ]
            elif size is None:
                options = [(1.0, law, X)]
            else:
                raise Unsuited
        for share, own, value in options:
            later = [(other, substitute(entry, {name: value})) for other, entry in rest]
            yield from self._trace(weight * share, own, later, tuple(substitute(t, {name: value}) for t in terms))

    def entry(self, weights: Array) -> Entry:
        """Of this combination of the totals."""
        (used,) = weights.nonzero()
        if len(used) == 1 and weights[used[0]] == 1:
            return tuple(curve.terms[used[0]] for curve in self.curves)
        sums = (weighted_sum((float(weights[k]), curve.terms[k]) for k in used) for curve in self.curves)
        return tuple(map(simplified, sums))

    def cells(self, fineness: int) -> list[Segments]:
        """Each curve's sizes: its point masses, and its panels each cut in `fineness` cells."""
        if fineness not in self._cells:
            self._cells[fineness] = [_cut(*pair, fineness) for pair in zip(self.curves, self._edges, strict=True)]
        return self._cells[fineness]

    def segments(self, entries: Sequence[Entry], fineness: int) -> Segments:
        """In the order of `cells`."""
        parts = []
        for number, (low, high, masses) in enumerate(self.cells(fineness)):
            middle, width = (low + high)[:, 0] / 2, (high - low)[:, 0]
            ends = np.array([_ends(entry[number], middle, width) for entry in entries])
            parts.append((ends[:, 0].T, ends[:, 1].T, masses))
        found = Segments.joined(parts)
        if not np.isfinite(found.starts + found.ends).all():
            raise Unsuited
        return found


def _without_draws(form: Form, drawn: list[tuple[str, Form]], owner: str = "") -> Form:
    """Give a name to each largest part that draws, and that does not depend on the size."""
    if not is_random(form):
        return form
    if not names_in(form):
        drawn.append((f"{owner}\0{len(drawn)}", form))
        return Ref(drawn[-1][0])
    if not isinstance(form, Call | Switch):
        raise Unsuited
    return with_children(form, lambda part: _without_draws(part, drawn, owner))


def _panel_edges(curve: ClaimCurve) -> Array:
    """Edges between which the density and every term are smooth."""
    size = curve.size
    if not size.pieces:
        return np.empty(0)
    edges = np.unique(np.concatenate([panels.edges for panels in size.panels]))
    below, above, _ = size.diffuse(edges, with_density=False)
    is_seen = (below[1:] >= _DEPTH) & (above[:-1] >= _DEPTH)
    edges = edges[np.append(is_seen, False) | np.append(False, is_seen)]
    kinks = np.concatenate([size.breaks(), *map(kinks_of, curve.terms)])
    # Kinks come last, and so stand for any edge that equals them but for rounding.
    kinks = distinct(kinks[(kinks >= edges[0]) & (kinks <= edges[-1])])[0]
    between = (
        kinks[:-1, None] + np.diff(kinks)[:, None] * np.arange(1, _PANELS_BETWEEN_KINKS) / _PANELS_BETWEEN_KINKS
    ).ravel()
    edges = distinct(np.append(edges, between))[0]
    return np.sort(np.append(edges[~equal(edges[:, None], kinks).any(axis=1)], kinks))


def _cut(curve: ClaimCurve, panels: Array, fineness: int) -> Segments:
    size = curve.size
    lows, highs, masses = size.values, size.values, size.masses
    if panels.size:
        edges = np.append(panels[:-1, None] + np.diff(panels)[:, None] * (np.arange(fineness) / fineness), panels[-1])
        below, above, _ = size.diffuse(edges, with_density=False)
        # The end cells take what lies beyond them.
        below[0] = above[-1] = 0.0
        inside = masses_between(below, above)
        lows, highs, masses = np.append(lows, edges[:-1]), np.append(highs, edges[1:]), np.append(masses, inside)
    kept = masses > 0
    return Segments(lows[kept, None], highs[kept, None], masses[kept] * (curve.weight / masses[kept].sum()))


def _ends(term: Form, middle: Array, width: Array) -> tuple[Array, Array]:
    if lines := lines_of(term):
        centre, change = lines.value(middle), lines.slope(middle) * width
    else:
        first, second = (at(term, middle + node * width / 2) for node in TWO_NODES)
        centre, change = (first + second) / 2, (second - first) / TWO_NODES[1]
    return centre - change / 2, centre + change / 2
