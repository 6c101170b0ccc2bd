"""Files that release 0.1.0 saved open whole, and mean what they meant. Never write those in format_1/ again."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pyddbp as bp

FOLDER = Path(__file__).parent / "format_1"
pytestmark = pytest.mark.filterwarnings("error::pyddbp.DataWarning")

BY_MOMENTS = stats.lognorm(math.sqrt(math.log(1.25)), scale=3 / math.sqrt(1.25))
FAMILIES = {
    "normal": stats.norm(1, 2),
    "normal_by_var": stats.norm(1, 2),
    "lognormal": stats.lognorm(0.25, scale=math.exp(0.5)),
    "lognormal_by_sd": BY_MOMENTS,
    "lognormal_by_cv": BY_MOMENTS,
    "gamma": stats.gamma(2, scale=3),
    "gamma_by_rate": stats.gamma(2, scale=0.25),
    "exponential": stats.expon(scale=5),
    "exponential_by_rate": stats.expon(scale=0.2),
    "beta": stats.beta(2, 5),
    "uniform": stats.uniform(-1e-7, 2.6e-6),
    "triangular": stats.triang(0.25, scale=4),
    "pert": stats.beta(2, 4, scale=4),
    "chi_squared": stats.chi2(3),
    "weibull": stats.weibull_min(1.5, scale=2),
    "pareto": stats.pareto(4, scale=1e20),
    "lomax": stats.lomax(5, scale=3),
    "gpd": stats.genpareto(0.1, scale=2),
    "gpd_with_loc": stats.genpareto(0.1, 7, 2),
    "burr": stats.burr12(2, 3),
    "burr_with_scale": stats.burr12(2, 3, scale=5),
    "student": stats.t(6),
    "student_moved": stats.t(6, 1, 2),
    "logistic": stats.logistic(1, 2),
    "gumbel": stats.gumbel_r(1, 2),
    "inverse_gamma": stats.invgamma(6, scale=2),
    "inverse_gaussian": stats.invgauss(0.4, scale=5),
    "bernoulli": stats.bernoulli(0.3),
    "binomial": stats.binom(10, 0.3),
    "poisson": stats.poisson(4),
    "geometric": stats.geom(0.25, loc=-1),
    "negative_binomial": stats.nbinom(3, 0.4),
    "negative_binomial_by_moments": stats.nbinom(3, 1 / 3),
    "from_scipy": stats.gamma(2, 1, 3),
    "count_from_scipy": stats.hypergeom(20, 7, 12),
}


def figures(name):
    """Each node's mean, or the probabilities of its labels."""
    result = bp.load(FOLDER / name).infer(rtol=0.005)
    return {node: found.probabilities if found.labels else found.mean() for node, found in result.items()}


@pytest.mark.parametrize("path", sorted(FOLDER.iterdir()), ids=lambda path: path.stem)
def test_a_file_is_saved_again_as_it_was(path, tmp_path):
    bp.load(path).save(tmp_path / "again.toml")
    assert tomllib.loads((tmp_path / "again.toml").read_text("utf-8")) == tomllib.loads(path.read_text("utf-8"))


def test_families():
    result = bp.load(FOLDER / "families.toml").infer()
    assert list(result) == list(FAMILIES)
    for name, law in FAMILIES.items():
        assert result[name].ppf([0.11, 0.93]) == pytest.approx(law.ppf([0.11, 0.93]), rel=1e-3, abs=0), name


def test_formulas():
    die = np.arange(1.0, 7.0)
    values = {
        "early": 3.5,
        "die": die,
        "late": 2.5,
        "truth": 1,
        "arithmetic": (die - 1) * 3 / 4 - die**2 + 2**-die - (1 - die),
        "compared": np.dot([1, 2, 4, 8, 16, 32], [die < 2, die <= 2, die > 4, die >= 4, die == 3, die != 1]),
        "logic": np.isin(die, [2, 3, 6]),
        "functions": np.exp(die / 6) + np.log(die) + np.log1p(die) + np.sqrt(die) + abs(die - 4) + die // 4,
        "extremes": np.minimum(die, 4) + np.maximum(die, 2) + 2 * die + 1,
        "chosen": [1, 2, 3, 4, 10, 10],
        "switched": [5, 5, 3, 4, 5, 6],
        "layers": np.clip(die - 3, 0, 2) + (die == 6) + die + 1,
        "gross loss": 2 * die,
        "True": 2 * die + 1,
        'Łódź "a\\b"\n': die + 1,
    }
    assert figures("formulas.toml") == pytest.approx({name: np.mean(each) for name, each in values.items()})


def test_choices():
    expected = {
        "year": {"normal": 0.75, "dry": 0.25},
        "grade": {"very good": 0.5, "it's <5": 0.25, "2.0": 0.25},
        "size": 2.5,
        "fire": {"no": 0.8, "yes": 0.2},
        "cost": 0.75 * 0.25 * 50 + 0.25 * (0.25 * 80 + 0.75 * 40),
        "chance": 0.25,
        "formula_rows": 0.75 * 0.25 + 0.25,
        "formula_weights": {"hit": 0.25, "miss": 0.75},
        "outlook": {"bad": 0.25, "fair": 0.75},
        "label": {"fixed": 1},
        "by_label": 4,
        "mixture": 5,
        "numbers": 1.5,
        "labelled_mixture": {"normal": 0.375, "dry": 0.125, "wet": 0.5},
        "truncated": 3,
        "tail": 5,
        "weighted": 3.5,
        "total": 30,
        "nested": 1,
        "largest": 0.75,
    }
    assert figures("choices.toml") == {name: pytest.approx(value, rel=0.005) for name, value in expected.items()}


def test_joint_distributions():
    model = bp.load(FOLDER / "joints.toml")
    draws = model.sample(40_000, seed=1)
    assert (draws["a"].mean(), draws["b"].var(), draws["normal_sum"].var()) == pytest.approx((1, 4, 7), rel=0.03)
    # Both lie below their medians with probability 1/4 + asin(corr) / (2 pi), or by Clayton's formula.
    low = [draws[name].mean() for name in ("gaussian_low", "student_low", "clayton_low")]
    assert low == pytest.approx([1 / 3, 1 / 3, 7**-0.5], abs=0.01)


def test_observations_and_scenarios():
    found = figures("evidence.toml")
    conjugate = {"rate": 14 / 4, "slope": 26.5 / 15, "bias": 3 / 5, "other_bias": 3 / 4, "level": 1}
    assert {name: found[name] for name in conjugate} == pytest.approx(conjugate, rel=0.005)
    model = bp.load(FOLDER / "evidence.toml")
    scores = {name: model.infer(scenario=name, query="score")["score"].mean() for name in model.scenarios}
    expected = {"nothing": 6, "label": 13.5, "value": 6.5, "open range": 6, "closed range": 6, "no bound": 8.5}
    assert scores == pytest.approx(expected | {"soft": 6.75, "set": 10.5})
