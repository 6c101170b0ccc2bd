"""What the commands put out: text, messages, files and the exit status."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import sys
from enum import IntEnum
from typing import TextIO

from pyddbp._commands.flags import with_flags
from pyddbp._errors import ModelError
from pyddbp._results.summaries import printable


class Status(IntEnum):
    SUCCESS = 0
    NO_ANSWER = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    # As a shell reports SIGINT and SIGPIPE.
    INTERRUPTED = 130
    PIPE_CLOSED = 141


def write(text: str, *, is_data: bool = False) -> None:
    """Write to standard output. Data that is redirected is UTF-8, whatever the console's encoding."""
    stream = sys.stdout
    if stream is None:
        raise BrokenPipeError
    try:
        if is_data and isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            # Excel needs the byte-order mark to read more than ASCII.
            encoding = "utf-8-sig" if sys.platform == "win32" and not text.isascii() else "utf-8"
            stream.flush()
            stream.buffer.write(text.encode(encoding, "backslashreplace"))
        else:
            stream.write(_encodable(text, stream))
        stream.flush()
    except OSError as error:
        _abandon(stream)
        # Windows reports a closed pipe as an invalid argument.
        if error.errno in (errno.EPIPE, errno.EINVAL):
            raise BrokenPipeError from None
        raise ModelError(f"cannot write to standard output: {error.strerror}") from None


def tell(kind: str, message: str) -> None:
    """Write a message to standard error, if there is one to write to."""
    stream = sys.stderr
    if stream is None:
        return
    lines = "\n".join(map(printable, with_flags(message).split("\n")))
    try:
        stream.write(_encodable(f"pyddbp: {kind}: {lines}\n", stream))
        stream.flush()
    except OSError:
        _abandon(stream)


def _encodable(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _abandon(stream: TextIO) -> None:
    """Python flushes its streams at exit, and would report the same failure again."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())
