"""Where a model came from: its file, and what was read from the data files that it names."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple


class DataSummary(NamedTuple):
    """One column or matrix, in the few figures that would show its author a misreading."""

    path: Path
    #: The file's name as the model gives it.
    name: str
    part: str
    rows: int
    total: float
    least: float
    greatest: float


class Origin(NamedTuple):
    path: Path
    readings: tuple[DataSummary, ...] = ()
    #: Definitions as the file has them, for the nodes and observations that read data.
    written: Mapping[str, str] = {}

    @property
    def files(self) -> list[Path]:
        return [self.path, *(reading.path for reading in self.readings)]
