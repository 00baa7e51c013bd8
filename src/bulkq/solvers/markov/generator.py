"""The generator of BMAP/PH/c/K and BMAP/PH^[a,b]/1/K with catastrophes, on (number present, phase).

Equations (M1) and (M2) of docs/theory/markov.md. Every question on the engine starts from these moves.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bulkq.chains.generator import ENDLESS, HIGH, LOW, SHIFT, SOURCE, TARGET, Chain
from bulkq.chains.state_vector import StateVector, Trajectory
from bulkq.errors import Remedy
from bulkq.lazy import cached_property
from bulkq.limits import require
from bulkq.model.arrivals import Clients, MarkovArrivals, Poisson
from bulkq.model.queue import Queue
from bulkq.model.sizes import Sizes
from bulkq.numerics.arrays import NEGLIGIBLE, Floats, Ints, tail_sums
from bulkq.solvers.markov.service_process import BatchServer, ParallelServers, ServiceProcess
from bulkq.solvers.reduction import PacedArrivals

# A batch law is always followed for so many sizes, and until only this tail is left, before it may be cut short.
SURE_SIZES, SURE_TAIL = 5000, 1e-22
_COLUMNS = len((SOURCE, TARGET, LOW, HIGH, SHIFT))
_REMEDY = "use fewer phases or smaller batches"
_ONE = np.ones((1, 1))


class MoveTable(NamedTuple):
    """Runs of moves, in the columns of `Chain.moves`, and the rate of each."""

    moves: Ints
    rates: Floats


class BatchStream(NamedTuple):
    """One kind of arrival, which adds `rates * pmf[k]` to D_k. The `rates` are those between arrival phases.

    Sizes past the end of the pmf are lumped into the last, which takes `shortfall` off their mean.
    """

    rates: Floats
    pmf: Floats
    shortfall: float

    @classmethod
    def of(cls, rates: Floats, sizes: Sizes, tail: float, room: float, exact: bool = False) -> "BatchStream":
        """Cut the law where `tail` is left, or unless `exact` sooner if that is far. At most `room` are admitted."""
        reach = sizes.reach(tail)
        if reach > SURE_SIZES and not exact:
            reach = max(sizes.reach(max(tail, SURE_TAIL)), SURE_SIZES)
        cut = min(reach, max(room + 1, SURE_SIZES))
        pmf = sizes.lumped(cut)
        return cls(rates, pmf, sizes.excess(len(pmf) - 1) if cut < reach else 0.0)

    def refused(self, whole: bool) -> Floats:
        """The mean number refused from one batch by the room r that it finds, (M2). The last entry holds for more."""
        larger = np.append(tail_sums(self.pmf)[1:], 0.0)  # P(X > r)
        return tail_sums(larger) + self.shortfall + (np.arange(len(larger)) * larger if whole else 0.0)


def runs(rates: Floats, *columns: int | Ints) -> MoveTable:
    """Runs of moves by column. Each of source, target, low, high and shift is one value, or one for each rate."""
    moves = np.empty((len(rates), _COLUMNS), np.int64)
    for column, values in enumerate(columns):
        moves[:, column] = values
    return MoveTable(moves, rates)


def tabulated(rows: list[tuple[tuple[int, int, int, int, int], float]]) -> MoveTable:
    """Runs of moves by row: (source, target, low, high, shift), and the rate."""
    moves = np.array([move for move, _ in rows], np.int64).reshape(-1, _COLUMNS)
    return MoveTable(moves, np.array([rate for _, rate in rows]))


def joined(*tables: MoveTable) -> MoveTable:
    if len(tables) == 1:
        return tables[0]
    moves, rates = zip(*tables, strict=True)
    return MoveTable(np.concatenate(moves), np.concatenate(rates))


def moving(moves: Ints, rates: Floats) -> MoveTable:
    """Without the moves that never happen or change nothing."""
    if np.count_nonzero(moves[:, SHIFT]) == np.count_nonzero(rates) == len(rates):
        return MoveTable(moves, rates)
    kept = (rates > 0) & ((moves[:, SHIFT] != 0) | (moves[:, SOURCE] != moves[:, TARGET]))
    return MoveTable(moves[kept], rates[kept])


class System:
    """The moves of a queue in continuous time. A phase is `service phase * arrival_phases + arrival phase`.

    Batch sizes are followed until `tail` of their law is left. A very long law is cut sooner, unless `exact`.
    """

    _exact_tail: float | None = None
    impatience = 0.0  # The rate at which one who waits abandons.
    clients = 0  # How many there are, if the loop is closed.
    cut = False  # Whether the buffer only marks where an unlikely line was cut off.

    def __init__(self, queue: Queue, tail: float = NEGLIGIBLE, exact: bool = False) -> None:
        self.queue, self._exact_tail = queue, tail if exact else None
        self.service = self._service_process()
        self.bounded = queue.buffer is not None  # Whether the number present has a largest value.
        poisson, phased = isinstance(queue.arrivals, Poisson | Clients), isinstance(queue.arrivals, MarkovArrivals)
        self.arrival_phases = len(queue.arrivals.hidden) if phased else 1
        self.phases, self.boundary = self.service.phases * self.arrival_phases, self.service.boundary
        # Poisson moves are built at rate 1 and then scaled, which lets a schedule reuse them.
        self.rate = queue.arrivals.batch_rate if poisson else 1.0
        streams = [(_ONE, queue.arrivals.sizes)] if poisson and not phased else queue.arrivals.streams
        self.streams = [BatchStream.of(rates, sizes, tail, self.capacity, exact) for rates, sizes in streams]
        self.caps = [ENDLESS - 1] * self.service.phases  # The highest level of each service phase.
        if queue.buffer is not None:
            caps = queue.buffer + self.service.serving()[-1].astype(np.int64)
            self.caps = (np.minimum(caps, self.clients) if self.clients else caps).tolist()

    @property
    def capacity(self) -> float:
        """The most that can be present."""
        queue = self.queue
        return math.inf if queue.buffer is None else queue.buffer + queue.servers * queue.rule.max

    @property
    def pmf_length(self) -> int:
        """One more than the largest batch that is followed."""
        return max(len(stream.pmf) for stream in self.streams)

    def afresh(self, queue: Queue) -> "System":
        """A system of this kind for the long run of `queue`, with tails that are no less exact."""
        if isinstance(paced := self.queue.arrivals, PacedArrivals):  # `queue` gives only their pace.
            queue = replace(queue, arrivals=PacedArrivals(paced, queue.arrivals.batch_rate))
        return type(self)(queue) if self._exact_tail is None else type(self)(queue, self._exact_tail, True)

    def require_room(self, levels: int | None = None) -> None:
        """Refuse a chain that is too wide to solve, on its lowest `levels` or on all, before its moves are listed."""
        rule = self.queue.rule
        if rule.max > 1 and isinstance(self.queue.arrivals, Poisson | MarkovArrivals | Clients):
            levels = min(levels or self.boundary, max(self.caps) + 1)
            fall = min(rule.max, levels) if levels > rule.min else 0
            remedy = ("use smaller batches or fewer phases", Remedy.SIMULATE)
            require("this chain", remedy, memory=8 * levels * fall * self.phases**2)

    def _service_process(self) -> ServiceProcess:
        return BatchServer(self.queue) if self.queue.batches else ParallelServers(self.queue)

    def _kronecker(self, table: MoveTable, matrix: Floats) -> MoveTable:
        """`table` ⊗ `matrix`: each move of the service phase, with each change of the arrival phase."""
        moves, rates = table
        if self.arrival_phases == 1:
            return table if matrix is _ONE else MoveTable(moves, rates * matrix[0, 0])
        before, after = np.nonzero(matrix)
        require("this model", _REMEDY, memory=100 * len(moves) * len(before))
        paired = np.repeat(moves, len(before), axis=0)
        paired[:, SOURCE] = paired[:, SOURCE] * self.arrival_phases + np.tile(before, len(moves))
        paired[:, TARGET] = paired[:, TARGET] * self.arrival_phases + np.tile(after, len(moves))
        return MoveTable(paired, np.outer(rates, matrix[before, after]).ravel())

    @cached_property
    def service_moves(self) -> MoveTable:
        """S of (M1), in the phases of the service process. A move at the boundary repeats up to the highest level."""
        if listed := self.service.listed():
            (levels, sources, leaving, targets), rates = listed
            caps = np.array(self.caps)[sources]
            ends, fits = np.where(levels == self.boundary, caps, levels) + 1, levels <= caps
            return runs(rates[fits], sources[fits], targets[fits], levels[fits], ends[fits], -leaving[fits])
        rows = []
        for level in range(self.boundary + 1):
            for source, leaving, target, rate in self.service.moves(level):
                if level <= self.caps[source]:
                    last = self.caps[source] if level == self.boundary else level
                    rows.append(((source, target, level, last + 1, -leaving), rate))
        return tabulated(rows)

    def _leaving_moves(self) -> MoveTable:
        """The moves of the level and the service phase between arrivals."""
        return self.service_moves

    @cached_property
    def quiet_moves(self) -> MoveTable:
        """The moves that bring no batch: S ⊗ I + I ⊗ D_0 of (M1)."""
        return self._quiet_at(self.rate)

    def _quiet_at(self, rate: float) -> MoveTable:
        if self.arrival_phases == 1:
            return self._leaving_moves()
        identity = tabulated([((phase, phase, 0, cap + 1, 0), 1.0) for phase, cap in enumerate(self.caps)])
        hidden = self._kronecker(identity, rate * self.queue.arrivals.hidden)
        return joined(self._kronecker(self._leaving_moves(), np.eye(self.arrival_phases)), hidden)

    def idle_states(self) -> Iterator[tuple[int, int]]:
        """The level and service phase of each state in which an arrival can set a server to work."""
        for level in range(self.service.idle_below):
            if self.queue.buffer is None or level - self.queue.in_service(level) <= self.queue.buffer:
                yield from ((level, phase) for phase in self.service.idle(level))

    def _arrivals_of(self, pmf: Floats) -> MoveTable:
        """The sum of pmf[k] A_k, in the phases of the service process."""
        parts, sizes = [], pmf.nonzero()[0]
        chances, finite = pmf[sizes], self.queue.buffer is not None
        count = len(sizes) + (len(pmf) if finite else 0)
        require("this model", _REMEDY, memory=100 * count * (self.phases + self.service.idle_below))
        for phase, low in self.service.busy_from.items():
            cap = self.caps[phase]
            fits = sizes <= cap - low if finite else slice(None)
            high = cap + 1 - sizes[fits] if finite else ENDLESS
            parts.append(runs(chances[fits], phase, phase, low, high, sizes[fits]))
            if finite:  # Batches that overflow, by the room that they find.
                rooms = np.arange(min(len(pmf) - 1, cap - low + 1))
                taken = 0 if self.queue.admission == "whole" else rooms
                parts.append(runs(tail_sums(pmf)[rooms + 1], phase, phase, cap - rooms, cap - rooms + 1, taken))
        for level, phase in self.idle_states():
            entering = np.bincount(self.queue.admitted(level, sizes), chances).astype(float)
            taken = np.flatnonzero(entering)
            distinct = int(np.searchsorted(taken, self.boundary - level))  # All larger ones start the same services.
            for index in range(min(distinct + 1, len(taken))):
                alike = taken[index : index + 1 if index < distinct else None]
                for target, chance in self.service.join(level, phase, level + int(taken[index])):
                    parts.append(runs(entering[alike] * chance, phase, target, level, level + 1, alike))
        return joined(*parts)

    @cached_property
    def arrival_moves(self) -> MoveTable:
        """The sum of A_k ⊗ D_k in (M1), with even the arrivals that change nothing. Poisson ones are at rate 1."""
        return joined(*(self._kronecker(self._arrivals_of(stream.pmf), stream.rates) for stream in self.streams))

    def chain(self, rate: float | None = None) -> Chain:
        """Q of (M1); with a `rate`, for Poisson batches at that rate."""
        moves, rates = self.arrival_moves
        quiet = self.quiet_moves if rate is None else self._quiet_at(rate)
        table = joined(quiet, moving(moves, rates * (self.rate if rate is None else rate)))
        reset = self.queue.catastrophe_rate
        # Catastrophes are blind to the arrival phase, so they find it in its stationary law.
        return Chain(self.phases, *table, reset, self.start({0: 1.0}).values[:, 0] if reset else None)

    def start(self, counts: Mapping[int, float]) -> StateVector:
        """The law at time 0, when services that can start have done so."""
        base, width = min(counts), max(counts) - min(counts) + 1
        require("this initial law", "give counts that lie closer together", states=width * self.phases)
        values = np.zeros((self.service.phases, self.arrival_phases, width))
        phase_law = 1.0 if self.arrival_phases == 1 else self.queue.arrivals.phase_law
        for count, weight in counts.items():
            for phase, chance in self.service.begin(count):
                values[phase, :, count - base] = weight * chance * phase_law
        return StateVector(base, values.reshape(self.phases, width))

    def _profile(self, table: Floats, base: int, end: int) -> Floats:
        """A table by [level up to the boundary, service phase], as [phase, level - base]."""
        return np.repeat(table[np.minimum(np.arange(base, end), len(table) - 1)].T, self.arrival_phases, axis=0)

    def number(self, block: Trajectory) -> Floats:
        """The law of the number present at each time of a block."""
        return block.values[:, 0] if self.phases == 1 else block.values.sum(axis=1)

    def serving(self, base: int, end: int) -> Floats:
        """The customers in service in each state of these levels."""
        return self._profile(self.service.serving(), base, end)

    def thinking(self, levels: Ints) -> Floats:
        """The share of the `clients` who think at these levels, by which the rate of arrivals is weighed."""
        return np.maximum(self.clients - levels, 0) / self.clients

    def busy(self, base: int, end: int) -> Floats:
        """The share of servers that hold a customer."""
        return np.asarray(np.minimum(self.serving(base, end) / self.queue.servers, 1.0))

    def departures(self, base: int, end: int) -> Floats:
        """The rate at which customers complete service."""
        moves, rates = self.service_moves
        table = np.zeros((self.boundary + 1, self.service.phases))
        np.add.at(table, (moves[:, LOW], moves[:, SOURCE]), -rates * moves[:, SHIFT])
        return self._profile(table, base, end)

    def refusals(self, base: int, end: int) -> Floats:
        """The rate at which customers are refused, over the mean rate at which they are offered."""
        total = np.zeros((self.service.phases, self.arrival_phases, end - base))
        if self.queue.buffer is None or self.cut:
            return total.reshape(self.phases, -1)
        rooms = np.maximum(np.array(self.caps)[:, None] - np.arange(base, end), 0)
        offered = 0.0
        for stream in self.streams:
            sizes, speeds = np.arange(len(stream.pmf)), stream.rates.sum(axis=1)
            lost = stream.refused(self.queue.admission == "whole").take(rooms, mode="clip")
            for level, phase in self.idle_states():
                if base <= level < end:
                    refused = sizes - self.queue.admitted(level, sizes)
                    lost[phase, level - base] = stream.pmf @ refused + stream.shortfall
            total += lost[:, None, :] * speeds[:, None]
            offered += float(self.queue.arrivals.phase_law @ speeds) * (float(stream.pmf @ sizes) + stream.shortfall)
        return total.reshape(self.phases, -1) / offered
