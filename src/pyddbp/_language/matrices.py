"""Checks on covariance and correlation matrices, and the matching of labelled data to nodes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._language.printing import brief, listing, spell
from pyddbp._types import Array

# On the scale of correlations. It allows for single precision, and for decimals lost in a file.
_TOLERANCE = 1e-6


def in_node_order(value: Any, names: Sequence[str], role: str) -> Any:
    """Pick a mapping's entries by node name, allowing another letter case. Anything else is already in order."""
    if not isinstance(value, dict):
        return value
    return [in_node_order(value[_label_for(name, value, role)], names, role) for name in names]


def _label_for(name: str, entries: dict[Any, Any], role: str) -> Any:
    if name in entries:
        return name
    alike = [label for label in entries if isinstance(label, str) and label.strip().casefold() == name.casefold()]
    if len(alike) != 1:
        raise ModelError(
            f"{role} is labelled {listing(entries)}, and no one label matches the node {brief(name)}. "
            "Label it with the nodes' names, or remove the labels to go by position."
        )
    return alike[0]


def check_matrix(matrix: Array, names: Sequence[str], role: str, *, correlation: bool) -> Array:
    """Return the matrix made exactly symmetric, if it is a valid covariance or correlation of the nodes."""
    size = len(names)
    if matrix.shape != (size, size):
        raise ModelError(f"{role} must be {size} by {size}, with a row for each node, not of shape {matrix.shape}.")
    diagonal = matrix.diagonal()
    wrong = np.abs(diagonal - 1) > _TOLERANCE if correlation else diagonal < 0
    if wrong.any():
        wanted = "A correlation matrix has 1 there" if correlation else "A variance is 0 or more"
        raise ModelError(
            f"{role} has {spell(diagonal[wrong][0])} on the diagonal for {names[int(wrong.argmax())]!r}. {wanted}."
        )
    # Judging on the scale of correlations keeps one node's units from hiding another's mistake.
    spread = np.sqrt(np.maximum(diagonal, 1e-300))
    with np.errstate(all="ignore"):
        scaled = np.clip(matrix / spread / spread[:, None], -1e100, 1e100)
        _check_symmetry(matrix, scaled, names, role)
        matrix, scaled = matrix / 2 + matrix.T / 2, (scaled + scaled.T) / 2
        if np.linalg.eigvalsh(scaled)[0] < -_TOLERANCE:
            raise ModelError(_describe_indefinite(matrix, scaled, names, role))
    if correlation:
        matrix = np.clip(scaled, -1.0, 1.0)
        np.fill_diagonal(matrix, 1.0)
    return matrix


def _check_symmetry(matrix: Array, scaled: Array, names: Sequence[str], role: str) -> None:
    gaps = np.abs(scaled - scaled.T)
    i, j = divmod(int(gaps.argmax()), len(names))
    if gaps[i, j] > _TOLERANCE:
        raise ModelError(
            f"{role} is not symmetric: it has {spell(matrix[i, j])} for ({names[i]}, {names[j]}) but "
            f"{spell(matrix[j, i])} for ({names[j]}, {names[i]}), "
            f"a difference of {abs(matrix[i, j] - matrix[j, i]):.4g}. Make the two equal."
        )


def _describe_indefinite(matrix: Array, scaled: Array, names: Sequence[str], role: str) -> str:
    problem = f"{role} is not positive semidefinite: its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.4g}."
    i, j = divmod(int(np.abs(scaled).argmax()), len(names))
    if abs(scaled[i, j]) > 1 + _TOLERANCE:
        return (
            f"{problem} It gives {names[i]} and {names[j]} a correlation of {scaled[i, j]:.4g}; keep within -1 and 1."
        )
    factor = np.floor(1e4 / (1 - np.linalg.eigvalsh(scaled)[0])) / 1e4
    return f"{problem} The correlations contradict one another. Revise them, or multiply them all by {factor:g}."
