"""The flat form of a model: numbered steps, each after its arguments. A step is known by its number."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pyddbp._kernels.program import NAMES
from pyddbp._language import core
from pyddbp._laws.splines import SplineTable
from pyddbp._traversal import reachable

#: Whole powers up to this one are products, which vector instructions do far sooner than `pow`.
_MOST_MULTIPLIED = 32
#: Rough nanoseconds for one row, of a step in the kernel and of a NumPy function. They are counted against budgets.
_KERNEL_COSTS = {"spline": 3.5, "exp": 2.0, "log": 3.0, "div": 1.2, "sqrt": 1.7}
_USUAL_COST, _NUMPY_COST = 0.4, 20.0


class Foreign(NamedTuple):
    """A function of arrays that the kernel lacks. It works row by row, and its arguments broadcast."""

    function: Callable[..., Any]
    #: Rough nanoseconds for one row.
    cost: float = _NUMPY_COST
    #: Whether it may be discontinuous.
    jumps: bool = False


class Step(NamedTuple):
    #: "input", "constant", "foreign", or one of the kernel's operations.
    operation: str
    arguments: tuple[int, ...] = ()
    #: An input's key, a constant's value, a spline's `SplineTable` or a `Foreign`.
    detail: Any = None

    @property
    def jumps(self) -> bool:
        return self.operation in ("lt", "le", "eq", "floor") or getattr(self.detail, "jumps", False)

    @property
    def cost(self) -> float:
        return self.detail.cost if self.operation == "foreign" else _KERNEL_COSTS.get(self.operation, _USUAL_COST)


def _keeps_sign(step: Step) -> bool:
    if step.operation == "spline":
        return bool(step.detail.in_logs or step.detail.powers[:, 0].min() >= 0)
    if step.operation == "constant":
        return bool(step.detail >= 0)
    return step.operation in ("exp", "plus", "mul", "div", "mul_add", "min", "max")


class Graph:
    """A step that is written twice is kept once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._known: dict[Step, int] = {}
        #: Sums of these cannot cancel, so they need not be settled.
        self._never_negative: set[int] = set()
        self._composed: dict[tuple[SplineTable, SplineTable], SplineTable] = {}

    def step(self, operation: str, *arguments: int, detail: Any = None) -> int:
        step = Step(operation, arguments, detail)
        if (found := self._known.setdefault(step, len(self.steps))) == len(self.steps):
            self.steps.append(step)
            if _keeps_sign(step) and (operation in ("exp", "spline") or self._never_negative.issuperset(arguments)):
                self._never_negative.add(found)
        return found

    def input(self, key: Any = None) -> int:
        """The same input for the same key, or with no key a new one."""
        return self.step("input", detail=object() if key is None else key)

    def constant(self, value: float) -> int:
        return self.step("constant", detail=float(value))

    def value_of(self, step: int) -> float | None:
        """A constant's value."""
        return self.steps[step].detail if self.steps[step].operation == "constant" else None

    def foreign(self, foreign: Foreign, *arguments: int) -> int:
        return self.step("foreign", *arguments, detail=foreign)

    def table(self, table: SplineTable, argument: int) -> int:
        """A table of a fitted table's value is read together with that one."""
        operation, arguments, inner = self.steps[argument]
        if operation == "spline" and inner.error and not inner.inner and (table.error or table.jumps):
            table, argument = self._composed.setdefault((table, inner), replace(table, inner=inner)), arguments[0]
        return self.step("spline", argument, detail=table)

    def affine(self, step: int, factor: int, shift: int) -> int:
        """step * factor + shift, with no care for what rounding leaves where they cancel."""
        if self.value_of(shift) == 0 and self.value_of(factor) == 1:
            return step
        return self.step("mul_add", step, factor, shift)

    def call(self, operation: str, *arguments: int) -> int:
        """One of the language's `OPERATIONS`."""
        if None not in (values := list(map(self.value_of, arguments))):
            with np.errstate(all="ignore"):
                return self.constant(core.OPERATIONS[operation](*map(np.float64, values)))
        match operation:
            case "add":
                total = reduce(partial(self.step, "plus"), arguments)
                if len(arguments) == 1 or total in self._never_negative:
                    return total
                return self.step("settle", total, reduce(partial(self.step, "larger"), arguments))
            case "min" | "max":
                return reduce(lambda left, right: self.step(operation, left, right), arguments)
            case "where" if (test := self.value_of(arguments[0])) in (0, 1):
                return arguments[1] if test else arguments[2]
            case "ne":
                return self.step("not", self.step("eq", *arguments))
            case "pow" if (power := self.value_of(arguments[1])) in range(1, _MOST_MULTIPLIED + 1):
                return self._whole_power(arguments[0], int(power or 1))
        if operation in NAMES:
            return self.step(operation, *arguments)
        return self.foreign(Foreign(core.OPERATIONS[operation]), *arguments)

    def select(self, selector: int, keys: Sequence[float], branches: Sequence[int]) -> int:
        """The branch whose key equals the selector, or NaN."""
        chosen = self.constant(math.nan)
        for key, branch in zip(keys, branches, strict=True):
            chosen = self.call("where", self.call("eq", selector, self.constant(key)), branch, chosen)
        return chosen

    def form(self, form: core.Form, leaf: Callable[[Any], int]) -> int:
        """The step with a form's value. `leaf` gives those of its names, covariates and draws."""
        match form:
            case core.Number():
                return self.constant(form.value)
            case core.Call():
                return self.call(form.operation, *[self.form(part, leaf) for part in form.arguments])
            case core.Switch():
                selector, *branches = [self.form(part, leaf) for part in core.children(form)]
                return self.select(selector, form.keys, branches)
        return leaf(form)

    def needed(self, outputs: Iterable[int], given: Collection[int] = ()) -> list[int]:
        """These steps and all that they rest on, in order, looking no further back than those given."""
        return sorted(reachable(outputs, lambda at: () if at in given else self.steps[at].arguments))

    def moved_by(self, sources: Iterable[int], among: Iterable[int]) -> set[int]:
        """The sources, and those of these ascending steps that depend on one."""
        moved = set(sources)
        for step in among:
            if not moved.isdisjoint(self.steps[step].arguments):
                moved.add(step)
        return moved

    def replaced(self, outputs: Sequence[int], changes: Mapping[int, int]) -> list[int]:
        """The same outputs, with other steps in the place of some that they rest on."""
        new = dict(changes)
        for at in self.needed(outputs, changes):
            operation, arguments, detail = self.steps[at]
            if at not in changes:
                new[at] = self.step(operation, *[new[part] for part in arguments], detail=detail)
        return [new[at] for at in outputs]

    def inputs_of(self, outputs: Iterable[int]) -> list[int]:
        return [at for at in self.needed(outputs) if self.steps[at].operation == "input"]

    def funnel(self, output: int) -> int:
        """The first step through which every input reaches the output, which is thus a function of it alone."""
        needed = self.needed([output])
        moved = sorted(self.moved_by(self.inputs_of([output]), needed))
        last_use = {part: at for at in moved for part in self.steps[at].arguments}
        reach = max(self.inputs_of([output]), default=output)
        for at in moved:
            if at >= reach:
                return at
            reach = max(reach, last_use[at])
        return output

    def _whole_power(self, base: int, power: int) -> int:
        if power == 1:
            return base
        half = self._whole_power(base, power // 2)
        square = self.step("mul", half, half)
        return self.step("mul", square, base) if power % 2 else square
