"""Open a model file of any format."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from pyddbp._errors import ModelError
from pyddbp._language.printing import received

if TYPE_CHECKING:
    from pyddbp._io.text import PathLike
    from pyddbp.model import Model

_ADVICE = {
    (".cmp", ".ast"): "This is an older AgenaRisk format: save the model from AgenaRisk as .cmpx.",
    (".bifxml", ".xmlbif", ".xml", ".dsl", ".xdsl", ".net", ".uai", ".o3prm"): (
        "Open it with pyAgrum, then use Model.from_pyagrum(pyagrum.loadBN(path))."
    ),
    (".csv", ".tsv", ".xlsx"): "This looks like data: name it in a model file with column() or matrix().",
}


def load(path: PathLike, *, network: str | None = None) -> Model:
    """Read a model file (.toml), an AgenaRisk model (.cmpx or .json) or a BIF network (.bif).

    `network` picks one network of an AgenaRisk file that holds several.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load needs the path of a file, not {received(path)}.")
    # The readers build models, and model.py imports this package.
    suffix = Path(path).suffix.lower()
    if suffix in (".cmpx", ".json"):
        from pyddbp._io.agena.reader import read_agena

        return read_agena(path, network)
    if network is not None:
        raise ModelError(f"{path}: network={network!r} applies only to AgenaRisk files. Leave it out.")
    if suffix == ".bif":
        from pyddbp._io.bif import read_bif

        return read_bif(path)
    for suffixes, advice in _ADVICE.items():
        if suffix in suffixes:
            raise ModelError(f"{path}: a model is a .toml, .cmpx, .json or .bif file, not {suffix}. {advice}")
    from pyddbp._io.model_file import read_model

    return read_model(path)
