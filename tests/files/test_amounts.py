"""Money as spreadsheets show it, and thousands marks in files and in expressions."""

import numpy as np
import pytest

import pyddbp as bp

pytestmark = pytest.mark.filterwarnings("error::pyddbp.DataWarning")


@pytest.fixture
def read(tmp_path):
    def read(cells, delimiter=",", **options):
        rows = "".join(f'a{delimiter}"{cell}"\n' for cell in cells)
        (tmp_path / "claims.csv").write_text(f"Id{delimiter}Loss\n{rows}", encoding="utf-8")
        return bp.column(tmp_path / "claims.csv", "Loss", **options).tolist()

    return read


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "cells",
    [
        ("$1,250", "$0", "-$310"),
        ("£1,250", " £-   ", "(£310)"),
        (" $     1,250 ", " $      -   ", " $     (310)"),
        (" 1,250.00 ", " -   ", " (310.00)"),
        (" 1.250,00 € ", " -   € ", "-310,00 € "),
        ("SGD 1,250", "SGD -", "SGD -310"),
        ("1,250 HKD", "0 HKD", "(310) HKD"),
        ("€ 1.250,-", "€ 0,-", "€ -310,-"),
        ("CHF 1'250.\N{EN DASH}", "CHF 0.-", "CHF -310.--"),
        ("1 250,00 zł", "0,00 zł", "-310,00 zł"),
        ("R 1 250", "R 0", "-R 310"),
        ("1,250円", "0円", "-310円"),
    ],
)
def test_money(read, cells, delimiter):
    assert read(cells, delimiter) == [1250, 0, -310]


@pytest.mark.parametrize("cell", ["CLM 250", "R100", "ALL1", "250k", "$1.2m", "250 CR", "-"])
def test_what_is_no_amount(read, cell):
    with pytest.raises(bp.ModelError, match=r"line 3.*not a number"):
        read(["7", cell])


def test_a_comma_in_euros_stays_ambiguous_between_semicolons(read):
    with pytest.raises(bp.ModelError, match="ambiguous"):
        read(["1,250 €"], ";")


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [
        (["1.250 €", "3.075 €"], ","),
        (["1.251", "12.405"], ","),
        (["1.250", "950"], ","),
        (["1.251", "9.001", "7"], ","),
    ],
)
def test_a_point_that_may_mark_thousands(read, cells, delimiter):
    digits = [cell.removesuffix(" €") for cell in cells]
    with pytest.warns(bp.DataWarning, match=r"line 2.*three decimals.*decimal=',' if it means 125"):
        assert read(cells, delimiter) == list(map(float, digits))
    assert read(cells, delimiter, decimal=".") == list(map(float, digits))
    assert read(cells, delimiter, decimal=",") == [float(text.replace(".", "")) for text in digits]


@pytest.mark.parametrize(
    ("cells", "delimiter"),
    [(["1.251", "12.4"], ","), (["1.051", "1.020"], "\t"), (["1.251", "0.405"], "\t"), (["1.251", "1250"], "\t")],
)
def test_plain_decimals(read, cells, delimiter):
    assert read(cells, delimiter) == list(map(float, cells))


def test_a_bare_dash_among_money(read):
    with pytest.warns(bp.DataWarning, match="line 3: a dash is read as 0"):
        assert read(["$5", "-"]) == [5, 0]
    assert read(["$5", "-"], missing="skip") == [5]
    with pytest.warns(bp.DataWarning, match="line 3: a dash is left out"):
        assert read([" 5.00 ", " -   "], missing="skip") == [5]


def define(text):
    model = bp.Model()
    model.add("x", "Uniform(0, 1)")
    model.add("y", text)
    return model.expression("y")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("min(x, 1,500)", "1500"),
        ("min(x,1,250,500)", "1250500"),
        ("max(x - 2,500.75, 0)", "2500"),
        ("min(Normal(1,500), 2,500)", "2500"),
        ("Empirical([1,500, 2,750])", "1500"),
        ("Empirical([1,500,2,750])", "1500"),
        ("max(x * 0,5, 2)", r"0\.5"),
    ],
)
def test_a_comma_that_may_be_inside_a_number(text, meant):
    with pytest.warns(bp.DataWarning, match=f"If it is one number, write {meant};"):
        found = define(text)
    assert found == define(text.replace(",", ", "))


@pytest.mark.parametrize(
    "text",
    [
        "max(x - 1,000, 0)",
        "min(x, 12,050)",
        "Empirical([1,000,2,000])",
        "Normal(1,500, 20)",
        "layer(x, limit=1,500)",
        "x + 1,500",
    ],
)
def test_a_comma_that_must_be_inside_a_number(text):
    with pytest.raises(bp.ModelError, match=r"[Ww]rite 1\d{3,4}\."):
        define(text)


@pytest.mark.parametrize(
    "text",
    [
        "Normal(1,500)",
        "Gamma(2,100) + Uniform(100,200)",
        "Triangular(0,100,200)",
        "where(x > 0.5,100,200)",
        "Empirical([100,200,300])",
        "Mixture([0.5,0.5], [100,250])",
        "min(x,1500)",
        "min(x, 2.5,500)",
        "x  # up to 1,000",
    ],
)
def test_commas_that_plainly_divide(text):
    assert define(text) == define(text.replace(",", ", "))


def test_a_label_may_hold_a_comma():
    assert "'1,000'" in define("Categorical({'1,000': 0.5, '2,500': 0.5})")


def test_observed_values_in_a_model_file(tmp_path):
    text = "format = 1\n[nodes]\nm = 'Normal(0, 9)'\n[observations.past]\ndistribution = 'Normal(m, 1)'\nvalues = "
    (tmp_path / "model.toml").write_text(text + "[1,500, 2,250]")
    with pytest.warns(bp.DataWarning, match="write 1500"):
        bp.load(tmp_path / "model.toml")
    (tmp_path / "model.toml").write_text(text + "[181,204,196]")
    assert np.array_equal(bp.load(tmp_path / "model.toml")._definitions().observations["past"].values, [181, 204, 196])
