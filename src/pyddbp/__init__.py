"""Bayesian risk aggregation with no grid to choose."""

from pyddbp._errors import AccuracyWarning, DataWarning, Error, ImpossibleEvidenceError, ModelError, ResourceLimitError
from pyddbp._io.public import column, matrix
from pyddbp._language.aggregates import Compound, Largest
from pyddbp._language.choices import Mixture, switch, where
from pyddbp._language.distributions import DISTRIBUTIONS as _DISTRIBUTIONS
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
from pyddbp._results.distortions import distortion
from pyddbp._results.marginal import Marginal
from pyddbp._results.result import Result
from pyddbp._version import __version__
from pyddbp.model import Model, load

Normal = _DISTRIBUTIONS["Normal"]
LogNormal = _DISTRIBUTIONS["LogNormal"]
Gamma = _DISTRIBUTIONS["Gamma"]
Exponential = _DISTRIBUTIONS["Exponential"]
Beta = _DISTRIBUTIONS["Beta"]
Uniform = _DISTRIBUTIONS["Uniform"]
Triangular = _DISTRIBUTIONS["Triangular"]
PERT = _DISTRIBUTIONS["PERT"]
Weibull = _DISTRIBUTIONS["Weibull"]
Pareto = _DISTRIBUTIONS["Pareto"]
Lomax = _DISTRIBUTIONS["Lomax"]
GPD = _DISTRIBUTIONS["GPD"]
StudentT = _DISTRIBUTIONS["StudentT"]
Logistic = _DISTRIBUTIONS["Logistic"]
Gumbel = _DISTRIBUTIONS["Gumbel"]
Burr = _DISTRIBUTIONS["Burr"]
InverseGamma = _DISTRIBUTIONS["InverseGamma"]
InverseGaussian = _DISTRIBUTIONS["InverseGaussian"]
ChiSquared = _DISTRIBUTIONS["ChiSquared"]
Bernoulli = _DISTRIBUTIONS["Bernoulli"]
Binomial = _DISTRIBUTIONS["Binomial"]
Poisson = _DISTRIBUTIONS["Poisson"]
Geometric = _DISTRIBUTIONS["Geometric"]
NegativeBinomial = _DISTRIBUTIONS["NegativeBinomial"]
MBBEFD = _DISTRIBUTIONS["MBBEFD"]
Cauchy = _DISTRIBUTIONS["Cauchy"]
Laplace = _DISTRIBUTIONS["Laplace"]
DiscreteUniform = _DISTRIBUTIONS["DiscreteUniform"]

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
