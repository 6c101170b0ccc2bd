"""The public class of each family on whole numbers, written out as those in `continuous` are."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

from pyddbp._language.distributions import Distribution, Parameter, of_family


@of_family
class Bernoulli(Distribution):
    """An event: 1 with probability `p`, and otherwise 0."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, p: Parameter) -> None: ...


@of_family
class Binomial(Distribution):
    """The number of successes in `n` trials, each with probability `p`. Either may be 0."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, n: Parameter, p: Parameter) -> None: ...


@of_family
class Poisson(Distribution):
    """The number of independent events, given its `mean`, which may be 0."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, mean: Parameter) -> None: ...


@of_family
class Geometric(Distribution):
    """The number of failures before a success of probability `p`: 0, 1, 2, ... SciPy's `geom` starts from 1."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, p: Parameter) -> None: ...


@of_family
class NegativeBinomial(Distribution):
    """The number of failures before success number `n`, as in SciPy. Or give its `mean` and a greater `var`."""

    __slots__ = ()
    if TYPE_CHECKING:

        @overload
        def __init__(self, n: Parameter, p: Parameter) -> None: ...
        @overload
        def __init__(self, *, mean: Parameter, var: Parameter) -> None: ...
        def __init__(self, *arguments: Any, **keywords: Any) -> None: ...


@of_family
class DiscreteUniform(Distribution):
    """Each whole number from `low` to `high`, both included, with the same chance."""

    __slots__ = ()
    if TYPE_CHECKING:

        def __init__(self, low: Parameter, high: Parameter) -> None: ...
