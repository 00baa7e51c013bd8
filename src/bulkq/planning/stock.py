"""Base stock: every unit sold is reordered at once, so the units on order are the queue's `number`."""

from dataclasses import replace
from typing import Any

import numpy as np

from bulkq.errors import UnsupportedError
from bulkq.limits import require
from bulkq.model.arrivals import Bernoulli
from bulkq.model.features import ANY_BATCH, ANY_LAW, ANY_SCHEDULE, CONSERVING, F, Scope
from bulkq.model.laws import Empirical
from bulkq.numerics.arrays import Floats
from bulkq.questions.asking import steady

MEASURES = ("fill_rate", "order_fill_rate", "backorders", "on_hand")
_SEES_TIME_AVERAGES = CONSERVING.without(F.MARKOV_ARRIVALS, F.BERNOULLI, *ANY_SCHEDULE)  # PASTA.
_SLOTTED = Scope(ANY_BATCH | ANY_LAW | {F.BERNOULLI}, needs={F.INFINITE_SERVERS: "servers is finite"})


class Stock:
    """The measures of any base stock, from the steady state of the orders outstanding."""

    def __init__(self, result: Any) -> None:
        CONSERVING.require(result.queue, "base stock", "let every order be delivered, with no buffer or catastrophes")
        self._number, self._queue = result.number, result.queue
        self._cdf = self._sizes = self._held = np.zeros(0)
        self._mean = float(self._number.mean())

    def _found(self) -> Any:
        """The law of the units on order that a new order finds."""
        queue = self._queue
        if _SEES_TIME_AVERAGES.takes(queue):
            return self._number
        if _SLOTTED.takes(queue) and isinstance(queue.arrivals, Bernoulli) and (atoms := queue.law().atoms):
            # It finds those of earlier marks, which are a slot older than those counted between marks.
            left = np.maximum(atoms.values - queue.arrivals.slot, 0.0)
            if not (left > 1e-9 * queue.arrivals.slot).any():
                return None
            return steady(replace(queue, service=Empirical(left, atoms.weights))).number
        raise UnsupportedError("a fill rate needs Poisson orders at a constant rate, or Bernoulli orders", "fit those")

    def _below(self, level: int) -> tuple[Floats, Floats]:
        """For j from 1 to `level`: the chance that an order finds j or more on hand, and that it is for j."""
        if level >= len(self._cdf):
            require("this base stock", "count in larger units", states=2 * level)
            found, counts = self._found(), np.arange(level + level // 2 + 32)
            self._cdf = np.ones(len(counts)) if found is None else found.cdf(counts)
            self._sizes = self._queue.arrivals.sizes.pmf(len(counts) + 1)
        return self._cdf[:level][::-1], self._sizes[: level + 1]

    def fill_rate(self, level: int) -> float:
        """The share of units that are shipped from stock at once. An order may be filled in part."""
        enough, pmf = self._below(level)
        return min(float(enough @ (1 - pmf[:-1].cumsum())) / self._queue.arrivals.sizes.mean, 1.0)

    def order_fill_rate(self, level: int) -> float:
        """The share of orders that are shipped whole at once."""
        enough, pmf = self._below(level)
        return min(float(enough @ pmf[1:] / (1 - pmf[0])), 1.0)

    def on_hand(self, level: int) -> float:
        if level >= len(self._held):
            require("this base stock", "count in larger units", states=2 * level)
            self._held = np.append(0.0, self._number.cdf(np.arange(level + level // 2 + 32)).cumsum())
        return float(self._held[level])

    def backorders(self, level: int) -> float:
        """The mean number of units that are owed."""
        if (owed := self.on_hand(level) + self._mean - level) > 1e-7 * level:
            return owed
        # So few would be lost to rounding in that difference.
        return float(self._number.sf(np.arange(level, 3 * level + 100)).sum())
