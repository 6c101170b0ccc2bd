"""Joint distributions, which define several nodes at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, NoReturn

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.core import Form, Joint, Number, is_random
from pyddbp._language.expression import Expression
from pyddbp._language.frames import keep_labels
from pyddbp._language.matrices import check_matrix, in_node_order
from pyddbp._language.printing import brief, received
from pyddbp._language.scope import Scope, items_of
from pyddbp._laws import copulas
from pyddbp._limits import MAX_JOINT_NODES


class JointDistribution(Expression):
    """Its keywords are the means or margins first, then any of a matrix and a shape."""

    __slots__ = ()

    def _copula(self) -> copulas.Copula | None:
        return None

    def _keep(self, **parameters: Any) -> None:
        self._store(type(self).__name__, (), {name: keep_labels(value) for name, value in parameters.items()})

    def _for_nodes(self, names: Sequence[str]) -> JointDistribution:
        """The same distribution, with its labelled parameters put in the order of the names."""
        if len(names) > MAX_JOINT_NODES:
            raise ModelError(f"a joint distribution may have {MAX_JOINT_NODES:,} nodes, not {len(names):,}. Split it.")
        ordered = {key: in_node_order(value, names, f"{key} of {self._head}") for key, value in self._keywords.items()}
        return type(self)(**ordered)

    def _resolve(self, scope: Scope) -> NoReturn:
        raise ModelError(
            f"{self._head} defines several nodes, so it cannot be part of an expression. "
            'Add it by itself, with a list of names, or in a file with a key such as "a, b, c".'
        )

    def _resolve_joint(self, names: Sequence[str], scope: Scope) -> Joint:
        copula, matrix, shape = self._copula(), None, None
        for key, value in self._keywords.items():
            role = f"{key} of {self._head}"
            if key in ("mean", "margins"):
                margins = self._resolve_margins(items_of(value, role), len(names), role, scope)
            elif key in ("cov", "corr"):
                matrix = check_matrix(scope.array(value, role), names, role, correlation=key == "corr")
            elif copula and key == copula.shape_name:
                shape = scope.parameter(value, copula.domain, role)
        return Joint(copula, margins, matrix, shape)

    def _resolve_margins(self, items: list[Any], count: int, role: str, scope: Scope) -> tuple[Form, ...]:
        if len(items) != count:
            raise ModelError(
                f"{role} has {len(items)} entries, but the list of names has {count}. Give a name for each."
            )
        margins = tuple(map(scope.number, items))
        for item, margin in zip(items, margins, strict=True):
            if self._copula() and not is_random(margin):
                raise ModelError(
                    f"a margin of {self._head} must be a distribution, not {brief(item)}. "
                    "Write the distribution itself in the list, rather than a node that has it."
                )
        return margins


class MultivariateNormal(JointDistribution):
    """Jointly normal nodes. A labelled `mean` or `cov` is matched to the nodes by name; `cov` may be singular."""

    __slots__ = ()

    def __init__(self, mean: Any, cov: Any) -> None:
        self._keep(mean=mean, cov=cov)


class GaussianCopula(JointDistribution):
    """Nodes with the given `margins`, whose normal scores have the correlation matrix `corr`."""

    __slots__ = ()

    def __init__(self, margins: Any, corr: Any) -> None:
        self._keep(margins=margins, corr=corr)

    def _copula(self) -> copulas.Copula:
        return copulas.Gaussian()


class StudentTCopula(JointDistribution):
    """Like `GaussianCopula`, but extremes come together more often, the smaller `df` is."""

    __slots__ = ()

    def __init__(self, margins: Any, corr: Any, df: Any) -> None:
        self._keep(margins=margins, corr=corr, df=df)

    def _copula(self) -> copulas.Copula:
        return copulas.StudentT()


class _ArchimedeanCopula(JointDistribution):
    __slots__ = ()
    _family: ClassVar[type[copulas.Archimedean]]

    def __init__(self, margins: Any, theta: Any, survival: bool = False) -> None:
        if not isinstance(survival, bool | np.bool_):
            raise ModelError(f"survival of {type(self).__name__} must be True or False, not {received(survival)}.")
        self._keep(margins=margins, theta=theta, **({"survival": True} if survival else {}))

    def _copula(self) -> copulas.Archimedean:
        return self._family(survival="survival" in self._keywords)


class ClaytonCopula(_ArchimedeanCopula):
    """Nodes with the given `margins`, whose low values come together. Kendall's tau is theta / (theta + 2).

    With `survival`, their high values do.
    """

    __slots__ = ()
    _family = copulas.Clayton


class GumbelCopula(_ArchimedeanCopula):
    """Nodes with the given `margins`, whose high values come together. Kendall's tau is 1 - 1 / theta.

    With `survival`, their low values do.
    """

    __slots__ = ()
    _family = copulas.Gumbel


class FrankCopula(_ArchimedeanCopula):
    """Nodes with the given `margins`, which move together but not in their extremes.

    For two margins `theta` may be a negative constant, and they then move apart.
    """

    __slots__ = ()
    _family = copulas.Frank

    def _resolve_joint(self, names: Sequence[str], scope: Scope) -> Joint:
        theta = scope.number(self._keywords["theta"])
        if not isinstance(theta, Number) or not theta.value < 0:
            return super()._resolve_joint(names, scope)
        if len(names) > 2:
            raise ModelError(f"theta of FrankCopula can be negative only for two margins, not for {len(names)}.")
        # Two margins under Frank's copula are their own survival copula.
        mirror = FrankCopula(self._keywords["margins"], -theta.value)._resolve_joint(names, scope)
        return replace(mirror, copula=copulas.Frank(opposed=True))
