from collections.abc import Sequence

from pyddbp._types import Array

def on_lattice(
    starts: Array, ends: Array, masses: Array, groups: Array, shapes: Sequence[tuple[int, int, int, bool]], out: Array
) -> None: ...
def into_cells(lows: Array, highs: Array, masses: Array, edges: Array, out: Array) -> None: ...
