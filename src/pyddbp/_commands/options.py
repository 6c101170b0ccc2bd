"""The command line's options."""

from __future__ import annotations

import argparse

from pyddbp import __version__
from pyddbp._engines.interface import DEFAULT_MAX_MEMORY, METHODS

_STATUSES = (
    "Exit status: 0 success, 1 the question has no answer or passed a limit, 2 bad usage or a bad file, "
    "3 answered but not converged."
)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pyddbp",
        description="Bayesian risk aggregation. To start: pyddbp example > example.toml; pyddbp run example.toml",
        epilog=_STATUSES,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pyddbp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def model_command(name: str, purpose: str, model: str = "MODEL") -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=_STATUSES, allow_abbrev=False)
        command.add_argument("model", metavar=model, help="a .toml, .cmpx or .bif file, or one that pyAgrum reads")
        command.add_argument("--network", metavar="NAME", help="the network to use, in a .cmpx file with several")
        return command

    _add_run_options(model_command("run", "answer a question"))
    allocate = model_command("allocate", "share a total's TVaR among its parts")
    allocate.add_argument("total", metavar="TOTAL", help="the node that is the sum of the parts")
    allocate.add_argument("parts", metavar="PART", nargs="*", default=[], help="by default, the nodes that it names")
    allocate.add_argument("--distortion", metavar="NAME=X", help="share a price in place of the TVaR, as in wang=0.5")
    _add_run_options(allocate)
    sensitivity = model_command("sensitivity", "rank a node's causes by how far they move it")
    sensitivity.add_argument("target", metavar="TARGET", help="the node whose causes are ranked")
    _add_run_options(sensitivity)
    optimize = model_command("optimize", "find the best choice of some nodes")
    _add_decision_options(optimize)
    _add_run_options(optimize)
    model_command("check", "validate a model, and show the data that it reads and the plan")
    convert = model_command("convert", "save a model as TOML, or a discrete one as BIF", "IN")
    convert.add_argument("output", metavar="OUT", help="a name that ends in .toml or .bif")
    commands.add_parser("example", help="print a small model file")
    return parser


def _add_decision_options(optimize: argparse.ArgumentParser) -> None:
    problem = optimize.add_argument_group("the decision")
    purpose = "a range such as retention=50:500, or a list such as cover=none,basic,full; may be repeated"
    problem.add_argument("--decision", action="append", required=True, metavar="NAME=CHOICES", help=purpose)
    sense = problem.add_mutually_exclusive_group(required=True)
    sense.add_argument("--minimize", metavar="OBJECTIVE", help="arithmetic on mean, std, quantile and tvar of nodes")
    sense.add_argument("--maximize", metavar="OBJECTIVE", help="such as 'mean(profit) - 0.1 * tvar(net, 0.99)'")
    purpose = "such as 'quantile(net, 0.995) <= 2000'; may be repeated"
    problem.add_argument("--subject-to", action="append", default=[], metavar="LIMIT", help=purpose)


def _add_run_options(run: argparse.ArgumentParser) -> None:
    question = run.add_argument_group("the question")
    for flag, value, purpose in (
        ("--evidence", "FINDING", "such as year=dry or 'total>750', in quotes; may be repeated"),
        ("--do", "NAME=VALUE", "set a node by intervention; may be repeated"),
        ("--scenario", "NAME", "a scenario of the model file; repeat it to compare several"),
        ("--query", "NAME", "a node to report (default: all); may be repeated"),
    ):
        question.add_argument(flag, action="append", default=[], metavar=value, help=purpose)
    question.add_argument("--scenarios", metavar="FILE.csv", help="a table of scenarios to compare")
    question.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of that table")
    question.add_argument("--encoding", metavar="NAME", help="its code page, such as cp1251, if it is not UTF-8")
    question.add_argument("--sheet", metavar="NAME", help="its sheet, in a workbook with several")

    more = run.add_argument_group("analyses")
    more.add_argument(
        "--level", "-p", type=float, default=0.99, metavar="P", help="where the tail begins (default: 0.99)"
    )
    for flag, value, purpose in (
        ("--allocate", "TOTAL", "also share this total's TVaR among the nodes that it names; may be repeated"),
        ("--sensitivity", "TARGET", "also rank this node's causes; may be repeated"),
    ):
        more.add_argument(flag, action="append", default=[], metavar=value, help=purpose)

    work = run.add_argument_group("the work")
    work.add_argument("--method", choices=METHODS, default="auto", help="the engine (default: auto)")
    work.add_argument("--rtol", type=float, default=1e-3, metavar="X", help="the accuracy asked for (default: 0.001)")
    work.add_argument("--max-memory", default=DEFAULT_MAX_MEMORY, metavar="SIZE", help="such as 500MB (default: 2GB)")
    work.add_argument("--threads", type=int, metavar="N", help="the most threads to use (default: one a core)")

    output = run.add_argument_group("the output")
    form = output.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print JSON in place of the table")
    form.add_argument("--csv", action="store_true", help="print CSV in place of the table")
    output.add_argument("--plot", metavar="FILE", help="also draw the answer, to a .png, .svg or .pdf file")
    output.add_argument("--report", metavar="FILE.html", help="also write a self-contained page")
    output.add_argument("--xlsx", metavar="FILE.xlsx", help="also write the tables as a workbook")
    output.add_argument("--title", metavar="TEXT", help="the title of the report")
    losses = "a node that the report gives return periods (default: those that look like losses); may be repeated"
    output.add_argument("--loss", action="append", default=[], metavar="NAME", help=losses)
