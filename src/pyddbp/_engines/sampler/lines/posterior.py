"""A question as functions of normal scores: its nodes, and its evidence as conditions on them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from pyddbp._engines.ddjt import solve_form
from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.compiled import Compiled
from pyddbp._engines.sampler.simulator import Simulator
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw
from pyddbp._language.question import Between, Exactly, Finding, Question
from pyddbp._laws.splines import LAST_SCORE
from pyddbp._program.graph import Graph
from pyddbp._program.program import Program
from pyddbp._types import Array

_TRUTHS = frozenset({"lt", "le", "eq", "and", "or", "not"})
#: What an operation on truths does to their margins.
_JOINED = {"and": "min", "min": "min", "mul": "min", "or": "max", "max": "max", "not": "neg"}
#: What a margin is moved by to give a tie its side, and the size of one that says nothing of how near it is.
_TIE, _CLEAR = 1e-300, 1e30
#: The step of the differences that stand for derivatives.
_NUDGE = 1e-6
#: Values for one call of a program that finds gradients.
_GRADIENT_VALUES = 1 << 21


class ScorePosterior:
    """The inputs of the graph are `offsets + loadings @ scores`, where the scores are independent standard normals.

    Evidence holds where every step of `conditions` is positive, and the step `equation`, if any, is zero.
    """

    def __init__(self, question: Question, settings: Settings) -> None:
        names = tuple(dict.fromkeys((*question.query, *question.evidence)))
        self.question, self.settings = question, settings
        self.simulator = Simulator(replace(question, query=names, evidence={}), settings, solve_form, compiles=False)
        self.values = {name: own.value for name, own in question.evidence.items() if isinstance(own, Exactly)}
        compiled = Compiled(self.simulator, self.values)
        if not compiled.nodes.keys() >= set(names):
            raise Unsuited
        self.graph, self.nodes = compiled.graph, compiled.nodes
        self.threads = settings.threads if compiled.is_thread_safe else 1
        chances = {name: own for name in self.values if (own := self._chance(compiled, name)) is not None}
        #: A step with the probability of the trials that were seen, which weighs each point.
        self.weight = reduce(partial(self.graph.call, "mul"), chances.values()) if chances else None
        self.inputs = self.graph.inputs_of(chances.get(name, self.nodes[name]) for name in names)
        self.loadings, self.offsets = compiled.loadings(self.inputs), np.zeros(len(self.inputs))
        #: Each sample takes scrambles of its own.
        self.seeds = itertools.count()
        self.conditions: list[int] = []
        self.equation: int | None = None
        #: The log density of the evidence that is already met by the offsets.
        self.log_density = 0.0
        for name, finding in question.evidence.items():
            if name not in chances:
                self._add(name, finding)
        self.has_evidence = bool(self.tests or chances)

    @property
    def tests(self) -> list[int]:
        return self.conditions if self.equation is None else [self.equation, *self.conditions]

    def fixed_value(self, name: str) -> float | None:
        """The one value that the evidence or the model leaves a node, if that is plain."""
        for seen, value in self.values.items():
            if self.nodes[seen] == self.nodes[name]:
                return value
        return self.graph.value_of(self.nodes[name])

    def rows_of(self, step: int) -> list[int]:
        """The positions of the inputs that a step rests on."""
        needed = set(self.graph.inputs_of([step]))
        return [row for row, at in enumerate(self.inputs) if at in needed]

    def gradients(self, steps: Sequence[int], scores: Array) -> Array:
        """By the inputs, with axes for steps, inputs and the columns of `scores`. Where there is none it is 0."""
        program, count = Program(self.graph, self.inputs, steps), len(self.inputs)
        normals, nudges = self.offsets[:, None] + self.loadings @ scores, _NUDGE * np.eye(count, count + 1)
        width, found = max(_GRADIENT_VALUES // (count + 1) ** 2, 1), []
        for start in range(0, scores.shape[1], width):
            moved = normals[:, None, start : start + width] + nudges[:, :, None]
            flat = [np.broadcast_to(own, moved[0].size) for own in program(*moved.reshape(count, -1))]
            found.append(np.reshape(flat, (len(steps), count + 1, -1)))
        self.settings.budget.spend(program.cost * (count + 1) * scores.shape[1])
        values = np.concatenate(found, axis=2)
        return np.nan_to_num((values[:, :-1] - values[:, -1:]) / _NUDGE, posinf=0.0, neginf=0.0)

    def _chance(self, compiled: Compiled, name: str) -> int | None:
        """The probability of a Bernoulli node's value. It is smooth in the causes, where the draw itself jumps."""
        form, graph = self.simulator.nodes[name], self.graph
        if not (isinstance(form, Draw) and form.family.name == "Bernoulli" and self.values[name] in (0, 1)):
            return None
        chance = compiled.step(form.parameters[0])
        other = graph.call("add", graph.constant(1), graph.call("neg", chance))
        is_valid = graph.call("le", graph.constant(0), graph.call("min", chance, other))
        return graph.call("where", is_valid, chance if self.values[name] else other, graph.constant(math.nan))

    def _add(self, name: str, finding: Finding) -> None:
        graph, step = self.graph, self.nodes[name]
        if isinstance(finding, Between) and finding.low < finding.high:
            low, high = graph.constant(finding.low), graph.constant(finding.high)
            if finding.low > -math.inf:
                self._require(graph.step("le" if finding.includes_low else "lt", low, step))
            if finding.high < math.inf:
                self._require(graph.step("le" if finding.includes_high else "lt", step, high))
        elif not isinstance(finding, Exactly):
            raise Unsuited
        elif is_truth(graph, step) and finding.value in (0, 1):
            self._require(step if finding.value else graph.step("not", step))
        elif name in self.question.definitions.labels or self.simulator.facts.is_discrete(self.simulator.nodes[name]):
            value = graph.constant(finding.value)
            self._require(graph.step("and", graph.step("le", value, step), graph.step("le", step, value)))
        else:
            residual = graph.call("add", step, graph.constant(-finding.value))
            if len(rows := self.rows_of(step)) == 1:
                self._pin(rows[0], residual)
            elif self.equation is None:
                self.equation = residual
            else:
                raise Unsuited

    def _require(self, truth: int) -> None:
        operation, arguments, _ = self.graph.steps[truth]
        if _JOINED.get(operation) == "min" and is_truth(self.graph, truth):
            for part in arguments:
                self._require(part)
        else:
            self.conditions.append(margin(self.graph, truth))

    def _pin(self, row: int, residual: int) -> None:
        """A value of a monotone function of one input fixes that input, and leaves the others jointly normal."""
        function = Program(self.graph, [self.inputs[row]], [residual])
        spread = float(np.linalg.norm(self.loadings[row]))
        low, high = self.offsets[row] + LAST_SCORE * spread * np.array([-1, 1])
        while high - low > _NUDGE * spread:
            places = np.linspace(low, high, 1000)
            (values,) = function(places)
            if len(crossed := np.flatnonzero(np.diff(values > 0))) != 1 or np.count_nonzero(values == 0) > 1:
                raise Unsuited
            low, high = places[crossed[0] : crossed[0] + 2]
        values = function(low + 100 * _NUDGE * spread * np.array([-1.0, 0.0, 1.0]))[0]
        slope = (values[2] - values[0]) / (200 * _NUDGE)
        if not (spread > _NUDGE and abs(values[0] + values[2] - 2 * values[1]) < 10 * _NUDGE * abs(slope)):
            raise Unsuited
        direction, score = self.loadings[row] / spread, (low - self.offsets[row]) / spread - values[1] / slope
        self.log_density -= 0.5 * score**2 + math.log(abs(slope) * math.sqrt(math.tau))
        slopes = self.loadings @ direction
        self.offsets = self.offsets + slopes * score
        self.loadings = self.loadings - np.outer(slopes, direction)
        self.loadings[row] = 0.0


def is_truth(graph: Graph, step: int) -> bool:
    operation, arguments, _ = graph.steps[step]
    return operation in _TRUTHS or (operation in _JOINED and all(is_truth(graph, part) for part in arguments))


def margin(graph: Graph, truth: int) -> int:
    """A step that is positive where this one is true and negative elsewhere, and that passes between without a jump."""
    operation, arguments, _ = graph.steps[truth]
    if operation in ("lt", "le"):
        difference = graph.call("add", arguments[1], graph.call("neg", arguments[0]))
        return graph.step("plus", difference, graph.constant(_TIE if operation == "le" else -_TIE))
    if operation in _JOINED and is_truth(graph, truth):
        return graph.call(_JOINED[operation], *[margin(graph, part) for part in arguments])
    return graph.call("where", truth, graph.constant(_CLEAR), graph.constant(-_CLEAR))
