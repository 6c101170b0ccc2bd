"""Files that pyddbp writes. None may take the place of a model or its data, and a failure loses nothing."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pyddbp._errors import ModelError
from pyddbp._io.text import PathLike
from pyddbp._language.printing import received
from pyddbp._language.specification import Specification


def check_output(path: PathLike, model: Specification, *others: PathLike | None) -> None:
    """Refuse a path before the work, and not after it."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise ModelError(f"The path of a file to write is needed, not {received(path)}.")
    if is_among(path, model._origin.files if model._origin else ()):
        raise ModelError(f"{path}: this would overwrite the model or one of its data files; give another name")
    if is_among(path, filter(None, others)):
        raise ModelError(f"{path}: this would overwrite another file of the same command; give another name")
    file = Path(path)
    if file.is_dir():
        raise ModelError(f"{path}: this is a folder; give the name of a file to write")
    if not file.parent.is_dir():
        raise ModelError(f"{path}: there is no folder {file.parent}; make it, or give another path")
    if not os.access(file if file.exists() else file.parent, os.W_OK):
        raise ModelError(f"{path}: you may not write there; give another path")


def check_page(path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix[1:].isalpha() and suffix not in (".html", ".htm"):
        advice = " For a PDF, open the page in a browser and print it." if suffix == ".pdf" else ""
        raise ModelError(f"{path}: the report is a web page, so give a name that ends in .html.{advice}")


def write_output(path: PathLike, content: bytes) -> None:
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            Path(path).write_bytes(content)  # A pipe or a device cannot be replaced.
        else:
            replace_file(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise ModelError(f"{path}: cannot write it ({error.strerror or error}); give another path") from None


def is_among(path: PathLike, others: Iterable[PathLike]) -> bool:
    """Whether the path leads to one of the others, be it by a link or in another letter case."""
    for other in others:
        with suppress(OSError, ValueError):
            if os.path.realpath(path) == os.path.realpath(other) or os.path.samefile(path, other):
                return True
    return False


def replace_file(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that it is always either the old one or the new one."""
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise OSError("this is not a file that may be written")
    temporary = path.with_name(f".pyddbp-{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            with suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
