"""The wait in BMAP/D/c by Franx's formula, as a Poisson mixture over the jumps of the uniformized arrivals.

Equations (D4) to (D7) of docs/theory/crommelin.md. Only positive numbers are added, so small waits keep their digits.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bulkq import progress
from bulkq.chains.stationary import REMEDY
from bulkq.limits import require
from bulkq.numerics.arrays import EPS, NEGLIGIBLE, Floats, tail_sums
from bulkq.numerics.convolution import by_fft, product
from bulkq.numerics.erlang_mixture import poisson_average
from bulkq.numerics.piecewise_legendre import SNAP
from bulkq.numerics.poisson import poisson_reach, relative_to_mode
from bulkq.results.counts import Counts
from bulkq.solvers.crommelin.line import Line, Places
from bulkq.solvers.embedded.arrivals_in_service import Extent
from bulkq.solvers.embedded.counting import add_jump

STEEPEST = math.log(1e-300)  # A faster decay than this leaves nothing, and would overflow.
_MANY_SIZES = 200  # From here on a convolution by transforms may beat a pass for each size of batch.
_TRANSFORM = 600  # Operations for each level of such a convolution.
_UNSEEN = 1e-18  # A chance that is lost in the rounding of a head, whose tail is found by subtraction.


@dataclass(frozen=True)
class Rounds:
    """T of (D5) as `table[k - 1, m]`. Round k is the waits from (k - 1) D up to k D, and D is the service `time`.

    `jumps` is θD. Past the table each round is exp(`decay`) times the last, but only up to `span` is that right.
    """

    table: Floats
    time: float
    jumps: float
    decay: float
    span: float
    error: float

    def _mixed(self, times: Floats, later: int) -> Floats:
        """The sum in (D5), with so many jumps more."""
        elapsed = np.minimum(times, self.time / EPS) / self.time
        rounds = np.floor(elapsed * (1 + SNAP))  # An atom at a multiple of D is not missed by rounding.
        means = self.jumps * np.clip(rounds + 1 - elapsed, 0.0, 1.0)  # θu
        rows, values = np.minimum(rounds, len(self.table) - 1).astype(np.int64), np.empty(len(times))
        order = np.argsort(rows)
        for some in np.split(order, np.flatnonzero(np.diff(rows[order])) + 1):
            poisson_average(self.table[rows[some[0]]], -float(later), 0.0, 0.0, means[some], out := values[some])
            values[some] = out
        return np.asarray(values * np.exp(self.decay * (rounds - rows)))

    def sf(self, times: Floats) -> Floats:
        return self._mixed(times, 0)

    def density(self, times: Floats) -> Floats:
        """(D6)."""
        return (self._mixed(times, 1) - self._mixed(times, 0)) * (self.jumps / self.time)

    def moment(self, order: int) -> float:
        """(D7), over the rounds up to `span`."""
        count, total = self.table.shape[1], 0.0
        weights = relative_to_mode(self.jumps, 0, max(poisson_reach(self.jumps, NEGLIGIBLE), count) + order)
        weights, decay = weights / weights.sum(), self.decay if self.span == math.inf else None
        for power in range(1, order + 1):
            weights = tail_sums(weights)[1:] / self.jumps
            by_round = Counts(self.table @ weights[:count], 0.0, decay=decay)
            total += math.perm(order, power) * by_round._moment(order - power)
        return total * self.time**order


def rounds_of(line: Line, places: Places, reach: Extent) -> Rounds:
    """As many rounds as a head of the line decides; or else enough that the rest is geometric, or negligible."""
    law, time, partial = line.waiting(), line.cycle.queue.law().mean, line.cycle.partial
    jumps = line.cycle.services.bmap.theta * time
    if partial:
        rounds, count = len(law.values) // line.servers, poisson_reach(jumps, _UNSEEN)
    else:
        rounds, count = (len(law.values) + reach.levels + reach.largest) // line.servers, reach.jumps
        rounds += law.decay is not None
    table = _table(line, places, rounds, count + 1) if rounds else np.zeros((1, 1))
    decay = STEEPEST if law.decay is None else max(law.decay * line.servers, STEEPEST)
    error = 2 * law.error + EPS * (16 + count)  # 2 and 16 are margins. A jump may round the same way each time.
    if partial:
        return Rounds(np.maximum(table, 0.0) + places.beyond, time, jumps, decay, (rounds - 0.5) * time, error)
    return Rounds(table, time, jumps, decay, math.inf, error + places.beyond)


def _table(line: Line, places: Places, rounds: int, count: int) -> Floats:
    """T of (D5) for m below `count`.

    `tails[phase, pad + n]` is the chance of that phase and more than n ahead. The pad holds the n below 0.
    """
    bmap, servers, weights = line.cycle.services.bmap, line.servers, places.weights
    pad, tilt = int(bmap.sizes[-1]), -(line.number().decay or 0.0)
    levels, certain = pad + rounds * servers, line.phase_law[:, None]
    scalar, wide = bmap.phases == 1, bmap.phases == 1 and len(bmap.sizes) > _MANY_SIZES
    uniform = scalar and len(bmap.sizes) == 1  # Every jump brings the same.
    step = _TRANSFORM * levels if wide else bmap.unbounded.cost(levels) + (0 if scalar else 2 * rounds * weights.size)
    memory = 8 * (2 * rounds * count + 4 * bmap.phases * levels)
    require("the wait", REMEDY, memory=memory, operations=count * (rounds if uniform else step + 3e4))

    def added(pmf: Floats) -> Floats:
        """The tails of one phase, with an independent count added. Those of a head have no small digits to keep."""
        return by_fft(tails[0], pmf, levels)[pad:] if line.cycle.partial else product(tails[0], pmf, tilt, pad, levels)

    tails = np.hstack((np.repeat(certain, pad, axis=1), line.longer_than(rounds * servers)))
    if scalar:  # Sums commute, so those ahead in the batch are added once, and not after each jump.
        mass = weights.sum()
        tails[0, pad:], weights = added(weights[0] / mass), np.full((1, 1), mass)
    edges = pad + servers * np.arange(1, rounds + 1)  # Where n is kc.
    if uniform:
        return np.asarray(weights * tails[0, np.maximum(edges[:, None] - 1 - pad * np.arange(count), 0)])

    table, width = np.empty((rounds, count)), weights.shape[1]
    sizes = np.bincount(np.append(0, bmap.sizes), np.append(bmap.u0, bmap.uk)) if wide else None
    windows = sliding_window_view(tails, width, axis=1)[:, edges[0] - width :: servers]  # They follow `tails`.
    weights, moved = weights[:, ::-1].copy(), np.empty_like(tails)
    for jump in range(count):
        table[:, jump] = np.einsum("pkj,pj->k", windows, weights)
        if sizes is not None:
            tails[0, pad:] = added(sizes)
        else:
            moved[:] = 0.0
            add_jump(bmap.unbounded.moves, bmap.unbounded.chances, tails, 0, levels, moved)
            tails[:, pad:] = moved[:, pad:]
        progress.report("following arrivals", jump / count)
    return table
