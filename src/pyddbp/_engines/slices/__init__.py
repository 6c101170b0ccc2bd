"""DDBP by slices: totals of lines that are independent once a few variables are given."""

from pyddbp._engines.slices.engine import plan

__all__ = ["plan"]
