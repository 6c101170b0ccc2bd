from pyddbp._types import Array

BASE_SIZE: int
MAX_SIZE: int
EXACT_SIZE: int
ROOM: float

def refinement(excess: float) -> float: ...
def affordable(sizes: Array, wanted: Array) -> Array: ...

class Planner:
    def __new__(
        cls,
        extents: Array,
        counts: Array,
        rest: Array,
        active: Array,
        longest_steps: Array,
        small: tuple[float, float],
        median: float,
        nonnegative: bool,
        whole: bool,
    ) -> Planner: ...
    def choose(self, row: Array, y: Array, least_rest: float) -> Array: ...
    def describe(self, codes: Array) -> tuple[Array, Array, Array, Array]: ...
    def first_sizes(self, row: Array, grid: Array, table: Array, pointwise: bool, exact: float = ...) -> Array: ...
    def judge(
        self,
        found: Array,
        exact: Array,
        row: Array,
        job: Array,
        sizes: Array,
        pointwise: bool,
        tolerance: float,
        far_tolerance: float,
    ) -> tuple[float, Array | None]: ...
    def settle(self, found: Array, row: Array, codes: Array) -> float: ...
