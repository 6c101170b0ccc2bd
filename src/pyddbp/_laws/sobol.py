"""Seeded, scrambled Sobol points as normal scores."""

from __future__ import annotations

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import scipy

from pyddbp._kernels.sobol import extend_directions, fill
from pyddbp._types import Array

#: Joe and Kuo list 21,201 coordinates. Later ones repeat these under scrambles of their own, which keeps them unbiased.
_LISTED = 21_201


@cache
def _joe_and_kuo() -> tuple[Array, Array]:
    """From SciPy's own copy, since `scipy.stats` takes longer to import than most questions take to answer."""
    with np.load(Path(scipy.__file__).with_name("stats") / "_sobol_direction_numbers.npz") as listed:
        return listed["poly"].astype(np.int64), listed["vinit"].astype(np.int64)


@lru_cache(maxsize=8)
def _directions(count: int) -> Array:
    found = np.empty((min(count, _LISTED), 32), np.uint32)
    extend_directions(*_joe_and_kuo(), found)
    return np.resize(found, (count, 32))


class Sobol:
    """One scramble. A point has a level between 0 and 1 in its best coordinate, and then `dimensions` normal scores."""

    def __init__(self, dimensions: int, seed: tuple[int, ...]) -> None:
        self._directions = _directions(dimensions + 1)
        self._seeds = np.random.SeedSequence(seed).generate_state(dimensions + 1)

    def fill(self, first: int, out: Array) -> None:
        """A column for each point from `first` on. Their number is a power of two that divides `first`."""
        fill(self._directions, self._seeds, first, out)
