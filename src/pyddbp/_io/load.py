"""Open a model file of any format."""

from __future__ import annotations

import os
from pathlib import Path

from pyddbp._errors import ModelError
from pyddbp._io.agrum import AGRUM_SUFFIXES, read_with_pyagrum
from pyddbp._io.discrete import Infer
from pyddbp._io.text import DATA_SUFFIXES, PathLike
from pyddbp._language.origin import Origin
from pyddbp._language.printing import received
from pyddbp._language.specification import Specification

_ADVICE = {
    (".cmp", ".ast"): "This is an older AgenaRisk format: save the model from AgenaRisk as .cmpx.",
    DATA_SUFFIXES: "This looks like data: name it in a model file with column() or matrix().",
}


def read_file(path: PathLike, network: str | None, infer: Infer) -> Specification:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load needs the path of a file, not {received(path)}.")
    specification = _read(path, Path(path).suffix.lower(), network, infer)
    specification._origin = specification._origin or Origin(Path(path).absolute())
    return specification


def _read(path: PathLike, suffix: str, network: str | None, infer: Infer) -> Specification:
    # Each reader compiles its patterns as it loads, so only the one that is needed does.
    if suffix in (".cmpx", ".json"):
        from pyddbp._io.agena.reader import read_agena

        return read_agena(path, network, infer)
    if network is not None:
        raise ModelError(f"{path}: network={network!r} applies only to AgenaRisk files. Leave it out.")
    if suffix == ".bif":
        from pyddbp._io.bif import read_bif

        return read_bif(path)
    if suffix in AGRUM_SUFFIXES:
        return read_with_pyagrum(path, suffix)
    for suffixes, advice in _ADVICE.items():
        if suffix in suffixes:
            raise ModelError(f"{path}: a model is a .toml, .cmpx, .json or .bif file, not {suffix}. {advice}")
    from pyddbp._io.model_file import read_model

    return read_model(path)
