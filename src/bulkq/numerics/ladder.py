"""The highest point of a walk on the integers that drifts down, by Wiener-Hopf factorisation.

With X(z) the transform of a step, 1 - X(z) = (1 - H(z)) / U(z): H is the law of the first rise above the start,
and U counts the new lows. The FFT of the logarithm gives U. From there on only positive numbers are added, or
FFTs are tilted, so that small probabilities keep their digits.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bulkq.limits import require
from bulkq.numerics.arrays import EPS, NEGLIGIBLE, Floats, tail_sums
from bulkq.numerics.convolution import fast_length

_REMEDY = "use smaller batches or a service law with a shorter tail, or try simulate()"
_DIRECT = 2e7  # Products in a convolution that is not worth an FFT.
_REPAIR = 2e9  # Products that may be spent on the values that an FFT leaves in doubt.


def _tilted(values: Floats, tilt: float) -> tuple[Floats, float]:
    """values[k] exp(tilt k), scaled to a peak of 1, and the logarithm of that scale."""
    with np.errstate(divide="ignore"):
        logs = np.log(values) + tilt * np.arange(len(values))
    return np.exp(logs - logs.max()), float(logs.max())


def product(first: Floats, second: Floats, tilt: float, start: int, stop: int) -> Floats:
    """Entries `start` to `stop` - 1 of a convolution of positive numbers whose tail falls about as exp(-tilt k)."""
    first, second = sorted((first[:stop], second[:stop]), key=len)
    count = len(first) + len(second) - 1
    values, noise = np.zeros(stop - start), np.full(stop - start, math.inf)
    if not (first.any() and second.any()):
        return values
    if len(first) * len(values) > _DIRECT:
        size, places = fast_length(max(count - start, stop)), np.arange(start, stop)
        require("this convolution", _REMEDY, memory=100 * size)
        for slope in (0.0, tilt):
            (left, low), (right, high) = _tilted(first, slope), _tilted(second, slope)
            found = np.fft.irfft(np.fft.rfft(left, size) * np.fft.rfft(right, size), size)[start:stop]
            scales = np.exp(np.minimum(low + high - slope * places, 300))
            rounding = 4 * EPS * math.sqrt((left @ left) * (right @ right)) * scales
            values, noise = np.where(rounding < noise, found * scales, values), np.minimum(rounding, noise)
    doubtful = noise > 1e-9 * np.maximum(values, NEGLIGIBLE)
    values[values < 4 * noise] = 0.0
    runs = np.flatnonzero(np.diff(doubtful, prepend=False, append=False)).reshape(-1, 2)
    if len(runs) > 64:
        runs = np.array([[runs[0, 0], runs[-1, 1]]])
    padded, spare = np.concatenate((np.zeros(len(first)), second, np.zeros(max(stop - len(second), 0)))), _REPAIR
    for low, high in (runs + start).tolist():
        used = min(len(first), high)
        if used * (high - low) <= spare or noise[low - start] == math.inf:
            spare -= used * (high - low)
            window = padded[len(first) + low - used + 1 : len(first) + high]
            values[low - start : high - start] = np.convolve(window, first[:used], "valid")
    return values


@dataclass(frozen=True)
class Peak:
    """The law of the highest point. With a `decay`, it goes on by exp(decay) each, past the end of `pmf`."""

    pmf: Floats
    decay: float | None
    error: float


@dataclass(frozen=True)
class Walk:
    """Steps of `lowest` + k with chance `pmf[k]`, which have no common divisor. Their mean is exactly -`gap`."""

    pmf: Floats
    lowest: int
    gap: float

    @cached_property
    def steps(self) -> Floats:
        return np.arange(len(self.pmf), dtype=float) + self.lowest

    @property
    def highest(self) -> int:
        return self.lowest + len(self.pmf) - 1

    @cached_property
    def root(self) -> float:
        """The logarithm of the root above 1 of X(z) = 1. The known mean keeps it accurate when it is small."""
        steps, pmf = self.steps[self.pmf > 0], self.pmf[self.pmf > 0]
        low, high = 0.0, float((-np.log(pmf[steps > 0]) / steps[steps > 0]).min())
        tilt = min(2 * self.gap / float(pmf @ steps**2), high)
        for _ in range(200):
            powers = tilt * steps
            rises, small = np.expm1(powers), np.abs(powers) < 0.1
            bends = rises - powers
            bends[small] = np.polyval([1 / math.factorial(k) for k in range(12, 1, -1)] + [0, 0], powers[small])
            value = float(pmf @ bends) / tilt
            low, high = (tilt, high) if value < self.gap else (low, tilt)
            move = math.log(self.gap / value) * value * tilt / (float(pmf @ (steps * rises)) - value)
            if abs(move) <= 8 * EPS * tilt or high - low <= 8 * EPS * tilt:
                break
            tilt = tilt + move if low < tilt + move < high else (low + high) / 2
        return tilt

    def trimmed(self) -> "Walk":
        """Without the longest steps, which are negligible even on the way to a far peak."""
        kept = np.count_nonzero(tail_sums(self.pmf * np.exp(self.root * self.steps)) > 1e-26)
        # The shortest rise stays, whatever its weight.
        first = int(np.flatnonzero((self.pmf > 0) & (self.steps > 0))[0])
        return Walk(self.pmf[: max(int(kept), first + 1)], self.lowest, self.gap)

    def _transform(self, values: Floats, tilt: float, size: int) -> np.ndarray:
        """The sum of values[k] z**steps[k] at z = exp(tilt - 2 pi i j / size)."""
        places = (np.arange(len(values)) + self.lowest) % size
        return np.fft.rfft(np.bincount(places, values * np.exp(tilt * self.steps), size))

    @cached_property
    def _deflated(self) -> Floats | None:
        """The coefficients of (1 - X(z)) / ((1 - 1/z)(1 - z/root)), which are sums of tails, if the root is near 1."""
        if self.root * len(self.pmf) > 600:
            return None
        growth = np.exp(self.root * self.steps)
        below = np.cumsum(np.append(0.0, np.cumsum(self.pmf)[:-1]) * growth)
        above = np.append(tail_sums(tail_sums(self.pmf) * growth)[1:], 0.0)
        return np.where(self.steps < 0, below, above) / growth

    def _logarithm(self, tilt: float, size: int) -> Floats:
        """The series of the logarithm of 1 - X(z) without its two real roots, on the circle of radius exp(tilt)."""
        require("factoring this queue", _REMEDY, states=size, memory=100 * size)
        angles = -2j * math.pi / size * np.arange(size // 2 + 1)
        inner, outer = -np.expm1(-tilt - angles), -np.expm1(tilt - self.root + angles)
        whole = 1 - self._transform(self.pmf, tilt, size)
        near = np.abs(whole) < 0.1
        if self._deflated is not None and near.any():
            quotient = self._transform(self._deflated, tilt, size)
            near &= np.abs(quotient) * 10 > np.abs(quotient[0]) * np.abs(whole)
            whole = np.where(near, quotient * inner * outer, whole)
        # Each of the three has a positive real part, so no logarithm crosses its cut.
        return np.fft.irfft(np.log(whole) - np.log(inner) - np.log(outer), size)

    def _lows(self) -> Floats:
        """The mean number of new lows, ties included, at each depth from which one step can regain the start."""
        tilt = min(self.root / 2, 32 / self.highest)
        ample = max(80 / tilt, 2 * self.highest)
        size = 1 << math.ceil(math.log2(max(min(ample, 4 * max(self.highest, -self.lowest)), 64)))
        series = self._logarithm(tilt, size)
        while size < ample and np.abs(series[3 * size // 8 : 5 * size // 8]).max() > 1e-15:
            size *= 2
            series = self._logarithm(tilt, size)
        falling = np.append(series[0], series[: size // 2 : -1])
        changes = np.fft.irfft(np.exp(-np.fft.rfft(falling, size)), size)[: self.highest]
        lows = np.cumsum(changes * np.exp(tilt * np.arange(self.highest)))
        return np.asarray(np.clip(lows, 0.0, lows[0]))

    def _rises(self) -> tuple[Floats, float]:
        """The law of the first rise above the start, and its error, judged by how far it missed the root."""
        count = self.highest
        ups, lows = self.pmf[-count:], self._lows()
        # A correlation, in which the weight of a tilt lies on the steps: its inverse fades the lows.
        rises = np.append(0.0, product(ups[::-1], lows, -self.root, 0, count)[::-1])
        total = float(rises @ np.exp(self.root * np.arange(count + 1)))
        return rises / total, abs(total - 1) * float(rises.sum())

    def peak(self, margin: int) -> Peak:
        """The law of the highest point, which is geometric for its last `margin` values or has all but vanished."""
        rises, missed = self._rises()
        # The law is the renewal sequence of the rises, scaled. Each pass doubles the known part.
        law, window = np.ones(1), max(self.highest, 2)
        while True:
            known = len(law)
            require("the tail of this law", _REMEDY, states=2 * known, memory=300 * known)
            entering = product(rises, law, self.root, known, min(2 * known, known + self.highest))
            law = np.append(law, product(entering, law, self.root, 0, known))
            if self.root * len(law) > 10 - math.log(NEGLIGIBLE):
                return Peak(law / law.sum(), None, missed + 16 * EPS)
            if len(law) < 2 * window:
                continue
            # Tilted, each value is an average of those in the window before it. Once level, it stays so.
            level = law[-window:] * np.exp(self.root * np.arange(-window, 0))
            spread = float(np.ptp(level) / level.max())
            if spread <= 2e-13 + EPS * len(law) / window:
                law = np.append(law, level.mean() * np.exp(-self.root * np.arange(margin)))
                beyond = law[-1] / math.expm1(self.root)
                total = law.sum() + beyond
                return Peak(law / total, -self.root, missed + 16 * EPS + spread * beyond / total)
