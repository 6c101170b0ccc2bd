"""Results as mappings, tables and frames."""

import math
import operator
import pickle
import sys

import pytest
from scipy import stats

import pyddbp as bp
from pyddbp._results.build import from_labels, from_points
from pyddbp._results.summaries import format_number


def make_result(marginals):
    return bp.Result(marginals, method="ddjt", rtol=1e-3, log_evidence=-2, diagnostics={}, correlations=operator.lt)


@pytest.fixture
def result(discretize):
    return make_result({"<year>": from_labels(("wet", "a&b\n"), [3, 1]), "total": discretize(stats.expon())})


def test_mapping(result):
    assert list(result) == ["<year>", "total"] and "x" not in result and result.get("x") is None
    assert result[bp.Model().add("total", "1")] is result["total"]
    with pytest.raises(bp.ModelError, match=r"no node 'totl'.*'total'"):
        result["totl"]


def test_converged_needs_every_marginal(result):
    assert result.converged
    result["total"]._error = 2e-3
    assert not result.converged and "NOT CONVERGED" in repr(result)
    result["total"]._error = math.nan
    assert not result.converged


def test_to_dict(result):
    data = pickle.loads(pickle.dumps(result)).to_dict()
    assert (data["method"], data["converged"], data["log_evidence"]) == ("ddjt", True, -2)
    assert data["nodes"]["<year>"]["probabilities"]["wet"] == 0.75
    assert data["nodes"]["total"]["quantiles"]["0.995"] == pytest.approx(math.log(200))
    assert data["nodes"]["total"]["tvar"]["0.99"] == pytest.approx(1 + math.log(100))


def test_to_frame(result, monkeypatch):
    frame = result.to_frame()
    assert frame.loc["total", "50%"] == pytest.approx(math.log(2))
    assert frame.loc["<year>", "P(wet)"] == 0.75
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        result.to_frame()


def test_names_stay_text(result):
    assert "a&b\\n" in result.summary()
    assert "&lt;year&gt;" in result._repr_html_() and "<year>" not in result._repr_html_()


def test_a_long_repr_is_cut_short():
    result = make_result({f"x{index}": from_points([index], [1]) for index in range(50)})
    assert "10 more" in repr(result) and "x49" not in repr(result) and "x49" in result.summary()


@pytest.mark.parametrize(
    ("value", "spread", "text"),
    [
        (5e12 + 1287914.65, 6e5, "5,000,001,287,915"),
        (100.012345, 0.01, "100.01234"),
        (3.5e-9, 2e-9, "3.5e-09"),
        (-1e-17, 1, "0"),
        (math.inf, 1, "inf"),
    ],
)
def test_numbers_show_their_spread(value, spread, text):
    assert format_number(value, spread) == text
