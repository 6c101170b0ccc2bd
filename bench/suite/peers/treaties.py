"""Reinsurance programmes as an analyst would simulate them: in single precision, and in blocks that fit the cache."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyddbp._types import Array
from suite.cases import Answer, Case
from suite.options import Options
from suite.peers.peer import Peer, Solver
from suite.peers.reading import Draws

#: From the claims of a block of years, and a function that reduces any terms of them year by year, to the nodes.
Programme = Callable[[Array, Callable[..., Array]], dict[str, Array]]
BLOCK = 8192


def _gross_ceded_net(claims: Array, yearly: Callable[..., Array]) -> dict[str, Array]:
    ceded = np.clip(yearly(np.clip(claims - 200, 0, 300)) - 100, 0, 600)
    large = yearly((claims > 500).astype(np.float32))
    return {"net": yearly(claims) - ceded, "worst": yearly(claims, np.maximum), "large": large}


def _tower(claims: Array, yearly: Callable[..., Array]) -> dict[str, Array]:
    net = yearly(claims)
    for attach, limit, annual in ((10, 10, 30), (20, 20, 40), (40, 40, 80), (80, 70, 70)):
        net -= np.minimum(yearly(np.clip(claims - attach, 0, limit)), annual)
    return {"net": net}


def _simulation(programme: Programme, rates: list[float], shape: float, scale: float, cap: float, years: int) -> Peer:
    """Capped Lomax claims. Blocks take the `rates` in turn, so that each kind of year has exactly its share."""

    def prepare(case: Case, _: Options) -> Solver:
        def solve(years: int) -> Answer:
            generator, blocks = np.random.Generator(np.random.SFC64(0)), []
            for block in range(years // BLOCK):
                counts = generator.poisson(rates[block % len(rates)], BLOCK)
                levels = generator.standard_exponential(counts.sum(), dtype=np.float32)
                claims = np.minimum(scale * np.expm1(levels / shape), cap)
                blocks.append(programme(claims, _by_year(counts)))
            return Answer(case.read({name: Draws(np.concatenate([own[name] for own in blocks])) for name in blocks[0]}))

        return solve

    return Peer("NumPy simulation", "numpy", prepare, fixed={"years": years})


def _by_year(counts: Array) -> Callable[..., Array]:
    (busy,) = counts.nonzero()
    starts = (counts.cumsum() - counts)[busy]

    def yearly(terms: Array, combine: np.ufunc = np.add) -> Array:
        totals = np.zeros(len(counts), np.float32)
        totals[busy] = combine.reduceat(terms, starts)
        return totals

    return yearly


# With these years, the tolerance of the least certain figure, the TVaR, is about 1.4 of its standard errors.
GROSS_CEDED_NET = _simulation(_gross_ceded_net, [5.0], 2.0, 150.0, 1000.0, 2048 * BLOCK)
TOWER = _simulation(_tower, [2.5, 2.5, 2.5, 2.5, 5.0], 1.6, 12.0, 300.0, 1025 * BLOCK)
