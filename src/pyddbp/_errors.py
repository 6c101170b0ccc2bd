"""The errors and the warnings that users may catch."""

import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType


class Error(Exception):
    """The base of every error that pyddbp raises."""


class ModelError(Error, ValueError):
    """The model, its files or the question put to it are not valid."""


class ImpossibleEvidenceError(Error):
    """The evidence has probability zero under the model."""


class ResourceLimitError(Error):
    """The work would pass `max_memory` or another stated limit."""


class Unsuited(Exception):
    """The question needs another route, if only to name what is wrong with it. Users never see this."""


class AccuracyWarning(UserWarning):
    """A result is not estimated to be within `rtol`."""


class DataWarning(UserWarning):
    """A file or an expression was read in a way that its author may not have meant."""


def warn_of_data(message: str) -> None:
    warn(message, DataWarning)


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning at the user's own line, however deep in the package its cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _some(names: Iterable[str]) -> str:
    listed = list(dict.fromkeys(names))
    return ", ".join(map(repr, listed[:6])) + (", ..." if len(listed) > 6 else "")


def impossible_evidence(nodes: Iterable[str]) -> ImpossibleEvidenceError:
    return ImpossibleEvidenceError(
        f"The evidence on {_some(nodes)} has probability zero under the model, or one too small to compute. "
        "Check the values against what the nodes can be."
    )


def over_budget(memory: float, max_memory: int, widest: Sequence[str]) -> ResourceLimitError:
    """For a plan whose largest table joins these nodes' variables. If the memory suffices, time is what is short."""
    need = "would take too long"
    if memory > max_memory:
        amount = f"about {memory:,.0f} bytes" if memory < 1e15 else "more memory than any machine has"
        need = f"needs {amount}, and max_memory is {max_memory:,}"
    return ResourceLimitError(
        f"The plan {need}: its largest table joins {len(widest)} variables, from {_some(widest)}. "
        "Query fewer nodes, or raise max_memory. If you named a method, try 'auto' or 'ddbp'."
    )
