from pyddbp._engines.slices.chain import LineCells, SumLattices, Sums, TotalReading
from pyddbp._types import Array

class Sweeper:
    def __new__(
        cls, cells: LineCells, masses: Array, values: Array, lattices: SumLattices, reading: TotalReading, sums: Sums
    ) -> Sweeper: ...
    def run(self) -> int: ...
