"""How far a marginal's probabilities may be off, at any depth in its tails.

`Marginal.error` speaks for moderate levels. A function or a distortion may weigh any level, so its error is found from
this. The formulas are in docs/mathematics.md, "Figures read from a marginal".
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from pyddbp._laws.law import ABOVE, BELOW, Law
from pyddbp._types import Array

#: Engines check no tail much under this. Against closed forms, the error then grows by under this many times the
#: marginal's own for each squared log of the depth. Sampled tails come nearest to that.
_UNCHECKED, _GROWTH = 1e-5, 2.0
#: No engine vouches for a smaller tail than this, even where the support ends or the cells go on.
_DEEPEST_REACH = 1e-13
#: The outermost cells are shaped by the continuation beyond them, up to this many times their own mass.
_REACH_MARGIN = 100.0
#: Against closed forms, a continued light tail is off by under this share times the squared log of its depth.
_DRIFT = 0.01
#: A power tail is fitted again from further in, and may be off by this many times the change.
_CAUTION = 2.0
_TINY = 1e-300


def doubt(law: Law, error: float, x: Array, below: Array, above: Array) -> Array:
    """A bound on the error of `below` and `above`, the probabilities on each side of `x`."""
    tail = np.maximum(np.minimum(below, above), _TINY)
    # Stretching a law by `error` changes a tail by a share that grows as the square of its normal score.
    stretch, depth = (1 + ndtri(tail) ** 2) / 3, np.maximum(np.log(_UNCHECKED / tail), 0.0)
    share = min(error, 1.0) * (stretch + _GROWTH * depth**2)
    for side, chosen in enumerate((below < above, below >= above)):
        share[chosen] += _of_continuation(law, side, x[chosen], tail[chosen])
    return np.where(tail > _TINY, share * tail, 0.0)


def reach(law: Law, side: int) -> float:
    """The probability in the lower (0) or the upper (1) tail that the cells did not resolve."""
    if law.spread is None or math.isfinite(law.support[side]):
        return _DEEPEST_REACH
    masses, beyond = law.spread.masses, law.spread.beyond
    outermost = masses[masses > 0][-side] if masses.any() else 0.0
    return max(law.weights[1] * (outermost + beyond[side]) / (masses.sum() + sum(beyond)), _TINY)


def _of_continuation(law: Law, side: int, x: Array, tail: Array) -> Array:
    depth = np.maximum(np.log(_REACH_MARGIN * reach(law, side) / tail), 0.0)
    if law.tail_orders[side] == math.inf:
        return _DRIFT * depth**2
    figure, other = (BELOW, ABOVE)[side], law.continued_from_further_in()
    change = np.abs(other.values(figure, x) / np.maximum(law.values(figure, x), _TINY) - 1)
    return np.where(depth > 0, _CAUTION * change, 0.0)
