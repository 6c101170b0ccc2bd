"""Importance sampling on Sobol points and lines. It shares no cells with the other engines, so it can audit them."""

from pyddbp._engines.sampler.draws import check_parameters, draw
from pyddbp._engines.sampler.engine import audit, audited, plan
from pyddbp._engines.sampler.lines.engine import may_apply as lines_may_apply
from pyddbp._engines.sampler.lines.engine import plan as plan_lines

__all__ = ["audit", "audited", "check_parameters", "draw", "lines_may_apply", "plan", "plan_lines"]
