"""The pictures of a study, as whole figures and as the bytes of image files."""

from __future__ import annotations

import io
import math
from typing import Any

from pyddbp._report.canvas import COLOURS, new_figure
from pyddbp._report.diagram import lay_out, plot_network
from pyddbp._report.marginals import Series, against_prior, draw_density, draw_exceedance
from pyddbp._report.study import Study
from pyddbp._results.extras import import_extra

MOST_NODES, MOST_SCENARIOS = 24, len(COLOURS)
_PANEL_WIDTH, _PANEL_HEIGHT = 4.8, 3.2


def image_formats() -> list[str]:
    formats = import_extra("matplotlib.backend_bases", "plot", "drawing").FigureCanvasBase.get_supported_filetypes()
    # PGF needs LaTeX, and the raw formats have no header.
    return sorted(set(formats) - {"pgf", "raw", "rgba"})


def image_bytes(figure: Any, image_format: str) -> bytes:
    """This changes matplotlib's settings while it runs, so it is for the command line only."""
    buffer = io.BytesIO()
    options = {"metadata": {"Date": None, "Creator": None}} if image_format == "svg" else {}
    # Text stays text in SVG, so that the viewer's fonts supply any script.
    with import_extra("matplotlib", "plot", "drawing").rc_context({"svg.fonttype": "none", "svg.hashsalt": "pyddbp"}):
        figure.savefig(buffer, format=image_format, dpi=130, **options)
    return buffer.getvalue()


def pictured_nodes(study: Study) -> list[str]:
    """Totals tend to come last, so a long list loses its start."""
    return study.nodes[-MOST_NODES:]


def left_out(study: Study) -> list[str]:
    notes = []
    if len(study.nodes) > MOST_NODES:
        notes.append(f"The pictures show the last {MOST_NODES} of {len(study.nodes)} nodes; choose with --query.")
    if len(study.results) > MOST_SCENARIOS:
        notes.append(f"The pictures show the first {MOST_SCENARIOS} of {len(study.results)} scenarios.")
    return notes


def overview(study: Study) -> Any:
    """A panel for each node."""
    nodes = pictured_nodes(study)
    columns = max(1, min(len(nodes), 2 if len(nodes) <= 4 else 3 if len(nodes) <= 12 else 4))
    rows = max(1, math.ceil(len(nodes) / columns))
    figure = new_figure(_PANEL_WIDTH * columns, _PANEL_HEIGHT * rows)
    for position, name in enumerate(nodes, 1):
        draw_density(figure.add_subplot(rows, columns, position), name, _series(study, name))
    return figure


def node_figures(study: Study, name: str) -> dict[str, Any]:
    """A node's pictures, by what they show. Only a number with some spread has an exceedance curve."""
    series = _series(study, name)
    last = series[-1].marginal
    drawings = {"distribution": draw_density}
    if last.labels is None and len(set(last.ppf([0.001, 0.5, 0.99, 0.9999]))) > 2:
        drawings["exceedance curve"] = draw_exceedance
    figures = {kind: new_figure(_PANEL_WIDTH, _PANEL_HEIGHT) for kind in drawings}
    for kind, draw in drawings.items():
        draw(figures[kind].add_subplot(), name, series)
    return figures


def network_figure(study: Study) -> Any:
    observed = {name for scenario in study.scenarios.values() for given in scenario.values() for name in given}
    figure = new_figure(*lay_out(study.model).figure_size)
    plot_network(study.model, figure.add_subplot(), observed)
    return figure


def _series(study: Study, name: str) -> list[Series]:
    if not study.is_batch:
        prior = study.prior[name] if study.prior is not None and name in study.prior else None
        return against_prior(study.only[name], prior if prior and prior.error <= 0.05 else None)
    pairs = zip(study.results.items(), COLOURS, strict=False)
    return [Series(scenario, result[name], colour) for (scenario, result), colour in pairs if name in result]
