"""The `pyddbp` command. Whatever goes wrong ends in one message and an exit status."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

from pyddbp._commands import console
from pyddbp._commands.console import Status
from pyddbp._commands.options import make_parser
from pyddbp._commands.run import load_model, run
from pyddbp._errors import Error, ModelError
from pyddbp._io.outputs import check_output
from pyddbp._report.figures import data_table

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or with the process's own, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: console.tell("warning", str(message))
            return int(_dispatch(arguments))
    except KeyboardInterrupt:
        console.tell("stopped", "interrupted")
        return Status.INTERRUPTED
    except BrokenPipeError:
        return Status.PIPE_CLOSED
    except ModelError as error:
        return _fail(str(error), Status.BAD_INPUT)
    except Error as error:
        return _fail(str(error), Status.NO_ANSWER)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), Status.BAD_INPUT)
    except MemoryError:
        return _fail("out of memory; try a lower --max-memory, a larger --rtol or fewer nodes in --query")
    except Exception as error:
        if os.environ.get("PYDDBP_TRACEBACK"):
            raise
        return _fail(f"a defect in pyddbp ({error!r}); please report it, with the output under PYDDBP_TRACEBACK=1")


def _fail(message: str, status: Status = Status.NO_ANSWER) -> Status:
    console.tell("error", message)
    return status


def _dispatch(arguments: Sequence[str] | None) -> int:
    try:
        options = make_parser().parse_args(arguments)
    except SystemExit as stop:
        console.write("")
        return int(stop.code or 0)
    return {"check": _check, "convert": _convert, "example": _example}.get(options.command, run)(options)


def _check(options: argparse.Namespace) -> Status:
    model = load_model(options)
    for name in model.scenarios:
        try:
            model._question(scenario=name)
        except ModelError as error:
            raise ModelError(f"scenario {name!r}: {error}") from None
    if model._origin and model._origin.readings:
        console.write(f"{data_table(model._origin.readings).as_text()}\n\n")
    console.write(f"{model.explain()}\n")
    return Status.SUCCESS


def _convert(options: argparse.Namespace) -> Status:
    if Path(options.output).suffix.lower() not in (".toml", ".bif"):
        raise ModelError(f"{options.output}: give a name that ends in .toml, or for a discrete model in .bif")
    model = load_model(options)
    check_output(options.output, model)
    model.save(options.output)
    return Status.SUCCESS


def _example(options: argparse.Namespace) -> Status:
    console.write(resources.files("pyddbp").joinpath("example.toml").read_text("utf-8"))
    return Status.SUCCESS


if __name__ == "__main__":
    sys.exit(main())
