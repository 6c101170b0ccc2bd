from typing import final

from pyddbp._types import Array

NAMES: tuple[str, ...]

@final
class Spline:
    def __new__(
        cls, pieces: Array, inner: Spline | None, of_asinh: bool, in_logs: bool, octaves: int, tolerance: float
    ) -> Spline: ...
    def read(self, places: Array, out: Array) -> None: ...

def run(
    code: Array,
    register_count: int,
    constants: Array,
    splines: list[Spline],
    arrays: list[Array],
    rows: int,
    columns: int,
    start: int,
    end: int,
) -> None: ...
