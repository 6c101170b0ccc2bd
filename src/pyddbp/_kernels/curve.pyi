from pyddbp._types import Array

class Curve:
    low: float
    high: float
    mean: float
    variance: float
    lower_order: float
    upper_order: float
    tail_deviation: float
    tail_variance: float
    def __new__(
        cls,
        edges: Array,
        masses: Array,
        breaks: Array,
        support: tuple[float, float],
        tail_index: tuple[float, float],
        beyond: tuple[float, float],
        lattice: bool,
        margin: float = 1.0,
    ) -> Curve: ...

class Mixture:
    low: float
    high: float
    computed_mean: float
    computed_variance: float
    mean: float
    variance: float
    missing_excess: float
    def __new__(
        cls, curve: Curve | None, step: float, places: Array, masses: Array, weights: tuple[float, float]
    ) -> Mixture: ...
    def scale(self) -> float: ...
    def value(self, figure: int, x: float) -> float: ...
    def values(self, figure: int, x: Array, out: Array) -> None: ...

class ErrorNorm:
    size: int
    def __new__(
        cls, best: Mixture, levels: Array, mean_levels: Array, tail_levels: Array, points: Array, smallest: float
    ) -> ErrorNorm: ...
    def distance(self, other: Mixture) -> float: ...
    def figures(self, other: Mixture, out: Array) -> None: ...
