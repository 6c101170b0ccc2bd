"""What the lists in one expression have an entry for. They must all agree."""

from __future__ import annotations

from dataclasses import dataclass

from pyddbp._errors import ModelError
from pyddbp._language.core import Claims, Number, Ref
from pyddbp._language.printing import brief


@dataclass(slots=True, eq=False, repr=False)
class Extent:
    #: A length, the name of some claims, or claims with no name yet. It is None for an expression that is one number.
    over: Number | Ref | Claims | None = None
    #: Whether the length is that of some observed values.
    is_observed: bool = False

    def run_over(self, over: Number | Ref | Claims) -> None:
        match self.over, over:
            case None, _:
                self.over = over
            case (Number(first), Number(second)) | (Ref(first), Ref(second)) if first == second:
                pass
            case known, _ if self.is_observed:
                raise ModelError(
                    f"a covariate has {_describe(over)}, but there are {_describe(known, 'observed values')}. "
                    "Give one number for each."
                )
            case Number() as known, Number():
                raise ModelError(
                    f"a list of {_describe(known)} is combined with one of {_describe(over)}. Give them the same "
                    "length, or make a number of one with sum or max."
                )
            case known, _:
                raise ModelError(
                    f"lists of different origin are combined: one has {_describe(known)}, and the other "
                    f"{_describe(over)}. Make a number of each with sum or max, or build both from one node of Claims."
                )


def _describe(over: Number | Ref | Claims | None, things: str = "entries") -> str:
    if isinstance(over, Number):
        return f"{over.value:.0f} {things}"
    return f"an entry for each of {brief(over.name)}" if isinstance(over, Ref) else "Claims of its own"
