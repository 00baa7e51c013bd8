"""Base stock: every unit sold is reordered at once, so the units on order are the queue's `number`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bulkq.errors import UnsupportedError
from bulkq.limits import require
from bulkq.model.arrivals import Bernoulli
from bulkq.model.features import ANY_BATCH, ANY_LAW, ANY_RENEWAL, ANY_SCHEDULE, CONSERVING, F, Scope
from bulkq.model.laws import Empirical
from bulkq.numerics.arrays import Floats, Ints
from bulkq.questions.asking import steady
from bulkq.simulation.intervals import Estimate, Interval
from bulkq.simulation.observed import Observed

MEASURES = ("fill_rate", "order_fill_rate", "backorders", "on_hand")
_DELIVERED = Scope({*CONSERVING.supports, *ANY_RENEWAL, F.WHOLE_REQUESTS})
_SEES_TIME_AVERAGES = _DELIVERED.without(F.MARKOV_ARRIVALS, F.BERNOULLI, *ANY_SCHEDULE, *ANY_RENEWAL)  # PASTA.
_SLOTTED = Scope(ANY_BATCH | ANY_LAW | {F.BERNOULLI}, needs={F.INFINITE_SERVERS: "servers is finite"})
_PROBED = 33  # So many counts have their intervals worked out. Those between are interpolated.


def _around(value: float, law: Observed, counts: Ints, weights: Floats, most: float, confidence: float) -> Interval:
    """For a `value` that moves as Σ weight × cdf(count). All are taken to err together, which is the worst case."""
    probed = np.unique(np.clip(np.linspace(law.ppf(1e-12) - 1, law.ppf(1), _PROBED), 0, None).round())
    if len(counts):
        probed = np.unique(probed.clip(counts.min(), counts.max()))
    ends = np.array(law.interval("cdf", probed, confidence=confidence)) - law.cdf(probed)
    below, above = sorted(float(weights @ np.interp(counts, probed, arms)) for arms in ends)
    return max(value + below, 0.0), min(value + above, most)


class Stock:
    """The measures of any base stock, from the steady state of the orders outstanding."""

    def __init__(self, result: Any) -> None:
        _DELIVERED.require(result.queue, "base stock", "let one supplier deliver every order that it is sent")
        number, self._queue = result.number, result.queue
        self._number = number._glance() if hasattr(number, "_glance") else number  # One run for all the measures.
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
        cause = "a fill rate, exact or simulated, needs Poisson orders at a constant rate, or Bernoulli orders"
        raise UnsupportedError(cause, "model the orders so", "ask about backorders or on_hand, which take any")

    def _enough(self, level: int) -> Floats:
        """For j from 1 to `level`: the chance that an order finds j or more on hand."""
        if level >= len(self._cdf):
            require("this base stock", "count in larger units", states=2 * level)
            found, counts = self._found(), np.arange(level + level // 2 + 32)
            self._cdf = np.ones(len(counts)) if found is None else found.cdf(counts)
            self._sizes = self._queue.arrivals.sizes.pmf(len(counts) + 1)
        return self._cdf[:level][::-1]

    def _needing(self, level: int, orders: bool) -> Floats:
        """For j from 1 to `level`: the share of units, or of whole `orders`, that need j on hand."""
        pmf = self._sizes[: level + 1]
        return pmf[1:] / (1 - pmf[0]) if orders else (1 - pmf[:-1].cumsum()) / self._queue.arrivals.sizes.mean

    def fill_rate(self, level: int) -> float:
        """The share of units that are shipped from stock at once. An order may be filled in part."""
        return min(float(self._enough(level) @ self._needing(level, orders=False)), 1.0)

    def order_fill_rate(self, level: int) -> float:
        """The share of orders that are shipped whole at once."""
        return min(float(self._enough(level) @ self._needing(level, orders=True)), 1.0)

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

    def estimate(self, name: str, level: int) -> Estimate:
        """A measure with its interval, if the orders were simulated."""
        value, counts, most = getattr(self, name)(level), np.arange(level)[::-1], np.inf
        if name == "backorders":
            counts = np.arange(level, max(level, int(self._number.ppf(1))) + 1)
        weights = np.full(len(counts), -1.0 if name == "backorders" else 1.0)
        if name.endswith("fill_rate"):
            weights, most = self._needing(level, orders=name != "fill_rate"), 1.0
        return Estimate.bounded(value, partial(_around, value, self._number, counts, weights, most), most)
