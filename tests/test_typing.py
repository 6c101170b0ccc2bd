"""What an editor knows of the public interface: signatures, types and the reference page."""

import inspect
import re
import runpy
from pathlib import Path

import pytest

import pyddbp as bp
from pyddbp._laws.families import FAMILIES

ROOT = Path(__file__).parent.parent
#: No public signature needs these packages, and reading them would take most of the time.
SETTINGS = """
[mypy]
[mypy-numpy.*,scipy.*,matplotlib.*,pandas.*,pyddbp._analysis.*,pyddbp._engines.*,pyddbp._io.*,pyddbp._report.*]
follow_imports = skip
follow_imports_for_stubs = true
"""
START = """
import numpy as np
import pyddbp as bp
from typing import assert_type
model = bp.Model()
x = model.infer()["x"]
"""
RIGHT = """
bp.Normal(model["x"] + 1, var=np.ones(3))
bp.Poisson(x)
assert_type(x.ppf(0.995), float)
assert_type(x.interval(0.9), tuple[float, float])
x.stop_loss([1, 2]).sum()
model.allocate("x", ["a", "b"], 0.99, rtol=0.01, scenario="dry")
model.sensitivity("x", 0.99, causes=["a"])
"""
WRONG = """
bp.Normal(men=0, sdd=1)
bp.Normal(0, sd=1, var=1)
bp.Exponential(2)
bp.Gamma("two", 1)
bp.Poisson()
x.var(0.995)
x.ppf(0.5).sum()
model.allocate("x", ["a", "b"], 0.99, rtoll=0.01)
model.infer_many(rtol="tight")
"""


def test_mypy_takes_every_spelling_and_rejects_mistakes(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    spellings = "".join(
        f"bp.{name}({', '.join(f'{parameter}=1' for parameter in way.domains)})\n"
        for name, family in FAMILIES.items()
        for way in (family, *family.spellings)
    )
    right = START + RIGHT + spellings
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", "" if "site-packages" in bp.__file__ else str(Path(bp.__file__).parent.parent))
    Path("mypy.ini").write_text(SETTINGS)
    Path("usage.py").write_text(right + WRONG.lstrip())
    report, _, _ = api.run(["usage.py"])
    rejected = {int(line) for line in re.findall(r"^usage.py:(\d+): error", report, re.MULTILINE)}
    assert sorted(rejected) == [right.count("\n") + 1 + line for line in range(len(WRONG.split("\n")) - 2)], report


def test_the_analyses_name_their_options_with_the_defaults_of_infer():
    shared = dict(inspect.signature(bp.Model.infer).parameters)
    for analysis in (bp.Model.allocate, bp.Model.sensitivity, bp.Model.optimize, bp.Model.infer_many):
        own = inspect.signature(analysis).parameters
        for name in shared.keys() - {"query", "scenario"}:
            assert own[name].default == shared[name].default


def test_the_reference_page_is_current():
    script = runpy.run_path(str(ROOT / ".ci" / "reference.py"))
    page = script["PAGE"].read_text(encoding="utf-8")
    assert page == script["page"](), "run python .ci/reference.py"
    assert [name for name in bp.__all__ if f"`{name}" not in page and f"## {name}" not in page] == ["__version__"]
