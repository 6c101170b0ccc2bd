"""Checks on the options of `Model.infer` and its kin."""

from __future__ import annotations

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import Any, TypeAlias, TypedDict, TypeVar

import numpy as np

from pyddbp._engines.interface import DEFAULT_MAX_MEMORY, METHODS, Settings
from pyddbp._errors import ModelError
from pyddbp._language.expression import Node
from pyddbp._language.printing import received, suggest

Progress: TypeAlias = Callable[[str, float], None]

_SIZE = r"(?ai)\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*(?:([kmgt])i?)?b?\s*"
_Method = TypeVar("_Method", bound=Callable[..., Any])


class _Options(TypedDict, total=False):
    """What every analysis shares with `Model.infer`."""

    evidence: Mapping[Any, Any] | None
    do: Mapping[Any, Any] | None
    method: str
    rtol: float
    max_memory: float | str
    threads: int | None
    progress: bool | Progress | None


class BatchOptions(_Options, total=False):
    query: str | Node | Iterable[str | Node] | None


class AllocationOptions(_Options, total=False):
    scenario: str | None


class SensitivityOptions(AllocationOptions, total=False):
    causes: str | Node | Iterable[str | Node] | None


class DecisionOptions(BatchOptions, AllocationOptions, total=False):
    pass


#: Each option that is not here is None unless it is given.
DEFAULTS = {"method": "auto", "rtol": 1e-3, "max_memory": DEFAULT_MAX_MEMORY}


def with_options(options: type) -> Callable[[_Method], _Method]:
    """Spell out a method's `**options` for `help` and notebooks, as `Unpack` does for editors."""

    def spell_out(method: Any) -> Any:
        signature, keyword = inspect.signature(method), inspect.Parameter.KEYWORD_ONLY
        named = [
            inspect.Parameter(name, keyword, default=DEFAULTS.get(name), annotation=kind.__forward_arg__)
            for name, kind in options.__annotations__.items()
        ]
        method.__signature__ = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *named])
        return method

    return spell_out


def check_method(method: Any) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(f"There is no method {received(method)}. {suggest(str(method), METHODS, 'methods')}")
    return method


def make_settings(rtol: Any, max_memory: Any, threads: Any) -> Settings:
    if not isinstance(rtol, float | np.floating) or not 0 < rtol < 1:
        raise ModelError(f"rtol must be a number between 0 and 1, such as 1e-3, not {received(rtol)}.")
    threads = _usable_cores() if threads is None else whole_number(threads, "threads", 1)
    return Settings(float(rtol), _bytes(max_memory), threads)


def open_progress(progress: Any) -> AbstractContextManager[Progress | None]:
    if progress is True:
        from pyddbp._report.progress import ProgressBar

        return ProgressBar()
    if progress is None or progress is False:
        return nullcontext()
    if not callable(progress):
        raise ModelError(f"progress must be True, False or a function of (stage, done), not {received(progress)}.")
    return nullcontext(progress)


def whole_number(value: Any, name: str, least: int) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise ModelError(f"{name} must be a whole number, {least} or more, not {received(value)}.")
    return int(value)


def _bytes(size: Any) -> int:
    count = size.item() if isinstance(size, np.generic) else size
    if isinstance(size, str) and (match := re.fullmatch(_SIZE, size)):
        count = float(match[1]) * 1024 ** " kmgt".index((match[2] or " ").lower())
    if isinstance(count, bool) or not isinstance(count, int | float) or not count >= 1:
        raise ModelError(f"max_memory must be a number of bytes or text such as '2GB', not {received(size)}.")
    return int(min(count, 2**62))


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
