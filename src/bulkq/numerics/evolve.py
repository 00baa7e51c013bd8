"""The law of a chain over time, by whichever of stepping and leaping is cheaper for each stretch."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from bulkq import progress
from bulkq.errors import LimitError
from bulkq.limits import limit, require
from bulkq.numerics.arrays import EPS, Floats
from bulkq.numerics.banded import Elimination
from bulkq.numerics.chain import Chain, Mass
from bulkq.numerics.forecast import Forecast
from bulkq.numerics.krylov import MOST_VECTORS, CrampedError, leap
from bulkq.numerics.stepping import Block, Stepper

_CHEAP = 8e6  # Operations that cost less than planning a leap would.
_SLICE = 4e8  # Operations in one kernel call, so that Ctrl-C is heard.
_HELD = 4e6  # Numbers in one block.
_GROWTH = 8.0  # The ratio of times that one leap covers well.
_REMEDY = "ask for an earlier time, loosen tol, or try simulate()"


class Evolution:
    """Carries a law forward in time, keeping the total error within about `budget`.

    `settled` gives the law that the chain tends to, and its error. With `exact_tails` small probabilities keep
    their relative accuracy down to the budget, which only stepping can do.
    """

    def __init__(
        self,
        chain: Chain,
        budget: float,
        settled: Callable[[], tuple[Mass, float]] | None = None,
        *,
        exact_tails: bool = False,
    ) -> None:
        self.chain, self.budget, self.exact_tails = chain, budget, exact_tails
        self._settled = None if exact_tails else settled
        self._may_leap = chain.tick is None and not exact_tails and budget > 1e4 * EPS
        self._forecast, self._longest, self._failures = Forecast(chain, budget), math.inf, 0

    def _leap_cost(self, mass: Mass, time: float) -> float:
        base, end = self._forecast.levels(mass, time)
        below, above, rows = Elimination.shape(self.chain, end)
        states = (end - base) * self.chain.phases
        if 8 * (states * MOST_VECTORS + rows * (below + above)) > limit("memory") or states > limit("states"):
            return math.inf
        factoring = (rows + 100 * self.chain.phases) * (below + 8) * (above / math.sqrt(self.chain.phases) + 4)
        return 50 * states * (200 + below + above) + factoring + 2e7

    def _foresee(self, stepper: Stepper, mass: Mass, time: float) -> None:
        """Refuse at once what neither route can finish."""
        if self._settled is not None:
            time = min(time, self._forecast.relaxation(mass))
        growth = self._forecast.growth(mass, time)
        cost = time * self.chain.speed * stepper.cost(mass, growth * 2 / 3)
        if self._may_leap:
            spread = Mass(0, np.empty((0, mass.end - mass.base + int(min(growth, 1e15)))))
            span = min(self._forecast.travel_time(mass, time), time)
            cost = min(cost, 2 * time / span * self._leap_cost(spread if span < time else mass, span))
        require("this horizon", _REMEDY, operations=cost, states=growth * self.chain.phases)

    def run(self, mass: Mass, times: Floats, age: float = 0.0) -> Iterator[Block]:
        """The law at each of these ascending times from now, in blocks. `age` is how long it has run already."""
        chain, last = self.chain, float(times[-1])
        ticks = last * chain.speed + 10
        stepper = Stepper(chain, self.budget / (4 * min(ticks, 1e9)))
        cheap = ticks < 1e4 and ticks * len(chain.rates) * (mass.end - mass.base + stepper.rise(ticks)) < _CHEAP
        if not cheap:
            self._foresee(stepper, mass, last)
        now, done, error, kind, until, count = (0.0, 0, 0.0, "bound", last if cheap else 0.0, 0)
        while done < len(times):
            block, stop, count = None, until, count + 1
            if now >= until:
                rest = self._rest(mass, now + age, last - now)
                if rest is not None and rest[1] <= self.budget / 2:
                    yield from _repeated(rest[0], len(times) - done, error + rest[1])
                    return
                stop = self._next_stop(mass, times[done:], now, age)
                stepping = (
                    (stop - now) * chain.speed * stepper.cost(mass, self._forecast.growth(mass, stop - now) * 2 / 3)
                )
                if self._may_leap and self._leap_cost(mass, stop - now) < stepping:
                    wanted, gaps = _gaps(times[done:], now, stop)
                    block = self._leap(mass, gaps, max(self.budget - error, 0) / (4 + count / 2))
                    if block is None:
                        continue
                else:
                    require("this horizon", _REMEDY, operations=stepping)
                    until = stop
            if block is None:
                wanted, gaps, block = self._step(stepper, mass, times[done:], now, stop, cheap)
                if not len(block.values):
                    continue
            reached = min(wanted, len(block.values))
            error, kind = (error + block.error, "estimate" if block.error_kind == "estimate" else kind)
            if reached:
                yield Block(block.base, block.values[:reached], error, kind)
            finished = len(block.values) == len(gaps) > wanted
            now = float(now + gaps[-1] if finished else times[done + reached - 1])
            now = stop if abs(now - stop) <= 4 * EPS * stop else now
            done += reached
            if done < len(times):
                spare = self.budget / (32 * count * (count + 1)) if self.exact_tails else self.budget / 1024
                mass, error = block.mass(-1).trimmed(spare), error + spare
                progress.report("following the queue over time", now / last)

    def _rest(self, mass: Mass, age: float, remaining: float) -> tuple[Mass, float] | None:
        """Where the chain ends up, and how near it is now; it can only get nearer. None while it is early."""
        if not self.chain.closed and not self.exact_tails:
            return Mass(0, np.zeros((self.chain.phases, 1))), float(mass.values.sum())
        early = min(age, 4 * remaining) < self._forecast.relaxation(Mass(0, np.empty((0, 0)))) / 2
        # The relaxation time is a guess, and leaps fail when they are far longer than the true one.
        if self._settled is None or (early and not self._failures):
            return None
        try:
            law, error = self._settled()
        except LimitError:
            self._settled = None
            return None
        return law, error + law.distance(mass) / 2

    def _next_stop(self, mass: Mass, times: Floats, now: float, age: float) -> float:
        """The end of the next stretch: near enough for one leap, and for a timely look at whether it has settled."""
        stop = float(times[-1])
        ahead = times[times > now]
        nearest = float(ahead[0]) if len(ahead) else stop
        calm = self._forecast.relaxation(mass) if self.chain.closed else math.inf
        most = min(_GROWTH * (nearest + age), max(_GROWTH * (now + age), calm)) - age
        if not self.chain.closed:
            most = min(most, max(_GROWTH**2 * (now + age), self._forecast.relaxation(mass)) - age)
        while stop > most and (stop + age) / _GROWTH - age > now:
            stop = (stop + age) / _GROWTH - age
        if self._may_leap:
            stop = min(stop, now + min(self._forecast.travel_time(mass, now + age), self._longest))
        return stop if self.chain.tick is None else math.ceil(stop / self.chain.tick - 1e-9) * self.chain.tick

    def _leap(self, mass: Mass, gaps: Floats, budget: float) -> Block | None:
        try:
            block = leap(self.chain, mass, gaps, *self._forecast.levels(mass, float(gaps[-1])), budget)
        except CrampedError:
            self._forecast.room *= 1.6
            return None
        except (LimitError, np.linalg.LinAlgError):
            block, self._failures = None, 99
        if block is None:
            self._failures += 1
            self._longest, self._may_leap = float(gaps[-1]) / 4, self._failures < 8
        else:
            self._longest *= 2
        return block

    def _step(
        self, stepper: Stepper, mass: Mass, times: Floats, now: float, stop: float, cheap: bool
    ) -> tuple[int, Floats, Block]:
        speed, tick = self.chain.speed, self.chain.tick
        if cheap:
            ticks = (stop - now) * speed
            base, end = stepper.levels(mass, ticks, stepper.rise(ticks), math.inf)
        else:
            cost = stepper.cost(mass, self._forecast.growth(mass, min(stop - now, 2e4 / speed)))
            ticks = min(max(math.ceil(_SLICE / cost), 1), 5e4)
            stop = min(stop, now + ticks * (tick or 1 / speed))
            base, end = self._forecast.levels(mass, stop - now + 8 * math.sqrt(ticks) / speed)
            base, end = stepper.levels(mass, ticks, end - mass.end, mass.base - base)
        most = max(int(_HELD / (self.chain.phases * (end - base))), 1)
        wanted, gaps = _gaps(times[:most], now, min(stop, float(times[:most][-1])))
        return wanted, gaps, stepper.advance(mass, gaps, base, end)


def _gaps(times: Floats, now: float, stop: float) -> tuple[int, Floats]:
    """How many of `times` come by `stop`, and the time from now to each of them and then to the stop."""
    wanted = int(np.searchsorted(times, stop * (1 + 4 * EPS), side="right"))
    gaps = times[:wanted] - now
    return wanted, gaps if wanted and times[wanted - 1] >= stop else np.append(gaps, stop - now)


def _repeated(mass: Mass, count: int, error: float) -> Iterator[Block]:
    yield Block(mass.base, np.broadcast_to(mass.values, (count, *mass.values.shape)), error, "estimate")
