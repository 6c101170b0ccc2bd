"""Everything that is done to a question before any engine sees it, in order."""

from __future__ import annotations

from pyddbp._language.core import Aggregate, Call, Claims, Entries, kinds_in
from pyddbp._language.question import Question
from pyddbp._program.extremes import chain_extremes
from pyddbp._program.lists import inline_lists
from pyddbp._program.long_sums import gather_long_sums
from pyddbp._program.merging import merge_counts, merge_noise, merge_normals, merge_rates
from pyddbp._program.pruning import prune
from pyddbp._program.scores import quantiles_at_scores
from pyddbp._program.ties import OPPOSING, expose_ties

_ON_CELLS = ("auto", "ddjt", "bfe", "ddbp", "trc")
#: Each rewrite, the methods that it serves, and the kinds without one of which it has nothing to do.
#: A method that is asked for by name is given the model as written, without closed forms to help it.
_REWRITES = (
    (inline_lists, (*_ON_CELLS, "sample"), {Claims, Entries}),
    (quantiles_at_scores, (*_ON_CELLS, "sample"), {Call}),
    (expose_ties, (*_ON_CELLS, "sample"), OPPOSING),
    (chain_extremes, ("auto",), {"min", "max"}),
    (gather_long_sums, ("auto",), {"add", Aggregate}),
    (merge_normals, ("auto",), {"Normal"}),
    (merge_rates, ("auto",), {"Poisson"}),
    (merge_counts, _ON_CELLS, {Aggregate}),
    (merge_noise, _ON_CELLS, {Call}),
)


def prepare(question: Question, method: str) -> Question:
    """A question with the same marginals and probability of the evidence, and easier to answer. Prune it first."""
    kinds = kinds_in(question.definitions)
    for rewrite, methods, needs in _REWRITES:
        if method in methods and not kinds.isdisjoint(needs) and (rewritten := rewrite(question)) is not question:
            question = prune(rewritten)
            kinds = kinds_in(question.definitions)
    return question
