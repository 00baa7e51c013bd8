"""A log measured against a model. Long logs are sampled in stretches, so that the cost is nearly fixed."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bulkq.logs.diagnosis.theory import Theory
from bulkq.logs.lattice import find_clock
from bulkq.logs.log import Log
from bulkq.logs.rescaling import knots, rescaled
from bulkq.logs.samples import lagged, ranks, standardised, stretches
from bulkq.model.arrivals import Arrivals, Bernoulli, Poisson, Schedule
from bulkq.numerics.arrays import Floats, Ints

LAGS = 30
GAP_BEFORE, GAP_AFTER, NEXT_SIZE = range(3)  # The entries of `size_correlations`.
_FEWEST_WINDOWS = 8
_MOST_WINDOWS = 2**13
_MOST_GAPS = 2**15
_COARSE = 0.2  # The share of gaps that are one tick, from which a clock is coarse.


@dataclass(frozen=True)
class Scale:
    """Counts in windows of one `width`, of which the log holds `windows`.

    `dispersion` is their variance over their `mean`. `local` is the same from the differences of neighbours, which a
    slow change of rate leaves alone. `model` and `expected` are the model's dispersion, before and after allowing for
    the log's clock and length. `freedom` is the degrees of freedom of the estimate, if the model is true.
    """

    width: float
    windows: int
    mean: float
    dispersion: float
    local: float
    model: float
    expected: float
    freedom: float

    @property
    def ratio(self) -> float:
        return self.dispersion / self.expected

    @property
    def swing(self) -> float:
        """The standard deviation of the rate, over its mean, that would explain the excess."""
        return math.sqrt(max(self.dispersion - self.expected, 0) / self.mean)


class Evidence:
    """The statistics that the diagnostic tests and the plots share. Counts are of batches, unless `by_customers`.

    `noise` is the dispersion of independent arrivals on the log's clock. `gaps` has rows of consecutive ones.
    """

    def __init__(self, log: Log, arrivals: Arrivals) -> None:
        self.log, self.arrivals, self.span = log, arrivals, float(log.times[-1])
        self.theory, clock = Theory(arrivals), find_clock(log)
        # Rows that merely cluster about marks are counted as they come.
        self.clock = None if clock is None or clock.split else clock
        self.markov = len(arrivals.phase_law) > 1
        rate = arrivals.rate if isinstance(arrivals, Poisson) else None
        self.schedule = rate if isinstance(rate, Schedule) and len(set(rate.rates.values())) > 1 else None
        self.coarse = self.clock is not None and self.clock.adjacent >= _COARSE
        # The fit has taken ties for rounding, and parted them.
        self.parted = arrivals.sizes.fixed == 1 and self.clock is not None and bool(log.sizes.max() > 1)
        # Where most ticks are filled, the rate shows in the sizes and not in the times.
        full = self.clock is not None and self.clock.adjacent > (0.2 if self.markov else 0.5)
        self.by_customers = full or self.parted
        self._knots = knots(self.schedule, self.span) if self.schedule else ()
        self._expected = max(float(self.expected_by(np.array(self.span))), 1e-300)

        weights = self._weights() if self.by_customers else np.ones(1, np.int64)
        self._running = np.append(0, np.cumsum(weights))
        self._free_noise, self.noise = self._noises(weights)

        ends = stretches(len(log.times) - 1, _MOST_GAPS) + 1
        self.gaps = self._gaps_before(ends)
        self.sizes: Floats = log.sizes[ends]  # The batch that ends each of the `gaps`.
        self._decay = math.log(2) / max(float(np.median(self.gaps)), 1e-9 / log.batch_rate)
        self._gap_scores = standardised(-np.expm1(-self._decay * self.gaps))

    def advice(self, *kinds: str, otherwise: str = "Compare with the replay") -> str:
        """To fit one of these kinds, if there are any."""
        return f"Fit kind {' or '.join(kinds)}" if kinds else otherwise

    @property
    def remedy(self) -> str:
        """What to do about a pattern that phases can capture."""
        return "Try more phases, and compare with the replay" if self.markov else self.advice("markov")

    def expected_by(self, times: Floats) -> Floats:
        """The batches that the model expects by each time."""
        return rescaled(times, *self._knots) if self._knots else times * self.arrivals.batch_rate

    def _weights(self) -> Ints:
        """Sizes, clipped so that a few huge batches do not drown the rest. A Markov model's theory needs them whole."""
        sizes = self.log.sizes
        cap = np.quantile(sizes[stretches(len(sizes), _MOST_GAPS)], 0.95, method="higher")
        return sizes if self.markov else np.minimum(sizes, max(cap, 2))

    def count(self, edges: Floats) -> tuple[Floats, Floats]:
        """What came between `edges` (the last axis), and the model's share of the log's total there."""
        if self.clock is not None:  # A window must hold a whole number of ticks.
            edges = (np.round(edges / self.clock.tick) + 0.5) * self.clock.tick
            edges = np.minimum(edges, self.span + self.clock.tick / 2)
        places, total = np.searchsorted(self.log.times, edges, side="right"), len(self.log.times) - 1
        if self.by_customers:
            places, total = self._running[places], self._running[-1] - self._running[1]
        return np.diff(places).astype(float), np.diff(self.expected_by(edges)) * (total / self._expected)

    def _noises(self, weights: Ints) -> tuple[float, float]:
        """The dispersion of independent arrivals of these weights: in continuous time, and on the log's clock."""
        if self.clock is None:
            return 1.0, 1.0
        sample = weights[stretches(len(weights), 2**18)].astype(float)
        free = float((sample**2).mean() / sample.mean())
        filled = self.clock.adjacent if self.schedule and not self.by_customers else self.clock.filled
        return free, max(free - filled * float(sample.mean()), 0.0)

    @cached_property
    def scales(self) -> list[Scale]:
        """From windows of about one batch up to an eighth of the log. Under a schedule they expect equal counts."""
        most = len(self.log.times) - 1
        if self.markov and self.clock is not None:  # Its theory knows nothing of ticks.
            most = min(most, int(self.span / self.clock.tick / 8))
        numbers = [_FEWEST_WINDOWS << power for power in range((most // _FEWEST_WINDOWS).bit_length())][::-1]
        free, clocked = self._free_noise, self.noise
        if not numbers or (clocked < 1e-3 * free and not self.markov):
            return []
        windows = np.array(numbers, dtype=float)
        model = np.full(len(numbers), clocked if self.parted or isinstance(self.arrivals, Bernoulli) else free)
        expected, memory = np.full(len(numbers), clocked), np.ones(len(numbers))
        if self.markov:
            curve = self.theory.dispersion(self.span / np.append(windows, [4, 1]), customers=self.by_customers)
            model, (quarter, whole) = np.split(curve, [len(windows)])
            # The log's own mean takes up some of the slow variation.
            expected = np.maximum((model * windows - whole) / (windows - 1), 0.05 * model)
            memory = np.maximum(quarter / model, 1)
        return [self._scale(*row) for row in zip(numbers, model, expected, memory, strict=True)]

    def _scale(self, windows: int, model: float, expected: float, memory: float) -> Scale:
        rows = stretches(windows, _MOST_WINDOWS)
        shares = np.column_stack([rows, rows[:, -1] + 1]) / windows
        edges = rescaled(shares * self._expected, *self._knots[::-1]) if self._knots else shares * self.span
        counts, means = self.count(edges)
        scores, mean = (counts - means) / np.sqrt(np.where(means > 0, means, np.inf)), float(means.mean())
        dispersion = float((scores**2).sum() / (rows.size - 1))
        # Small or clumped counts have long tails, which make a variance less sure.
        freedom = (rows.size - 1) / memory / (1 + (3 * expected if self.markov else self._free_noise / 2) / mean)
        local = float((np.diff(scores) ** 2).mean() / 2)
        return Scale(self.span / windows, windows, mean, dispersion, local, model, expected, freedom)

    def _gaps_before(self, ends: Ints) -> Floats:
        """The gap before each of these batches. Under a schedule it is rescaled to the mean rate."""
        before, after = self.log.times[ends - 1], self.log.times[ends]
        if self.schedule:
            return (self.expected_by(after) - self.expected_by(before)) / self.arrivals.batch_rate
        tick = self.clock.tick if self.clock else 0.0
        return np.asarray(np.round((after - before) / tick) * tick if tick else after - before)

    @cached_property
    def gap_correlations(self) -> tuple[Floats, Floats]:
        """From lag 1 on: the log's and the model's."""
        scores = self._gap_scores
        found = np.array([lagged(scores, scores, lag) for lag in range(1, LAGS + 1)])
        return found, self.theory.gap_correlations(self._decay, LAGS) if self.markov else np.zeros(LAGS)

    @cached_property
    def size_correlations(self) -> tuple[Floats, Floats]:
        """Of a batch's size with the gap before it, the gap after it and the next size: the log's and the model's."""
        places, gaps = ranks(self.sizes), self._gap_scores
        sizes = standardised(places)
        found = np.array([lagged(gaps, sizes, 0), lagged(sizes, gaps, 1), lagged(sizes, sizes, 1)])
        if not self.markov:
            return found, np.zeros(3)
        known, first = np.unique(self.sizes, return_index=True)
        return found, self.theory.size_correlations(self._decay, lambda x: np.interp(x, known, places.ravel()[first]))
