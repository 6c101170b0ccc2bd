"""Choose the pivots for point evidence on deterministic nodes, and the order in which to solve for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyddbp._engines.sampler.constraints import Equation, LinearSystem, Pivoted, jacobian, refuse
from pyddbp._engines.sampler.frame import Frame
from pyddbp._language import core
from pyddbp._program.calculus import INVERTIBLE
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.simulator import Simulator

#: Enough to rank the draws that an equation could be solved for.
_PILOT_ROWS = 256
#: Each pivot costs a solution for every row, so past the first few only heavy-tailed ones are taken.
_FEW_PIVOTS, _MOST_PIVOTS = 2, 32
#: The share of rows that keep what they drew, where the evidence may be on a point mass.
_STAYING = 0.125


def plan_constraints(
    simulator: Simulator, findings: Sequence[tuple[str, core.Form, float]]
) -> list[Pivoted | LinearSystem]:
    """An equation can be solved last if its pivots do not touch the others. Those left over are solved together."""
    pending = [Equation(simulator, *finding) for finding in findings]
    if not pending:
        return []
    planner = _Planner(simulator, pending)
    solved_last: list[Pivoted | LinearSystem] = []
    while pending:
        before = len(pending)
        for equation in pending[::-1]:
            if constraint := planner.alone(equation, [other for other in pending if other is not equation]):
                solved_last.append(constraint)
                pending.remove(equation)
        if len(pending) == before:
            solved_last.append(planner.together(pending))
            break
    return solved_last[::-1]


class _Planner:
    def __init__(self, simulator: Simulator, equations: Sequence[Equation]) -> None:
        self._simulator = simulator
        for equation in equations:
            # The draws in a leaf's parameters must not change between its value and its density.
            simulator.shared.update(part for leaf in equation.tape.leaves for part in core.walk(leaf))
        self._owners: dict[core.Form, set[str]] = {}
        for name, form in simulator.nodes.items():
            for part in core.walk(form):
                self._owners.setdefault(part, set()).add(name)
        self._pilot = Frame(simulator, _PILOT_ROWS, np.random.default_rng(0))
        self._values = {equation: equation.forward(self._pilot) for equation in equations}

    def alone(self, equation: Equation, others: Sequence[Equation]) -> Pivoted | None:
        usable = [leaf for leaf in equation.movers if self._is_usable(leaf, [equation])]
        taken = {leaf for other in others for leaf in other.tape.leaves}
        private = [leaf for leaf in usable if leaf not in taken and self._is_usable(leaf, others)]
        slopes = np.abs(jacobian(self._pilot, [equation], [self._values[equation]], private)[:, 0])
        reaches = np.nan_to_num(np.median(np.nan_to_num(slopes), axis=0) * self._spreads(private))
        ungated = self._ungated(equation)
        sure = [at for at, leaf in enumerate(private) if leaf in ungated and (slopes[:, at] != 0).all()]
        if sure:
            sure.sort(key=lambda at: -reaches[at])
            best = private[sure[0]]
            # A normal density is bounded and positive everywhere, so it needs no help.
            is_enough = isinstance(best, core.Member) or (isinstance(best, core.Draw) and best.family.name == "Normal")
            if is_enough and equation.tape.path([best])[equation.tape.top]:
                return Pivoted(equation, [best], np.ones(1))
            # Any one heavy tail may explain a large value by itself.
            heavy = [at for at in sure[_FEW_PIVOTS:_MOST_PIVOTS] if self._is_heavy(private[at])]
            sure = [at for at in sure[:_FEW_PIVOTS] + heavy if reaches[at] >= 0.1 * reaches[sure[0]]]
            return Pivoted(equation, [private[at] for at in sure], _shares(reaches[sure]))
        if len(private) < len(usable):
            return None
        return Pivoted(equation, private, (1 - _STAYING) * _shares(reaches))

    def together(self, equations: Sequence[Equation]) -> LinearSystem:
        from scipy.linalg import qr

        def is_affine(leaves: Sequence[core.Form]) -> bool:
            return all(equation.tape.path(leaves).get(equation.tape.top, True) for equation in equations)

        def independent(matrix: Array) -> list[int]:
            """The columns that span the rest, the strongest first."""
            if not matrix.size:
                return []
            triangle, order = qr(matrix, mode="r", pivoting=True)
            return list(order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-10)])

        movers = list(dict.fromkeys(leaf for equation in equations for leaf in equation.movers))
        slopes = jacobian(self._pilot, equations, [self._values[equation] for equation in equations], movers)
        slopes = np.nan_to_num(slopes * self._spreads(movers))
        slopes /= np.maximum(np.abs(slopes).max(axis=2, keepdims=True), 1e-300)
        kept = max((independent(matrix.T) for matrix in slopes[:32]), key=len)
        is_atomless = self._simulator.facts.is_atomless
        usable = [
            at
            for at, leaf in enumerate(movers)
            if is_atomless(leaf)
            and self._is_usable(leaf, equations)
            and is_affine([leaf])
            and slopes[:, :, at].any(axis=1).all()
        ]
        pivots = [movers[usable[at]] for at in independent(slopes[0][np.ix_(kept, usable)])]
        if not kept or len(pivots) < len(kept) or not is_affine(pivots):
            refuse(equations, "these share their draws, and are not linear in enough continuous ones")
        implied = [equation for at, equation in enumerate(equations) if at not in kept]
        return LinearSystem([equations[at] for at in kept], implied, pivots)

    def _is_usable(self, leaf: core.Form, equations: Sequence[Equation]) -> bool:
        """Whether the leaf has a known density, and none of the equations' draws depends on it."""
        if isinstance(leaf, core.Member):
            is_known = self._simulator.joints[leaf.joint].is_regular
        else:
            is_known = isinstance(leaf, core.Draw) or leaf in self._simulator.laws
        return is_known and all(self._owners.get(leaf, set()).isdisjoint(e.upstream) for e in equations)

    def _is_heavy(self, leaf: core.Form) -> bool:
        is_light = isinstance(leaf, core.Draw) and leaf.family.name not in ("LogNormal", "Weibull")
        return not is_light or min(self._simulator.facts.domain(leaf).tails) < np.inf

    def _spreads(self, leaves: Sequence[core.Form]) -> Array:
        values = np.nan_to_num([self._pilot.held[leaf] for leaf in leaves]).reshape(-1, _PILOT_ROWS)
        low, high = np.quantile(values, [0.05, 0.95], axis=1)
        return high - low

    def _ungated(self, equation: Equation) -> set[core.Form]:
        """The leaves with no atoms that move the equation's value on every row."""
        tape, facts = equation.tape, self._simulator.facts
        atomless = {leaf for leaf in tape.leaves if facts.is_atomless(leaf)}
        nonzero = set(atomless)

        def operation(step: core.Form) -> str | None:
            return step.operation if isinstance(step, core.Call) else None

        def has_no_zero(parts: list[core.Form]) -> bool:
            return all(part in nonzero or facts.is_never_zero(part) for part in parts)

        for step, parts in tape.steps.items():
            if operation(step) in INVERTIBLE and not nonzero.isdisjoint(parts) and has_no_zero(parts):
                nonzero.add(step)
        gated: set[core.Form] = set()
        for step, parts in reversed(tape.steps.items()):
            is_open = operation(step) == "add" or (operation(step) in INVERTIBLE and has_no_zero(parts))
            if step in gated or not is_open:
                gated.update(parts)
        return atomless - gated


def _shares(reaches: Array) -> Array:
    """In proportion to how far each pivot reaches, with some for every one."""
    sizes = reaches + (0.25 * reaches.mean() if reaches.any() else 1.0)
    return sizes / sizes.sum()
