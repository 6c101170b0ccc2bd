"""Quantiles for families that have no formula for them. Each step works only on the entries still unsettled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyddbp._laws.family import Family
from pyddbp._types import Array


def solve_tail(family: Family, p: Any, parameters: Sequence[Any], bracket: Sequence[Any], *, upper: bool) -> Array:
    """Invert a tail of a positive continuous family, by Newton's method on the logs, kept inside the bracket."""
    shape, (p, low, high, *rows) = _flatten(p, *bracket, *parameters)
    low, high = np.log(low), np.log(high)
    log_x = np.where(np.isinf(low), low, high)
    active = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    sign, tail = (-1, family.sf) if upper else (1, family.cdf)
    for _ in range(100):
        if not active.size:
            break
        here, row = log_x[active], [values[active] for values in rows]
        log_tail = np.log(tail(np.exp(here), *row))
        excess = sign * (log_tail - np.log(p[active]))
        low[active] = np.where(excess < 0, here, low[active])
        high[active] = np.where(excess < 0, high[active], here)
        newton = here - excess * np.exp(log_tail - here - family.logpdf(np.exp(here), *row))
        inside = (newton >= low[active]) & (newton <= high[active])
        log_x[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        active = active[np.abs(log_x[active] - here) > 1e-12]
    return np.exp(log_x).reshape(shape)


def search_integers(family: Family, p: Any, parameters: Sequence[Any], guess: Any, *, upper: bool) -> Array:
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
    answer[todo] = _first_reached(reached, start, least, most)
    return answer.reshape(shape)


def _first_reached(reached: Callable[[Array, Array], Array], probe: Array, least: Array, most: Array) -> Array:
    """Gallop away from the first probe until the answer is bracketed, then bisect."""
    short, enough = least - 1, most.copy()
    active, stride = np.arange(probe.size), np.maximum(1.0, np.spacing(probe))
    while active.size:
        hit = reached(probe, active)
        below = short[active] = np.where(hit, short[active], probe)
        above = enough[active] = np.where(hit, probe, enough[active])
        step = np.minimum(stride, np.floor((above - below) / 2))
        probe = np.where(hit, above - step, below + step)
        unsettled = (probe > below) & (probe < above)
        active, probe, stride = active[unsettled], probe[unsettled], 2 * stride[unsettled]
    return enough


def _flatten(*values: Any) -> tuple[tuple[int, ...], list[Array]]:
    arrays = np.broadcast_arrays(*values)
    return arrays[0].shape, [np.asarray(array, dtype=float).ravel() for array in arrays]
