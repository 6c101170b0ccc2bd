"""Dependent lines: up to a thousand of them, and against NumPy on Sobol points at the same accuracy."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import pyddbp as bp
from pyddbp._language.core import Draw, Member, Number
from pyddbp._types import Array
from suite.cases import Answer, Case, engine
from suite.definitions import infer, with_total
from suite.measure import alone, in_turns
from suite.options import Options, Skipped
from suite.report import Table, verdict

SIZES, FACTORS = (30, 100, 300, 1000), 3
BUDGET_SECONDS, BUDGET_MB = 30, 500
CONTESTS, TARGET = ("twenty_lines/default", "t_copula/default", "insurer/default"), 30
#: NumPy's points are doubled until it is within rtol. Past this many seconds the rest is extrapolated.
PATIENCE, QUICK_PATIENCE = 60.0, 15.0
#: Its error is twice the deviation among so many scrambles, of which only one is timed.
SCRAMBLES = 4
_BLOCK, _SCORES = 2**13, np.linspace(-8.0, 8.0, 2**14 + 1)
_LEVELS, _SMALLEST = np.array([0.001, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 0.995, 0.999]), 1e-4


def many_lines(size: int) -> Answer:
    """Lognormal lines under a few factors. The figure is the relative error of the total's exact deviation."""
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0, 1, (size, FACTORS))
    loadings *= rng.uniform(0.4, 0.75, (size, 1)) / np.linalg.norm(loadings, axis=1, keepdims=True)
    matrix, (mus, sigmas) = (
        np.where(np.eye(size), 1.0, loadings @ loadings.T),
        rng.uniform((0, 0.3), (1, 0.9), (size, 2)).T,
    )
    joint = bp.GaussianCopula([bp.LogNormal(mu, sigma) for mu, sigma in zip(mus, sigmas, strict=True)], matrix)
    result, means = infer(with_total(joint, size), query="total", threads=1), np.exp(mus + sigmas**2 / 2)
    exact = np.sqrt(means @ np.expm1(matrix * np.outer(sigmas, sigmas)) @ means)
    return Answer([result["total"].std() / exact - 1], result.method, result.converged)


def growth(options: Options) -> Table:
    table = Table(
        "many-lines", ("Lines", "Engine", "Time (s)", "For a line (ms)", "Peak (MB)", "Error in sd", "Verdict")
    )
    for size in SIZES[: 1 if options.quick else None]:
        try:
            run = alone(partial(many_lines, size), warm_up=partial(many_lines, 4), limit=4 * BUDGET_SECONDS)
        except TimeoutError as reason:
            table.add(size, reason, "", "", "", "", verdict(False))
            break
        is_met = run.answer.converged and run.seconds <= BUDGET_SECONDS and run.megabytes <= BUDGET_MB
        figures = run.seconds, run.milliseconds / size, run.megabytes, f"{run.answer.figures[0]:+.3%}"
        table.add(size, engine(run.answer), *figures, verdict(is_met))
    return table


class Simulation(NamedTuple):
    """It has our savings: principal components first, and every quantile from a table that is made beforehand."""

    root: Array
    #: [lines, points]: each line's values at even steps of its normal, or of asinh of its t.
    tables: Array
    df: float | None

    @classmethod
    def of(cls, model: bp.Model) -> Simulation:
        members = {name: form for name, form in model._definitions().nodes.items() if isinstance(form, Member)}
        joint = next(iter(members.values())).joint
        df = joint.shape.value if isinstance(joint.shape, Number) else None
        above = special.ndtr(-_SCORES) if df is None else special.stdtr(df, -np.sinh(_SCORES))
        tables = [
            margin.family.isf(above, *(number.value for number in margin.parameters))
            if isinstance(margin := joint.margins[form.index], Draw)
            else model.infer(query=name)[name].isf(above)
            for name, form in members.items()
        ]
        variances, directions = np.linalg.eigh(joint.matrix)
        return cls((directions * variances**0.5)[:, ::-1], np.array(tables), df)

    def totals(self, size: int, seed: int) -> Array:
        from scipy.stats import qmc

        lines, found = len(self.root), np.empty(size)
        points, rises = qmc.Sobol(lines + (self.df is not None), seed=seed), np.diff(self.tables, append=0).ravel()
        offsets = len(_SCORES) * np.arange(lines)[:, None]
        if self.df is not None:
            scales = np.sqrt(self.df / special.chdtri(self.df, special.ndtr(_SCORES)))
        for first in range(0, size, _BLOCK):
            normals = special.ndtri(points.random(_BLOCK).T + 2.0**-31)
            scores = self.root @ normals[-lines:]
            if self.df is not None:
                scores = np.arcsinh(scores * scales[_place(normals[0]).round().astype(np.intp)])
            place = _place(scores)
            index = place.astype(np.intp)
            values = self.tables.ravel().take(index + offsets) + (place - index) * rises.take(index + offsets)
            found[first : first + _BLOCK] = values.sum(axis=0)
        return found


def _place(scores: Array) -> Array:
    return ((scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])).clip(0, len(_SCORES) - 2)


def _figures(totals: Array, ours: Any) -> Array:
    """The figures that rtol covers, each in units of its allowed error. Our answer only gives the places and units."""
    totals.sort()
    quantiles, far = ours.ppf(_LEVELS), ours.ppf([_SMALLEST, 1 - _SMALLEST])
    ranks, spread = (_LEVELS * len(totals)).astype(int), ours.ppf(0.75) - ours.ppf(0.25)
    return np.concatenate(
        [
            [totals.mean() / max(spread, ours.std()), totals.std() / ours.std()],
            totals[ranks] / np.maximum(np.abs(quantiles - ours.median()), spread),
            [totals[rank:].mean() for rank in ranks[-3:]] / (ours.tvar(_LEVELS[-3:]) - ours.median()),
            totals.searchsorted(far) / len(totals) / (10 * _SMALLEST),
        ]
    )


def time_to_reach(simulation: Simulation, ours: Any, rtol: float, patience: float) -> tuple[float, float, bool]:
    """The seconds, the points, and whether they were extrapolated at the rate of the last doublings, or faster."""
    errors = []
    for power in count(15):
        start = time.perf_counter()
        figures = [_figures(simulation.totals(2**power, seed), ours) for seed in range(SCRAMBLES)]
        seconds = (time.perf_counter() - start) / SCRAMBLES
        errors.append(2 * np.std(figures, axis=0, ddof=1).max())
        if errors[-1] <= rtol:
            return seconds, 2**power, False
        # Beyond this, the totals that it sorts would take over a gigabyte.
        if len(errors) > 3 and (2 * seconds > patience or power >= 27):
            break
    rate = max(-np.polyfit(np.arange(4), np.log2(errors[-4:]), 1)[0], 0.5)
    further = (errors[-1] / rtol) ** (1 / rate)
    return seconds * further, 2**power * further, True


def against_numpy(options: Options) -> Table:
    columns = "Job", "Method", "Time (s)", "NumPy's points", "Its time (s)", "Times as fast", "Target", "Verdict"
    table = Table("sobol", columns)
    for name in filter(options.wants, CONTESTS):
        try:
            case = Case.named(name, options)
        except Skipped as reason:
            table.add(f"`{name}`", reason)
            continue
        define = case.definition(options)
        (ours,) = in_turns([partial(case.solve, define, threads=1)], options.repeats)
        total, patience = infer(define(), query="total")["total"], QUICK_PATIENCE if options.quick else PATIENCE
        seconds, points, is_extrapolated = time_to_reach(Simulation.of(define()), total, case.rtol, patience)
        ratio, theirs = seconds / ours.seconds, f"{seconds:.3g}" + " (extrapolated)" * is_extrapolated
        is_met = ratio >= TARGET and ours.answer.converged and case.error(ours.answer) <= 1
        table.add(
            f"`{name}`", engine(ours.answer), ours.seconds, f"{points:.2g}", theirs, ratio, TARGET, verdict(is_met)
        )
    return table


def run(options: Options) -> Iterator[Table]:
    if options.wants("many_lines"):
        yield growth(options)
    yield against_numpy(options)
