"""Walks over any directed acyclic graph. Each keeps a stack of its own, since a chain may be longer than Python's."""

from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from typing import TypeVar

Vertex = TypeVar("Vertex", bound=Hashable)


def reachable(starts: Iterable[Vertex], parents_of: Callable[[Vertex], Iterable[Vertex]]) -> set[Vertex]:
    """These vertices and all that they depend on."""
    found = set(starts)
    pending = list(found)
    for vertex in pending:
        for parent in parents_of(vertex):
            if parent not in found:
                found.add(parent)
                pending.append(parent)
    return found


def post_order(
    starts: Sequence[Vertex], parents_of: Callable[[Vertex], Iterable[Vertex]], known: Container[Vertex] = ()
) -> list[Vertex]:
    """The same, each after its parents and otherwise in the given order, looking no further back than those known."""
    order: dict[Vertex, None] = {}
    pending = [vertex for vertex in reversed(starts) if vertex not in known]
    while pending:
        if missing := [parent for parent in parents_of(pending[-1]) if parent not in order and parent not in known]:
            pending += missing[::-1]
        else:
            order[pending.pop()] = None
    return list(order)
