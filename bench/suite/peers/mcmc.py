"""PyMC with nutpie."""

from __future__ import annotations

import json
import re
import tomllib
from types import ModuleType
from typing import Any

import numpy as np

from suite.cases import Answer, Case
from suite.options import Options
from suite.peers.peer import Peer, Solver, require
from suite.peers.reading import Draws

#: Enough for the posterior means to be within about 2% of a standard deviation, which is far short of our rtol.
_SETTINGS = {"chains": 2, "tune": 400, "draws": 5000}


def _regression(pm: ModuleType, case: Case) -> None:
    observed = list(case.evidence.values())
    intercept, slope = (pm.Normal(name, 0, 1000**0.5) for name in ("intercept", "slope"))
    precision = pm.Gamma("precision", alpha=1, beta=0.1)
    pm.Normal("t", intercept + slope * np.array([-0.1225, -0.2369, 0.531]), tau=precision, observed=observed)


def _eight_schools(pm: ModuleType, case: Case) -> None:
    """Non-centred, which removes the funnel."""
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("offset", shape=8)
    pm.Deterministic("theta1", theta[0])
    pm.Normal("y", theta, np.array([15, 10, 16, 11, 9, 11, 10, 18]), observed=list(case.evidence.values()))


def _published(case: Case) -> dict[str, Any]:
    assert case.path is not None
    return tomllib.loads(case.path.read_text(encoding="utf-8"))


def _pumps(pm: ModuleType, case: Case) -> None:
    """With the rates integrated out, as ours are. Those asked about are drawn from their gamma posteriors."""
    nodes, counts = _published(case)["nodes"], np.array(list(case.evidence.values()))
    times = np.array([float(re.findall(r"\* ([\d.]+)", nodes[name])[0]) for name in case.evidence])
    alpha, beta = pm.Exponential("alpha", 1), pm.Gamma("beta", alpha=0.1, beta=1)
    pm.NegativeBinomial("x", n=alpha, p=beta / (beta + times), observed=counts)
    for pump in (0, 9):
        pm.Gamma(f"th{pump}", alpha=alpha + counts[pump], beta=beta + times[pump])


def _test_scores(pm: ModuleType, case: Case) -> None:
    """With the data reduced to a triangle, as ours are, and the coefficients sampled in the axes that it gives."""
    observed = _published(case)["observations"]["y"]
    columns = [json.loads(text) for text in re.findall(r"\[.*?\]", observed["distribution"])]
    count = len(observed["values"])
    triangle = np.linalg.qr(np.column_stack([np.ones(count), *columns, observed["values"]]), mode="r")
    distances, sigma = pm.Flat("distances", shape=3), pm.HalfCauchy("sigma", 2.5)
    coefficients = pm.math.dot(np.linalg.inv(triangle[:3, :3]), distances + triangle[:3, 3])
    pm.Deterministic("b", coefficients[1])
    pm.Deterministic("c", coefficients[2])
    squares = (distances**2).sum() + triangle[3, 3] ** 2
    pm.Potential("fit", -count * pm.math.log(sigma) - squares / (2 * sigma**2) - (coefficients**2).sum() / 2e6)


_MODELS = {"regression": _regression, "eight_schools": _eight_schools, "pumps": _pumps, "test_scores": _test_scores}


def _compile(case: Case) -> Any:
    pm = require("pymc")
    with pm.Model() as model:
        _MODELS[case.model](pm, case)
    return require("nutpie").compile_pymc_model(model)


def _sample(case: Case, compiled: Any, settings: dict[str, int]) -> Answer:
    trace = require("nutpie").sample(compiled, cores=1, seed=1, progress_bar=False, save_warmup=False, **settings)
    return Answer(case.read({check.node: Draws(trace.posterior[check.node].values) for check in case.checks}))


def _from_definition(case: Case, _: Options) -> Solver:
    require("pymc"), require("nutpie")
    return lambda **settings: _sample(case, _compile(case), settings)


def _already_compiled(case: Case, _: Options) -> Solver:
    compiled = _compile(case)
    return lambda **settings: _sample(case, compiled, settings)


NUTPIE = Peer("PyMC with nutpie", "nutpie", _from_definition, fixed=_SETTINGS)
NUTPIE_COMPILED = Peer("nutpie, sampling only", "nutpie", _already_compiled, fixed=_SETTINGS)
