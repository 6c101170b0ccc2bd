"""A batch of draws: the values of forms, row by row, and the weight that the evidence gives each row."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr

from pyddbp._engines.sampler.claims import simulate_aggregate, simulate_cut
from pyddbp._engines.sampler.lists import Kept, simulate_list
from pyddbp._language import core
from pyddbp._laws.family import Family
from pyddbp._rounding import count_below, equal
from pyddbp._traversal import post_order
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.joints import Latent
    from pyddbp._engines.sampler.simulator import Simulator

#: Which rows take the branch that is being evaluated: a mask, or True for all of them.
Live = Any


class Frame:
    """Every draw is a function of one normal score. With no `scores`, they are pseudo-random.

    A value is an array with one entry for each row, or a scalar. It is NaN on rows where the model is not valid.
    """

    def __init__(
        self, simulator: Simulator, size: int, random: np.random.Generator, scores: Array | None = None
    ) -> None:
        self.simulator, self.size, self.random, self._scores = simulator, size, random, scores
        self.nodes: dict[str, Any] = {}
        self.lists: dict[str, Kept] = {}
        #: The draw of the batch that each row belongs to, and inside a list the entry that it stands for.
        self.draws: Array = np.arange(size)
        self.places: Array | None = None
        #: The values of the simulator's shared draws. Point evidence is met by changing them.
        self.held: dict[core.Form, Array] = {}
        self.latents: dict[core.Joint, Latent] = {}
        #: What each score was asked for, in order.
        self.sources: dict[Hashable, None] = {}
        #: The node that errors will name.
        self.node = ""
        #: The rows where the model is not valid, with a description of any one of them.
        self.faults: list[tuple[Array, Callable[[int], str]]] = []
        self.log_weight = np.zeros(size)
        #: How many of the weight's factors are densities. Rows with the fewest take everything.
        self.densities = np.zeros(size, np.intp)
        #: How far each row is from having any weight, to guide the search for rare evidence.
        self.distance = np.zeros(size)

    def score(self, source: Hashable) -> Array:
        if self._scores is not None:
            return self._scores[self.simulator.coordinates[source]]
        self.sources[source] = None
        self.spend(15)
        return self.random.standard_normal(self.size)

    def spend(self, cost_per_row: float) -> None:
        self.simulator.spend(cost_per_row * (self.size + 500))

    def full(self, value: Any) -> Array:
        return np.broadcast_to(value, self.size)

    def complain(self, rows: Any, describe: Callable[[int], str]) -> None:
        if np.any(rows):
            node = self.node
            self.faults.append((self.full(rows), lambda row: f"Node {node!r}: {describe(row)}"))

    def weigh(self, log_weight: Any, densities: Any = 0, distance: Any = 1.0) -> None:
        """Multiply the weights. NaN is left out, since it comes with a fault."""
        self.spend(8)
        self.log_weight += np.where(np.isnan(log_weight), 0.0, np.minimum(log_weight, 1e300))
        self.densities += densities
        if (dead := self.full(log_weight == -np.inf)).any():
            gaps = np.clip(np.nan_to_num(self.full(distance)[dead], nan=1e100), 1e-100, 1e100)
            self.distance[dead] += 1e-9 + gaps / np.median(gaps[:256])

    def subframe(self, rows: Array, form: core.Form) -> Frame:
        """Fresh draws for a form whose names keep their values on these rows. Pass it to `adopt` afterwards."""
        inner = Frame(self.simulator, len(rows), self.random)
        inner.node = self.node
        for name in core.names_in(form):
            value = self.nodes[name]
            inner.nodes[name] = value[rows] if np.ndim(value) else value
        inner.lists, inner.draws = self.lists, self.draws[rows]
        inner.places = None if self.places is None else self.places[rows]
        return inner

    def adopt(self, inner: Frame, rows: Array) -> None:
        for faulty, describe in inner.faults:
            mask, text = np.zeros(self.size, bool), describe(int(faulty.argmax()))
            mask[rows[faulty]] = True
            self.faults.append((mask, lambda _, text=text: text))  # type: ignore[misc]

    def evaluate(self, names: Iterable[str]) -> None:
        """Give values to these nodes and their ancestors."""
        asker = self.node
        for name in post_order(list(names), self.simulator.parents.__getitem__, self.nodes):
            self.node = name
            self.nodes[name] = self.number(self.simulator.nodes[name])
        self.node = asker

    def number(self, form: core.Form) -> Any:
        value = self.value(form)
        self.complain(
            np.isnan(value),
            lambda _: (
                "its value can be nan, as from the log or the root of a negative number, or from 0/0. "
                "Keep the arguments in range, with max, where or Truncated."
            ),
        )
        return value

    def value(self, form: core.Form, live: Live = True) -> Any:
        match form:
            case core.Number():
                return np.float64(form.value)
            case core.Ref():
                return self.lists[form.name].read(self) if form.name in self.lists else self.nodes[form.name]
            case core.Covariate():
                return form.values[self.places]
            case core.Call():
                self.spend(2 * len(form.arguments))
                return core.OPERATIONS[form.operation](*(self.value(part, live) for part in form.arguments))
            case core.Switch():
                value: Any = np.float64(np.nan)
                for taken, branch in zip(self.branches(form, live), form.branches, strict=True):
                    value = np.where(taken, self.value(branch, live & taken), value)
                return value
        if form not in self.simulator.shared:
            return self._random(form, live, live)
        if form not in self.held:
            # Solving for evidence may send a row down another branch, so every row needs a value.
            self.held[form] = self.full(self._random(form, live, True))
        return self.held[form]

    def branches(self, form: core.Switch, live: Live) -> list[Any]:
        """The rows that take each branch."""
        self.spend(6 * len(form.keys))
        selector = self.value(form.selector, live)
        self._positions(selector, form.keys, live)
        return [equal(selector, key) for key in form.keys]

    def parameters(self, form: core.Draw, live: Live) -> tuple[list[Any], Any]:
        """The parameters, and the rows on which they are valid."""
        family, parameters = form.family, [self.value(part, live) for part in form.parameters]
        valid = np.asarray(family.valid(*parameters), bool)
        self.complain(live & ~valid, lambda row: _describe_parameters(family, [self.full(p)[row] for p in parameters]))
        return parameters, valid

    def quantiles(self, form: core.Draw, scores: Array, live: Live = True, wanted: Live = True) -> Array:
        parameters, valid = self.parameters(form, live)
        rows = valid & wanted
        if rows.all():
            values, cost = self.simulator.quantiles.at_score(form.family, scores, parameters)
            self.spend(cost)
            return values
        values, rows = np.full(self.size, np.nan), self.full(rows)
        if rows.any():
            chosen = [value[rows] if np.ndim(value) else value for value in parameters]
            values[rows], cost = self.simulator.quantiles.at_score(form.family, scores[rows], chosen)
            self.spend(cost * rows.mean() + 10)
        return values

    def probabilities(self, form: core.Lookup | core.Mix, live: Live) -> tuple[Array, Array]:
        """The values of a choice, and their probabilities in one row for each draw (or one for all)."""
        if isinstance(form, core.Lookup):
            index = [
                self._positions(self.value(parent, live), keys, live)
                for parent, keys in zip(form.parents, form.keys, strict=True)
            ]
            self.spend(20 * len(index) + 10 * len(form.values))
            return np.array(form.values), np.atleast_2d(form.probabilities[tuple(index)])
        weights = np.atleast_2d(np.stack(np.broadcast_arrays(*(self.value(w, live) for w in form.weights)), axis=-1))
        valid = (weights >= -1e-12).all(axis=1) & (np.abs(weights.sum(axis=1) - 1) <= 1e-6)
        self.complain(
            live & ~valid,
            lambda row: (
                f"its probabilities can be {', '.join(f'{w:g}' for w in weights[row % len(weights)])}. "
                "They must be 0 or more, and sum to 1."
            ),
        )
        self.spend(10 * len(form.weights))
        values = np.array([self.value(component) for component in form.components])
        return values, np.where(valid[:, None], np.maximum(weights, 0.0), np.nan)

    def _random(self, form: core.Form, live: Live, wanted: Live) -> Any:
        if isinstance(form, core.Member):
            return self.simulator.joints[form.joint].value(self, form.index)
        if form in self.simulator.laws:
            return self.simulator.laws[form].at_score(self, self.score(form), live, wanted)
        match form:
            case core.Draw():
                return self.quantiles(form, self.score(form), live, wanted)
            case core.Lookup() | core.Mix():
                values, probabilities = self.probabilities(form, live)
                return values[choose(probabilities, self.score(form))]
            case core.Aggregate():
                return simulate_aggregate(self, form, live, wanted)
            case core.Cut():
                return simulate_cut(self, form, live)
        return simulate_list(self, form, live, wanted)

    def _positions(self, value: Any, keys: Sequence[float], live: Live) -> Any:
        order = np.argsort(keys)
        known = np.asarray(keys)[order]
        nearest = np.minimum(count_below(known, value), len(keys) - 1)
        self.complain(
            live & ~equal(value, known[nearest]) & ~np.isnan(value),
            lambda row: f"its switch or table has no branch for the value {self.full(value)[row]:g}. Add one.",
        )
        return order[nearest]


def choose(probabilities: Array, scores: Array) -> Array:
    """The position that each score picks. Levels are counted from the nearer end, so that rare choices survive."""
    tail = ndtr(-np.abs(scores))[:, None]
    from_below = (probabilities.cumsum(axis=1)[:, :-1] < tail).sum(axis=1)
    from_above = (probabilities[:, :0:-1].cumsum(axis=1) >= tail).sum(axis=1)
    return np.where(scores <= 0, from_below, from_above)


def _describe_parameters(family: Family, values: Sequence[float]) -> str:
    given = ", ".join(f"{name}={value:g}" for name, value in zip(family.parameter_names, values, strict=True))
    return (
        f"{family.name} can get {given}, but needs {family.requirement or 'finite parameters'}. "
        "Keep its parameters in range, with max, min or Truncated."
    )
