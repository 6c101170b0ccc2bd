"""A model's nodes as steps of one graph, whose inputs are normal scores.

A draw that is not valid is NaN here. `Frame` walks the same forms, far more slowly: it explains such a fault, and it
makes the draws that take more than one score, such as simulated claims.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyddbp._engines.sampler.frame import Frame
from pyddbp._engines.sampler.laws import WholeLaw
from pyddbp._engines.sampler.quantiles import exact_cost, standardized
from pyddbp._language import core
from pyddbp._laws.copulas import Copula
from pyddbp._laws.splines import FIRST_KNOTS, choice_table, fitted
from pyddbp._program.graph import Foreign, Graph
from pyddbp._program.program import Program
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.simulator import Simulator

#: A copula's link is tabulated against the asinh of its argument, as far as floats reach.
_LINK_KNOTS = np.union1d(FIRST_KNOTS, np.outer([-1, 1], [64, 128, 256, 512, 700]))
#: Rough nanoseconds for one row of a choice, a numerical law and a copula's function that have no table of their own.
_CHOICE_COST, _LAW_COST, _COPULA_COST = 100, 100, 400
#: A draw from one given score never asks for it.
_NO_RANDOM = np.random.default_rng(0)


class _NotCompiled(Exception):
    pass


class Compiled:
    """`nodes` has the step of each node that can be compiled. Below a node that is `known`, its value is used."""

    def __init__(self, simulator: Simulator, known: Mapping[str, float]) -> None:
        self._simulator, self.graph = simulator, Graph()
        self.nodes: dict[str, int] = {}
        #: Each input's weights on the scores, with the coordinates of those.
        self._weights: dict[int, tuple[list[int], Array]] = {}
        #: Laws with causes make their tables as they go.
        self.is_thread_safe = True
        # The members of a copula get the same functions, and so share the steps of its mixing variable.
        self._fitted, self._bound = cache(_fit), cache(partial)
        self._seen = {name: self.graph.constant(value) for name, value in known.items()}
        for name, form in simulator.nodes.items():
            with suppress(_NotCompiled):
                self.nodes[name] = self.step(form)

    def loadings(self, inputs: Sequence[int]) -> Array:
        """The matrix that makes these inputs of the scores."""
        matrix = np.zeros((len(inputs), max(len(self._simulator.coordinates), 1)))
        for row, step in zip(matrix, inputs, strict=True):
            coordinates, weights = self._weights[step]
            row[coordinates] = weights
        return matrix

    def reader(self, inputs: Sequence[int]) -> Callable[[Array], list[Array]]:
        """The same as `loadings` times the scores, with no work for an input that is one score."""
        plain = {at: own[0][0] for at in inputs if (own := self._weights[at])[1].tolist() == [1.0]}
        mixed = [at for at in inputs if at not in plain]
        matrix = self.loadings(mixed)

        def read(scores: Array) -> list[Array]:
            rows = dict(zip(mixed, matrix @ scores, strict=True))
            return [scores[plain[at]] if at in plain else rows[at] for at in inputs]

        return read

    def step(self, form: core.Form) -> int:
        return self.graph.form(form, self._leaf)

    def _leaf(self, form: core.Form) -> int:
        match form:
            case core.Ref(name) if name in self.nodes:
                return self._seen.get(name, self.nodes[name])
            case core.Member():
                return self._member(form)
            case core.Draw() | core.Lookup() | core.Mix():
                return self._quantile(form, self._score(form))
        if form in self._simulator.laws:
            return self._quantile(form, self._score(form))
        raise _NotCompiled

    def _score(self, source: Hashable) -> int:
        if source not in self._simulator.coordinates:
            raise _NotCompiled
        self._weights[step := self.graph.input(source)] = [self._simulator.coordinates[source]], np.ones(1)
        return step

    def _quantile(self, form: core.Form, score: int) -> int:
        if law := self._simulator.laws.get(form):
            return self._of_law(law, score)
        graph, parts = self.graph, list(map(self.step, core.children(form)))
        numbers: list[Any] = list(map(graph.value_of, parts))
        if isinstance(form, core.Draw):
            if (found := self._of_family(form, parts, score)) is not None:
                return found
        elif None not in numbers:
            frame = _OneScore(self._simulator, np.zeros(1))
            values, masses = frame.probabilities(frame.hold(form, np.reshape(numbers, (-1, 1))), True)
            return (
                graph.constant(math.nan)
                if frame.faults
                else graph.table(choice_table(values.ravel(), masses[0]), score)
            )
        cost = exact_cost(form.family) if isinstance(form, core.Draw) else _CHOICE_COST
        jumps = not isinstance(form, core.Draw) or form.family.discrete
        return graph.foreign(Foreign(partial(_walked, self._simulator, form), cost, jumps), score, *parts)

    def _of_family(self, form: core.Draw, parameters: list[int], score: int) -> int | None:
        """None unless the shape is constant, so that one formula or table serves all rows."""
        graph, family = self.graph, form.family
        zero, one = graph.constant(0), graph.constant(1)
        if is_lognormal := family.name == "LogNormal":
            standard, (shift, factor), scale = [zero, one], parameters, 1
        else:
            (standard, shift, factor), scale = standardized(family, parameters, zero, one), family.scale or 0
        numbers: list[Any] = list(map(graph.value_of, standard))
        if None in numbers or not family.valid(*numbers):
            return None
        if not is_lognormal and family.name != "Normal":
            if (table := self._simulator.quantiles.table(family, numbers)) is None:
                return None
            score = graph.table(table, score)
        if factor != one:
            numbers[scale] = 0.0
            is_valid = graph.call("le" if family.valid(*numbers) else "lt", zero, factor)
            factor = graph.call("where", is_valid, factor, graph.constant(math.nan))
        found = graph.affine(score, factor, shift)
        return graph.call("exp", found) if is_lognormal else found

    def _of_law(self, law: WholeLaw, score: int) -> int:
        if law.inputs is None:
            raise _NotCompiled
        graph, inputs = self.graph, list(map(self.step, law.inputs))
        numbers: list[Any] = list(map(graph.value_of, inputs))
        if None in numbers:
            self.is_thread_safe = False
            return graph.foreign(Foreign(partial(_read_law, self._simulator, law), _LAW_COST), score, *inputs)
        if (found := law.table(_OneScore(self._simulator, np.zeros(1)), numbers)) is None:
            return graph.constant(math.nan)
        table, step = found.compiled()
        value = graph.table(table, score)
        if not step:
            return value
        units = graph.call("floor", graph.affine(value, graph.constant(1 / step), graph.constant(0.5)))
        return graph.call("mul", units, graph.constant(step))

    def _member(self, form: core.Member) -> int:
        graph, joint = self.graph, form.joint
        if (loadings := self._simulator.joints[joint].loadings()) is None:
            raise _NotCompiled
        weights, normal, margin = loadings[form.index], graph.input((joint, form.index)), joint.margins[form.index]
        self._weights[normal] = [self._simulator.coordinates[joint, at] for at in range(len(weights))], weights
        if joint.copula is None:
            return graph.step("plus", self.step(margin), normal)
        if joint.shape is not None:
            normal = self._bent(joint.copula, form.index, normal, self._score(joint), self.step(joint.shape))
        return self._quantile(margin, normal)

    def _bent(self, copula: Copula, index: int, normal: int, score: int, shape: int) -> int:
        """A member's score, from its own normal and the score of the mixing variable."""
        graph, number = self.graph, self.graph.value_of(shape)
        if number is None or not copula.domain.contains(number):
            mixing = graph.foreign(Foreign(self._bound(_valid_mixing, copula), _COPULA_COST), score, shape)
            return graph.foreign(Foreign(partial(copula.score, index), _COPULA_COST), normal, mixing, shape)

        def through(function: Any, argument: int) -> int:
            return (
                graph.foreign(function, argument) if isinstance(function, Foreign) else graph.table(function, argument)
            )

        mixing, spread, link = self._fitted(copula, number, sign := copula.sign(index))
        own = graph.affine(normal, graph.constant(sign), graph.constant(0))
        own = own if type(copula).spread is Copula.spread else through(spread, own)
        return through(link, graph.step("mul" if copula.multiplies else "plus", own, through(mixing, score)))


class CompiledNodes:
    """The compiled nodes at once, for a frame to start from."""

    def __init__(self, simulator: Simulator) -> None:
        compiled = Compiled(simulator, {})
        #: Whether the frame has nothing left to do, and so needs only the queried nodes.
        self.is_whole = len(compiled.nodes) == len(simulator.nodes) and not simulator.has_evidence
        self.is_thread_safe = self.is_whole and compiled.is_thread_safe
        self._names = simulator.question.query if self.is_whole else tuple(compiled.nodes)
        outputs = [compiled.nodes[name] for name in self._names]
        inputs = compiled.graph.inputs_of(outputs)
        self._read, self._program = compiled.reader(inputs), Program(compiled.graph, inputs, outputs)
        self.cost = self._program.cost + 2 * len(inputs)

    def values(self, scores: Array) -> dict[str, Any]:
        """Nothing if any is NaN: the frame then walks the forms, and finds the cause."""
        found = self._program(*self._read(scores))
        return {} if any(math.isnan(own.min()) for own in found) else dict(zip(self._names, found, strict=True))


def _valid_mixing(copula: Copula, score: Array, shape: Array) -> Any:
    return copula.mixing(score, np.where(copula.domain.contains(shape), shape, np.nan))


def _fit(copula: Copula, shape: float, sign: int) -> tuple[Any, ...]:
    """The copula's mixing, spread and signed link, as tables where they can be."""

    def mixing(score: Array) -> Any:
        return copula.mixing(score, shape)

    def link(value: Array) -> Any:
        return sign * copula.link(value, shape)

    of_asinh = fitted(lambda asinh: link(np.sinh(asinh)), _LINK_KNOTS)
    tables = (
        None if copula.stepped else fitted(mixing, in_logs=copula.multiplies),
        fitted(copula.spread),
        of_asinh and replace(of_asinh, of_asinh=True),
    )
    pairs = zip(tables, (mixing, copula.spread, link), strict=True)
    return tuple(table or Foreign(function, _COPULA_COST) for table, function in pairs)


class _OneScore(Frame):
    """A frame for one draw whose score and arguments are given. The graph has already counted its work."""

    def __init__(self, simulator: Simulator, scores: Array) -> None:
        super().__init__(simulator, scores.shape[-1], _NO_RANDOM)
        self._own = scores

    def score(self, source: Hashable) -> Array:
        return self._own

    def spend(self, cost_per_row: float) -> None:
        pass

    def hold(self, form: core.Form, arguments: Any) -> Any:
        """The form with a name for each of its parts, which have these values."""
        self.nodes = {str(at): values for at, values in enumerate(arguments)}
        names = iter(self.nodes)
        return core.with_children(form, lambda part: core.Ref(next(names)))


def _walked(simulator: Simulator, form: core.Form, *arguments: Any) -> Array:
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    scores, *parts = (np.broadcast_to(own, shape).ravel() if np.ndim(own) else own for own in arguments)
    frame = _OneScore(simulator, np.broadcast_to(scores, math.prod(shape)))
    values = frame.full(frame.value(frame.hold(form, parts)))
    for rows, _ in frame.faults:
        values = np.where(rows, np.nan, values)
    return values.reshape(shape)


def _read_law(simulator: Simulator, law: WholeLaw, scores: Any, *inputs: Any) -> Array:
    """Along a line the causes are mostly fixed, and then each column is grouped only once."""
    shape = np.broadcast_shapes(np.shape(scores), *map(np.shape, inputs))
    shared = shape[-1:] if all(np.size(own) == 1 or np.shape(own)[:-1] in ((), (1,)) for own in inputs) else shape
    columns = [np.broadcast_to(np.ravel(own) if shared != shape else own, shared).ravel() for own in inputs]
    scores = np.broadcast_to(scores, shape).reshape(-1, len(columns[0]))
    return law.at_inputs(_OneScore(simulator, scores), columns, scores).reshape(shape)
