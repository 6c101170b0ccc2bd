"""How the engines make marginals."""

from __future__ import annotations

from collections.abc import Callable
from typing import ParamSpec

from numpy.typing import ArrayLike

from pyddbp._laws.law import Law
from pyddbp._laws.masses import law_of_cells, law_of_points
from pyddbp._results.marginal import Marginal

_Arguments = ParamSpec("_Arguments")


def from_labels(labels: tuple[str, ...], probabilities: ArrayLike) -> Marginal:
    return Marginal(None, labels, probabilities)


def _as_marginal(make: Callable[_Arguments, Law]) -> Callable[_Arguments, Marginal]:
    return lambda *arguments, **keywords: Marginal(make(*arguments, **keywords))


from_points = _as_marginal(law_of_points)
from_cells = _as_marginal(law_of_cells)
