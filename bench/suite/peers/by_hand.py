"""What an analyst would write in NumPy."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.special import gammainc

from suite.cases import Answer, Case
from suite.options import Options
from suite.peers.peer import Peer, Settings, Solver
from suite.peers.reading import Draws, Lattice


def _simulation(case: Case, _: Options) -> Solver:
    """lognormal_100, in single precision and in blocks that fit the cache."""

    def solve(years: int, block: int) -> Answer:
        generator, totals = np.random.Generator(np.random.SFC64(0)), []
        for counts in generator.poisson(100, (years // block, block)):
            claims = np.exp(2 * generator.standard_normal(counts.sum(), dtype=np.float32))
            totals.append(np.add.reduceat(claims, np.cumsum(counts) - counts))
        return Answer(case.read({"total": Draws(np.concatenate(totals))}))

    return solve


def _fft(case: Case, _: Options, *, at_once: bool) -> Solver:
    """many_causes. Like us, it transforms only the 288 cases of 4,096 that differ, and each severity once.

    Tilting lets the grid end near the evidence. The cases are taken in a loop, or `at_once` as one array.
    """

    def solve(points: int, step: float) -> Answer:
        causes, chances = np.arange(2**12)[:, None] >> np.arange(12) & 1, 0.05 + 0.02 * np.arange(12)
        distinct, position = np.unique(
            4 * (10 + causes @ np.arange(1, 13)) + causes[:, :2] @ [1, 2], return_inverse=True
        )
        counts, kinds = np.divmod(distinct, 4)
        scales = np.array([[100], [150], [130], [180]])
        edges, tilt = step * (np.arange(points) + 0.5), np.exp(-10 * np.arange(points) / points)
        transforms = np.fft.rfft(tilt * np.diff(gammainc(1.5, edges / scales), prepend=0)) - 1
        below = np.clip((case.evidence["total"]["above"] - edges) / step + 1, 0, 1) / tilt

        def above(count: Any, kind: Any) -> Any:
            return 1 - np.fft.irfft(np.exp(count * transforms[kind])) @ below

        tails = above(counts[:, None], kinds) if at_once else np.array(list(map(above, counts, kinds)))
        weights = np.where(causes, chances, 1 - chances).prod(axis=1) * tails[position]
        posteriors = enumerate(weights @ causes / weights.sum(), start=1)
        return Answer(case.read({f"c{i}": Lattice(np.arange(2), np.array([1 - p, p])) for i, p in posteriors}))

    return solve


def _fft_ladders(case: Case) -> list[list[Settings]]:
    grids = product((2**power for power in range(5, 15)), (1.05, 1.25, 1.5, 2))
    return [[{"points": n, "step": round(length * case.evidence["total"]["above"] / n, 1)} for n, length in grids]]


SIMULATION = Peer("NumPy simulation", "numpy", _simulation, fixed={"years": 1_000_000, "block": 1000})
FFT_LOOP = Peer("NumPy FFT loop", "numpy", partial(_fft, at_once=False), _fft_ladders)
FFT_AT_ONCE = Peer("NumPy FFT, as one array", "numpy", partial(_fft, at_once=True), _fft_ladders)
