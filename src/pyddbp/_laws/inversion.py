"""Inverting a cdf that has no formula for its inverse: of weighted values, among whole numbers, and among reals.

Each step works only on the entries that are still unsettled, whose positions it hands to the function being inverted.
The kernels' curves and sketches are not inverted here, since each of their pieces has an inverse in closed form.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from pyddbp._laws.family import Family
from pyddbp._types import Array

#: A function of some points, and of the entry or the row that each belongs to.
OfEntries = Callable[[Array, Array], Array]

#: In normal scores: well within the error of a computed distribution, and near the rounding of a formula.
_COMPUTED_TOLERANCE, _FORMULA_TOLERANCE = 1e-7, 1e-13
#: A bracket this narrow, beside its own place, holds a jump.
_NARROWEST = 4e-12
#: False position takes about ten. The rest are for a jump, which only bisection narrows.
_MAX_ROUNDS = 100
#: The tail beyond the first score is a float with room to spare, and beyond the second it is none.
FARTHEST_SCORE, NO_TAIL_SCORE = 37.0, 38.0
QUARTILES = np.array([0.25, 0.5, 0.75])


def normal_score(below: Any, above: Any) -> Any:
    """The normal score of a level, from the smaller of its two tails."""
    return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above))


def rising_scores(below: Array, above: Array) -> Array:
    """The same for ascending levels. The scores are finite, and rounding never makes them fall."""
    return np.maximum.accumulate(np.clip(normal_score(below, above), -NO_TAIL_SCORE, NO_TAIL_SCORE))


def scores_between(masses: Array) -> Array:
    """The normal scores of the edges that lie between these masses."""
    total = masses.sum()
    return rising_scores(masses.cumsum()[:-1] / total, masses[:0:-1].cumsum()[::-1] / total)


def weighted_quantiles(values: Array, weights: Array, levels: Any) -> Array:
    """The least values that have these shares of the weight at or below them."""
    order = values.argsort()
    passed = weights[order].cumsum()
    return values[order.take(passed.searchsorted(levels * passed[-1]), mode="clip")]


def count_quantile(family: Family, p: Any, parameters: Sequence[Any], guess: Any, *, upper: bool) -> Array:
    """The least integer whose cdf reaches p, or whose sf falls to p if `upper`."""
    shape, (p, guess, least, most, valid, *rows) = _flatten(
        p, guess, *family.support(*parameters), family.valid(*parameters), *parameters
    )
    answer = np.where(p == (0 if upper else 1), most, np.where(p == (1 if upper else 0), least, np.nan))
    todo = np.flatnonzero((p > 0) & (p < 1) & (valid != 0))
    p, least, most, *rows = (values[todo] for values in (p, least, most, *rows))

    def reached(k: Array, at: Array) -> Array:
        row = [values[at] for values in rows]
        return family.sf(k, *row) <= p[at] if upper else family.cdf(k, *row) >= p[at]

    start = np.clip(np.round(np.nan_to_num(guess[todo], posinf=0.0)), least, most)
    answer[todo] = _first_reached(reached, start, np.maximum(1.0, np.spacing(start)), least, most)
    return answer.reshape(shape)


def least_float(reached: OfEntries, most: Array) -> Array:
    """The least positive float, up to `most`, that passes a test. Such floats are ordered like their bits."""
    bits = most.view(np.int64)
    found = _first_reached(lambda k, at: reached(k.view(float), at), bits // 2, bits, np.ones_like(bits), bits)
    return found.view(float)


def _first_reached(reached: OfEntries, probe: Array, stride: Array, least: Array, most: Array) -> Array:
    """Gallop away from the first probe until the answer is bracketed, then bisect."""
    short, enough, active = least - 1, most.copy(), np.arange(probe.size)
    while active.size:
        hit = reached(probe, active)
        below = short[active] = np.where(hit, short[active], probe)
        above = enough[active] = np.where(hit, probe, enough[active])
        step = np.where((above - below) / 2 < stride, (above - below) // 2, stride)
        probe = np.where(hit, above - step, below + step)
        unsettled = (probe > below) & (probe < above)
        active, probe, stride = active[unsettled], probe[unsettled], 2 * step[unsettled]
    return enough


def continuous_quantile(
    family: Family, p: Any, parameters: Sequence[Any], bracket: Sequence[Any], *, upper: bool
) -> Array:
    """The x within the bracket at which the cdf is p, or the sf if `upper`."""
    shape, (p, low, high, *rows) = _flatten(p, *bracket, *parameters)
    sign, tail = (-1, family.sf) if upper else (1, family.cdf)
    target = ndtri(p)

    def miss(x: Array, at: Any) -> Array:
        return sign * (ndtri(tail(x, *(values[at] for values in rows))) - target[at])

    every = slice(None)
    return _solve(miss, np.array([low, high, miss(low, every), miss(high, every)]), _FORMULA_TOLERANCE).reshape(shape)


def quantiles(tails: OfEntries, grid: Array, row: Array, scores: Array, step: float = 0.0) -> Array:
    """The least x at which each row reaches each normal score. `tails(x, row)` gives the cdf and the sf.

    A row of `grid` holds sorted points that span all quantiles. A point mass is found at once if the grid holds both
    its place and one just below. With a `step`, all values and all of the grid are multiples of it.
    """

    def scores_at(x: Array, rows: Array) -> Array:
        return np.clip(normal_score(*tails(x, rows)), -NO_TAIL_SCORE, NO_TAIL_SCORE)

    rows, columns = grid.shape
    heights = scores_at(grid.ravel(), np.repeat(np.arange(rows), columns)).reshape(rows, columns)
    heights = np.maximum.accumulate(heights, axis=1)
    # A level that is meant to equal a step of the distribution must not be pushed past it by rounding.
    scores = np.clip(scores, 1 - NO_TAIL_SCORE, NO_TAIL_SCORE - 1) - 1e-12
    # The rows are laid end to end, so that one search finds the first column of each that reaches a score.
    keys = (heights + 4 * NO_TAIL_SCORE * np.arange(rows)[:, None]).ravel()
    column = np.clip(keys.searchsorted(scores + 4 * NO_TAIL_SCORE * row) - row * columns, 0, columns - 1)
    ends = np.maximum(column - 1, 0), column
    bracket = np.array([*(grid[row, end] for end in ends), *(heights[row, end] - scores for end in ends)])
    return _solve(lambda x, at: scores_at(x, row[at]) - scores[at], bracket, _COMPUTED_TOLERANCE, step)


def _solve(miss: OfEntries, bracket: Array, tolerance: float, step: float = 0.0) -> Array:
    """The least x at which a miss in normal scores rises to 0, by false position with a bisection now and then.

    The rows of `bracket` are its left and right ends, and the miss at each.
    """
    answer = bracket[1].copy()
    active, kept_side = np.arange(len(answer)), np.zeros(len(answer))
    going = bracket[3] >= 0
    for turn in range(_MAX_ROUNDS):
        left, right = bracket[:2]
        going &= right - left > max(1.5 * step, 1e-300) + _NARROWEST * np.abs(right) * (not step)
        if not going.any():
            break
        active, bracket, kept_side = active[going], bracket[:, going], kept_side[going]
        left, right, short, over = bracket
        share = np.where((over - short < 4) & (turn % 4 != 3), np.clip(short / (short - over), 1e-6, 1 - 1e-6), 0.5)
        x = left + share * (right - left)
        # Across orders of magnitude, tails are straighter in the logarithm.
        wide = np.flatnonzero((left >= 0) & (right > 2 * left))
        start = np.where(left[wide] > 0, left[wide], right[wide] * 1e-3)
        x[wide] = start * (right[wide] / start) ** share[wide]
        if step:
            x = np.clip(np.rint(x / step), np.rint(left / step) + 1, np.rint(right / step) - 1) * step
        missed = miss(x, active)
        reached = missed >= 0
        # The Illinois rule: an end that is kept twice running counts for half.
        damping = np.where(kept_side == np.where(reached, 1, -1), 0.5, 1.0)
        bracket = np.where(reached, [left, x, short * damping, missed], [x, right, missed, over * damping])
        kept_side = np.where(reached, 1.0, -1.0)
        going = (np.abs(missed) > tolerance) | bool(step)
        answer[active] = np.where(going, bracket[1], x)
    return answer


def spanning_grid(guide: Callable[[Array], Array], low: Array, high: Array, columns: int) -> Array:
    """A grid from rough quantiles, with room for them to be too narrow, between each row's bounds."""
    rough = guide(np.linspace(-8.0, 8.0, columns))
    middle = rough[:, [columns // 2]]
    far = guide(np.array([-14.5, -11.0, 11.0, 14.5]))
    width = np.maximum(far[:, 3:] - middle, middle - far[:, :1])
    grid = np.hstack([rough, far, middle + width * np.array([-64.0, -4.0, 4.0, 64.0])])
    return np.sort(np.clip(grid, low[:, None], high[:, None]), axis=1)


def _flatten(*values: Any) -> tuple[tuple[int, ...], list[Array]]:
    arrays = np.broadcast_arrays(*values)
    return arrays[0].shape, [np.asarray(array, dtype=float).ravel() for array in arrays]
