"""The refinement loop: search for the posterior on coarse cells, then halve the cells until the answer settles."""

from __future__ import annotations

import math
from collections.abc import Mapping

from pyddbp._discretize.refinement.estimator import Estimator, Halvings, Refined
from pyddbp._discretize.refinement.propagator import Price, Solution
from pyddbp._discretize.refinement.search import search
from pyddbp._discretize.refinement.solver import Solver

#: These only guarantee an end. The budget nearly always stops a refinement first.
_MOST_RESTARTS, _MOST_MULTIPLE = 3, 1024
#: A second sequence pays where a dear halving multiplies the price by more than this, with the error this near rtol.
_STEEP, _WITHIN_REACH = 3, 100
#: Not even the fastest convergence gains more than this factor from a halving.
_BEST_GAIN = 30
#: Layouts are made anew if they are this crowded or overflow this much, unless the error is this near rtol and falls
#: to this share of the last.
_CROWDED, _OVERFLOWING, _NEARLY_THERE, _FALLING = 3.5, 1e3, 4, 0.6
#: A second new layout seldom helps, unless the first left more error than this.
_FAR_OFF = 0.3
#: A halving is dear if it costs more nanoseconds than this.
_DEAR = 3e7
#: Where one solution can be enough, it is made at this multiple of the base resolution.
_DIRECT_MULTIPLE = 16
#: The share of rtol under which an error is of no account.
_SLIGHT = 0.01
#: The accuracy that is still worth having in an answer that cannot converge.
_ROUGH = 0.1


def refine(solver: Solver, labels: Mapping[str, tuple[str, ...]]) -> Refined:
    """Solve one connected network."""
    multiple: float = _DIRECT_MULTIPLE
    if solver.blurs(solver.grid.breakpoints.__contains__) or not solver.fits(solver.price(multiple)):
        multiple = _first_multiple(solver)
    solution = solver.solve_first(multiple)
    if not solver.blurs(solver.has_width) and (refined := Estimator(solver, labels).read_directly(solution)):
        return refined
    restarts = 0
    while True:
        entropy_error, kept = search(solver, solution, multiple)
        refinement = _Refinement(solver, Estimator(solver, labels), restarts)
        if refined := refinement.run(kept or solver.solve()):
            refined.entropy_error = entropy_error
            return refined
        # What the finest cells showed is a better guide than what the search saw.
        solution, multiple, restarts = (
            refinement.latest,
            max(math.floor(solver.grid.multiple / 4), multiple),
            restarts + 1,
        )


def _first_multiple(solver: Solver) -> int:
    """The coarsest cells blur a long chain, and are used only where they save much."""
    price = solver.require_room(2).nanoseconds
    return 2 if price < 0.02 * solver.limits.nanoseconds or price < 1.5 * solver.price(1).nanoseconds else 1


class _Refinement:
    """Solutions on ever finer cuts of the same layouts.

    Where a halving is dear, a second sequence runs between the stages of the first. Each extrapolation is then
    checked by the other's, and the resolution grows by a half or a third at a time.
    """

    def __init__(self, solver: Solver, estimator: Estimator, restarts: int) -> None:
        self._solver, self._estimator, self._restarts, self._rtol = solver, estimator, restarts, solver.limits.rtol
        self._sequence = Halvings(solver.grid.multiple)
        self._between: Halvings | None = None
        self._errors: list[float] = []
        self.latest: Solution

    def run(self, first: Solution) -> Refined | None:
        """None if the cells turn out to be in the wrong places."""
        solver, estimator, rtol = self._solver, self._estimator, self._rtol
        self._record(self._sequence, first)
        if refined := estimator.read_directly(first):
            return refined
        correction = solver.density_correction(first)
        estimator.find_exact_moments()
        sequence, price = self._sequence, solver.price(self._sequence.next_multiple)
        hidden = math.inf
        while True:
            self._step(sequence)
            solver.spent += price.nanoseconds
            if refined := estimator.read_directly(self.latest):
                return refined
            law_error, paid, price = solver.tables.error, price, solver.price(2 * sequence.multiple)
            if len(sequence.stages) == 2 and self._between is None and price.nanoseconds < _DEAR and solver.fits(price):
                # Two levels seldom agree, and comparing them costs as much as a cheap third.
                continue
            other = self._between if sequence is self._sequence else self._sequence
            verdict, leak = estimator.verdict(sequence, other), solver.leak(self.latest)
            if hidden > _SLIGHT * rtol:
                # Halving cannot make a cell hide more, so a slight doubt needs no second look.
                self.latest = solver.with_hidden_peaks(self.latest)
            peaks = solver.hidden_errors(self.latest)
            hidden = max((float(own.sum()) for own in peaks.values()), default=0.0)
            leak += hidden
            if leak > rtol and solver.is_out_of_range:
                # The answer will be flagged whatever is done, so a rough one is enough.
                rtol = max(rtol, min(leak, _ROUGH))
            elif self._needs_new_layouts(sequence, verdict.worst, leak):
                solver.isolate_peaks(peaks)
                return None
            growth = price.nanoseconds / paid.nanoseconds
            steep = (price.nanoseconds > _DEAR and growth > _STEEP) or not solver.fits(price)
            if steep and other is None and rtol < verdict.worst < _WITHIN_REACH * rtol:
                other = self._start_second_sequence()
                verdict = estimator.verdict(sequence, other)
            if other is not None:
                sequence, price = other, solver.price(other.next_multiple)
            # A compound law tightens its own tolerance at high resolutions.
            wanted = max(
                verdict.worst, hidden, law_error if law_error < _BEST_GAIN * rtol and price.nanoseconds < _DEAR else 0.0
            )
            if wanted <= rtol or not self._is_worth_going_on(verdict.worst, price, growth):
                break
            solver.limits.progress("refining", (rtol / wanted) ** 0.5)
        refined = estimator.finished(verdict, correction, max(leak, law_error) if self.latest.sound else math.inf)
        if leak > self._rtol and solver.is_out_of_range:
            refined.limit = "range"
        elif verdict.worst > rtol:
            refined.limit = "memory" if price.memory > solver.limits.max_memory else "work"
        return refined

    def _record(self, sequence: Halvings, solution: Solution) -> None:
        self.latest = solution
        sequence.stages.append(self._estimator.stage(solution))

    def _step(self, sequence: Halvings) -> None:
        self._solver.grid.cut(sequence.base, len(sequence.stages))
        self._record(sequence, self._solver.solve())

    def _start_second_sequence(self) -> Halvings:
        """Up to three quarters of the first's resolution, which costs about half as much."""
        self._between = Halvings(0.375 * self._sequence.multiple)
        self._step(self._between)
        self._step(self._between)
        return self._between

    def _needs_new_layouts(self, sequence: Halvings, error: float, leak: float) -> bool:
        solver, rtol = self._solver, self._rtol
        if self._restarts >= _MOST_RESTARTS or solver.spent > solver.limits.nanoseconds / 3:
            return False
        if leak > max(0.7 * rtol, 0.3 * error):
            return True
        if error <= (max(rtol, _FAR_OFF) if self._restarts else rtol) or len(sequence.stages) < 3:
            return False
        is_nearly_there = bool(self._errors) and error < min(_NEARLY_THERE * rtol, _FALLING * self._errors[-1])
        if is_nearly_there and solver.fits(solver.price(1.5 * solver.grid.multiple)):
            return False
        return any(fit.crowding > _CROWDED or fit.overflow > _OVERFLOWING for fit in solver.remesh(self.latest)[1])

    def _is_worth_going_on(self, error: float, price: Price, growth: float) -> bool:
        solver, errors = self._solver, self._errors
        # Coarse levels may disagree on whether a moment exists, which finer ones settle.
        error = min(error, 1.0)
        errors.append(error)
        if solver.grid.multiple >= _MOST_MULTIPLE or not solver.fits(price):
            return False
        if price.nanoseconds < solver.limits.nanoseconds / 20:
            return True
        stalled = len(errors) > 2 and errors[-1] > _FALLING * errors[-3] and errors[-1] > 0.8 * errors[-2]
        halvings = 1 + math.log((solver.limits.nanoseconds - solver.spent) / price.nanoseconds, max(growth, 1.5))
        return not stalled and (len(errors) < 2 or error <= self._rtol * _BEST_GAIN ** math.floor(halvings))
