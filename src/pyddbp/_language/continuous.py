"""The public class of each continuous family, written out so that editors and type checkers can read it.

At run time `Distribution` takes the arguments, and says what to write if they are wrong.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

from pyddbp._language.distributions import Distribution, Parameter, of_family


@of_family
class Normal(Distribution):
    """The normal distribution, given its standard deviation `sd` or its variance `var`."""

    __slots__ = ()
    if TYPE_CHECKING:

        @overload
        def __init__(self, mean: Parameter, sd: Parameter) -> None: ...
        @overload
        def __init__(self, mean: Parameter, *, var: Parameter) -> None: ...
        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...


@of_family
class Logistic(Distribution):
    """The logistic distribution: cdf(x) = expit((x - loc) / scale)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, loc: Parameter, scale: Parameter) -> None: ...


@of_family
class Gumbel(Distribution):
    """The Gumbel distribution of maxima, skewed to the right: cdf(x) = exp(-exp((loc - x) / scale))."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, loc: Parameter, scale: Parameter) -> None: ...


@of_family
class StudentT(Distribution):
    """Student's t, shifted by `loc` and stretched by `scale`. Only moments of order under `df` are finite."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, df: Parameter, loc: Parameter = 0, scale: Parameter = 1) -> None: ...


@of_family
class Cauchy(Distribution):
    """The Cauchy distribution, which has no mean. Half of it lies within `scale` of `loc`."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, loc: Parameter, scale: Parameter) -> None: ...


@of_family
class Laplace(Distribution):
    """The Laplace, or double exponential, distribution, with mean `loc` and variance 2 * scale**2."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, loc: Parameter, scale: Parameter) -> None: ...


@of_family
class LogNormal(Distribution):
    """exp(Normal(mu, sigma)). Or give the variable's own `mean`, with its `sd` or its coefficient of variation `cv`."""

    __slots__ = ()
    if TYPE_CHECKING:

        @overload
        def __init__(self, mu: Parameter, sigma: Parameter) -> None: ...
        @overload
        def __init__(self, *, mean: Parameter, sd: Parameter) -> None: ...
        @overload
        def __init__(self, *, mean: Parameter, cv: Parameter) -> None: ...
        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...


@of_family
class Gamma(Distribution):
    """The gamma distribution, with mean shape * scale and variance shape * scale**2. `rate` is 1 / scale."""

    __slots__ = ()
    if TYPE_CHECKING:

        @overload
        def __init__(self, shape: Parameter, scale: Parameter) -> None: ...
        @overload
        def __init__(self, shape: Parameter, *, rate: Parameter) -> None: ...
        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...


@of_family
class ChiSquared(Distribution):
    """The sum of the squares of `df` standard normals, which is Gamma(df / 2, 2)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, df: Parameter) -> None: ...


@of_family
class InverseGamma(Distribution):
    """scale / Gamma(shape, 1), with mean scale / (shape - 1). Only moments of order under `shape` are finite."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, shape: Parameter, scale: Parameter) -> None: ...


@of_family
class InverseGaussian(Distribution):
    """The inverse Gaussian (Wald) distribution, with this `mean` and the variance mean**3 / shape."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, mean: Parameter, shape: Parameter) -> None: ...


@of_family
class Exponential(Distribution):
    """The exponential distribution, by its `mean` or its `rate`. Name the parameter, since conventions differ."""

    __slots__ = ()
    if TYPE_CHECKING:

        @overload
        def __init__(self, *, mean: Parameter) -> None: ...
        @overload
        def __init__(self, *, rate: Parameter) -> None: ...
        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...


@of_family
class Weibull(Distribution):
    """The Weibull distribution: sf(x) = exp(-(x / scale)**shape). A `shape` under 1 gives a long tail."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, shape: Parameter, scale: Parameter) -> None: ...


@of_family
class Lomax(Distribution):
    """The Pareto distribution from 0: sf(x) = (1 + x / scale)**-shape, with mean scale / (shape - 1)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, shape: Parameter, scale: Parameter) -> None: ...


@of_family
class Pareto(Distribution):
    """The Pareto distribution from `scale`: sf(x) = (x / scale)**-shape, with mean shape * scale / (shape - 1)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, shape: Parameter, scale: Parameter) -> None: ...


@of_family
class GPD(Distribution):
    """The generalised Pareto distribution, from `loc`: sf(x) = (1 + shape * (x - loc) / scale)**(-1 / shape)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, shape: Parameter, scale: Parameter, loc: Parameter = 0) -> None: ...


@of_family
class Burr(Distribution):
    """The Burr distribution of type XII: sf(x) = (1 + (x / scale)**c)**-k. Moments of order under c * k are finite."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, c: Parameter, k: Parameter, scale: Parameter = 1) -> None: ...


@of_family
class Beta(Distribution):
    """The beta distribution between 0 and 1, with mean a / (a + b)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, a: Parameter, b: Parameter) -> None: ...


@of_family
class Uniform(Distribution):
    """Any value between `low` and `high`, with the same density. For whole numbers, use `DiscreteUniform`."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, low: Parameter, high: Parameter) -> None: ...


@of_family
class Triangular(Distribution):
    """The triangular distribution from `low` to `high`, with its peak at `mode` and mean (low + mode + high) / 3."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, low: Parameter, mode: Parameter, high: Parameter) -> None: ...


@of_family
class PERT(Distribution):
    """A smooth three-point estimate: the beta with mean (low + shape * mode + high) / (shape + 2)."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, low: Parameter, mode: Parameter, high: Parameter, shape: Parameter = 4) -> None: ...


@of_family
class MBBEFD(Distribution):
    """Bernegger's damage ratio from 0 to 1, with a chance of 1 / `g` of a total loss. `c` picks a Swiss Re curve."""

    __slots__ = ()
    if TYPE_CHECKING:

        @overload
        def __init__(self, b: Parameter, g: Parameter) -> None: ...
        @overload
        def __init__(self, *, c: Parameter) -> None: ...
        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...
