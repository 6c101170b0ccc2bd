"""The slices: values of everything that the lines share, each with its weight."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pyddbp._discretize.factors.likelihoods import chance_within
from pyddbp._engines.interface import Settings
from pyddbp._engines.slices.conditional import Conditional
from pyddbp._engines.slices.evidence import weights
from pyddbp._engines.slices.factors import Factors
from pyddbp._engines.slices.portfolio import Portfolio
from pyddbp._engines.slices.scatter import ScatteredFibres, ScatteredSlices
from pyddbp._errors import Unsuited
from pyddbp._language.core import Draw, Joint, Number, Ref, is_random
from pyddbp._language.question import Between, Exactly
from pyddbp._laws.quadrature import hermite, normal_density
from pyddbp._types import Array

#: With more continuous axes than this, a grid of all but the leading one gives way to Sobol points.
MOST_ON_A_GRID = 4
#: From so many lines on, no line makes the tail alone, and the minor factors matter little.
MANY_LINES = 30
#: So it does where most members keep less than this deviation of their own, and a grid would show in the answer.
_TIGHT = 0.05
#: The leading axis is cut evenly out to this score. Each level of refinement divides its step by the growth.
_REACH, _FIRST_STEP, _GROWTH = 7.5, 0.75, 1.5
#: Gauss and Hermite's nodes at level 0, for a factor and for any other axis.
_FACTOR_NODES, _OTHER_NODES = 3, 8
#: The level at which a factor has one node.
ONE_NODE = -2
#: A mixing variable's own axis begins at this many scores below its median, with this step at level 0.
_MIXING_FROM, _FIRST_MIXING_STEP = 5.0, 0.6
#: A fibre or a value of a cause with less probability than this is left out.
_NEGLIGIBLE = 1e-14
#: The most combinations of the causes that take separate values.
_MOST_COMBINATIONS = 256

Levels = Mapping[str | int, int]


class Dependence(NamedTuple):
    """How the members of one joint that are needed depend on the slice."""

    joint: Joint
    members: tuple[str, ...]
    indices: tuple[int, ...]
    factors: Factors


@dataclass(slots=True)
class Slices:
    """Whole *fibres*, one after another. Along a fibre only the leading axis changes."""

    #: [slices, axes]: the normal scores of the continuous causes, the mixing variables and the factors.
    scores: Array
    log_weights: Array
    #: The weights of the scores alone.
    rule_weights: Array
    #: Of each cause, and of each joint's mixing variable.
    values: dict[str | Joint, Array]
    length: int

    @property
    def causes(self) -> dict[str, Array]:
        return {name: values for name, values in self.values.items() if isinstance(name, str)}

    def take(self, rows: Array | slice) -> Slices:
        values = {key: own[rows] for key, own in self.values.items()}
        return Slices(self.scores[rows], self.log_weights[rows], self.rule_weights[rows], values, self.length)

    def branched(self, key: str | Joint, values: Array, masses: Array) -> Slices:
        """Each fibre once for each value. `masses` are [1 or slices, values]."""
        size = len(self.log_weights)
        found = self.take(np.tile(np.arange(size), len(values)))
        found.log_weights += np.log(np.broadcast_to(masses, (size, len(values))).T.ravel())
        found.values[key] = values.repeat(size)
        return found


class Slicing:
    """Levels of refinement are named: "cells", "lead", "steps", "points", or the number of an axis on the grid."""

    def __init__(
        self,
        portfolio: Portfolio,
        causes: Sequence[str],
        dependences: Sequence[Dependence],
        settings: Settings,
    ) -> None:
        self._portfolio, self._joints, evidence = (
            portfolio,
            [own.joint for own in dependences],
            portfolio.question.evidence,
        )
        domains = portfolio.domains
        self._laws = {name: Conditional(name, portfolio.draws[name], settings) for name in causes}
        unseen = [name for name in causes if not isinstance(evidence.get(name), Exactly)]
        listed = {name for name in unseen if domains[name].step or domains[name].values is not None}
        self.continuous = [name for name in unseen if name not in listed]
        self._stepped = [joint for joint in self._joints if joint.copula and joint.copula.stepped]
        mixed = [joint for joint in self._joints if joint.shape is not None and joint not in self._stepped]
        self.axis_of = {key: axis for axis, key in enumerate([*self.continuous, *mixed])}
        ends = np.cumsum([len(self.axis_of), *(own.factors.loadings.shape[1] for own in dependences)])
        self.factor_axes = {joint: slice(*ends[k : k + 2]) for k, joint in enumerate(self._joints)}
        self.size = int(ends[-1])
        is_tight = any(np.median(own.factors.own_sds) < _TIGHT for own in dependences)
        self.is_scattered = self.size > MOST_ON_A_GRID or (is_tight and self.size > 0)
        #: It is set once the axes are turned.
        self.scatter: ScatteredFibres | ScatteredSlices | None = None
        #: Its columns are the directions of the slicing's own axes, the leading one first.
        self.basis = np.eye(self.size)
        forms = [portfolio.draws[name] for name in self.continuous]
        if not all(isinstance(form, Draw) and not any(map(is_random, form.parameters)) for form in forms):
            raise Unsuited
        sizes = (10 if (values := domains[name].values) is None else len(values) for name in listed)
        if math.prod(sizes) > _MOST_COMBINATIONS or not all(isinstance(j.shape, Number) for j in self._stepped):
            raise Unsuited

    @property
    def levels(self) -> list[str | int]:
        names: list[str | int] = ["steps"] * bool(self._stepped)
        if self.scatter:
            return ["cells", *["lead"] * isinstance(self.scatter, ScatteredFibres), *names, "points"]
        return ["lead", *names, *range(1, self.size), "cells"] if self.size else [*names, "cells"]

    @property
    def minor_factors(self) -> list[int]:
        """The axes of the grid that belong to factors."""
        return [] if self.scatter else (1 + np.flatnonzero(self._is_factor())).tolist()

    def turn(self, gradient: Array, slopes: Array, pinned: Sequence[str], reads_lines: bool) -> None:
        """Lead along the total's gradient. A pinned cause keeps an axis of its own, which may be the leading one.

        The factors' other axes follow by how far they move the lines: `slopes` are [axes, lines].
        """
        free = gradient.copy()
        free[[self.axis_of[name] for name in pinned]] = 0.0
        steepest = int(np.abs(gradient).argmax())
        if np.linalg.norm(free) < abs(gradient[steepest]) or not free.any():
            free = np.eye(self.size)[steepest]
        first = _orthonormal(np.vstack([free, np.eye(self.size)[: len(self.axis_of)]]))
        components = np.linalg.svd(slopes - first @ (first.T @ slopes), full_matrices=False)[0]
        self.basis = _orthonormal(np.vstack([first.T, components.T, np.eye(self.size)]))
        if self.is_scattered and reads_lines:
            self.scatter = ScatteredSlices(self.size)
        elif self.is_scattered:
            self.scatter = ScatteredFibres(self._is_factor(), self._on_mixing())

    def count(self, levels: Levels) -> int:
        """Of the fibres."""
        return self.scatter.first_count << levels["points"] if self.scatter else len(self._grid(levels)[1])

    def length(self, levels: Levels) -> int:
        """Of a fibre."""
        return 1 + 2 * math.ceil(_REACH / _FIRST_STEP * _GROWTH ** levels["lead"]) if "lead" in levels else 1

    def fibres(self, levels: Levels, most_slices: int, has_half: bool) -> Iterator[Slices]:
        """All slices, a few fibres at a time, or only the second half of the Sobol points."""
        if self.scatter:
            done = has_half * self.count(levels) // 2
            points, weights = self.scatter.points(done, self.count(levels) - done)
        else:
            points, weights = self._grid(levels)
        lead = np.linspace(-_REACH, _REACH, self.length(levels))
        start, many = 0, 1
        while start < len(weights):
            own, own_weights = (
                points[start : start + many, None].repeat(len(lead), axis=1),
                weights[start : start + many, None],
            )
            if len(lead) > 1:
                own[..., 0] = lead + (lead[1] - lead[0]) * own[..., 0]
                own_weights = own_weights * normal_density(own[..., 0]) * (lead[1] - lead[0])
            scores, log_weights = own[..., : self.size] @ self.basis.T, np.log(own_weights).ravel()
            slices = self.at(
                scores.reshape(len(log_weights), self.size), log_weights, len(lead), levels.get("steps", 0)
            )
            size, stride = len(slices.log_weights), max(most_slices // len(lead), 1) * len(lead)
            yield from (slices.take(slice(first, first + stride)) for first in range(0, size, stride))
            start, many = start + many, max(most_slices * len(log_weights) // len(lead) // size, 1)

    def _is_factor(self) -> Array:
        return np.square(self.basis[: len(self.axis_of), 1:]).sum(axis=0) < 0.5

    def _on_mixing(self) -> Array:
        """How much of each axis but the leading one runs towards large mixing values."""
        return self.basis[len(self.continuous) : len(self.axis_of), 1:].sum(axis=0)

    def _grid(self, levels: Levels) -> tuple[Array, Array]:
        axes = zip(self._is_factor(), self._on_mixing(), strict=True)
        rules = [_rule(levels[axis], is_factor, on_mixing) for axis, (is_factor, on_mixing) in enumerate(axes, 1)]
        weights = reduce(np.multiply.outer, (own / own.sum() for _, own in rules), np.ones(1)).ravel()
        nodes = np.reshape(np.meshgrid(*(own for own, _ in rules), indexing="ij"), (len(rules), len(weights))).T
        return np.pad(nodes[weights > _NEGLIGIBLE], ((0, 0), (1, 0))), weights[weights > _NEGLIGIBLE]

    def survey(self) -> Slices:
        """A few slices that span the causes."""
        count = len(self.continuous)
        side = np.linspace(-_REACH, _REACH, 15 if count == 1 else 7)
        spanned = np.reshape(np.meshgrid(*[side] * count), (count, len(side) ** count)).T
        spanned = spanned[np.linalg.norm(spanned, axis=1) <= _REACH + 0.5]
        scores = np.pad(spanned, ((0, 0), (0, self.size - count)))
        return self.at(scores, -0.5 * np.square(scores).sum(axis=1), 1, None)

    def at(self, scores: Array, log_weights: Array, length: int, steps: int | None) -> Slices:
        """Add the causes, and weigh by the evidence on them. Without `steps`, a stepped mixing value is its median."""
        slices, portfolio = Slices(scores, log_weights.copy(), np.exp(log_weights), {}, length), self._portfolio
        for name in self._laws:
            slices = self._with_cause(slices, name)
            if len(slices.log_weights) > _MOST_COMBINATIONS * len(scores):
                raise Unsuited
        value_of = portfolio.formulas.evaluator(slices.causes)
        for name, finding in portfolio.question.evidence.items():
            if portfolio.narrow.get(name, "") is None and name not in self.axis_of:
                slices.log_weights += np.log(weights(np.asarray(value_of(Ref(name))), finding))
        for joint in self._joints:
            if joint.copula is not None and joint.shape is not None:
                shape = portfolio.formulas.evaluator(slices.causes)(joint.shape)
                if not np.all(joint.copula.domain.contains(shape)):
                    raise Unsuited
                if joint in self._stepped and steps is not None:
                    values, masses = joint.copula.steps(shape, 8 * 2**steps)
                    slices = slices.branched(joint, values, masses[None])
                else:
                    own = slices.scores[:, self.axis_of[joint]] if joint in self.axis_of else 0 * slices.log_weights
                    slices.values[joint] = joint.copula.mixing(np.nan_to_num(own), shape)
        return slices

    def _with_cause(self, slices: Slices, name: str) -> Slices:
        size, finding = len(slices.log_weights), self._portfolio.question.evidence.get(name)
        value_of = self._portfolio.formulas.evaluator(slices.causes)
        rows, row = self._laws[name].bind(value_of, size)
        if isinstance(finding, Exactly):
            mass, density = (part[row, 0] for part in rows.point(np.array([finding.value])))
            if mass.any() and density.any():
                raise Unsuited
            slices.log_weights += np.log(mass + density)
            slices.values[name] = np.full(size, finding.value)
            return slices
        if name not in self.axis_of:
            values, masses = rows.atoms(_MOST_COMBINATIONS)
            if np.abs(masses.sum(axis=1) - 1).max() > 1e-9:
                raise Unsuited
            kept = masses.max(axis=0) > _NEGLIGIBLE
            return slices.branched(name, values[kept], masses[row][:, kept])
        slices.values[name] = self.cause_at(name, slices.scores[:, self.axis_of[name]], slices.causes)
        if isinstance(finding, Between):
            slices.log_weights += np.log(chance_within(rows, finding)[row, 0])
        return slices

    def cause_at(self, name: str, scores: Array, causes: Mapping[str, Array]) -> Array:
        """A cause that has a density, within the range in which it was seen."""
        form, finding = self._portfolio.draws[name], self._portfolio.question.evidence.get(name)
        assert isinstance(form, Draw)
        family, parameters = form.family, list(map(self._portfolio.formulas.evaluator(causes), form.parameters))
        if not isinstance(finding, Between):
            return family.at_score(scores, *parameters)
        below, above = ([tail(bound, *parameters) for bound in finding[:2]] for tail in (family.cdf, family.sf))
        lower, upper = (ends[0] * ndtr(-scores) + ends[1] * ndtr(scores) for ends in (below, above))
        return np.where(lower < upper, family.ppf(lower, *parameters), family.isf(upper, *parameters))


def _rule(level: int, is_factor: bool, on_mixing: float) -> tuple[Array, Array]:
    """The nodes of one axis and their weights. A mixing variable makes the far tails, which want even steps."""
    if on_mixing > 0.9:
        nodes = np.arange(-_MIXING_FROM, _REACH, _FIRST_MIXING_STEP / _GROWTH**level)
        return nodes, np.exp(-0.5 * nodes**2)
    return hermite(math.floor((_FACTOR_NODES if is_factor else _OTHER_NODES) * _GROWTH**level))


def _orthonormal(directions: Array) -> Array:
    """Gram and Schmidt's basis from these rows, as columns. Rows that add nothing are passed over."""
    basis = directions[:0]
    for direction in directions:
        rest = direction - basis.T @ (basis @ direction)
        if np.linalg.norm(rest) > 1e-4 * np.linalg.norm(direction):
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return basis.T
