"""A queue whose rates depend on its level: those who wait abandon, or only the clients who think can arrive.

Equation (M35) of docs/theory/markov.md. Either way the chain is finite, with a move for each level.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bulkq.chains.generator import HIGH, LOW, SHIFT, SOURCE, TARGET, Chain
from bulkq.chains.state_vector import StateVector
from bulkq.errors import Remedy
from bulkq.limits import require
from bulkq.model.arrivals import Clients
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import NEGLIGIBLE, Floats, Ints, ranges
from bulkq.solvers.markov.generator import SURE_TAIL, MoveTable, System, joined, runs
from bulkq.solvers.markov.longest_line import longest_line

_MOVE_BYTES = 250  # A move, and the copies that solving makes of it.
_MOVE_COST = 3000  # The operations spent on a move before any solving.
_AFFORDABLE = 3e6  # Entries of the band, up to which a line is followed past `SURE_TAIL`.


def by_level(table: MoveTable, factor: Callable[[Ints, Ints], Floats]) -> MoveTable:
    """Each run as one move for each of its levels, with its rate times `factor(levels, source phases)`."""
    moves, rates = table
    lengths = np.maximum(moves[:, HIGH] - moves[:, LOW], 0)
    count, remedy = float(lengths.sum()), ("add a buffer, or start lower", Remedy.SIMULATE)
    require("a line this long", remedy, memory=_MOVE_BYTES * count, operations=_MOVE_COST * count)
    levels, run = ranges(moves[:, LOW], lengths)
    rates = rates[run] * factor(levels, moves[run, SOURCE])
    levels, run, rates = levels[rates > 0], run[rates > 0], rates[rates > 0]
    return runs(rates, moves[run, SOURCE], moves[run, TARGET], levels, levels + 1, moves[run, SHIFT])


class LevelDependentSystem(System):
    """The moves of a queue with a buffer, and with exponential patience or `Clients` who think for exponential times.

    `of` finds the buffer. It belongs to the `queue` held here, which so may differ from the one that was asked about.
    """

    def __init__(self, queue: Queue, tail: float = NEGLIGIBLE, exact: bool = False) -> None:
        self.impatience = 1 / patience.mean if (patience := queue.patience_law) else 0.0
        self.clients = queue.arrivals.count if isinstance(queue.arrivals, Clients) else 0
        super().__init__(queue, tail, exact)

    @classmethod
    def of(cls, queue: Queue, tail: float, exact: bool, present: int, horizon: float) -> "LevelDependentSystem":
        """Cut the line where a batch has a chance of only `tail` to take it further, or unless `exact` sooner.

        That holds from a start with at most so many `present`, and up to the time `horizon`.
        """
        bounded = queue.buffer is not None or isinstance(queue.arrivals, Clients)
        if isinstance(queue.arrivals, Clients):  # Room for more would never be used.
            count = queue.arrivals.count
            rule = replace(queue.rule, max=min(queue.rule.max, count))
            queue = replace(queue, batching=rule, buffer=count if queue.buffer is None else queue.buffer)
        system = cls(queue, tail, exact)
        places = longest_line(system, tail, present, horizon)
        if not exact and places * system.phases**2 * (queue.rule.max + system.pmf_length) > _AFFORDABLE:
            places = longest_line(system, max(tail, SURE_TAIL), present, horizon)
        if queue.buffer is None or places < queue.buffer:
            require("a line this long", ("add a buffer", Remedy.SIMULATE), states=places * system.phases)
            system = cls(replace(queue, buffer=math.ceil(places), admission="partial"), tail, exact)
            system.cut, system.bounded = True, bounded
        return system

    def _leaving_moves(self) -> MoveTable:
        """S + R of (M35)."""
        if not self.impatience:
            return self.service_moves
        service, serving = self.service, self.service.serving()[-1].astype(np.int64)
        ends = np.array(self.caps) + 1
        if self.queue.batches and service.idle_below:  # Those who gather before an idle server wait too.
            ends[0] = min(ends[0], service.idle_below)
        phases = np.arange(service.phases)
        lines = runs(np.full(service.phases, self.impatience), phases, phases, serving + 1, ends, -1)
        return joined(self.service_moves, by_level(lines, lambda levels, sources: levels - serving[sources]))

    def _arrivals_of(self, pmf: Floats) -> MoveTable:
        table = super()._arrivals_of(pmf)
        return by_level(table, lambda levels, _: self.thinking(levels)) if self.clients else table

    def chain(self, rate: float | None = None) -> Chain:
        """Q of (M35). Moves of one level come first, as uniformization is quickest on the first two kinds it meets."""
        chain = super().chain(rate)
        order = np.argsort(chain.moves[:, HIGH] - chain.moves[:, LOW] > 1, kind="stable")
        return replace(chain.where(order), level_dependent=True)


def after_departure(system: System, phases: Floats) -> StateVector:
    """The law just after a fall in the level, from this law of the phase with all clients present."""
    (moves, rates), count = system.quiet_moves, system.clients
    falling = (moves[:, LOW] <= count) & (moves[:, HIGH] > count) & (moves[:, SHIFT] < 0)
    moves, flows = moves[falling], rates[falling] * phases[moves[falling, SOURCE]]
    values = system.queue.catastrophe_rate * system.start({0: 1.0}).window(0, count)
    np.add.at(values, (moves[:, TARGET], count + moves[:, SHIFT]), flows)
    return StateVector(0, values / (values.sum() or 1.0)).trimmed(0.0)
