"""The analyses on the command line, and the files that commands read and write."""

import csv
import io
import json
import os
from pathlib import Path

import pytest
from scipy import stats

import pyddbp as bp
from pyddbp._commands.flags import with_flags
from pyddbp.cli import main

MODEL = """format = 1
[nodes]
size = 1
cover = "Categorical(none=0.5, full=0.5)"
a = "size * Normal(10, 3)"
b = "Normal(20, 4)"
total = "a + b"
"=profit" = "switch(cover, none=0, full=1) + size * (3 - size)"
[scenarios.double]
do = { size = 2 }
[scenarios.usual]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(MODEL)
    Path("claims.csv").write_text("Loss\n100\n2500.5\n40\n")
    Path("data.toml").write_text("format = 1\n[nodes]\nx = \"Empirical(column('claims.csv', 'Loss'))\"")

    def call(line, *more, status=0):
        found = main([*line.split(), *more])
        output = capsys.readouterr()
        assert found == status, output.err
        return output

    return call


def contribution(mean, variance, total_variance, p):
    return mean + variance / total_variance**0.5 * stats.norm.pdf(stats.norm.ppf(p)) / (1 - p)


def test_allocate(run):
    data = json.loads(run("allocate m.toml total --level 0.9 --json").out)
    expected = {"a": contribution(10, 9, 25, 0.9), "b": contribution(20, 16, 25, 0.9)}
    assert data["contributions"] == pytest.approx(expected, rel=1e-3) and data["converged"]
    data = json.loads(run("allocate m.toml total b a --distortion wang=0.5 --json").out)
    assert data["distorted_mean"] == pytest.approx(32.5, rel=1e-3) and list(data["contributions"]) == ["b", "a"]


def test_an_analysis_in_each_scenario(run):
    text = run("allocate m.toml total --scenario double --scenario usual --csv").out
    found = {(row["scenario"], row["part"]): float(row["contribution"]) for row in csv.DictReader(io.StringIO(text))}
    assert found["double", "a"] == pytest.approx(contribution(20, 36, 52, 0.99), rel=1e-3) and len(found) == 4


def test_sensitivity(run):
    output = run("sensitivity m.toml total --rtol 0.01 --plot p.svg")
    assert output.out.index("\nb ") < output.out.index("\na ") and "mean of total" in Path("p.svg").read_text("utf-8")


def test_optimize(run):
    line = "optimize m.toml --decision size=0:3 --decision cover=none,full --json --maximize mean(node('=profit'))"
    data = json.loads(run(line, "--subject-to", "size <= 1.25").out)
    assert data["choice"] == {"size": pytest.approx(1.25, abs=0.01), "cover": "full"}
    assert data["value"] == pytest.approx(1 + 1.25 * 1.75, rel=2e-3)


def test_a_workbook(run):
    openpyxl = pytest.importorskip("openpyxl")
    run("run m.toml --evidence b>20 --allocate total --xlsx out.xlsx --rtol 0.01")
    book = openpyxl.load_workbook("out.xlsx")
    assert book.sheetnames == ["Allocation of total", "Results", "Questions"]
    rows = {row[0].value: row for row in book["Results"].iter_rows()}
    assert rows["b"][3].value == pytest.approx(20 + 8 * stats.norm.pdf(0), rel=0.01)
    assert rows["=profit"][0].data_type == "s" and book["Questions"]["C2"].value == pytest.approx(0.5, rel=0.01)


def test_what_was_read_is_shown(run):
    figures = ["3", "2,640.5", "40", "2,500.5"]
    assert run("run data.toml").out.split()[-4:] == figures == run("run data.toml --csv").err.split()[-4:]
    assert run("check data.toml").out.splitlines()[1].split()[-4:] == figures
    (read,) = json.loads(run("run data.toml --json").out)["data"]
    assert list(read.values()) == ["claims.csv", "column 'Loss'", 3, 2640.5, 40, 2500.5]


@pytest.mark.parametrize("flag", ["--report", "--xlsx", "--plot"])
@pytest.mark.parametrize("name", ["claims.csv", "./data.toml", "link.html"])
def test_no_output_overwrites_an_input(run, flag, name):
    os.link("claims.csv", "link.html")
    before = Path(name).read_bytes()
    assert "overwrite" in run(f"run data.toml {flag} {name}", status=2).err
    assert Path(name).read_bytes() == before


def test_nor_does_python(run):
    model = bp.load("data.toml")
    for write in (model.save, model.report, bp.load("m.toml").save):
        with pytest.raises(bp.ModelError, match="overwrite"):
            write("claims.csv")


def test_the_options_of_a_table_of_scenarios_are_flags(run):
    Path("s.csv").write_text("scenario;do(size)\nbig;1.500\n")
    assert "Give --decimal '.' or" in run("run m.toml --scenarios s.csv", status=2).err
    data = json.loads(run("run m.toml --scenarios s.csv --decimal , --query a --json").out)
    assert data["scenarios"]["big"]["nodes"]["a"]["mean"] == pytest.approx(15000)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run m.toml --report x.pdf", "ends in .html"),
        ("run m.toml --xlsx x.csv", "ends in .xlsx"),
        ("run m.toml --threads 0", "--threads must"),
        ("run m.toml --query tot", "In --query,"),
        ("run m.toml --network a", "--network 'a' applies"),
        ("allocate m.toml total --level 99", "a --level between"),
        ("allocate m.toml total --distortion wang", "like wang=0.5"),
        ("optimize m.toml --decision size=1,000:2,000 --minimize mean(a)", "no commas inside"),
        ("optimize m.toml --decision size=1:2", "--minimize"),
    ],
)
def test_bad_usage(run, line, message):
    assert message in run(line, status=2).err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Node 'rtol' is short of rtol=0.001.", "Node 'rtol' is short of --rtol 0.001."),
        ("Query fewer nodes, or raise max_memory.", "Name fewer nodes in --query, or raise --max-memory."),
        ("a/max_memory/rtol.toml: try method='sample'.", "a/max_memory/rtol.toml: try --method sample."),
        ("Pick one with network= from 'a', 'b'.", "Pick one with --network from 'a', 'b'."),
    ],
)
def test_messages_name_flags(message, expected):
    assert with_flags(message) == expected
