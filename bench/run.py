"""Run the benchmarks and print their tables. docs/benchmarks.md describes them."""

from __future__ import annotations

import argparse
import importlib
import os
import sys
import time
from pathlib import Path

SECTIONS = ("budgets", "peers", "dense", "portfolios", "thesis", "scaling", "draws", "kernel_speed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all), or tune")
    parser.add_argument("--shared", type=Path, help="a folder with the reference cases/ and data/bnlearn")
    parser.add_argument("--baseline", type=Path, help="a folder that holds another build of pyddbp, for draws")
    parser.add_argument("--write", action="store_true", help="put the tables and the plot into docs/")
    parser.add_argument("--quick", action="store_true", help="fewer repeats, and at most 20 dense variables")
    parser.add_argument("--only", default="", help="in budgets and peers, only the jobs with this in their names")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - {*SECTIONS, "tune"}:
        parser.error(f"there is no section {unknown.pop()!r}; choose from {', '.join(SECTIONS)}")
    if arguments.only and arguments.write:
        parser.error("--write needs whole tables, so it cannot go with --only")
    if arguments.shared and not arguments.shared.is_dir():
        parser.error(f"{arguments.shared} is not a folder")

    # Before NumPy loads: BLAS's idle threads would compete with whichever job is timed next.
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from suite.options import Options
    from suite.report import machine, write

    options = Options(arguments.shared, arguments.write, arguments.quick, arguments.only, arguments.baseline)
    print(machine(), flush=True)
    for section in arguments.sections or SECTIONS:
        start = time.perf_counter()
        for table in importlib.import_module(f"suite.{section}").run(options):
            print(f"\n## {table.name}\n\n{table.markdown()}", flush=True)
            if options.write:
                write(table)
        print(f"\n{section} took {time.perf_counter() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
