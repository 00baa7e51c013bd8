"""Geo^X/G^[a,b]/c/K as a chain in discrete time, watched just after each slot boundary.

Equation (M23) of docs/theory/markov.md. At a boundary services end, the batch arrives, services that can start do,
and any excess over the buffer is lost. Services of no length then end, and others start in their place.
"""

from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from bulkq.chains.generator import ENDLESS, SHIFT, Chain
from bulkq.chains.state_vector import StateVector
from bulkq.limits import require
from bulkq.model.arrivals import Bernoulli
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import NEGLIGIBLE, Floats, Ints, tail_sums
from bulkq.solvers.markov.discrete.server_states import REMEDY, Configuration, DiscreteServers, held
from bulkq.solvers.markov.generator import BatchStream, System, runs


class Ending(NamedTuple):
    """With this `chance`, so many customers are `gone` from a configuration after a slot, and `staying` is left."""

    config: Configuration
    gone: int
    staying: Configuration
    chance: float


class Starts(NamedTuple):
    """Runs of starts: with `low` to `high` - 1 waiting, by `chance` some are `gone` at once and `phase` follows."""

    low: Ints
    high: Ints
    gone: Ints
    phase: Ints
    chance: Floats


class SlotMoves(NamedTuple):
    """The moves of a whole slot, with the customers `leaving` in each, and the mean `lost` times its chance.

    `lost` takes it as given that a batch comes.
    """

    moves: Ints
    chances: Floats
    leaving: Ints
    lost: Floats


class Admissions(NamedTuple):
    """Runs of admissions: with `low` to `high` - 1 waiting, `added` get in by `chance`.

    `lost` is the mean number refused, times the chance.
    """

    low: Ints
    high: Ints
    added: Ints
    chance: Floats
    lost: Floats


class DiscreteSystem(System):
    """The moves of a queue in discrete time; their rates are chances. A phase stands for a configuration."""

    def __init__(self, queue: Queue, tail: float = NEGLIGIBLE) -> None:
        assert isinstance(queue.arrivals, Bernoulli)
        self.queue, self.arrival_phases, self.rate = queue, 1, 1.0
        self.slot, self.chance = queue.arrivals.slot, queue.arrivals.p
        self.servers = servers = DiscreteServers(queue, self.slot, tail)
        if queue.batches and tail <= NEGLIGIBLE:  # Bound for elimination. Merely listing the phases would take seconds.
            phases = len(queue.served_sizes) * (len(servers.laws[queue.rule.max].pmf) - 1)
            require("this chain", REMEDY, memory=8.0 * phases * (1 if queue.rule.join else phases))
        self.streams = [BatchStream.of(np.full((1, 1), self.chance), queue.arrivals.sizes, tail, self.capacity)]
        self.boundary = servers.room(()) + servers.plenty(())
        self.index: dict[Configuration, int] = {}
        self._found: list[Configuration] = []
        self._counts: dict[int, int] = {}
        self.starts = cache(self._starts)
        self.starts(())
        self.endings: list[Ending] = []
        for config in self._found:  # It grows as starts lead to new configurations.
            for (gone, staying), chance in servers.end(config).items():
                self.endings.append(Ending(config, gone, staying, chance))
                self.starts(staying)
        self.phases = max(self._counts.values())

    def _phase(self, config: Configuration) -> int:
        if config not in self.index:
            # Without batching the level tells how many servers are busy, so unlike numbers of them share phases.
            group = 0 if self.queue.batches else len(config)
            self.index[config] = self._counts.get(group, 0)
            self._counts[group] = self.index[config] + 1
            self._found.append(config)
        return self.index[config]

    def _starts(self, config: Configuration) -> Starts:
        """What starts beside these services."""
        plenty = self.servers.plenty(config)
        found: list[tuple[int, int, int, float]] = []
        highs: dict[int, int] = {}
        latest: dict[tuple[int, int, float], int] = {}  # The last run with each outcome.
        for waiting in range(plenty + 1):
            for (gone, after), chance in self.servers.begin(config, waiting).items():
                outcome = gone, self._phase(after), chance
                if outcome not in latest or highs[latest[outcome]] != waiting:
                    latest[outcome] = len(found)
                    found.append((waiting, *outcome))
                highs[latest[outcome]] = ENDLESS if waiting == plenty else waiting + 1
        lows, *outcomes = map(np.array, zip(*found, strict=True))
        return Starts(lows, np.array([*highs.values()]), *outcomes)

    def admissions(self, config: Configuration, stream: BatchStream) -> Admissions:
        """Who gets in when a batch meets these services."""
        pmf, buffer, whole = stream.pmf, self.queue.buffer, self.queue.admission == "whole"
        sizes = np.flatnonzero(pmf)
        chances, none = pmf[sizes], np.zeros(len(sizes))
        if buffer is None:
            return Admissions(0 * sizes, np.full(len(sizes), ENDLESS), sizes, chances, none)
        top = buffer + self.servers.room(config)
        # Below the top there is an excess only where too few are left over to start a service.
        totals = np.arange(buffer + 1, top)
        excess = totals - self.servers.taken(config, totals) - buffer
        totals, excess = totals[excess > 0], excess[excess > 0]
        require("this model", REMEDY, memory=100 * len(sizes) * (len(totals) + 1))
        parts: list[tuple[np.ndarray, ...]] = [
            (low - sizes, high - sizes, sizes, chances, none)
            for low, high in zip([0, *(totals + 1)], [*totals, top + 1], strict=True)
            if low < high
        ]
        for total, over in zip(totals, excess, strict=True):
            lost = sizes if whole else np.full(len(sizes), over)
            parts.append((total - sizes, total - sizes + 1, sizes - lost, chances, chances * lost))
        rooms = np.arange(top - buffer, min(len(pmf) - 1, top + 1))
        added = 0 * rooms if whole else rooms
        parts.append((top - rooms, top - rooms + 1, added, tail_sums(pmf)[rooms + 1], stream.refused(whole)[rooms]))
        low, high, added, chance, refused = (np.concatenate(column) for column in zip(*parts, strict=True))
        keep = (high > 0) & (low <= buffer)
        return Admissions(np.maximum(low[keep], 0), high[keep], added[keep], chance[keep], refused[keep])

    def _slot_moves(self, stream: BatchStream) -> Iterator[SlotMoves]:
        """E A S of (M23), times the chance of a slot that ends with such a batch."""
        size = 0
        known: dict[tuple[int, bool], Admissions] = {}
        for config, gone, staying, chance in self.endings:
            if (kind := (self.servers.room(staying), bool(staying))) not in known:
                known[kind] = self.admissions(staying, stream)
            admissions, starts = known[kind], self.starts(staying)
            require("this model", REMEDY, memory=150 * size + 40 * len(starts.low) * len(admissions.low))
            # The numbers waiting from which each run of admissions leads into each run of starts.
            added, cap = admissions.added[:, None], int(min(self.servers.most_waiting(config) + 1, ENDLESS))
            low = np.maximum(admissions.low[:, None], starts.low - added)
            high = np.where(starts.high == ENDLESS, ENDLESS, starts.high - added)
            high = np.minimum(np.minimum(admissions.high, cap)[:, None], high)
            entry, run = np.nonzero(low < high)
            leaving, weights = gone + starts.gone[run], chance * starts.chance[run]
            levels = low[entry, run] + held(config), np.minimum(high[entry, run] + held(config), ENDLESS)
            moves, _ = runs(weights, self.index[config], starts.phase[run], *levels, admissions.added[entry] - leaving)
            chances = weights * admissions.chance[entry] * stream.rates.item()
            yield SlotMoves(moves, chances, leaving, weights * admissions.lost[entry])
            size += len(run)

    @cached_property
    def _table(self) -> SlotMoves:
        """P of (M23): the slots that end with no batch, and then those that end with one."""
        nobody = BatchStream(np.full((1, 1), 1 - self.chance), np.ones(1), 0.0)
        parts = [*self._slot_moves(nobody), *self._slot_moves(self.streams[0])]
        return SlotMoves(*map(np.concatenate, zip(*parts, strict=True)))

    def chain(self, rate: float | None = None) -> Chain:
        return self._weighted(self._table.chances)

    def _weighted(self, weights: Floats) -> Chain:
        """The moves of a slot with these `weights` as their rates."""
        return Chain(self.phases, self._table.moves[weights > 0], weights[weights > 0], slot=self.slot)

    def start(self, counts: Mapping[int, float]) -> StateVector:
        states = [
            (count - gone, self.index[config], weight * chance)
            for count, weight in counts.items()
            for (gone, config), chance in self.servers.begin((), count).items()
        ]
        levels, phases, weights = (np.array(column) for column in zip(*states, strict=True))
        base, width = int(levels.min()), int(np.ptp(levels)) + 1
        require("this initial law", "give counts that lie closer together", states=width * self.phases)
        values = np.zeros((self.phases, width))
        np.add.at(values, (phases, levels - base), weights)
        return StateVector(base, values)

    def serving(self, base: int, end: int) -> Floats:
        if not self.queue.batches:
            return np.tile(np.minimum(np.arange(float(base), end), self.servers.count), (self.phases, 1))
        return np.repeat([[float(held(config))] for config in self.index], end - base, axis=1)

    def busy(self, base: int, end: int) -> Floats:
        if not self.queue.batches:
            return super().busy(base, end)
        shares = [[sum(size > 0 for size, _ in config) / self.servers.count] for config in self.index]
        return np.repeat(shares, end - base, axis=1)

    def departures(self, base: int, end: int) -> Floats:
        """The mean number who complete service at the next boundary, over the length of a slot."""
        return self._weighted(self._table.chances * self._table.leaving / self.slot).outflow(base, end)

    def fleeting(self) -> Floats:
        """In each phase of the empty queue, the chance that a batch enters and is served in no time."""
        emptied = (self._table.leaving > 0) & (self._table.moves[:, SHIFT] == 0)
        return self._weighted(self._table.chances * emptied).outflow(0, 1)[:, 0]

    def refusals(self, base: int, end: int) -> Floats:
        """The share of a batch that is refused, should one come at the next boundary."""
        return self._weighted(self._table.lost / self.queue.arrivals.sizes.mean).outflow(base, end)
