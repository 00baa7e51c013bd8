"""Laws of time: of a service, a patience, or the gap between arrivals."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bulkq.errors import ModelError
from bulkq.lazy import cached_property
from bulkq.limits import require
from bulkq.model import checks, held
from bulkq.model.foreign import Foreign, is_scipy
from bulkq.model.inputs import Many, Number, Settled, Time
from bulkq.model.sizes import Atoms
from bulkq.numerics.arrays import Floats


class Representation(NamedTuple):
    """Of a phase-type law: the law `alpha` of the first phase, and the `generator` of the moves among phases."""

    alpha: Floats
    generator: Floats


class Law:
    """A law of time: either continuous, or made of atoms alone."""

    mean: float

    def __setstate__(self, state: dict[str, object]) -> None:
        """An older pickle may hold these two as bare tuples, so they are left to be worked out again."""
        vars(self).update({name: value for name, value in state.items() if name not in ("atoms", "phase_type")})

    def moment(self, order: int) -> float:
        """The mean of the time to this power; `inf` if there is none."""
        raise NotImplementedError

    def sf(self, times: ArrayLike) -> Floats:
        """The chance of lasting longer than each of `times`."""
        raise NotImplementedError

    def pdf(self, times: ArrayLike) -> Floats:
        """The density of a continuous law."""
        raise NotImplementedError

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        """So many independent draws."""
        raise NotImplementedError

    @property
    def support(self) -> tuple[float, float]:
        """The least and the largest time that there can be."""
        return 0.0, math.inf

    @property
    def phase_type(self) -> Representation | None:
        """Its representation, if it is of phase type."""
        return None

    @property
    def atoms(self) -> Atoms | None:
        """Its values and their probabilities, if it is discrete."""
        return None

    def reach(self, tail: float) -> float:
        """A time that is exceeded with chance at most `tail`, at most a tenth above the least such time."""
        low, high = self.support
        for first in range(-200, 1000, 300):
            times = self.mean * 1.1 ** np.arange(first, first + 300)
            beyond = (times >= low) & (self.sf(times) <= tail)
            if beyond.any():
                return min(float(times[beyond.argmax()]), high)
        return high


class _Gamma(Law):
    """A whole number of exponential phases of equal rate."""

    phases: int

    def moment(self, order: int) -> float:
        return math.prod(self.mean * (1 + i / self.phases) for i in range(order))

    def sf(self, times: ArrayLike) -> Floats:
        scaled = np.maximum(times, 0) * (self.phases / self.mean)
        if self.phases <= 16:  # A short sum spares the command the import of SciPy.
            scaled = np.minimum(scaled, 1000)
            terms = np.polyval([1 / math.factorial(k) for k in reversed(range(self.phases))], scaled)
            return np.asarray(np.minimum(np.exp(np.log(terms) - scaled), 1))
        from scipy.special import gammaincc

        return np.asarray(gammaincc(self.phases, scaled))

    def pdf(self, times: ArrayLike) -> Floats:
        rate = self.phases / self.mean
        scaled = np.maximum(times, 0) * rate
        with np.errstate(divide="ignore"):
            power = (self.phases - 1) * np.log(scaled) if self.phases > 1 else 0.0
        density = rate * np.exp(power - scaled - math.lgamma(self.phases))
        return np.where(np.less(times, 0), 0.0, density)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return generator.gamma(self.phases, self.mean / self.phases, count)

    @cached_property
    def phase_type(self) -> Representation:
        require("the Erlang law", "use fewer phases or Deterministic", memory=24 * self.phases**2)
        rate = getattr(self, "rate", self.phases / self.mean)
        alpha, generator = np.zeros(self.phases), np.zeros((self.phases, self.phases))
        alpha[0], generator.flat[:: self.phases + 1], generator.flat[1 :: self.phases + 1] = 1.0, -rate, rate
        return Representation(alpha, generator)


@dataclass(frozen=True, init=False)
class Exponential(_Gamma):
    """An exponential time. Give exactly one of the arguments, by name.

    Args:
        mean: The mean time.
        rate: One over the mean.

    >>> import bulkq as bq
    >>> bq.Exponential(rate=4)
    Exponential(mean=0.25)
    """

    mean: float
    rate: ClassVar[float]  # Each law has its own. The mark only keeps it out of the fields.
    phases = 1

    def __init__(self, *, mean: Time | None = None, rate: Number | None = None) -> None:
        if (mean is None) == (rate is None):
            raise ModelError("Exponential takes exactly one of mean= and rate=")
        name, given = ("mean", mean) if rate is None else ("rate", rate)
        value = (checks.duration if rate is None else checks.number)(given, f"service {name}", positive=True)
        inverse = checks.number(1 / value, f"1 / service {name}")
        checks.settle(self, **{"mean": inverse, "rate": inverse, name: value})


@checks.frozen
class Erlang(_Gamma):
    """The sum of several exponential times of equal mean.

    Args:
        phases: How many there are. The squared coefficient of variation is one over this.
        mean: The mean of their total.

    >>> import bulkq as bq
    >>> bq.Erlang(4, mean=2.0).moment(2)
    5.0
    """

    phases: Settled[Number, int]  # type: ignore[assignment]
    mean: Settled[Time, float]  # type: ignore[assignment]

    def __post_init__(self) -> None:
        phases = checks.whole(self.phases, "service phases", 1)
        checks.settle(self, phases=phases, mean=checks.duration(self.mean, "service mean", positive=True))


@checks.frozen
class PhaseType(Law):
    """The time that a Markov chain takes to leave its phases.

    Args:
        alpha: The chance of starting in each phase. They sum to 1.
        generator: The rates from phase to phase. A row sums to minus the rate at which service ends from that phase.

    >>> import bulkq as bq
    >>> bq.PhaseType([0.5, 0.5], [[-1, 0], [0, -0.25]]).mean
    2.5
    """

    alpha: Settled[Many[Number], tuple[float, ...]]
    generator: Settled[Many[Many[Number]], checks.Matrix]

    def __post_init__(self) -> None:
        alpha = checks.array(self.alpha, "service alpha", 1)
        generator = checks.array(self.generator, "service generator", 2, signed=True)
        if len(alpha) != len(generator):
            raise ModelError(f"service alpha has {len(alpha)} phases, but the generator has {len(generator)}")
        if abs(alpha.sum() - 1) > 1e-9:
            raise ModelError(f"service alpha must sum to 1, not {alpha.sum():.12g}")
        speeds, exits = -generator.diagonal(), -generator.sum(axis=1)
        if (speeds <= 0).any() or (generator + np.diag(speeds) < 0).any() or (exits < -1e-12 * speeds).any():
            raise ModelError(
                "service generator needs a negative diagonal, no other negative entry, and row sums of at most 0"
            )
        if not checks.reachable(generator.T, exits > 1e-12 * speeds).all():
            raise ModelError("service generator has a phase from which service never ends", "give it a way out")
        alpha = checks.normalised(alpha, "service alpha")
        checks.settle(self, alpha=tuple(alpha.tolist()), generator=checks.frozen_matrix(generator))
        checks.settle(self, mean=self.moment(1))

    @cached_property
    def phase_type(self) -> Representation:
        alpha, generator = np.array(self.alpha), np.array(self.generator)
        used = checks.reachable(generator, alpha > 0)
        return Representation(alpha[used], generator[np.ix_(used, used)])

    def moment(self, order: int) -> float:
        alpha, generator = self.phase_type
        for factor in range(1, order + 1):
            alpha = factor * np.linalg.solve(-generator.T, alpha)
        return float(alpha.sum())

    def phases_at(self, times: ArrayLike) -> Floats:
        """The chance of being in each phase at each time."""
        from bulkq.numerics.expm import expm_action

        alpha, generator = self.phase_type
        points = np.maximum(np.asarray(times, dtype=float), 0)
        return np.maximum(expm_action(alpha, generator, points.ravel()), 0).reshape(*points.shape, -1)

    def sf(self, times: ArrayLike) -> Floats:
        return np.asarray(self.phases_at(times).sum(axis=-1))

    def pdf(self, times: ArrayLike) -> Floats:
        return np.where(np.less(times, 0), 0.0, self.phases_at(times) @ -self.phase_type.generator.sum(axis=1))

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        alpha, moves = self.phase_type
        speeds = -moves.diagonal()
        onward = np.cumsum(moves / speeds[:, None] + np.eye(len(alpha)), axis=1)
        times, running = np.zeros(count), np.arange(count)
        phase = generator.choice(len(alpha), count, p=alpha)
        while len(running):
            times[running] += generator.exponential(1 / speeds[phase])
            phase = (generator.random((len(running), 1)) >= onward[phase]).sum(axis=1)
            running, phase = running[phase < len(alpha)], phase[phase < len(alpha)]
        return times


class _Atomic(Law):
    """Finitely many values."""

    @cached_property
    def atoms(self) -> Atoms:
        raise NotImplementedError

    @property
    def support(self) -> tuple[float, float]:
        return float(self.atoms.values[0]), float(self.atoms.values[-1])

    def moment(self, order: int) -> float:
        return float(self.atoms.weights @ self.atoms.values**order)

    def sf(self, times: ArrayLike) -> Floats:
        return self.atoms.sf(times)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.atoms.sample(generator, count)


@checks.frozen
class Deterministic(_Atomic):
    """Always the same time.

    Args:
        value: That time, which is above 0.

    >>> import bulkq as bq
    >>> from datetime import timedelta
    >>> bq.Deterministic(timedelta(milliseconds=5))
    Deterministic(value=0.005)
    """

    value: Settled[Time, float]

    def __post_init__(self) -> None:
        value = checks.duration(self.value, "service value", positive=True)
        checks.settle(self, value=value, mean=value)

    @cached_property
    def atoms(self) -> Atoms:
        return Atoms(np.array([self.value]), np.ones(1))


class _NoTime(_Atomic):
    """Always 0, which a service never is, but a patience or a think time may be."""

    mean, atoms = 0.0, Atoms(np.zeros(1), np.ones(1))


@checks.frozen
class Empirical(_Atomic):
    """A time drawn from a list, such as measured ones.

    Args:
        values: The times. One is left out if it, or its weight, is masked.
        weights: The weight of each, on any scale. With None they are equal.

    >>> import bulkq as bq
    >>> bq.Empirical([1, 5], weights=[3, 1]).mean
    2.0
    """

    values: Settled[Many[Time], tuple[float, ...]]
    weights: Settled[Many[Number] | None, tuple[float, ...] | None] = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        values, weights = held.unmasked(self.values, self.weights)
        values = checks.array(values, "service values", 1, times=True)
        checks.settle(self, values=tuple(values.tolist()))
        if weights is not None:
            weights = checks.array(weights, "service weights", 1)
            if len(weights) != len(values):
                raise ModelError(f"service has {len(values)} values but {len(weights)} weights", "give one for each")
            checks.settle(self, weights=tuple(checks.normalised(weights, "service weights").tolist()))
        checks.settle(self, mean=checks.number(self.moment(1), "the mean of the service values", positive=True))

    def __repr__(self) -> str:
        if len(self.values) > 8:
            return f"Empirical(<{len(self.values)} values of mean {self.mean:.6g}>)"
        return f"Empirical(values={self.values}, weights={self.weights})"

    @cached_property
    def atoms(self) -> Atoms:
        values, where = np.unique(self.values, return_inverse=True)
        weights = np.bincount(where, self.weights).astype(float)
        return Atoms(values[weights > 0], weights[weights > 0] / math.fsum(weights))


@checks.frozen
class ScipyLaw(Law):
    """A SciPy distribution."""

    foreign: Foreign

    def __post_init__(self) -> None:
        mean = self.foreign.moment(1)
        if not 0 < mean < math.inf:
            raise ModelError(f"service needs a finite mean above 0, but that of {self.foreign!r} is {mean}")
        checks.settle(self, mean=mean)

    def __repr__(self) -> str:
        return repr(self.foreign)

    def moment(self, order: int) -> float:
        return self.foreign.moment(order)

    def sf(self, times: ArrayLike) -> Floats:
        return self.foreign.call("sf", times)

    def pdf(self, times: ArrayLike) -> Floats:
        return self.foreign.call("pdf", times)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return self.foreign.sample(generator, count)

    @property
    def support(self) -> tuple[float, float]:
        return self.foreign.low, self.foreign.high

    def reach(self, tail: float) -> float:
        steps = 1.1 ** np.arange(-100, 900) * self.mean
        if self.foreign.discrete:
            steps = np.unique(np.ceil(steps))
        times = steps + self.foreign.low + np.floor(self.mean - self.foreign.low) * self.foreign.discrete
        found = self.foreign.fades_at(times, steps, tail)
        # So far out, SciPy may sum a discrete sf term by term and never finish.
        if not (self.foreign.discrete and found > 1e4 * self.mean):
            found = max(found, super().reach(max(tail, 1e-12)))
        return min(found, self.foreign.high)

    @cached_property
    def phase_type(self) -> Representation | None:
        name, parameters = self.foreign.spec or ("", {})
        phases = parameters.get("a", 1)
        if name in ("expon", "gamma", "erlang") and not self.foreign.low and phases % 1 == 0 and phases <= 100:
            return Erlang(int(phases), self.mean).phase_type
        return None

    @cached_property
    def atoms(self) -> Atoms | None:
        if not self.foreign.discrete:
            return None
        family = getattr(self.foreign.source, "dist", None)
        if family is not None and hasattr(family, "xk"):
            return Atoms(family.xk - family.xk[0] + self.foreign.low, np.asarray(family.pk, dtype=float))
        span = self.reach(1e-18) - self.foreign.low
        require(f"the service law {self!r}", "give it a shorter tail", states=span)
        values = self.foreign.low + np.arange(math.ceil(span) + 1.0)
        weights = self.foreign.call("pmf", values)
        return Atoms(values[weights > 0], weights[weights > 0] / math.fsum(weights))


def as_law(value: object, field: str) -> Law:
    """Any accepted way to give a law of time, as a `Law`."""
    if isinstance(value, Law):
        return value
    if is_scipy(value):
        return ScipyLaw(Foreign(value, field))
    time = held.real(value, times=True)
    hint = "a law" if time is None else f"Deterministic({time:.15g}) or Exponential(mean={time:.15g})"
    raise ModelError(
        f"{field} cannot be {value!r}",
        f"give {hint}. The laws are Exponential, Erlang, PhaseType, Deterministic, Empirical and SciPy's distributions",
    )


def time_or_law(value: object, field: str, *, positive: bool = False) -> float | Law:
    """A field that takes a plain time, which means always that time, or a law."""
    plain = held.real(value, times=True) is not None
    return checks.duration(value, field, positive=positive) if plain else as_law(value, field)


def law_of(time: float | Law) -> Law:
    """What `time_or_law` gave, as a law."""
    if isinstance(time, Law):
        return time
    return Deterministic(time) if time else _NoTime()
