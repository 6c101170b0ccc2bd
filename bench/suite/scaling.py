"""Ten times the usual size, a second thread, and the cost of importing."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pyddbp as bp
from suite import definitions, tables
from suite.cases import Answer, Case, engine
from suite.definitions import build, infer
from suite.measure import alone, in_turns
from suite.options import Options
from suite.report import Table, verdict

THREAD_TARGET, IMPORT_BUDGET_MS = 1.6, 50
#: A model is large if one thread takes longer than the first. Such runs get the second to be repeated in.
_LARGE_SECONDS, _THREAD_PATIENCE = 1.0, 20.0


def _summary(result: bp.Result) -> Answer:
    figures = [[*found.probabilities.values()] if found.labels else [found.mean()] for found in result.values()]
    return Answer(np.concatenate(figures).tolist(), result.method, result.converged)


def chain(steps: int) -> Answer:
    readings = {f"y{i}": 3 * np.sin(i / 4) for i in range(5, steps + 1, 5)}
    return _summary(infer(definitions.state_space(steps), readings, query=["x1", f"x{steps}"], method="ddjt"))


def long_sum(terms: int) -> Answer:
    return _summary(infer(definitions.wide_sum(terms), query="total"))


def labelled(nodes: int) -> Answer:
    return _summary(infer(definitions.labelled_grid(nodes // 4, 4, 3), {"x3_3": "s0"}))


def regression(observations: int) -> Answer:
    x, noise = np.random.default_rng(0).normal(size=(2, observations))
    model = build({"a": "Normal(0, 10)", "b": "Normal(0, 10)", "s": "Gamma(2, 1)"})
    model.observe("y", bp.Normal(model["a"] + model["b"] * x, model["s"]), 1 + 2 * x + noise)
    return _summary(infer(model))


def severity_fit(observations: int) -> Answer:
    model = build({"shape": "Gamma(2, 1)", "scale": "LogNormal(0, 1)"})
    losses = np.random.default_rng(0).weibull(0.8, observations)
    model.observe("losses", bp.Weibull(model["shape"], model["scale"]), losses)
    return _summary(infer(model))


def logistic(observations: int) -> Answer:
    x, noise = np.random.default_rng(0).logistic(size=(2, observations))
    model = build({"a": "Normal(0, 1e4)", "b": "Normal(0, 1e4)"})
    model.observe("y", bp.Bernoulli(bp.expit(model["a"] + model["b"] * x)), 1.0 * (noise < 0.5 * x - 1))
    return _summary(infer(model))


def group_rates(groups: int, as_nodes: bool) -> Answer:
    """Lognormal rates of Poisson counts, which have no closed form."""
    random = np.random.default_rng(0)
    exposures = random.uniform(5, 50, groups).round(1)
    counts = random.poisson(exposures * random.lognormal(-1, 0.5, groups))
    model, evidence = build({"level": "Normal(0, 100)", "spread": "abs(Normal(0, 1))"}), {}
    if as_nodes:
        for k, exposure in enumerate(exposures):
            model.add(f"rate{k}", "LogNormal(level, spread)")
            evidence[model.add(f"count{k}", f"Poisson(rate{k} * {exposure})").name] = int(counts[k])
    else:
        rates = model.add("rates", f"Claims({groups}, LogNormal(level, spread))")
        model.observe("counts", bp.Poisson(rates * exposures), counts)
    return _summary(infer(model, evidence, query=["level", "spread"]))


def claims_file(folder: Path, claims: int) -> Answer:
    return _summary(infer(bp.load(folder / f"{claims}.toml")))


def write_claims_file(folder: Path, claims: int) -> None:
    losses = np.random.default_rng(0).lognormal(0.8, 1, claims)
    np.savetxt(folder / f"{claims}.csv", losses, "%.6f", header="Loss", comments="")
    total = f"Compound(Poisson(200), Empirical(column('{claims}.csv', 'Loss')))"
    (folder / f"{claims}.toml").write_text(f'format = 1\n[nodes]\ntotal = "{total}"\n')


def mean_count(mean: int) -> Answer:
    return _summary(infer(definitions.lognormal_claims(mean)))


def total_of(table: Callable[[int], bp.Model], size: int) -> Answer:
    return _summary(infer(table(size), query="total"))


def scenarios(count: int) -> Answer:
    batch = {f"over {x}": {"evidence": {"total": {"above": x}}} for x in np.linspace(1000, 8000, count).tolist()}
    results = list(definitions.from_file("common_causes")().infer_many(batch, query=["c1", "c2"]).values())
    return Answer([], results[0].method, all(result.converged for result in results))


def sizes(options: Options, folder: Path) -> Table:
    jobs = [
        ("Steps of an observed chain", chain, 50),
        ("Terms in a sum", long_sum, 40),
        ("Labelled nodes", labelled, 400),
        ("Observations in a regression", regression, 1000),
        ("Observations of a Weibull", severity_fit, 1000),
        ("Observations in a logistic regression", logistic, 1000),
        ("Groups, as nodes", partial(group_rates, as_nodes=True), 30),
        ("Groups, as a list", partial(group_rates, as_nodes=False), 30),
        ("Claims in a file", partial(claims_file, folder), 2000),
        ("Mean count", mean_count, 1000),
        ("Events in a table", partial(total_of, tables.event_table), 10_000),
        ("Lives, insured in cents", partial(total_of, tables.lives), 10_000),
        ("Policies with gamma claims", partial(total_of, tables.policies), 10_000),
        ("Loans under one factor", partial(total_of, tables.loans), 10_000),
        ("Scenarios", scenarios, 20),
    ]
    for claims in (2000, 20_000):
        write_claims_file(folder, claims)
    table = Table("sizes", ("What grows", "Size", "Engine", "Time (ms)", "Time ratio", "Peak (MB)"))
    for name, job, usual in jobs:
        warm_up = partial(job, usual)
        try:
            runs = [alone(partial(job, n), options.repeats, warm_up=warm_up, limit=30) for n in (usual, 10 * usual)]
        except (bp.ResourceLimitError, TimeoutError) as reason:
            table.add(name, f"{usual:,} → {10 * usual:,}", reason)
            continue
        small, large = runs
        table.add(
            name,
            f"{usual:,} → {10 * usual:,}",
            " → ".join(dict.fromkeys(engine(run.answer) for run in runs)),
            f"{small.milliseconds:,.0f} → {large.milliseconds:,.0f}",
            large.seconds / small.seconds,
            f"{small.megabytes:,.0f} → {large.megabytes:,.0f}",
        )
    return table


def threads(options: Options) -> Table:
    """The target is for large models. The last is not one, and shows what threads do to those."""
    schools, small = Case.named("eight_schools/data"), Case.named("uncertain_parameters/total=60000")
    correlation = np.corrcoef(np.random.default_rng(1).normal(size=(4, 9)))
    dense = definitions.with_total(bp.MultivariateNormal(np.arange(4.0), correlation), 4)
    uncertain_rate = build({"rate": "LogNormal(4, 0.5)", "total": "Compound(Poisson(rate), Gamma(2, 2))"})

    def job(model: bp.Model, evidence: Any = None, **settings: Any) -> Callable[..., Answer]:
        return lambda threads: _summary(infer(model, evidence, threads=threads, **settings))

    jobs = {
        "10 by 10 grid of four-state nodes": job(definitions.labelled_grid(10, 10, 4)),
        "Total of four correlated normals, by `ddjt` at `rtol=0.003`": job(
            dense, query="total", method="ddjt", rtol=3e-3
        ),
        "`eight_schools`, every node, by `ddjt` at `rtol=1e-4`": job(
            schools.definition(options)(), schools.evidence, method="ddjt", rtol=1e-4
        ),
        "Compound sum with an uncertain rate, at `rtol=1e-5`": job(uncertain_rate, query="total", rtol=1e-5),
        f"`{small.name}`": partial(small.solve, small.definition(options)),
    }
    table = Table("threads", ("Model", "One thread (ms)", "Two (ms)", "Times as fast", "Same numbers", "Verdict"))
    for name, solve in jobs.items():
        one, two = in_turns([partial(solve, threads=count) for count in (1, 2)], options.repeats, _THREAD_PATIENCE)
        ratio, same = one.seconds / two.seconds, one.answer == two.answer
        met = verdict(same and ratio >= THREAD_TARGET) if one.seconds > _LARGE_SECONDS else "small"
        table.add(name, one.milliseconds, two.milliseconds, ratio, "yes" if same else "no", met)
    return table


def imports(options: Options, folder: Path) -> Table:
    """Both are timed in one process, because the difference between two processes is mostly noise."""
    script = (
        "from time import perf_counter as now; start = now(); import numpy, scipy.special; middle = now();"
        "import pyddbp; print(middle - start, now() - middle)"
    )
    # An installed package has its bytecode, which the first run writes here.
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder)}
    command = [sys.executable, "-c", script]
    outputs = [subprocess.check_output(command, env=environment) for _ in range(1 + min(options.repeats, 20))]
    base, extra = 1e3 * np.array([output.split() for output in outputs], float).min(axis=0)
    table = Table("import", ("NumPy and `scipy.special` (ms)", "`pyddbp` after them (ms)", "Budget", "Verdict"))
    table.add(base, extra, IMPORT_BUDGET_MS, verdict(extra <= IMPORT_BUDGET_MS))
    return table


def run(options: Options) -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        yield sizes(options, Path(folder))
        yield threads(options)
        yield imports(options, Path(folder))
