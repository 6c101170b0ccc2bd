"""DDBP, published TRC and DDJT on the total of n unlike lines that all depend on one another, at the default rtol."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

import pyddbp as bp
from pyddbp._types import Array
from suite.cases import Answer, engine
from suite.definitions import infer, with_total
from suite.dense_plot import Series, plot
from suite.measure import Job, alone
from suite.options import Options
from suite.report import PAGE, Table, verdict

SIZES = (4, 5, 7, 10, 20, 50, 100)
QUICK_SIZES = (4, 10, 20)
METHODS = ("ddbp", "trc", "ddjt")
#: The matrix of the normal scores has one factor, or no pattern at all.
FAMILIES = ("one factor", "full matrix")
LEVEL = 0.995
MAX_MEMORY_MB = 2000
OUT_OF_MEMORY = f"needs over {MAX_MEMORY_MB / 1000:g} GB"
#: DDBP's budget in seconds, by size.
BUDGETS = {20: 2, 100: 60}
#: A run is stopped after this many seconds, and one that is sure to take longer is not started.
LIMIT, QUICK_LIMIT = 65, 20


class Total(NamedTuple):
    sd: float
    quantile: float


def correlations(family: str, size: int) -> Array:
    """Their mean is about 0.3."""
    rng = np.random.default_rng(size)
    if family == "one factor":
        loadings = rng.uniform(0.3, 0.8, size)
        return np.where(np.eye(size), 1.0, np.outer(loadings, loadings))
    loadings = rng.normal(0.65, 1, (size, 2 * size))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings @ loadings.T


def margins(size: int) -> list[tuple[bp.Expression, Any]]:
    """Lognormal, gamma and Weibull lines in turn, no two alike. Each comes with the same law in SciPy."""
    from scipy import stats

    found = []
    for index, (shape, scale) in enumerate(np.random.default_rng(0).uniform((1.3, 1), (3, 3), (size, 2)).tolist()):
        kinds = (
            (bp.LogNormal(np.log(scale), 1 / shape), stats.lognorm(1 / shape, scale=scale)),
            (bp.Gamma(shape, scale), stats.gamma(shape, scale=scale)),
            (bp.Weibull(shape, scale), stats.weibull_min(shape, scale=scale)),
        )
        found.append(kinds[index % 3])
    return found


@cache
def reference(family: str, size: int) -> Total:
    """From four million Sobol points, with the main directions first. Its own error is about 0.05%."""
    from scipy.stats import qmc

    variances, directions = np.linalg.eigh(correlations(family, size))
    root, points = (directions * variances**0.5).T[::-1], qmc.Sobol(size, seed=0, bits=40)
    grid = np.linspace(-7, 7, 4001)
    tables = [law.isf(ndtr(-grid)) for _, law in margins(size)]
    totals = []
    for _ in range(256):
        scores = ndtri(points.random(2**14)) @ root
        totals.append(sum(np.interp(own, grid, table) for own, table in zip(scores.T, tables, strict=True)))
    return Total(np.std(totals), np.quantile(totals, LEVEL))


def solve(lines: list[bp.Expression], matrix: Array, method: str) -> Answer:
    model = with_total(bp.GaussianCopula(lines, matrix), len(matrix))
    result = infer(model, query="total", method=method, max_memory=MAX_MEMORY_MB * 1e6)
    return Answer(Total(result["total"].std(), result["total"].ppf(LEVEL)), result.method, result.converged)


def job(family: str, size: int, method: str) -> Job:
    return partial(solve, [line for line, _ in margins(size)], correlations(family, size), method)


def warm_up() -> None:
    """Loads what the engines and the audit import on first use."""
    solve([bp.Gamma(2, 1)] * 2, correlations("one factor", 2), "ddbp")
    with_total(bp.MultivariateNormal([0, 0], np.eye(2)), 2).infer(method="sample", rtol=0.5)


def measure(family: str, method: str, options: Options, table: Table) -> Series:
    """Larger and larger models, until one cannot be solved. DDJT goes on until it runs out of memory."""
    series = Series(family, method)
    sizes, limit = (QUICK_SIZES, QUICK_LIMIT) if options.quick else (SIZES, LIMIT)
    for size in sizes:
        try:
            if series.sizes and series.seconds[-1] * size / series.sizes[-1] > limit:
                raise TimeoutError(f"over {limit} s")
            run = alone(job(family, size, method), warm_up=warm_up, limit=limit)
        except (bp.ResourceLimitError, TimeoutError) as error:
            reason = _why_stopped(error)
            table.add(family, size, method, reason)
            if reason == OUT_OF_MEMORY:
                series.out_of_memory = size
            elif method == "ddjt":
                continue
            break
        errors = np.divide(run.answer.figures, reference(family, size)) - 1
        series.add(size, run.seconds, run.megabytes, abs(errors[1]))
        table.add(family, size, engine(run.answer), run.seconds, run.megabytes, *(f"{e:+.3%}" for e in errors))
    return series


def _why_stopped(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return str(error)
    return OUT_OF_MEMORY if "max_memory" in str(error) else "refused as too much work"


def summarize(all_series: list[Series], options: Options) -> Table:
    budgets = (f"{size} variables in {seconds} s" for size, seconds in BUDGETS.items())
    table = Table("dense-growth", ("Model", "Method", "Time grows as", *budgets))
    for series in all_series:
        sizes, seconds = np.array(series.sizes), np.array(series.seconds)
        large = sizes >= 10  # Below that, fixed costs hide the growth.
        if large.sum() >= 2:
            exponent = np.polyfit(np.log(sizes[large]), np.log(seconds[large]), 1)[0]
            verdicts = [_against_budget(series, size, options) for size in BUDGETS] if series.method == "ddbp" else []
            table.add(series.family, series.method, f"n^{exponent:.1f}", *verdicts)
    return table


def _against_budget(series: Series, size: int, options: Options) -> str:
    if size not in series.sizes:
        return "not run" if options.quick and size not in QUICK_SIZES else verdict(False)
    place = series.sizes.index(size)
    return verdict(series.seconds[place] <= BUDGETS[size] and series.megabytes[place] <= MAX_MEMORY_MB)


def run(options: Options) -> Iterator[Table]:
    errors = "Error in sd", f"Error in the {LEVEL:.1%} quantile"
    table = Table("dense", ("Model", "Variables", "Method", "Time (s)", "Peak (MB)", *errors))
    all_series = [measure(family, method, options, table) for family in FAMILIES for method in METHODS]
    yield summarize(all_series, options)
    yield table
    if options.write:
        plot(all_series, MAX_MEMORY_MB, PAGE.with_name("dense.png"))
