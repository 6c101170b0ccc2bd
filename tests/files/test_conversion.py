"""Writing BIF, and opening what pyAgrum reads. pyAgrum is the judge of both."""

import pytest

import pyddbp as bp
from pyddbp.cli import main

gum = pytest.importorskip("pyagrum")


def test_pyagrum_agrees_on_a_model_written_as_bif(tmp_path):
    model = bp.Model()
    model.add("alarm", "where(fires + storm >= 2, 'on', 'off')")
    model.add("year", "Categorical(wet=0.75, dry=0.25)")
    model.add("storm", "Table([year], [1, 0], [[0.4, 0.6], [0.1, 0.9]])")
    model.add("fires", "Binomial(2, switch(year, wet=0.1, dry=0.5))")
    model.add("cause", "Table([alarm, year], ['a', 'b'], [[0.1, 0.9], [0.2, 0.8], [0.3, 0.7], [0.6, 0.4]])")
    model.save(tmp_path / "model.toml")
    assert main(["convert", str(tmp_path / "model.toml"), str(tmp_path / "model.bif")]) == 0
    network = gum.loadBN(str(tmp_path / "model.bif"))
    theirs = gum.getPosterior(network, target="fires", evs={"cause": "a"}).tolist()
    assert theirs == pytest.approx(model.infer({"cause": "a"})["fires"].pmf([0, 1, 2]), abs=1e-6)
    on = 0.75 * (0.01 + 0.18 * 0.4) + 0.25 * (0.25 + 0.5 * 0.1)
    assert bp.load(tmp_path / "model.bif").infer()["alarm"].pmf("on") == pytest.approx(on, abs=1e-12)


def test_odd_names_and_every_digit_come_back(tmp_path):
    model = bp.Model()
    model.add("size, in m²", bp.Categorical({"(0, 5]": 1 / 3, "// large; {very}": 2 / 3}))
    model.add("b", bp.Table(["size, in m²"], ["table", "property"], [[0.125, 0.875], [1e-30, 1]]))
    model.add_scenario("known", {"b": "table"})
    with pytest.warns(bp.DataWarning, match="no scenarios"):
        model.save(tmp_path / "model.bif")
    model.scenarios.clear()
    assert bp.load(tmp_path / "model.bif") == model


@pytest.mark.parametrize(
    "text", ["Uniform(0, 1)", "Poisson(2)", "min(Gamma(2, 1), 1)", "[1, 2]", "Categorical({'\"': 1})"]
)
def test_what_bif_cannot_hold(tmp_path, text):
    model = bp.Model()
    model.add("x", text)
    with pytest.raises(bp.ModelError, match=r"BIF.*\.toml|is a list"):
        model.save(tmp_path / "model.bif")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["bifxml", "xdsl", "dsl", "net"])
def test_what_pyagrum_reads(tmp_path, suffix):
    network, path = gum.fastBN("a{x|y|z}->b{no|yes}<-c{lo|hi}"), tmp_path / f"network.{suffix}"
    gum.saveBN(network, str(path))
    assert main(["convert", str(path), str(tmp_path / "model.toml")]) == 0
    ours = bp.load(tmp_path / "model.toml").infer({"b": "yes"})["a"].probabilities
    assert list(ours.values()) == pytest.approx(gum.getPosterior(network, target="a", evs={"b": 1}).tolist(), abs=1e-4)
    path.write_text(path.read_text()[:150])
    with pytest.raises(bp.ModelError, match="pyAgrum gives no Bayesian network"):
        bp.load(path)
