"""Joint distributions, which define several nodes at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NoReturn

from pyddbp._errors import ModelError
from pyddbp._language.core import Form, Joint, is_random
from pyddbp._language.expression import Expression
from pyddbp._language.matrices import check_matrix, in_node_order, keep_labels
from pyddbp._language.printing import brief
from pyddbp._language.scope import Scope, items_of
from pyddbp._laws.families.base import POSITIVE
from pyddbp._limits import MAX_JOINT_NODES


class JointDistribution(Expression):
    """Its keywords are the means or margins first, then any of a matrix and a shape."""

    __slots__ = ()
    _kind: ClassVar[Literal["normal", "gaussian", "student", "clayton"]]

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
        matrix = shape = None
        for key, value in self._keywords.items():
            role = f"{key} of {self._head}"
            if key in ("mean", "margins"):
                margins = self._resolve_margins(items_of(value, role), len(names), role, scope)
            elif key in ("cov", "corr"):
                matrix = check_matrix(scope.array(value, role), names, role, correlation=key == "corr")
            else:
                shape = scope.parameter(value, POSITIVE, role)
        return Joint(self._kind, margins, matrix, shape)

    def _resolve_margins(self, items: list[Any], count: int, role: str, scope: Scope) -> tuple[Form, ...]:
        if len(items) != count:
            raise ModelError(
                f"{role} has {len(items)} entries, but the list of names has {count}. Give a name for each."
            )
        margins = tuple(map(scope.number, items))
        for item, margin in zip(items, margins, strict=True):
            if self._kind != "normal" and not is_random(margin):
                raise ModelError(
                    f"a margin of {self._head} must be a distribution, not {brief(item)}. "
                    "Write the distribution itself in the list, rather than a node that has it."
                )
        return margins


class MultivariateNormal(JointDistribution):
    """Jointly normal nodes. A labelled `mean` or `cov` is matched to the nodes by name; `cov` may be singular."""

    __slots__ = ()
    _kind = "normal"

    def __init__(self, mean: Any, cov: Any) -> None:
        self._keep(mean=mean, cov=cov)


class GaussianCopula(JointDistribution):
    """Nodes with the given `margins`, whose normal scores have the correlation matrix `corr`."""

    __slots__ = ()
    _kind = "gaussian"

    def __init__(self, margins: Any, corr: Any) -> None:
        self._keep(margins=margins, corr=corr)


class StudentTCopula(JointDistribution):
    """Like `GaussianCopula`, but extremes come together more often, the smaller `df` is."""

    __slots__ = ()
    _kind = "student"

    def __init__(self, margins: Any, corr: Any, df: Any) -> None:
        self._keep(margins=margins, corr=corr, df=df)


class ClaytonCopula(JointDistribution):
    """Nodes with the given `margins`, whose low values come together. Kendall's tau is theta / (theta + 2)."""

    __slots__ = ()
    _kind = "clayton"

    def __init__(self, margins: Any, theta: Any) -> None:
        self._keep(margins=margins, theta=theta)
