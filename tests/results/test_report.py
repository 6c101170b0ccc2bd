"""The report says in words what closed forms give, and says when a figure is conditional."""

import base64
import datetime
import html
import math
import re
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pyddbp as bp
from pyddbp._report import gallery
from pyddbp._report.losses import find_losses
from pyddbp._report.wording import amount, odds


def model_of(**nodes):
    model = bp.Model()
    for name, text in nodes.items():
        model.add(name, text)
    return model


@pytest.fixture
def report(tmp_path, monkeypatch):
    """The page's text, with a bar between cells. Drawing is slow, so it is done only on request."""

    def write(model, *arguments, drawn=False, **options):
        if not drawn:
            monkeypatch.setattr("pyddbp._report.page._MOST_IN_NETWORK", 0)
            for name in ("node_figures", "chapter_figures"):
                monkeypatch.setattr(gallery, name, lambda *_: {})
        model.report(tmp_path / "page.html", *arguments, **options)
        page = (tmp_path / "page.html").read_text("utf-8").partition("<body>")[2]
        page = re.sub(r'<img[^>]*base64,([^"]*)">', lambda image: base64.b64decode(image[1]).decode(), page)
        return html.unescape(re.sub(r"<[^>]*>", "", re.sub(r"</t[dh]>|</text>", "|", page)))

    return write


@pytest.fixture
def model():
    return model_of(inflation="Normal(1, 0.01)", loss="Exponential(mean=2e6)")


def test_it_opens_with_a_title_the_date_and_words(report, model):
    text = report(model, title="Fire <2025>", drawn=True)
    opening = text.partition("Losses")[0]
    assert opening.split("\n")[2] == "Fire <2025>" and str(datetime.date.today().year) in opening
    # 2m log(200), and 2m (1 + log(100)).
    assert "loss averages 2m. Its 1-in-200 figure is 10.6m, and the worst 1% of outcomes average 11.2m." in opening
    assert "|10m|" in re.sub(r"\s+", "", text) and "1e7" not in text
    assert text.count("return period|") == 1 and "inflation" not in text.partition("Other quantities")[0]


def test_conditional_figures_have_no_return_period(report, model):
    text = report(model, {"loss": {"above": 2e6 * math.log(450)}}, query="loss", drawn=True)
    assert "conditional on the evidence that loss is above 12.2" in text and "about 1 in 450 (0.22%)" in text
    assert "prior|2.000m|10.60m|" in text and "given the evidence|14.22m|22.82m|" in text
    assert not re.search("1.in.200|return period\\|", text)


def test_the_chance_of_the_evidence_leaves_out_the_observations(report):
    model = model_of(p="Beta(1, 1)", next="Bernoulli(p)")
    model.observe("past", "Bernoulli(p)", [0] * 8)
    assert "about 1 in 10 (10%)" in report(model, {"next": 1})


def test_a_density_is_not_called_a_chance(report, model):
    text = report(model, {"loss": 2e6 * math.log(50)})
    assert "the chance of loss being so high was about 1 in 50" in text and "chance of that" not in text


def test_scenarios_side_by_side(report, model):
    model.add_scenario("large", {"loss": {"above": 2e6 * math.log(20)}})
    model.add_scenario("small", {"loss": {"below": 2e6 * math.log(2)}})
    model.add_scenario("never", {"loss": -1})
    text = report(model, scenario=list(model.scenarios))
    assert "about 1 in 20 (5%)" in text and "|50%|" in text and "never failed" in text and "no evidence|2.000m" in text


def test_analyses_are_worked_out_at_the_best_choice(report):
    model = model_of(size="1", a="size * Normal(10, 3)", b="Normal(20, 4)", total="a + b")
    text = report(
        model,
        optimize={"decisions": {"size": [1, 2, 3]}, "maximize": "mean(total)", "subject_to": "std(total) <= 8"},
        allocate={"total": "total", "parts": ["a", "b"], "p": 0.5},
        sensitivity={"target": "total", "p": 0.9},
        rtol=0.01,
    )
    excess = math.sqrt(2 / math.pi) / math.sqrt(52)
    assert "The best choice is size = 2." in text and "total averages 40." in text and "depends most on a," in text
    assert float(re.search(r"\na\|([\d.]+)\|[\d.]+%", text)[1]) == pytest.approx(20 + 36 * excess, rel=0.01)


def test_data_are_named_and_left_out(report, tmp_path):
    claims = [1000.5 + 7 * index**2 for index in range(40)]
    (tmp_path / "claims.csv").write_text("Loss\n" + "\n".join(map(str, claims)))
    (tmp_path / "m.toml").write_text("format = 1\n[nodes]\nsize = \"Empirical(column('claims.csv', 'Loss'))\"")
    loaded = report(bp.load(tmp_path / "m.toml"))
    built = report(model_of(size=bp.Empirical(bp.column(tmp_path / "claims.csv", "Loss"))))
    assert f"claims.csv, column 'Loss'|40|{sum(claims):,.0f}|1,000.5|11,647.5|" in loaded and "[40 values]" in built
    assert not any(str(claims[7]) in text for text in (loaded, built))


def test_lists_and_infinite_means(report):
    model = model_of(claims="Claims(Poisson(2), Pareto(0.9, 1))", gross="sum(claims)")
    text = report(model, rtol=0.01, losses=[], drawn=True)
    assert "gross has no finite mean" in text and "claims|Claims(" in text


def test_what_is_short_of_rtol_is_marked(report, model, monkeypatch):
    monkeypatch.setattr(bp.Marginal, "error", 0.5)
    with pytest.warns(bp.AccuracyWarning):
        text = report(model, method="ddjt")
    assert "Not converged" in text.partition("Losses")[0] and "loss \N{DAGGER}|" in text


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("x.pdf", {}, "print it"),
        ("x.html", {"losses": ["los"]}, "Did you mean 'loss'"),
        ("x.html", {"sensitivity": {"node": "loss"}}, "arguments of Model.sensitivity"),
        ("x.html", {"scenario": "bad"}, "no scenario"),
    ],
)
def test_bad_requests_write_nothing(model, tmp_path, name, options, message):
    with pytest.raises(bp.ModelError, match=message):
        model.report(tmp_path / name, **options)
    assert not list(Path(tmp_path).iterdir())


def test_which_nodes_are_losses():
    model = model_of(
        trend="LogNormal(0, 0.1)",
        n="Poisson(3)",
        fire="Compound(n, trend * Gamma(2, 1))",
        motor="Gamma(2, 1)",
        both="fire + motor",
        kept="min(both, 9)",
        large="Compound(n, Gamma(2, 1) > 3)",
        ruin="both > 20",
        fire_part="fire / both",
        profit="12 - kept",
        cyber_loss="Lomax(3, 1)",
    )
    assert find_losses(model._definitions()) == {"fire", "motor", "both", "kept", "cyber_loss"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (amount(1e7), "10m"),
        (amount(999_999.9), "1m"),
        (amount(2.5e9), "2.5bn"),
        (amount(123_456), "123,500"),
        (amount(100), "100"),
        (amount(1_000_003, spread=2), "1.000003m"),
        (odds(0.35), "35%"),
        (odds(0.99999), "over 99.9%"),
        (odds(1e-9), "about 1 in 1bn"),
    ],
)
def test_wording(text, expected):
    assert text == expected


@settings(derandomize=True, max_examples=80, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_an_amount_reads_back(value):
    text = amount(value).replace("\N{MINUS SIGN}", "-").replace(",", "")
    for suffix, power in (("m", "e6"), ("bn", "e9"), ("tn", "e12")):
        text = text.replace(suffix, power)
    assert float(text) == pytest.approx(value, rel=5.01e-4, abs=0)
