"""The sf of a wait in windows of time, and the sojourn that follows from it: (E27) of docs/theory/embedded.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bulkq.lazy import cached_property
from bulkq.model.laws import Law
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, Ints
from bulkq.numerics.ledger import ledger
from bulkq.numerics.piecewise_legendre import SNAP, Curve, added, fit, merged
from bulkq.results.stages import Stage, Stages
from bulkq.solvers.embedded.service_quadrature import subtracted, survival

_STEPS = 50  # The tolerance of a wait, over that of one step of the work. An empirical margin for their sum.
NOISE_FLOOR = 4  # An sf of at most so many times one step's tolerance has ended, and is charged as error.
_NOISE = 1e-8  # A curve that ends higher than this may end with a timeout, and is left whole.


def _moment(curve: Curve, span: float, order: int) -> Floats:
    """Of a curve that has died out within the span. A power of the time would magnify the noise that follows."""
    late = curve(np.linspace(0.75, 1, 20) * min(curve.end, span))
    noise = float(np.abs(late).sum(axis=1).max())
    return (curve.trimmed(4 * noise) if noise <= _NOISE else curve).moment(order)


@dataclass(frozen=True)
class WaitWindow:
    """One window of a wait, up to `span`. `wait` is P(W > t), and `idle` is the part of it with the server idle.

    For each short size j, `sizes` is P(W > t, size j) and `shares` is p_j. A curve that does not matter is None.
    """

    span: float
    wait: Curve
    sizes: Curve | None = None
    idle: Curve | None = None
    shares: Floats = field(default_factory=lambda: np.zeros(0))

    def sf(self, times: Floats) -> Floats:
        return self.wait(times)[:, 0]

    def density(self, times: Floats) -> Floats:
        return -self.wait.slope(times)[:, 0]

    def forming_moment(self, order: int) -> float:
        """What the forming of a group adds to a moment of the wait in (E34)."""
        assert self.idle is not None
        return float(_moment(self.idle, self.span, order)[0])


def staged(solve: Callable[[int, float], WaitWindow], tol: float) -> Stages[WaitWindow]:
    """The windows of a wait. `solve(index, step)` finds one, with the tolerance `step` for each step of its work.

    Its error is what those steps charged to the ledger, and `step` for the truncations, which share that between them.
    """

    def work(index: int, allowed: float) -> Stage[WaitWindow]:
        for step in tol / _STEPS / 4.0 ** np.arange(3):  # If that margin fails, twice more with a finer step.
            with ledger() as charges:
                tails = solve(index, float(step))
            if (error := float(math.fsum(charges) + step)) <= allowed:
                break
        return Stage(tails, error, tails.span == math.inf)

    return Stages(work, tol)


def with_exponential_tail(tail: Curve, start: float, rate: float) -> Curve:
    """The same sf up to `start`, and from there on the tail (E28) with this rate."""
    height = tail(np.array([start]))[0]
    breaks = merged(tail.breaks[tail.breaks < start], start + np.arange(120) * 1.5 / rate)

    def values(times: Floats) -> Floats:
        fallen = height * np.exp(-rate * np.maximum(times - start, 0))[:, None]
        return np.where(times[:, None] < start, tail(times), fallen)

    return fit(values, breaks, math.inf)


class ServiceTerm:
    """One term of (E27), for one law. One `part` of `tails` is P(W > t, size j), and `share` is p_j."""

    def __init__(self, law: Law, tails: Curve, part: int, share: float, span: float, tol: float) -> None:
        self.law, self.tails, self.part, self.share = law, tails, part, share
        if law.atoms is not None:
            self._done = Curve.stairs(law.atoms.values, np.cumsum(law.atoms.weights))
        else:
            self._done = subtracted(1.0, survival([law], min(span, law.reach(1e-30)), tol / 8))

    def sf(self, times: Floats) -> Floats:
        return self.share * self.law.sf(times * (1 + SNAP)) + self.tails.convolved(self.part, self._done, times)

    def density(self, times: Floats) -> Floats:
        density = -self.tails.slope.convolved(self.part, self._done, times)
        if self.law.atoms is None:
            atoms = Curve.stairs(self.tails.breaks, self.share - np.cumsum(self.tails.jumps[:, self.part]))
            density += self._done.slope.convolved(0, atoms, times)
        return density


class FixedServices:
    """The same for many `parts` at once, each with a fixed time."""

    def __init__(self, times: Floats, tails: Curve, parts: Ints, shares: Floats) -> None:
        self.times, self.tails, self.parts, self.shares = times, tails, parts, shares

    def _summed(self, curve: Curve, before: Floats | float, times: Floats) -> Floats:
        totals = []
        for some in np.array_split(times, len(times) * len(self.parts) // 10**6 + 1):
            waits = some[:, None] * (1 + SNAP) - self.times
            values = curve(waits.ravel(), np.tile(self.parts, len(some)), 1).reshape(waits.shape)
            totals.append(np.where(waits < 0, before, values).sum(axis=1))
        return np.concatenate(totals)

    def sf(self, times: Floats) -> Floats:
        return self._summed(self.tails, self.shares, times)

    def density(self, times: Floats) -> Floats:
        return -self._summed(self.tails.slope, 0.0, times)


class Sojourn:
    """The sum (E27). A customer's service depends on the size of the group, so each size has its own convolution."""

    def __init__(self, tails: WaitWindow, laws: list[Law], tol: float) -> None:
        self.tails, self.laws, self.tol, self.span = tails, laws, tol, tails.span

    @cached_property
    def _terms(self) -> list[ServiceTerm | FixedServices]:
        terms: list[ServiceTerm | FixedServices] = []
        rest, shares, laws = self.tails.wait, self.tails.shares, self.laws
        if (sizes := self.tails.sizes) is not None:
            rest = added(rest, sizes.mapped(lambda rows: -rows.sum(axis=1)))
            fixed = np.array([law.support[0] == law.support[1] for law in laws[: len(shares)]])
            parts, others = np.flatnonzero(fixed), np.flatnonzero(~fixed).tolist()
            terms.append(FixedServices(np.array([laws[part].mean for part in parts]), sizes, parts, shares[parts]))
            terms += [ServiceTerm(laws[part], sizes, part, shares[part], self.span, self.tol) for part in others]
        return [*terms, ServiceTerm(laws[-1], rest, 0, 1 - shares.sum(), self.span, self.tol)]

    def sf(self, times: Floats) -> Floats:
        return sum((term.sf(times) for term in self._terms), 0 * times)

    def density(self, times: Floats) -> Floats:
        return sum((term.density(times) for term in self._terms), 0 * times)


def sojourn_moment(
    queue: Queue, served: Floats, window: WaitWindow | None, order: int, waited: Callable[[int], float]
) -> float:
    """The second line of (E34): from the moments of the wait, and what short services change.

    `served` is the law of the size of a service. With one service law there need be no `window`.
    """
    laws, total = [queue.law(size) if served[size] else None for size in queue.served_sizes], 0.0
    for power in range(order + 1):
        whole = waited(power) if power else 1.0
        if window is None or window.sizes is None:
            total += math.comb(order, power) * whole * queue.law().moment(order - power)
            continue
        short = _moment(window.sizes, window.span, power) if power else window.shares  # E[wait^power; each size].
        own = [law.moment(order - power) if law else 0.0 for law in laws]
        total += math.comb(order, power) * float(np.append(short, whole - short.sum()) @ own)
    return total


def with_service(waits: Stages[WaitWindow], laws: list[Law], tol: float) -> Stages[Sojourn]:
    """The windows of the sojourn. A service law is fitted within the room that `staged` leaves for truncations."""

    def work(index: int, allowed: float) -> Stage[Sojourn]:
        tails, error, final = waits[index]
        return Stage(Sojourn(tails, laws, tol / _STEPS), error, final)

    return Stages(work, tol)
