"""The chance that a chain has not yet been left, worked out stretch by stretch as far as it is asked for.

The law is carried along given that it has not left, so a small sf keeps its digits. The work ends once that
law repeats itself, since from then on the sf falls by a constant factor.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from bulkq.errors import LimitError
from bulkq.limits import require
from bulkq.numerics import panels
from bulkq.numerics.absorption import Absorption, exits, too_rare
from bulkq.numerics.arrays import Floats
from bulkq.numerics.chain import Chain, Mass
from bulkq.numerics.evolve import Evolution
from bulkq.numerics.stepping import Block

_SPENT = 1e-16  # An sf that no longer matters.
_FINE = 1e-60  # What may be dropped while a rare way out is measured.


@dataclass(frozen=True)
class Panel:
    """One stretch. Of those `alive` at its start, the share `lost` leaves: a series, or one value for each tick."""

    start: float
    width: float
    alive: float
    gone: float
    lost: Floats
    ticks: bool

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The share lost by these times, and its slope."""
        shares = np.clip((times - self.start) / self.width, 0, 1)
        if self.ticks:
            return self.lost[np.rint(shares * (len(self.lost) - 1)).astype(np.int64)], np.zeros(len(times))
        slope = chebyshev.chebval(2 * shares - 1, chebyshev.chebder(self.lost)) * (2 / self.width)
        return np.where(shares > 0, chebyshev.chebval(2 * shares - 1, self.lost), 0.0), np.asarray(slope, float)

    def integral(self, power: int) -> float:
        """The integral of the sf times time**power."""
        nodes, weights = np.polynomial.legendre.leggauss(panels.DEGREE + power)
        times = self.start + self.width * (nodes + 1) / 2
        return float(weights @ ((1 - self.at(times)[0]) * times**power)) * self.alive * self.width / 2


class Survival:
    """The time at which the law `start` leaves a chain, to within `tol`.

    `pieces` gives each chain in turn, with the time at which it ends. They repeat every `lap`, if there is one.
    `final` is the last chain, or with a lap the average one.
    """

    def __init__(
        self,
        start: Mass,
        pieces: Iterator[tuple[float, Chain]],
        final: Absorption,
        tol: float,
        lap: float | None = None,
    ) -> None:
        self.final, self.tol, self.lap, self.tick = final, tol, lap, final.chain.tick
        self._start, self._law, self._pieces = start, start, pieces
        self._until, self._chain = next(pieces)
        self._constant = self._until == math.inf
        self._panels: list[Panel] = []
        self._now, self._alive, self._gone, self._error = 0.0, 1.0, 0.0, 0.0
        self._since, self._width = 0.0, 8 / (self._chain.speed or final.chain.speed or 1.0)
        # The law and the share lost one lap ago, the first panel since, and the share lost since.
        self._before, self._lost_before, self._first, self._lost, self._laps = start, math.inf, 0, 0.0, 0
        self._exact = False
        # How it ends: the sf falls at this rate to `_floor`, either smoothly or by repeating the last lap.
        self._decay: float | None = None
        self._floor, self._repeats = 0.0, False

    @cached_property
    def _handover(self) -> tuple[float, float, Mass, int]:
        """The time, sf, law and number of panels at which the last chain takes over."""
        if self._constant:
            return 0.0, 1.0, self._start, 0
        while self._decay is None and self._until < math.inf:
            self._extend()
        return self._now, self._alive, self._law, len(self._panels)

    @cached_property
    def mass(self) -> float:
        """The chance of ever leaving."""
        if self.lap is None or self._constant:
            _, alive, law, count = self._handover
            chance = self.final.chance(law)
            gone = self._gone if count else 0.0
            return 1.0 if chance == 1 or alive <= _SPENT else min(gone + alive * chance, 1.0)
        if (chance := self.final.chance(self._start)) in (0.0, 1.0) and not self.final.escapes:
            return chance
        self._reach(math.inf)
        return 1.0 if self._alive <= _SPENT else self._gone

    def _reach(self, time: float) -> None:
        while self._decay is None and self._now <= time:
            self._extend()

    def _blocks(self, gaps: Floats) -> Iterator[Block]:
        # An error in the law counts only in proportion to the sf, and many laps have to share the tolerance.
        budget = self.tol / 400 / max(1.0, len(self._panels) * self._alive / 50)
        evolution = Evolution(self._chain, _FINE if self._exact else budget, exact_tails=self._exact)
        return evolution.run(self._law, gaps, self._now - self._since)

    def _sample(self, gaps: Floats) -> tuple[Floats, Floats, list[Block]]:
        """What is left now and after each gap, the rate of leaving then, and the blocks (the last, if many)."""
        law = self._law
        left, rates = [np.ones(1)], [[np.vdot(law.values, exits(self._chain, law.base, law.end))]]
        blocks: list[Block] = []
        for block in self._blocks(gaps):
            out = exits(self._chain, block.base, block.base + block.values.shape[2])
            left.append(block.values.sum(axis=(1, 2)))
            rates.append(np.tensordot(block.values, out).tolist())
            blocks = [block] if self.tick else [*blocks, block]
        return np.concatenate(left), np.concatenate(rates), blocks

    def _extend(self) -> None:
        """Try one more panel."""
        remedy = "ask for a less extreme time or percentile, or try simulate()"
        require("following the queue this long", remedy, operations=1e7 * len(self._panels))
        if self.tick and self.lap:
            _, rates, blocks = self._sample(np.arange(1, round(self.lap / self.tick) + 1, dtype=float) * self.tick)
            lost = np.append(0.0, np.cumsum(rates[:-1]))
            self._accept(self.lap, lost, float(lost[-1]), blocks[-1].mass(-1), blocks[-1].error)
            return
        room = self._until - self._now
        width = room if room <= 1.2 * self._width else self._width
        left, rates, blocks = self._sample(width * panels.NODES[1:])
        error, laws = blocks[-1].error, [block.mass(row) for block in blocks for row in range(len(block.values))]
        # The integral of the rate keeps the digits of a rare loss, which 1 - left cannot.
        lost = np.asarray(chebyshev.chebint(panels.series(rates), lbnd=-1, scl=width / 2), float)
        noise = 2 * error + 1e-14
        if np.abs(panels.basis(panels.NODES, len(lost)) @ lost - (1 - left)).max() > noise:
            lost = panels.series(1 - left)
        rough, allowed = panels.roughness(lost), max(self.tol / 50, 4 * noise)
        if self._exact:
            allowed = min(allowed, 1e-11 * float(lost.sum()) + 1e6 * _FINE)
        if rough <= allowed and left[-1] > 1e-5:
            # A wide law is costly to carry past the time that is needed.
            bold = rough < allowed / 1e3 and laws[-1].values.size < 5000
            self._width = max(self._width, width * (4 if bold else 1.5))
            self._accept(width, lost, float(lost.sum()), laws[-1], error + noise)
        elif not self._exact and (flat := int(np.argmin(1 - left <= noise)) - 1) > 4:
            # Nothing leaves while a backlog is on its way down, so that much of the work need not be repeated.
            self._width = width * (1 - panels.NODES[flat]) / 8
            self._accept(width * panels.NODES[flat], np.zeros(1), 0.0, laws[flat - 1], noise)
        else:
            self._width = width / 3

    def _accept(self, width: float, lost: Floats, share: float, law: Mass, error: float) -> None:
        if self._error + self._alive * error > self.tol:
            raise LimitError(f"the error in this law of time would pass {self.tol:.1e}: pass a larger tol")
        self._error += self._alive * error
        share, left = min(max(share, 0.0), 1.0), float(law.values.sum())
        self._panels.append(Panel(self._now, width, self._alive, self._gone, lost, bool(self.tick)))
        self._gone, self._lost = self._gone + self._alive * share, self._lost + (1 - self._lost) * share
        self._alive *= 1 - share if share < 0.5 else left
        # A leap leaves noise on every level that it set aside, which would widen all later work.
        spare = _FINE if self._exact else error / 4 if law.end - law.base > 1000 else self.tol * 1e-7
        self._law = Mass(law.base, law.values / (left or 1.0)).trimmed(spare)
        self._now += width
        if self._now >= self._until * (1 - 1e-15):
            self._now = self._since = self._until
            self._until, self._chain = next(self._pieces)
        pace = -math.log(min(max(left, 1e-300), 0.5)) / width
        if self._alive <= _SPENT:
            self._decay = pace
        elif self.lap is None and self._until == math.inf:
            rate, misfit = self.final.memoryless(self._law)
            if misfit <= self.tol / 10:
                self._decay = rate
            elif self._now > self._since:
                self._give_up(pace)
        elif self.lap is not None and self._now >= (self._laps + 1) * self.lap * (1 - 1e-12):
            self._close_lap(self.lap, pace)

    def _give_up(self, pace: float) -> None:
        """End here if hardly anyone who is left will ever leave."""
        chance = self.final.chance(self._law)
        if chance < 1 and self._alive * chance <= self.tol / 1e3:
            self._decay, self._floor = pace, self._alive * (1 - chance)

    def _close_lap(self, lap: float, pace: float) -> None:
        self._laps += 1
        lost, moved = self._lost, self._law.distance(self._before)
        if self._alive * lost <= self.tol / 1e3:
            self._give_up(pace)
        # A law that took this many laps to come so near has about as many such steps still to go.
        steady = moved * self._laps <= self.tol / 10 and abs(lost - self._lost_before) * self._laps <= self.tol * lost
        if self._decay is None and steady and (self._exact or lost > 1e-2):
            if lost < 1e14 * _FINE:
                raise too_rare()
            self._decay, self._repeats = -math.log1p(-lost) / lap, True
            return
        self._exact = self._exact or (moved < 1e-3 and lost <= 1e-2)
        self._before, self._lost_before, self._first, self._lost = self._law, lost, len(self._panels), 0.0

    def _within(self, times: Floats) -> Floats:
        values = np.empty((3, len(times)))
        places = np.maximum(np.searchsorted([panel.start for panel in self._panels], times, side="right") - 1, 0)
        for place in np.unique(places):
            panel, chosen = self._panels[place], places == place
            lost, slope = panel.at(times[chosen])
            values[:, chosen] = panel.alive * (1 - lost), panel.gone + panel.alive * lost, panel.alive * slope
        return values

    def curves(self, times: Floats) -> Floats:
        """The sf, the cdf and the density at these times, as rows."""
        if not self.mass:
            return np.array([[1.0], [0.0], [0.0]]).repeat(len(times), axis=1)
        if self.tick:
            times = np.floor(np.minimum(times / self.tick, 1e300) * (1 + 1e-12)) * self.tick
        self._reach(float(times.max()))
        values, late = self._within(np.minimum(times, self._now)), times > self._now
        if self._decay is None or not late.any():
            return values
        past, fading = times[late] - self._now, self._alive - self._floor
        lost, slope = np.zeros(len(past)), np.full(len(past), 0.0 if self.tick else self._decay)
        if self._repeats and self.lap:
            first, rest = self._panels[self._first], past % self.lap
            lost, slope = self._lap_curves(first.start + rest) / first.alive
            past = past - rest
        with np.errstate(over="ignore"):
            kept, spent = np.exp(-self._decay * past), -np.expm1(-self._decay * past)
        sf, cdf = self._floor + fading * kept * (1 - lost), self._gone + fading * (spent + kept * lost)
        values[:, late] = sf, cdf, fading * kept * slope
        return values

    def _lap_curves(self, times: Floats) -> Floats:
        """What has left since the last lap began, and the density."""
        return self._within(times)[1:] - [[self._panels[self._first].gone], [0.0]]

    def moment(self, order: int) -> float:
        """A moment of the time, when leaving is certain."""
        if self.lap is None or self._constant:
            now, alive, law, count = self._handover
            rest = self.final.moments(law, order) if alive > _SPENT else []
            later = sum(math.comb(order, k) * now ** (order - k) * m for k, m in enumerate(rest) if k and now)
            later = later if now else rest[-1]
            return alive * later + order * sum(panel.integral(order - 1) for panel in self._panels[:count])
        if self.final.critical:
            return math.inf
        self._reach(math.inf)
        total = sum(panel.integral(order - 1) for panel in self._panels)
        if self._repeats and self._decay:
            odds, sums = 1 / math.expm1(self._decay * self.lap), []  # type: float, list[float]
            for power in range(order):  # sums[r] is the sum over later laps j of j**r times their share.
                sums.append(odds * (1 + sum(math.comb(power, i) * sums[i] for i in range(power))))
                last = sum(panel.integral(order - 1 - power) for panel in self._panels[self._first :])
                total += math.comb(order - 1, power) * self.lap**power * sums[power] * last
        return order * total
