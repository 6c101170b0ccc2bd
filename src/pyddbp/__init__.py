"""Bayesian risk aggregation with no grid to choose."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from pyddbp._errors import AccuracyWarning, DataWarning, Error, ImpossibleEvidenceError, ModelError, ResourceLimitError
from pyddbp._io.public import column, matrix
from pyddbp._language import foreign as _foreign  # noqa: F401 - it lets expressions hold SciPy's random variables
from pyddbp._language.aggregates import Compound, Largest
from pyddbp._language.choices import Mixture, switch, where
from pyddbp._language.continuous import (
    GPD,
    MBBEFD,
    PERT,
    Beta,
    Burr,
    Cauchy,
    ChiSquared,
    Exponential,
    Gamma,
    Gumbel,
    InverseGamma,
    InverseGaussian,
    Laplace,
    Logistic,
    LogNormal,
    Lomax,
    Normal,
    Pareto,
    StudentT,
    Triangular,
    Uniform,
    Weibull,
)
from pyddbp._language.counts import Bernoulli, Binomial, DiscreteUniform, Geometric, NegativeBinomial, Poisson
from pyddbp._language.distributions import Empirical, Truncated
from pyddbp._language.expression import Expression, Node
from pyddbp._language.functions import abs, exp, floor, layer, log, log1p, max, min, sqrt, sum
from pyddbp._language.joint import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    MultivariateNormal,
    StudentTCopula,
)
from pyddbp._language.lists import Claims
from pyddbp._language.special import cdf, cos, expit, interp, logit, ppf, sin
from pyddbp._language.tables import Categorical, Table
from pyddbp._version import __version__
from pyddbp.model import Model, load

#: Results load with the engines, at the first question, unless they are named before that.
_RESULTS = {"Marginal": "marginal", "Result": "result", "distortion": "distortions"}

if _TYPE_CHECKING:
    from pyddbp._results.distortions import distortion
    from pyddbp._results.marginal import Marginal
    from pyddbp._results.result import Result
else:

    def __getattr__(name: str) -> object:
        if name not in _RESULTS:
            raise AttributeError(f"module 'pyddbp' has no attribute {name!r}")
        return getattr(_import_module(f"pyddbp._results.{_RESULTS[name]}"), name)

    def __dir__() -> list[str]:
        return [*globals(), *_RESULTS]


__all__ = [
    "GPD",
    "MBBEFD",
    "PERT",
    "AccuracyWarning",
    "Bernoulli",
    "Beta",
    "Binomial",
    "Burr",
    "Categorical",
    "Cauchy",
    "ChiSquared",
    "Claims",
    "ClaytonCopula",
    "Compound",
    "DataWarning",
    "DiscreteUniform",
    "Empirical",
    "Error",
    "Exponential",
    "Expression",
    "FrankCopula",
    "Gamma",
    "GaussianCopula",
    "Geometric",
    "Gumbel",
    "GumbelCopula",
    "ImpossibleEvidenceError",
    "InverseGamma",
    "InverseGaussian",
    "Laplace",
    "Largest",
    "LogNormal",
    "Logistic",
    "Lomax",
    "Marginal",
    "Mixture",
    "Model",
    "ModelError",
    "MultivariateNormal",
    "NegativeBinomial",
    "Node",
    "Normal",
    "Pareto",
    "Poisson",
    "ResourceLimitError",
    "Result",
    "StudentT",
    "StudentTCopula",
    "Table",
    "Triangular",
    "Truncated",
    "Uniform",
    "Weibull",
    "__version__",
    "abs",
    "cdf",
    "column",
    "cos",
    "distortion",
    "exp",
    "expit",
    "floor",
    "interp",
    "layer",
    "load",
    "log",
    "log1p",
    "logit",
    "matrix",
    "max",
    "min",
    "ppf",
    "sin",
    "sqrt",
    "sum",
    "switch",
    "where",
]
