"""The counts of BMAP/D/c, and a customer's place in the line. Equations (D2) and (D3) of docs/theory/crommelin.md."""

from dataclasses import dataclass, replace

import numpy as np

from bulkq.chains.stationary import StationaryLaw
from bulkq.numerics.arrays import Floats, tail_sums
from bulkq.numerics.convolution import convolve
from bulkq.solvers.embedded.semi_regenerative import RenewalCycle
from bulkq.solvers.embedded.waiting.tagged_position import Tagged


@dataclass(frozen=True)
class Places:
    """Where tagged customers stand in their own batches. They come at this `rate`.

    `weights[phase, j - 1]` is the rate in that phase of those at place j, over `rate`. A share `beyond` stands past the
    largest size that is followed.
    """

    weights: Floats
    beyond: float
    rate: float


@dataclass(frozen=True)
class Line:
    """What a `cycle` of that bulk server says of the queue with so many `servers`.

    A law is joint with the arrival phase. If the cycle is `partial`, it is only the head of that law.
    """

    cycle: RenewalCycle
    servers: int

    def number(self) -> StationaryLaw:
        return self.cycle.starts

    def waiting(self) -> StationaryLaw:
        """L of (D2)."""
        number, servers = self.number(), self.servers
        values = number.values
        if number.decay is not None:
            values = number.extended(max(len(values), servers + 1 + number.period))
        return replace(number, values=np.vstack((values[: servers + 1].sum(axis=0), values[servers + 1 :])))

    def longer_than(self, levels: int) -> Floats:
        """P(L > n, phase) for n below `levels`, as `[phase, n]`."""
        waiting = self.waiting()
        if self.cycle.partial:
            return np.maximum(self.phase_law - np.cumsum(waiting.values[:levels], axis=0), 0.0).T
        waiting = replace(waiting, values=waiting.extended(max(levels + 1, len(waiting.values))))
        return np.asarray(tail_sums(waiting.values)[1 : levels + 1] + waiting.beyond()).T

    @property
    def phase_law(self) -> Floats:
        return self.cycle.queue.arrivals.phase_law

    def places(self, tagged: Tagged) -> Places:
        """h of (D3)."""
        bmap = self.cycle.services.bmap
        rates = np.zeros((bmap.sizes[-1], bmap.phases))
        rates[bmap.sizes - 1] = bmap.theta * bmap.uk.sum(axis=2)
        rates = tail_sums(rates)
        if tagged == Tagged.FIRST:
            rates, beyond = rates[:1], 0.0
        else:
            beyond = float(self.phase_law @ bmap.shortfall)
        total = float(rates.sum(axis=0) @ self.phase_law) + beyond
        return Places(rates.T / total, beyond / total, total)

    def at_service_start(self) -> StationaryLaw:
        """L + J of (D3), with the phases summed."""
        waiting, places = self.waiting(), self.places(Tagged.EVERY)
        levels = len(waiting.values) + (0 if self.cycle.partial else places.weights.shape[1] + waiting.period)
        values = np.zeros(levels)
        for found, weights in zip(waiting.extended(levels).T, places.weights, strict=True):
            values[1:] += convolve(found, weights, -(waiting.decay or 0.0))[: levels - 1]
        return replace(waiting, values=values[:, None], error=2 * waiting.error)  # A margin for the new weights.
