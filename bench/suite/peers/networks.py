"""Every marginal of ten discrete networks, beside pyAgrum's LazyPropagation."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

import pyddbp as bp
from suite.cases import Answer, Case
from suite.measure import in_turns
from suite.options import Options, Skipped
from suite.peers.peer import require
from suite.report import Table, verdict

NETWORKS = ("asia", "alarm", "insurance", "hailfinder", "hepar2", "win95pts", "pathfinder", "andes", "pigs", "water")
TARGET = 4

Marginals = dict[str, Sequence[float]]


def _ours(model: bp.Model, case: Case) -> Marginals:
    result = model.infer(case.evidence, rtol=case.rtol, threads=1)
    return {name: list(marginal.probabilities.values()) for name, marginal in result.items()}


def _theirs(gum: Any, network: Any, case: Case) -> Marginals:
    engine = gum.LazyPropagation(network)
    engine.setNumberOfThreads(1)
    engine.setEvidence(case.evidence)
    engine.makeInference()
    return {name: engine.posterior(name).toarray() for name in network.names()}


def _error(model: bp.Model, case: Case, marginals: Marginals) -> str:
    figures = [marginals[check.node][model.labels(check.node).index(check.argument)] for check in case.checks]
    return f"{case.error(Answer(figures)):.2f}"


def table(options: Options) -> Table:
    found = Table("networks", ("Network", "Nodes", "Time (ms)", "Error", "pyAgrum (ms)", "Its error", "Times as fast"))
    ratios = []
    for name in filter(options.wants, NETWORKS):
        try:
            gum, path = require("pyagrum"), options.data(f"data/bnlearn/{name}.bif")
        except Skipped as reason:
            found.add(name, reason)
            continue
        case, model = Case.named(f"{name}/evidence"), bp.load(path)
        jobs = partial(_ours, model, case), partial(_theirs, gum, gum.loadBN(str(path)), case)
        ours, theirs = in_turns(jobs, options.repeats)
        ratios.append(theirs.seconds / ours.seconds)
        scores = [cell for run in (ours, theirs) for cell in (run.milliseconds, _error(model, case, run.answer))]
        found.add(name, len(model), *scores, ratios[-1])
    if len(ratios) == len(NETWORKS):
        mean = statistics.geometric_mean(ratios)
        found.notes.append(
            f"Against pyAgrum {version('pyagrum')}, the geometric mean is {mean:.2f} and the lowest is "
            f"{min(ratios):.2f}. Target of {TARGET}, with none slower: {verdict(mean >= TARGET and min(ratios) >= 1)}."
        )
    return found
