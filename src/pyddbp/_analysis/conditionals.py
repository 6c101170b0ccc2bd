"""Joint distributions written as one conditional for each member, where the language can say them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyddbp._analysis.binary_form import combine
from pyddbp._language.core import Draw, Joint, Number
from pyddbp._language.expression import Node
from pyddbp._language.functions import exp, log
from pyddbp._language.joint import JointDistribution
from pyddbp._language.scope import items_of
from pyddbp._language.vocabulary import DISTRIBUTIONS
from pyddbp._laws.copulas import Gaussian
from pyddbp._laws.regressions import Regressions


def has_conditionals(joint: Joint) -> bool:
    """Only normals and their exponentials are linear in the earlier members."""
    return joint.copula is None or (
        type(joint.copula) is Gaussian
        and all(
            isinstance(margin, Draw)
            and margin.family.name in ("Normal", "LogNormal")
            and all(isinstance(parameter, Number) for parameter in margin.parameters)
            for margin in joint.margins
        )
    )


def conditionals(
    names: Sequence[str], joint: Joint, source: JointDistribution, store: Callable[[Any], Node]
) -> Iterator[Any]:
    """Each member's expression, given the earlier ones. `store` makes a node of a mean that is not a constant."""
    assert joint.matrix is not None
    if joint.copula is None:
        given = items_of(source._keywords["mean"], "the means")
        means = [mean if isinstance(mean, float | Node) else store(mean) for mean in given]
        families, covariance = ["Normal"] * len(names), joint.matrix
    else:
        draws = [margin for margin in joint.margins if isinstance(margin, Draw)]
        numbers = np.array([[part.value for part in draw.parameters if isinstance(part, Number)] for draw in draws])
        means, families = numbers[:, 0].tolist(), [draw.family.name for draw in draws]
        covariance = joint.matrix * np.outer(numbers[:, 1], numbers[:, 1])
    normals = [
        Node(name) if family == "Normal" else log(Node(name)) for name, family in zip(names, families, strict=True)
    ]
    for member, (slopes, sd) in enumerate(map(Regressions(covariance).take, range(len(names)))):
        weighted: list[tuple[float, Any]] = [(slope, normals[other]) for other, slope in slopes.items()]
        weighted += [(1.0, means[member]), *((-slope, means[other]) for other, slope in slopes.items())]
        offset = sum(weight * term for weight, term in weighted if isinstance(term, float))
        terms = [term if weight == 1 else weight * term for weight, term in weighted if not isinstance(term, float)]
        centre = combine("+", [*terms, offset] if offset or not terms else terms)
        if sd:
            yield DISTRIBUTIONS[families[member]](centre, sd)
        else:
            yield centre if families[member] == "Normal" else exp(centre)
