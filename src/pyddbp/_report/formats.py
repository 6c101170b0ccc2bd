"""A study as a table to read, as JSON and as CSV."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from pyddbp._report.figures import data_table
from pyddbp._report.study import Study
from pyddbp._results.result import Result, flat_figures
from pyddbp._results.summaries import (
    QUANTILE_LEVELS,
    TVAR_LEVELS,
    TextTable,
    format_error,
    percent,
    printable,
    shown_figures,
)

#: With more scenarios than this, they become rows.
_MOST_COLUMNS = 6
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")
_WORD = re.compile(r"[^\W\d]\w*")


def as_text(study: Study, *, with_results: bool) -> str:
    blocks = []
    if with_results and study.is_batch:
        blocks = [table.as_text() for table in (verdict_table(study), *comparison_tables(study))]
    elif with_results:
        blocks = [study.only.summary()]
    blocks += [f"{printable(each.scenario)}\n{each.text}".lstrip() for each in study.chapters]
    blocks.append("\n".join(printable(f"{name} failed: {message}") for name, message in study.failures.items()))
    blocks.append(data_table(study.readings).as_text() if study.readings else "")
    return "\n\n".join(filter(None, blocks))


def verdict_table(study: Study) -> TextTable:
    rows = []
    for name, result in study.outcomes.items():
        if isinstance(result, Result):
            error = format_error(max((marginal.error for marginal in result.values()), default=0.0))
            verdict = "converged" if result.converged else "NOT CONVERGED"
            rows.append([name, verdict, result.method, f"{round(result.log_evidence, 9) + 0.0:.5g}", error])
        else:
            rows.append([name, "FAILED", "-", "-", "-"])
    return TextTable(["scenario", "outcome", "method", "log evidence", "largest error"], rows, names=3)


def comparison_tables(study: Study) -> list[TextTable]:
    """The scenarios side by side: one table with a column for each or, for many, a table for each node."""
    described = {name: result.to_dict()["nodes"] for name, result in study.results.items()}
    rows, tables = [], []
    for node in study.nodes:
        shown = {name: shown_figures(nodes[node]) for name, nodes in described.items() if node in nodes}
        headings = list(next(iter(shown.values())))
        cells = {name: [shown.get(name, {}).get(heading, "-") for heading in headings] for name in study.outcomes}
        tables.append(TextTable([node, *headings], [[name, *row] for name, row in cells.items()]))
        for position, heading in enumerate(headings):
            rows.append(["" if position else node, heading, *(row[position] for row in cells.values())])
    if len(study.outcomes) > _MOST_COLUMNS or not rows:
        return tables
    return [TextTable(["node", "figure", *study.outcomes], rows, names=2)]


def as_json(study: Study, *, with_results: bool) -> str:
    """An analysis that is the command's own stands at the top, and any other under its title."""
    entries: dict[str, dict[str, Any]] = {name: {} for name in study.scenarios}
    if with_results:
        entries |= {name: result.to_dict() for name, result in study.results.items()}
    for chapter in study.chapters:
        entry = entries[chapter.scenario if study.is_batch else next(iter(entries))]
        entry |= {chapter.title: chapter.figures} if entry else chapter.figures
    entries |= {name: {"failure": message} for name, message in study.failures.items()}
    data: dict[str, Any] = {"scenarios": entries} if study.is_batch else next(iter(entries.values()))
    if study.readings:
        data["data"] = data_records(study)
    return json.dumps(_strict(data), indent=2, allow_nan=False)


def _strict(data: Any) -> Any:
    """JSON has no infinity and no NaN, and null would not tell them apart."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list):
        return list(map(_strict, data))
    return str(data) if isinstance(data, float) and not math.isfinite(data) else data


def as_csv(study: Study, *, with_results: bool) -> str:
    """The results, or else the command's own analysis."""
    if with_results:
        columns, records = result_columns(study), list(result_records(study))
    else:
        records = chapter_records(study, study.chapters[0].title) if study.chapters else []
        columns = list(records[0]) if records else []
    rows = (",".join(_csv_cell(record.get(column)) for column in columns) for record in records)
    return "\n".join([",".join(columns if with_results else map(_csv_cell, columns)), *rows])


def chapter_records(study: Study, title: str) -> list[dict[str, Any]]:
    return [
        ({"scenario": chapter.scenario} if study.is_batch else {}) | record
        for chapter in study.chapters
        if chapter.title == title
        for record in chapter.records
    ]


def data_records(study: Study) -> list[dict[str, Any]]:
    headings = ("file", "part", "rows", "sum", "least", "greatest")
    return [dict(zip(headings, reading[1:], strict=True)) for reading in study.readings]


def result_columns(study: Study) -> list[str]:
    columns = ["node", "label", "probability", "mean", "std", *(percent(str(level)) for level in QUANTILE_LEVELS)]
    columns += [*(f"TVaR {percent(str(level))}" for level in TVAR_LEVELS), "error"]
    return ["scenario", *columns, "failure"] if study.is_batch else columns


def result_records(study: Study) -> Iterator[dict[str, Any]]:
    """A row for each numeric node and for each label."""
    failures = study.failures
    for scenario, result in study.outcomes.items():
        if not isinstance(result, Result):
            yield {"scenario": scenario, "failure": failures[scenario]}
            continue
        for name, node in result.to_dict()["nodes"].items():
            common = {"scenario": scenario, "node": name, "error": node["error"]}
            if "mean" in node:
                yield common | flat_figures(node)
            else:
                for label, mass in node["probabilities"].items():
                    yield common | {"label": label, "probability": mass}


def _csv_cell(value: str | float | None) -> str:
    if not isinstance(value, str):
        return "" if value is None else str(value)
    if _WORD.fullmatch(value):
        return value
    # A spreadsheet would run text that starts like a formula, even inside quotes.
    text = "'" + value if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"'
