"""The moments of a law from its density, each with an error.

SciPy's own may come from a quadrature that misses a heavy tail or an unusual scale, and gives no sign of it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bulkq.numerics.arrays import EPS, Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Logarithms of distances, over that of the bulk of the law: close together there, for a narrow peak.
_NEAR = 4.0 ** np.arange(-14, 0)
_FAR = 0.5 * 1.15 ** np.arange(53)
_LOG_LARGEST = 700.0
# A density this far down, as a logarithm, adds nothing to any moment that a float can hold.
_LOG_NOTHING = -1e4
_MOST_PANELS = 1000


@dataclass
class Density:
    """`call(name, points)` runs a method by its classic name."""

    call: Callable[..., Floats]
    low: float
    high: float
    discrete: bool

    def estimates(self, order: int) -> Iterator[tuple[float, float]]:
        """A moment that exists and its relative error, by ever dearer routes."""
        if self.discrete:
            yield from (self._summed(order, terms) for terms in (2**10, 2**13, 2**16, 2**21))
            return
        yield self._integrated(order, self.low)
        for tail in (1e-3, 1e-9, 1e-14):
            if self.low <= (split := float(self.call("isf", [tail])[0])) < math.inf:
                yield self._integrated(order, split)

    @cached_property
    def tail(self) -> tuple[float, float]:
        """The order from which moments are infinite, and its error, by the slope of the far density.

        An order that cannot be told from a whole number is that number.
        """
        logs, heights = self._probes
        # The last point may have lost digits on its way to underflow.
        places = np.flatnonzero(np.isfinite(heights))[:-1][-5::2]
        if self.high < math.inf or len(places) < 3:
            return math.inf, 0.0
        near, far = -np.diff(heights[places]) / np.diff(np.log(self.low + np.exp(logs[places])))
        if not (drift := float(abs(far - near))) < 0.02 * far:
            return math.inf, 0.0
        error = 10 * drift + 1e-14 * float(far)
        if abs(far - round(far)) <= error < 1e-3 * far:
            return round(far) - 1.0, 0.0
        return float(far) - 1, error

    @cached_property
    def _bulk(self) -> float:
        """The logarithm of a distance from the low end at which there is mass."""
        # For a discrete law SciPy may find a quantile by adding up every term.
        middle = float(self.call("mean") if self.discrete else self.call("ppf", [0.9])[0])
        least = 1.0 if self.discrete else max(1e-16 * self.low, 1e-200)
        return math.log(max(middle - self.low, least) if math.isfinite(middle) else 1.0)

    @cached_property
    def _probes(self) -> tuple[Floats, Floats]:
        """Logarithms of ever larger distances, and of the density there, until that is lost."""
        logs = self._bulk + _FAR
        logs, heights = logs[logs < min(_LOG_LARGEST, math.log(self.high - self.low or 1))], np.zeros(0)
        while len(heights) < len(logs) and (heights[-1:] > _LOG_NOTHING).all():
            heights = np.append(heights, self._height(self.low + np.exp(logs[len(heights) :][:6])))
        return logs[: len(heights)], heights

    @cached_property
    def _end(self) -> float:
        """Where integrals stop."""
        logs, heights = self._probes
        if self.high < math.inf or not len(logs):
            return min(self.high + self.discrete / 2, math.exp(_LOG_LARGEST))
        if self.tail[0] < math.inf:
            return self.low + math.exp(logs[np.isfinite(heights)][-2])
        alive = np.flatnonzero(heights > _LOG_NOTHING)
        return self.low + math.exp(logs[min(alive[-1] + 1 if len(alive) else 0, len(logs) - 1)])

    def _height(self, points: Floats) -> Floats:
        """The logarithm of the density. That of a discrete law runs straight between its values."""
        if self.discrete:
            steps = np.minimum(np.floor(points - self.low), self.high - self.low - 1)
            here, onward = self.call("logpmf", self.low + np.array([steps, steps + 1]))
            heights = here + (onward - here) * (points - self.low - steps)
        else:
            heights = self.call("logpdf", points)
        return np.where(heights < math.inf, heights, -math.inf)

    def _summed(self, order: int, terms: int) -> tuple[float, float]:
        """The first terms one by one, and the rest as an integral."""
        values = self.low + np.arange(math.floor(min(terms - 1, self._end - self.low)) + 1)
        weights = self.call("pmf", values)
        total, mass, error = float(weights @ values**order), float(weights.sum()), 0.0
        if values[-1] + 1 <= self._end:
            rest, more, error = self._beyond(order, values[-1] + 0.5, 0.0)
            total, mass = total + rest, mass + more
            # The integral differs from the sum by a 24th of the slope where it starts, to first order.
            error += abs(np.diff(weights[-2:] * values[-2:] ** order)[0]) / 12
        return total / mass, _share(error, total) + abs(mass - 1)

    def _integrated(self, order: int, split: float) -> tuple[float, float]:
        """Up to `split` by the survival function, which no spike of the density escapes; then by the density."""

        def below(logs: Floats) -> Floats:
            points = self.low + np.exp(logs)
            return np.asarray(order * np.exp((order - 1) * np.log(points) + logs) * self.call("sf", points))[None]

        total, error = np.float64(self.low) ** order, 0.0
        if split > self.low:
            (part,), (error,) = _integral(below, self._panels(self.low, split))
            # The survival function may be 1 - cdf, and no better than the rounding of 1.
            total, error = total + part, error + EPS * np.float64(split) ** order
        if split < self._end:
            left = float(self.call("sf", [split])[0]) if split > self.low else 1.0
            rest, mass, doubt = self._beyond(order, split, split)
            # Mass that was missed shows that the integral is off by as much.
            total, error = total + rest, error + doubt + rest * min(_share(abs(mass - left), mass), 1e9)
            error += total * abs(mass - left)
        return float(total), _share(error, total)

    def _beyond(self, order: int, start: float, base: float) -> tuple[float, float, float]:
        """Past `start`: the integral of x**order - base**order, the mass, and the error of the first."""
        last = [-math.inf, 0.0, 0.0]

        def both(logs: Floats) -> Floats:
            points = start + np.exp(logs)
            weights = self._height(points) + logs
            excess = -np.expm1(-order * np.log1p(np.exp(logs) / base)) if base else 1.0
            values = np.array([np.exp(order * np.log(points) + weights) * excess, np.exp(weights)])
            if np.isfinite(weights).any():
                place = np.where(np.isfinite(weights), logs, -np.inf).argmax()
                last[:] = max(last, [logs.flat[place], *values.reshape(2, -1)[:, place]])
            return values

        (total, mass), (error, _) = _integral(both, self._panels(start, self._end))
        index, doubt = self.tail
        if index <= order:
            return total, mass, math.inf
        if index < math.inf:
            log = math.log(self._end)
            height = float(self._height(np.array([self._end]))[0])
            rest = float(np.exp(height + (order + 1) * log)) / (index - order)
            return total + rest, mass + math.exp(height + log) / index, error + rest * doubt / (index - order)
        # Where the density is lost to underflow, the integrand must have died out.
        return total, mass, error + 100 * last[1] * (last[2] < 1e-100 or (self.high == math.inf and last[2] < 1e-13))

    def _panels(self, start: float, end: float) -> Floats:
        """The edges of the first panels, as logarithms of the distance from `start`."""
        marks = self.low + np.exp(self._bulk + np.r_[-_FAR[::4], -_NEAR, 0, _NEAR, _FAR[::2]])
        top = math.log(end - start)
        bottom = min(math.log(max(1e-17 * start, 1e-300)), top - 1)
        logs = np.r_[np.log(marks - start), min(self._bulk, top) - _FAR[::4]]
        return np.unique(np.r_[bottom, logs[(logs > bottom) & (logs < top)], top])


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else math.inf if part else 0.0


def _integral(function: Callable[[Floats], Floats], edges: Floats) -> tuple[Floats, Floats]:
    """The integrals of several functions and their errors. Panels are halved until that changes nothing."""

    def rule(starts: Floats, widths: Floats) -> Floats:
        return np.asarray(function(starts[:, None] + widths[:, None] * (_NODES + 1) / 2) @ _WEIGHTS * widths / 2)

    starts, widths = edges[:-1], np.diff(edges)
    coarse = rule(starts, widths)
    total, error = np.zeros(len(coarse)), np.zeros(len(coarse))
    for rounds_left in reversed(range(40)):
        starts, widths = np.column_stack([starts, starts + widths / 2]).ravel(), np.repeat(widths / 2, 2)
        halves = rule(starts, widths)
        fine = halves[:, ::2] + halves[:, 1::2]
        change = np.abs(fine - coarse)
        rough = (change > 1e-13 * (total + fine.sum(axis=1))[:, None]).any(axis=0)
        rough &= rounds_left > 0 and rough.sum() < _MOST_PANELS
        total, error = total + fine[:, ~rough].sum(axis=1), error + change[:, ~rough].sum(axis=1)
        if not rough.any():
            break
        rough = np.repeat(rough, 2)
        starts, widths, coarse = starts[rough], widths[rough], halves[:, rough]
    return total, error
