"""Proofs that moments diverge, however little probability their tail has. Cells could never reach far enough.

A `Domain` proves moments finite. Here one heavy draw is followed through the model while all others are held still:
it survives whatever does not depend on it. See docs/mathematics.md, "Tail weight".
"""

from pyddbp._program.divergence.traces import LOWER, UPPER, Divergence
from pyddbp._program.divergence.tracing import divergences

__all__ = ["LOWER", "UPPER", "Divergence", "divergences"]
