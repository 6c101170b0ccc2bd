"""How the engines make marginals, and draw from them."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec

import numpy as np
from numpy.typing import ArrayLike

from pyddbp._language.core import Form
from pyddbp._language.foreign import from_law
from pyddbp._language.scope import Scope
from pyddbp._laws.law import Law
from pyddbp._laws.masses import law_of_cells, law_of_points
from pyddbp._results.marginal import Marginal

_Arguments = ParamSpec("_Arguments")


def from_labels(labels: tuple[str, ...], probabilities: ArrayLike) -> Marginal:
    return Marginal(None, labels, probabilities)


def from_points(values: ArrayLike, masses: ArrayLike, labels: tuple[str, ...] | None = None) -> Marginal:
    """With `labels`, the values are their positions."""
    if labels is None:
        return Marginal(law_of_points(values, masses))
    return from_labels(labels, np.bincount(np.rint(values).astype(int), masses, len(labels)))


def as_form(marginal: Marginal) -> Form:
    """A draw from a numeric marginal, by which it stands in for a part of a model."""
    return Scope({}, {}).number(from_law(marginal._numeric("parts")))


def _as_marginal(make: Callable[_Arguments, Law]) -> Callable[_Arguments, Marginal]:
    return lambda *arguments, **keywords: Marginal(make(*arguments, **keywords))


from_cells = _as_marginal(law_of_cells)
