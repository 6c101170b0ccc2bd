"""A shortcut for "auto": BFE without tables, where every cause of a compound sum takes few values."""

from pyddbp._engines.listing.engine import plan

__all__ = ["plan"]
