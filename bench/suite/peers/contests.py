"""Each job, with its peers in the same run."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from suite.cases import Case, engine
from suite.measure import Job, Measured, in_turns
from suite.options import Options, Skipped
from suite.peers.actuarial import AGGREGATE, GEMACT
from suite.peers.by_hand import FFT_AT_ONCE, FFT_LOOP, SIMULATION
from suite.peers.even_grids import PYAGRUM
from suite.peers.mcmc import NUTPIE, NUTPIE_COMPILED
from suite.peers.peer import Peer
from suite.peers.treaties import GROSS_CEDED_NET, TOWER
from suite.report import Table, verdict

#: On these models "auto" may use the algebra of normal variables, and "ddjt" may not.
BOTH = ("auto", "ddjt")


class Contest(NamedTuple):
    case: str
    #: The fastest of them is the one to beat.
    peers: tuple[Peer, ...]
    #: How many times as fast as it we mean to be.
    target: int
    methods: tuple[str, ...] = ("auto",)
    #: Timed only for the record.
    others: tuple[Peer, ...] = ()


CONTESTS = (
    Contest("lognormal_100/prior", (GEMACT, AGGREGATE), 7),
    Contest("lognormal_1000/prior", (GEMACT, AGGREGATE), 7),
    Contest("danish_fire/prior", (GEMACT, AGGREGATE), 7),
    Contest("lognormal_100/prior", (SIMULATION,), 300),
    Contest("many_causes/total>9000", (FFT_LOOP,), 5, others=(FFT_AT_ONCE,)),
    Contest("gross_ceded_net/prior", (GROSS_CEDED_NET,), 1),
    Contest("tower/prior", (TOWER,), 1),
    Contest("normal_sum/prior", (PYAGRUM,), 1, BOTH),
    Contest("hybrid/prior", (PYAGRUM,), 1, BOTH),
    Contest("hybrid/t=6", (PYAGRUM,), 1, BOTH),
    Contest("regression/data", (NUTPIE_COMPILED,), 5, others=(NUTPIE,)),
    Contest("eight_schools/data", (NUTPIE_COMPILED,), 5, others=(NUTPIE,)),
    Contest("pumps/data", (NUTPIE_COMPILED,), 5, others=(NUTPIE,)),
    Contest("test_scores/data", (NUTPIE_COMPILED,), 5, others=(NUTPIE,)),
)


def tables(options: Options) -> Iterator[Table]:
    ours = ("Job", "Method", "Time (ms)", "Error")
    results = Table("peers", (*ours, "Peer", "Its time (ms)", "Its error", "Times as fast", "Target", "Verdict"))
    details = Table("peer-settings", ("Job", "Peer", "Time (ms)", "Error", "Settings"))
    for contest in (contest for contest in CONTESTS if options.wants(contest.case)):
        try:
            _hold(contest, options, results, details)
        except Skipped as reason:
            results.add(f"`{contest.case}`", reason)
    yield results
    yield details


def _hold(contest: Contest, options: Options, results: Table, details: Table) -> None:
    case = Case.named(contest.case, options)
    jobs: dict[str | int, Job] = {
        method: partial(case.solve, case.definition(options), method, threads=1) for method in contest.methods
    }
    entrants = (*contest.peers, *contest.others)
    for place, peer in enumerate(entrants):
        try:
            jobs[place] = partial(peer.prepare(case, options), **peer.settings(case))
        except Skipped as reason:
            details.add(f"`{case.name}`", peer.name, "", "", reason)
    rivals = [place for place in range(len(contest.peers)) if place in jobs]
    if not rivals:
        raise Skipped("skipped: no peer could run")

    runs = dict(zip(jobs, in_turns(list(jobs.values()), options.repeats), strict=True))
    for place, peer in enumerate(entrants):
        if place in runs:
            details.add(f"`{case.name}`", peer.name, *_score(case, runs[place]), peer.describe(case))
    best = min(rivals, key=lambda place: runs[place].seconds)
    for method in contest.methods:
        ours = runs[method]
        ratio = runs[best].seconds / ours.seconds
        label = f"auto ({engine(ours.answer)})" if method == "auto" else engine(ours.answer)
        cells = label, *_score(case, ours), entrants[best].name, *_score(case, runs[best]), ratio, contest.target
        results.add(f"`{case.name}`", *cells, verdict(ratio >= contest.target and _is_accurate(case, ours)))


def _score(case: Case, run: Measured) -> tuple[float, str]:
    return run.milliseconds, f"{case.error(run.answer):.2f}"


def _is_accurate(case: Case, run: Measured) -> bool:
    return run.answer.converged and case.error(run.answer) <= 1
