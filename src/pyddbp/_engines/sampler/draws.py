"""Pseudo-random joint draws, for users."""

from __future__ import annotations

import warnings

import numpy as np

from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import MOST_WORK, Settings
from pyddbp._engines.sampler.adaptation import fit_to_evidence
from pyddbp._engines.sampler.proposal import effective_size
from pyddbp._engines.sampler.simulator import Simulator
from pyddbp._engines.sampler.streams import Stream
from pyddbp._errors import AccuracyWarning, ImpossibleEvidenceError, ResourceLimitError
from pyddbp._language.question import Question
from pyddbp._types import Array

#: Effective draws to resample from, for each one wanted. About one in twice as many is then a repeat.
_SURPLUS = 10
#: Numbers in one answer: 16 GB of them.
MAX_VALUES = 2 * 10**9


@np.errstate(all="ignore")
def draw(question: Question, n: int, seed: int) -> dict[str, Array]:
    """Joint draws of the queried nodes, given the evidence. Labels are given by their positions."""
    if n * len(question.query) > MAX_VALUES:
        raise ResourceLimitError(
            f"{n:,} draws of {len(question.query):,} nodes pass the limit of {MAX_VALUES:,} values. Draw in parts."
        )
    simulator = Simulator(
        question, Settings(), solve_form, is_plain=not (question.evidence or question.definitions.observations)
    )
    found = {name: np.empty(n) for name in question.query}
    if simulator.has_evidence:
        _resample(simulator, found, n, seed)
        return found
    random = np.random.default_rng(seed)
    for start in range(0, n, simulator.batch_size):
        for name, values in simulator.run(min(simulator.batch_size, n - start), random).values.items():
            found[name][start : start + len(values)] = values
    return found


def _resample(simulator: Simulator, found: dict[str, Array], n: int, seed: int) -> None:
    """Each of the n places keeps one of the draws so far, with a chance in proportion to its weight."""
    stream, random = Stream(simulator, (seed, 0), sobol=False), np.random.default_rng((seed, 1))
    proposal = fit_to_evidence(simulator, stream, min(4096, simulator.batch_size), MOST_WORK / 4)
    budget = simulator.spent + MOST_WORK * max(1.0, n / 1e6)
    origins, drawn, densities = np.zeros(n, np.int64), 0, np.inf
    log_total = log_squares = -np.inf
    while np.exp(2 * log_total - log_squares) < _SURPLUS * max(n, 200) or log_total == -np.inf:
        if simulator.spent > budget:
            break
        draws = stream.take(proposal, simulator.batch_size)
        weights, least = draws.weights(), draws.least_densities()
        if weights.any() and least <= densities:
            if least < densities:
                densities, log_total, log_squares = least, -np.inf, -np.inf
            log_mass = draws.log_weights().max() + np.log(weights.sum())
            log_total = np.logaddexp(log_total, log_mass)
            log_squares = np.logaddexp(log_squares, 2 * log_mass - np.log(effective_size(weights)))
            places = random.choice(n, random.binomial(n, min(np.exp(log_mass - log_total), 1.0)), replace=False)
            rows = random.choice(len(weights), len(places), p=weights / weights.sum())
            origins[places] = drawn + rows
            for name, values in draws.values.items():
                found[name][places] = values[rows]
        drawn += len(weights)
    if log_total == -np.inf:
        raise ImpossibleEvidenceError("The evidence is too rare for the sampler. Give wider ranges instead.")
    if (distinct := len(np.unique(origins))) < n / 2:
        warnings.warn(
            f"Only {distinct:,} of the {n:,} draws are distinct, because the evidence is hard to meet. Ask for fewer, "
            "or give wider ranges.",
            AccuracyWarning,
            stacklevel=5,
        )
