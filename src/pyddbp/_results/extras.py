"""Packages that only some features need."""

import importlib
from types import ModuleType

from pyddbp._errors import ModelError


class MissingExtraError(ModelError, ImportError):
    """A feature needs a package that is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # The advice names the package itself: an extra of pyddbp's would send pip to look for pyddbp in an index.
        package = module.partition(".")[0]
        advice = f"install it with: pip install {package}"
        raise MissingExtraError(f"{purpose} needs {package}, from the extra {extra!r}; {advice}") from error
