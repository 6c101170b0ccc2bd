"""A weighted sample that grows by doubling, and the answer that it gives so far."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import Answer, Settings
from pyddbp._engines.sampler.adaptation import fit_to_evidence, fit_to_tails, refit
from pyddbp._engines.sampler.bins import SPACING, Bins
from pyddbp._engines.sampler.law_tables import TRUSTED_SCORE
from pyddbp._engines.sampler.proposal import Proposal
from pyddbp._engines.sampler.simulator import Simulator
from pyddbp._engines.sampler.streams import Draws, Stream
from pyddbp._engines.sampler.tally import SCRAMBLES, STANDARD_ERRORS, Estimate, LabelTally, NumberTally
from pyddbp._errors import ImpossibleEvidenceError
from pyddbp._language.core import Number
from pyddbp._language.question import Between, Exactly, Finding, Question
from pyddbp._laws.splines import TABLE_ERROR
from pyddbp._parallel import in_order
from pyddbp._program.domain import Domain, constant
from pyddbp._program.pruning import informed
from pyddbp._results.accuracy import count_error
from pyddbp._types import Array

#: At best the noise falls as this power of the draws.
BEST_RATE = 0.75
#: A sample that cannot reach rtol is given this share of its budget, so that a flagged answer is still of some use.
FAIR_SHARE = 0.1
#: Draws in each scramble at first, in a round of adapting, and in the pilot that lays out the cells.
_FIRST_ROWS, _ADAPTING_ROWS, _PILOT_ROWS = 1024, 4096, 16384
#: The least probability that an answer vouches for, and that an audit compares.
SMALLEST_ANSWERED, SMALLEST_AUDITED = 1e-4, 1e-3
#: Enough to close in on the end of a density, from a cell that holds a hundredth of it.
_MOST_SPLITS = 8
#: With fewer effective draws than this, error bars mean little.
FEW_DRAWS = 400
#: Rough nanoseconds to count one value, and to estimate one node's marginal with its error bars.
_TALLY_COST, ESTIMATE_COST = 30, 1e7


class Sample:
    def __init__(
        self,
        question: Question,
        settings: Settings,
        seed: int = 0,
        *,
        resolve_tails: bool = True,
    ) -> None:
        self._settings, self._budget, self._charged = settings, (budget := settings.budget.left), 0.0
        self._simulator = simulator = Simulator(question, settings, solve_form)
        self._question = question = simulator.question
        stream, labels = Stream(simulator, (seed, SCRAMBLES)), question.definitions.labels
        rows = simulator.rows_within(settings.max_memory // 4, len(question.query), _PILOT_ROWS)
        settings.progress("adapting the sampler", 0.0)
        proposal = fit_to_evidence(
            simulator, stream, min(rows, _ADAPTING_ROWS << min(len(simulator.coordinates) // 16, 2)), budget / 4
        )
        rows = self._affordable(Stream(simulator, (seed, SCRAMBLES + 1), sobol=False), proposal, rows)
        fixed = [name for name, form in simulator.nodes.items() if isinstance(form, Number)]
        numeric = set(question.query).difference(labels, fixed)
        self._tailed = [name for name in simulator.nodes if name in numeric and resolve_tails]
        #: Draws in each scramble, and the work of the next doubling.
        self._count, self._next_cost = 0, 0.0
        self._seed, self._pilot_stream, self._pilot_rows = seed, stream, rows
        self._restart(fit_to_tails(proposal, stream, rows // 2, self._tailed))

    @property
    def size(self) -> int:
        return SCRAMBLES * self._count

    def is_stuck(self, excess: float) -> bool:
        """Whether the error is so many times rtol that a better proposal may pay. For a prior it seldom does."""
        is_early = self._simulator.has_evidence and self.size >= 1 << 16 and excess > 2.5
        return is_early or (self.size >= 1 << 20 and excess > 1.8)

    def improve(self) -> None:
        """Try for a better proposal, and start again if there is one."""
        simulator = self._simulator
        rows = simulator.rows_within(self._settings.max_memory // 4, len(self._tallies), 2 * self._pilot_rows)
        if simulator.spent < self._budget / 3:
            proposal = refit(simulator, self._proposal, self._pilot_stream, rows, self._tailed)
            if proposal is not self._proposal:
                self._restart(proposal)

    @property
    def can_grow(self) -> bool:
        return self._simulator.spent + self._next_cost <= self._budget

    def is_at_its_floor(self, error: float) -> bool:
        """Whether the tables that it draws from put rtol out of reach, and make most of this error."""
        return self._simulator.law_error > max(self._settings.rtol, error / 2)

    def is_hopeless(self, excess: float) -> bool:
        """Whether a fair share of the budget is spent, and the rest would not bring the error down to rtol."""
        growth = self._budget / self._simulator.spent
        return growth < 1 / FAIR_SHARE and excess > growth**BEST_RATE

    def grow(self) -> None:
        simulator, before = self._simulator, self._simulator.work
        count = self._count or max(min(_FIRST_ROWS, self._pilot_rows // SCRAMBLES), 16)

        def take(scramble: int) -> Draws | None:
            """It stops at draws that have fewer densities than those counted so far."""
            for draws in self._streams[scramble].batches(self._proposal, count):
                if draws.least_densities() < self._densities:
                    return draws
                self._add(scramble, draws)
            return None

        fewer = []
        for draws in in_order(take, range(SCRAMBLES), simulator.threads):
            fewer += [draws] if draws else []
            self._settings.progress("sampling", min(simulator.spent / self._budget, 1.0))
        if fewer:
            # A point mass has turned up at last, and takes everything from the densities counted so far.
            self._start(fewer[0])
            self._count = 0
            return self.grow()
        self._next_cost = (simulator.work - before) * (2 if self._count else 1)
        self._count += count
        simulator.fixed_work += ESTIMATE_COST * len(self._tallies)
        self._settings.budget.spend(simulator.spent - self._charged)
        self._charged = simulator.spent

    def estimates(self, smallest: float) -> dict[str, Estimate]:
        if not self._totals.any():
            raise ImpossibleEvidenceError("The evidence is too rare for the sampler. Give wider ranges instead.")
        return {name: tally.estimate(smallest) for name, tally in self._tallies.items()}

    @property
    def effective_size(self) -> float:
        return float(self._totals.sum() ** 2 / self._squares.sum())

    @property
    def least_error(self) -> float:
        """What no figure can beat, whatever the scrambles say: they agree just as well when all miss something."""
        laws, centre = self._simulator.laws, self._proposal.core.mean
        if any(abs(centre[at]) > TRUSTED_SCORE for source, at in self._simulator.coordinates.items() if source in laws):
            return math.inf
        scarce = STANDARD_ERRORS / math.sqrt(self.effective_size) if self.effective_size < FEW_DRAWS else 0.0
        return (
            max(STANDARD_ERRORS * self._heaviest.max() / self._totals.sum(), scarce, TABLE_ERROR)
            + self._simulator.law_error
        )

    @property
    def log_evidence_error(self) -> float:
        if not self._simulator.has_evidence:
            return 0.0
        return float(STANDARD_ERRORS * self._totals.std(ddof=1) / self._totals.mean() / math.sqrt(SCRAMBLES))

    def answer(self, estimates: dict[str, Estimate]) -> Answer:
        draws, least = self.size, self.least_error
        for name, estimate in estimates.items():
            error = max(float((estimate.bars / estimate.allowed).max()), least)
            if isinstance(self._question.evidence.get(name), Exactly):
                error = 0.0
            count_error(estimate.marginal, error if estimate.is_settled else math.inf)
        diagnostics = {
            "draws": draws,
            "effective_draws": self.effective_size,
            "dimensions": len(self._simulator.coordinates),
            "log_evidence_error": self.log_evidence_error,
            "advice": "The sampler has spent its budget. Try a larger rtol, a shorter query or another method.",
        }
        if not all(estimate.is_settled for estimate in estimates.values()):
            diagnostics["advice"] = (
                "The sampler cannot tell whether the mean and the variance exist. Try method='ddjt'."
            )
        if self._simulator.has_evidence and self.effective_size < FEW_DRAWS:
            diagnostics["advice"] = (
                f"The evidence ties {diagnostics['dimensions']:,} unknowns so tightly that only "
                f"{self.effective_size:.0f} of {draws:,} draws count. Use fewer shared parameters, or wider ranges."
            )
        log_evidence = self._log_unit + math.log(self._totals.sum() / draws) if self._simulator.has_evidence else 0.0
        return Answer("sample", {name: found.marginal for name, found in estimates.items()}, log_evidence, diagnostics)

    def _affordable(self, stream: Stream, proposal: Proposal, rows: int) -> int:
        """Fewer rows for the pilots, if each is so costly that they would take most of the budget."""
        before, tried = self._simulator.work, min(rows, 512)
        stream.take(proposal, tried)
        cost = (self._simulator.work - before) / (tried + 500)
        while rows > tried and 16 * rows * cost > self._budget:
            rows //= 2
        return rows

    def _restart(self, proposal: Proposal) -> None:
        self._proposal = proposal
        self._streams = [Stream(self._simulator, (self._seed, scramble)) for scramble in range(SCRAMBLES)]
        self._start(self._pilot_stream.take(proposal, self._pilot_rows))
        self._count, self._next_cost = 0, 0.0

    def _start(self, pilot: Draws) -> None:
        """Lay out empty tallies. Until a row has weight there is nothing to lay them out by."""
        question, weights = self._question, pilot.weights()
        if not weights.any():
            raise ImpossibleEvidenceError("The evidence is too rare for the sampler. Give wider ranges instead.")
        self._densities, self._log_unit = pilot.least_densities(), float(pilot.log_weights().max())
        self._totals, self._squares, self._heaviest = np.zeros((3, SCRAMBLES))
        self._tallies: dict[str, LabelTally | NumberTally] = {}
        alive = weights > 0
        for name in question.query:
            self._tallies[name] = tally_for(self._simulator, question, name, pilot.values[name][alive], weights[alive])

    def _add(self, scramble: int, draws: Draws) -> None:
        weights = np.exp(np.minimum(draws.log_weights(self._densities) - self._log_unit, 200.0))
        alive = slice(None) if weights.all() else np.flatnonzero(weights)
        weights = weights[alive]
        self._totals[scramble] += weights.sum()
        self._squares[scramble] += weights @ weights
        self._heaviest[scramble] = weights.max(initial=self._heaviest[scramble])
        for name, tally in self._tallies.items():
            tally.add(scramble, draws.values[name][alive], weights)
        self._simulator.spend(_TALLY_COST * len(self._tallies) * (len(weights) + 500))


def tally_for(
    simulator: Simulator,
    question: Question,
    name: str,
    values: Array,
    weights: Array,
    spacing: float = SPACING / 2,
    weigh: Callable[[Array], Array] | None = None,
) -> LabelTally | NumberTally:
    """An empty tally for a node, laid out by a pilot's values, and by its exact masses between bounds if known."""
    if name in question.definitions.labels:
        return LabelTally(question.definitions.labels[name])
    known_atoms = np.unique(np.concatenate([[], *(own for law in simulator.laws.values() for own in law.atoms())]))
    touched, prior = informed(question), simulator.facts.domains[name]
    is_informed = bool(touched) and not touched.isdisjoint(simulator.ancestors([name]))
    domain = _narrowed(prior, question.evidence.get(name))
    cuts = {domain.low, domain.high} - {prior.low, prior.high}
    bins = Bins(values, weights, domain, known_atoms, spacing)
    for _ in range(_MOST_SPLITS):
        if weigh is None or not bins.split(weigh(bins.bounds)):
            break
    return NumberTally(bins, domain, is_informed, cuts)


def _narrowed(domain: Domain, finding: Finding | None) -> Domain:
    if isinstance(finding, Exactly):
        return constant(finding.value)
    if not isinstance(finding, Between):
        return domain
    low, high = max(domain.low, finding.low), min(domain.high, finding.high)
    tails = (math.inf if low > -math.inf else domain.tails[0], math.inf if high < math.inf else domain.tails[1])
    return domain._replace(low=low, high=high, tails=tails)
