"""One long run, measured in batches: of the queue's own arrivals after a warm-up, or of a log's from empty.

The warm-up is (S6) of docs/theory/simulation.md.
"""

import math
from dataclasses import replace

import numpy as np

from bulkq.errors import Message, Remedy
from bulkq.model.arrivals import Clients, Poisson
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats
from bulkq.simulation.engine import FUZZ, Engine, require_events
from bulkq.simulation.intervals import BATCHES
from bulkq.simulation.kernels.cells import WAITING
from bulkq.simulation.meter import Meter
from bulkq.simulation.outcome import Outcome
from bulkq.simulation.sources import recorded, sending_rate, source_of

TOO_SHORT = "the run is too short for the queue's memory, so the warm-up may linger and the intervals may be too narrow"
_PIECES = 16  # Of the warm-up.
_TURNOVERS = 3  # The fewest in a warm-up.


def turnover(queue: Queue) -> float:
    """How many must come before each client has sent, each replica has served, or an overloaded line is full grown."""
    rate, rule = sending_rate(queue), queue.rule
    if isinstance(queue.arrivals, Clients):
        return queue.arrivals.count
    gathered = min(rule.min, rate / queue.replicas * (rule.timeout or math.inf))
    spread = (queue.replicas - 1) * max(gathered, queue.arrivals.sizes.mean)
    if queue.patience_law is None or queue.load < 1:
        return spread
    places = math.inf if queue.buffer is None else queue.buffer * queue.replicas
    stay = queue.patience_law.mean / (1 + queue.patience_law.mean * queue.catastrophe_rate)
    return max(spread, min(rate * stay, places))


def _has_settled(means: Floats) -> bool:
    """The MSER rule, (S6): whether the cut that leaves the least standard error falls in the first half."""
    errors = [means[cut:].var() / (len(means) - cut) for cut in range(len(means) * 2 // 3)]
    return bool(np.argmin(np.maximum(errors, (1e-9 * means.mean()) ** 2)) <= len(means) // 2)


def warm_up(engine: Engine, amount: int, longest: float, customers: float) -> tuple[int, bool]:
    """Discard a twentieth of the run, doubled up to `longest` while the backlog drifts.

    Gives the number of customers discarded, and whether the backlog settled.
    """
    meter = Meter(engine, 0, "warming up", customers)
    least = max(int(min(_TURNOVERS * turnover(engine.queue), longest)), _PIECES)
    length = max(amount // 20, 1 if engine.source.period < math.inf else least)
    meter.measure(length, min(length, _PIECES))
    if length < _PIECES:
        return meter.offered, True
    area, time = meter.area, meter.time
    while not (settled := _has_settled(area / np.maximum(time, 1e-300))) and 2 * length <= longest:
        meter.measure(length, _PIECES // 2)
        area, time = (
            np.append(past.reshape(-1, 2).sum(axis=1), recent[-_PIECES // 2 :])
            for past, recent in ((area, meter.area), (time, meter.time))
        )
        length *= 2
    return meter.offered, settled


def long_run(queue: Queue, customers: int, seed: int) -> Outcome:
    source, rate = source_of(queue, long_run=True), sending_rate(queue)
    amount, batches = customers, int(np.clip(customers / queue.arrivals.sizes.mean, 2, BATCHES))
    expected = max(customers, (batches + _PIECES) * queue.arrivals.sizes.mean) if rate else 0.0
    remedy = "ask for fewer customers"
    if source.period < math.inf:  # Only whole periods give the long-run average.
        amount = math.ceil(np.clip(customers / (rate * source.period), 2, 1e300))
        batches, expected = min(amount, BATCHES), (amount + 1) * rate * source.period
        remedy = remedy if amount > 2 else "shorten the schedule's period, since three are simulated"
    span = expected / rate if rate else 0.0
    require_events(f"simulating {expected:.3g} customers", remedy, queue, source, expected, span)
    engine = Engine(queue, source, np.random.default_rng(seed), expected)
    meter = Meter(engine, batches if rate else BATCHES, "simulating", expected)
    if not rate:
        engine.state.catastrophe = engine.state.catastrophe if queue.rule.min == 0 else math.inf
        for _ in range(BATCHES):
            meter.batch(time=engine.scale / (1 + queue.catastrophe_rate * engine.scale * engine.unit))
        return meter.outcome("steady", seed, 0, [])
    warmup, settled = warm_up(engine, amount, amount, expected)
    meter.measure(amount, batches)
    engine.finish(meter.take)
    return meter.outcome("steady", seed, warmup, _warnings(meter, settled))


def too_short(meter: Meter) -> bool:
    """Whether the batches are too few or too short for their intervals to be believed."""
    waiting = meter.mean(WAITING)
    low, high = waiting.interval()
    few = len(meter.counts) < 16 or meter.totals.arrivals.sum() < 10 * BATCHES
    few = few or meter.offered < _PIECES * turnover(meter.engine.queue)
    return bool(few or (waiting > 1 and high - low > 0.4 * waiting) or meter.sluggish())


def doubts(meter: Meter) -> list[str]:
    """The warnings that no longer run would lift."""
    queue, found = meter.engine.queue, list[str]()
    if not meter.totals.admitted[len(meter.counts) // 2 :].any():
        found.append("nobody got in during the second half of the run: if the queue has jammed, other seeds may differ")
    return found + heavy_tails(queue)


def heavy_tails(queue: Queue) -> list[str]:
    """A warning, if the queue has a law whose fourth moment is infinite."""
    parts = [*queue.laws, queue.arrivals.sizes]
    if not any(part.foreign.tail_index <= 4 for part in parts if hasattr(part, "foreign")):
        return []
    cause = "a law has a heavy tail, so true means and variances may be infinite or far above the simulated ones"
    return [Message(cause, "rely on percentiles")]


def _warnings(meter: Meter, settled: bool) -> list[str]:
    totals, batches = meter.totals, len(meter.counts)
    found: list[str] = [Message(TOO_SHORT, Remedy.MORE_CUSTOMERS)] if not settled or too_short(meter) else []
    for name, cause, customers in (
        ("losses", meter.engine.queue.buffer, totals.offered - totals.admitted),
        ("abandonments", meter.engine.queue.patience, totals.abandoned),
    ):
        if cause is not None and np.count_nonzero(customers) < batches // 4 and totals.admitted[batches // 2 :].any():
            found.append(Message(f"{name} were too rare in this run to be measured well", Remedy.MORE_CUSTOMERS))
    return found + doubts(meter)


def _with_requests(queue: Queue, sizes: Floats) -> Queue:
    """Whether whole requests fit, and the sizes that a service can have, depend on the log and not on the model's."""
    if queue.batching is None or queue.batching.split:
        return queue
    return replace(queue, arrivals=Poisson(1.0, int(sizes.max())))


def replayed(queue: Queue, times: Floats, sizes: Floats, seed: int) -> Outcome:
    asked, queue = queue, _with_requests(queue, sizes)
    source, customers, span = recorded(times, sizes), int(sizes.sum()), float(times[-1] - times[0])
    require_events("replaying the log", "use a shorter log", queue, source, customers, span)
    engine = Engine(queue, source, np.random.default_rng(seed), len(times) + customers / queue.rule.max)
    engine.rules.draining = True
    # A service that ends at the time of an arrival does so whichever way the log's decimals were rounded.
    engine.rules.fuzz = min(FUZZ * engine.scale + 4 * np.spacing(np.abs(times).max()), 1e-4 * engine.scale)
    batches = min(len(times), BATCHES)
    meter, ends = Meter(engine, batches, "replaying", customers), np.cumsum(sizes)
    for batch in range(1, batches):
        meter.batch(int(ends[len(times) * batch // batches - 1]) - meter.offered)
    meter.batch()
    if not meter.time.any():  # Everyone came at once and was gone at once.
        meter.counts[-1][:2] = [(np.zeros(1, dtype=np.int64), np.ones(1))] * 2
    drift = "the backlog drifts over the log, so the intervals say little about other stretches of this traffic"
    outcome = meter.outcome("replay", seed, 0, [drift] if meter.time.any() and meter.sluggish() else [])
    outcome.queue = asked
    return outcome
