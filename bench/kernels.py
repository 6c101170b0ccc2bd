"""The message kernel against plain NumPy, on two threads against one, and against the memory's bandwidth.

Run `python bench/kernels.py`. Each figure is a ratio of best times, taken in turns within one run.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pyddbp._propagation.exact import JunctionTree
from pyddbp._propagation.potentials import Dense, Sparse, Table
from pyddbp._types import Array

COLUMNS = ("Job", "Compared with", "Its time (ms)", "Kernel (ms)", "Ratio")
Row = tuple[str, str, float, float, float]


def best_times(*jobs: Callable[[], object], repeats: int = 7) -> list[float]:
    """Milliseconds. The jobs take turns, so that a busy spell on the machine slows them alike."""
    times = np.empty((repeats, len(jobs)))
    for repeat, place in np.ndindex(times.shape):
        start = time.perf_counter()
        jobs[place]()
        times[repeat, place] = time.perf_counter() - start
    return (1e3 * times.min(axis=0)).tolist()


def sum_table(cells: int, generator: np.random.Generator) -> Sparse:
    """Variable 2 is the sum of variables 0 and 1. Each pair of their cells reaches three of its own."""
    left, right, spread = np.indices((cells, cells, 3)).reshape(3, -1)
    total = np.clip((left + right) // 2 + spread - 1, 0, cells - 1)
    return Sparse((0, 1, 2), np.array([left, right, total], np.int32), generator.random(len(total)))


def kernel(tables: Sequence[Table], sizes: list[int], wanted: list[tuple[int, ...]]) -> Callable[..., list[Array]]:
    sparse = {place for place, table in enumerate(tables) if isinstance(table, Sparse)}
    tree = JunctionTree([table.scope for table in tables], sizes, sparse)
    return lambda threads=1: tree.propagate(tables, sizes, wanted, threads=threads).marginals


def sparse_job(cells: int, causes: int = 0) -> tuple[Callable[..., list[Array]], Callable[[], list[Array]]]:
    """Both addends' marginals, given a message on each variable. With `causes`, the messages share a fourth."""
    generator = np.random.default_rng(0)
    table = sum_table(cells, generator)
    shared, shape = ((3,), (cells, causes)) if causes else ((), (cells,))
    messages = [Dense((variable, *shared), generator.random(shape)) for variable in range(3)]

    def plain() -> list[Array]:
        product = table.values[:, None] if causes else table.values
        for cell, message in zip(table.index, messages, strict=True):
            product = product * message.values[cell]
        weights = product.sum(axis=1) if causes else product
        return [np.bincount(cell, weights, cells) / weights.sum() for cell in table.index[:2]]

    return kernel([table, *messages], [cells] * 3 + [causes or 1], [(0,), (1,)]), plain


def dense_job(cells: int, rank: int) -> tuple[Callable[..., list[Array]], Callable[[], list[Array]]]:
    """Every marginal of one table, given a message on each variable."""
    generator = np.random.default_rng(0)
    axes = tuple(range(rank))
    table = Dense(axes, generator.random([cells] * rank))
    messages = [Dense((axis,), generator.random(cells)) for axis in axes]

    def plain() -> list[Array]:
        product = table.values
        for axis, message in enumerate(messages):
            product = product * message.values.reshape([-1 if other == axis else 1 for other in axes])
        sums = [product.sum(axis=axes[:axis] + axes[axis + 1 :]) for axis in axes]
        return [marginal / marginal.sum() for marginal in sums]

    return kernel([table, *messages], [cells] * rank, [(axis,) for axis in axes]), plain


def compare(job: str, other: str, theirs: Callable[[], object], ours: Callable[[], object]) -> Row:
    their_time, our_time = best_times(theirs, ours)
    return job, other, their_time, our_time, their_time / our_time


def against_memory(cells: int = 5000) -> Row:
    """A table far larger than the caches. A ratio of 1 means that the kernel runs as fast as memory can be read."""
    values = np.random.default_rng(0).random((cells, cells))
    run = kernel([Dense((0, 1), values), Dense((0,), np.ones(cells))], [cells] * 2, [(1,)])
    job, _, read_time, our_time, ratio = compare("One message from a 200 MB dense table", "", values.max, run)
    speeds = [values.nbytes / 1e6 / milliseconds for milliseconds in (our_time, read_time)]
    return f"{job} ({speeds[0]:.1f} GB/s)", f"Reading it once ({speeds[1]:.1f} GB/s)", read_time, our_time, ratio


def rows() -> list[Row]:
    """The table, with the headings in `COLUMNS`."""
    jobs = {
        "Sparse sum, 256 cells": sparse_job(256),
        "Sparse sum with a common cause, 128 cells": sparse_job(128, causes=128),
        "Dense table of 3 variables, 128 cells": dense_job(128, 3),
        "Dense table of 18 binary variables": dense_job(2, 18),
    }
    table = []
    for job, (ours, plain) in jobs.items():
        np.testing.assert_allclose(ours(), plain(), rtol=1e-9)
        table.append(compare(job, "NumPy", plain, ours))
    for job, (ours, _) in {
        "Sparse sum with a common cause, 256 cells, two threads": sparse_job(256, causes=256),
        "Dense table of 3 variables, 300 cells, two threads": dense_job(300, 3),
    }.items():
        np.testing.assert_array_equal(ours(), ours(threads=2))
        table.append(compare(job, "One thread", ours, partial(ours, threads=2)))
    return [*table, against_memory()]


def main() -> None:
    print("|", " | ".join(COLUMNS), "|")
    print("|---" * len(COLUMNS) + "|")
    for job, other, their_time, our_time, ratio in rows():
        print(f"| {job} | {other} | {their_time:.2f} | {our_time:.2f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
