"""Distortions: rising functions of the probability of exceeding a loss, from 0 to 1, that load a price for risk."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr, ndtri

from pyddbp._errors import ModelError
from pyddbp._language.printing import received, suggest
from pyddbp._results.expectation import on_arrays
from pyddbp._types import Array

_FORMULAS: dict[str, Callable[[Any, float], Any]] = {
    "wang": lambda s, shift: ndtr(ndtri(s) + shift),
    "hazard": np.power,
    "dual": lambda s, power: 0.0 - np.expm1(power * np.log1p(-s)),
}
#: The probabilities at which a distortion is checked.
_LEVELS = np.union1d(np.linspace(0, 1, 1001), ndtr(np.linspace(-37, 8, 451)))
#: How far rounding may take a distortion from 0 and from 1 at the ends, or downwards in between.
_SLACK = 1e-12


class _Distortion:
    """A class and not a closure, so that it pickles and prints."""

    def __init__(self, name: str, parameter: float) -> None:
        self._name, self._parameter = name, parameter

    def __call__(self, s: Any) -> Any:
        with np.errstate(all="ignore"):
            return _FORMULAS[self._name](np.asarray(s, float), self._parameter)

    def __repr__(self) -> str:
        return f"distortion({self._name!r}, {self._parameter!r})"


def distortion(name: Literal["wang", "hazard", "dual"], parameter: float) -> Callable[[Any], Any]:
    """A function g of the probability s of exceeding a loss, for `Marginal.distorted` and `Model.allocate`.

    "wang" is ndtr(ndtri(s) + parameter), and loads for risk with a parameter above 0. "hazard" is s ** parameter, and
    loads with one below 1. "dual" is 1 - (1 - s) ** parameter, and loads with one above 1.
    """
    if not isinstance(name, str) or name not in _FORMULAS:
        raise ModelError(f"there is no distortion {received(name)}. {suggest(str(name), _FORMULAS, 'distortions')}")
    least, need = (-math.inf, "a finite number") if name == "wang" else (0, "a finite number greater than 0")
    if isinstance(parameter, bool) or not isinstance(parameter, Real) or not least < parameter < math.inf:
        raise ModelError(f"the parameter of the {name!r} distortion must be {need}, not {received(parameter)}.")
    return _Distortion(name, float(parameter))


def checked_distortion(g: Any, node: str) -> Callable[[Array], Array]:
    """`g` as a function of flat arrays, once it is seen to rise from 0 to 1. `node` is as in "node 'total'"."""
    advice = "Give a function that rises from g(0) = 0 to g(1) = 1, such as bp.distortion('wang', 0.5)."
    if not callable(g):
        raise ModelError(f"the distortion of {node} is {received(g)}. {advice}")
    function = on_arrays(g, f"the distortion of {node}")
    with np.errstate(all="ignore"):
        heights = function(_LEVELS)
    # A formula such as s * (1 - log(s)) has only a limit at an end.
    heights[[0, -1]] = np.where(np.isnan(heights[[0, -1]]), heights[[1, -2]], heights[[0, -1]])
    wrong = ~np.isfinite(heights)
    wrong[[0, -1]] |= np.abs(heights[[0, -1]] - (0, 1)) > _SLACK
    if wrong.any():
        raise ModelError(f"the distortion of {node} gives {heights[wrong][0]:.6g} at {_LEVELS[wrong][0]:.6g}. {advice}")
    if (falls := np.maximum.accumulate(heights) - heights).max() > _SLACK:
        low = int(falls.argmax())
        high = int(heights[:low].argmax())
        raise ModelError(
            f"the distortion of {node} falls from {heights[high]:.6g} at {_LEVELS[high]:.6g} to {heights[low]:.6g} at "
            f"{_LEVELS[low]:.6g}. {advice}"
        )

    def distort(s: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(s <= 0, 0.0, np.where(s >= 1, 1.0, np.clip(function(np.clip(s, 0, 1)), 0, 1)))

    return distort
