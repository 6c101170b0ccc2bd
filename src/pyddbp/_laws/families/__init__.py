"""The families of distributions. A new one is a `NamedFamily` in one of these modules, listed here."""

from pyddbp._laws.families.base import NamedFamily
from pyddbp._laws.families.bounded import PERT, Beta, Triangular, Uniform
from pyddbp._laws.families.counts import Bernoulli, Binomial, DiscreteUniform, Geometric, NegativeBinomial, Poisson
from pyddbp._laws.families.damage import MBBEFD
from pyddbp._laws.families.empirical import EmpiricalFamily
from pyddbp._laws.families.lifetimes import GPD, Burr, Exponential, Lomax, Pareto, Weibull
from pyddbp._laws.families.positive import ChiSquared, Gamma, InverseGamma, InverseGaussian, LogNormal
from pyddbp._laws.families.real_line import Cauchy, Gumbel, Laplace, Logistic, Normal, StudentT
from pyddbp._laws.families.truncated import TruncatedFamily

__all__ = ["FAMILIES", "EmpiricalFamily", "TruncatedFamily"]

FAMILIES: dict[str, NamedFamily] = {
    family.name: family
    for family in (
        *(Normal(), Logistic(), Gumbel(), StudentT(), Cauchy(), Laplace()),
        *(LogNormal(), Gamma(), ChiSquared(), InverseGamma(), InverseGaussian()),
        *(Exponential(), Weibull(), Lomax(), Pareto(), GPD(), Burr()),
        *(Beta(), Uniform(), Triangular(), PERT(), MBBEFD()),
        *(Bernoulli(), Binomial(), Poisson(), Geometric(), NegativeBinomial(), DiscreteUniform()),
    )
}
