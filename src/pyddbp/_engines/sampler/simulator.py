"""A question as a function from normal scores to weighted draws."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from threading import Lock

import numpy as np

from pyddbp._aggregate.reduction import FormSolver
from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.compiled import CompiledNodes
from pyddbp._engines.sampler.facts import FormTraits
from pyddbp._engines.sampler.frame import Frame
from pyddbp._engines.sampler.joints import JointSampler, covariance_of, independent_members
from pyddbp._engines.sampler.likelihood import ObservedDraws, weigh_range
from pyddbp._engines.sampler.pivoting import plan_constraints
from pyddbp._engines.sampler.quantiles import Quantiles
from pyddbp._engines.sampler.rewriting import Rewriter, as_ranges, confined, members_by_joint
from pyddbp._errors import ModelError, ResourceLimitError, Unsuited
from pyddbp._language import core
from pyddbp._language.question import Between, Exactly, Finding, Question, weights_at
from pyddbp._program.lists import inline_lists
from pyddbp._program.pruning import prune
from pyddbp._traversal import reachable
from pyddbp._types import Array

#: A batch is long enough to pay for its calls, and short enough for the cache. A rehearsal only has to run.
_MOST_ROWS, _LEAST_ROWS, _REHEARSED_ROWS = 8192, 64, 256
#: Of the lists that a batch keeps.
_ENTRIES_AT_ONCE = 2**21
#: Of a batch that the compiled program does alone. Smaller ones would spend much of their time in Python.
_SCORES_AT_ONCE = 2**18
#: A model may be invalid with this probability, as when Normal(10, 1) is used as a standard deviation.
NEGLIGIBLE = 1e-8


@dataclass(slots=True)
class DrawnBatch:
    """The queried nodes on some rows. See `Frame` for the rest."""

    values: dict[str, Array]
    log_likelihood: Array
    densities: Array
    distance: Array


class Simulator:
    """A node with point evidence is a constant here. Its own form only weighs the rows."""

    def __init__(
        self,
        question: Question,
        settings: Settings,
        solve_form: FormSolver,
        is_plain: bool = False,
        compiles: bool = True,
    ) -> None:
        self.question = question = inline_lists(prune(question))
        definitions = question.definitions
        self.facts = FormTraits(definitions.nodes)
        #: Plain draws are few, so they use no table that they can do without.
        self.is_plain = is_plain
        self.quantiles = Quantiles(not is_plain, settings.memo)
        #: Operations so far, each weighted by its rough cost in nanoseconds: on draws, and on what is done once.
        self.work, self.fixed_work = 0, 0.0
        self._lock = Lock()
        rewriter = Rewriter(self.facts, solve_form, settings.rtol)
        self.laws, self.shared = rewriter.laws, rewriter.shared
        self.nodes = {name: rewriter.rewrite(form, name) for name, form in definitions.nodes.items()}
        if all(self.nodes[name] in self.laws for name in question.query):
            for name in question.query:
                self.laws[self.nodes[name]].is_read = True
        self.joints: dict[core.Joint, JointSampler] = {}
        self._factors: list[tuple[str, Callable[[Frame], object]]] = []
        evidence = {name: _simplest(finding) for name, finding in question.evidence.items()}
        for joint, names in members_by_joint(self.nodes).items():
            self._add_joint(rewriter, rewriter.joint(joint, names), names, evidence)
        equations = self._add_evidence(evidence)
        for name, seen in definitions.observations.items():
            law = self._observed(rewriter.rewrite(seen.form, name)) or ObservedDraws(
                self, rewriter.whole(seen.form, name)
            )
            self._factors.append((name, partial(law.weigh_records, observed=seen.values)))
        self.parents = {name: self.needs(form) for name, form in self.nodes.items()}
        self._constraints = plan_constraints(self, equations)
        rehearsal = self._evaluate(Frame(self, _REHEARSED_ROWS, np.random.default_rng(0)))
        self.coordinates: dict[Hashable, int] = {source: at for at, source in enumerate(rehearsal.sources)}
        entries = sum(len(kept.values) for kept in rehearsal.lists.values()) // _REHEARSED_ROWS
        # Solving for evidence moves draws after they are made, which the compiled nodes would not follow.
        self._compiled = CompiledNodes(self) if compiles and not (is_plain or self._constraints) else None
        rows = min(_MOST_ROWS, max(_LEAST_ROWS, 1 << (_ENTRIES_AT_ONCE // (entries + 1)).bit_length()))
        if self._compiled and self._compiled.is_whole:
            rows = max(rows, 1 << (_SCORES_AT_ONCE // (len(self.coordinates) + 4)).bit_length())
        self.batch_size = self.rows_within(settings.max_memory // 4, len(self.nodes) + len(self.shared) + entries, rows)
        #: Laws make their tables as they go, unless all are compiled.
        self.threads = settings.threads if not self.laws or (self._compiled and self._compiled.is_thread_safe) else 1

    def spend(self, work: float) -> None:
        """Whole numbers add up alike in any order, so threads cannot change what a budget allows."""
        with self._lock:
            self.work += int(work)

    @property
    def law_error(self) -> float:
        """Of the tables that are drawn from, which no number of draws reduces."""
        return max((law.error for law in self.laws.values()), default=0.0)

    @property
    def spent(self) -> float:
        return self.work + self.fixed_work

    @property
    def has_evidence(self) -> bool:
        return bool(self.question.evidence or self.question.definitions.observations)

    def rows_within(self, memory: int, columns: int, wanted: int) -> int:
        """How many rows fit, as a power of two, with their scores and this many other numbers each."""
        row_bytes = 8 * (6 * len(self.coordinates) + 2 * columns + 64)
        if memory < _LEAST_ROWS * row_bytes:
            raise ResourceLimitError(
                f"The sampler needs at least {4 * _LEAST_ROWS * row_bytes:,} bytes for this model. Raise max_memory."
            )
        return min(wanted, 1 << (memory // row_bytes).bit_length() - 1)

    def needs(self, form: core.Form) -> list[str]:
        """The nodes that must have values before a form can."""
        shared = self.joints[form.joint].shared_forms() if isinstance(form, core.Member) else []
        return list(dict.fromkeys(name for part in (form, *shared) for name in core.names_in(part)))

    def ancestors(self, names: Iterable[str]) -> set[str]:
        return reachable(names, self.parents.__getitem__)

    def run(
        self, size: int, random: np.random.Generator, scores: Array | None = None, log_ratio: Array | float = 0.0
    ) -> DrawnBatch:
        """Draw rows. `log_ratio` is that of the prior's density at the scores to their proposal's."""
        frame = Frame(self, size, random, scores)
        if self._compiled and scores is not None:
            frame.nodes = self._compiled.values(scores)
            frame.spend(self._compiled.cost)
        if not (self._compiled and self._compiled.is_whole and frame.nodes):
            self._evaluate(frame)
        for rows, describe in frame.faults:
            shares = np.where(rows, np.exp(log_ratio + np.minimum(frame.log_weight, 0.0)), 0.0)
            if shares.mean() > NEGLIGIBLE:
                raise ModelError(describe(int(shares.argmax())))
        for rows, _ in frame.faults:
            frame.weigh(np.where(rows, -np.inf, 0.0), 0, 0.0)
        values = {name: frame.full(frame.nodes[name]) for name in self.question.query}
        frame.log_weight[np.isnan(frame.log_weight)] = -np.inf
        return DrawnBatch(values, frame.log_weight, frame.densities, frame.distance)

    def _evaluate(self, frame: Frame) -> Frame:
        for constraint in self._constraints:
            constraint.solve(frame)
        frame.evaluate(self.nodes)
        for frame.node, weigh in self._factors:
            weigh(frame)
        return frame

    def _add_joint(
        self, rewriter: Rewriter, joint: core.Joint, names: dict[int, str], evidence: dict[str, Finding]
    ) -> None:
        covariance = covariance_of(joint)
        points = {name: finding.value for name, finding in evidence.items() if isinstance(finding, Exactly)}
        if points and joint.copula is None and len(independent_members(covariance, list(names))) < len(names):
            self.nodes.update(zip(names.values(), rewriter.as_sums(joint, list(names)), strict=True))
            return
        observed = [
            at for at, name in names.items() if name in points and self.facts.is_atomless(core.Member(joint, at))
        ]
        seen = {index: points[names[index]] for index in independent_members(covariance, observed)}
        self.joints[joint] = sampler = JointSampler(joint, [index for index in names if index not in seen], seen)
        for index, name in names.items():
            self.nodes[name] = core.Number(seen[index]) if index in seen else core.Member(joint, index)
            if index in seen:
                del evidence[name]
                self._factors.append((name, sampler.latent))

    def _add_evidence(self, evidence: dict[str, Finding]) -> list[tuple[str, core.Form, float]]:
        """Return the point evidence that has to be solved for."""
        equations = []
        for name, finding in evidence.items():
            form = self.nodes[name]
            weigh: Callable[[Frame], None]
            if isinstance(finding, Exactly):
                self.nodes[name] = core.Number(finding.value)
                if core.is_random(form) and (law := self._observed(form)):
                    weigh = partial(law.weigh_point, x=finding.value)
                elif self.facts.is_discrete(form):
                    tests = as_ranges(form, finding.value)
                    self._factors += [(name, partial(_weigh_test, form=part, finding=kept)) for part, kept in tests]
                    continue
                else:
                    equations.append((name, form, finding.value))
                    continue
            elif (
                isinstance(finding, Between)
                and isinstance(form, core.Draw)
                and not any(map(core.is_random, form.parameters))
            ):
                self.nodes[name] = truncated = confined(form, finding)
                weigh = partial(weigh_range, truncated=truncated)
            else:
                weigh = partial(_weigh_test, form=core.Ref(name), finding=finding)
            self._factors.append((name, weigh))
        return equations

    def _observed(self, form: core.Form) -> ObservedDraws | None:
        try:
            return ObservedDraws(self, form)
        except Unsuited:
            return None


def _simplest(finding: Finding) -> Finding:
    return Exactly(finding.low) if isinstance(finding, Between) and finding.low == finding.high else finding


def _weigh_test(frame: Frame, form: core.Form, finding: Finding) -> None:
    """Weigh by what the finding says of the value that was drawn."""
    x = frame.number(form)
    if isinstance(finding, Between):
        distance = np.fmax(finding.low - x, x - finding.high)
    else:
        allowed = [finding.value] if isinstance(finding, Exactly) else compress(finding.values, finding.weights)
        distance = np.min([np.abs(x - value) for value in allowed], axis=0)
    frame.weigh(np.where(np.isnan(x), np.nan, np.log(weights_at(x, finding))), 0, distance)
