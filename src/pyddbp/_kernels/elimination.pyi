from collections.abc import Iterable

class Graph:
    edges: int
    def __new__(
        cls,
        scopes: Iterable[tuple[int, ...]],
        bits: list[float],
        weights: list[int] | None = None,
        bias: list[float] | None = None,
    ) -> Graph: ...
    def eliminate(self, most_bits: float) -> tuple[dict[int, list[int]], tuple[int, ...]]: ...
