from collections.abc import Sequence

from pyddbp._types import Array

def spread(
    corners: Array,
    shape: Sequence[int],
    edges: Array,
    atoms: Array,
    keep_overflow: bool,
    flatness: float,
    max_entries: int,
    rivals: Array | None = None,
    extreme: int = 0,
) -> tuple[Array, Array] | None: ...
def level_set(corners: Array, x: float, step: float, flatness: float) -> tuple[Array, Array]: ...
def normal_table(
    centre: Array, width: Array, sd: Array, edges: Array, keep_overflow: bool, out: Array | None = None
) -> Array: ...
