"""The sheets of an xlsx workbook, as rows of text."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from typing import Any

from pyddbp._errors import Error, ModelError, ResourceLimitError
from pyddbp._io.text import PathLike
from pyddbp._limits import MAX_DATA_BYTES, MAX_SHEET_CELLS
from pyddbp._results.extras import import_extra

_MAX_ROWS = 2**20  # Excel's own limit.
_LIKELY_BOMB = 200  # Real sheets shrink to about a tenth when packed.
# openpyxl cannot tell these settings from its own defaults.
_CALCULATE_ON_LOAD = re.compile(rb'fullCalcOnLoad="(?:1|true)"')
_NOT_CALCULATED_ON_SAVE = re.compile(rb'calcCompleted="(?:0|false)"|calcMode="manual"[^>]*calcOnSave="(?:0|false)"')
_REFERENCE = re.compile(r"(!?)(?<![\w$])\$?([A-Z]{1,3})\$?\d+(?::\$?([A-Z]{1,3})\$?\d+)?(?![\w(])")
_OF_A_TABLE = re.compile(r"=(?:SUBTOTAL\(\d+,|SUM\()\w*\[[^@\[\]]+\]\)")


class StoredNumber(str):
    """A cell that the workbook holds as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


class StoredChange(StoredNumber):
    """A percentage that its format shows with a plus sign."""

    __slots__ = ()


class FormulaResult(StoredNumber):
    """The saved result of a formula."""

    formula = ""
    #: Whether the formula gathers several cells of its own column.
    sums_up = False
    #: Why the result may be stale, if it may.
    doubt = ""


class UncalculatedFormula(str):
    """A formula that was saved without its result."""

    __slots__ = ()


def read_sheets(data: bytes, path: PathLike, sheet: str | None) -> dict[str, list[tuple[int, list[str]]]]:
    """The numbered rows that hold anything, for the named sheet or else for each visible one."""
    openpyxl = import_extra("openpyxl", "xlsx", f"{path}: reading a workbook")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_unpacked_size(archive, len(data), path)
            settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        with warnings.catch_warnings():
            # It warns of styles and extensions that it would lose on saving, which we never do.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            formulas, results = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached, keep_links=False)
                for cached in (False, True)
            )
            names = _chosen(formulas, sheet, path)
            return {name: _rows(formulas[name], results[name], settings, path) for name in names}
    except Error:
        raise
    except Exception as error:  # openpyxl lets through whatever zipfile, zlib and the XML parser raise.
        raise ModelError(f"{path}: this is not a readable xlsx workbook ({error}). Save it again as .xlsx.") from error


def _check_unpacked_size(archive: zipfile.ZipFile, packed: int, path: PathLike) -> None:
    # zipfile never yields more than a member's declared size, so the declarations can be trusted.
    size = sum(member.file_size for member in archive.infolist())
    limit = min(MAX_DATA_BYTES, max(2**24, _LIKELY_BOMB * packed))
    if size > limit:
        raise ResourceLimitError(
            f"{path}: the workbook unpacks to {size:,} bytes and the limit is {limit:,}. Save the sheet as CSV."
        )


def _chosen(book: Any, sheet: str | None, path: PathLike) -> list[str]:
    if sheet is None:
        return [each.title for each in book.worksheets if each.sheet_state == "visible"]
    names = [each.title for each in book.worksheets]
    chosen = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    if not chosen:
        raise ModelError(f"{path}: there is no sheet {sheet!r}. The sheets are {', '.join(map(repr, names))}.")
    return chosen


def _rows(formulas: Any, results: Any, settings: bytes, path: PathLike) -> list[tuple[int, list[str]]]:
    rows = {}
    has_formulas = False
    for number, cells in _cells(formulas, path):
        has_formulas = has_formulas or any(cell.data_type == "f" for cell in cells)
        rows[number] = [_text(cell) for cell in cells]
    if has_formulas:  # openpyxl shows either formulas or their results, so these take a second pass.
        _fill_in_results(rows, results, settings, path)
    kept = [(number, cells) for number, cells in rows.items() if "".join(cells).strip()]
    width = max((len(cells) for _, cells in kept), default=0)
    _check_cells(width * len(kept), path)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in kept]


def _fill_in_results(rows: dict[int, list[str]], results: Any, settings: bytes, path: PathLike) -> None:
    columns: dict[int, dict[int, FormulaResult]] = {}
    for number, cells in _cells(results, path):
        for index, cell in enumerate(cells):
            formula = rows[number][index]
            # A formula whose result is empty text has the type "str" and no value.
            if isinstance(formula, UncalculatedFormula) and (cell.value is not None or cell.data_type == "str"):
                rows[number][index] = text = _text(cell)
                if isinstance(text, StoredNumber):
                    rows[number][index] = columns.setdefault(index, {})[number] = result = FormulaResult(text)
                    result.formula, result.sums_up = formula, _sums_up(formula, cell.column_letter)
    # Programs that write formulas and cannot calculate them save 0 for each, and most ask Excel to calculate.
    all_zero = [index for index, column in columns.items() if not any(_terms(column.values()))]
    for index, column in columns.items():
        for number, result in column.items():
            if index in all_zero and _CALCULATE_ON_LOAD.search(settings):
                rows[number][index] = UncalculatedFormula(result.formula)
            elif len(all_zero) == len(columns) and len(column) > 1:
                result.doubt = "every formula of the sheet gives 0, as if none was ever calculated"
            elif _NOT_CALCULATED_ON_SAVE.search(settings):
                result.doubt = "the workbook was saved without being calculated"


def _terms(results: Collection[FormulaResult]) -> list[float]:
    """The results apart from totals, unless there are no others."""
    return [float(each) for each in results if not each.sums_up] or list(map(float, results))


def _sums_up(formula: str, column: str) -> bool:
    """Whether a formula takes several cells of its own column, and no other."""
    count = 0
    for sheet, first, last in _REFERENCE.findall(formula):
        if sheet or first != column or last not in ("", column):
            return False
        count += 2 if last else 1
    return count > 1 or _OF_A_TABLE.fullmatch(formula) is not None


def _cells(sheet: Any, path: PathLike) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()  # Some writers state too small a range, which would cut rows off.
    count = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        count += len(cells)
        _check_cells(count, path)
        if number > _MAX_ROWS:
            raise ResourceLimitError(f"{path}: a sheet has more than {_MAX_ROWS:,} rows. Save it as CSV.")
        if cells:
            yield number, cells


def _check_cells(count: int, path: PathLike) -> None:
    if count > MAX_SHEET_CELLS:
        raise ResourceLimitError(f"{path}: a sheet spans more than {MAX_SHEET_CELLS:,} cells. Save it as CSV.")


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "f":
        return UncalculatedFormula(getattr(value, "text", value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        is_change = abs(value) < 10 and "%" in cell.number_format and "+" in cell.number_format
        return StoredChange(value) if is_change else StoredNumber(value)
    return str(value)
