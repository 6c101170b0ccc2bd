"""Search for each peer's fastest grid that meets a case's tolerances, and keep it in peers/grids.json."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from functools import partial

from suite.cases import Case
from suite.measure import in_turns, once
from suite.options import Options, Skipped
from suite.peers.contests import CONTESTS
from suite.peers.peer import GRIDS, Peer, Settings, Solver
from suite.report import Table

HOPELESS_SECONDS = 5


def coarsest(solve: Solver, case: Case, ladder: Iterable[Settings]) -> Settings | None:
    for settings in ladder:
        attempt = once(partial(solve, **settings))
        if case.error(attempt.answer) <= 1:
            return settings
        if attempt.seconds > HOPELESS_SECONDS:
            break
    return None


def fastest(peer: Peer, case: Case, options: Options) -> Settings | None:
    """Each ladder runs from coarse to fine. The lowest accurate rungs of all the ladders then race."""
    solve = peer.prepare(case, options)
    finalists = [found for ladder in peer.ladders(case) if (found := coarsest(solve, case, ladder))]
    if not finalists:
        return None
    times = [run.seconds for run in in_turns([partial(solve, **settings) for settings in finalists], options.repeats)]
    return finalists[times.index(min(times))]


def run(options: Options) -> Iterator[Table]:
    grids = json.loads(GRIDS.read_text())
    for contest in (contest for contest in CONTESTS if options.wants(contest.case)):
        for peer in (peer for peer in (*contest.peers, *contest.others) if peer.ladders):
            try:
                case = Case.named(contest.case, options)
                found = fastest(peer, case, options)
            except Skipped as reason:
                print(contest.case, peer.name, reason)
                continue
            print(peer.key(case), found or "no grid is accurate enough", flush=True)
            grids[peer.key(case)] = found
            GRIDS.write_text(json.dumps(grids, indent=2, sort_keys=True) + "\n")
    return iter(())
