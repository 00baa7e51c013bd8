"""Sets up the event loop for a queue, and tends its buffers whenever it pauses."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bulkq.limits import require
from bulkq.model.laws import Deterministic, Law
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation import kernels
from bulkq.simulation.kernels import CATASTROPHE, CHOICE, GAP, NEVER, RECORDS, SERVICE, SIZE
from bulkq.simulation.sources import Draw, Source, poisson_gaps

_STEPS = 2**20  # Between chances to hear Ctrl-C.
_OPERATIONS = 40  # For each event.


def require_events(work: str, remedy: str, queue: Queue, source: Source, customers: float, span: float) -> None:
    """Refuse a run of so many customers over so long a time if it has too many events."""
    rate = source.event_rate + queue.catastrophe_rate
    if queue.rule.min == 0:
        rate += queue.servers / min(law.mean for law in queue.laws)
    require(work, remedy, operations=_OPERATIONS * (customers / queue.rule.max + rate * span))


class Engine:
    """A queue that starts empty at time 0. Its clock counts in `unit`s of the model's time.

    `customers` is about how many will come, so that a short run draws few random numbers.
    """

    def __init__(self, queue: Queue, source: Source, generator: np.random.Generator, customers: float) -> None:
        self.queue, self.source, self.generator, self.unit = queue, source, generator, source.slot or 1.0
        rule = queue.rule
        timeout = math.inf if rule.timeout is None else rule.timeout / self.unit
        self.timeout = float(max(np.ceil(timeout * (1 - 1e-9)), 1)) if source.slot else timeout

        self._samplers: dict[int, Draw] = {CATASTROPHE: poisson_gaps(queue.catastrophe_rate * self.unit)}
        self.laws = np.array([self._entry(law) for law in queue.laws])
        self.scale = min(float(self.laws[:, 1].min()), self.timeout)
        rows = max(self._samplers) + 1
        block = int(max(min(customers, RECORDS, 2**22 / rows), 64))
        self.draws, self.used = np.zeros((rows, block)), np.full(rows, block, dtype=np.int64)

        self.run: Any = np.zeros(1, kernels.RUN)[0]
        settings = {
            "timeout": self.timeout,
            "period": source.period,
            "period_mass": source.period_mass,
            "source": source.kind,
            "slotted": source.slot is not None,
            "servers": min(queue.servers, NEVER),
            "most": rule.max,
            "least": rule.min,
            "buffer": NEVER if queue.buffer is None else queue.buffer,
            "whole": queue.admission == "whole",
            "oldest": rule.timeout is not None and rule.timer == "oldest",
            "join": rule.join,
            "smallest": queue.served_sizes.start,
        }
        for name, value in settings.items():
            self.run[name] = value

        self.states = np.zeros(2, kernels.STATE)  # The second is a copy, for probes.
        self.state: Any = self.states[0]
        for name in ("until", "deadline", "open_end"):
            self.state[name] = math.inf
        self.state["quota"] = self.state["goal"] = NEVER
        self.state["mode"], self.state["far"] = kernels.SILENT, 1024 * self.scale
        self.state["phase"], self.state["catastrophe"] = self.openings(1)[0]
        self.lines, self.heaps, self.riders = (np.zeros((2, 256, 3)) for _ in range(3))
        self.counts = np.zeros((4, 256))
        self._make_records()

    def _entry(self, law: Law) -> tuple[float, float]:
        """A law's row of draws (0 if it needs none), and its mean."""
        slot = self.source.slot
        if isinstance(law, Deterministic):
            return 0.0, float(round(law.value / slot)) if slot else law.value
        row = SERVICE + len(self._samplers) - 1
        self._samplers[row] = (lambda *how: np.round(law.sample(*how) / slot)) if slot else law.sample
        return float(row), law.mean / self.unit

    def openings(self, count: int) -> Floats:
        """For each of so many runs, the first phase of the arrivals and the time of the first catastrophe."""
        phases = self.generator.choice(len(self.source.phase_law), count, p=self.source.phase_law)
        return np.column_stack([phases, self._samplers[CATASTROPHE](self.generator, count)])

    def _make_records(self) -> None:
        size = RECORDS + 3 * self.lines.shape[1]  # One step can empty the whole line.
        self.waits, self.sojourns = np.empty((3, size)), np.empty((2, size))

    def tend(self) -> tuple[Floats, ...]:
        """Replace spent draws, make room, and return the arrays that the loop shares between copies."""
        generator, block, states = self.generator, self.draws.shape[1], self.states
        if self.used[GAP] == block:
            self.draws[GAP], self.used[GAP] = self.source.gaps(generator, block), 0
            self.draws[SIZE] = self.source.sizes(generator, block)
            if self.source.kind == kernels.PHASES:
                generator.random(out=self.draws[CHOICE])
        for row in (np.flatnonzero(self.used[CATASTROPHE:] == block) + CATASTROPHE).tolist():
            self.draws[row], self.used[row] = self._samplers[row](generator, block), 0
        # Two copies end to end keep each entry of a ring at its index.
        if (states["tail"] - states["head"] + states["riders"]).max() + 2 >= self.lines.shape[1]:
            self._require(32 * self.lines.size + 2 * self.waits.size * 14)
            self.lines, self.riders = np.tile(self.lines, (1, 2, 1)), np.tile(self.riders, (1, 2, 1))
            self._make_records()
        if states["jobs"].max() + 2 >= self.heaps.shape[1]:
            self._require(24 * self.heaps.size)
            self.heaps = np.tile(self.heaps, (1, 2, 1))
        if self.run["peak"] >= self.counts.shape[1]:
            self.counts = np.pad(self.counts, ((0, 0), (0, int(self.run["peak"]))))
        self.run["pause"], self.run["budget"], self.run["waits"], self.run["sojourns"] = 0, _STEPS, 0, 0
        source = self.source
        return self.draws, self.used, self.laws, source.pattern, source.choices, self.waits, self.sojourns, self.counts

    def _require(self, memory: float) -> None:
        require("holding everyone who is present", "add a buffer or simulate less", memory=memory)

    def advance(self, take: Callable[[Floats, Floats], None]) -> None:
        """Run to the state's next stop. `take` gets rows of (wait, count, firsts) and of (sojourn, count)."""
        done = False
        while not done:
            shared = self.tend()
            done = kernels.advance(self.run, self.state, self.lines[0], self.heaps[0], self.riders[0], shared)
            take(self.waits[:, : self.run["waits"]], self.sojourns[:, : self.run["sojourns"]])

    def known_times(self) -> Floats:
        """Times at which a wait or a sojourn may have an atom, in the model's unit and to the last digit."""
        fixed = [law.value for law in self.queue.laws if isinstance(law, Deterministic)]
        timeout = self.queue.rule.timeout or 0.0
        return np.unique([*fixed, timeout, *(timeout + time for time in fixed)])
