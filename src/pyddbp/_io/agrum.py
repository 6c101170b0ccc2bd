"""Networks that pyAgrum has read."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from pyddbp._errors import ModelError
from pyddbp._io.discrete import add_table, not_probabilities, parents_first
from pyddbp._io.text import PathLike, read_bytes
from pyddbp._language.specification import Specification
from pyddbp._limits import MAX_MODEL_BYTES
from pyddbp._results.extras import import_extra
from pyddbp._types import Array

_XML_SUFFIXES = (".bifxml", ".xmlbif", ".xml")
#: pyAgrum also opens pickles, which can run code.
AGRUM_SUFFIXES = (*_XML_SUFFIXES, ".dsl", ".xdsl", ".net", ".uai", ".o3prm", ".jgum", ".bgum")


def read_with_pyagrum(path: PathLike, suffix: str) -> Specification:
    read_bytes(path, MAX_MODEL_BYTES)  # For its checks on the path and the size.
    pyagrum = import_extra("pyagrum", "agrum", f"{path}: reading a {suffix} file")
    try:
        if suffix in _XML_SUFFIXES:
            network = pyagrum.BayesNet()
            network.loadBIFXML(os.fspath(path))
        else:
            network = pyagrum.loadBN(os.fspath(path))
        if not network.size():
            raise ModelError("it holds no nodes")
        return from_pyagrum(network)
    except Exception as error:  # pyAgrum's errors share no base with Python's own.
        reason = " ".join(str(error).split())[:300].rstrip(".")
        raise ModelError(f"{path}: pyAgrum gives no Bayesian network for this file: {reason}.") from None


def from_pyagrum(network: Any) -> Specification:
    """A model with the names, labels and tables of a `pyagrum.BayesNet`."""
    if not all(hasattr(network, method) for method in ("cpt", "nodes", "variable")) or hasattr(network, "utility"):
        raise ModelError(
            f"from_pyagrum needs a pyagrum.BayesNet, not {type(network).__name__}. Read one with pyagrum.loadBN(path)."
        )
    tables = {network.variable(node).name(): network.cpt(node) for node in sorted(network.nodes())}
    parents = {name: list(table.names[1:]) for name, table in tables.items()}
    model = Specification()
    for name in parents_first(parents, "The pyAgrum network"):
        add_table(model, name, parents[name], network.variable(name).labels(), _rows(name, tables[name]))
    return model


def _rows(name: str, table: Any) -> Array:
    # pyAgrum's arrays have their axes in the reverse order of `names`, which begins with the node itself.
    values = np.asarray(table.toarray(), dtype=float).transpose()
    rows = np.moveaxis(values, 0, -1).reshape(-1, len(values))
    wrong = not_probabilities(rows)
    if wrong.any():
        raise ModelError(
            f"Node {name!r}: its table has the row {rows[wrong.argmax()].tolist()}, which is not a set of "
            "probabilities. Fill the table in so that each row sums to 1."
        )
    return rows
