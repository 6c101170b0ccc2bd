"""Each copula's construction, against its textbook distribution function."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import pyddbp as bp
from pyddbp._laws import copulas, frailties

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def clayton(u, v, theta):
    return (u**-theta + v**-theta - 1) ** (-1 / theta)


def gumbel(u, v, theta):
    return np.exp(-(((-np.log(u)) ** theta + (-np.log(v)) ** theta) ** (1 / theta)))


def frank(u, v, theta):
    return -np.log1p(np.expm1(-theta * u) * np.expm1(-theta * v) / np.expm1(-theta)) / theta


def flipped(copula):
    return lambda u, v, theta: u + v - 1 + copula(1 - u, 1 - v, theta)


SHAPED = [
    (copulas.StudentT(), 3.0),
    (copulas.Clayton(), 0.3),
    (copulas.Clayton(survival=True), 8.0),
    (copulas.Gumbel(), 1.0),
    (copulas.Gumbel(survival=True), 2.5),
    (copulas.Frank(), 0.01),
    (copulas.Frank(opposed=True), 30.0),
]


@pytest.mark.parametrize(("copula", "shape"), SHAPED)
def test_normal_inverts_score_with_the_stated_slope(copula, shape):
    normals, mixing = np.linspace(-6, 6, 25), copula.mixing(np.array([[-3.0], [0.2], [3.0]]), shape)
    scores = copula.score(1, normals, mixing, shape)
    assert (np.diff(scores) > 0).all()
    np.testing.assert_allclose(copula.normal(1, scores, mixing, shape), normals + 0 * mixing, atol=1e-6)
    rise = copula.score(1, normals + 1e-4, mixing, shape) - copula.score(1, normals - 1e-4, mixing, shape)
    np.testing.assert_allclose(copula.log_slope(1, scores, mixing, shape), np.log(2e-4 / rise), atol=1e-4)


@pytest.mark.parametrize("theta", [1.0001, 1.02, 1.5, 2.0, 7.0, 60.0])
def test_the_stable_frailty_has_its_laplace_transform(theta):
    scores = np.linspace(-9, 9, 20001)
    logs, weights = frailties.log_stable(scores, theta), stats.norm.pdf(scores)
    for power in (1e-9, 1e-3, 1.0, 5.0):
        lost = integrate.trapezoid(-np.expm1(-np.exp(logs + theta * np.log(power))) * weights, scores)
        assert lost == pytest.approx(-np.expm1(-power), rel=2e-6)


def test_the_stable_frailty_is_interpolated_between_many_thetas():
    scores, thetas = np.linspace(-5, 5, 40), np.linspace(1.8, 2.2, 40)
    alone = [frailties.log_stable(scores[k], thetas[k]) for k in (0, 13, 39)]
    np.testing.assert_allclose(frailties.log_stable(scores, thetas)[[0, 13, 39]], alone, rtol=1e-6)


@pytest.mark.parametrize("theta", [0.01, 1.0, 4.0, 9.0])
def test_the_logarithmic_frailty_is_scipys(theta):
    scores = np.linspace(-3, 5, 200)
    below = np.cumsum(stats.logser.pmf(np.arange(1, 200_000), -np.expm1(-theta)))
    expected = 1 + np.searchsorted(below, special.ndtr(scores))
    np.testing.assert_allclose(np.exp(frailties.log_logarithmic(scores, theta)), expected, rtol=1e-9)


WRITTEN = [
    ("GumbelCopula(MARGINS, 1.8)", gumbel, 1.8),
    ("GumbelCopula(MARGINS, 1)", gumbel, 1.0),
    ("GumbelCopula(MARGINS, 3, survival=True)", flipped(gumbel), 3.0),
    ("ClaytonCopula(MARGINS, 2, survival=True)", flipped(clayton), 2.0),
    ("FrankCopula(MARGINS, 5)", frank, 5.0),
    ("FrankCopula(MARGINS, -4)", frank, -4.0),
]


def pair(text):
    model = bp.Model()
    model.add(["a", "b"], text.replace("MARGINS", "[Exponential(mean=1), Uniform(0, 2)]"))
    return model


@pytest.mark.parametrize("method", ["ddjt", "ddbp", "sample"])
@pytest.mark.parametrize(("text", "cdf", "theta"), WRITTEN)
def test_every_method_gives_the_textbook_copula(text, cdf, theta, method):
    model = pair(text)
    model.add("both", "(a < 0.9) & (b < 0.6)")
    found = model.infer(query="both", method=method, rtol=0.002 if method == "sample" else 0.01)["both"]
    assert found.pmf(1) == pytest.approx(cdf(-np.expm1(-0.9), 0.3, theta), abs=0.002)


@pytest.mark.parametrize("text", [text for text, _, _ in WRITTEN])
def test_copulas_are_saved_and_loaded(text, tmp_path):
    model = pair(text)
    model.save(tmp_path / "pair.toml")
    np.testing.assert_array_equal(bp.load(tmp_path / "pair.toml").sample(5, seed=1)["b"], model.sample(5, seed=1)["b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GumbelCopula(MARGINS, 0.5)", "1 or more"),
        ("FrankCopula(MARGINS, 0)", "greater than 0"),
        ("ClaytonCopula(MARGINS, 2, survival='yes')", "True or False"),
    ],
)
def test_bad_parameters_are_named(text, message):
    with pytest.raises(bp.ModelError, match=message):
        pair(text).infer()


def test_a_negative_frank_copula_joins_only_two():
    with pytest.raises(bp.ModelError, match="two margins"):
        bp.Model().add(["a", "b", "c"], bp.FrankCopula([bp.Normal(0, 1)] * 3, -2))
