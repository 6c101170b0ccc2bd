"""The pictures of a study, as whole figures and as the bytes of image files."""

from __future__ import annotations

import io
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from pyddbp._report.canvas import COLOURS, GREY, new_figure, plain
from pyddbp._report.diagram import lay_out, plot_network
from pyddbp._report.marginal_plots import Series, draw_density, draw_exceedance
from pyddbp._report.study import Chapter, Study
from pyddbp._results.extras import import_extra

MOST_NODES, MOST_SCENARIOS = 24, len(COLOURS)
_PANEL_WIDTH, _PANEL_HEIGHT = 4.8, 3.2
#: A prior with a greater error would be a misleading picture.
_VISIBLE_ERROR = 0.05


def image_formats() -> list[str]:
    formats = import_extra("matplotlib.backend_bases", "plot", "drawing").FigureCanvasBase.get_supported_filetypes()
    # PGF needs LaTeX, and the raw formats have no header.
    return sorted(set(formats) - {"pgf", "raw", "rgba"})


def image_bytes(figure: Any, image_format: str) -> bytes:
    """This changes two of matplotlib's settings for SVG while it runs."""
    buffer = io.BytesIO()
    options = {"metadata": {"Date": None, "Creator": None}} if image_format == "svg" else {}
    # Text stays text in SVG, so that the viewer's fonts supply any script.
    with import_extra("matplotlib", "plot", "drawing").rc_context({"svg.fonttype": "none", "svg.hashsalt": "pyddbp"}):
        figure.savefig(buffer, format=image_format, dpi=130, **options)
    return buffer.getvalue()


def pictured_nodes(study: Study) -> list[str]:
    """Totals tend to come last, so a long list loses its start. What is certain needs no picture."""
    return (list(filter(study.varies, study.nodes)) or study.nodes)[-MOST_NODES:]


def left_out(study: Study) -> list[str]:
    notes = []
    if len(study.nodes) > len(pictured_nodes(study)) == MOST_NODES:
        notes.append(f"The pictures show the last {MOST_NODES} of {len(study.nodes)} nodes.")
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
    """A node's pictures, by what they show. Only a loss with some spread has an exceedance curve."""
    series = _series(study, name)
    last = series[-1].marginal
    drawings: dict[str, Callable[..., None]] = {"distribution": draw_density}
    if name in study.losses and len(set(last.ppf([0.001, 0.5, 0.99, 0.9999]))) > 2:
        has_periods = not any(case.is_conditional for case in study.cases)
        drawings["exceedance curve"] = partial(draw_exceedance, has_periods=has_periods)
    figures = {kind: new_figure(_PANEL_WIDTH, _PANEL_HEIGHT) for kind in drawings}
    for kind, draw in drawings.items():
        draw(figures[kind].add_subplot(), name, series)
    return figures


def chapter_figures(chapter: Chapter) -> dict[str, Any]:
    figures = {what: new_figure(_PANEL_WIDTH, height) for what, (height, _) in chapter.pictures.items()}
    for what, (_, draw) in chapter.pictures.items():
        draw(figures[what].add_subplot())
    return figures


def analyses(study: Study) -> Any:
    """The pictures of the analyses, one above another."""
    pictures = [(each.scenario, *picture) for each in study.chapters for picture in each.pictures.values()][:MOST_NODES]
    heights = [height for _, height, _ in pictures] or [_PANEL_HEIGHT]
    figure = new_figure(1.4 * _PANEL_WIDTH, sum(heights))
    rows = figure.add_gridspec(len(heights), height_ratios=heights)
    for position, (scenario, _, draw) in enumerate(pictures):
        draw(figure.add_subplot(rows[position], title=plain(scenario)))
    return figure


def network_figure(study: Study) -> Any:
    observed = {name for scenario in study.scenarios.values() for given in scenario.values() for name in given}
    figure = new_figure(*lay_out(study.model).figure_size)
    plot_network(study.model, figure.add_subplot(), observed)
    return figure


def _series(study: Study, name: str) -> list[Series]:
    cases = study.cases
    priors = [case for case in cases if case.is_prior and case.result[name].error <= _VISIBLE_ERROR]
    others = zip((case for case in cases if not case.is_prior), COLOURS, strict=False)
    pairs = [*((case, GREY) for case in priors), *others]
    return [Series(case.name, case.result[name], colour) for case, colour in pairs]
