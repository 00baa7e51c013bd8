"""A duration that is worked out only as far as it is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bulkq.numerics.arrays import Floats
from bulkq.results.durations import Duration


@dataclass(frozen=True)
class Window:
    """The sf and the density, which hold up to `span`."""

    sf: Callable[[Floats], Floats]
    density: Callable[[Floats], Floats]
    span: float = math.inf


class Windowed(Duration):
    """`window(time)` gives a window that reaches that time, and `moments(order)` a moment by another route.

    With a `slot`, all values are multiples of it.
    """

    def __init__(
        self,
        window: Callable[[float], Window],
        moments: Callable[[int], float],
        scale: float,
        error: float,
        slot: float | None = None,
    ) -> None:
        self._window, self._moments, self._slot = window, moments, slot
        self.scale, self.error, self.error_kind = scale, error, "estimate"

    def _sf(self, points: Floats) -> Floats:
        points = np.floor(points / self._slot + 1e-9) * self._slot if self._slot else points
        return self._window(float(points.max())).sf(points)

    def _density(self, points: Floats) -> Floats:
        return 0 * points if self._slot else self._window(float(points.max())).density(points)

    def _moment(self, order: int) -> float:
        return self._moments(order)

    def _search(self, levels: Floats) -> Floats:
        found = super()._search(levels)
        if self._slot:
            return np.rint(found / self._slot) * self._slot
        # The search ends a rounding error short of an atom.
        rounded = np.array([float(f"{time:.12g}") for time in found])
        return np.where(self._guarded(rounded) <= levels, rounded, found)
