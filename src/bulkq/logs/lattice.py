"""Logs whose times lie on evenly spaced marks: true slots, or the ticks of a coarse clock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bulkq.logs.log import Log
from bulkq.logs.poisson_fit import batch_law
from bulkq.model.arrivals import Bernoulli
from bulkq.numerics.arrays import Floats, Ints

# How far from a whole number of steps a gap may be, and the share of gaps that may be further.
_JITTER, _STRAYS = 0.05, 0.01
_SAMPLE = 50_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """Marks `step` seconds apart. Those numbered in `marks`, from 0, bring batches of `sizes`."""

    step: float
    marks: Ints
    sizes: Ints

    @property
    def share(self) -> float:
        """The share of marks that bring a batch."""
        return (len(self.marks) - 1) / int(self.marks[-1])

    @property
    def arrivals(self) -> Bernoulli:
        return Bernoulli(self.share, batch_law(self.sizes), self.step)

    @property
    def regularity(self) -> float:
        """The share of the variance of Poisson batches that the marks take away."""
        sizes = self.sizes.astype(float)
        return self.share * float(sizes.mean() ** 2 / np.mean(sizes**2))

    @property
    def rounded(self) -> bool:
        """Whether ties are just rounding: then two customers share a mark as often as they are one mark apart."""
        sizes = self.sizes.astype(float)
        same, beside = sizes @ (sizes - 1) / 2, (sizes[1:] * sizes[:-1]) @ (np.diff(self.marks) == 1) / 2
        return bool(same > 0 and abs(same - beside) <= 0.25 * beside + 4 * math.sqrt(beside))

    def blurred(self, log: Log, *, singly: bool) -> Log:
        """The log with each batch, or each customer `singly`, moved at random within its step."""
        marks = np.repeat(self.marks, self.sizes) if singly else self.marks
        times = np.sort(marks + np.random.default_rng(0).random(len(marks)))
        times = (times - times[0]) * (log.times[-1] / (times[-1] - times[0]))
        return replace(log, times=times, sizes=np.ones(len(times), np.int64) if singly else self.sizes)


def find_lattice(log: Log) -> Lattice | None:
    """The widest marks that nearly all times keep to, if some of the shortest gaps span at most three of them."""
    gaps = np.diff(log.times)
    sample = np.sort(gaps[:: 1 + len(gaps) // _SAMPLE])
    # The second guess passes over the tiny gaps between rows that one mark brings.
    lows = sample[np.searchsorted(sample.cumsum(), 0.01 * sample.sum())], sample[len(sample) // 200]
    guesses = {float(np.median(sample[(sample >= low) & (sample < 1.2 * low)])) for low in lows}
    for guess in sorted((guess / parts for guess in guesses for parts in (1, 2, 3)), reverse=True):
        if (step := _refined(sample, guess)) is None:
            continue
        steps = np.rint(gaps / step)
        # Rows of one mark must be close together, and true marks outnumber the chance fits of a few long gaps.
        merged, moves = steps == 0, np.count_nonzero(steps)
        if merged.any() and (moves < 10 or gaps[merged].sum() > _JITTER * step * moves):
            continue
        if steps.sum() > 2**52:
            return None
        marks = np.append(0, steps.astype(np.int64).cumsum())
        firsts = np.flatnonzero(np.append(True, ~merged))
        times, marks = log.times[firsts], marks[firsts]
        return Lattice(_tidied(times, marks), marks, np.add.reduceat(log.sizes, firsts))
    return None


def _refined(gaps: Floats, step: float) -> float | None:
    """Sharpen a step on ever longer gaps. None unless they fit it."""
    for reach in (4, 30, 1000, math.inf):
        steps = np.rint(gaps / step)
        used = (steps >= 1) & (steps <= reach)
        if used.any():
            if np.mean(np.abs(gaps[used] / step - steps[used]) > 4 * _JITTER) > 0.3:
                return None
            step = float(gaps[used].sum() / steps[used].sum())
    ratios = gaps[gaps >= step / 2] / step
    return step if np.mean(np.abs(ratios - np.rint(ratios)) > _JITTER) <= _STRAYS else None


def _tidied(times: Floats, marks: Ints) -> float:
    """The step with as few digits as the jitter allows, since service times must be multiples of it."""
    step = float(times[-1] / marks[-1])
    jitter = float(np.std(np.diff(times) - step * np.diff(marks)))
    doubt = min(3 * jitter * math.sqrt(len(marks)) / int(marks[-1]), 1e-3 * step) + 1e-9 * step
    return next(tidy for digits in range(17) if abs((tidy := float(f"{step:.{digits}e}")) - step) <= doubt)
