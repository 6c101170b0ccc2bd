"""`pyddbp run`: put the question, and write out the answer."""

from __future__ import annotations

import argparse
import dataclasses
import warnings
from pathlib import Path
from typing import Any

from pyddbp import __version__
from pyddbp._commands import console
from pyddbp._commands.console import Status
from pyddbp._commands.options import read_evidence, read_interventions
from pyddbp._errors import Error, ModelError
from pyddbp._io.data import read_scenarios
from pyddbp._options import make_settings
from pyddbp._report import formats, gallery, page
from pyddbp._report.progress import ProgressBar
from pyddbp._report.study import Study
from pyddbp._results.result import Result
from pyddbp.model import Model, load

#: A prior is only drawn, and the eye sees no more than this.
_PRIOR_RTOL = 0.01


def load_model(options: argparse.Namespace) -> Model:
    return load(options.model, network=options.network)


def run(options: argparse.Namespace) -> Status:
    given = {"evidence": read_evidence(options.evidence), "do": read_interventions(options.do)}
    _check_outputs(options)
    model = load_model(options)
    scenarios = {
        name: {kind: {**scenario.get(kind, {}), **values} for kind, values in given.items()}
        for name, scenario in _chosen_scenarios(model, options).items()
    }
    study = _study(model, scenarios, options)

    show = formats.as_json if options.json else formats.as_csv if options.csv else formats.as_text
    try:
        console.write(show(study) + "\n", is_data=options.csv)
    except BrokenPipeError:
        # Someone who pipes the table into `head` still wants the files.
        _write_files(study, options)
        raise
    for name, message in study.failures.items():
        console.tell("error", f"scenario {name!r}: {message}")
    _write_files(study, options)
    if study.failures:
        return Status.NO_ANSWER
    return Status.SUCCESS if all(result.converged for result in study.results.values()) else Status.NOT_CONVERGED


def _image_format(name: str) -> str:
    return Path(name).suffix.lower().removeprefix(".")


def _check_outputs(options: argparse.Namespace) -> None:
    if options.plot is None and options.report is None:
        return
    known = gallery.image_formats()
    if options.plot is not None:
        if _image_format(options.plot) not in known:
            raise ModelError(f"--plot {options.plot!r}: give a name that ends in one of .{', .'.join(known)}")
        console.check_writable(options.plot, options.model, options.scenarios)
    if options.report is not None:
        console.check_writable(options.report, options.model, options.scenarios, options.plot)


def _chosen_scenarios(model: Model, options: argparse.Namespace) -> dict[str, Any]:
    for name in options.scenario:
        if name not in model.scenarios:
            remedy = f"use one of {', '.join(map(repr, model.scenarios))}" if model.scenarios else "it has none"
            raise ModelError(f"{options.model} has no scenario {name!r}; {remedy}")
    chosen = {name: model.scenarios[name] for name in options.scenario}
    if options.scenarios is None:
        return chosen or {"": {}}
    table = read_scenarios(options.scenarios, model)
    for name in chosen.keys() & table.keys():
        raise ModelError(f"{options.scenarios} and --scenario both give a scenario {name!r}; rename it in the table")
    return chosen | table


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in ("method", "rtol", "max_memory", "threads")}
    return settings | {"query": options.query or None}


def _study(model: Model, scenarios: dict[str, dict[str, Any]], options: argparse.Namespace) -> Study:
    is_batch = options.scenarios is not None or len(scenarios) > 1
    settings = _settings(options)
    if is_batch:
        # A mistake that all the scenarios share is bad usage, and not a failure of each.
        make_settings(options.rtol, options.max_memory, options.threads)
        model._question(read_evidence(options.evidence), settings["query"], read_interventions(options.do))
    # The warnings wait until the progress bar has gone.
    with warnings.catch_warnings(record=True) as caught, ProgressBar() as progress:
        warnings.simplefilter("always", UserWarning)
        if is_batch:
            outcomes = dict(model.infer_many(scenarios, progress=progress, **settings))
        else:
            outcomes = {name: model.infer(**asked, progress=progress, **settings) for name, asked in scenarios.items()}
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        console.tell("warning", message)
    title = Path(options.model).name + ("" if is_batch or not options.scenario else f": {options.scenario[0]}")
    return Study(title, model, scenarios, outcomes, is_batch)


def _prior(study: Study, options: argparse.Namespace) -> Result | None:
    scenario = next(iter(study.scenarios.values()))
    if study.is_batch or not scenario["evidence"]:
        return None
    settings = _settings(options)
    settings.update(query=gallery.pictured_nodes(study), rtol=max(study.only.rtol, _PRIOR_RTOL))
    try:
        with warnings.catch_warnings(action="ignore"), ProgressBar() as progress:
            return study.model.infer(do=scenario["do"], progress=progress, **settings)
    except Error as error:
        console.tell("warning", f"the pictures show no prior: {error}")
        return None


def _write_files(study: Study, options: argparse.Namespace) -> None:
    if options.plot is None and options.report is None:
        return
    study = dataclasses.replace(study, prior=_prior(study, options))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if options.plot is not None:
            console.save(options.plot, gallery.image_bytes(gallery.overview(study), _image_format(options.plot)))
        lacks_letters = any("Glyph" in str(warning.message) for warning in caught)
        if options.report is not None:
            console.save(options.report, page.as_html(study, __version__).encode("utf-8", "xmlcharrefreplace"))
    if lacks_letters and _image_format(options.plot) != "svg":
        console.tell("warning", "the picture's font lacks some letters of the names; an .svg file will show them")
    for note in gallery.left_out(study) if options.plot is not None else ():
        console.tell("note", note)
