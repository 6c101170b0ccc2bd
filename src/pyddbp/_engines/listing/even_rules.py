"""List a continuous cause at even steps of its normal score: the trapezoidal rule, refined by halving.

For a smooth integrand its error falls faster than any power of the step (Trefethen and Weideman 2014). It is told by
*rivals*: the same rule with only every second or fourth point of one cause, and without the outermost points.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pyddbp._types import Array

#: The first step. Every second point alone then gives a smooth function's mean to a few parts in a thousand.
_FIRST_STEP = 0.7
#: The first reach, which leaves out 3e-10 of one cause; how much is added if that matters; and the most.
_FIRST_REACH, _FURTHER, _MOST_REACH = 6.3, 2.8, 15.0
#: With less of a cause's posterior than this a point is dropped, and with more than that the range may not end there.
_SLIGHT, _NOTABLE = 1e-13, 1e-7


class EvenRule(NamedTuple):
    """The scores `step * k` for k from `first` to `last`."""

    first: int
    last: int
    step: float

    @property
    def counts(self) -> Array:
        return np.arange(self.first, self.last + 1)


class Quadrature:
    """A rule for each continuous cause. Without `is_smooth`, errors are not trusted to fall faster than the step."""

    def __init__(self, names: Iterable[str], is_smooth: bool) -> None:
        self.reach, self._is_smooth, most = _FIRST_REACH, is_smooth, round(_FIRST_REACH / _FIRST_STEP)
        self.rules = dict.fromkeys(names, EvenRule(-most, most, _FIRST_STEP))

    def radius(self, counts: Mapping[str, Array]) -> Array:
        """How far out each combination lies. `counts` has each cause's k, along that cause's axis."""
        return np.sqrt(sum(np.square(self.rules[name].step * own) for name, own in counts.items())) - 1e-9

    def rivals(self, counts: Mapping[str, Array]) -> list[Array]:
        """What each rival multiplies the combinations' weights by."""
        if not counts:
            return []
        coarse = [stride * (counts[name] % stride == 0) for name in self.rules for stride in (2, 4)]
        return [*coarse, self.radius(counts) <= self.reach - _FIRST_STEP]

    def errors(self, distances: list[float]) -> list[float]:
        """From the rivals' distances, the error of each cause's step, and last that of the reach."""
        # At worst the next halving gains as little as the last one did, and here is held to a quarter of that gain.
        steps = [
            twice * min(4 * twice / fourfold, 1.0) if self._is_smooth and 0 < fourfold < math.inf else twice
            for twice, fourfold in zip(distances[:-1:2], distances[1::2], strict=True)
        ]
        return steps + distances[-1:]

    def is_cut_short(self, name: str, posterior: Array) -> tuple[bool, bool]:
        """Whether each end of a cause's range was trimmed, and yet has weight."""
        first, last, step = self.rules[name]
        most = round(self.reach / step)
        return first > -most and posterior[0] > _NOTABLE, last < most and posterior[-1] > _NOTABLE

    def refine(self, errors: list[float], rtol: float, posteriors: Mapping[str, Array]) -> bool:
        """Halve the steps that are too long, and fit the ranges to the posteriors. False if nothing would help."""
        before, share = dict(self.rules), rtol / 2 / max(len(self.rules) - 1, 1)
        reaches_further = not errors[-1] <= share and self.reach < _MOST_REACH
        for (name, (first, last, step)), error in zip(before.items(), errors, strict=False):
            posterior, most = posteriors[name], round(self.reach / step)
            further = round(_FURTHER / step) * reaches_further
            low, high = first + np.flatnonzero(posterior > _SLIGHT)[[0, -1]]
            under, over = self.is_cut_short(name, posterior)
            low = -most - further if low <= -most else max(low - 1 - under * (last - first) // 2, -most)
            high = most + further if high >= most else min(high + 1 + over * (last - first) // 2, most)
            parts = 1 if error <= share or (reaches_further and math.isinf(errors[-1])) else 2
            self.rules[name] = EvenRule(int(low) * parts, int(high) * parts, step / parts)
        self.reach += _FURTHER * reaches_further
        return self.rules != before
