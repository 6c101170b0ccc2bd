"""Make ties plain: where a quantity sometimes *is* another, write their difference so that it is then exactly 0.

Cells cannot show that two variables hold one value: within a cell they are taken as independent, however fine it is.
So with `loss = switch(k, base, base + shock)`, `loss > base` becomes `switch(k, 0, shock > 0)`, and
`min(a, b) < a` becomes `b - a < 0`.
"""

from pyddbp._program.ties.sites import OPPOSING, expose_ties

__all__ = ["OPPOSING", "expose_ties"]
