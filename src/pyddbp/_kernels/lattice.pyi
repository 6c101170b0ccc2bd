from pyddbp._types import Array

def spread(panels: Array, values: Array, masses: Array, grids: Array, out: Array, weights: Array) -> None: ...
def unfold(
    tables: Array,
    grid: Array,
    grids: Array,
    weights: Array,
    totals: Array,
    whole: bool,
    damped: bool,
    claim_size: float,
    partial: Array,
    headers: Array,
) -> None: ...
def read(tables: Array, partial: Array, headers: Array, which: Array, job: Array, x: Array, out: Array) -> None: ...
