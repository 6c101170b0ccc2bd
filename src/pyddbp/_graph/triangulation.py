"""Greedy elimination orders."""

from __future__ import annotations

import random
from collections.abc import Iterable, Sequence
from math import log2
from typing import NamedTuple, TypeAlias

from pyddbp._kernels.elimination import Graph

Scope: TypeAlias = tuple[int, ...]

# No machine could visit a clique with this many bits of cells, so the search stops there.
_HOPELESS_BITS = 64


class Elimination(NamedTuple):
    """Each variable, in the order of elimination, with the neighbours that it had by then."""

    neighbours: dict[int, list[int]]
    obstacle: Scope  # The clique at which the search gave up, or () if it finished.
    edges: int  # Of the triangulated graph.
    fill: int  # How many of those it added.


def moral_graph(scopes: Iterable[Scope]) -> dict[int, set[int]]:
    graph: dict[int, set[int]] = {}
    for scope in scopes:
        for variable in scope:
            if variable in graph:
                graph[variable].update(scope)
            else:
                graph[variable] = set(scope)
    for variable, neighbours in graph.items():
        neighbours.remove(variable)
    return graph


def smallest_clique_first(scopes: Sequence[Scope], sizes: Sequence[int]) -> Elimination:
    """The quickest rule."""
    return _eliminate(Graph(scopes, _bits(sizes)))


def least_fill_first(scopes: Sequence[Scope], sizes: Sequence[int], seed: int = 0) -> Elimination:
    """A slower rule that mostly finds smaller cliques. Each seed but 0 perturbs it."""
    draw = random.Random(seed).random
    bias = [1 + draw() / 2 for _ in sizes] if seed else [1.0] * len(sizes)
    # Odd seeds weigh a new edge by the sizes at its ends, which matters when they differ widely.
    return _eliminate(Graph(scopes, _bits(sizes), list(sizes) if seed % 2 else [1] * len(sizes), bias))


def _bits(sizes: Sequence[int]) -> list[float]:
    """Rounded, so that equal cliques tie exactly and the lowest variable goes first."""
    return [int(1024 * log2(size)) / 1024 for size in sizes]


def _eliminate(graph: Graph) -> Elimination:
    given = graph.edges
    neighbours, obstacle = graph.eliminate(_HOPELESS_BITS)
    return Elimination(neighbours, obstacle, graph.edges, graph.edges - given)
