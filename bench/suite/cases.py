"""Questions with reference answers and tolerances, from cases.toml or from the folder that --shared names."""

from __future__ import annotations

import json
import tomllib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pyddbp as bp
from pyddbp._types import Array
from suite import definitions
from suite.options import Options, Skipped

_BUILT_IN_CODE = {
    "wide_sum": definitions.wide_sum,
    "state_space": definitions.state_space,
    **{f"lognormal_{mean}": partial(definitions.lognormal_claims, mean) for mean in (100, 1000, 100_000)},
}


class Check(NamedTuple):
    node: str
    statistic: str
    argument: float | str
    value: float
    tolerance: float


class Answer(NamedTuple):
    figures: Sequence[float]
    method: str = ""
    converged: bool = True


@dataclass(frozen=True)
class Case:
    name: str
    method: str
    rtol: float
    evidence: dict[str, Any]
    checks: list[Check]
    #: A shared case's model file, its interventions, and the arguments of `allocate` if that is what it asks.
    path: Path | None = None
    do: dict[str, Any] = field(default_factory=dict)
    allocation: dict[str, Any] = field(default_factory=dict)
    also_asked: tuple[str, ...] = ()

    @classmethod
    def named(cls, name: str, options: Options | None = None) -> Case:
        """One of our own, or else a shared one. Raises Skipped if there is no folder that holds it."""
        if given := tomllib.loads(Path(__file__).with_name("cases.toml").read_text()).get(name):
            checks = [Check(*check) for check in given["checks"]]
            return cls(name, given["method"], given["rtol"], given.get("evidence", {}), checks)
        for path in sorted(options.shared.glob("cases/*.json")) if options and options.shared else ():
            for given in json.loads(path.read_text(encoding="utf-8")):
                if given["id"] == name:
                    return cls._shared(given, path.parent)
        raise Skipped("skipped: needs this case from --shared")

    @classmethod
    def _shared(cls, given: dict[str, Any], folder: Path) -> Case:
        checks = [
            Check(own["node"], own["stat"], "" if own["arg"] is None else own["arg"], float(own["value"]), own["tol"])
            for own in given["checks"]
        ]
        evidence, do, allocation = (given.get(key) or {} for key in ("evidence", "do", "allocate"))
        return cls(
            given["id"], given["method"], given["rtol"], evidence, checks, folder / given["model"], do, allocation
        )

    @property
    def model(self) -> str:
        return self.name.split("/")[0]

    def definition(self, options: Options) -> definitions.Definition:
        if self.path:
            return partial(bp.load, self.path)
        if self.model == "danish_fire":
            return partial(definitions.danish_fire, danish_losses(options))
        return _BUILT_IN_CODE.get(self.model) or definitions.from_file(self.model)

    def solve(self, define: definitions.Definition, method: str | None = None, threads: int | None = None) -> Answer:
        """Our whole job, from the model's definition to the figures."""
        options = {"do": self.do, "method": method or self.method, "rtol": self.rtol, "threads": threads}
        with warnings.catch_warnings(action="ignore", category=bp.AccuracyWarning):
            if self.allocation:
                shares = define().allocate(**self.allocation, evidence=self.evidence, **options)
                return Answer([shares[check.node] for check in self.checks], "allocate", shares.converged)
            query = list(dict.fromkeys([*(check.node for check in self.checks if check.node), *self.also_asked]))
            result = define().infer(self.evidence, query=query or None, **options)
            return Answer(self.read(result), result.method, result.converged)

    def read(self, marginals: Any) -> list[float]:
        """The checked figures, from a result, or from a mapping to anything with the methods of `bp.Marginal`."""

        def figure(node: str, statistic: str, argument: float | str) -> float:
            if statistic == "log_evidence":
                return marginals.log_evidence
            if statistic == "corr":
                return marginals.corr(node, argument)
            return getattr(marginals[node], statistic)(*([] if argument == "" else [argument]))

        return [float(figure(*check[:3])) for check in self.checks]

    def error(self, answer: Answer) -> float:
        """The worst figure's error over its tolerance, so that 1 or less is accurate enough."""
        pairs = zip(answer.figures, self.checks, strict=True)
        with np.errstate(divide="ignore"):
            errors = [np.divide(abs(got - own.value), own.tolerance) for got, own in pairs if got != own.value]
        return float(np.max(errors, initial=0.0))


def danish_losses(options: Options) -> Array:
    return np.loadtxt(options.data("cases/models/danish_fire.csv"), delimiter=",", skiprows=1, usecols=1)


def engine(answer: Answer | bp.Result) -> str:
    return answer.method if answer.converged else f"{answer.method}, not converged"
