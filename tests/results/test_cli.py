"""The command line, from its arguments to its output and exit status."""

import csv
import io
import json
import math
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

import pyddbp as bp
from pyddbp.cli import main

MODEL = """format = 1
[nodes]
year = "Categorical(normal=0.8, dry=0.2)"
loss = "Exponential(mean=switch(year, normal=1, dry=2))"
[scenarios.bad]
evidence = { loss = { above = 3 } }
[scenarios.never]
evidence = { loss = -1 }
"""
ODD_NAMES = """format = 1
[nodes]
"<script>Łódź $^$" = "Categorical({'=1+1': 0.5, '<i>a, b': 0.5})"
"""


def chance_of_dry(low, high=math.inf):
    dry, normal = (math.exp(-low / mean) - math.exp(-high / mean) for mean in (2, 1))
    return 0.2 * dry / (0.2 * dry + 0.8 * normal)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(MODEL)
    Path("odd.toml").write_text(ODD_NAMES, encoding="utf-8")


@pytest.fixture
def run(capsys):
    def call(line, status=0):
        found = main(line.split())
        output = capsys.readouterr()
        assert found == status, output.err
        return output

    return call


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_table(run):
    output = run("run m.toml")
    assert "converged" in output.out and "TVaR 99%" in output.out and output.err == ""


def test_two_bounds_make_a_range(run):
    data = strict_json(run("run m.toml --evidence loss>1 --evidence loss<=2 --query year --json").out)
    assert list(data) == ["method", "converged", "log_evidence", "nodes"] and list(data["nodes"]) == ["year"]
    assert data["nodes"]["year"]["probabilities"]["dry"] == pytest.approx(chance_of_dry(1, 2), abs=1e-3)


def test_intervention(run):
    loss = strict_json(run("run m.toml --do year=dry --json --threads 1 --max-memory 200MB").out)["nodes"]["loss"]
    assert loss["quantiles"]["0.995"] == pytest.approx(2 * math.log(200), rel=1e-3)
    assert loss["tvar"]["0.99"] == pytest.approx(2 + 2 * math.log(100), rel=1e-3)


def test_json_spells_out_what_is_not_finite(run):
    Path("wild.toml").write_text('format = 1\n[nodes]\nx = "Pareto(0.8, 1)"\nt = "StudentT(1, 0, 1)"')
    nodes = strict_json(run("run wild.toml --json").out)["nodes"]
    assert (nodes["x"]["mean"], nodes["t"]["mean"]) == ("inf", "nan")


def test_csv_keeps_text_from_being_a_formula(run):
    rows = list(csv.DictReader(io.StringIO(run("run odd.toml --csv").out.lstrip("\ufeff"))))
    assert [(row["label"], row["probability"]) for row in rows] == [("'=1+1", "0.5"), ("<i>a, b", "0.5")]


def test_a_failed_scenario_keeps_its_place(run):
    both = "run m.toml --scenario never --scenario bad"
    scenarios = strict_json(run(f"{both} --json", 1).out)["scenarios"]
    assert list(scenarios) == ["never", "bad"] and "failure" in scenarios["never"]
    assert scenarios["bad"]["nodes"]["year"]["probabilities"]["dry"] == pytest.approx(chance_of_dry(3), abs=1e-3)
    assert "FAILED" in run(both, 1).out
    assert next(csv.DictReader(io.StringIO(run(f"{both} --csv", 1).out)))["failure"]


def test_a_table_of_scenarios(run):
    Path("s.csv").write_text("scenario,loss\n" + "".join(f"over {level},>{level}\n" for level in range(1, 9)))
    lines = [line.split() for line in run("run m.toml --scenarios s.csv --query year").out.splitlines()]
    assert lines[-1][:2] == ["over", "8"] and float(lines[-1][-1]) == pytest.approx(chance_of_dry(8), abs=1e-3)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "usage"),
        ("run missing.toml", 2, "missing.toml"),
        ("run m.toml --json --csv", 2, "not allowed"),
        ("run m.toml --evidence los>1", 2, "loss"),
        ("run m.toml --evidence loss", 2, "total>750"),
        ("run m.toml --evidence loss>1 --evidence loss>2", 2, "already has evidence"),
        ("run m.toml --do loss>=1", 2, "sets one value"),
        ("run m.toml --scenario worse", 2, "'bad'"),
        ("run m.toml --scenario bad --scenario never --rtol 2", 2, "--rtol must"),
        ("run m.toml --plot x.doc", 2, ".png"),
        ("run m.toml --report nowhere/r.html", 2, "no folder"),
        ("run m.toml --report m.toml", 2, "overwrite"),
        ("convert m.toml m.bif", 2, "'loss' has no bound"),
        ("run m.toml --scenario never", 1, "loss"),
        ("run m.toml --method ddjt --max-memory 10", 1, "--max-memory"),
    ],
)
def test_failures(run, line, status, message):
    output = run(line, status)
    assert message in output.err and output.out == ""


def test_not_converged(run, monkeypatch):
    monkeypatch.setattr(bp.Marginal, "error", 0.5)
    output = run("run m.toml --json --method ddjt", 3)
    assert strict_json(output.out)["converged"] is False and "warning" in output.err


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt, 130), (MemoryError, 1), (ZeroDivisionError, 1)])
def test_no_traceback(run, monkeypatch, error, status):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(bp.Model, "infer", fail)
    assert len(run("run m.toml", status).err.splitlines()) == 1


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert "pip install matplotlib" in run("run m.toml --plot p.png", 2).err


def test_a_console_without_unicode(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert main(["run", "odd.toml"]) == 0
    assert b"\\u0141\xf3d" in console.buffer.getvalue()


def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    ended = subprocess.run([sys.executable, "-m", "pyddbp", "example"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (ended.returncode, ended.stderr) == (141, b"")


def test_the_example_runs_checks_and_converts(run):
    Path("e.toml").write_text(run("example").out)
    total = strict_json(run("run e.toml --json").out)["nodes"]["total"]
    assert total["mean"] == pytest.approx(197.5 * math.exp(0.8 + 0.7**2 / 2), rel=1e-4)
    assert run("check e.toml").out.strip() == bp.load("e.toml").explain().strip()
    run("convert e.toml copy.toml")
    assert bp.load("copy.toml") == bp.load("e.toml")
    assert run("--version").out == f"pyddbp {bp.__version__}\n"


def test_convert_leaves_its_input_alone(run):
    text = run("example").out
    Path("e.toml").write_text(text)
    assert "give another name" in run("convert e.toml ./e.toml", status=2).err
    assert Path("e.toml").read_text() == text


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_report_and_plot(run):
    run("run m.toml --scenario bad --report r.html --plot p.svg")
    page = Page("r.html")
    assert "is above 3" in page.text and "Exponential" in page.text and "Converged" in page.text
    assert "img" in page.tags and all(address.startswith(("data:", "#")) for address in page.addresses)
    assert ">prior<" in Path("p.svg").read_text("utf-8")


def test_names_stay_text_in_the_report(run):
    run("run odd.toml --report r.html")
    page = Page("r.html")
    assert not page.tags & {"script", "i"} and "<script>Łódź $^$" in page.text
