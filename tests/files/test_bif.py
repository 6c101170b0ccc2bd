"""BIF files and pyAgrum networks."""

import numpy as np
import pytest

import pyddbp as bp

VARIABLES = """network garden { }
variable rain { type discrete [ 3 ] { none, light, heavy }; }
variable hose { type discrete [ 2 ] { off, on }; }
variable wet { type discrete [ 2 ] { no, yes }; }
probability ( rain ) { table 0.123456789012345, 0.376543210987655, 0.5; }
probability ( hose ) { table 0.25, 0.75; }
"""
ROWS = """probability ( wet | rain, hose ) {
  (none, off) 1.0, 0.0;
  (light, off) 0.6, 0.4;
  (heavy, off) 0.1, 0.9;
  (none, on) 0.3, 0.7;
  (light, on) 0.1, 0.9;
  (heavy, on) 0.1, 0.9;
}
"""
CLEAN = VARIABLES + ROWS
WET = [[0, 0.7], [0.4, 0.9], [0.9, 0.9]]


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "garden.bif").write_text(text, encoding="utf-8")
        return bp.load(tmp_path / "garden.bif")

    return load


def table(model, name):
    return model._definitions().nodes[name].probabilities


def test_tables_are_read_in_double_precision(load):
    model = load(CLEAN)
    assert (model.parents("wet"), model.labels("rain")) == (("rain", "hose"), ("none", "light", "heavy"))
    assert table(model, "rain")[0] == 0.123456789012345
    assert table(model, "wet")[..., 1].tolist() == WET


@pytest.mark.parametrize(
    "text",
    [
        ROWS + VARIABLES,
        CLEAN.replace(",", " "),
        CLEAN.replace(", ", ",").replace("\n", ""),
        CLEAN.replace("| ", ""),
        CLEAN.replace("wet", '"wet"').replace("none", '"none"'),
        CLEAN.replace("variable", "VARIABLE").replace("table", "Table"),
        "// variable {\n/* probability (\n*/" + CLEAN.replace("0.0;", "/* dry; */ 0.0; // }"),
        CLEAN.replace("{ type", '{ property "a; }" ; property position = (1, 2); type').replace(
            "}; }", "}; property x; }"
        ),
        CLEAN.replace("{ }", '{ property "url = http://example.org"; }').replace("0.4;", "0.4; property note;"),
        CLEAN.replace("{ }", "{ property url = https://example.org/a//b ; } // see http://example.org"),
        VARIABLES + "probability ( wet | rain, hose ) { table 1 .3 .6 .1 .1 .1 0 .7 .4 .9 .9 9e-1; }",
        VARIABLES + "probability (wet|rain,hose) { (none,off) 1 0; default .1 .9; (light,off) .6 .4; (none,on) .3 .7 }",
    ],
)
def test_variants_give_the_same_model(load, text):
    assert load(text) == load(CLEAN)


@pytest.mark.parametrize(
    "label", ["<=5", "0-3_days", "(0-5]", "a(b)", "very light", "Asy/Patchy", "1", "(0, 5]", "[-inf,2.5)"]
)
def test_unusual_labels(load, label):
    model = load(CLEAN.replace("light", label))
    assert model.labels("rain")[1] == label
    assert table(model, "wet")[..., 1].tolist() == WET


def test_rounded_rows_are_normalised(load):
    text = CLEAN.replace("0.123456789012345, 0.376543210987655, 0.5", "0.33, 0.33, 0.33")
    assert table(load(text), "rain") == pytest.approx([1 / 3] * 3, abs=1e-15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.6, 0.4", "0.6, 0.3", "line 9: 'wet'.*given rain=light, hose=off, with the sum 0.9"),
        ("0.6, 0.4", "0.6001, 0.4011", "line 9.*must sum to 1"),
        ("0.6, 0.4", "1.5, -0.5", "line 9.*not be negative"),
        ("0.6, 0.4", "nan, 0.4", "line 9.*sum nan"),
        ("0.6, 0.4", "0.6, 0.2, 0.2", "line 9.*needs 2 numbers"),
        ("0.6, 0.4;", "0.6, 0.4", "line 9"),
        ("(light, off)", "(light)", "line 9.*a state of each"),
        ("(light, off)", "(mild, off)", "line 9.*'mild'.*'none, light, heavy'"),
        ("(light, off)", "(none, off)", "line 9.*filled"),
        ("(light, off) 0.6, 0.4;", "", "no probabilities given rain=light, hose=off"),
        ("[ 3 ]", "[ 4 ]", "line 2.*declares 4 states"),
        ("discrete [ 3 ]", "continuous", "line 2.*type of 'rain'"),
        ("| rain", "| snow", "line 7.*'snow' is not a declared variable"),
        ("probability ( hose ) { table 0.25, 0.75; }", "", "'hose' has no probability block"),
        ("( hose ) { table", "( hose | wet ) { default", "is a cycle"),
        ("variable hose", "variable rain", "line 3.*taken"),
        ("0.9;\n}", "0.9;", "line 7.*braces"),
    ],
)
def test_bad_files(load, old, new, message):
    with pytest.raises(bp.ModelError, match=message):
        load(CLEAN.replace(old, new))


def test_a_default_row_cannot_stand_for_a_vast_table(load):
    names = [f"x{index}" for index in range(40)]
    text = "".join(f"variable {name} {{ type discrete [2] {{a, b}}; }}" for name in names)
    text += "".join(f"probability ({name}) {{ table .5 .5; }}" for name in names[1:])
    with pytest.raises(bp.ResourceLimitError, match="entries"):
        load(text + f"probability ({' '.join(names)}) {{ default .5 .5; }}")


def test_a_converted_file_loads_back_equal(load, tmp_path):
    load(CLEAN).save(tmp_path / "garden.toml")
    assert bp.load(tmp_path / "garden.toml") == load(CLEAN)


def test_pyagrum_agrees(tmp_path):
    gum = pytest.importorskip("pyagrum")
    gum.initRandom(1)
    network = gum.fastBN("d<-a[3]->b{x|y}<-c[1,4];e[0.0,1.5,3.0]->b->d")
    peer = gum.LazyPropagation(network)
    peer.setEvidence({"d": "1"})
    result = bp.Model.from_pyagrum(network).infer({"d": "1"})
    for name in "abce":
        assert result[name].labels == network.variable(name).labels()
        np.testing.assert_allclose(result[name].pmf(result[name].labels), peer.posterior(name).toarray(), rtol=1e-10)


def test_from_pyagrum_refuses_other_things():
    with pytest.raises(bp.ModelError, match="BayesNet, not str"):
        bp.Model.from_pyagrum("garden.bif")
    network = pytest.importorskip("pyagrum").fastBN("a->b")
    network.cpt("b").fillWith(0)
    with pytest.raises(bp.ModelError, match=r"Node 'b'.*sums to 1"):
        bp.Model.from_pyagrum(network)
