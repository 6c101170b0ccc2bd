"""A model's binary factorization and its TRC regions."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from typing import Any, TypeVar

from pyddbp._analysis.binary_form import Narrower, each_item, parents_of, with_arguments
from pyddbp._analysis.conditionals import conditionals, has_conditionals
from pyddbp._analysis.full_form import is_additive, through_all
from pyddbp._analysis.regions import RegionGraph, name_regions
from pyddbp._errors import ResourceLimitError
from pyddbp._graph.binary import chain
from pyddbp._graph.triplets import triplet_graph
from pyddbp._language.arguments import parts_of
from pyddbp._language.core import LIST_FORMS, Member, walk
from pyddbp._language.expression import Node
from pyddbp._language.network import Network
from pyddbp._language.specification import Specification
from pyddbp._language.tables import Table
from pyddbp._limits import MAX_NODES
from pyddbp._traversal import reachable

Written = TypeVar("Written", bound=Specification)


def factorize(model: Written, full: bool = False) -> Written:
    """A model in which the same names have the same joint distribution, and nodes have at most two parents.

    A node keeps more if it cannot be taken apart: a table, a list, a draw with three varying parameters, or a branch
    or a claim that needs all of its parents at once.

    Jointly normal and lognormal nodes become conditionals, so `do` on one would
    reach the later ones, and scenarios that do so are left out. Other copulas stay whole.
    """
    source = model._network
    if full:
        _require_room(len(source.sources))
    narrower = Narrower(source)
    fixed, forms = _fixed_nodes(source), source.definitions().nodes
    earlier: list[str] = []
    for names, expression in _definitions(source, narrower):
        narrower.begin(names[0], may_split=names[0] not in fixed)
        if names[0] in source.groups and expression is source.sources[names[0]]:
            expression = _narrow_joint(expression, narrower)
        elif LIST_FORMS.intersection(map(type, walk(forms[names[0]]))):
            # A part of it may be drawn for each entry, and would be drawn just once as a node.
            pass
        elif full and earlier and names[0] not in fixed:
            expression = _in_full(expression, earlier, narrower)
        else:
            expression = narrower.narrow(expression)
        narrower.add(names, expression)
        earlier += [name for name in names if not source.is_list(name)]
    for name, observed in source.observed.items():
        narrower.network.observe(name, observed)
    factorized = model.copy()
    factorized._network = narrower.network
    conditioned = source.groups.keys() - narrower.network.groups.keys()
    factorized.scenarios = {
        name: scenario
        for name, scenario in factorized.scenarios.items()
        if conditioned.isdisjoint(scenario.get("do", ()))
    }
    return factorized


def region_graph(model: Specification) -> RegionGraph:
    """The TRC regions of `factorize(model)`. A copula's members count as each depending on all before it."""
    source = factorize(model)._network
    names: list[str] = []
    network: list[tuple[int, ...]] = []
    number: dict[str, int] = {}

    def add(name: str, parents: list[int]) -> int:
        names.append(name)
        network.append(tuple(parents))
        return len(network) - 1

    def last_parents(name: str, earlier: list[int]) -> list[int]:
        parts = (f"{name}_{part}" for part in count(1))
        return chain(earlier, lambda some: len(some) <= 2, lambda pair, more: [add(next(parts), pair), more])

    for name in source.sources:
        members = source.groups.get(name, (name,))
        _require_room(len(members))
        earlier = [number[member] for member in members[: members.index(name)]]
        number[name] = add(name, sorted(map(number.__getitem__, source.parents(name))) + last_parents(name, earlier))
    return name_regions(triplet_graph(network, [number[name] for name in model.names]), names)


def _definitions(source: Network, narrower: Narrower) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The nodes and their expressions, parents first, with joint distributions as conditionals where they can be."""
    for name, form in source.definitions().nodes.items():
        expression = source.sources[name]
        if not isinstance(form, Member):
            yield (name,), expression
        elif form.index:
            continue
        elif not has_conditionals(form.joint):
            yield source.groups[name], expression
        else:
            narrower.begin(name)
            members = source.groups[name]
            parts = conditionals(members, form.joint, expression, lambda mean: narrower.store(narrower.narrow(mean)))
            yield from zip(zip(members), parts, strict=True)


def _narrow_joint(joint: Any, narrower: Narrower) -> Any:
    # A margin's own draws are what the copula joins, so they must stay inside it.
    return with_arguments(joint, each_item(tuple(joint._keywords.values()), lambda part: narrower.narrow(part, True)))


def _in_full(expression: Any, earlier: list[str], narrower: Narrower) -> Any:
    """Only a sum can take in three parents along one chain. Anything else is first made binary in the plain way."""
    parents = parents_of(expression)
    if not is_additive(expression) and not parents.issuperset(earlier):
        expression = narrower.narrow(expression)
        parents = parents_of(expression)
    inputs = sorted(parents.union(earlier), key=narrower.position.__getitem__)
    return through_all(expression, inputs, narrower)


def _fixed_nodes(source: Network) -> set[str]:
    """Tables with a numeric parent and those parents' ancestors: the rows follow how such a parent is written."""
    labels = source.definitions().labels
    fixed: set[str] = set()
    numeric: list[str] = []
    for name, expression in [*source.sources.items(), *((n, o.distribution) for n, o in source.observed.items())]:
        for table in (part for part in parts_of(expression) if isinstance(part, Table)):
            for parent in parts_of(table._arguments[0]):
                if isinstance(parent, Node) and parent.name not in labels:
                    numeric.append(parent.name)
                    fixed.add(name)
    return fixed | reachable(numeric, lambda name: parents_of(source.sources[name]))


def _require_room(size: int) -> None:
    nodes = (size * size - 3 * size + 6) // 2
    if nodes > MAX_NODES:
        raise ResourceLimitError(
            f"The full factorization of {size:,} nodes would have {nodes:,}, over the limit of {MAX_NODES:,}. "
            "Use a smaller model, or the plain factorize()."
        )
