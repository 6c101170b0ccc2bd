from pyddbp._types import Array

def measure(
    table: Array, counts: Array, zero_mass: float, mean_size: float, bulk_chance: float, extents: Array
) -> tuple[Array, Array]: ...
def support(counts: Array, least: float, most: float, out: Array) -> None: ...
def bound(
    table: Array, counts: Array, fixed: bool, powers: Array, logs: Array, rates: Array, extents: Array
) -> None: ...
def guide(
    table: Array,
    scores: Array,
    chances: Array,
    few: Array,
    extents: Array,
    cumulants: Array,
    rates: Array,
    heavy_low: bool,
    heavy_high: bool,
    out: Array,
) -> None: ...
def beside_one_claim(table: Array, counts: Array, x: Array, tails: Array, out: Array) -> None: ...
