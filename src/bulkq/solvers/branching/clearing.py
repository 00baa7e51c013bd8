"""The time for M^X/G/1 to work a backlog down: the sum of k busy periods, each begun by one customer.

Equations (B9) to (B12) and (B14) of docs/theory/branching.md. Its Laplace transform is inverted in the variable u, in
which it is explicit. Times are in the unit of the `ServiceTransform`, but for those that `Duration` passes and takes.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bulkq.errors import LimitError, Remedy
from bulkq.lazy import Once, cached_property
from bulkq.limits import require
from bulkq.model.sizes import Atoms, TabledSizes
from bulkq.numerics.arrays import EPS, Floats, Ints
from bulkq.numerics.power_series import compose
from bulkq.results.durations import Duration
from bulkq.solvers.branching.offspring import REMEDY
from bulkq.solvers.branching.total_progeny import TotalProgeny
from bulkq.solvers.branching.transforms import FADED, Complexes, ServiceTransform, of_atoms

_GROWTH = 6.0  # In (B11), the terms are at most exp(this) on the line before the one that is used.
_FAINTEST = 1e-4  # The transform of a service keeps enough of its digits down to this.
_LENGTHS = [4**power for power in range(4, 11)]  # The series that are tried at a point.
_WHOLE = 2**18  # On a lattice, an exact series up to this long is used at once.
_HEAD = 64  # The batch sizes that are tried before the whole of a wide law.
_NEVER = 1e200  # Later than any time that is followed, yet safe to multiply.
_STEEPNESS = 11  # Of the taper, which is then within 4e-15 of 1 at the first term and of 0 at the last.
_SCAN_PERIOD, _DEAD = 32, 20.0  # In mean services; and the exponent past which a frequency cannot matter, in (B14).


class Span(NamedTuple):
    start: float
    end: float


class Line(NamedTuple):
    """The points u at some `places` of a line, with ψ(u) and its derivative from (B9), and the logarithm of V(u)."""

    places: Ints
    points: Complexes
    psi: Complexes
    slope: Complexes
    logs: Complexes


class Series(NamedTuple):
    """(B10) at time t is exp(t `rates` + `logs`) times the `columns`, whose sums are the fields of `Sums`.

    The rounding of each term is its size times `rounding` @ (1, t).
    """

    rates: Complexes
    logs: Complexes
    columns: Complexes
    rounding: Floats


class Sums(NamedTuple):
    """The cdf, the density, and what each of two bands of the highest frequencies adds to the cdf."""

    cdf: complex
    pdf: complex
    high: complex
    higher: complex


class Value(NamedTuple):
    cdf: float
    pdf: float
    error: float = 0.0


class ClearingTime(Duration):
    """The time until k fewer are present, where k has the law `backlog`. Each probability is refined to `tol`.

    Octave j is the line with the period 2^j. It serves the times up to `_end(j)` that no earlier one does.
    """

    _lazy = True

    def __init__(self, progeny: TotalProgeny, backlog: Mapping[int, float], tol: float) -> None:
        self._progeny, self._service, self.error = progeny, ServiceTransform(progeny.law), tol
        self._at_once, self._singly = backlog.get(0, 0.0), backlog.get(1, 0.0)
        self._counts, self._weights = np.array([pair for pair in sorted(backlog.items()) if pair[0]]).reshape(-1, 2).T
        self._fewest = self._counts[0] if len(self._counts) else 0.0
        self.scale, self.longest = progeny.law.mean, math.inf if self._fewest else 0.0
        self._rate, self._depth = progeny.rate * self._service.unit, _GROWTH + math.log(100 / tol)
        self._real, self._series = Once(self._new_real), lru_cache(16)(self._new_series)
        self._root = self._rate * (1 - progeny.mass) if progeny.queue.load > 1 else 0.0  # u_0
        self._ends = self._real(self._root).logs.real.item() if self._root else 0.0  # log V(u_0)
        if self._ends:
            self.mass = self._at_once + self._backlog_pgf(self._ends)

    def _backlog_pgf(self, log: float) -> float:
        return float(self._weights @ np.exp(self._counts * log))

    def _cumulants(self, order: int) -> Floats | None:
        """The series of log E exp(sB) for one busy period B, with s in units of one over the mean service."""
        return self._progeny.cumulants(order) if self._fewest else np.zeros(order + 1)

    def _moment(self, order: int) -> float:
        if (cumulants := self._cumulants(order)) is None:
            return math.inf
        pgf = np.array([self._weights @ self._counts**power / math.factorial(power) for power in range(order + 1)])
        return float(compose(pgf, cumulants)[order]) * math.factorial(order) * self.scale**order

    def _variance(self) -> float:
        if self.mass < 1 or (cumulants := self._cumulants(2)) is None:
            return math.inf
        mean = self._weights @ self._counts
        spread = self._weights @ (self._counts - mean) ** 2 + self._at_once * mean**2
        return float(2 * cumulants[2] * mean + cumulants[1] ** 2 * spread) * self.scale**2

    def _batches(self, decay: float) -> tuple[Atoms, float]:
        """The sizes of batch that count if each member damps by exp(-`decay`), and the chance of a larger one."""
        sizes, nonempty = self._progeny.queue.arrivals.sizes, self._progeny.nonempty
        if isinstance(sizes, TabledSizes):
            return Atoms(sizes.values[sizes.values > 0] * 1.0, sizes.weights[sizes.values > 0] / nonempty), 0.0
        pmf = self._progeny.sizes(FADED / decay + 2)
        return Atoms(np.arange(1.0, len(pmf)), pmf[1:]), float(sizes.sf(len(pmf) - 1)) / nonempty

    def _live(self, rates: Complexes, logs: Complexes, span: Span) -> NDArray[np.bool_]:
        """Which of the terms exp(t `rates` + `logs`) matter at some time of the `span`."""
        return np.maximum(span.start * rates.real, span.end * rates.real) + logs.real > -FADED

    def _line(self, damping: float, period: float, terms: int, span: Span | None = None) -> Line:
        """(B9) at u = `damping` + 2πij / `period`, for j up to `terms`. Some that no time of `span` needs may go."""
        from scipy.special import log1p

        places, service = np.arange(terms + 1), self._service.on_line(damping, period, terms)
        points = damping + 2j * np.pi / period * places
        logs = log1p(-np.where(service.shortfall == 1, 1 - EPS, service.shortfall))
        slopes = service.slope * np.exp(-logs)
        sizes, larger = self._batches(-logs[0].real)
        if span and len(sizes.values) > _HEAD:  # Each size only lowers the real part of ψ, so a few give a bound.
            head = of_atoms(Atoms(sizes.values[:_HEAD], sizes.weights[:_HEAD]), -logs)
            live = self._live(points - self._rate * head.shortfall, self._fewest * logs, span)
            places, points, logs, slopes = places[live], points[live], logs[live], slopes[live]
        batch = of_atoms(sizes, -logs)
        psi = points - self._rate * (batch.shortfall + larger)
        return Line(places, points, psi, 1 - self._rate * batch.slope * slopes, logs)

    def _new_real(self, damping: float) -> Line:
        return self._line(damping, 1.0, 0)

    def _damping(self, octave: int) -> float:
        return self._root + self._depth / 2.0**octave

    def _end(self, octave: int) -> float:
        """(B11): the last time for this octave."""
        before = self._real(self._damping(octave - 1))
        growth = before.psi.real.item()
        return (_GROWTH - self._fewest * before.logs.real.item()) / growth if growth > 0 else _NEVER

    def _octaves(self) -> Iterator[int]:
        """From the most damped line that keeps its digits, until all but a little of the tolerance has ended."""
        first = math.ceil(math.log2(self._depth * self.scale / self._service.unit)) + 1
        least, faintest = 1 if self._service.lattice else -40, self._ends + math.log(_FAINTEST)
        while first > least and self._real(self._damping(first - 2)).logs.real.item() > faintest:
            first -= 1
        for octave in count(first):
            yield octave
            ended = self._at_once + self._backlog_pgf(self._real(self._damping(octave - 1)).logs.real.item())
            if self.mass - ended <= self.error / 10 or self._end(octave) > self._latest:  # (B12)
                return

    @cached_property
    def _latest(self) -> float:
        """(B12) in overload: a time after which a backlog that has not cleared all but never will."""
        if not self._root:
            return math.inf
        inside = self._real(self._root / 2)
        falling = -inside.psi.real.item()
        return max(FADED + self._fewest * inside.logs.real.item(), 0.0) / falling if falling > 0 else math.inf

    def _is_exact(self, octave: int, terms: int) -> bool:
        """On a lattice the transform repeats, so there is nothing beyond half a period of terms."""
        return self._service.lattice and 2 * terms == 2**octave

    def _new_series(self, octave: int, terms: int) -> Series:
        """(B10), with so many terms after the first."""
        from scipy.special import erfc

        period, exact = 2.0**octave, self._is_exact(octave, terms)
        span = Span(self._end(octave - 1) if octave > self._first else 0.0, self._end(octave))
        line = self._line(self._damping(octave), period, terms, span)
        extra = of_atoms(Atoms(self._counts - self._fewest, self._weights), -line.logs)  # Of the count over the least.
        rates, logs, paces, places = line.psi, self._fewest * line.logs, line.psi, line.places
        sizes = (self._weights.sum() - extra.shortfall) * line.slope / (-np.expm1(-line.psi) if exact else line.psi)
        if self._singly and not exact:  # Less the roughest part, a lone service, which `_sum` adds in closed form.
            lone = (line.points - self._rate, line.logs, line.points, places, -self._singly / line.points)
            both: Iterator[Any] = map(np.append, (rates, logs, paces, places, sizes), lone)
            rates, logs, paces, places, sizes = both
        sizes = sizes * np.where(places % terms, 2, 1) / period  # A term stands for its conjugate too.
        live = self._live(rates, logs, span)
        rates, logs, paces, places, sizes = rates[live], logs[live], paces[live], places[live], sizes[live]
        shares = np.outer([1, 2**0.5, 2], places / terms * (not exact))
        fine, middle, coarse = erfc(_STEEPNESS * (shares - 0.5)) / 2
        columns = sizes * np.array([fine, fine * paces, middle - coarse, fine - middle])
        reach = self._damping(octave) + 2 * np.pi / period * places  # At least |u|.
        return Series(rates, logs, columns, 16 * EPS * np.abs(sizes) * np.array([1 + np.abs(logs), reach]))

    @cached_property
    def _first(self) -> int:
        return next(self._octaves())

    @cached_property
    def _scan(self) -> tuple[float, Floats]:
        """V(u) at one over the mean service, and how far its size is below that along the line."""
        mean = self.scale / self._service.unit
        # The transform of a continuous law fades for good, but that of atoms may come back.
        for terms in (2**11, 2**14, 2**17) if self._progeny.law.atoms is None else (2**15,):
            sizes = np.abs(1 - self._service.on_line(1 / mean, _SCAN_PERIOD * mean, terms).shortfall)
            if sizes[terms // 2 :].max() < sizes[0] / 3:
                break
        return float(sizes[0]), sizes[0] - sizes

    def _unseen(self, time: float, covered: float) -> float:
        """(B14): the lowest frequency past those `covered` that may still matter, as when service is nearly fixed."""
        (top, drops), step = self._scan, 2 * math.pi * self._service.unit / (_SCAN_PERIOD * self.scale)
        enough = min(_DEAD / (self._fewest + self._rate * time), top / 2)
        if covered < step and drops[1] * (covered / step) ** 2 < enough:
            return covered
        alive = np.flatnonzero(drops[1:] < enough + drops[1] / 3) + 1  # With what a peak can lose between two points.
        if len(later := alive[(alive + 1) * step > covered]):
            return max(float(later[0] * step), covered)
        return covered if len(alive) and alive[-1] > len(drops) / 2 else math.inf  # It goes on past the scan.

    def _sum(self, time: float, octave: int, terms: int) -> Value:
        series, period, law = self._series(octave, terms), 2.0**octave, self._progeny.law
        exact = self._is_exact(octave, terms)
        time += 0.5 * (self._service.lattice and not exact)  # Halfway between two steps, their ripple cancels.
        factors = np.exp(time * series.rates + series.logs)
        sums = Sums(*series.columns @ factors)
        error = float((series.rounding @ np.abs(factors)) @ [1, time]) + self.error / 50  # The last is for aliasing.
        if exact:
            return Value(self._at_once + sums.cdf.real, 0.0, error)
        # The whole of a complex sum is an envelope: its real part would vanish at the centre of a jump.
        error += 3 * (abs(sums.high) + abs(sums.higher))
        if (ripple := abs(sums.pdf.real) * math.pi) > 1e-3 * self.error * (covered := math.pi * terms / period):
            error += ripple / self._unseen(time, covered)
        alone, when = self._singly * math.exp(-self._rate * time), time * self._service.unit
        cdf = self._at_once + sums.cdf.real + (alone and alone * (1 - float(law.sf(when))))
        pdf = 0.0 if law.atoms else sums.pdf.real / self._service.unit + (alone and alone * float(law.pdf(when)))
        return Value(cdf, pdf, error)

    def _value(self, time: float, sought: float | None = None) -> Value:
        """By ever longer series, until one meets the tolerance or shows on which side of a `sought` cdf it lies."""
        law, lattice = self._progeny.law, self._service.lattice
        time = math.floor(time * (1 + 4 * EPS) + 1e-9) if lattice else time
        if not time or (time + lattice / 2) * self._service.unit < self._fewest * law.support[0] * (1 - 4 * EPS):
            instant = 0.0 if law.atoms is None or law.support[0] else law.atoms.weights[0]
            return Value(self._at_once + float(self._weights @ instant**self._counts), 0.0)
        if self.mass - self._at_once <= self.error / 10:
            return Value(self.mass, 0.0)
        octave = next((octave for octave in self._octaves() if time <= self._end(octave)), None)
        if octave is None:
            return Value(self.mass, 0.0)
        whole = 2 ** (octave - 1) if lattice else math.inf
        for terms in _LENGTHS if sought is None else _LENGTHS[:-1]:
            value = self._sum(time, octave, int(whole) if whole <= max(terms, _WHOLE) else terms)
            if value.error <= self.error or (sought is not None and value.error < abs(value.cdf - sought) / 4):
                break
        return value

    def _checked(self, points: Floats) -> list[Value]:
        require("so many times", "ask for fewer", operations=2e5 * len(points))
        values = [self._value(min(point / self._service.unit, _NEVER)) for point in points.tolist()]
        for point, value in zip(points, values, strict=True):
            if not value.error <= self.error:
                reached = f"this distribution reaches an error of {value.error:.1e} at {point:g}"
                cause = f"{reached}, above the tolerance of {self.error:.1e}; it may have an atom there"
                raise LimitError(cause, "round the service times to a common step", Remedy.LARGER_TOL, REMEDY)
        return values

    def _sf(self, points: Floats) -> Floats:
        return 1 - np.array([value.cdf for value in self._checked(points)])

    def _density(self, points: Floats) -> Floats:
        return np.array([value.pdf for value in self._checked(points)])

    def _search(self, levels: Floats) -> Floats:
        return np.array([self._quantile(1 - level) for level in levels.tolist()]) * self._service.unit

    def _quantile(self, chance: float) -> float:
        """It may fall on an atom, where the cdf is out of reach. That is then found to within the shortest wave."""
        from scipy.optimize import brentq

        def excess(time: float) -> float:
            return self._value(time, chance).cdf - chance

        low = 0.0
        for octave in self._octaves():
            if excess(high := self._end(octave)) >= 0:
                break
            low = high
        else:
            return high
        if self._service.lattice and high < 2**53:
            times = range(int(low), int(high) + 1)
            return times[bisect_left(times, 0.0, hi=len(times) - 1, key=excess)]
        return float(brentq(excess, low, high, xtol=1e-12 * (high - low)))
