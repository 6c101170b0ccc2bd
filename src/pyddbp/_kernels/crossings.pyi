from typing import final

from pyddbp._types import Array

@final
class Secants:
    def __new__(
        cls,
        places: Array,
        slopes: Array,
        lows: Array,
        highs: Array,
        signs: Array,
        is_bracketed: bool,
        along: Array,
        roots: Array,
    ) -> Secants: ...
    def advance(self, values: Array, along: Array, places: Array, bend: float, last_step: float) -> int: ...
    def drop_ended(self, kept: Array) -> None: ...

def weigh_stretches(roots: Array, is_allowed: Array, scores: Array | None, totals: Array, levels: Array) -> None: ...
