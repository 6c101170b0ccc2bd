"""Save a model in the format that its name asks for."""

from __future__ import annotations

import os
from pathlib import Path

from pyddbp._errors import ModelError, ResourceLimitError
from pyddbp._io.bif_writer import as_bif
from pyddbp._io.discrete import Infer
from pyddbp._io.model_writer import as_toml
from pyddbp._io.outputs import is_among, replace_file
from pyddbp._io.text import DATA_SUFFIXES, PathLike
from pyddbp._language.printing import received
from pyddbp._language.specification import Specification
from pyddbp._limits import MAX_MODEL_BYTES


def write_file(model: Specification, path: PathLike, infer: Infer) -> None:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"save needs a path, not {received(path)}.")
    suffix = Path(path).suffix.lower()
    if suffix in (".cmpx", ".json"):
        raise ModelError(f"{path}: models are saved as TOML or BIF only. End the name with .toml or .bif.")
    data_files = [reading.path for reading in model._origin.readings] if model._origin else []
    if is_among(path, data_files) or (suffix in DATA_SUFFIXES and os.path.exists(path)):
        raise ModelError(f"{path}: this is a data file, which saving would overwrite. End the name with .toml.")
    # Whatever is written must load again.
    model._question()
    text = as_bif(model, infer) if suffix == ".bif" else as_toml(model)
    try:
        content = text.encode()
        if len(content) > MAX_MODEL_BYTES:
            raise ResourceLimitError(
                f"{path}: the file would have {len(content):,} bytes, and the limit is {MAX_MODEL_BYTES:,}. "
                "Keep the data in a file of their own and read them with column, or pickle the model."
            )
        replace_file(Path(os.path.realpath(path)), content)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ModelError(f"{path}: the model could not be saved: {reason}. Nothing was changed.") from error
