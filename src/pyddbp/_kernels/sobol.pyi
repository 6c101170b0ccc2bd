from pyddbp._types import Array

def extend_directions(polynomials: Array, starts: Array, out: Array) -> None: ...
def fill(directions: Array, seeds: Array, first: int, out: Array) -> None: ...
def displace(levels: Array, ends: Array, shifts: Array, scales: Array, scores: Array, components: Array) -> None: ...
def over_core(
    scores: Array,
    core_share: float,
    shifts: Array,
    shift_logs: Array,
    wide_rate: float,
    wide_log: float,
    spike_rate: float,
    spike_share: float,
    out: Array,
) -> None: ...
