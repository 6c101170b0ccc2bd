"""What expressions are made of: trees whose arguments are private, plain copies of what users passed."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from numbers import Complex, Number, Real
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.printing import received
from pyddbp._language.scipy_bridge import Frozen, from_scipy_object
from pyddbp._limits import MAX_DEPTH, MAX_TERMS

TOO_DEEP = f"the expression is nested more than {MAX_DEPTH} levels deep. Give some of its parts nodes of their own."
#: Each gives an expression for the objects that it knows, and None for others. Later modules add theirs.
CONVERTERS: list[Callable[[Any], Any]] = [from_scipy_object]


class Tree:
    """A head with arguments, within the limits on depth and size."""

    __slots__ = ("_arguments", "_depth", "_head", "_keywords", "_size")

    def _store(self, head: str, arguments: Iterable[Any] = (), keywords: Mapping[str, Any] | None = None) -> None:
        self._head = head
        self._arguments = tuple(map(as_argument, arguments))
        self._keywords = dict(zip(keywords, map(as_argument, keywords.values()), strict=True)) if keywords else {}
        self._depth, self._size = self._measure()
        if self._depth > MAX_DEPTH:
            raise ModelError(TOO_DEEP)
        if self._size > MAX_TERMS:
            raise ModelError(
                f"the expression has more than {MAX_TERMS:,} terms, counting a reused part each time it appears. "
                "Add such parts to the model as nodes."
            )

    def _measure(self) -> tuple[int, int]:
        return _measure_items((*self._arguments, *self._keywords.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), self._head, self._arguments, self._keywords)


def parts_of(argument: Any) -> Iterator[Any]:
    """Everything in an argument, in the order of its text."""
    pending = [argument]
    while pending:
        part = pending.pop()
        yield part
        if isinstance(part, Tree):
            pending.extend(reversed((*part._arguments, *part._keywords.values())))
        elif isinstance(part, tuple | dict):
            pending.extend(reversed(part.values() if isinstance(part, dict) else part))


def as_argument(value: Any, depth: int = 0) -> Any:
    """A private copy of what a user passed, as one of the few types that expressions hold.

    Those are expressions, Frozen, float, bool, str, an array of floats or bools, and tuples and dicts of them.
    """
    if type(value) in (float, str, bool) or isinstance(value, (Tree, Frozen)):
        return value
    # Tests against abstract classes are slow, so the usual containers skip them.
    if type(value) not in (list, tuple, dict, np.ndarray):
        if isinstance(value, np.bool_):
            return bool(value)
        if isinstance(value, (int, Real)) or (isinstance(value, Number) and not isinstance(value, Complex)):
            return _as_float(value)
        if isinstance(value, str):
            return str.__str__(value)
    if depth > MAX_DEPTH:
        raise ModelError(TOO_DEEP)
    if type(value) in (list, tuple):
        return _from_items(list(value), depth)
    if type(value) is not np.ndarray and isinstance(value, (dict, Mapping)):
        return {_as_key(key): as_argument(item, depth + 1) for key, item in value.items()}
    if hasattr(value, "__array__"):
        return _from_array(value, depth)
    if isinstance(value, Iterable) and not isinstance(value, set | frozenset | bytes):
        return _from_items(list(value), depth)
    for convert in CONVERTERS:
        if (distribution := convert(value)) is not None:
            return distribution
    raise ModelError(
        f"{received(value)} cannot be part of an expression. Use numbers, lists, labels, nodes, "
        "distributions of pyddbp or scipy.stats, or marginals."
    )


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except (OverflowError, ValueError, TypeError):
        raise ModelError(f"{received(value)} does not fit in a float. Use an ordinary number.") from None


def _as_key(key: Any) -> str | float:
    # A node's handle stands for its name.
    plain = getattr(key, "name", key) if isinstance(key, Tree) else as_argument(key)
    if not isinstance(plain, str | float | bool):
        raise ModelError(f"a key must be a label or a number, not {received(key)}.")
    return plain


def _from_array(value: Any, depth: int) -> Any:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ModelError("the array has masked entries. Fill them in or remove them.")
    array = np.asarray(value)
    if array.dtype.kind in "mMc":
        raise ModelError(f"{received(value)} holds {array.dtype} values. Convert them to real numbers.")
    if array.dtype.kind not in "biuf" or not array.ndim:
        return as_argument(array.tolist(), depth + 1)
    array = array.astype(bool if array.dtype.kind == "b" else float, order="C")
    array.flags.writeable = False
    return array


def _from_items(items: list[Any], depth: int) -> Any:
    """An array if the items are numbers or equal arrays of them, and otherwise a tuple."""
    if not set(map(type, items)) <= {float, int, bool}:
        items = [as_argument(item, depth + 1) for item in items]
        if not all(isinstance(item, float | bool | np.ndarray) for item in items):
            return tuple(items)
    try:
        array = np.array(items, dtype=bool if items and all(type(item) is bool for item in items) else float)
    except (ValueError, OverflowError):  # Rows of unequal length, or an integer too large for a float.
        return tuple(as_argument(item) for item in items)
    array.flags.writeable = False
    return array


def measure(argument: Any) -> tuple[int, int]:
    """The depth, and the number of terms. Data are cheap, so a hundred values count as one term."""
    if type(argument) is float:
        return 0, 1
    if isinstance(argument, Tree):
        return argument._depth, argument._size
    if isinstance(argument, np.ndarray):
        return argument.ndim, 1 + argument.size // 100
    if isinstance(argument, dict):
        return _measure_items(argument.values())
    return _measure_items(argument) if isinstance(argument, tuple) else (0, 1)


def _measure_items(items: Collection[Any]) -> tuple[int, int]:
    depth, size = 0, 1 + len(items) // 100
    for item in items:
        if type(item) is not float:
            its_depth, its_size = measure(item)
            depth, size = max(depth, its_depth), size + its_size
    return depth + 1, size


def _restore(kind: type[Tree], head: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Tree:
    expression = object.__new__(kind)
    expression._store(head, arguments, keywords)
    return expression
