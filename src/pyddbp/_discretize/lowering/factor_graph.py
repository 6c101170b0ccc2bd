"""The factor graph that the discretizing engines work on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pyddbp._discretize.factors.bound_laws import NOTHING, ConditionalLaw
from pyddbp._discretize.factors.closed_forms import components_of
from pyddbp._discretize.lowering.terms import Term, variables_of
from pyddbp._graph.joins import Components
from pyddbp._language.question import Between, Exactly
from pyddbp._lazy import lazy
from pyddbp._program.domain import Domain
from pyddbp._traversal import reachable
from pyddbp._types import Array


@dataclass(frozen=True, slots=True)
class Branch:
    """With probability `weight`, a draw from `law` at these arguments; with no law, the one argument itself."""

    weight: Term
    law: ConditionalLaw | None
    arguments: tuple[Term, ...]
    domain: Domain

    @property
    def terms(self) -> tuple[Term, ...]:
        return (self.weight, *self.arguments)


@dataclass(eq=False)
class Factor:
    #: The model's node that the factor came from, for messages.
    node: str
    branches: tuple[Branch, ...]

    @property
    def terms(self) -> list[Term]:
        return [term for branch in self.branches for term in branch.terms]

    @lazy
    def parents(self) -> tuple[int, ...]:
        return variables_of(self.terms)

    @lazy
    def is_deterministic(self) -> bool:
        return all(branch.law is None for branch in self.branches)


@dataclass(eq=False)
class Variable(Factor):
    """A variable with its distribution given its parents. Parents have lower indices."""

    index: int
    domain: Domain

    @lazy
    def scope(self) -> tuple[int, ...]:
        return (*self.parents, self.index)


@dataclass(eq=False)
class EvidenceFactor(Factor):
    """The chance that the branches give what was seen. With nothing seen, it is the one argument itself."""

    seen: Exactly | Between | Array | None

    @property
    def scope(self) -> tuple[int, ...]:
        return self.parents

    @lazy
    def is_mixture(self) -> bool:
        return len(self.branches) > 1 or len(components_of(self.branches[0].law)) > 1

    @lazy
    def has_covariates(self) -> bool:
        return any(term.per_datum for term in self.terms)

    @lazy
    def tally(self) -> tuple[Array, Array]:
        """The values seen, and how often each was. A range has none."""
        if not isinstance(self.seen, np.ndarray):
            return (np.array([self.seen.value]), np.ones(1)) if isinstance(self.seen, Exactly) else (NOTHING, NOTHING)
        if self.has_covariates:
            return self.seen, np.ones(len(self.seen))
        values, counts = np.unique(self.seen, return_counts=True)
        return values, counts.astype(float)


@dataclass(eq=False)
class FactorGraph:
    variables: dict[int, Variable] = field(default_factory=dict)
    likelihoods: list[EvidenceFactor] = field(default_factory=list)
    #: Each queried node, as a constant or a function of one variable.
    queries: dict[str, Term] = field(default_factory=dict)
    #: Each gives the error so far of a law that stands inside a term, where no table sees it: a copula's margin.
    term_errors: list[Callable[[], float]] = field(default_factory=list)

    def factors(self) -> Iterator[Variable | EvidenceFactor]:
        yield from self.variables.values()
        yield from self.likelihoods

    def likelihoods_by_scope(self) -> dict[tuple[int, ...], list[EvidenceFactor]]:
        groups: dict[tuple[int, ...], list[EvidenceFactor]] = {}
        for likelihood in self.likelihoods:
            groups.setdefault(likelihood.scope, []).append(likelihood)
        return groups

    def ancestors(self, start: Iterable[int]) -> set[int]:
        """These variables and all that they depend on."""
        return reachable(start, lambda index: self.variables[index].parents)

    @lazy
    def informed(self) -> set[int]:
        """The variables with evidence at or below them."""
        return self.ancestors(parent for likelihood in self.likelihoods for parent in likelihood.parents)

    @property
    def is_polytree(self) -> bool:
        """For a connected network: whether no two parents of a variable have an ancestor in common."""
        return sum(len(variable.parents) for variable in self.variables.values()) < len(self.variables)

    def components(self) -> list[FactorGraph]:
        """The independent parts, without the variables that no query or evidence needs."""
        needed = self.informed | self.ancestors(variables_of(self.queries.values()))
        connected = Components()
        kept = [variable for variable in self.variables.values() if variable.index in needed]
        for scope in [variable.scope for variable in kept] + [likelihood.scope for likelihood in self.likelihoods]:
            for index in scope[1:]:
                connected.join(scope[0], index)
        parts: dict[object, FactorGraph] = {}

        def part_of(scope: tuple[int, ...]) -> FactorGraph:
            key = connected.find(scope[0]) if scope else -1
            return parts.get(key) or parts.setdefault(key, FactorGraph(term_errors=self.term_errors))

        for variable in kept:
            part_of(variable.scope).variables[variable.index] = variable
        for likelihood in self.likelihoods:
            part_of(likelihood.scope).likelihoods.append(likelihood)
        for name, term in self.queries.items():
            part_of(variables_of([term])).queries[name] = term
        return list(parts.values())
