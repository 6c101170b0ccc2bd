from pyddbp._types import Array

FIELDS: tuple[str, ...]

def advance(searches: Array, values: Array, active: Array, bend: float, may_guess: bool) -> int: ...
