"""Importance sampling on Sobol points. It reads the core forms itself, so it can audit the other engines."""

from pyddbp._engines.sampler.draws import check_parameters, draw
from pyddbp._engines.sampler.engine import Audit, audit, audited, plan, sample_answer, sample_means

__all__ = ["Audit", "audit", "audited", "check_parameters", "draw", "plan", "sample_answer", "sample_means"]
