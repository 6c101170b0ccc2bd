"""A study as an xlsx workbook, with its figures as numbers in full."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator
from typing import Any

from pyddbp._report.formats import chapter_records, data_records, result_columns, result_records
from pyddbp._report.headlines import assumptions, chance_of_evidence
from pyddbp._report.study import Study
from pyddbp._results.extras import import_extra
from pyddbp._results.summaries import printable

_NARROWEST, _WIDEST = 11, 50
_NOT_IN_TITLES = re.compile(r"[\\/*?:\[\]']")
#: Excel allows 31 characters, and openpyxl adds a number to a title that comes twice.
_LONGEST_TITLE = 29


def require_openpyxl() -> Any:
    return import_extra("openpyxl", "xlsx", "writing a workbook")


def as_xlsx(study: Study) -> bytes:
    openpyxl = require_openpyxl()
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, columns, records in _sheets(study):
        sheet = book.create_sheet(title)
        sheet.append(list(map(_cell, columns)))
        for record in records:
            sheet.append([_cell(record.get(column)) for column in columns])
        for cells in sheet.columns:
            texts = [cell for cell in cells if isinstance(cell.value, str)]
            for cell in texts:
                cell.data_type = "s"  # A name that starts with = is no formula.
            cells[0].font = openpyxl.styles.Font(bold=True)
            width = max(len(cell.value) for cell in texts) + 2
            sheet.column_dimensions[cells[0].column_letter].width = min(max(width, _NARROWEST), _WIDEST)
        sheet.freeze_panes = "B2"
    book.properties.title = printable(study.title)
    book.save(content := io.BytesIO())
    return content.getvalue()


def _sheets(study: Study) -> Iterator[tuple[str, list[str], list[dict[str, Any]]]]:
    for title in dict.fromkeys(chapter.title for chapter in study.chapters):
        if records := chapter_records(study, title):
            yield _NOT_IN_TITLES.sub("_", printable(title))[:_LONGEST_TITLE], list(records[0]), records
    yield "Results", result_columns(study), list(result_records(study))
    questions = []
    for name, result in study.results.items():
        questions.append(
            {"scenario": name, "assumes": "; ".join(assumptions(study.scenarios[name]))}
            | {"chance of the evidence": chance_of_evidence(study, name), "method": result.method}
            | {"rtol": result.rtol, "converged": result.converged}
        )
    for title, records in (("Questions", questions), ("Data", data_records(study))):
        if records:
            yield title, list(records[0]), records


def _cell(value: Any) -> Any:
    """A cell holds neither infinities nor control characters."""
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return printable(value) if isinstance(value, str) else value
