"""Find the period with which a log's rate repeats."""

import math

import numpy as np

from bulkq.logs.log import Log
from bulkq.logs.schedule_fit import binned, log_likelihood
from bulkq.numerics.arrays import Floats

# Three working days, from the first arrival to the last, span little more than this.
_FEWEST_CYCLES = 2.2
_SAMPLE, _PADDING = 200_000, 4
# A week, a day, an hour and a minute are preferred to any period that fits no better.
_CALENDAR = (604_800.0, 86_400.0, 3600.0, 60.0)


def find_period(log: Log) -> float | None:
    """The period, if the log holds about three cycles or more, and they explain most of the swings in its rate."""
    span = float(log.times[-1])
    peak = _peak(log.times)
    if peak is None:
        return None
    times = log.times
    if len(times) > _SAMPLE:  # Thinning at random keeps the cycle, and keeps Poisson counts Poisson.
        kept = np.random.default_rng(0).random(len(times)) < _SAMPLE / len(times)
        kept[[0, -1]] = True
        times = times[kept]
    base = _sharpened(times, peak)
    # The strongest wave may be a harmonic, as the day is of the week.
    multiples = [base * multiple for multiple in range(1, 25) if span / (base * multiple) >= _FEWEST_CYCLES]
    if not multiples:
        return None
    period = max(multiples, key=lambda period: _merit(times, period, round(period / base))[0])
    merit, bins = _merit(times, period, round(period / base))
    enough = merit - 6 - 2 * math.sqrt(bins) - 0.02 * (merit - _folded(times, period, 1))
    for usual in _CALENDAR:
        if abs(usual / period - 1) < 0.25 * period / span and _merit(times, usual, round(period / base))[0] > enough:
            period = usual
    return period if _repeats(times, period, bins) else None


def _peak(times: Floats) -> float | None:
    """The longest period among the strongest waves, if they stand above the noise of a Poisson stream."""
    bins = 2 ** int(np.clip(math.log2(len(times)), 6, 18))
    counts = np.diff(np.searchsorted(times, np.linspace(0, times[-1], bins + 1), side="right"))
    power = np.abs(np.fft.rfft(counts - counts.mean(), _PADDING * bins)) ** 2 / len(times)
    tops = 1 + np.flatnonzero((power[1:-1] >= power[:-2]) & (power[1:-1] > power[2:]))
    tops = tops[tops >= _FEWEST_CYCLES * _PADDING]
    if not len(tops) or power[tops].max() < math.log(bins) + 8:
        return None
    return float(times[-1] * _PADDING / tops[power[tops] >= 0.6 * power[tops].max()][0])


def _folded(times: Floats, period: float, bins: int) -> float:
    return float(log_likelihood(*binned(times, period, bins)).sum())


def _merit(times: Floats, period: float, waves: int) -> tuple[float, int]:
    """The penalised likelihood of the log folded at this period, with the best number of parts; and that number."""
    return max((_folded(times, period, waves * parts) - 1.5 * waves * parts, waves * parts) for parts in _parts(times))


def _parts(times: Floats) -> list[int]:
    return [parts for parts in (4, 8, 16, 64, 256, 1024) if parts <= max(len(times) / 10, 4)]


def _sharpened(times: Floats, period: float) -> float:
    """Close in on the period at which the folded log is least flat. An error adds up over the cycles."""
    width = 0.3 * period**2 / float(times[-1])
    for most in (16, 32, 64, 256, 512, 1024, 2048):
        bins = min(4 * _merit(times, period, 1)[1], most)
        trials = period + width * np.linspace(-1, 1, 13)
        scores = np.array([_folded(times, trial, bins) for trial in trials])
        # Averaging over those that fit about equally well steadies the answer.
        period, width = float(np.average(trials, weights=np.exp((scores - scores.max()) / 4))), width / 2.5
    return period


def _repeats(times: Floats, period: float, bins: int) -> bool:
    """An analysis of variance: whether the part of the cycle explains most of the counts' excess over Poisson's."""
    from scipy.special import fdtrc

    bins = min(bins, 256)
    cells = int(times[-1] / period * bins)
    counts = np.bincount((times * (bins / period)).astype(np.int64), minlength=cells)[:cells]
    parts = np.arange(cells) % bins
    means = (np.bincount(parts, counts) / np.bincount(parts))[parts]
    within = max(float(np.sum((counts - means) ** 2)) / (cells - bins), 1e-9 * counts.mean())
    between = float(np.sum((means - counts.mean()) ** 2)) / (bins - 1)
    explained = (between - within) * bins / cells
    chance = fdtrc(bins - 1, cells - bins, between / within)
    return bool(chance < 1e-4 and explained > 2 * (within - counts.mean() * (1 + 3 * math.sqrt(2 / cells))))
