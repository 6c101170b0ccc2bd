"""Claim counts for many rows, known by their generating functions G."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from pyddbp._kernels import generating
from pyddbp._laws.quadrature import log_sum
from pyddbp._types import Array

PANJER_FAMILIES = frozenset({"Poisson", "Binomial", "Bernoulli", "NegativeBinomial", "Geometric"})
#: Terms of a listed count's polynomial to evaluate between two chances of an interrupt.
_TERMS_AT_ONCE = 20_000_000


class Counts(ABC):
    """In the methods, `row` broadcasts against the other arguments."""

    #: Whether every row is a known number.
    fixed = False
    greatest_mean: float
    #: The greatest mean**2 / (mean + variance). A total's mean is about its root times the total's deviation.
    steady_claims: float
    #: Equal for equal counts.
    key: Hashable

    def __init__(self, table: Array) -> None:
        #: Each row's mean, variance, least and greatest value, in the form that the kernels take.
        self.table = table
        self.mean, self.variance, self.least, self.most = table[:, 0], table[:, 1], table[:, 2], table[:, 3]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def others(self) -> Array:
        """The mean number of other claims, seen from one claim."""
        return np.fmax(self.mean - 1 + self.variance / self.mean, 0)

    @abstractmethod
    def log_pgf(self, row: Array, z: Array, u: Array) -> Array:
        """log G(z) for real z >= 0. `u` is z - 1, given apart so that each is accurate where it is small."""

    @abstractmethod
    def log_slope(self, row: Array, z: Array, u: Array) -> Array:
        """log G'(z)."""

    @abstractmethod
    def log_taylor(self, z: float, u: float, terms: int) -> Array:
        """The logs of G's Taylor coefficients at z, with shape [rows, terms]."""

    @abstractmethod
    def spectrum(self, row: Array, transforms: Array, which: Array, z: Array, u: Array) -> Array:
        """G(z[j] * (1 + transforms[which[j]])) / G(z[j]) for each row[j], as complex rows."""

    def log_pgfs(self, u: Array) -> tuple[Array, Array]:
        """Every row's log G(1 + u) over a table of u, as a power times a table of logs, which rows may share."""
        return np.ones(len(self)), self.log_pgf(np.arange(len(self))[:, None, None], 1 + u, u)

    def exceedance(self, row: Array, log_chance: Array) -> Array:
        """Roughly, the s for which no claim has an event of probability s with this chance: G(1 - s)."""
        return -log_chance / self.mean[row]


class PanjerCounts(Counts):
    """G(1 + u) = (1 + b u) ** a, or exp(a u) where b is 0: the binomial, negative binomial and Poisson families."""

    def __init__(self, a: Array, b: Array) -> None:
        super().__init__(np.empty((len(a), 4)))
        self._a, self._b, self.key = a, b, (a.tobytes(), b.tobytes())
        self._poisson, self.fixed, self.greatest_mean, self.steady_claims = generating.panjer_counts(a, b, self.table)

    @staticmethod
    def parameters(family: str, given: Sequence[Array]) -> tuple[Array, Array]:
        """The a and b of one of `PANJER_FAMILIES`."""
        if family == "Poisson":
            return given[0], np.zeros(given[0].shape)
        p = given[-1]
        n = given[0] if len(given) == 2 else np.ones_like(p)
        a, b = (n, p) if family in ("Binomial", "Bernoulli") else (-n, (p - 1) / p)
        return np.where(b == 0, 0.0, a), b

    def _log_power(self, row: Array, z: Array, u: Array, less: float) -> Array:
        """The log of G(z) with its exponent reduced by `less`."""
        a = self._a[row]
        if self._poisson:
            return a * u
        if self.fixed and (z > 0).all():
            return (a - less) * np.where(u > -0.5, np.log1p(u), np.log(z))
        b = self._b[row]
        change = b * u
        logs = np.where(change > -0.5, xlog1py(a - less, change), xlogy(a - less, np.maximum(1 - b + b * z, 0)))
        return np.where(b == 0, a * u, logs)

    def log_pgf(self, row: Array, z: Array, u: Array) -> Array:
        return self._log_power(row, z, u, 0.0)

    def log_pgfs(self, u: Array) -> tuple[Array, Array]:
        if not (self._poisson or self.fixed):
            return super().log_pgfs(u)
        return self._a, (u if self._poisson else np.log1p(u))[None]

    def log_slope(self, row: Array, z: Array, u: Array) -> Array:
        return np.where(self.mean[row] > 0, np.log(self.mean[row]) + self._log_power(row, z, u, 1.0), -np.inf)

    def log_taylor(self, z: float, u: float, terms: int) -> Array:
        logs = np.empty((len(self), terms))
        generating.panjer_taylor(self._a, self._b, z, u, logs)
        return logs

    def spectrum(self, row: Array, transforms: Array, which: Array, z: Array, u: Array) -> Array:
        out = np.empty((len(row), transforms.shape[1]), dtype=complex)
        generating.panjer(transforms.view(float), which, self._a, self._b, row, z, out.view(float))
        return out

    def exceedance(self, row: Array, log_chance: Array) -> Array:
        a, b = self._a[row], self._b[row]
        if self._poisson:
            return -log_chance / a
        return np.where(b == 0, -log_chance / a, -np.expm1(log_chance / a) / b)


class ListedCounts(Counts):
    """Each row lists its sorted values and their probabilities."""

    def __init__(self, tables: Sequence[tuple[Array, Array]]) -> None:
        self._tables = [(values, masses / masses.sum()) for values, masses in tables]
        means = [float(masses @ values) for values, masses in self._tables]
        facts = [
            (mean, masses @ (values - mean) ** 2, values[0], values[-1])
            for mean, (values, masses) in zip(means, self._tables, strict=True)
        ]
        super().__init__(np.array(facts))
        self.steady_claims = float((self.mean**2 / (self.mean + self.variance + 1e-300)).max())
        self.greatest_mean, self.key = max(means), tuple(part.tobytes() for table in self._tables for part in table)

    def _log_derivative(self, row: Array, z: Array, u: Array, order: int) -> Array:
        row, z, u = np.broadcast_arrays(row, z, u)
        log_z = np.maximum(np.where(u > -0.5, np.log1p(u), np.log(z)), -1e200).ravel()
        found = np.empty(log_z.shape)
        for index, (values, masses) in enumerate(self._tables):
            if order:
                values, masses = np.maximum(values - 1, 0), masses * values
            chosen = np.flatnonzero(row.ravel() == index)
            for part in np.array_split(chosen, 1 + len(chosen) * len(values) // 1_000_000):
                powers = log_z[part, None] * values
                found[part] = log_sum(powers + np.log(masses), 1)
                if not order:
                    near = np.abs(found[part]) < 0.1
                    found[part[near]] = np.log1p(np.expm1(np.minimum(powers[near], 700)) @ masses)
        return found.reshape(row.shape)

    def log_pgf(self, row: Array, z: Array, u: Array) -> Array:
        return self._log_derivative(row, z, u, 0)

    def log_slope(self, row: Array, z: Array, u: Array) -> Array:
        return self._log_derivative(row, z, u, 1)

    def log_taylor(self, z: float, u: float, terms: int) -> Array:
        logs = np.full((len(self), terms), -np.inf)
        for index, (values, masses) in enumerate(self._tables):
            common = np.log(masses) + gammaln(values + 1)
            for order in range(min(terms, int(values[-1]) + 1)):
                kept = slice(values.searchsorted(order), None if z else values.searchsorted(order, "right"))
                rest = values[kept] - order
                if rest.size:
                    parts = common[kept] - gammaln(rest + 1) + (xlog1py(rest, u) if u > -0.5 else xlogy(rest, z))
                    logs[index, order] = log_sum(parts) - gammaln(order + 1)
        return logs

    def spectrum(self, row: Array, transforms: Array, which: Array, z: Array, u: Array) -> Array:
        out = np.empty((len(row), transforms.shape[1]), dtype=complex)
        log_z = np.maximum(np.where(u > -0.5, np.log1p(u), np.log(z)), -1e200)
        for job, index in enumerate(row):
            values, masses = self._tables[index]
            logs = np.log(masses) + log_z[job] * values
            weights = np.exp(logs - logs.max())
            kept = weights > 1e-22
            values, weights = values[kept], weights[kept] / weights.sum()
            width = max(_TERMS_AT_ONCE // len(values), 1)
            for first in range(0, out.shape[1], width):
                part = slice(first, first + width)
                generating.polynomial(
                    transforms[which[job], part].view(float), values, weights, out[job, part].view(float)
                )
        return out
