"""A duration in discrete time."""

import math

import numpy as np

from bulkq.numerics.arrays import Floats
from bulkq.results.counts import Counts
from bulkq.results.durations import Duration


class SlotDuration(Duration):
    """A whole number of slots. It is all atoms, so its density is 0."""

    def __init__(self, slots: Counts, slot: float) -> None:
        self._slots, self.scale = slots, slot
        self.error = slots.error
        self.longest = slots.isf(0.0) * slot * (1 + 1e-12) if slots.bounded else math.inf

    def _sf(self, points: Floats) -> Floats:
        return self._slots._sf(points / self.scale * (1 + 1e-14) + 1e-9)

    def _density(self, points: Floats) -> Floats:
        return np.zeros(len(points))

    def _isf(self, levels: Floats) -> Floats:
        return self._slots._isf(levels) * self.scale

    def _ppf(self, levels: Floats) -> Floats:
        return self._slots._ppf(levels) * self.scale

    def _moment(self, order: int) -> float:
        return self._slots._moment(order) * self.scale**order

    def _variance(self) -> float:
        return float(self._slots.var() * self.scale**2)
