"""Seeded random models with independent answers, to test whether `converged` can be trusted."""

from __future__ import annotations

import zlib

import numpy as np

from calibration import (
    arithmetic,
    awkward,
    compound,
    dependent,
    fitted,
    identity,
    joint,
    learning,
    networks,
    portfolios,
    single,
    treaties,
    unseen,
)
from calibration.case import Case
from calibration.families import Dice

KINDS = {
    kind.__name__: kind
    for group in (
        single,
        fitted,
        arithmetic,
        learning,
        networks,
        compound,
        portfolios,
        treaties,
        joint,
        dependent,
        awkward,
        unseen,
        identity,
    )
    for kind in group.KINDS
}


def generate(kind: str, seed: int) -> Case:
    dice = Dice(zlib.crc32(kind.encode()), seed)
    with np.errstate(all="ignore"):
        case = KINDS[kind](dice)
    case.rtol = max(dice.pick([1e-3] * 13 + [1e-2] * 3 + [1e-4] * 3 + [1e-5]), case.finest)
    case.method = dice.pick(["auto"] * 15 + [dice.pick(case.methods)] * 4 + ["sample"])
    if case.method == "sample":
        case.rtol = 0.03
    return case
