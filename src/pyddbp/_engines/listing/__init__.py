"""A shortcut for "auto": BFE without tables, where the causes of compound sums take few values or quadrature points."""

from pyddbp._engines.listing.engine import plan
from pyddbp._engines.listing.onward import plan_onward

__all__ = ["plan", "plan_onward"]
