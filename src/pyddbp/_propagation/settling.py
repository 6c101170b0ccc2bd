"""Bringing sweeps of messages to a fixed point: plainly at first, then with damping and extrapolation."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from pyddbp._types import Array

# Messages that have not settled by then are reported as they stand.
MAX_SWEEPS = 300
_HISTORY = 6  # Sweeps that an extrapolation looks back on.
COPIES = 6 * _HISTORY + 6  # Arrays the size of the messages, at the peak of an extrapolation.
_DAMPING = 0.3  # The share of the old message that is kept: enough to stop two from flipping each other.
# After a few plain sweeps, they go on for as long as each cuts the discrepancy to this share of the last.
_GOOD_PROGRESS = 0.6
_PLAIN_SWEEPS = 4
# An extrapolation changes no message by more than this in the log, since far off it means nothing.
_LONGEST_JUMP = 2.0
# Added to the normal equations, as a share of their trace, since the last moves may be all but parallel.
_RIDGE = 1e-8
_TINY = np.finfo(float).tiny


class Settled(NamedTuple):
    log_z: float
    sweeps: int
    discrepancy: float


def settle(sweep: Callable[[float], tuple[float, float]], forward: Array, backward: Array, tolerance: float) -> Settled:
    """`sweep(damping)` updates the two arrays of messages, and returns log_z and the discrepancy."""
    history: deque[tuple[Array, Array]] = deque(maxlen=_HISTORY)
    previous, struggling = inf, False
    for count in range(1, MAX_SWEEPS + 1):
        before = np.log(np.maximum(backward, _TINY)) if struggling else None
        log_z, discrepancy = sweep(_DAMPING if struggling else 0.0)
        if not isfinite(log_z):
            return Settled(log_z, count, 0.0)
        if discrepancy <= tolerance or count == MAX_SWEEPS:
            break
        if before is not None:
            after = np.log(np.maximum(backward, _TINY))
            history.append((after, after - before))
            with np.errstate(under="ignore"):
                backward *= np.exp(np.minimum(_jump(history, forward * backward), -np.log(_TINY) - after))
        struggling = struggling or (count >= _PLAIN_SWEEPS and discrepancy > _GOOD_PROGRESS * previous)
        previous = discrepancy
    return Settled(log_z, count, discrepancy)


def _jump(history: deque[tuple[Array, Array]], weights: Array) -> Array:
    """Anderson's extrapolation: towards the mixture of recent states whose moves come nearest to cancelling."""
    states, moves = (np.array(column) for column in zip(*history, strict=True))
    states, turns = states[:-1] - states[-1], moves[:-1] - moves[-1]
    # einsum adds in one order, where BLAS would follow its number of threads.
    gram = np.einsum("ik,jk,k->ij", turns, turns, weights)
    pull = np.einsum("ik,k,k->i", turns, moves[-1], weights)
    ridge = (_RIDGE * np.trace(gram) + _TINY) * np.eye(len(gram))
    jump = np.einsum("i,ik->k", np.linalg.solve(gram + ridge, -pull), states)
    return np.clip(jump, -_LONGEST_JUMP, _LONGEST_JUMP)
