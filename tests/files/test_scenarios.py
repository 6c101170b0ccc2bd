"""Scenario tables, and findings on the command line."""

import pytest

import pyddbp as bp
from pyddbp._io.data import read_scenarios
from pyddbp._io.findings import parse_finding

CLEAN = "scenario,year,total,claim_count\nbase,,,\nbad,dry,>750.5,\nset,sécheresse,>=1 <1250.25,do(3)\n"
EXPECTED = {
    "base": {"evidence": {}, "do": {}},
    "bad": {"evidence": {"year": "dry", "total": {"above": 750.5}}, "do": {}},
    "set": {"evidence": {"year": "sécheresse", "total": {"at_least": 1, "below": 1250.25}}, "do": {"claim_count": 3}},
}


@pytest.fixture
def read(tmp_path):
    model = bp.Model()
    model.add("year", "Categorical(normal=0.5, dry=0.25, sécheresse=0.25)")
    model.add("grade", bp.Categorical({"None": 0.25, "0.5": 0.25, "2.0": 0.25, ">5": 0.25}))
    model.add("claim_count", "Poisson(3)")
    model.add("total", "Normal(0, 1000)")

    def read(content):
        (tmp_path / "scenarios.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_scenarios(tmp_path / "scenarios.csv", model)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.encode("mac_roman"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        "Stress tests, 2024\n\n" + CLEAN.replace("\n", "\n,,,\n"),
        "Total\n" + CLEAN,
        CLEAN.replace("scenario,year,total,claim_count", "Name,YEAR,Total,Claim count").replace("dry", "Dry"),
        CLEAN.replace("scenario", ""),
        CLEAN.replace("scenario", "Stress"),
        CLEAN.replace("claim_count", "do(claim_count)").replace("do(3)", "3"),
        CLEAN.replace("claim_count", "do:claim_count").replace("do(3)", "=3"),
        CLEAN.replace(">=1 <", "≥ 1 and < "),
        CLEAN.replace("base,,,", "base"),
        CLEAN.replace("base,,,", "base,-,NA,"),
        CLEAN.replace("count\n", "count,Notes\n").replace("(3)\n", "(3),any text\n"),
    ],
)
def test_variants_give_the_clean_result(read, content):
    assert read(content) == EXPECTED


def test_rows_without_names_are_numbered(read):
    assert read("total\n5\n1,5\n") == {
        "scenario 1": {"evidence": {"total": 5}, "do": {}},
        "scenario 2": {"evidence": {"total": 1.5}, "do": {}},
    }


@pytest.mark.parametrize(("cell", "label"), [("None", "None"), ("0,5", "0.5"), ("2", "2.0"), (">5", ">5")])
def test_labels_that_look_like_something_else(read, cell, label):
    assert read(f"name;grade\na;{cell}\n")["a"]["evidence"] == {"grade": label}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("total", "totl"), "line 1.*'totl' is not a node. Did you mean 'total'"),
        ("weather,total\ndry,5\n", "'weather' is not a node"),
        ("loss,year\n750,dry\n", "'loss' is not a node"),
        ("name\na\n", "no column is headed by a node"),
        (CLEAN.replace("dry", "wet"), "line 3, column 'year': 'wet' is not a label.*'normal', 'dry'"),
        (CLEAN.replace(">750.5", "high"), "line 3, column 'total': 'high' is not a number"),
        (CLEAN.replace("do(3)", "none"), "'none' is not a number"),
        (CLEAN.replace(">750.5", ">1 >2"), "two bounds on one side"),
        (CLEAN.replace("do(3)", "do(>3)"), "do cannot set a node to the range"),
        (CLEAN.replace("bad", "base"), "line 3.*named twice"),
        (CLEAN.replace("do(3)", "3,4"), "line 4: '4' is in a column with no heading"),
        ("total,do(total)\n1,2\n", "second entry"),
        ("name;total\na;>1.250\n", "line 2.*ambiguous"),
        ("name,total\n", "no rows"),
    ],
)
def test_bad_tables(read, content, message):
    with pytest.raises(bp.ModelError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("text", "finding"),
    [
        ("total>750", ("total", {"above": 750})),
        (" my total <= -1e3 ", ("my total", {"at_most": -1000})),
        ("500<total<=750", ("total", {"above": 500, "at_most": 750})),
        ("750>=total>500", ("total", {"above": 500, "at_most": 750})),
        ("total>500 <750", ("total", {"above": 500, "below": 750})),
        ("year=dry", ("year", "dry")),
        ("year == 'very dry'", ("year", "very dry")),
        ("grade=>=7.5", ("grade", ">=7.5")),
        ("count=010", ("count", "010")),
    ],
)
def test_findings(text, finding):
    assert parse_finding(text) == finding


@pytest.mark.parametrize("text", ["total", "=5", "total>", "total>high", "total>1,000", "total>nan", "year!=dry"])
def test_bad_findings(text):
    with pytest.raises(bp.ModelError, match="Write it like"):
        parse_finding(text)


@pytest.mark.parametrize("cell", ["+10%", "+ 10 %", "do(+10%)", "=+10%"])
def test_a_change_is_not_a_value(read, cell):
    with pytest.raises(bp.ModelError, match=r"line 2, column 'total'.*is a change"):
        read(f"name,total\nup,{cell}\n")


@pytest.mark.parametrize(("cell", "value"), [("-10%", -0.1), ("+50", 50)])
def test_what_may_be_a_change(read, cell, value):
    with pytest.warns(bp.DataWarning, match="not as a change"):
        assert read(f"name,total\na,{cell}\n")["a"]["evidence"] == {"total": value}
