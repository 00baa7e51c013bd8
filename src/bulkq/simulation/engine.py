"""Sets up the event loop for a queue, and tends its buffers whenever it pauses."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import get_args

import numpy as np

from bulkq.lazy import Once
from bulkq.limits import require
from bulkq.model.features import F, has
from bulkq.model.laws import Deterministic, Law
from bulkq.model.queue import Queue, Routing
from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.kernels import loop
from bulkq.simulation.kernels.clock import catch_up
from bulkq.simulation.kernels.worlds import begin
from bulkq.simulation.records import Records, columns, doubled, filled, table
from bulkq.simulation.sources import Draw, Source, no_draws, poisson_gaps
from bulkq.simulation.state import (
    CATASTROPHE,
    CLIENTS,
    GAPS,
    NEVER,
    NOWHERE,
    RENEWAL,
    SILENT,
    STEP_GROUPS,
    UNMEASURED,
    Alarm,
    Alarms,
    Draws,
    Group,
    Opening,
    Run,
    Service,
    ServiceLaw,
    Shared,
    State,
    Station,
    Visit,
    World,
)

Take = Callable[[Records[Visit[float]], int], None]  # Is given visits, and how many of the rows are in use.
_STEPS = 2**20  # Between chances to hear Ctrl-C.
OPERATIONS = 40  # For each event.
_SCANNED = 32  # Replicas that the search for the least loaded looks at in the time of one event.
_REPLICA_BYTES, _CLIENT_BYTES = 1200, 48
FUZZ = 1e-10  # Of the shortest service or timeout.
_BLOCK = 2**14  # Draws of one kind, or visits, between pauses.
_ROWS = 256  # That a table starts with.
_FAR = 1024  # Shortest services after which the clock is set back.


def events(queue: Queue, source: Source, customers: float, span: float) -> float:
    """About how many events there are in a run of so many customers over so long a time."""
    rate = source.event_rate + queue.replicas * queue.catastrophe_rate
    if queue.rule.min == 0:
        rate += queue.replicas * queue.servers / min(law.mean for law in queue.laws)
    count = customers / queue.rule.max + rate * span
    if queue.rule.split and _varies(queue.patience_law):  # Each customer has an expiry of their own.
        count += customers
    if has(queue, F.LEAST_LOADED):
        count += min(source.event_rate * span or customers, customers) * queue.replicas / _SCANNED
    return count


def require_events(work: str, remedy: str, queue: Queue, source: Source, customers: float, span: float) -> None:
    """Refuse a run that has too many events."""
    require(work, remedy, operations=OPERATIONS * events(queue, source, customers, span))


def _varies(law: Law | None) -> bool:
    return law is not None and law.support[0] < law.support[1]


def _patiences(law: Law, slot: float | None, generator: np.random.Generator, count: int) -> Floats:
    """Draws on the engine's clock. One that is a whole number of slots, but for rounding, is made so."""
    times = law.sample(generator, count) / (slot or 1.0)
    return np.where(np.abs(times - np.round(times)) <= 1e-9 * times, np.round(times), times) if slot else times


def _stream(seed: int, row: int) -> np.random.Generator:
    return np.random.default_rng([seed, row])


def _alarms(rows: int) -> Alarms:
    """An empty heap, with room for so many."""
    alarms = table(Alarm, rows + 2)
    alarms[1].time = math.inf
    return alarms


class Engine:
    """A queue that starts empty at time 0. Its clock counts in `unit`s of the model's time.

    `customers` is about how many will come, so that a short run draws few random numbers. `world` is the one that
    `advance` follows, `copy` has the room to hold a copy of it, and `blank` is what `restart` begins from.
    `begun` has other service laws, which a kernel may swap in for the services of time 0.
    """

    def __init__(
        self, queue: Queue, source: Source, generator: np.random.Generator, customers: float, begun: Sequence[Law] = ()
    ) -> None:
        self.queue, self.source, self.generator, self.unit = queue, source, generator, source.slot or 1.0
        memory = _REPLICA_BYTES * queue.replicas + _CLIENT_BYTES * source.clients
        require("simulating so many replicas or clients", "use fewer", memory=memory)
        self._runs, self._laws = table(Run), table(ServiceLaw, len(queue.laws))
        self.run, self.rules = self._runs[0], self._runs[0].rules
        self._set_rules()

        catastrophes = poisson_gaps(queue.replicas * queue.catastrophe_rate * self.unit)
        replicas: Draw = np.random.Generator.random if queue.replicas > 1 else no_draws
        patience = no_draws if queue.patience_law is None else partial(_patiences, queue.patience_law, source.slot)
        # One for each row of draws.
        self._samplers = [source.gaps, source.sizes, source.choices, catastrophes, replicas, patience]
        shortest = min(self._set_law(self._laws[index], law) for index, law in enumerate(queue.laws))
        self.begun = table(ServiceLaw, len(begun))
        for index, law in enumerate(begun):
            self._set_law(self.begun[index], law)
        self.scale = min(shortest, float(self.rules.timeout))
        if not self.rules.slotted and (source.kind in (RENEWAL, CLIENTS) or self.rules.impatient):
            self.rules.fuzz = FUZZ * self.scale  # Fixed times can tie, however their sums are rounded.
        rows = len(self._samplers)
        # Common random numbers: with a stream for each row, one seed gives the same arrivals to every setting.
        self._streams = Once(partial(_stream, int(generator.integers(2**62))))
        self._block = int(max(min(customers, _BLOCK, 2**22 / rows), 64))
        self._draws = Draws(np.zeros((rows, self._block)), np.full(rows, self._block, dtype=np.int64))

        groups, services = _ROWS + queue.replicas - 1, max(_ROWS // queue.replicas, 2)
        self._visits, self.counts = table(Visit[float], self._block + groups), np.zeros((4, _ROWS))
        self.world, self.copy = (self._empty(groups, services, source.clients) for _ in range(2))
        self.blank, self.state = self._empty(1, 0, 0), self.world.state[0]
        begin(self.world, self.run, self.openings(np.zeros(1, dtype=np.int64))[0])

    def _empty(self, groups: int, services: int, clients: int) -> World:
        """A world at time 0 with nobody in it and no stop set, and with room for so many."""
        replicas, states = self.queue.replicas, table(State)
        state = states[0]
        state.until, state.far, state.batch, state.unsettled = math.inf, _FAR * self.scale, UNMEASURED, NOWHERE
        state.quota = state.ceiling = state.nth = NEVER
        state.goal = state.floor = -1
        state.stream.mode = SILENT
        stations, agenda = table(Station, replicas), _alarms(replicas)
        every, rows = columns(stations), columns(agenda)
        every.replica[:], every.deadline[:], every.open["end"] = np.arange(replicas), math.inf, math.inf
        rows.time[:], rows.owner[1:-1], rows.place[:replicas] = math.inf, every.replica, every.replica + 1
        agenda[0].count = replicas
        heap, expiries = table(Service, (services, replicas)), _alarms(groups if self.rules.impatient else 0)
        return World(states, stations, table(Group, groups), heap, agenda, expiries, _alarms(clients))

    def _set_rules(self) -> None:
        rules, source, queue, rule = self.rules, self.source, self.queue, self.queue.rule
        rules.source, rules.slotted, rules.clients = source.kind, source.slot is not None, source.clients
        rules.moves = len(source.moves) // (2 * len(source.phase_law))
        rules.period, rules.period_mass = source.period, source.period_mass
        rules.replicas, rules.routing = queue.replicas, get_args(Routing).index(queue.routing)
        rules.servers = int(min(queue.servers, NEVER))
        rules.most, rules.least, rules.smallest = rule.max, rule.min, queue.served_sizes.start
        timeout = math.inf if rule.timeout is None else rule.timeout / self.unit
        rules.timeout = max(np.ceil(timeout * (1 - 1e-9)), 1) if rules.slotted else timeout
        rules.oldest, rules.join, rules.requests = has(queue, F.OLDEST_TIMER), rule.join, not rule.split
        rules.buffer, rules.whole = NEVER if queue.buffer is None else queue.buffer, queue.admits_whole
        rules.impatient, rules.singly = queue.patience is not None, _varies(queue.patience_law)

    def _set_law(self, entry: ServiceLaw, law: Law) -> float:
        """Give a law its row of draws, if it needs one. Returns its mean."""
        slot = self.source.slot
        if isinstance(law, Deterministic):
            entry.average = round(law.value / slot) if slot else law.value
        else:
            entry.average, entry.row = law.mean / self.unit, len(self._samplers)
            sampler: Draw = (lambda *how: np.round(law.sample(*how) / slot)) if slot else law.sample
            self._samplers.append(sampler)
        return float(entry.average)

    def openings(self, present: Ints) -> Records[Opening]:
        """A random start for each of several runs, which have so many `present` at every station."""
        source, generator, count = self.source, self.generator, len(present)
        phases = generator.choice(len(source.phase_law), count, p=source.phase_law)
        catastrophes, arrivals = self._samplers[CATASTROPHE](generator, count), source.first_gaps(generator, count)
        return filled(
            Opening, present, phases, catastrophes, arrivals, generator.integers(self.queue.replicas, size=count)
        )

    def tend(self) -> Shared:
        """Replace spent draws, make room, and forget the visits. It may replace `world` and `copy`."""
        run, draws, worlds = self.run, self._draws, (self.world, self.copy)
        for row in np.flatnonzero(draws.used == self._block).tolist():
            draws.values[row], draws.used[row] = self._samplers[row](self._streams(row), self._block), 0
        if max(world.state[0].groups for world in worlds) + STEP_GROUPS >= len(self.world.groups):
            self._require(8 * np.asarray(self.world.groups).nbytes + 6 * np.asarray(self.world.expiries).nbytes)
            self.world, self.copy = (
                world._replace(groups=doubled(world.groups), expiries=doubled(world.expiries)) for world in worlds
            )
            self._visits = table(Visit[float], self._block + len(self.world.groups))
        places = len(self.world.heap)
        if any(world.state[0].services >= places <= columns(world.stations).services.max() for world in worlds):
            self._require(6 * np.asarray(self.world.heap).nbytes)
            self.world, self.copy = (world._replace(heap=doubled(world.heap)) for world in (self.world, self.copy))
        if run.peak >= self.counts.shape[1]:
            self.counts = np.pad(self.counts, ((0, 0), (0, run.peak)))
        run.steps, run.logged = _STEPS, 0
        return Shared(self._runs, self._laws, self.source.pieces, self.source.moves, draws, self._visits, self.counts)

    def _require(self, memory: float) -> None:
        require("holding everyone who is present", "add a buffer or simulate less", memory=memory)

    def advance(self, take: Take) -> None:
        """Run to the state's next stop. At each pause, `take` gets the visits that have ended since the last."""
        done = False
        while not done:
            shared = self.tend()
            done = loop.advance(self.world, shared)
            take(shared.visits, int(self.run.logged))

    def tallies(self) -> list[tuple[Ints, Floats]]:
        """For each row of counts, the cells that were met since the last call, and their weights over all stations."""
        peak = catch_up(self.world.state, self.world.stations, self.counts)
        rows = self.counts[:, : self.run.peak + 1]
        found = [(cells := row.nonzero()[0], row[cells]) for row in rows]
        rows[:], self.run.peak = 0, peak
        return found

    def finish(self, take: Take) -> None:
        """Let the services in progress end, while nobody comes and none starts."""
        self.rules.servers, self.rules.draining, self.state.batch = 0, True, UNMEASURED
        self.rules.source, self.state.stream.replies = GAPS, 0
        self.state.stream.arrival, self.state.until, self.state.quota = math.inf, math.inf, NEVER
        self.advance(take)

    def known_times(self) -> Floats:
        """Times at which a wait or a sojourn may have an atom, in the model's unit and to the last digit."""
        fixed = [law.value for law in self.queue.laws if isinstance(law, Deterministic)]
        timeout = self.queue.rule.timeout or 0.0
        patience = self.queue.patience_law
        waits = [0.0, timeout, *([] if patience is None or _varies(patience) else [patience.mean])]
        return np.unique([wait + time for wait in waits for time in (0.0, *fixed)])
