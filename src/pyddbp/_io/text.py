"""Files as text: the size limit, byte-order marks and legacy code pages."""

from __future__ import annotations

import codecs
import os
import re
import stat
from pathlib import Path
from typing import TypeAlias

from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._language.printing import received
from pyddbp._limits import MAX_MODEL_BYTES

PathLike: TypeAlias = str | os.PathLike[str]

DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xlsm")
MODEL_REMEDY = "Save the file as UTF-8."
_DATA_REMEDY = "Save the file as UTF-8, or give its encoding, such as encoding='cp1252' for Western Europe."

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # It begins with the UTF-16 mark, so it is tried first.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 852, 866)]
_CODE_PAGES += ["mac_roman", "iso8859_2", "iso8859_15", "koi8_r", "euc_jp"]

_UNDECODED = re.compile("[\udc80-\udcff]")
_WORD = re.compile("[A-Za-z\udc80-\udcff]+")
# The Windows code pages for Western Europe, Central Europe and Turkey all read these bytes alike.
_SHARED_LETTERS = frozenset("ÁÂÄÇÉËÍÎÓÔÖÚÜßáâäçéëíîóôöúü")
_SHARED_SIGNS = frozenset("€§°±µ©®«»×\N{NO-BREAK SPACE}\N{EN DASH}\N{EM DASH}\N{RIGHT SINGLE QUOTATION MARK}")  # noqa: RUF001
_TOML_PART = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*|\xa0""")
_FENCE = re.compile(r"\A```.*|^```\s*+\Z", re.MULTILINE)  # Around text copied from a chat or a README.


def read_bytes(path: PathLike, limit: int) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The path of a file is needed, not {received(path)}.")
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise ModelError(f"{path}: this is not a regular file. Give the path of a file.")
        if status.st_size > limit:
            raise ResourceLimitError(
                f"{path}: the file has {status.st_size:,} bytes and the limit is {limit:,}. "
                "Remove what the model does not need."
            )
        return Path(path).read_bytes()
    except ModelError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"{path}: cannot read the file ({reason}). Check the path.") from error


def read_text(path: PathLike) -> str:
    """The text of a model file. A legacy code page is accepted unless a name would depend on which one it is."""
    text = read_undecided(path)
    return text if text.isascii() else legible_lines(_TOML_PART.sub(_tidy_part, text), path)


def read_undecided(path: PathLike) -> str:
    """The text of a model file, as `decode` leaves it."""
    return decode(read_bytes(path, MAX_MODEL_BYTES), path)


def decode(data: bytes, path: PathLike, encoding: str | None = None) -> str:
    """Decode with plain line ends. Bytes that are not UTF-8 stay as surrogates, for `legible` to settle if needed."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        encoding = None
    encoding = marked or encoding or _unmarked_utf16(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except (LookupError, TypeError):
        raise ModelError(f"{path}: encoding={encoding!r} is not known. Use a name such as 'cp1252'.") from None
    except ValueError as error:
        raise ModelError(f"{path}: the file is not valid {encoding} ({error}). Save it as UTF-8.") from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")  # Joined files have several marks; DOS ends a file with Ctrl-Z.
    if 10 * text.count("\0", 0, 1000) > min(len(text), 1000):
        raise ModelError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    text = text.replace("\0", " ")  # Fixed-width exports pad with it.
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _FENCE.sub("", text) if text.startswith("```") else text


def legible(text: str, where: str, remedy: str = _DATA_REMEDY) -> str:
    """Settle the undecoded bytes of text whose spelling matters, or say that the code page is needed."""
    if not _UNDECODED.search(text):
        return text
    for word in _WORD.findall(text):
        if not _reads_alike_everywhere(as_western(word)):
            raise ModelError(f"{where}: {shown(word)} is not UTF-8, so its spelling depends on the code page. {remedy}")
    return as_western(text)


def legible_lines(text: str, path: PathLike) -> str:
    if not _UNDECODED.search(text):
        return text
    lines = enumerate(text.split("\n"), 1)
    return "\n".join(legible(line, f"{path}, line {number}", MODEL_REMEDY) for number, line in lines)


def as_western(text: str) -> str:
    """Read undecoded bytes as Windows does in Western Europe."""
    return _UNDECODED.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), text)


def spellings(text: str) -> list[str]:
    """What the text reads as in each common code page, for matching against a name that is known."""
    if not _UNDECODED.search(text):
        return [text]
    data = text.encode("utf-8", "surrogateescape")
    return [data.decode(page, "replace") for page in _CODE_PAGES]


def shown(text: str) -> str:
    """Quote a piece of a file, briefly, for a message."""
    text = as_western(text.strip()[:200])
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:2000:2], data[1:2000:2]
    if 2 * odd.count(0) > len(odd) > 0:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) > 0:
        return "utf-16-be"
    return None


def _reads_alike_everywhere(word: str) -> bool:
    unusual = {character for character in word if not character.isascii()} - _SHARED_SIGNS
    # Cyrillic and Greek code pages use the same bytes for whole words, with no ASCII letter among them.
    return not unusual or (unusual <= _SHARED_LETTERS and any(map(str.isascii, word)))


def _tidy_part(match: re.Match[str]) -> str:
    """Keep strings. A comment's spelling does not matter, and a no-break space comes from pasting a web page."""
    if match[0].startswith("#"):
        return _UNDECODED.sub("?", match[0])
    return " " if match[0] == "\xa0" else match[0]
