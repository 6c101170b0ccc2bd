"""The tables of a report. The columns that matter most come first, where a phone shows them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pyddbp._language.origin import DataSummary
from pyddbp._language.printing import spell
from pyddbp._report.canvas import shortened
from pyddbp._report.headlines import assumptions, chance_of_evidence, main_nodes
from pyddbp._report.study import Case, Study
from pyddbp._report.wording import joined, odds, percentage, spread_of, tabled
from pyddbp._results.marginal import Marginal
from pyddbp._results.summaries import TextTable, format_error

_PERIODS = (10, 50, 100, 200, 1000)
_LONGEST_EXPRESSION = 400
#: Longer lists of numbers are data, and may be confidential.
_LONG_LIST = re.compile(r"\[(?:[-+\d.e]++, ){12,}+[-+\d.e]++\]")
_MOST_SIDE_BY_SIDE = 3


def _by_node(
    study: Study, nodes: list[str], headings: Sequence[str], row: Callable[[Marginal], list[float]]
) -> TextTable:
    """A row for each node or, if there are several cases, a row for each of them under the node's name."""
    cases, rows = study.cases, []
    for name in nodes:
        rows += [[name]] if len(cases) > 1 else []
        for case in cases:
            marginal = case.result[name]
            cells = [tabled(value, spread_of(marginal)) for value in row(marginal)]
            rows.append([_flagged(case.name if len(cases) > 1 else name, case, name), *cells])
    return TextTable(["", *headings], rows)


def _flagged(text: str, case: Case, node: str) -> str:
    return text if case.result[node].error <= case.result.rtol else f"{text} \N{DAGGER}"


def _numeric(study: Study, are_losses: bool) -> list[str]:
    """The main nodes come first. One that is the same constant in every case stands only among the definitions."""
    nodes = dict.fromkeys([*main_nodes(study), *study.nodes])
    numeric = [name for name in nodes if not study.model.labels(name) and (name in study.losses) == are_losses]
    return [name for name in numeric if len(nodes) == 1 or not _is_constant(study, name)]


def _is_constant(study: Study, name: str) -> bool:
    is_plain = isinstance(study.model._network.sources[name], float)
    return is_plain and not any(name in scenario["do"] for scenario in study.scenarios.values())


def loss_table(study: Study) -> TextTable:
    extreme = "99.5%" if any(case.is_conditional for case in study.cases) else "1 in 200"
    headings = ["mean", extreme, "TVaR 99%", "median", "std dev"]
    return _by_node(
        study, _numeric(study, True), headings, lambda m: [m.mean(), m.ppf(0.995), m.tvar(0.99), m.median(), m.std()]
    )


def tail_tables(study: Study) -> dict[str, TextTable]:
    """A conditional quantile has no return period, so with any evidence the columns are headed by levels."""
    levels = [1 - 1 / period for period in _PERIODS]
    headings = [f"1 in {period:,}" for period in _PERIODS]
    if any(case.is_conditional for case in study.cases):
        headings = [f"{100 * level:g}%" for level in levels]
    nodes = [name for name in main_nodes(study) if name in study.losses]
    return {
        "Value at risk (quantiles)": _by_node(study, nodes, headings, lambda m: m.ppf(levels).tolist()),
        "TVaR (the mean beyond each quantile)": _by_node(study, nodes, headings, lambda m: m.tvar(levels).tolist()),
    }


def number_table(study: Study) -> TextTable:
    headings = ["mean", "5%", "95%", "median", "std dev"]
    return _by_node(study, _numeric(study, False), headings, lambda m: [m.mean(), *m.ppf([0.05, 0.95, 0.5]), m.std()])


def label_tables(study: Study) -> Iterator[TextTable]:
    """One table with a column for each case or, for many cases, a table for each node with a row for each."""
    cases, rows = study.cases, []
    for name in study.nodes:
        labels = study.model.labels(name) or ()
        cells = [[percentage(case.result[name].pmf(label)) for label in labels] for case in cases]
        if labels and len(cases) > _MOST_SIDE_BY_SIDE:
            yield TextTable(
                [name, *labels], [[_flagged(c.name, c, name), *r] for c, r in zip(cases, cells, strict=True)]
            )
        elif labels:
            flagged = max((_flagged(name, case, name) for case in cases), key=len)
            rows += [[flagged], *map(list, zip(labels, *cells, strict=True))]
    yield TextTable(["", *(case.name or "probability" for case in cases)], rows)


def scenario_table(study: Study) -> TextTable:
    rows = []
    for name, scenario in study.scenarios.items():
        chance = chance_of_evidence(study, name)
        rows.append([name, joined(assumptions(scenario), 20) or "nothing", "" if chance is None else odds(chance)])
    return TextTable(["scenario", "assumes that", "chance of its evidence"], rows, names=3)


def data_table(readings: Sequence[DataSummary]) -> TextTable:
    rows = [
        [f"{each.name}, {each.part}", f"{each.rows:,}", *(f"{figure:,.13g}" for figure in each[-3:])]
        for each in readings
    ]
    return TextTable(["data read", "rows", "sum", "least", "greatest"], rows)


def error_table(study: Study) -> TextTable:
    rows = []
    for case in study.cases:
        worst = max(study.nodes, key=lambda name: case.result[name].error)
        error = case.result[worst].error
        rows.append([_flagged(case.name or "all figures", case, worst), format_error(error), worst, case.result.method])
    return TextTable(["", "largest error", "in", "method"], rows, names=4)


def definition_table(study: Study) -> TextTable:
    model = study.model
    written = model._origin.written if model._origin else {}

    def shown(name: str, source: Any) -> str:
        brief = _LONG_LIST.sub(
            lambda match: f"[{match[0].count(',') + 1:,} values]", written.get(name) or spell(source)
        )
        return shortened(" ".join(brief.split()), _LONGEST_EXPRESSION)

    groups = dict.fromkeys(model._network.groups.get(name, (name,)) for name in model.names)
    rows = [[joined(list(names), 12), shown(names[0], model._network.sources[names[0]])] for names in groups]
    for name, observation in model._definitions().observations.items():
        text = shown(name, model._network.observed[name].distribution)
        rows.append([name, f"{observation.values.size:,} observations of {text}"])
    return TextTable(["node", "definition"], rows, names=2)
