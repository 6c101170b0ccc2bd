"""Forms that draw nothing, evaluated so that each part is only as large as what it depends on.

The last axis of every array runs over points, and the one before it over records or groups. An effect has one more in
front, for the nodes of its quadrature.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from pyddbp._language import core
from pyddbp._language.core import Call, Covariate, Form, Number, Ref
from pyddbp._language.evaluation import evaluate
from pyddbp._program.algebra import split_constant
from pyddbp._program.domain import TRUTHS
from pyddbp._program.graph import Graph
from pyddbp._program.likelihood import Reader
from pyddbp._program.program import Program

Values: TypeAlias = Mapping[str, Any]
Formula: TypeAlias = Callable[..., Any]
ALL = slice(None)


def formula_of(form: Form, effects: tuple[str, ...] = ()) -> Formula:
    """A function of the unknowns' values and, if it is given one, of a slice of the records."""
    if isinstance(form, Covariate):
        column = form.values[:, None]
        return lambda values, records=ALL: column[records]
    if isinstance(form, Ref) or not _varies(form, effects):
        return lambda values, records=ALL: evaluate(form, values.__getitem__)
    graph, inputs = Graph(), dict[int, Formula]()

    def given(formula: Formula) -> int:
        inputs[at := graph.input()] = formula
        return at

    def step(part: Form, is_smooth: bool) -> int:
        """Sums skip the care for rounding, unless a comparison or a switch reads them."""
        if isinstance(part, Number):
            return graph.constant(part.value)
        if not core.children(part) or not _varies(part, effects):
            return given(formula_of(part, effects))
        if isinstance(part, core.Switch):
            return graph.select(step(part.selector, False), part.keys, [step(own, is_smooth) for own in part.branches])
        assert isinstance(part, Call)
        if part.operation == "add" and is_smooth:
            product, rest = _by_design(part.arguments, effects)
            terms = [*map(given, filter(None, [product])), *(step(own, True) for own in rest)]
            return reduce(lambda left, right: graph.step("plus", left, right), terms)
        is_smooth = is_smooth and part.operation not in TRUTHS and part.operation != "floor"
        return graph.call(part.operation, *(step(own, is_smooth) for own in part.arguments))

    if (output := step(form, True)) in inputs:
        return inputs[output]
    program = Program(graph, list(inputs), [output])
    return lambda values, records=ALL: program(*(own(values, records) for own in inputs.values()))[0]


def _varies(form: Form, effects: tuple[str, ...]) -> bool:
    return any(type(part) is Covariate or (type(part) is Ref and part.name in effects) for part in core.walk(form))


def _by_design(terms: tuple[Form, ...], effects: tuple[str, ...]) -> tuple[Formula | None, list[Form]]:
    """The terms of a sum that are a covariate times a coefficient, as one product of matrices, and the others."""
    split = [split_constant(term) for term in terms]
    is_product = [not _varies(coefficient, effects) for _, coefficient in split]
    products = [own for own, taken in zip(split, is_product, strict=True) if taken]
    rest = [term for term, taken in zip(terms, is_product, strict=True) if not taken]
    if not products:
        return None, rest
    design = np.column_stack(np.broadcast_arrays(*(constant for constant, _ in products)))

    def product(values: Values, records: slice = ALL) -> Any:
        rows = np.array(np.broadcast_arrays(*(np.atleast_1d(evaluate(own, values.__getitem__)) for _, own in products)))
        return design[records] @ rows if len(design) > 1 else design[0] @ rows

    return product, rest


class CompiledFormulas(dict[Form, Formula]):
    """The formulas of a law's parts, each made when it is first read."""

    def __init__(self, effects: tuple[str, ...] = ()) -> None:
        self._effects = effects

    def __missing__(self, form: Form) -> Formula:
        found = self[form] = formula_of(form, self._effects)
        return found

    def reader(self, values: Values, records: slice = ALL) -> Reader:
        def read(form: Form) -> Any:
            if type(form) is Number:
                return np.float64(form.value)
            return values[form.name] if type(form) is Ref else self[form](values, records)

        return read
