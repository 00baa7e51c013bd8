"""Sets up the event loop for a queue, and tends its buffers whenever it pauses."""

import math
from collections.abc import Callable

import numpy as np

from bulkq.limits import require
from bulkq.model.features import F, has
from bulkq.model.laws import Deterministic, Law
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats, Ints
from bulkq.simulation.kernels import loop
from bulkq.simulation.records import Records, doubled, table
from bulkq.simulation.sources import Draw, Source, poisson_gaps
from bulkq.simulation.state import (
    CATASTROPHE,
    NEVER,
    SILENT,
    UNMEASURED,
    Draws,
    Group,
    Run,
    Service,
    ServiceLaw,
    Shared,
    State,
    Visit,
    World,
)

Take = Callable[[Records[Visit[float]], int], None]  # Is given visits, and how many of the rows are in use.
_STEPS = 2**20  # Between chances to hear Ctrl-C.
_OPERATIONS = 40  # For each event.
_BLOCK = 2**14  # Draws of one kind, or visits, between pauses.
_ROWS = 256  # That a table starts with.
_FAR = 1024  # Shortest services after which the clock is set back.


def events(queue: Queue, source: Source, customers: float, span: float) -> float:
    """About how many events there are in a run of so many customers over so long a time."""
    rate = source.event_rate + queue.catastrophe_rate
    if queue.rule.min == 0:
        rate += queue.servers / min(law.mean for law in queue.laws)
    return customers / queue.rule.max + rate * span


def require_events(work: str, remedy: str, queue: Queue, source: Source, customers: float, span: float) -> None:
    """Refuse a run that has too many events."""
    require(work, remedy, operations=_OPERATIONS * events(queue, source, customers, span))


class Engine:
    """A queue that starts empty at time 0. Its clock counts in `unit`s of the model's time.

    `customers` is about how many will come, so that a short run draws few random numbers.
    """

    def __init__(self, queue: Queue, source: Source, generator: np.random.Generator, customers: float) -> None:
        self.queue, self.source, self.generator, self.unit = queue, source, generator, source.slot or 1.0
        self._runs, self._laws = table(Run), table(ServiceLaw, len(queue.laws))
        self.run, self.rules = self._runs[0], self._runs[0].rules
        self._set_rules()

        # One for each row of draws.
        self._samplers = [source.gaps, source.sizes, source.choices, poisson_gaps(queue.catastrophe_rate * self.unit)]
        shortest = min(self._set_law(self._laws[index], law) for index, law in enumerate(queue.laws))
        self.scale = min(shortest, float(self.rules.timeout))
        rows = len(self._samplers)
        self._block = int(max(min(customers, _BLOCK, 2**22 / rows), 64))
        self._draws = Draws(np.zeros((rows, self._block)), np.full(rows, self._block, dtype=np.int64))
        self._visits, self.counts = table(Visit[float], self._block + _ROWS), np.zeros((4, _ROWS))

        self.world, self.copy = (World(table(State), table(Group, _ROWS), table(Service, _ROWS)) for _ in range(2))
        self.state = state = self.world.state[0]
        state.until = state.station.deadline = state.station.open.end = math.inf
        state.quota, state.goal, state.batch, state.far = NEVER, -1, UNMEASURED, _FAR * self.scale
        state.stream.mode = SILENT
        (state.stream.phase,), (state.catastrophe,) = self.openings(1)

    def _set_rules(self) -> None:
        rules, source, queue, rule = self.rules, self.source, self.queue, self.queue.rule
        rules.source, rules.slotted = source.kind, source.slot is not None
        rules.moves = len(source.moves) // (2 * len(source.phase_law))
        rules.period, rules.period_mass = source.period, source.period_mass
        rules.servers = int(min(queue.servers, NEVER))
        rules.most, rules.least, rules.smallest = rule.max, rule.min, queue.served_sizes.start
        timeout = math.inf if rule.timeout is None else rule.timeout / self.unit
        rules.timeout = max(np.ceil(timeout * (1 - 1e-9)), 1) if rules.slotted else timeout
        rules.oldest, rules.join = has(queue, F.OLDEST_TIMER), rule.join
        rules.buffer, rules.whole = NEVER if queue.buffer is None else queue.buffer, queue.admission == "whole"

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

    def openings(self, count: int) -> tuple[Ints, Floats]:
        """For each of so many runs, the first phase of the arrivals and the time of the first catastrophe."""
        phases = self.generator.choice(len(self.source.phase_law), count, p=self.source.phase_law)
        return phases, self._samplers[CATASTROPHE](self.generator, count)

    def tend(self) -> Shared:
        """Replace spent draws, make room, and forget the visits. It may replace `world` and `copy`."""
        run, draws, worlds = self.run, self._draws, (self.world, self.copy)
        for row in np.flatnonzero(draws.used == self._block).tolist():
            draws.values[row], draws.used[row] = self._samplers[row](self.generator, self._block), 0
        if max(world.state[0].groups for world in worlds) + 2 >= len(self.world.groups):
            self._require(8 * np.asarray(self.world.groups).nbytes)
            self.world, self.copy = (world._replace(groups=doubled(world.groups)) for world in worlds)
            self._visits = table(Visit[float], self._block + len(self.world.groups))
        if max(world.state[0].services for world in worlds) == len(self.world.heap):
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

    def finish(self, take: Take) -> None:
        """Let the services in progress end, while nobody comes and none starts."""
        self.rules.servers, self.rules.draining, self.state.batch = 0, True, UNMEASURED
        self.state.stream.arrival, self.state.until, self.state.quota = math.inf, math.inf, NEVER
        self.advance(take)

    def known_times(self) -> Floats:
        """Times at which a wait or a sojourn may have an atom, in the model's unit and to the last digit."""
        fixed = [law.value for law in self.queue.laws if isinstance(law, Deterministic)]
        timeout = self.queue.rule.timeout or 0.0
        return np.unique([*fixed, timeout, *(timeout + time for time in fixed)])
