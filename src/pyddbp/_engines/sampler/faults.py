"""Check a model's parameters on draws, which unlike cells pair only values that occur together."""

from __future__ import annotations

import numpy as np

from pyddbp._aggregate.reduction import FormSolver
from pyddbp._engines.interface import MOST_WORK, Settings
from pyddbp._engines.sampler.proposal import GaussianProposal, Proposal
from pyddbp._engines.sampler.simulator import Simulator
from pyddbp._engines.sampler.streams import Stream, dimensions_of
from pyddbp._errors import ResourceLimitError
from pyddbp._language.question import Question

#: So many draws all but surely meet a fault that has a probability of 1e-3.
_CHECKED_ROWS = 1 << 15


@np.errstate(all="ignore")
def check_parameters(question: Question, solve_form: FormSolver) -> None:
    """Raise a ModelError if a draw that the evidence allows makes the model invalid."""
    try:
        simulator = Simulator(question, Settings(rtol=0.01), solve_form, is_plain=True)
        stream, prior = (
            Stream(simulator, (0,), sobol=False),
            Proposal(GaussianProposal.standard(dimensions_of(simulator))),
        )
        for _ in stream.batches(prior, _CHECKED_ROWS):
            if simulator.spent > MOST_WORK / 16:
                return
    except ResourceLimitError:
        return
