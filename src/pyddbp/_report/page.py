"""The report: one HTML page that needs no other file, and runs no script."""

from __future__ import annotations

import base64
import datetime
import warnings
from collections.abc import Iterator
from html import escape
from importlib import resources
from typing import Any

from pyddbp._report import figures, gallery
from pyddbp._report.headlines import basis, headlines, main_nodes
from pyddbp._report.study import BEFORE, Chapter, Study
from pyddbp._report.wording import percentage
from pyddbp._results.summaries import TextTable
from pyddbp._version import __version__

#: More would be too small to read on a page.
_MOST_IN_NETWORK = 60
#: Rows of a table that printing does not part.
_MOST_KEPT_TOGETHER = 15


def as_bytes(study: Study) -> bytes:
    # Text in the pictures is drawn by the browser's fonts, so it does not matter what matplotlib's lack.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|.*currently does not support")
        return _as_html(study).encode("utf-8", "xmlcharrefreplace")


def _as_html(study: Study) -> str:
    sections = {
        "Summary": _summary(study),
        "Results": _results(study),
        **{_heading(chapter): _chapter(chapter) for chapter in study.chapters},
        "Pictures": _pictures(study),
        "Data": _data(study),
        "Model": _model(study),
        "Accuracy": _accuracy(study),
    }
    filled = [(escape(title), text) for title, parts in sections.items() if (text := "".join(parts))]
    links = " ".join(f'<a href="#part{number}">{title}</a>' for number, (title, _) in enumerate(filled))
    body = "\n".join(
        f'<section id="part{number}">\n<h2>{title}</h2>\n{text}</section>'
        for number, (title, text) in enumerate(filled)
    )
    today, origin = datetime.date.today(), study.model._origin
    source = f" from {escape(origin.path.name)}" if origin else ""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(study.title)}</title>
<style>
{resources.files("pyddbp._report").joinpath("page.css").read_text("utf-8")}</style>
</head>
<body>
<header>
<h1>{escape(study.title)}</h1>
<p class="note"><time datetime="{today.isoformat()}">{today.day} {today:%B %Y}</time></p>
<nav>{links}</nav>
</header>
{body}
<footer>Computed by pyddbp {__version__}{source} on {today.isoformat()}.</footer>
</body>
</html>
"""


def _paragraph(text: str, style: str = "note") -> str:
    return f'<p class="{style}">{escape(text)}</p>\n' if text else ""


def _table(table: TextTable, title: str = "", note: str = "", style: str = "") -> str:
    """A row of one cell heads those below it."""
    if not table.rows:
        return ""

    def row(tag: str, cells: Any) -> str:
        if len(cells) == 1:
            return f'<tr class="group"><th colspan="{len(table.header)}"><span>{escape(cells[0])}</span></th></tr>\n'
        sides = ("" if column < table.names else ' class="number"' for column in range(len(cells)))
        items = (f"<{tag}{side}>{escape(cell)}</{tag}>" for side, cell in zip(sides, cells, strict=True))
        style = ' class="prior"' if cells[0].startswith(BEFORE) and len(table.rows[0]) == 1 else ""
        return f"<tr{style}>{''.join(items)}</tr>\n"

    style += " long" * (len(table.rows) > _MOST_KEPT_TOGETHER)
    body = "".join(row("td", cells) for cells in table.rows)
    return (
        (f"<h3>{escape(title)}</h3>\n" if title else "")
        + f'<div class="table {style}"><table>\n<thead>{row("th", table.header)}</thead>\n'
        + f"<tbody>\n{body}</tbody></table></div>\n{_paragraph(note)}"
    )


def _image(figure: Any, description: str) -> str:
    data = base64.b64encode(gallery.image_bytes(figure, "svg")).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">\n'


def _heading(chapter: Chapter) -> str:
    return f"{chapter.title}: {chapter.scenario}" if chapter.scenario else chapter.title


def _summary(study: Study) -> Iterator[str]:
    if not study.converged:
        yield _paragraph("Not converged: some figures are less accurate than was asked. See Accuracy.", "verdict bad")
    yield from (_paragraph(f"{name} failed: {message}", "verdict bad") for name, message in study.failures.items())
    if not study.is_batch:
        yield _paragraph(" ".join(basis(study)), "basis")
    items = [f"<b>{escape(name)}</b> {escape(rest)}" for name, rest in headlines(study)]
    items += [escape(f"{c.scenario}: {c.headline}" if c.scenario else c.headline) for c in study.chapters]
    yield '<ul class="headlines">\n' + "".join(f"<li>{item}</li>\n" for item in items) + "</ul>\n"
    if study.is_batch:
        yield _table(figures.scenario_table(study), style="wrapped")


def _results(study: Study) -> Iterator[str]:
    note = "The 1-in-200 figure is the 99.5% quantile: for a model of one year, it is exceeded once in 200 years."
    if any(case.is_conditional for case in study.cases):
        note = "Given the evidence, a quantile such as 99.5% is conditional and has no return period."
    yield _table(figures.loss_table(study), "Losses", f"{note} TVaR 99% is the mean of the worst 1% of outcomes.")
    yield from (_table(table, title) for title, table in figures.tail_tables(study).items())
    yield _table(figures.number_table(study), "Other quantities" if study.losses else "Quantities")
    for position, table in enumerate(figures.label_tables(study)):
        yield _table(table, "" if position else "Probabilities")
    if _has_marks(study):
        yield _paragraph("\N{DAGGER} Less accurate than was asked. See Accuracy.")


def _has_marks(study: Study) -> bool:
    """Whether any figure is short of rtol, a prior's included."""
    return not all(case.result[name].error <= case.result.rtol for case in study.cases for name in study.nodes)


def _chapter(chapter: Chapter) -> Iterator[str]:
    if not chapter.converged:
        yield _paragraph("Not converged: these figures are less accurate than was asked.", "verdict bad")
    yield _paragraph(f"{chapter.headline} {chapter.explanation}", "plain")
    images = (_image(figure, what) for what, figure in gallery.chapter_figures(chapter).items())
    yield f'<figure class="pictures">{"".join(images)}</figure>\n'
    yield from map(_table, chapter.tables)


def _pictures(study: Study) -> Iterator[str]:
    yield from map(_paragraph, gallery.left_out(study))
    panels, main = [], main_nodes(study)
    for name in sorted(gallery.pictured_nodes(study), key=lambda name: (name not in main, name not in study.losses)):
        images = [_image(figure, f"The {kind} of {name}") for kind, figure in gallery.node_figures(study, name).items()]
        style = "pair" if len(images) > 1 else "single"
        row = f'<div class="pictures">{"".join(images)}</div>'
        panels.append(f'<figure class="{style}"><h3>{escape(name)}</h3>{row}</figure>')
    if panels:
        yield '<div class="panels">\n' + "\n".join(panels) + "</div>\n"


def _data(study: Study) -> Iterator[str]:
    yield _table(figures.data_table(study.readings))


def _model(study: Study) -> Iterator[str]:
    if 1 < len(study.model) <= _MOST_IN_NETWORK:
        yield f'<figure class="network">{_image(gallery.network_figure(study), "The network")}</figure>\n'
        note = "Arrows run from causes to effects. Nodes with labels have square corners, and lists a dashed edge."
        is_given = any(any(scenario.values()) for scenario in study.scenarios.values())
        yield _paragraph(note + " Orange nodes are observed or set." * is_given)
    yield _table(figures.definition_table(study), style="wrapped definitions")


def _accuracy(study: Study) -> Iterator[str]:
    for rtol in {result.rtol for result in study.results.values()}:
        verdict = "Converged: every figure is" if study.converged and not _has_marks(study) else "Not every figure is"
        yield _paragraph(
            f"{verdict} estimated to be computed to within {percentage(rtol)} (rtol = {rtol:g}). For a quantile or a "
            "TVaR that is a share of its distance from the median, or of the interquartile range if that is greater. "
            "It says how well the model was solved, and nothing of how well the model describes the risk.",
            "plain",
        )
    yield _table(figures.error_table(study))
