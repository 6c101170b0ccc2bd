"""The families of distributions. A new one is a `NamedFamily` in one of these modules, listed here."""

from pyddbp._laws.families.base import NamedFamily
from pyddbp._laws.families.bounded import PERT, Beta, Triangular, Uniform
from pyddbp._laws.families.counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from pyddbp._laws.families.empirical import EmpiricalFamily
from pyddbp._laws.families.lifetimes import GPD, Burr, Exponential, Lomax, Pareto, Weibull
from pyddbp._laws.families.positive import ChiSquared, Gamma, InverseGamma, InverseGaussian, LogNormal
from pyddbp._laws.families.real_line import Gumbel, Logistic, Normal, StudentT
from pyddbp._laws.families.truncated import TruncatedFamily

__all__ = ["FAMILIES", "EmpiricalFamily", "TruncatedFamily"]

FAMILIES: dict[str, NamedFamily] = {
    family.name: family
    for family in (
        *(Normal(), Logistic(), Gumbel(), StudentT()),
        *(LogNormal(), Gamma(), ChiSquared(), InverseGamma(), InverseGaussian()),
        *(Exponential(), Weibull(), Lomax(), Pareto(), GPD(), Burr()),
        *(Beta(), Uniform(), Triangular(), PERT()),
        *(Bernoulli(), Binomial(), Poisson(), Geometric(), NegativeBinomial()),
    )
}
