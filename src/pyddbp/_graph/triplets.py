"""Triplet region construction (TRC): Algorithms 4 and 5 of Lin's thesis.

A network here is a list that gives each variable's parents. Parents have lower numbers than their children.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Literal, NamedTuple, TypeAlias

from pyddbp._graph.joins import Components, Edge, Regions, family_graph, join
from pyddbp._graph.triangulation import Scope

Kind: TypeAlias = Literal["whole", "primary", "interaction", "root", "hybrid", "cognate", "shared"]

# TRC builds no valid region graph for this many original variables or fewer. They get one region.
ONE_REGION = 4


class Intersection(NamedTuple):
    """A region of the second level. Its counting number is 1 less the number of its parents."""

    variables: Scope
    kind: Kind
    parents: tuple[int, ...]


class TripletGraph(NamedTuple):
    regions: Regions  # The first level, where every counting number is 1.
    kinds: list[Kind]
    edges: list[Edge]  # The same graph as a join graph.
    intersections: list[Intersection]


class _Interaction(NamedTuple):
    """The triplet for the moral edge between `kept` and `cognate`, who are parents of `child`."""

    common: int  # A parent of both.
    kept: int
    cognate: int
    child: int


def triplet_graph(network: Sequence[Scope], originals: Collection[int]) -> TripletGraph:
    """The graph on which "trc" passes messages, with the interaction triplets that it collapses put back.

    A variable with more than two parents has a primary region of its family's size.
    """
    if len(originals) <= ONE_REGION:
        whole = [tuple(range(len(network)))] if network else []
        return TripletGraph(Regions(whole), ["whole" for _ in whole], [], [])
    originals = set(originals)
    families = [(*parents, variable) for variable, parents in enumerate(network)]
    primary, collapsed = family_graph(families)
    interactions = _interactions(network, originals)
    regions = Regions([*primary.scopes, *(tuple(sorted(interaction[:3])) for interaction in interactions)])

    offered = [edge for edge in collapsed if len(edge.separator) > 1]
    pruned_from: dict[Edge, int] = {}
    for triplet, (common, kept, cognate, child) in enumerate(interactions, len(primary.scopes)):
        offered.append(Edge(primary.home(families[child]), triplet, (kept, cognate)))
        offered.append(Edge(primary.home(families[kept]), triplet, (common, kept)))
        # Algorithm 4: with `common` in this intersection too, its regions would form a loop and miscount it.
        offered.append(Edge(primary.home(families[cognate]), triplet, (cognate,)))
        pruned_from[offered[-1]] = common
    edges = join(regions, offered)
    kinds: list[Kind] = ["primary" if r < len(primary.scopes) else "interaction" for r in range(len(regions.scopes))]
    return TripletGraph(regions, kinds, edges, _intersections(edges, pruned_from, network, originals))


def _interactions(network: Sequence[Scope], originals: Collection[int]) -> list[_Interaction]:
    """One for each moral edge whose ends have a parent in common. Where they have two, the less used one is taken."""
    joined: set[Scope] = set()
    uses: Counter[int] = Counter()
    interactions = []
    for child, parents in enumerate(network):
        if len(parents) == 2 and tuple(sorted(parents)) not in joined:
            cognate, kept = sorted(parents, key=lambda parent: (parent not in originals, parent))
            if shared := set(network[kept]) & set(network[cognate]):
                common = min(shared, key=lambda parent: (uses[parent], parent))
                uses[common] += len(shared) > 1
                interactions.append(_Interaction(common, kept, cognate, child))
        joined.update(combinations(sorted((*parents, child)), 2))
    return interactions


def _intersections(
    edges: list[Edge], pruned_from: dict[Edge, int], network: Sequence[Scope], originals: Collection[int]
) -> list[Intersection]:
    """Edges that meet, and that had the same separator before pruning, are one intersection."""
    meeting = Components()
    labels = {edge: (edge.separator, pruned_from.get(edge)) for edge in edges}
    for edge, label in labels.items():
        meeting.join((label, edge.earlier), (label, edge.later))
    groups: dict[object, list[Edge]] = {}
    for edge, label in labels.items():
        groups.setdefault(meeting.find((label, edge.earlier)), []).append(edge)

    def kind_of(edge: Edge) -> Kind:
        if edge in pruned_from:
            return "cognate"
        if len(edge.separator) != 2:
            return "shared"
        original_count = sum(variable in originals for variable in edge.separator)
        first, second = edge.separator
        if original_count == 2 and not network[first] and network[second] == (first,):
            return "root"
        return "hybrid" if original_count == 1 else "shared"

    return [
        Intersection(group[0].separator, kind_of(group[0]), tuple(sorted({r for edge in group for r in edge[:2]})))
        for group in groups.values()
    ]
