"""Reduce a form without names to point masses and continuous pieces.

Each draw occurs once in a form, so the arguments of every operation are independent.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import product
from math import ceil, isfinite, log2, log10, prod

import numpy as np

from pyddbp._aggregate import conversion, operations
from pyddbp._aggregate.batch import Accuracy, Batch, MixedBatch, SingleBatch
from pyddbp._aggregate.claim_counts import PANJER_FAMILIES, Counts, ListedCounts, PanjerCounts
from pyddbp._aggregate.compound import CompoundBatch
from pyddbp._aggregate.largest import LargestBatch
from pyddbp._aggregate.memo import Memo
from pyddbp._aggregate.operations import IrreducibleError
from pyddbp._aggregate.piecewise_law import InvalidError, PiecewiseLaw
from pyddbp._aggregate.portfolio import list_laws as lists
from pyddbp._aggregate.severity import Severity
from pyddbp._aggregate.totals import CompoundTotals
from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._language import core
from pyddbp._language.core import Form
from pyddbp._program.rewriting import fingerprint
from pyddbp._results.marginal import Marginal
from pyddbp._rounding import equal, slack
from pyddbp._types import Array

FormSolver = Callable[[Form, float], Marginal]

#: The tolerance of a lattice, as a share of rtol.
SHARE_OF_RTOL = 0.02
#: The most combinations of discrete parameters to mix over.
_MAX_COMBINATIONS = 256
#: Refinement cannot reach less than this in a solved severity, however many claims would need it.
_LEAST_RTOL = 1e-6
#: Each yes-or-no draw that is taken out of a form doubles the forms to solve.
_MOST_COINS = 2
#: The leverage of a part that all entries of a list share, as in a total of a thousand claims.
_IN_A_LIST = 30.0


def is_whole(counts: Array) -> Array:
    return (counts >= 0) & (np.abs(counts - np.rint(counts)) <= 1e-9 + slack(counts))


class Reducer:
    def __init__(self, node: str, solve: FormSolver, rtol: float, deep: bool, memo: Memo | None) -> None:
        self._node, self._solve, self._rtol, self._memo = node, solve, rtol, memo
        self.accuracy = Accuracy(SHARE_OF_RTOL * rtol, deep)
        self._solved_error = 0.0
        #: What is dear, and may be the same in many rows: tables, and the parts of a form that must be solved.
        self._shared = memo or Memo()
        self._inner_batches: list[Batch] = []

    @property
    def error(self) -> float:
        """The relative error of everything that has been solved or computed as a part of some other form."""
        return self._solved_error + max((batch.error for batch in self._inner_batches), default=0.0)

    @property
    def has_inner_batches(self) -> bool:
        return bool(self._inner_batches)

    def batch(self, form: Form) -> Batch:
        """A batch with one row."""
        if isinstance(form, core.Total):
            with self._as_arrays():
                return lists.summed(form, self._part_of_entry, self._rtol, self.accuracy, self._shared)
        if not isinstance(form, core.Aggregate):
            return SingleBatch(self.distribution(form))
        form = unnested(form)
        counts, weights = self._counts(form.count)
        if not counts.most.any():
            return SingleBatch(PiecewiseLaw.certain(0.0))
        batch = self.aggregate(form.kind, self.severity(form, counts), counts)
        return MixedBatch(batch, weights) if len(counts) > 1 else batch

    def aggregate(self, kind: str, severity: Severity, counts: Counts) -> Batch:
        if kind != "sum":
            return LargestBatch(severity.distribution, counts)
        given = self.accuracy.tolerance, self.accuracy.deep
        make = partial(CompoundTotals, severity, counts, *given)
        return CompoundBatch(
            self._memo.recall((severity, counts.key, given), make) if self._memo else make(), self._memo
        )

    def severity(self, form: core.Aggregate, counts: Counts) -> Severity:
        # An error in the claims' mean moves the total by a share of its spread that grows with their number.
        given = (max(counts.steady_claims, 1.0) ** 0.5, counts.fixed) if form.kind == "sum" else (1.0, False)
        # An inner aggregate is refined by those who read it, so it cannot be shared.
        if not self._memo or _holds_total(form.severity):
            return self._severity(form.severity, *given)

        def compute() -> tuple[Severity, float]:
            own = Reducer(self._node, self._solve, self._rtol, self.accuracy.deep, self._memo)
            return own._severity(form.severity, *given), own.error

        severity, error = self._memo.recall((fingerprint(form.severity), self._rtol, given), compute)
        self._solved_error = max(self._solved_error, error)
        return severity

    def _severity(self, form: Form, leverage: float, movable: bool) -> Severity:
        distribution = self.distribution(form, leverage)
        values = distribution.values
        if values.size and not (isfinite(values[0]) and isfinite(values[-1])):
            raise InvalidError
        return Severity(distribution, movable)

    def _counts(self, form: Form) -> tuple[Counts, Array]:
        """A count, as a mixture of rows with the given weights."""
        if isinstance(form, core.Draw) and form.family.name in PANJER_FAMILIES:
            if mixed := self._gamma_mixed(form):
                return mixed, np.ones(1)
            given = [self.distribution(parameter) for parameter in form.parameters]
            if _can_list(given):
                weights, columns = _combinations(given)
                if not np.all(form.family.valid(*columns)):
                    raise InvalidError
                a, b = PanjerCounts.parameters(form.family.name, columns)
                if (b == 1).all() or not (b == 1).any():
                    return PanjerCounts(a, b), weights
        count = self.distribution(form)
        if count.pieces:
            if count.values.size >= conversion.LISTED_HEAD and is_whole(count.values).all():
                raise ResourceLimitError(
                    f"node {self._node!r}: its count spreads over more than {conversion.MAX_LISTED:,} values; "
                    "use a Poisson, Binomial, NegativeBinomial or Geometric count"
                )
            raise InvalidError
        if not is_whole(count.values).all():
            raise InvalidError
        values = np.rint(count.values)
        if len(values) <= 8:
            return PanjerCounts(values, np.ones(len(values))), count.masses
        # Counts far apart give totals on different scales, which are better computed one by one.
        gaps = np.flatnonzero(np.diff(values) > 8 + values[:-1] / 2) + 1
        clusters = list(zip(np.split(values, gaps), np.split(count.masses, gaps), strict=True))
        return ListedCounts(clusters), np.array([masses.sum() for _, masses in clusters])

    def _gamma_mixed(self, form: core.Draw) -> Counts | None:
        """A Poisson count with a gamma mean is negative binomial."""
        rate = form.parameters[0]
        if form.family.name != "Poisson" or not isinstance(rate, core.Draw) or rate.family.name != "Gamma":
            return None
        shape, scale = map(self.distribution, rate.parameters)
        if not (shape.is_certain and scale.is_certain and rate.family.valid(shape.values, scale.values)):
            return None
        return PanjerCounts(-shape.values, -scale.values)

    def distribution(self, form: Form, leverage: float = 1.0) -> PiecewiseLaw:
        """`leverage` is the factor by which an error in this distribution grows in the result."""
        try:
            return self._reduce(form, leverage)
        except IrreducibleError:
            return self._solved(form, leverage)

    def _solved(self, form: Form, leverage: float) -> PiecewiseLaw:
        """Its few yes-or-no draws are taken apart, so that what is solved does not change with their chances."""
        coins = [part for part in _own_parts(form) if type(part) is core.Draw and part.family.name == "Bernoulli"]
        if 0 < len(coins) <= _MOST_COINS and len(set(coins)) == len(coins):
            coin = self.distribution(coins[0])
            outcomes = (self.distribution(_with_value(form, coins[0], value), leverage) for value in coin.values)
            return PiecewiseLaw.mixture(zip(coin.masses, outcomes, strict=True))
        # A round leverage lets rows with other counts share the solution.
        leverage = 2 ** (ceil(2 * log2(leverage)) / 2)

        def compute() -> tuple[PiecewiseLaw, float]:
            marginal = self._solve(form, max(0.25 * self._rtol / leverage, min(_LEAST_RTOL, self._rtol)))
            return conversion.from_marginal(marginal), marginal.error * leverage

        return self._recall(("solved", fingerprint(form), leverage), compute)

    def _recall(self, key: Hashable, compute: Callable[[], tuple[PiecewiseLaw, float]]) -> PiecewiseLaw:
        distribution, error = self._shared.recall((key, self._rtol), compute)
        self._solved_error = max(self._solved_error, error)
        return distribution

    def _part_of_entry(self, form: Form) -> PiecewiseLaw:
        if _holds_total(form):
            return self.distribution(form)
        return self._recall(
            ("part", fingerprint(form)), lambda: (self.distribution(form, _IN_A_LIST), self._solved_error)
        )

    def _picked(self, form: core.Pick, leverage: float) -> PiecewiseLaw:
        # A round number of claims lets the totals and the largest of one table share it.
        claims = 10.0 ** max(ceil(2 * log10(leverage)), 1)
        compute = partial(lists.picked, form, self._part_of_entry, self._rtol, claims, self._shared)
        with self._as_arrays():
            return self._recall(("picked", fingerprint(form), claims), compute)

    @contextmanager
    def _as_arrays(self) -> Iterator[None]:
        try:
            yield
        except IrreducibleError:
            raise ResourceLimitError(
                f"node {self._node!r}: its list cannot be worked out as arrays, which take the sum of entries that "
                "each shift, scale or limit one continuous draw; use method='auto' or 'sample'"
            ) from None

    def _reduce(self, form: Form, leverage: float) -> PiecewiseLaw:
        def reduce(part: Form) -> PiecewiseLaw:
            return self._reduce(part, leverage)

        def mix(weights: Sequence[float] | Array, parts: Sequence[Form]) -> PiecewiseLaw:
            pairs = zip(weights, parts, strict=True)
            return PiecewiseLaw.mixture(
                (share, self.distribution(part, leverage)) for share, part in pairs if share > 0
            )

        match form:
            case core.Number():
                return PiecewiseLaw.certain(form.value)
            case core.Call("where", (test, yes, no)):
                truth = operations.apply("not", [reduce(test)])
                return mix([truth.masses[truth.values == value].sum() for value in (0, 1)], (yes, no))
            case core.Call():
                return operations.apply(form.operation, [reduce(part) for part in form.arguments])
            case core.Switch():
                return mix(_key_masses(reduce(form.selector), form.keys), form.branches)
            case core.Lookup():
                table = form.probabilities
                for parent, keys in zip(form.parents, form.keys, strict=True):
                    table = np.tensordot(_key_masses(reduce(parent), keys), table, 1)
                return PiecewiseLaw.discrete(np.array(form.values, dtype=float), table)
            case core.Mix():
                return mix(_mean_weights([reduce(weight) for weight in form.weights]), form.components)
            case core.Draw():
                numbers = [parameter.value for parameter in form.parameters if isinstance(parameter, core.Number)]
                if len(numbers) == len(form.parameters):
                    return conversion.from_family(form.family, numbers)
                given = [reduce(parameter) for parameter in form.parameters]
                if all(parameter.is_certain for parameter in given):
                    return conversion.from_family(form.family, [parameter.values[0] for parameter in given])
                if not _can_list(given):
                    raise IrreducibleError
                weights, columns = _combinations(given)
                parts = (conversion.from_family(form.family, parameters) for parameters in zip(*columns, strict=True))
                return PiecewiseLaw.mixture(zip(weights, parts, strict=True))
            case core.Cut():
                return self._cut(form, leverage)
            case core.Pick():
                return self._picked(form, leverage)
            case core.Aggregate() | core.Total():
                self._inner_batches.append(batch := self.batch(form))
                return conversion.from_batch(batch, self.accuracy)
        raise ModelError(f"node {self._node!r}: a joint distribution cannot be part of a claim; give it its own nodes")

    def _cut(self, form: core.Cut, leverage: float) -> PiecewiseLaw:
        low, high = self.distribution(form.low), self.distribution(form.high)
        if not _can_list([low, high]):
            raise ModelError(
                f"node {self._node!r}: a bound of Truncated is itself a continuous distribution; give it its own node"
            )
        inner = self.distribution(form.inner, leverage)
        weights, bounds = _combinations([low, high])
        parts = [inner.between(start, end) for start, end in zip(*bounds, strict=True)]
        if not all(part.mass > 0 for part in parts):
            raise InvalidError
        return PiecewiseLaw.mixture((weight / part.mass, part) for weight, part in zip(weights, parts, strict=True))


def unnested(form: core.Aggregate) -> core.Aggregate:
    """A sum of sums is one sum, whose count is the sum of the inner counts."""
    inner = form.severity
    if form.kind == "sum" and isinstance(inner, core.Aggregate) and inner.kind == "sum":
        return unnested(core.Aggregate("sum", core.Aggregate("sum", form.count, inner.count), inner.severity))
    return form


def _holds_total(form: Form) -> bool:
    return not core.contents(form).kinds.isdisjoint((core.Aggregate, core.Total))


def _own_parts(form: Form) -> list[Form]:
    """The parts that a formula reads just once."""
    return [part for own in form.arguments for part in _own_parts(own)] if type(form) is core.Call else [form]


def _with_value(form: Form, draw: Form, value: float) -> Form:
    if type(form) is core.Call:
        return core.with_children(form, lambda part: _with_value(part, draw, value))
    return core.Number(float(value)) if form is draw else form


def _can_list(parameters: Sequence[PiecewiseLaw]) -> bool:
    discrete = not any(parameter.pieces for parameter in parameters)
    return discrete and prod(len(parameter.values) for parameter in parameters) <= _MAX_COMBINATIONS


def _combinations(parameters: Sequence[PiecewiseLaw]) -> tuple[Array, list[Array]]:
    """The probability of each combination of discrete values, and a column of values for each parameter."""
    weights = np.array([prod(masses) for masses in product(*(parameter.masses for parameter in parameters))])
    values = np.array(list(product(*(parameter.values for parameter in parameters))))
    return weights, [np.ascontiguousarray(column) for column in values.T]


def _key_masses(selector: PiecewiseLaw, keys: Sequence[float]) -> Array:
    masses = selector.masses @ equal(selector.values[:, None], np.array(keys, dtype=float))
    if abs(masses.sum() - 1) > 1e-9:
        raise InvalidError
    return masses


def _mean_weights(weights: Sequence[PiecewiseLaw]) -> Array:
    means = np.array([weight.moments[0] for weight in weights])
    if not (all(weight.support[0] >= 0 for weight in weights) and abs(means.sum() - 1) <= 1e-6):
        raise InvalidError
    return means / means.sum()
