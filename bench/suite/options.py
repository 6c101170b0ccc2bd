"""What the command line asked for."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


class Skipped(Exception):
    """A job lacks its data or its peer. The message goes into the table."""


@dataclass(frozen=True)
class Options:
    shared: Path | None = None
    write: bool = False
    quick: bool = False
    only: str = ""
    baseline: Path | None = None

    def wants(self, job: str) -> bool:
        return self.only in job

    @property
    def repeats(self) -> int:
        return 2 if self.quick else 100

    def data(self, relative: str) -> Path:
        """A file that belongs to others, and so is not in the repository."""
        if self.shared is None or not (self.shared / relative).is_file():
            raise Skipped(f"skipped: needs {Path(relative).name} from --shared")
        return self.shared / relative
