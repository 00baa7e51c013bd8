"""GTH state reduction of a banded Markov chain, finite or level-independent from some level on.

On the repeating rows it is a fixed-point iteration for the G matrix of matrix-analytic methods, and the way back up is
Ramaswami's recursion. Equations (G2) to (G10) of docs/theory/stationary.md.
"""

import math
from collections.abc import Callable

import numpy as np

from bulkq import progress
from bulkq.chains.generator import HIGH, LOW, OUT, SHIFT, SOURCE, TARGET, Chain
from bulkq.chains.gth_kernels import TINY, ascend, descend, eliminate, fill
from bulkq.chains.stationary import REMEDY, StationaryLaw
from bulkq.limits import require, spend
from bulkq.numerics.arrays import EPS, NEGLIGIBLE, Floats

_SLICE = 1e8  # Operations in one kernel call, so that Ctrl-C is heard.
_WIDE = 10_000  # States that one move can rise by, beyond which convolutions are quicker than a sweep.
_RATE_ERROR = 2 * EPS  # The relative error of a reduced rate: its own rounding and that of its pivot.


class Elimination:
    """The reduced rows of a chain whose rates from state s to s + j - `below` are `band[s, j]`.

    `leaks` are rates of leaving. If `repeat` is not 0, that many last rows repeat for ever. The diagonal is
    ignored, so chances serve as well as rates. Both arrays are reduced in place: a row becomes the landings g, the
    pivot d in column `below`, and the rates u upward. `error` is that of the landings in the repeating rows.
    """

    def __init__(self, band: Floats, leaks: Floats, below: int, repeat: int = 0) -> None:
        self.band, self.leaks, self.below, self.repeat = band, leaks, below, repeat
        self.above = band.shape[1] - below - 1
        self.error = 0.0
        # A row fills in between its moves up, but only in the phases that moves down can land on.
        landings = min(1.0, np.count_nonzero(band[-max(repeat, 1) :, :below].any(axis=0)) / max(below, 1) + 0.01)
        self._row_cost = (self.above * max(landings, 1 / (below + 1)) + 4) * (below + 8) + band.shape[1]
        require("eliminating this chain", REMEDY, operations=self._row_cost * (len(band) + 30 * repeat))
        if repeat:
            self._converge()
        self._reduce_lowest(len(band) - repeat)

    def _reduce_lowest(self, count: int) -> None:
        """Reduce the first `count` rows, given the reduced rows above them."""
        spend("eliminating this chain", REMEDY, operations=self._row_cost * count)
        # Rows near a boundary may fill in more than the estimate allows, so slices go by the worst case.
        worst = (self.above + 4) * (self.below + 8)
        band, leaks, chunk = self.band, self.leaks, max(int(min(_SLICE / self._row_cost, 10 * _SLICE / worst)), 1)
        for stop in range(count, 0, -chunk):
            first = max(stop - chunk, 0)
            eliminate(band, leaks, band[first:stop], leaks[first:stop], self.below, self.repeat, first, 1)
            if first:
                progress.report("eliminating states", 1 - first / count)

    def revise(self, rows: Floats) -> None:
        """Give the first states these rows instead. Those above them need no new work."""
        self.band[: len(rows)], self.leaks[: len(rows)] = rows, 0.0
        self._reduce_lowest(len(rows))

    @classmethod
    def of(cls, chain: Chain, leak: float = 0.0, levels: int = 0) -> "Elimination":
        """The elimination of a chain that also leaks at this rate. Its resets count as leaks."""
        below, above, count = cls.shape(chain, levels)
        require("this chain", REMEDY, states=count, memory=8 * count * (below + above + 2))
        band, leaks = np.zeros((count, below + above + 1)), np.full(count, leak + chain.reset)
        run = count // chain.phases
        if chain.level_dependent:  # Most of its runs are one level long.
            run = 1 + int((chain.moves[:, HIGH] - chain.moves[:, LOW]).sum()) // (len(chain.rates) + 1)
        chunk = max(int(_SLICE / 1000 / run), 1)  # Each entry may touch a fresh page.
        for first in range(0, len(chain.rates), chunk):
            part = slice(first, first + chunk)
            fill(chain.moves[part], chain.rates[part], chain.phases, below, band, leaks)
        return cls(band, leaks, below, chain.phases if chain.endless else 0)

    @staticmethod
    def shape(chain: Chain, levels: int = 0) -> tuple[int, int, int]:
        """The band's reach below and above the diagonal, and its number of rows."""
        inner = chain.moves[chain.moves[:, TARGET] != OUT]
        offsets = inner[:, SHIFT] * chain.phases + inner[:, TARGET] - inner[:, SOURCE]
        count = (chain.boundary + 1 if chain.endless else max(chain.boundary, levels)) * chain.phases
        return max(-int(offsets.min(initial=0)), 1), int(offsets.max(initial=0)), count

    def _converge(self) -> None:
        """Sweep the repeating rows until they reduce to themselves: (G6). Their landings then give G by (G7).

        Every sweep scales the landings to sum to 1, so nothing escapes upward. Sweeps of that kind converge
        at a rate that does not suffer as the load nears 1.
        """
        first = len(self.band) - self.repeat
        rows, losses = self.band[first:].copy(), self.leaks[first:].copy()
        self.band[first:], self.leaks[first:] = 0.0, 0.0
        cost = self._row_cost * self.repeat
        sweeps, done, best, stalled = 1, 0, math.inf, 0
        while True:
            change = eliminate(self.band, self.leaks, rows, losses, self.below, self.repeat, first, sweeps)
            done += sweeps
            stalled = stalled + 1 if change >= best else 0
            if change <= 2 * EPS or (change < 1e-13 and stalled >= 2):
                # What is left of a geometric approach that took this many sweeps to cover sixteen digits: (G8).
                self.error = min(change, best) * done / 16
                return
            best = min(best, change)
            if losses.any() and done > 200:
                self._extrapolate(rows, losses)
            require("finding the repeating part of this chain", REMEDY, operations=(cost + 5e3) * done * 4)
            sweeps = max(1, min(done // 4, int(_SLICE / cost), 256))
            progress.report("eliminating states")

    def _extrapolate(self, rows: Floats, losses: Floats) -> None:
        """Aitken's extrapolation along the slow mode that a small leak leaves near load 1."""
        first = len(self.band) - self.repeat
        points = []
        for _ in range(3):
            eliminate(self.band, self.leaks, rows, losses, self.below, self.repeat, first, 32)
            points.append(np.column_stack((self.band[first:, : self.below], self.leaks[first:])))
        earlier, later = points[1] - points[0], points[2] - points[1]
        ratio = later[:, -1].sum() / (earlier[:, -1].sum() or 1.0)
        if ratio > 0.5 and np.abs(later - ratio * earlier).sum() < 1e-3 * np.abs(later).sum():
            # While the leaks still grow fast the rule overshoots, so they may at most double.
            room = points[2][:, -1].sum() / abs(later[:, -1].sum())
            limit = points[2] + later * (min(ratio / (1 - ratio), room) if ratio < 1 else room)
            if (limit >= 0).all():
                limit /= np.maximum(limit.sum(axis=1, keepdims=True), TINY)
                self.band[first:, : self.below], self.leaks[first:] = limit[:, :-1], limit[:, -1]

    def _sweep(self, sweep: Callable[..., None], base: int, flow: Floats, start: int, stop: int) -> None:
        """Run `descend` or `ascend` over these states, in slices."""
        chunk = max(int(_SLICE / (self.band.shape[1] + 8)), 1)
        starts = range(start, stop, chunk)
        for first in reversed(starts) if sweep is descend else starts:
            sweep(self.band, self.below, self.repeat, base, flow, first, min(first + chunk, stop))

    def occupy(self, flow: Floats, base: int = 0) -> Floats:
        """The time spent in each state before leaking, given the inflow to the states from `base`; in place."""
        self._sweep(descend, base, flow, 0, len(flow))
        self._sweep(ascend, base, flow, 0, len(flow))
        return flow

    def head(self, start: Floats, count: int) -> Floats:
        """A multiple of the first `count` stationary probabilities, and then the inflow to the states above."""
        flow = np.zeros(max(count, len(self.band)) + self.band.shape[1])
        # The factor keeps the unit of time from moving anything out of range.
        flow[: len(start)] = start * (self.band[:, self.below].max() or 1.0)
        self._sweep(descend, 0, flow, 0, len(start))
        self._sweep(ascend, 0, flow, 0, count)
        return flow

    def long_run(self, start: Floats, phases: int, period: int = 1, margin: int = 0) -> StationaryLaw:
        """The stationary law of the chain begun, and begun again after each leak, by `start` on the first states.

        A tail is geometric for `margin` levels or more before the end of the values.
        """
        flow = self.head(start, len(self.band))
        if self.repeat:
            return self._tail(flow, phases, period, margin)
        values = flow[: len(self.band)].reshape(-1, phases)
        # Rounding, with empirical margins: a random walk over the band's entries, and a bias at each level.
        return StationaryLaw(values / values.sum(), EPS * (16 + 2 * math.sqrt(self.band.size) + len(values) / 4))

    def _tail(self, flow: Floats, phases: int, period: int, margin: int) -> StationaryLaw:
        """Carry (G5) on up the levels until the law has turned geometric (G9), or has all but vanished.

        It is geometric once two windows of `span` levels, `gap` apart, have one shape, and their ratio has settled.
        """
        levels = len(self.band) // phases
        span = period * math.ceil(max(self.above / phases + 1, margin, 8) / period)
        previous, renewal, pivot, rates = math.inf, None, self.band[-1, self.below], self.band[-1, self.below + 1 :]
        if self.repeat == 1 and self.above > _WIDE and pivot > rates.sum() > 0:
            from bulkq.numerics.wiener_hopf import Renewal

            renewal = Renewal(np.append(0.0, rates / pivot))
        while True:
            done, levels = levels, levels + max(2 * span, levels // 2)
            size = levels * phases
            require("the tail of this law", REMEDY, states=size, operations=0 if renewal else size * (self.above + 8))
            flow = np.concatenate((flow, np.zeros(size - done * phases)))
            if renewal:
                renewal.advance(flow[done:], size - done)
                flow[done:size] /= pivot
            else:
                self._sweep(ascend, 0, flow, done * phases, size)
            values = flow[:size].reshape(-1, phases)
            gap = (levels - done - span) // period * period
            early, late = values[-span - gap : -gap], values[-span:]
            total, first, last = values.sum(), early.sum(), late.sum()
            rounding = EPS * (16 + math.sqrt(size)) + self.error  # A random walk over the states; 16 is a margin.
            if last <= NEGLIGIBLE * total:
                return StationaryLaw(values / total, rounding + _RATE_ERROR * self._amplification(values / total))
            if last >= first:
                continue
            decay = math.log(last / first) / gap
            misfit = float(np.abs(late / last - early / first).sum())
            noise = 8 * EPS * math.sqrt(span + self.above)  # The misfit that rounding alone would leave.
            drift, previous = abs(decay - previous), decay
            if misfit <= noise and drift <= max(1e-13 * -decay, noise / gap):
                total += StationaryLaw(values, 0.0, decay, period).beyond().sum()
                law = StationaryLaw(values / total, 0.0, decay, period)
                beyond = float(law.beyond().sum())
                amplified = (_RATE_ERROR + self.error) * self._amplification(law.values, beyond)
                # Two estimates of the relative error of the tail: by its shape, and by the last change in its decay.
                doubt = min(misfit / min(-decay * gap, 1.0), drift / -decay)
                return StationaryLaw(law.values, rounding + amplified + beyond * doubt, decay, period)

    def _amplification(self, values: Floats, beyond: float = 0.0) -> float:
        """How much the tail magnifies a relative error in the rates: (G10).

        That is its mass, times the flow through its pivots over the flow that enters it `fresh` from the boundary.
        """
        first = len(self.band) - self.repeat
        fresh = np.zeros(first + self.band.shape[1] + self.repeat)
        for state in range(max(first - self.above, 0), first):
            fresh[state + 1 : state + 1 + self.above] += values.flat[state] * self.band[state, self.below + 1 :]
        pivots = self.band[first:, self.below]
        tail = values[first // self.repeat :].sum(axis=0)
        leaving = float(tail @ pivots) * (1 + beyond / (tail.sum() or 1.0))
        return (tail.sum() + beyond) * leaving / (fresh[first:].sum() or 1.0)
