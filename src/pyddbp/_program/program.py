"""Part of a graph, compiled for the kernel that evaluates it on blocks of rows.

`evaluate` in _language/evaluation.py stays apart: it is the plain NumPy that the kernel is tested against, and is
sooner done with a few numbers than a compiler is.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from pyddbp._kernels import program as kernel
from pyddbp._parallel import in_order
from pyddbp._program.graph import Graph, Step
from pyddbp._types import Array

_CODES = {name: code for code, name in enumerate(kernel.NAMES)}
#: Values of one output for one thread at a time: a few hundred microseconds of work, which pays for the handover.
_SHARE = 1 << 15
#: The kernel's blocks run along columns, and it wastes little from this many on.
_ENOUGH_COLUMNS = 1024
#: The structures whose code is kept: more than one inference needs, so that the next one of a batch finds them all.
_KEPT_STRUCTURES = 256

#: Each step's operation and arguments, numbered from the inputs on. It holds no constant, table or foreign function.
Structure: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]


class Program:
    """A function from the values of some steps to those of others. Any step may be an input. Threads may share it.

    Its constants are a vector that the kernel reads beside the inputs. So programs that differ only in their numbers,
    as those of the `do` values of a batch or a search do, are compiled once.
    """

    def __init__(self, graph: Graph, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        given = set(inputs)
        needed = [at for at in graph.needed(outputs, given) if at not in given]
        numbers = {at: number for number, at in enumerate((*inputs, *needed))}
        steps = [Step("input")] * len(inputs) + [graph.steps[at] for at in needed]
        #: Rough nanoseconds for one row.
        self.cost = sum(step.cost for step in steps[len(inputs) :]) + 0.5 * (len(inputs) + len(outputs))
        self._steps, self._outputs = steps, tuple(numbers[at] for at in outputs)
        self._structure = tuple((step.operation, tuple([numbers[at] for at in step.arguments])) for step in steps)
        self._constants = {at: np.float64(step.detail) for at, step in enumerate(steps) if step.operation == "constant"}
        self._stages = [
            (
                stage,
                np.array([steps[at].detail for at in stage.constants]),
                [steps[at].detail.spline for at in stage.splines],
            )
            for stage in compiled(self._structure, self._outputs)
        ]

    def __call__(self, *inputs: Any, threads: int = 1) -> list[Array]:
        """The inputs broadcast together, and each output broadcasts to their shape. Callers silence NumPy."""
        values: dict[int, Any] = self._constants | dict(enumerate(inputs))
        for stage, constants, splines in self._stages:
            for at in stage.foreign:
                values[at] = self._steps[at].detail.function(*[values[part] for part in self._structure[at][1]])
            if stage.outputs:
                found = stage.bound([values[at] for at in stage.inputs], constants, splines, threads)()
                values.update(zip(stage.outputs, found, strict=True))
        return [values[at] for at in self._outputs]

    def bound(self, *inputs: Array) -> Callable[[], Sequence[Array]]:
        """The call for rows of floats that will be changed in place. It may use the same outputs again."""
        (stage, constants, splines), *others = self._stages
        if others or stage.outputs != list(self._outputs):
            return lambda: [np.array(own, dtype=float) for own in self(*inputs)]
        return stage.bound([inputs[at] for at in stage.inputs], constants, splines, 1)


@lru_cache(_KEPT_STRUCTURES)
def compiled(steps: Structure, outputs: tuple[int, ...]) -> list[_Stage]:
    """Foreign steps divide it into stages: NumPy does those on whole arrays, and the kernel what lies between."""
    depths, kept = list[int](), set(outputs)
    for operation, arguments in steps:
        depths.append(max([depths[part] for part in arguments], default=0) + (operation == "foreign"))
        kept.update(part for part in arguments if depths[part] < depths[-1])
    layers: list[list[int]] = [[] for _ in range(max(depths, default=0) + 1)]
    for at, (operation, _) in enumerate(steps):
        if operation not in ("input", "constant"):
            layers[depths[at]].append(at)
    return [_Stage(steps, layer, kept) for layer in layers]


class _Stage:
    """Some foreign steps, then the kernel's code. Each value is made when first needed, so few registers are live."""

    def __init__(self, steps: Structure, layer: list[int], kept: set[int]) -> None:
        self.foreign = [at for at in layer if steps[at][0] == "foreign"]
        own = set(layer).difference(self.foreign)
        uses = Counter(part for at in own for part in steps[at][1])
        self.outputs, self.constants = sorted(own & kept), [at for at in uses if steps[at][0] == "constant"]
        self.inputs = sorted(uses.keys() - own - set(self.constants))
        arrays = {at: position for position, at in enumerate((*self.inputs, *self.outputs, *self.constants))}
        self.splines: list[int] = []
        code: list[tuple[int, ...]] = []
        held: dict[int, int] = {}
        spare: list[int] = []

        def take(at: int) -> int:
            held[at] = spare.pop() if spare else len(held)
            return held[at]

        self._registers = 0
        for at in _depth_first(steps, own, self.outputs):
            operation, arguments = steps[at]
            for part in arguments:
                if part not in held:
                    code.append((_CODES["load"], take(part), 0, arrays[part], 0))
            first, second, third = ([held[part] for part in arguments] * 3)[:3]
            if operation == "spline":
                second = len(self.splines)
                self.splines.append(at)
            code.append((_CODES[operation], take(at), first, second, third))
            if at in arrays:
                code.append((_CODES["store"], held[at], 0, arrays[at], 0))
            self._registers = max(self._registers, len(held))
            uses.subtract(arguments)
            # What comes from outside is loaded again, which is cheaper than to crowd the cache with it.
            spare += [held.pop(part) for part in {*arguments, at} if part not in own or not uses[part]]
        self._code = np.array(code, dtype=np.intc).reshape(-1, 5)

    def bound(
        self, inputs: list[Any], constants: Array, splines: list[kernel.Spline], threads: int
    ) -> Callable[[], Any]:
        arrays = [np.asarray(values, dtype=float) for values in inputs]
        shapes = {values.shape for values in arrays}
        shapes.discard(())
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()
        found = np.empty((len(self.outputs), *shape))
        if not found.size:
            return lambda: found
        if len(shape) > 2:
            arrays = [_folded(values, shape[:-1]) if values.ndim > 1 else values for values in arrays]
        rows, columns = math.prod(shape[:-1]), math.prod(shape[-1:])
        arrays.extend(found.reshape(-1, rows, columns))
        if columns < min(rows, _ENOUGH_COLUMNS):
            arrays, rows, columns = [np.atleast_2d(values).T for values in arrays], columns, rows
        width = max(_SHARE // rows, _ENOUGH_COLUMNS)
        job = partial(kernel.run, self._code, self._registers, constants, splines, arrays, rows, columns)

        def run() -> Array:
            if threads == 1:
                job(0, columns)
            else:
                list(in_order(lambda start: job(start, start + width), range(0, columns, width), threads))
            return found

        return run


def _folded(values: Array, outer: tuple[int, ...]) -> Array:
    """With one axis for all but the last. The kernel broadcasts two axes itself, and needs no copy along the last."""
    if values.shape[:-1] != outer and values.size > values.shape[-1]:
        values, given = np.empty((*outer, values.shape[-1])), values
        values[:] = given
    return values.reshape(-1, values.shape[-1])


def _depth_first(steps: Structure, own: set[int], outputs: list[int]) -> list[int]:
    """Each step after its arguments. A sum's running size follows its running total, which frees each term at once."""
    order: dict[int, None] = {}
    sizes = {steps[at][1][1]: at for at in own if steps[at][0] == "larger"}
    pending = outputs[::-1]
    while pending:
        operation, arguments = steps[pending[-1]]
        if missing := [part for part in arguments if part in own and part not in order]:
            pending += missing[::-1]
            continue
        order[pending.pop()] = None
        if operation == "plus" and (size := sizes.get(arguments[1])) is not None and size not in order:
            pending.append(size)
    return list(order)
