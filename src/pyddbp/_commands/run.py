"""`pyddbp run` and the analyses: put the questions, and write out the answers."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyddbp._analysis import studies
from pyddbp._commands import console
from pyddbp._commands.console import Status
from pyddbp._commands.flags import with_table_flags
from pyddbp._commands.values import read_analyses, read_evidence, read_interventions
from pyddbp._errors import ModelError, warn_of_data
from pyddbp._io.outputs import check_output, check_page, write_output
from pyddbp._options import make_settings
from pyddbp._report import formats, gallery, page, workbook
from pyddbp._report.figures import data_table
from pyddbp._report.progress import ProgressBar
from pyddbp._report.study import Study
from pyddbp.model import Model, load


def load_model(options: argparse.Namespace) -> Model:
    return load(options.model, network=options.network)


def run(options: argparse.Namespace) -> Status:
    given = read_evidence(options.evidence), read_interventions(options.do)
    make_settings(options.rtol, options.max_memory, options.threads)
    model = load_model(options)
    _check_outputs(model, options)
    is_batch = options.scenarios is not None or len(set(options.scenario)) > 1
    study = studies.begin(model, _scenarios(model, options), *given, is_batch=is_batch, title=options.title)
    query, losses = options.query or None, studies.named_losses(model, options.loss or None)
    model._question(query=query)
    is_run = options.command == "run"
    with _working(options) as settings:
        study = studies.analyse(study, model, read_analyses(model, options), settings)
        if is_run or options.report or options.xlsx:
            study = studies.answer(study, model, query, settings)
        if (is_run and options.plot) or options.report or options.xlsx:
            study = studies.compare(study, model, losses, settings)

    show = formats.as_json if options.json else formats.as_csv if options.csv else formats.as_text
    try:
        console.write(show(study, with_results=is_run) + "\n", is_data=options.csv)
    except BrokenPipeError:
        # Someone who pipes the table into `head` still wants the files.
        _write_files(study, options)
        raise
    if options.csv and study.readings:
        console.tell("note", "\n" + data_table(study.readings).as_text())
    for name, message in study.failures.items():
        console.tell("error", f"scenario {name!r}: {message}")
    _write_files(study, options)
    return Status.NO_ANSWER if study.failures else Status.SUCCESS if study.converged else Status.NOT_CONVERGED


def _image_format(name: str) -> str:
    return Path(name).suffix.lower().removeprefix(".")


def _check_outputs(model: Model, options: argparse.Namespace) -> None:
    outputs = [name for name in (options.plot, options.report, options.xlsx) if name is not None]
    for position, name in enumerate(outputs):
        check_output(name, model, options.scenarios, *outputs[:position])
    if options.plot is not None or options.report is not None:
        known = gallery.image_formats()
        if options.plot is not None and _image_format(options.plot) not in known:
            raise ModelError(f"--plot {options.plot!r}: give a name that ends in one of .{', .'.join(known)}")
    if options.report is not None:
        check_page(options.report)
    if options.xlsx is not None:
        workbook.require_openpyxl()
        if Path(options.xlsx).suffix.lower() != ".xlsx":
            raise ModelError(f"--xlsx {options.xlsx!r}: give a name that ends in .xlsx")


def _scenarios(model: Model, options: argparse.Namespace) -> dict[str, Any]:
    chosen = {name: model._scenario(name) for name in options.scenario}
    if options.scenarios is None:
        return chosen
    from pyddbp._io.data import read_scenarios

    how = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = read_scenarios(options.scenarios, model, **how)
    except ModelError as error:
        raise ModelError(with_table_flags(str(error))) from None
    for warning in caught:
        warn_of_data(with_table_flags(str(warning.message)))
    for name in chosen.keys() & table.keys():
        raise ModelError(f"{options.scenarios} and --scenario both give a scenario {name!r}; rename it in the table")
    return chosen | table


@contextmanager
def _working(options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Give the options of `infer`, with a progress bar. The warnings wait until it has gone."""
    settings = {name: getattr(options, name) for name in ("method", "rtol", "max_memory", "threads")}
    with warnings.catch_warnings(record=True) as caught, ProgressBar() as progress:
        warnings.simplefilter("always", UserWarning)
        yield settings | {"progress": progress}
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        console.tell("warning", message)


def _write_files(study: Study, options: argparse.Namespace) -> None:
    if options.plot is not None:
        with warnings.catch_warnings(record=True, action="always") as caught:
            figure = gallery.overview(study) if options.command == "run" else gallery.analyses(study)
            write_output(options.plot, gallery.image_bytes(figure, _image_format(options.plot)))
        if any("Glyph" in str(warning.message) for warning in caught) and _image_format(options.plot) != "svg":
            console.tell("warning", "the picture's font lacks some letters of the names; an .svg file will show them")
        for note in gallery.left_out(study) if options.command == "run" else ():
            console.tell("note", f"{note} Choose with --query and --scenario.")
    if options.report is not None:
        write_output(options.report, page.as_bytes(study))
    if options.xlsx is not None:
        write_output(options.xlsx, workbook.as_xlsx(study))
