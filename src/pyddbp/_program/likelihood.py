"""The likelihood of a form at observed values, for whole arrays of records and of parameters at once.

The form must be a *law*: nothing is random in its parameters, and each operation has one random argument, or is a
`min` or `max`. `as_law` writes a form so. A reader gives the value of each part that draws nothing, and all such values
broadcast with the observed ones. A compound sum has no formula, so a reader that allows one gives its likelihood, as a
function of x. Callers silence NumPy's warnings. Parameters that are out of range give NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyddbp import _rounding as rounding
from pyddbp._language.core import Aggregate, Call, Cut, Draw, Form, Lookup, Mix, Number, Switch, is_random
from pyddbp._laws.families import TruncatedFamily
from pyddbp._program import densities
from pyddbp._program.calculus import partial, preimages

Reader: TypeAlias = Callable[[Form], Any]
ABOVE, BELOW = 1, -1
_NEVER = -np.inf
_TINY = float(np.finfo(float).tiny)


class LogLikelihood(NamedTuple):
    """A point mass outweighs any density, so where the form has an atom, only `mass` counts."""

    mass: Any = _NEVER
    density: Any = _NEVER
    #: Whether the value is the place of a point mass, however little that weighs under these parameters.
    is_atom: Any = False

    @property
    def log(self) -> Any:
        if not np.any(self.is_atom):
            return self.density
        return self.mass if np.all(self.is_atom) else np.where(self.is_atom, self.mass, self.density)

    def plus(self, other: LogLikelihood) -> LogLikelihood:
        mass, density = _sum(self.mass, other.mass), _sum(self.density, other.density)
        return LogLikelihood(mass, density, self.is_atom | other.is_atom)

    def times(self, log_factor: Any) -> LogLikelihood:
        """Where the factor is 0, as in a branch that is not taken, parameters may be out of range."""
        parts = [part if _is_never(part) else part + log_factor for part in self[:2]]
        if np.count_nonzero(is_off := log_factor == _NEVER):
            parts = [part if _is_never(part) else np.where(is_off, _NEVER, part) for part in parts]
        return LogLikelihood(parts[0], parts[1], self.is_atom)


def likelihood(law: Form, x: Any, read: Reader) -> LogLikelihood:
    if not is_random(law):
        return _atom(rounding.equal(x, read(law)))
    match law:
        case Draw():
            return _of_draw(law, x, read)
        case Aggregate():
            return read(law)(x)
        case Cut():
            low, high = read(law.low), read(law.high)
            inside = rounding.at_most(low, x) & rounding.at_most(x, high)
            log_share = -log_between(law.inner, low, high, read)
            log_share = np.where(log_share < np.inf, log_share, np.nan)
            return likelihood(law.inner, x, read).times(log_share if np.all(inside) else log_share + _log(inside))
        case Lookup() | Mix() | Switch():
            parts = (likelihood(part, x, read).times(share) for share, part in _choices(law, read))
            return reduce(LogLikelihood.plus, parts)
        case Call("min" | "max"):
            return _of_extreme(law, x, read)
        case Call("floor", (inner,)):
            is_whole, x = rounding.equal(x, np.rint(x)), np.rint(x)
            ends = log_beyond(inner, x, ABOVE, True, read), log_beyond(inner, x + 1, ABOVE, True, read)
            starts = log_beyond(inner, x + 1, BELOW, False, read), log_beyond(inner, x, BELOW, False, read)
            return LogLikelihood(_interval(*starts, *ends) + _log(is_whole), is_atom=is_whole)
        case Call("abs", (inner,)):
            mirrored = likelihood(inner, -x, read).times(_log(x > 0))
            return likelihood(inner, x, read).times(_log(x >= 0)).plus(mirrored)
    assert isinstance(law, Call)
    return _of_call(law, x, read)


def log_beyond(law: Form, x: Any, side: int, closed: bool, read: Reader) -> Any:
    """The log of the probability of a value `ABOVE` or `BELOW` x, or also at x if `closed`."""
    if not is_random(law):
        return _log((rounding.at_most if closed else rounding.less)(side * x, side * read(law)))
    match law:
        case Draw(family):
            parameters = [read(part) for part in law.parameters]
            if family.discrete:
                x = x + (-side if closed else side) * (2 * rounding.slack(x) + _TINY)
            return _if_valid(law, parameters, (family.logsf if side == ABOVE else family.logcdf)(x, *parameters))
        case Cut(inner):
            near, far = (read(law.low), read(law.high))[::side]
            outside = log_beyond(inner, far, side, False, read)
            whole = log_beyond(inner, near, side, True, read)
            part = np.minimum(log_beyond(inner, x, side, closed, read), whole)
            return _difference(part, outside) - _difference(whole, outside)
        case Lookup() | Mix() | Switch():
            parts = [(share, log_beyond(part, x, side, closed, read)) for share, part in _choices(law, read)]
            return reduce(_sum, (np.where(share == _NEVER, _NEVER, share + part) for share, part in parts))
        case Call("min" | "max"):
            logs = [log_beyond(part, x, side, closed, read) for part in law.arguments]
            if (law.operation == "min") == (side == ABOVE):
                return sum(logs)
            return reduce(lambda one, other: _sum(one, other + _difference(0.0, one)), logs)
        case Call("floor", (inner,)):
            bound = -rounding.floor(-x) if closed == (side == ABOVE) else rounding.floor(x) + 1
            return log_beyond(inner, bound, side, side == ABOVE, read)
        case Call("abs", (inner,)):
            if side == BELOW:
                return log_between(inner, -x, x, read, closed)
            return np.minimum(_sum(*(log_beyond(inner, way * x, way, closed, read) for way in (ABOVE, BELOW))), 0.0)
    assert isinstance(law, Call)
    # Adding 0 clears the sign of a negative zero, which would turn a slope.
    (position, arguments), x = _around_draw(law, read), x + 0.0
    root = preimages(law.operation, position, arguments, x)[0]
    if (law.operation, position) == ("div", 1):
        root, slope = np.where(x * arguments[0] > 0, root, np.inf), -arguments[0]
    else:
        slope = partial(law.operation, position, [root if own is None else own for own in arguments], x)
    # An x without a root lies beyond all values. Those begin at 0, or are all 0.
    found, has_root = log_beyond(Number(0.0), x, side, closed, read), np.isfinite(x) & ~np.isnan(root)
    for way in (1, -1):
        if np.any(taken := has_root & (np.copysign(1, slope) == way)):
            found = np.where(taken, log_beyond(law.arguments[position], root, way * side, closed, read), found)
    return found


def log_between(law: Form, low: Any, high: Any, read: Reader, closed: bool = True) -> Any:
    """The log of the probability of a value from `low` to `high`, which are included if `closed`."""
    if np.all(high == np.inf):
        return log_beyond(law, low, ABOVE, closed, read)
    if np.all(low == -np.inf):
        return log_beyond(law, high, BELOW, closed, read)
    below = log_beyond(law, high, BELOW, closed, read), log_beyond(law, low, BELOW, not closed, read)
    return _interval(*below, log_beyond(law, low, ABOVE, closed, read), log_beyond(law, high, ABOVE, not closed, read))


def _interval(to_end: Any, before: Any, from_start: Any, after: Any) -> Any:
    """An interval's mass is subtracted in the smaller tail."""
    return np.where(before < after, _difference(to_end, before), _difference(from_start, after))


def _of_draw(draw: Draw, x: Any, read: Reader) -> LogLikelihood:
    family = draw.family
    if not family.discrete:
        return LogLikelihood(density=_log_density(draw, x, read))
    points = family.points
    nearest = np.rint(x) if points is None else points[((points[1:] + points[:-1]) / 2).searchsorted(x)]
    is_atom, mass = rounding.equal(x, nearest), _log_density(draw, nearest, read)
    return LogLikelihood(mass if np.all(is_atom) else mass + _log(is_atom), is_atom=is_atom)


def _log_density(draw: Draw, x: Any, read: Reader) -> Any:
    family = draw.family
    match family.name, draw.parameters:
        case "Poisson", (Call("exp", (log_mean,)),):
            return densities.poisson_by_log(x, read(log_mean))
        case ("Bernoulli" | "Binomial", (*trials, chance)) if found := _log_odds(chance):
            n, (log_odds, is_for) = read(trials[0]) if trials else 1.0, found
            return densities.binomial_by_odds(x if is_for else n - x, n, read(log_odds))
    if isinstance(family, TruncatedFamily) and not family.discrete:
        *inner, low, high = draw.parameters
        return likelihood(Cut(Draw(family.base, tuple(inner)), low, high), x, read).density
    parameters = [read(part) for part in draw.parameters]
    if family.name in densities.QUICK and (logs := densities.QUICK[family.name](x, *parameters)) is not None:
        return logs
    return _if_valid(draw, parameters, family.logpdf(x, *parameters))


def _log_odds(chance: Form) -> tuple[Form, bool] | None:
    """The log odds in a chance, and whether they are for success or against it."""
    match chance:
        case Call("expit", (log_odds,)):
            return log_odds, True
        case Call("div", (Number(1), Call("add", (Call("exp", (against,)), Number(1))))):
            return against, False
    return None


def _of_extreme(law: Call, x: Any, read: Reader) -> LogLikelihood:
    """Some argument is the first to be x, and the others lie beyond it."""
    side, total = ABOVE if law.operation == "min" else BELOW, LogLikelihood()
    # With the limits first, a value at a limit asks nothing of the draws but their tail.
    parts = sorted(law.arguments, key=is_random)
    for position, part in enumerate(parts):
        clear = sum(log_beyond(other, x, side, False, read) for other in parts[:position])
        if np.all(clear == _NEVER):
            break
        found = likelihood(part, x, read)
        if np.any(found.is_atom) or not _is_never(found.density):
            rest = sum(log_beyond(other, x, side, True, read) for other in parts[position + 1 :])
            total = total.plus(found.times(clear + rest) if np.any(clear + rest) else found)
    return total


def _choices(law: Lookup | Mix | Switch, read: Reader) -> list[tuple[Any, Form]]:
    """Each branch, after the log of its probability."""
    if isinstance(law, Switch):
        position, fault = _position(read(law.selector), law.keys)
        return [(_log(position == at) + fault, part) for at, part in enumerate(law.branches)]
    if isinstance(law, Mix):
        shares = [read(part) for part in law.weights]
        fault = np.where(abs(sum(shares) - 1) < 1e-6, 0.0, np.nan)
        return [(np.log(share) + fault, part) for share, part in zip(shares, law.components, strict=True)]
    found = [_position(read(parent), keys) for parent, keys in zip(law.parents, law.keys, strict=True)]
    rows, fault = [position for position, _ in found], sum(fault for _, fault in found)
    return [(np.log(law.probabilities[(*rows, at)]) + fault, Number(value)) for at, value in enumerate(law.values)]


def _position(value: Any, keys: tuple[float, ...]) -> tuple[Any, Any]:
    """That of the key that equals the value, and then NaN if none does, or else 0."""
    hits = rounding.equal(np.expand_dims(value, -1), np.array(keys))
    return hits.argmax(-1), np.where(hits.any(-1), 0.0, np.nan)


def _of_call(law: Call, x: Any, read: Reader) -> LogLikelihood:
    """A change of variable, summed over the values of the random argument that give x."""
    (position, arguments), operation, total = _around_draw(law, read), law.operation, LogLikelihood()
    for root in preimages(operation, position, arguments, x):
        if np.any(is_root := np.isfinite(root)):
            found, arguments[position] = likelihood(law.arguments[position], root, read), root
            if operation not in ("add", "neg") and not _is_never(found.density):
                log_slope = np.log(np.abs(partial(operation, position, arguments, x)))
                found = found._replace(density=np.where(found.density == _NEVER, _NEVER, found.density - log_slope))
            total = total.plus(found if np.all(is_root) else found.times(_log(is_root)))
    if (operation == "mul" or (operation, position) == ("div", 1)) and np.any(is_off := arguments[1 - position] == 0):
        # A factor of zero makes an atom, whatever is drawn.
        return LogLikelihood(*(np.where(is_off, *pair) for pair in zip(_atom(x == 0), total, strict=True)))
    return total


def _around_draw(law: Call, read: Reader) -> tuple[int, list[Any]]:
    """The position of the random argument, and the values of the others, with None in its place."""
    position = next(at for at, part in enumerate(law.arguments) if is_random(part))
    return position, [None if at == position else read(part) for at, part in enumerate(law.arguments)]


def _if_valid(draw: Draw, parameters: list[Any], logs: Any) -> Any:
    valid = draw.family.valid(*parameters)
    return logs if np.all(valid) else np.where(valid, logs, np.nan)


def _atom(is_hit: Any) -> LogLikelihood:
    return LogLikelihood(_log(is_hit), is_atom=is_hit) if np.any(is_hit) else LogLikelihood()


def _log(truth: Any) -> Any:
    return np.where(truth, 0.0, _NEVER)


def _is_never(logs: Any) -> bool:
    return isinstance(logs, float) and logs == _NEVER


def _sum(one: Any, other: Any) -> Any:
    if _is_never(one) or _is_never(other):
        return other if _is_never(one) else one
    return densities.log_add(one, other)


def _difference(whole: Any, part: Any) -> Any:
    return np.where(whole <= part, _NEVER, whole + np.log(-np.expm1(part - whole)))
