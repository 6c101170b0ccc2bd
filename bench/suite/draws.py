"""The sampler's time for each draw, beside that of another build, such as the last release."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from suite.options import Options, Skipped
from suite.report import Table, verdict

_MODELS = {"twenty_lines": "total", "cash_flows": "npv", "project_network": "end"}
_SPEED_UP, _ON_TWO_THREADS = 5, 1.6
#: Both builds grow the same sample of plain points, and the quickest of its last doublings counts.
_SCRIPT = """
import sys, time
import numpy, pyddbp
from pyddbp._engines.interface import Settings
from pyddbp._engines.sampler.sample import Sample
numpy.seterr(all="ignore")
sample, times = Sample(pyddbp.load(sys.argv[1])._question(None, sys.argv[2]), Settings(threads=int(sys.argv[3]))), []
while sample.size < 1 << 20:
    size, start = sample.size, time.perf_counter()
    sample.grow()
    times.append((time.perf_counter() - start) / (sample.size - size))
print(1e9 * min(times[-3:]))
"""


def _nanoseconds(model: Path, node: str, threads: int, build: Path | None = None) -> float:
    environment = os.environ | ({"PYTHONPATH": str(build)} if build else {})
    return float(subprocess.check_output([sys.executable, "-c", _SCRIPT, model, node, str(threads)], env=environment))


def run(options: Options) -> Iterator[Table]:
    columns = "Model", "Baseline (ns)", "One thread (ns)", "Ratio", "Verdict", "Two threads (ns)", "Ratio", "Verdict"
    table = Table("draws", columns)
    for name, node in _MODELS.items():
        try:
            model = options.data(f"cases/models/{name}.toml")
            if options.baseline is None:
                raise Skipped("skipped: needs --baseline")
        except Skipped as reason:
            table.add(name, reason)
            continue
        old = _nanoseconds(model, node, 1, options.baseline)
        one, two = (_nanoseconds(model, node, threads) for threads in (1, 2))
        gain, again = old / one, one / two
        table.add(name, old, one, gain, verdict(gain >= _SPEED_UP), two, again, verdict(again >= _ON_TWO_THREADS))
    yield table
