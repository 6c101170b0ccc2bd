"""Part of a graph, compiled for the kernel that evaluates it on blocks of rows.

`evaluate` in _language/evaluation.py stays apart: it is the plain NumPy that the kernel is tested against, and is
sooner done with a few numbers than a compiler is.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from pyddbp._kernels import program as kernel
from pyddbp._language import core
from pyddbp._parallel import in_order
from pyddbp._program.graph import Graph
from pyddbp._types import Array

_CODES = {name: code for code, name in enumerate(kernel.NAMES)}
#: Values of one output for one thread at a time: a few hundred microseconds of work, which pays for the handover.
_SHARE = 1 << 15
#: The kernel's blocks run along columns, and it wastes little from this many on.
_ENOUGH_COLUMNS = 1024


def compile_forms(forms: Sequence[core.Form], inputs: Sequence[str | core.Form]) -> Program:
    """Forms that draw nothing, as a function of these names and covariates. Other covariates are not allowed."""
    graph = Graph()
    given = [graph.input(key) for key in inputs]

    def leaf(form: core.Form) -> int:
        return graph.input(form.name if isinstance(form, core.Ref) else form)

    return Program(graph, given, [graph.form(form, leaf) for form in forms])


class Program:
    """A function from the values of some steps to those of others. Any step may be an input. Threads may share it.

    Foreign steps divide it into stages: NumPy does those on whole arrays, and the kernel all that lies between.
    """

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self._steps, self._inputs, self._outputs = graph.steps, list(inputs), list(outputs)
        given = set(inputs)
        needed = [at for at in graph.needed(outputs, given) if at not in given]
        #: Rough nanoseconds for one row.
        self.cost = sum(graph.steps[at].cost for at in needed) + 0.5 * (len(inputs) + len(outputs))
        depths, kept = dict.fromkeys(given, 0), set(outputs)
        for at in needed:
            step = graph.steps[at]
            assert step.operation != "input", f"the input {step.detail!r} is not given"
            depths[at] = max([depths[part] for part in step.arguments], default=0) + (step.operation == "foreign")
            kept.update(part for part in step.arguments if depths[part] < depths[at])
        self._constants = {at: np.float64(value) for at in needed if (value := graph.value_of(at)) is not None}
        self._stages: list[tuple[list[int], _Stage]] = []
        for depth in range(max(depths.values(), default=0) + 1):
            own = [at for at in needed if depths[at] == depth and at not in self._constants]
            foreign = [at for at in own if graph.steps[at].operation == "foreign"]
            native = set(own).difference(foreign)
            self._stages.append((foreign, _Stage(graph, native, sorted(native & kept), given)))

    def __call__(self, *inputs: Any, threads: int = 1) -> list[Array]:
        """The inputs broadcast together, and each output broadcasts to their shape. Callers silence NumPy."""
        values: dict[int, Any] = self._constants | dict(zip(self._inputs, inputs, strict=True))
        for foreign, stage in self._stages:
            for at in foreign:
                step = self._steps[at]
                values[at] = step.detail.function(*[values[part] for part in step.arguments])
            if stage.outputs:
                values.update(zip(stage.outputs, stage.run([values[at] for at in stage.inputs], threads), strict=True))
        return [values[at] for at in self._outputs]


class _Stage:
    """The kernel's code for some steps. Each value is made when it is first needed, so that few registers are live."""

    def __init__(self, graph: Graph, own: set[int], outputs: list[int], given: set[int]) -> None:
        self.outputs, steps = outputs, graph.steps
        uses = Counter(part for at in own for part in steps[at].arguments)
        numbers = [at for at in uses if at not in given and steps[at].operation == "constant"]
        self.inputs = sorted(uses.keys() - own - set(numbers))
        arrays = {at: position for position, at in enumerate((*self.inputs, *outputs, *numbers))}
        self._constants = np.array([steps[at].detail for at in numbers], dtype=float)
        self._splines: list[kernel.Spline] = []
        code: list[tuple[int, ...]] = []
        held: dict[int, int] = {}
        spare: list[int] = []

        def take(at: int) -> int:
            held[at] = spare.pop() if spare else len(held)
            return held[at]

        self._registers = 0
        for at in _depth_first(graph, own, outputs):
            operation, arguments, detail = steps[at]
            for part in arguments:
                if part not in held:
                    code.append((_CODES["load"], take(part), 0, arrays[part], 0))
            first, second, third = ([held[part] for part in arguments] * 3)[:3]
            if operation == "spline":
                second = len(self._splines)
                self._splines.append(detail.spline)
            code.append((_CODES[operation], take(at), first, second, third))
            if at in arrays:
                code.append((_CODES["store"], held[at], 0, arrays[at], 0))
            self._registers = max(self._registers, len(held))
            uses.subtract(arguments)
            # What comes from outside is loaded again, which is cheaper than to crowd the cache with it.
            spare += [held.pop(part) for part in {*arguments, at} if part not in own or not uses[part]]
        self._code = np.array(code, dtype=np.intc).reshape(-1, 5)

    def run(self, inputs: list[Any], threads: int) -> Array:
        arrays = [np.asarray(values, dtype=float) for values in inputs]
        shapes = {values.shape for values in arrays}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        found = np.empty((len(self.outputs), *shape))
        if not found.size:
            return found
        if len(shape) > 2:
            arrays = [np.broadcast_to(values, shape).ravel() if values.ndim else values for values in arrays]
        rows, columns = (1, found[0].size) if len(shape) != 2 else shape
        arrays.extend(found.reshape(-1, rows, columns))
        if columns < min(rows, _ENOUGH_COLUMNS):
            arrays, rows, columns = [np.atleast_2d(values).T for values in arrays], columns, rows
        width = max(_SHARE // rows, _ENOUGH_COLUMNS) if threads > 1 else columns
        job = partial(kernel.run, self._code, self._registers, self._constants, self._splines, arrays, rows, columns)
        list(in_order(lambda start: job(start, start + width), range(0, columns, width), threads))
        return found


def _depth_first(graph: Graph, own: set[int], outputs: list[int]) -> list[int]:
    """Each step after its arguments. A sum's running size follows its running total, which frees each term at once."""
    order: dict[int, None] = {}
    sizes = {graph.steps[at].arguments[1]: at for at in own if graph.steps[at].operation == "larger"}
    pending = outputs[::-1]
    while pending:
        step = graph.steps[pending[-1]]
        if missing := [part for part in step.arguments if part in own and part not in order]:
            pending += missing[::-1]
            continue
        order[pending.pop()] = None
        if step.operation == "plus" and (size := sizes.get(step.arguments[1])) is not None and size not in order:
            pending.append(size)
    return list(order)
