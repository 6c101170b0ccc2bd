"""Binary factorization of expressions as users write them: parts become nodes until no node has over two parents.

It shares `chain` with _discretize/lowering/binary.py, but not its rule: that counts cells, and its terms have no text.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from pyddbp._graph.binary import chain
from pyddbp._language.arguments import Tree, parts_of
from pyddbp._language.choices import switch, where
from pyddbp._language.expression import Chain, Node, Operation
from pyddbp._language.labels import Labelled, Meaning
from pyddbp._language.network import Network
from pyddbp._language.scipy_bridge import Frozen
from pyddbp._language.scope import Scope, items_of
from pyddbp._language.tables import Categorical
from pyddbp._traversal import reachable

# These have a value whatever their arguments are, and draw nothing.
_TOTAL = frozenset(
    ("+", "*", "&", "|", "<", "<=", ">", ">=", "==", "!=", "neg", "not", "abs", "floor", "min", "max", "where", "layer")
)
_CHOICES = ("where", "switch", "Mixture")
# The position of the argument that is drawn again and again, or never.
_REPEATED = {"Compound": 1, "Largest": 1, "Truncated": 0, "Claims": 1, "cdf": 0, "ppf": 0}


def parents_of(expression: Any) -> set[str]:
    return {part.name for part in parts_of(expression) if isinstance(part, Node)}


def _fit(operands: list[Any]) -> bool:
    return len(parents_of(tuple(operands))) <= 2


def with_arguments(tree: Tree, arguments: Iterable[Any]) -> Any:
    """A copy with other arguments: first the positional ones, then the keywords' values."""
    arguments, count = list(arguments), len(tree._arguments)
    copy = object.__new__(type(tree))
    copy._store(tree._head, arguments[:count], dict(zip(tree._keywords, arguments[count:], strict=True)))
    return copy


def arguments_of(tree: Tree) -> list[Any]:
    return [*tree._arguments, *tree._keywords.values()]


def each_item(argument: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to an argument, or to all that is inside it if it is a list or a mapping."""
    if isinstance(argument, tuple):
        return tuple(each_item(item, change) for item in argument)
    if isinstance(argument, dict):
        return {key: each_item(item, change) for key, item in argument.items()}
    return change(argument)


def combine(head: str, operands: list[Any]) -> Any:
    return operands[0] if len(operands) == 1 else (Operation if head in ("min", "max") else Chain)(head, *operands)


def _is_total(expression: Any) -> bool:
    def is_total(part: Any) -> bool:
        if not isinstance(part, Tree) or isinstance(part, Node):
            return not isinstance(part, Frozen)
        return part._head in _TOTAL or (part._head == "/" and isinstance(part._arguments[1], float))

    return all(map(is_total, parts_of(expression)))


class Narrower:
    """Builds a network, parents first. New nodes are named after the node that they are part of.

    A part is `pinned` if it is drawn more than once, or only where some test holds. It can then become a node only if
    it draws nothing and always has a value.
    """

    def __init__(self, original: Network) -> None:
        self.network = Network()
        self.position: dict[str, int] = {}
        self._original = original
        self._meanings: dict[str, Meaning] = {}
        self._taken = {*original.sources, *original.observed}
        self._owner, self._parts = "", 0
        self._may_split = True

    def begin(self, owner: str, may_split: bool = True) -> None:
        """Splitting a choice into a sum hides its list of values, which a `Table` may need."""
        self._owner, self._parts, self._may_split = owner, 0, may_split

    def add(self, names: tuple[str, ...], expression: Any) -> None:
        self.network.add(names, expression)
        for name in names:
            self.position[name] = len(self.position)
            self._meanings[name] = self.network.meaning(name)

    def store(self, expression: Any) -> Node:
        name = self._owner
        while name in self._taken:
            self._parts += 1
            name = f"{self._owner}_{self._parts}"
        self._taken.add(name)
        self.add((name,), expression)
        return Node(name)

    def labels(self, expression: Any) -> tuple[str, ...] | None:
        meaning = Scope(self._meanings, self.network.sources).resolve(expression)
        return meaning.labels if isinstance(meaning, Labelled) else None

    def _ancestors(self, names: Iterable[str]) -> set[str]:
        """The nodes themselves, and all that they share a draw with or descend from, zero weights aside."""

        def network_of(name: str) -> Network:
            return self._original if name in self._original.sources else self.network

        found = reachable(names, lambda name: parents_of(network_of(name).sources[name]))
        return found.union(*(network_of(name).groups.get(name, ()) for name in found))

    def narrow(self, expression: Any, pinned: bool = False) -> Any:
        """An equal expression with at most two parents, if there is one."""
        if len(parents_of(expression)) <= 2:
            return expression
        narrowed = self._narrow_parts(expression, pinned)
        splits = self._may_split and not pinned and narrowed._head in _CHOICES and len(parents_of(narrowed)) > 2
        return self._split_choice(narrowed) if splits and not self.labels(narrowed) else narrowed

    def _single(self, expression: Any, pinned: bool) -> Any:
        """An equal expression with at most one parent, if there is one."""
        if len(parents_of(expression)) <= 1:
            return expression
        if pinned and not _is_total(expression):
            return self._narrow_parts(expression, pinned)
        return self.store(self.narrow(expression))

    def _narrow_parts(self, tree: Tree, pinned: bool) -> Any:
        if isinstance(tree, Chain):
            return self._fold(tree._head, tree._operands(), pinned)
        if tree._head in ("min", "max"):
            return self._fold(tree._head, list(tree._arguments), pinned)
        arguments = arguments_of(tree)
        holders = [part for argument in arguments for part in _items(argument) if parents_of(part)]
        shrink = self.narrow if len(holders) == 1 and not pinned else self._single
        guards = self._ancestors(parents_of(arguments[0])) if tree._head in _CHOICES else set()

        def narrow_at(place: int) -> Callable[[Any], Any]:
            # A test that is independent of a branch cannot be what keeps it valid.
            return lambda part: shrink(
                part,
                pinned
                or place == _REPEATED.get(tree._head)
                or bool(place and guards and guards & self._ancestors(parents_of(part))),
            )

        return with_arguments(tree, [each_item(argument, narrow_at(at)) for at, argument in enumerate(arguments)])

    def _fold(self, head: str, operands: list[Any], pinned: bool) -> Any:
        """Take in operands in the order of their parents, and store the running result when it has no more room."""
        movable, staying = [], []
        for operand in operands:
            parents = parents_of(operand)
            if parents and (not pinned or _is_total(operand)):
                movable.append((max(map(self.position.__getitem__, parents)), operand))
            else:
                staying.append(self._single(operand, pinned))

        def make_room(running: list[Any], operand: Any) -> list[Any]:
            operand = self._single(operand, False)
            return [*running, operand] if _fit([*running, operand]) else [self.store(combine(head, running)), operand]

        ordered = (operand for _, operand in sorted(movable, key=lambda item: item[0]))
        running = chain((own if _fit([own]) else self._single(own, False) for own in ordered), _fit, make_room)
        if pinned and len(parents_of(tuple(running))) > 1:
            running = [self.store(combine(head, running))]
        return combine(head, running + staying)

    def _split_choice(self, choice: Tree) -> Any:
        """A choice among numbers is a sum of choices, each with some of the branches and zero for the rest."""
        selector, *options = choice._arguments
        if choice._head == "Mixture":
            weights = items_of(selector, "the weights")
            selector, cases = Categorical(dict(enumerate(weights))), dict(enumerate(items_of(options[0], "components")))
        else:
            cases = dict(enumerate(options)) if choice._head == "where" else options[0]
        if not _is_total(selector) or len(parents_of(selector)) > 1:
            selector = self.store(selector)
        groups: dict[frozenset[str], set[Any]] = {}
        for key, branch in cases.items():
            groups.setdefault(frozenset(parents_of(branch) - parents_of(selector)), set()).add(key)
        terms = []
        for keys in groups.values():
            kept = {key: branch if key in keys else 0.0 for key, branch in cases.items()}
            term = where(selector, *kept.values()) if choice._head == "where" else switch(selector, kept)
            terms.append(self.store(term) if len(groups) > 1 else term)
        return self._fold("+", terms, False)


def _items(argument: Any) -> list[Any]:
    items: list[Any] = []
    each_item(argument, items.append)
    return items
