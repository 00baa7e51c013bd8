"""Drives a kernel of replications, a chunk at a time. See "Replications" in docs/theory/simulation.md."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bulkq import progress
from bulkq.limits import require
from bulkq.model.laws import Law
from bulkq.model.queue import Queue
from bulkq.simulation.engine import OPERATIONS, Engine
from bulkq.simulation.kernels.replicating import Cursor
from bulkq.simulation.records import Records, table
from bulkq.simulation.sources import source_of
from bulkq.simulation.state import NEVER, Opening, Shared

FEWEST, ENOUGH = 4, 256  # Replications: in any stage, and in one whose intervals are sound.
FIRST_EVENTS = 2e6  # A first stage that would be longer has fewer replications.
ROW_EVENTS = 4  # What it costs to start a replication, or to record one at a point.
_ROWS = 2**18  # In one chunk.
_SIGHTINGS = 30  # Of the rarest initial count, in a sound stage.
_MARGIN = 10  # A path is given up only after so many times the steps of any that ended.


def chunks(more: float, points: int = 1) -> list[int]:
    """Chunks of at least so many replications in all. Each is a power of two, so it fills the batches evenly."""
    largest = 2 ** int(math.log2(max(_ROWS / points, FEWEST)))
    count = min(2 ** math.ceil(math.log2(max(more, FEWEST))), largest)
    return [count] * math.ceil(more / count)


def growth(events: float) -> float:
    """How much longer the next stage is. Past the first few, smaller steps save more than they cost."""
    return 2.0 if events < FIRST_EVENTS else 1.25


def enough(initial: Mapping[int, float]) -> float:
    """The replications that a sound stage has."""
    return max(ENOUGH, _SIGHTINGS / min(weight for weight in initial.values() if weight))


class Runs:
    """An engine, and the cursor of the kernel that runs on it. The last two arguments are the engine's."""

    def __init__(
        self, queue: Queue, seed: np.random.SeedSequence, customers: float = math.inf, begun: Sequence[Law] = ()
    ) -> None:
        self.generator, self.cursors = np.random.default_rng(seed), table(Cursor)
        self.engine = Engine(queue, source_of(queue, long_run=False), self.generator, customers, begun)
        self.cursor = self.cursors[0]
        self.cursor.allowance = self.cursor.deadline = NEVER

    @property
    def events(self) -> int:
        return int(self.engine.run.taken)

    @property
    def hasty(self) -> bool:
        """Whether some were given up, though others ended after nearly as many steps."""
        return bool(self.cursor.given_up and self.cursor.longest * _MARGIN > self.cursor.allowance)

    def allow_more(self) -> None:
        self.cursor.allowance *= _MARGIN
        self.cursor.given_up = 0

    def openings(self, initial: Mapping[int, float], count: int) -> Records[Opening]:
        return self.engine.openings(self.generator.choice(list(initial), count, p=list(initial.values())))

    def drive(self, go_on: Callable[[Shared], bool], count: int, remedy: str) -> None:
        """Call `go_on` with tended buffers until it says that a chunk of so many is done."""
        label, self.cursor.replication = f"simulating {count:,} replications", 0
        while not go_on(self.engine.tend()):
            require(label, remedy, operations=OPERATIONS * self.events)
            progress.report(label, int(self.cursor.replication) / count)
