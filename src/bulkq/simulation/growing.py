"""The long run in stages, each longer than the last: "Stopping" in docs/theory/simulation.md."""

import math
from collections.abc import Iterator

import numpy as np

from bulkq.errors import Message, Remedy
from bulkq.model.arrivals import MarkovArrivals, Renewal
from bulkq.model.laws import Law
from bulkq.model.queue import Queue
from bulkq.simulation.engine import Engine, events, require_events
from bulkq.simulation.intervals import BATCHES
from bulkq.simulation.long_run import TOO_SHORT, doubts, long_run, too_short, turnover, warm_up
from bulkq.simulation.meter import Meter
from bulkq.simulation.records import columns
from bulkq.simulation.sources import sending_rate, source_of
from bulkq.simulation.stages import Stage

_ARRIVALS, _SERVICES = 300, 20  # The fewest in each batch of the first stage.
_SIGHTINGS = 300  # Of the rarest thing that shapes the queue, before a run is sound.
_LONGEST_WARM_UP = 5e7  # In events.
_DOUBLING = 1e6  # Up to so many events a stage doubles the run. After that, smaller steps save more than they cost.


def least_customers(queue: Queue) -> float:
    """How many must come before the rare things have shown: (S14). A run that missed them would look precise."""
    arrivals, rate = queue.arrivals, sending_rate(queue)
    # A law's second moment rests on about one draw in E[X⁴] / E[X²]².
    sizes, service = (law.moment(4) / law.moment(2) ** 2 for law in (arrivals.sizes, queue.law()))
    gaps = [sizes * arrivals.sizes.mean, service * max(queue.served_sizes.start, 1)]
    if isinstance(arrivals, MarkovArrivals) and len(arrivals.hidden) > 1:
        moves = arrivals.hidden + sum(rates for rates, _ in arrivals.streams)
        gaps.append(rate / (arrivals.phase_law * (moves.sum(axis=1) - moves.diagonal())).min())
    if isinstance(arrivals, Renewal) and isinstance(gap := arrivals.gap, Law):
        gaps.append(gap.moment(4) / gap.moment(2) ** 2 * arrivals.sizes.mean)
    if queue.catastrophe_rate and queue.load >= 1:
        gaps.append(rate / (queue.replicas * queue.catastrophe_rate))
    return _SIGHTINGS * float(np.nan_to_num(gaps, nan=math.inf, posinf=math.inf).max())


def long_run_stages(queue: Queue, seed: int) -> Iterator[Stage]:
    """One run that goes on for ever. Its batches are merged in pairs whenever there are twice `BATCHES`."""
    source, rate, rule = source_of(queue, long_run=True), sending_rate(queue), queue.rule
    if not rate:
        yield Stage(long_run(queue, 1, seed), 0.0)
        return
    gathered = min(rule.min, rate / queue.replicas * (rule.timeout or math.inf))
    # The length of a batch is in customers, or under a repeating schedule in whole periods.
    unit = rate * source.period if source.period < math.inf else 1.0
    first = BATCHES * max(_ARRIVALS * queue.arrivals.sizes.mean, _SERVICES * gathered, turnover(queue)) / unit
    batches = int(np.clip(first, 2, BATCHES))
    length, pace = math.ceil(first / batches), events(queue, source, 1.0, 1 / rate)  # Events for each customer.

    def require(customers: float) -> None:
        remedy = "shorten the schedule's period" if source.period < math.inf else "use smaller batches"
        require_events(f"simulating {customers:.3g} customers", remedy, queue, source, customers, customers / rate)

    require(expected := (batches + 1) * length * unit)
    engine = Engine(queue, source, np.random.default_rng(seed), math.inf)
    warmup, settled = warm_up(engine, batches * length, _LONGEST_WARM_UP / (pace * unit), expected)
    length = max(length, math.ceil(warmup / (unit * BATCHES)))
    # The run is never wound down, so it measures those who depart in it, whenever their service began.
    columns(engine.world.groups).batch[:] = 0
    meter, least = Meter(engine, 2 * BATCHES, "simulating", expected), least_customers(queue)
    while True:
        more = batches - len(meter.counts)
        meter.customers = meter.offered + more * length * unit
        require(meter.customers)
        meter.measure(more * length, more)
        sound = settled and meter.offered >= least and not too_short(meter)
        short = [Message(TOO_SHORT, Remedy.SMALLER_RTOL)] if not settled or too_short(meter) else []
        work = pace * (warmup + meter.offered)
        yield Stage(meter.outcome("steady", seed, warmup, [*short, *doubts(meter)]), work, sound)
        if batches == 2 * BATCHES:
            meter.halve()
            batches, length = BATCHES, 2 * length
        batches = min(batches + min(batches, BATCHES if work < _DOUBLING else BATCHES // 3 + 1), 2 * BATCHES)
