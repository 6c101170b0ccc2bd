"""Plain data that never changes once it is made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


def _get_state(self: Any) -> list[Any]:
    return [getattr(self, name) for name in self.__slots__]


def _set_state(self: Any, state: list[Any]) -> None:
    for name, value in zip(self.__slots__, state, strict=False):
        setattr(self, name, value)


@dataclass_transform(eq_default=False, frozen_default=True)
def record(cls: Class) -> Class:
    """Equal only to itself, and frozen for the type checker alone: a frozen dataclass is slow to define and to make.

    It pickles as a frozen one does, under every protocol.
    """
    made: Any = dataclass(slots=True, eq=False, repr=False)(cls)
    made.__getstate__, made.__setstate__ = _get_state, _set_state
    return made
