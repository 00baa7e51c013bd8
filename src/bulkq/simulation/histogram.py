"""A histogram of durations, of fixed size, that keeps atoms. (S11) and (S12) of docs/theory/simulation.md."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bulkq.jit.kernel import kernel
from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.observed import SAME, Cells, tidied
from bulkq.simulation.records import columns
from bulkq.simulation.state import Visit, Visits

DURATIONS = WAIT, SOJOURN, BATCH_WAIT = range(3)
# (S11): a cell is a double's exponent and first 12 bits, rounded, so it spans 0.012% to 0.024% of its value.
_SHIFT = 40
_HALF = 1 << (_SHIFT - 1)
_OCTAVE = 1 << 12
_CELLS = 80 * _OCTAVE
_WEIGHT, _CANDIDATE, _VOTES = range(3)  # The columns of a cell.


class _Tallies(NamedTuple):
    cells: Floats
    groups: NDArray[np.int16]  # The group of each cell.
    table: Floats  # Each batch's weight in each group.
    sums: Floats  # Each batch's weighted sum of differences from `centre`.
    centre: float


@kernel
def _tally(visits: Visits, rows: int, kind: int, base: int, tallies: _Tallies) -> tuple[int, float, float, float]:
    """Add to each cell's weight, and to a running majority vote that finds its atom, if it has one: (S12)."""
    cells, groups, table, sums, centre = tallies
    records, squares, least, most = 0, 0.0, math.inf, 0.0
    for row in range(rows):
        visit = visits[row]
        value = visit.sojourn if kind == SOJOURN else visit.wait
        weight, batch = visit.leads if kind == BATCH_WAIT else visit.weight, np.uint64(int(visit.batch))
        if not weight:
            continue
        records += 1
        bits, positive = np.float64(value).view(np.int64), int(value > 0)  # Cell 0 holds zeros, found with no branch.
        cell = int(((bits + _HALF) >> _SHIFT) - base) * positive
        place = np.uint64(min(max(cell, positive), _CELLS - 1))
        held = cells[place, _CANDIDATE]
        votes = cells[place, _VOTES] + (weight if abs(value - held) <= SAME * value else -weight)
        cells[place, _WEIGHT] += weight
        cells[place, _CANDIDATE] = value if votes < 0 else held
        cells[place, _VOTES] = abs(votes)
        table[batch, np.uint64(groups[place])] += weight
        sums[batch] += weight * (value - centre)
        squares += weight * (value - centre) ** 2
        least, most = min(least, value if value > 0 else math.inf), max(most, value)
    return records, squares, least, most


def merge_rows(rows: Floats) -> None:
    """Add the rows in pairs, into the first half. The second half is cleared."""
    half = len(rows) // 2
    rows[:half], rows[half:] = rows[::2] + rows[1::2], 0


class Histogram:
    """One `kind` of duration, within a factor of 1e12 of `scale`. Batches are told apart on groups of cells."""

    def __init__(self, kind: int, scale: float, batches: int) -> None:
        self._base = max((int(np.float64(scale).view(np.int64)) >> _SHIFT) - _CELLS // 2, 0)
        self._kind, self._batches, self.records = kind, batches, 0
        self._squares, self._least, self._most = 0.0, math.inf, 0.0

    def _places(self, values: Floats) -> Ints:
        return np.clip(((values.view(np.int64) + _HALF) >> _SHIFT) - self._base, 1, _CELLS - 1)

    def _lay_out(self, visits: Visit[Floats]) -> None:
        """Make groups narrow everywhere, and narrower still where the first values crowd."""
        values = visits.sojourn if self._kind == SOJOURN else visits.wait
        values = values[visits.leads > 0] if self._kind == BATCH_WAIT and visits.leads.any() else values
        sample = np.sort(values[:: len(values) // 2048 + 1])
        crowded = self._places(sample[:: len(sample) // 128 + 1].copy())
        edges = np.unique(np.concatenate([[1], np.arange(0, _CELLS + 1, _OCTAVE // 16), crowded]))
        groups = np.repeat(np.arange(len(edges) - 1, dtype=np.int16), np.diff(edges))
        table, centre = np.zeros((self._batches, len(edges) - 1)), float(sample[len(sample) // 2])
        self._tallies = _Tallies(np.zeros((_CELLS, 3)), groups, table, np.zeros(self._batches), centre)

    def add(self, visits: Visits, rows: int) -> None:
        if not self.records:
            self._lay_out(columns(visits, 0, rows))
        records, squares, least, most = _tally(visits, rows, self._kind, self._base, self._tallies)
        self.records += records
        self._squares += squares
        self._least, self._most = min(self._least, least), max(self._most, most)

    def halve(self) -> None:
        """Merge neighbouring batches."""
        for rows in (self._tallies.table, self._tallies.sums) if self.records else ():
            merge_rows(rows)

    def cells(self, unit: float, known: Floats, batches: int) -> Cells:
        """What so many batches saw, with times multiplied by `unit`. Atoms near `known` times get those exactly."""
        cells, groups, table, sums, centre = self._tallies
        start, end = self._places(np.array([min(self._least, self._most), self._most]))
        places = np.append(0, start + np.flatnonzero(cells[start : end + 1, _WEIGHT]))
        places = places[cells[places, _WEIGHT] > 0]
        weights, held, votes = cells[places].T
        lows, highs = ((((places + self._base + side) << _SHIFT) - _HALF).view(np.float64) for side in (0, 1))
        lows = np.where(places == 1, self._least, np.maximum(lows, self._least)) * unit
        highs = np.where(places == _CELLS - 1, self._most, np.minimum(highs, self._most)) * unit
        atoms = (4 * votes >= weights) | (places == 0)  # (S12)
        lows[atoms] = highs[atoms] = tidied(held[atoms] * unit, known)
        used, ranks = np.unique(groups[places], return_inverse=True)
        table, sums = table[:batches, used], sums[:batches]
        totals = table.sum(axis=1)
        variance = max(self._squares / totals.sum() - (sums.sum() / totals.sum()) ** 2, 0.0) * unit**2
        sums = np.maximum(sums + centre * totals, 0.0) * unit
        lows, highs = np.maximum.accumulate(lows), np.maximum.accumulate(highs)
        return Cells(lows, highs, weights, ranks, table, sums, variance, self.records)
