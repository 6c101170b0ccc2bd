"""The report: one HTML page that needs no other file, and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any

from pyddbp._report import gallery
from pyddbp._report.canvas import shortened
from pyddbp._report.formats import comparison_tables, verdict_table
from pyddbp._report.study import Study
from pyddbp._results.result import Result
from pyddbp._results.summaries import Table, format_error, format_number, percent, summary_tables

_MOST_IN_NETWORK, _LONGEST_EXPRESSION = 150, 600
_TAIL_LEVELS = ("0.9", "0.95", "0.99", "0.995", "0.999")
_ALLOWED = Table(
    ["figure", "allowed error"],
    [
        ["quantile or TVaR v, at levels 0.001 to 0.999", "rtol * max(|v - median|, interquartile range)"],
        ["mean", "rtol * max(min(std, |mean|), interquartile range)"],
        ["standard deviation", "rtol * std"],
        ["probability p", "rtol * min(1, 10 * min(p, 1 - p))"],
    ],
    names=2,
)


def as_html(study: Study, version: str) -> str:
    sections = {
        "Evidence": _evidence(study),
        "Results": _results(study),
        "Pictures": _pictures(study),
        "Accuracy": _accuracy(study),
        "Model": _model(study),
    }
    links = " ".join(f'<a href="#{title.lower()}">{title}</a>' for title in sections)
    body = "\n".join(
        f'<section id="{title.lower()}">\n<h2>{title}</h2>\n{"".join(parts)}</section>'
        for title, parts in sections.items()
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(study.title)}: pyddbp report</title>
<style>
{resources.files("pyddbp._report").joinpath("page.css").read_text("utf-8")}</style>
</head>
<body>
<h1>{escape(study.title)}</h1>
{_verdict(study)}<nav>{links}</nav>
{body}
<footer>Written by pyddbp {escape(version)}.</footer>
</body>
</html>
"""


def _paragraph(text: str, style: str = "note") -> str:
    return f'<p class="{style}">{escape(text)}</p>\n'


def _table(table: Table, style: str = "") -> str:
    return f'<div class="table {style}">{table.as_html()}</div>\n'


def _image(figure: Any, description: str) -> str:
    data = base64.b64encode(gallery.image_bytes(figure, "svg")).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">\n'


def _verdict(study: Study) -> str:
    results, total = study.results.values(), len(study.outcomes)
    unsure = sum(not result.converged for result in results)
    if study.is_batch:
        text = f"Scenarios: {len(results) - unsure} converged, {unsure} not converged, {total - len(results)} failed."
    elif unsure:
        text = f"Not converged: some figures may be further off than rtol {study.only.rtol:g} allows. See Accuracy."
    else:
        text = f"Converged: every figure is estimated to be within rtol {study.only.rtol:g}."
    return _paragraph(text, "verdict bad" if unsure or len(results) < total else "verdict")


def _finding(value: Any) -> str:
    if not isinstance(value, Mapping):
        return f"is {_value(value)}"
    if "likelihood" in value:
        return "has likelihood " + ", ".join(f"{key}: {_value(weight)}" for key, weight in value["likelihood"].items())
    return "is " + " and ".join(f"{kind.replace('_', ' ')} {_value(bound)}" for kind, bound in value.items())


def _value(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _evidence(study: Study) -> Iterator[str]:
    rows = []
    for name, scenario in study.scenarios.items():
        given = [[node, _finding(value)] for node, value in scenario["evidence"].items()]
        given += [[node, f"is set to {_value(value)} by intervention"] for node, value in scenario["do"].items()]
        rows += [[name, *row] for row in given or [["", "none"]]] if study.is_batch else given
    if not rows:
        yield _paragraph("None: the results are the prior distributions.")
        return
    yield _table(Table(["scenario", "node", "finding"][not study.is_batch :], rows, names=3))
    if not study.is_batch and any(scenario["evidence"] for scenario in study.scenarios.values()):
        yield _paragraph(f"The log of its probability, or of its density, is {study.only.log_evidence:.5g}.")


def _results(study: Study) -> Iterator[str]:
    if study.is_batch:
        yield from map(_table, comparison_tables(study))
        yield from (_paragraph(f"{name} failed: {message}", "verdict bad") for name, message in study.failures.items())
        return
    nodes = study.only.to_dict()["nodes"]
    yield from map(_table, summary_tables(nodes))
    rows = []
    for name, node in nodes.items():
        if "mean" in node and node["std"] != 0:
            spread = node["quantiles"]["0.75"] - node["quantiles"]["0.25"] or node["std"]
            for first, title, key in ((name, "quantile (VaR)", "quantiles"), ("", "TVaR", "tvar")):
                rows.append([first, title, *(format_number(node[key][level], spread) for level in _TAIL_LEVELS)])
    if rows:
        headings = [f"{percent(level)}, 1 in {1 / (1 - float(level)):,.0f}" for level in _TAIL_LEVELS]
        yield "<h3>Upper tails</h3>\n" + _table(Table(["node", "figure", *headings], rows, names=2))


def _pictures(study: Study) -> Iterator[str]:
    yield from map(_paragraph, gallery.left_out(study))
    for name in gallery.pictured_nodes(study):
        images = (_image(figure, f"The {kind} of {name}") for kind, figure in gallery.node_figures(study, name).items())
        yield f'<figure><h3>{escape(name)}</h3>\n<div class="pictures">{"".join(images)}</div></figure>\n'


def _accuracy(study: Study) -> Iterator[str]:
    if study.is_batch:
        yield _table(verdict_table(study))
    else:
        yield _paragraph(f"The method was {study.only.method}.")
        yield _table(_errors(study.only))
    for rtol in {result.rtol for result in study.results.values()}:
        yield _paragraph(f"Errors are estimates, in the units of rtol. At rtol = {rtol:g}, these are allowed:")
        yield _table(_ALLOWED)


def _errors(result: Result) -> Table:
    rows = [
        [name, "yes" if marginal.error <= result.rtol else "NO", format_error(marginal.error)]
        for name, marginal in result.items()
    ]
    return Table(["node", "within rtol", "error"], rows, names=2)


def _model(study: Study) -> Iterator[str]:
    model = study.model
    if 0 < len(model.names) <= _MOST_IN_NETWORK:
        yield f'<div class="network">{_image(gallery.network_figure(study), "The network")}</div>\n'
        yield _paragraph("Nodes with labels have square corners. Nodes with evidence or an intervention are orange.")
    rows = [[name, shortened(model.expression(name), _LONGEST_EXPRESSION)] for name in model.names]
    for name, observation in model._definitions().observations.items():
        rows.append([name, f"{observation.values.size:,} observed values"])
    yield _table(Table(["node", "definition"], rows, names=2), "definitions")
