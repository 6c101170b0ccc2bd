"""Everything that is done to a question before any engine sees it, in order."""

from __future__ import annotations

from pyddbp._language.core import Lookup, Ref, kinds_in
from pyddbp._language.question import Question
from pyddbp._program.extremes import chain_extremes
from pyddbp._program.lists import inline_lists
from pyddbp._program.long_sums import gather_long_sums
from pyddbp._program.merging import merge_counts, merge_noise, merge_normals, merge_rates
from pyddbp._program.pruning import prune
from pyddbp._program.scores import quantiles_at_scores
from pyddbp._program.ties import expose_ties


def prepare(question: Question, method: str) -> Question:
    """A question with the same marginals and probability of the evidence, and easier to answer."""
    question = prune(question)
    if kinds_in(question.definitions) <= {Lookup, Ref}:
        return question
    question = quantiles_at_scores(inline_lists(question))
    if (exposed := expose_ties(question)) is not question:
        question = prune(exposed)
    if method == "auto":
        # A method that is asked for by name is given the model as written, without closed forms to help it.
        question = merge_rates(merge_normals(gather_long_sums(chain_extremes(question))))
    return question if method == "sample" else merge_noise(merge_counts(question))
