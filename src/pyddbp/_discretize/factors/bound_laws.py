"""Laws: distributions that are bound to many rows of parameter values at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from pyddbp._aggregate.form_law import FormLaw
from pyddbp._discretize.factors.closed_forms import ClosedForm
from pyddbp._laws.family import Family
from pyddbp._laws.masses import heaviest
from pyddbp._types import Array

NOTHING = np.empty(0)
#: Beyond this normal score a discrete family's point masses are not listed one by one.
_LISTED_SCORE = 8.0
#: Their tails are dear, and are below 1e-100 further from the mean than so many deviations and so many counts.
_CONCENTRATED, _FAR_DEVIATIONS, _FAR_COUNTS = ("Poisson", "Binomial"), 40, 300
#: An upper tail under this has lost too many digits in 1 - cdf, and is computed by itself.
_SMALL_TAIL = 1e-3
#: A count with more than this many values for each that could be listed is as good as a density.
_TOO_WIDE = 20
#: Less than this beside the point masses may be nothing but rounding, which must not pass for a density.
_LEAST_REST = 1e-11


class Rows(Protocol):
    """A law at R rows of parameters. Results have a row for each; invalid rows hold anything."""

    @property
    def valid(self) -> Array: ...

    @property
    def error(self) -> float:
        """The error, in the units of rtol, that a finer resolution would not reveal."""

    @property
    def lattice_points(self) -> int:
        """How many a compound law has computed so far, which measures its work."""

    def atoms(self, limit: int) -> tuple[Array, Array]:
        """The places and masses of the heaviest point masses."""

    def tails(self, x: Array, limit: int) -> tuple[Array, Array]:
        """The mass up to each x and above it, without `atoms(limit)`."""

    def point(self, x: Array) -> tuple[Array, Array]:
        """The mass and the density at each x."""

    def guide(self, scores: Array) -> Array:
        """Rough quantiles at sorted normal scores."""

    def moments(self) -> tuple[Array, Array] | None: ...

    def breaks(self) -> Array:
        """Places where the density jumps or bends."""


#: A family, or a form in which argument k stands as the name `str(k)`.
ConditionalLaw = Family | FormLaw | ClosedForm


def bind(law: ConditionalLaw, columns: Sequence[Array], resolution: int, deep: bool) -> Rows:
    """The law at a row for each entry of these columns of arguments."""
    if isinstance(law, Family):
        return _FamilyRows(law, columns)
    assert isinstance(law, FormLaw)
    return law.rows({str(position): column for position, column in enumerate(columns)}, resolution, deep)


def family_name(law: ConditionalLaw | None) -> str:
    return getattr(law, "name", "")


class _FamilyRows:
    error, lattice_points = 0.0, 0

    def __init__(self, family: Family, columns: Sequence[Array]) -> None:
        self._family = family
        self._count = max((len(column) for column in columns), default=1)
        self._parameters = [column[:, None] if len(column) > 1 else column[0] for column in columns]
        self.valid = self._spread(family.valid(*self._parameters), 1)[:, 0]

    def _spread(self, values: Any, width: int) -> Array:
        shape = (self._count, width)
        if self._count == 1 and np.size(values) == width:
            return np.asarray(values).reshape(shape)
        return values if np.shape(values) == shape else np.broadcast_to(values, shape)

    def atoms(self, limit: int) -> tuple[Array, Array]:
        family, places = self._family, NOTHING
        if family.points is not None and limit:
            places = family.points
        elif family.discrete and limit and self.valid.any():
            ends = self._spread(family.support(*self._parameters)[1], 1)[self.valid].max()
            reach = self.guide(np.array([-_LISTED_SCORE, _LISTED_SCORE]))[self.valid]
            low, high = (0.0, ends) if ends < limit and reach.min() >= 0 else (reach.min(), reach.max())
            places = np.arange(low, min(high + 1, low + limit)) if high - low < _TOO_WIDE * limit else NOTHING
        masses = self.point(places)[0] if places.size else np.zeros((self._count, 0))
        if places.size > limit:
            kept = heaviest(places, masses[self.valid].sum(axis=0), limit, places[[0, -1]])
            return places[kept], masses[:, kept]
        return places, masses

    def tails(self, x: Array, limit: int) -> tuple[Array, Array]:
        family = self._family
        if family.name in _CONCENTRATED and self._count > 1:
            mean, variance = family.moments(*self._parameters)  # type: ignore[misc]
            below = self._spread(1.0 * (x > mean), len(x))
            near = np.abs(x - mean) < _FAR_DEVIATIONS * np.sqrt(variance) + _FAR_COUNTS
            below[near] = self._at(family.cdf, x, near)
        else:
            below, near = self._spread(family.cdf(x, *self._parameters), len(x)), True
        above = 1 - below
        far = (above < _SMALL_TAIL) & near
        if np.count_nonzero(far):
            above[far] = self._at(family.sf, x, far)
        if family.discrete and limit:
            places, masses = self.atoms(limit)
            below, above = _without_atoms(x, below, above, places, masses)
        return below, above

    def _at(self, formula: Callable[..., Any], x: Array, chosen: Array) -> Any:
        row, column = chosen.nonzero()
        return formula(x[column], *[part[row, 0] if np.ndim(part) else part for part in self._parameters])

    def point(self, x: Array) -> tuple[Array, Array]:
        height = self._spread(np.exp(self._family.logpdf(x, *self._parameters)), len(x))
        return (height, np.zeros_like(height)) if self._family.discrete else (np.zeros_like(height), height)

    def guide(self, scores: Array) -> Array:
        return self._spread(self._family.at_score(scores, *self._parameters), len(scores))

    def moments(self) -> tuple[Array, Array] | None:
        moments = self._family.moments(*self._parameters)
        return moments and (self._spread(moments[0], 1)[:, 0], self._spread(moments[1], 1)[:, 0])

    def breaks(self) -> Array:
        if self._family.discrete:
            return NOTHING
        places = (*self._family.support(*self._parameters), *self._family.kinks(*self._parameters))
        return np.concatenate([np.ravel(place) for place in places], dtype=float)


def _without_atoms(x: Array, below: Array, above: Array, places: Array, masses: Array) -> tuple[Array, Array]:
    position, zero = np.searchsorted(places, x, side="right"), np.zeros((len(masses), 1))
    taken_below = np.hstack([zero, np.cumsum(masses, axis=1)])[:, position]
    taken_above = np.hstack([np.cumsum(masses[:, ::-1], axis=1)[:, ::-1], zero])[:, position]
    remains = (1 - masses.sum(axis=1) > _LEAST_REST)[:, None]
    return np.maximum(below - taken_below, 0) * remains, np.maximum(above - taken_above, 0) * remains
