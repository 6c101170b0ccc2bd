from pyddbp._engines.slices.chain import Cells, Lattices, Reading, Sums
from pyddbp._types import Array

class Sweeper:
    def __new__(
        cls, cells: Cells, masses: Array, values: Array, lattices: Lattices, reading: Reading, sums: Sums
    ) -> Sweeper: ...
    def run(self) -> int: ...
