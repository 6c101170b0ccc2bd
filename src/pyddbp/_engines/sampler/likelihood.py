"""Weigh rows by what was observed. The likelihood itself is that of _program/likelihood.py."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from pyddbp._errors import Unsuited
from pyddbp._language import core
from pyddbp._laws.families.truncated import TruncatedFamily
from pyddbp._program.laws import as_law, has_moving_atoms, outcomes
from pyddbp._program.likelihood import LogLikelihood, likelihood
from pyddbp._types import Array

if TYPE_CHECKING:
    from pyddbp._engines.sampler.frame import Frame
    from pyddbp._engines.sampler.simulator import Simulator

#: Pairs of a datum and a draw to weigh at once, which bounds the memory.
_OBSERVED_AT_ONCE = 1 << 16
#: Draws of what is hidden inside each observation, such as the rate of Poisson(Gamma(...)).
_INNER_DRAWS = 32
#: Rough nanoseconds for one row of a density, a mass and a tail.
_DENSITY_COST, _MASS_COST, _TAIL_COST = 40, 120, 160


class ObservedDraws:
    """A form as a law, in which the draws that it hides have names. `Unsuited` if it must be solved for instead."""

    def __init__(self, simulator: Simulator, form: core.Form) -> None:
        self._simulator, self._form, self._hidden = simulator, form, dict[str, core.Form]()
        try:
            self._law = self._in_closed_form()
        except Unsuited:
            if form not in simulator.laws:
                raise
            self._law, self._hidden = form, {}

    def _in_closed_form(self) -> core.Form:
        simulator, facts = self._simulator, self._simulator.facts
        law = as_law(self._form, self._named, facts.domain, needs_tails=False)
        if any(type(part) is core.Aggregate and part not in simulator.laws for part in outcomes(law)):
            raise Unsuited
        if self._form in simulator.laws:
            # The parts of a form that is drawn whole cannot be drawn by themselves.
            is_suited = not self._hidden
        else:
            # A draw that other nodes share must take the value that the evidence gives it.
            is_suited = simulator.shared.isdisjoint(outcomes(self._form))
            is_suited &= not has_moving_atoms(law, lambda part: not facts.is_discrete(part), facts.is_atomless)
        if not is_suited:
            raise Unsuited
        return law

    def _named(self, form: core.Form) -> core.Form:
        if not core.is_random(form):
            return form
        name = self._simulator.facts.name(form)
        self._hidden[name] = form
        return core.Ref(name)

    def weigh_point(self, frame: Frame, x: float) -> None:
        log_weight, is_density = _leading(*self._at(frame, np.float64(x))[:2])
        distance = 1.0
        if np.any(log_weight == -np.inf):
            # A plain draw shows how far the form is from reaching x.
            trial = frame.subframe(np.arange(frame.size), self._form)
            distance = np.abs(trial.value(self._form) - x)
        frame.weigh(log_weight, is_density, distance)

    def weigh_records(self, frame: Frame, observed: Array) -> None:
        form, values = self._form, observed
        counts: Array = np.ones(len(observed))
        repeats = _INNER_DRAWS if self._hides_draws(frame) else 1
        differ = core.Covariate in core.contents(form).kinds or not frame.lists.keys().isdisjoint(core.names_in(form))
        # With hidden draws, equal observations need estimates of their own, for the product to be unbiased.
        if not differ and repeats == 1:
            values, counts = np.unique(observed, return_counts=True)
        log_weight, densities, misses = np.zeros((3, frame.size))
        step = max(1, _OBSERVED_AT_ONCE // (frame.size * repeats))
        for start in range(0, len(values), step):
            block = slice(start, start + step)
            rows = np.tile(np.arange(frame.size), len(values[block]) * repeats)
            inner = frame.subframe(rows, form)
            inner.places = np.arange(len(values))[block].repeat(frame.size * repeats)
            found = self._at(inner, values[block].repeat(frame.size * repeats))
            frame.adopt(inner, rows)
            parts = [inner.full(part).reshape(-1, repeats, frame.size) for part in found[:2]]
            means = (logsumexp(part, axis=1, b=1 / repeats) if repeats > 1 else part[:, 0] for part in parts)
            logs, is_density = _leading(*means)
            log_weight += (counts[block, None] * logs).sum(axis=0)
            densities += counts[block] @ is_density
            misses += counts[block] @ (logs == -np.inf)
        frame.weigh(log_weight, densities.astype(np.intp), misses)

    def _at(self, frame: Frame, x: Any) -> LogLikelihood:
        # A hidden draw may lie in a branch that is not taken, so only the likelihood can tell whether it is at fault.
        known = len(frame.faults)
        frame.nodes |= {name: frame.value(part) for name, part in self._hidden.items()}
        del frame.faults[known:]
        found = likelihood_in(frame, self._law, x)
        if (is_invalid := frame.full(np.isnan(_leading(*found[:2])[0]))).any():
            # Plain draws of those rows find the cause.
            rows = np.resize(np.flatnonzero(is_invalid), frame.size)
            probe = frame.subframe(rows, self._form)
            probe.number(self._form)
            frame.adopt(probe, rows)
            frame.complain(is_invalid, lambda _: "its parameters can be out of range. Keep them in range.")
        return found

    def _hides_draws(self, frame: Frame) -> bool:
        """Whether the likelihood is itself estimated by drawing. A numerical law may draw its count."""
        probe = frame.subframe(np.zeros(1, np.intp), self._form)
        probe.places = np.zeros(1, np.intp)
        if not self._hidden:
            likelihood_in(probe, self._law, np.ones(1))
        return bool(self._hidden or probe.sources)


def likelihood_in(frame: Frame, law: core.Form, x: Any) -> LogLikelihood:
    """On a frame's rows, of a law or of a form that is drawn whole."""

    def numerical(form: core.Form, x: Any) -> LogLikelihood:
        return LogLikelihood(*np.log(frame.simulator.laws[form].point(frame, x, False)))

    if law in frame.simulator.laws:
        return numerical(law, x)
    parts = outcomes(law)
    draws = [part.family.discrete for part in parts if type(part) is core.Draw]
    has_tails = not core.contents(law).kinds.isdisjoint((core.Cut, "min", "max", "floor"))
    frame.spend(sum((_MASS_COST if is_discrete else _DENSITY_COST) + _TAIL_COST * has_tails for is_discrete in draws))
    totals = {part for part in parts if type(part) is core.Aggregate}
    return likelihood(law, x, lambda part: partial(numerical, part) if part in totals else frame.value(part, False))


def _leading(mass: Any, density: Any) -> tuple[Any, Any]:
    """The log weight, and whether it is a density, which counts only where there is no mass."""
    is_density = mass == -np.inf
    return np.where(is_density, density, mass), is_density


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
