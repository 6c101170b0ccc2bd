"""Several totals of the same claims: their joint law by transforms, given the causes of the claims."""

from pyddbp._engines.treaties.engine import plan

__all__ = ["plan"]
