"""What replications have seen, kept small: (S20) of docs/theory/simulation.md."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.intervals import BATCHES, Estimate
from bulkq.simulation.observed import Cells

_KEPT = 256  # Distinct values in a batch that are never thinned.


class Sample(NamedTuple):
    """Weighted values, each in a batch of the batch means. They stand for so many `trials` with any weight."""

    values: Floats
    weights: Floats
    batches: Ints
    trials: int

    @classmethod
    def of(cls, values: Floats, weights: Floats | float, done: int) -> "Sample":
        """From the replications that follow so many others. Neighbours share a batch, as they may be correlated."""
        count, weights = len(values), np.broadcast_to(weights, len(values))
        batches = (done + np.arange(count) * min(count, BATCHES) // count) % BATCHES
        return cls(np.where(weights > 0, values, 0.0), weights, batches, int(np.count_nonzero(weights)))

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        values, weights, batches, trials = zip(*parts, strict=True)
        return cls(np.concatenate(values), np.concatenate(weights), np.concatenate(batches), sum(trials))

    def averaged(self) -> "Sample":
        """One value for each batch, which is all that a ratio needs."""
        amounts, bases = (np.bincount(self.batches, part) for part in (self.values * self.weights, self.weights))
        return Sample(amounts / np.where(bases > 0, bases, 1.0), bases, np.arange(len(bases)), self.trials)

    def thinned(self, generator: np.random.Generator) -> "Sample":
        """Equal values of a batch as one. If many are left, a random one stands for each stratum of (S20)."""
        each, odd = divmod(len(self.values), BATCHES)
        if odd or each < 4 or not self.trials:
            return self._replace(weights=self.weights.copy())  # A view would keep the whole table of its chunk.
        order = (np.argsort(self.values.reshape(BATCHES, each)) + each * np.arange(BATCHES)[:, None]).ravel()
        values, weights = self.values[order], self.weights[order]
        firsts = np.arange(BATCHES) * each
        starts = np.append(True, values[1:] != values[:-1])
        starts[firsts] = True
        strata = max(4 * math.sqrt(each), _KEPT)
        if np.count_nonzero(starts) <= BATCHES * strata:
            kept = np.flatnonzero(starts)
            return Sample(values[kept], np.add.reduceat(weights, kept), self.batches[kept], self.trials)
        levels = np.cumsum(weights.reshape(BATCHES, each), axis=1)
        levels /= np.where(levels[:, -1:] > 0, levels[:, -1:], 1.0)
        stratum = (strata * np.arcsin(np.sqrt(levels)) * 2 / np.pi).astype(np.int64).ravel()
        starts[1:] = stratum[1:] != stratum[:-1]
        starts[firsts] = True
        places = np.flatnonzero(starts)
        totals, before = np.add.reduceat(weights, places), np.cumsum(weights) - weights
        kept = np.searchsorted(before, before[places] + totals * generator.random(len(places)), side="right") - 1
        return Sample(values[kept], totals, self.batches[places], self.trials)

    def ratio(self, most: float = math.inf, trials: float | None = None) -> Estimate:
        """The weighted mean. The arguments are those of `Estimate.of`."""
        amounts, bases = (np.bincount(self.batches, part) for part in (self.values * self.weights, self.weights))
        return Estimate.of(amounts, bases, most, trials)

    def cells(self, worth: float = 0.0) -> Cells:
        """If the model itself says that no other value is likely, it is `worth` more trials than it had."""
        count = int(self.batches.max()) + 1
        return Cells.of(self.values, self.values, self.weights, self.batches, count, max(self.trials, worth))
