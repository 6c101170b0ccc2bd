"""Fit the proposal to the evidence, and then to the tails of the queried nodes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pyddbp._engines.sampler.bins import LARGEST
from pyddbp._engines.sampler.clusters import MOST_DIMENSIONS, fit_clusters
from pyddbp._engines.sampler.proposal import GaussianProposal, Proposal, effective_size, significant
from pyddbp._engines.sampler.simulator import Simulator
from pyddbp._engines.sampler.streams import Draws, Stream, dimensions_of
from pyddbp._errors import ImpossibleEvidenceError
from pyddbp._types import Array

#: Adapting ends after so many rounds, or after so many without progress.
_MAX_ROUNDS, _PATIENCE = 60, 8
#: The share of draws that is kept effective while the weights are tempered, or that leads the search for support.
_ELITE = 0.08
#: Of the draws, for the prior itself, which bounds every weight (Hesterberg's defensive mixture).
_PRIOR_SHARE = 1 / 16
#: With this share of its draws effective, a proposal is not worth improving.
_GOOD = 0.3
_REFITS = 4
#: The tail probabilities that each round aims at. The last round's shifts are kept.
_TAIL_ROUNDS = ((0.03,), (0.02, 5e-4), (0.01, 5e-4, 1e-6))
#: Each node's tails take a share of the draws, so only the last so many are aimed at.
_MOST_TAIL_NODES = 24


def fit_to_evidence(simulator: Simulator, stream: Stream, rows: int, work_limit: float) -> Proposal:
    prior = GaussianProposal.standard(dimensions_of(simulator))
    proposal = Proposal(prior)
    if not simulator.has_evidence:
        return proposal
    best, best_size, fewest, waited, farthest = None, 0.0, np.inf, 0, 0.0
    for _ in range(_MAX_ROUNDS):
        draws = stream.take(proposal, rows)
        weights, log_weights = draws.weights(), draws.log_weights()
        size, alive, densities = (
            effective_size(weights),
            np.count_nonzero(log_weights > -np.inf),
            draws.least_densities(),
        )
        waited += 1
        if alive and (densities < fewest or (densities == fewest and size >= best_size)):
            waited = 0 if size > 1.2 * best_size or densities < fewest else waited
            best, best_size, fewest = proposal, size, densities
        if alive >= min(_ELITE * rows, 64) or (alive and densities < np.median(draws.densities)):
            tempered, power = temper(log_weights, min(_ELITE * rows, alive / 2))
            # Steep weights mean that the posterior is still far off, or far narrower.
            waited = 0 if power < 0.05 else waited
            core = GaussianProposal.fit(draws.scores, tempered)
            if best_size > _GOOD * rows and proposal.others:
                break
            clusters = (
                fit_clusters(draws.scores, tempered, 6, 0.6) if proposal.others and power > 0.05 and waited > 1 else []
            )
        else:
            core, clusters = _towards_support(draws, waited), []
            if (reach := float(np.linalg.norm(core.mean))) > farthest + 0.3:
                farthest, waited = reach, 0
        if waited > _PATIENCE or (simulator.work > work_limit and best):
            break
        proposal = Proposal(core, None, [(_PRIOR_SHARE, prior), *clusters])
    if best is None:
        names = ", ".join(map(repr, [*simulator.question.evidence, *simulator.question.definitions.observations]))
        raise ImpossibleEvidenceError(
            f"No draw agrees with the evidence on {names}, even after a search of the far tails: it is impossible, or "
            "too rare for the sampler to find. Check the values, or give ranges instead."
        )
    return best


def fit_to_tails(proposal: Proposal, stream: Stream, rows: int, names: Sequence[str]) -> Proposal:
    """Add a shifted copy of the core for each of a few depths in each tail. Later nodes tend to matter more."""
    names = names[-_MOST_TAIL_NODES:]
    for levels in _TAIL_ROUNDS if names else ():
        draws = stream.take(proposal, rows)
        weights = draws.weights()
        alive = np.flatnonzero(weights)
        if alive.size < 100:
            break
        white, weights = proposal.core.whiten(draws.scores[:, alive]), weights[alive] / weights.sum()
        shifts = [shift for name in names for shift in _tail_shifts(draws.values[name][alive], weights, white, levels)]
        found = _distinct(np.reshape(shifts, (-1, len(white))))
        # Until the last round, copies further out explore the next depth.
        proposal = proposal.with_shifts(found if levels is _TAIL_ROUNDS[-1] else np.vstack((found, 1.5 * found)))
    return proposal


def refit(simulator: Simulator, proposal: Proposal, stream: Stream, rows: int, names: Sequence[str]) -> Proposal:
    """A costlier second attempt: clusters where the draws matter most. It is kept only if it is worth its cost."""
    if dimensions_of(simulator) > MOST_DIMENSIONS:
        return proposal
    trial, trials = proposal, []
    for remaining in reversed(range(_REFITS)):
        before = simulator.work
        draws = stream.take(trial, rows)
        weights = draws.weights()
        if not weights.any():
            return proposal
        weights *= _importance(draws, weights / weights.sum(), names[-_MOST_TAIL_NODES:])
        trials.append((effective_size(weights) / (simulator.work - before), trial))
        if not remaining:
            break
        clusters = fit_clusters(draws.scores, temper(np.log(weights), rows / 32)[0], 12, 0.6)
        simulator.fixed_work += 1e8 + 1e7 * len(draws.scores)
        trial = proposal.with_others([*((0.5 * share, other) for share, other in proposal.others[:1]), *clusters])
    # A proposal with rare huge weights looks better than it is, so the benefit of the doubt goes to the clusters.
    merit, best = max(trials[-2:], key=lambda pair: pair[0])
    return best if merit > (0.4 if simulator.has_evidence else 1.0) * trials[0][0] else proposal


def temper(log_weights: Array, wanted: float) -> tuple[Array, float]:
    """The weights to the greatest power, up to 1, that leaves `wanted` of them effective; and that power."""
    centred = log_weights - log_weights.max()
    if effective_size(weights := np.exp(centred)) >= wanted:
        return weights, 1.0
    low, high = -100.0, 0.0
    for _ in range(12):
        middle = (low + high) / 2
        low, high = (middle, high) if effective_size(np.exp(2**middle * centred)) >= wanted else (low, middle)
    return np.exp(2**low * centred), 2**low


def _towards_support(draws: Draws, waited: int) -> GaussianProposal:
    """The cross-entropy step: the prior, given that a draw comes as near to the evidence as the nearest did."""
    usable = (draws.log_ratio > -np.inf) & ((draws.distance > 0) | (draws.log_likelihood > -np.inf))
    distance = np.where(usable, draws.distance, np.inf)
    level = np.partition(distance, count := int(_ELITE * len(distance)))[count]
    # Where many tie, as on a count, only those that did better show the way.
    elite = distance < level if (distance < level).any() else (distance <= level) & (draws.log_ratio > -np.inf)
    weights, _ = temper(np.where(elite, draws.log_ratio, -np.inf), np.count_nonzero(elite) / 4)
    # Narrowing would halt the march into a far tail, so it waits until the centre has stopped moving.
    return GaussianProposal.fit(draws.scores, weights, least_scale=0.7 * 0.15 ** (waited - 1))


def _tail_shifts(values: Array, weights: Array, white: Array, levels: Sequence[float]) -> Iterator[Array]:
    """The mean of the draws beyond each level in each tail, and of any few that hold most of the variance."""
    order = values.argsort()
    for side in (order, order[::-1]):
        passed = weights[side].cumsum()
        for level in levels:
            tail = side[: max(passed.searchsorted(level), 32)]
            # A tail that lies inside one point mass has nothing to resolve.
            if values[tail[0]] != values[side[min(len(tail), len(side) - 1)]]:
                tempered, _ = temper(np.log(weights[tail]), min(len(tail) / 2, 32))
                yield significant(white[:, tail] @ tempered / tempered.sum(), effective_size(tempered))
    squares = np.square(np.clip(values - values[order[len(order) // 2]], -LARGEST, LARGEST))
    shares = weights * squares / (weights @ squares + 1e-300)
    shares[weights > 1e-3 * shares] = 0.0
    if shares.sum() > 0.1:
        mean = white @ shares / shares.sum()
        yield np.where(np.abs(mean) > 3 / np.sqrt(effective_size(shares)), mean, 0.0)


def _importance(draws: Draws, weights: Array, names: Sequence[str]) -> Array:
    """How much each draw bears on the nodes' figures: the further out in a tail, the more."""
    squares = np.full(len(weights), 2.0 * len(names) + 1)
    for name in names:
        values, index = np.unique(np.clip(draws.values[name], -LARGEST, LARGEST), return_inverse=True)
        masses = np.bincount(index, weights)
        tails = np.minimum(masses.cumsum(), masses[::-1].cumsum()[::-1])
        spreads = np.square(values - masses @ values)
        spreads = np.minimum(spreads / (2 * masses @ spreads + 1e-300), 1e100)
        # A probability is allowed more relative error than a standard deviation.
        squares += (np.square(0.3 / (tails + 5e-5)) + np.square(spreads))[index]
    return np.sqrt(squares)


def _distinct(shifts: Array) -> Array:
    """Drop the shifts that the core, or an earlier one, already covers."""
    kept = np.zeros((1, shifts.shape[1]))
    for shift in shifts:
        if np.linalg.norm(kept - shift, axis=1).min() > 0.5:
            kept = np.vstack((kept, shift))
    return kept[1:]
