"""Type aliases that every layer shares."""

from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


#: A list, an array or a column of a frame.
Values: TypeAlias = list[Any] | tuple[Any, ...] | range | _HasArray
