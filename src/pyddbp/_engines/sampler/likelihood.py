"""The mass or density of a form at a value, for observed draws."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pyddbp._language import core
from pyddbp._laws.families.truncated import TruncatedFamily
from pyddbp._program.calculus import INVERTIBLE, SELECTING, partial, preimages
from pyddbp._rounding import equal
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.frame import Frame, Live
    from pyddbp._engines.sampler.simulator import Simulator

_OBSERVED_AT_ONCE = 1 << 16
#: Draws of what is hidden inside each observation, such as the rate of Poisson(Gamma(...)).
_INNER_DRAWS = 32


class Likelihood(NamedTuple):
    """Logs. The density counts only where there is no mass."""

    mass: Any
    density: Any

    def plus(self, other: Likelihood) -> Likelihood:
        return Likelihood(np.logaddexp(self.mass, other.mass), np.logaddexp(self.density, other.density))

    def times(self, log_factor: Any) -> Likelihood:
        return Likelihood(*(np.where(log_factor == -np.inf, -np.inf, part + log_factor) for part in self))

    def leading(self) -> tuple[Any, Any]:
        """The log weight, and whether it is a density."""
        is_density = self.mass == -np.inf
        return np.where(is_density, self.density, self.mass), is_density


_NOTHING = Likelihood(-np.inf, -np.inf)


def has_likelihood(simulator: Simulator, form: core.Form) -> bool:
    """Whether `likelihood` covers the form, with no need to solve for the nodes that it names."""
    if not core.is_random(form):
        return simulator.facts.is_discrete(form)
    if form in simulator.laws or isinstance(form, core.Draw | core.Lookup | core.Mix):
        return True
    if isinstance(form, core.Switch):
        return all(has_likelihood(simulator, branch) for branch in form.branches)
    if _is_censored(form):
        return all(core.is_random(part) or simulator.facts.is_discrete(part) for part in core.children(form))
    if not isinstance(form, core.Call) or form.operation not in INVERTIBLE:
        return False
    position = _pivot(simulator, form)
    inner, others = form.arguments[position], form.arguments[:position] + form.arguments[position + 1 :]
    if form.operation == "pow" and not isinstance(others[0], core.Number):
        return False
    return has_likelihood(simulator, inner) and (
        simulator.facts.is_atomless(inner) or all(map(simulator.facts.is_discrete, others))
    )


def _is_censored(form: core.Form) -> bool:
    """Whether the form is the least or the greatest of one continuous draw and a limit."""
    if not isinstance(form, core.Call) or form.operation not in SELECTING:
        return False
    drawn = list(filter(core.is_random, form.arguments))
    return len(drawn) == 1 and isinstance(drawn[0], core.Draw) and not drawn[0].family.discrete


def likelihood(frame: Frame, form: core.Form, x: Any, live: Live = True) -> Likelihood:
    if form in frame.simulator.laws:
        return Likelihood(*np.log(frame.simulator.laws[form].point(frame, x, live)))
    if not core.is_random(form):
        return Likelihood(np.log(1.0 * equal(frame.value(form, live), x)), -np.inf)
    match form:
        case core.Draw():
            return _of_draw(frame, form, x, live)
        case core.Lookup() | core.Mix():
            values, probabilities = frame.probabilities(form, live)
            return Likelihood(np.log((probabilities * equal(values, np.reshape(x, (-1, 1)))).sum(axis=1)), -np.inf)
        case core.Switch():
            total = _NOTHING
            for log_share, branch in zip(_branch_shares(frame, form, live), form.branches, strict=True):
                total = total.plus(likelihood(frame, branch, x, live & (log_share > -np.inf)).times(log_share))
            return total
    assert isinstance(form, core.Call)
    return (_of_censored if form.operation in SELECTING else _of_call)(frame, form, x, live)


def weigh_point(frame: Frame, form: core.Form, x: float) -> None:
    log_weight, is_density = likelihood(frame, form, np.float64(x)).leading()
    distance = 1.0
    if np.any(log_weight == -np.inf):
        # A plain draw shows how far the form is from reaching x.
        trial = frame.subframe(np.arange(frame.size), form)
        distance = np.abs(trial.value(form) - x)
    frame.weigh(log_weight, is_density, distance)


def weigh_range(frame: Frame, truncated: core.Draw) -> None:
    """Weigh by the probability of the range that a draw has been confined to."""
    family = truncated.family
    assert isinstance(family, TruncatedFamily)
    parameters, valid = frame.parameters(core.Draw(family.base, truncated.parameters[:-2]), True)
    low, high = map(frame.value, truncated.parameters[-2:])
    inner, start, end = family._window((*parameters, low, high))
    least, most = family.base.support(*parameters)
    frame.spend(400 * any(map(np.ndim, parameters)))
    log_mass = np.where(valid, family._log_mass(start, end, inner), np.nan)
    frame.weigh(log_mass, 0, np.maximum(low - most, least - high))


def weigh_observations(frame: Frame, observation: core.Observation) -> None:
    form, values = observation.form, observation.values
    differ = core.Covariate in map(type, core.walk(form)) or not frame.lists.keys().isdisjoint(core.names_in(form))
    values, counts = (values, np.ones(len(values))) if differ else np.unique(values, return_counts=True)
    repeats = 1
    if _hides_draws(frame, form):
        # Equal observations need estimates of their own, for the product to be unbiased.
        values, counts, repeats = observation.values, np.ones(len(observation.values)), _INNER_DRAWS
    log_weight, densities, misses = np.zeros(frame.size), np.zeros(frame.size), np.zeros(frame.size)
    step = max(1, _OBSERVED_AT_ONCE // (frame.size * repeats))
    for start in range(0, len(values), step):
        block = slice(start, start + step)
        rows = np.tile(np.arange(frame.size), len(values[block]) * repeats)
        inner = frame.subframe(rows, form)
        inner.places = np.arange(len(values))[block].repeat(frame.size * repeats)
        found = likelihood(inner, form, values[block].repeat(frame.size * repeats))
        frame.adopt(inner, rows)
        parts = [inner.full(part).reshape(-1, repeats, frame.size) for part in found]
        means = (logsumexp(part, axis=1, b=1 / repeats) if repeats > 1 else part[:, 0] for part in parts)
        logs, is_density = Likelihood(*means).leading()
        log_weight += (counts[block, None] * logs).sum(axis=0)
        densities += counts[block] @ is_density
        misses += counts[block] @ (logs == -np.inf)
    frame.weigh(log_weight, densities.astype(np.intp), misses)


def _hides_draws(frame: Frame, form: core.Form) -> bool:
    """Whether the likelihood is itself estimated by drawing."""
    probe = frame.subframe(np.zeros(1, np.intp), form)
    probe.places = np.zeros(1, np.intp)
    likelihood(probe, form, np.ones(1), False)
    return bool(probe.sources)


def _pivot(simulator: Simulator, form: core.Call) -> int:
    """The argument to solve for: a random one, with no atoms if possible. The others are drawn."""
    drawn = [position for position, part in enumerate(form.arguments) if core.is_random(part)]
    return max(drawn, key=lambda position: simulator.facts.is_atomless(form.arguments[position]))


def _of_draw(frame: Frame, form: core.Draw, x: Any, live: Live) -> Likelihood:
    family, (parameters, valid) = form.family, frame.parameters(form, live)
    if family.discrete:
        points = family.points
        nearest = np.rint(x) if points is None else points[((points[1:] + points[:-1]) / 2).searchsorted(x)]
        x = np.where(equal(x, nearest), nearest, x)
    frame.spend(120 if family.discrete else 40)
    logs = np.where(valid, np.where(np.isfinite(x), family.logpdf(x, *parameters), -np.inf), np.nan)
    return Likelihood(logs, -np.inf) if family.discrete else Likelihood(-np.inf, logs)


def _branch_shares(frame: Frame, form: core.Switch, live: Live) -> list[Any]:
    if isinstance(form.selector, core.Mix):
        values, probabilities = frame.probabilities(form.selector, live)
        return [np.log(probabilities[:, values == key].sum(axis=1)) for key in form.keys]
    return [np.where(taken, 0.0, -np.inf) for taken in frame.branches(form, live)]


def _of_call(frame: Frame, form: core.Call, x: Any, live: Live) -> Likelihood:
    position, total = _pivot(frame.simulator, form), _NOTHING
    arguments = [np.nan if at == position else frame.value(part, live) for at, part in enumerate(form.arguments)]
    for root in preimages(form.operation, position, arguments, x):
        arguments[position] = root
        mass, density = likelihood(frame, form.arguments[position], root, live)
        slope = np.abs(partial(form.operation, position, arguments, x))
        found = Likelihood(mass, np.where(density == -np.inf, -np.inf, density - np.log(slope)))
        total = total.plus(found.times(np.log(1.0 * np.isfinite(root))))
    if form.operation == "mul" or (form.operation == "div" and position):
        # A factor of zero makes an atom, whatever is drawn.
        is_off = arguments[1 - position] == 0
        return Likelihood(
            np.where(is_off, np.log(1.0 * (x == 0)), total.mass), np.where(is_off, -np.inf, total.density)
        )
    return total


def _of_censored(frame: Frame, form: core.Call, x: Any, live: Live) -> Likelihood:
    (drawn,) = filter(core.is_random, form.arguments)
    assert isinstance(drawn, core.Draw)
    limit: Array = core.OPERATIONS[form.operation](*(frame.value(p, live) for p in form.arguments if p is not drawn))
    family, (parameters, _) = drawn.family, frame.parameters(drawn, live)
    log_tail, inside = (family.logsf, x < limit) if form.operation == "min" else (family.logcdf, x > limit)
    frame.spend(200)
    return Likelihood(
        np.where(equal(x, limit), log_tail(limit, *parameters), -np.inf),
        np.where(inside, family.logpdf(x, *parameters), -np.inf),
    )
