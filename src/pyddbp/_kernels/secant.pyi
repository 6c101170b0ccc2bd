from pyddbp._types import Array

FIELDS: tuple[str, ...]

def advance(searches: Array, values: Array, active: Array, may_guess: bool) -> int: ...
