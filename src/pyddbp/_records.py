"""Plain data that never changes once it is made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


@dataclass_transform(eq_default=False, frozen_default=True)
def record(cls: Class) -> Class:
    """Equal only to itself, and frozen for the type checker alone: a frozen dataclass is slow to define and to make."""
    return dataclass(slots=True, eq=False, repr=False)(cls)  # type: ignore[return-value]
