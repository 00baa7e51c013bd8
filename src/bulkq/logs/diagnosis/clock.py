"""Times that fall on a lattice: a coarse clock, or arrivals in slots."""

import math
from dataclasses import replace

import numpy as np

from bulkq.logs.diagnosis.evidence import Evidence
from bulkq.logs.diagnosis.finding import Finding
from bulkq.logs.lattice import JITTER, Clock, sampled_gaps, strays
from bulkq.logs.log import Log
from bulkq.logs.samples import stretches
from bulkq.model.arrivals import Arrivals, Bernoulli
from bulkq.units import format_duration

_OVERSTATED = 1.25


def by_marks(log: Log, arrivals: Arrivals) -> Log:
    """The log as a slotted model sees it: rows that follow each other within the jitter of a mark are one batch."""
    if not isinstance(arrivals, Bernoulli) or sampled_gaps(log).min() > 4 * JITTER * arrivals.slot:
        return log
    firsts = np.flatnonzero(np.append(True, np.diff(log.times) > 4 * JITTER * arrivals.slot))
    return replace(log, times=log.times[firsts], sizes=np.add.reduceat(log.sizes, firsts)) if len(firsts) > 1 else log


def finding(evidence: Evidence) -> Finding | None:
    log, arrivals, clock = evidence.log, evidence.arrivals, evidence.clock
    if isinstance(arrivals, Bernoulli) and (share := 1 - strays(sampled_gaps(log), arrivals.slot)) < 0.5:
        slot, advice = format_duration(arrivals.slot), evidence.advice("poisson", "markov")
        cause = f"the model has slots of {slot}, but only {share:.0%} of the log's gaps are whole slots"
        return Finding("slotted", f"{cause}, so waits may be off by up to a slot. {advice}")
    # A fit that has spread the ties has dealt with the clock, and its reason says so.
    if clock is None or not evidence.coarse or evidence.parted:
        return None
    slotted = clock.strict
    tick, sizes = format_duration(clock.tick), log.sizes[stretches(len(log.sizes), 2**16)].astype(float)
    mean, square = float(sizes.mean()), float((sizes**2).mean())
    # A tick holds one batch at most, where a Poisson stream would put any number.
    overstated = square / max(square - clock.adjacent * mean**2, 1e-9 * square)
    tied = sizes.min() < sizes.max()
    if isinstance(arrivals, Bernoulli) or (evidence.markov and tied):
        if not (tied and (evidence.markov or _like_poisson(clock, mean, square, sizes.size))):
            return None
        effect = (
            f"The model and a replay both bring a tick's arrivals at once, which can add up to {tick} to each wait. "
            "Trust only waits well above that, or export finer times"
        )
    elif not tied and not evidence.markov:  # Phases can space arrivals out, and other tests say how well they do.
        advice = evidence.advice("slotted" if slotted else "markov")
        cause = f"arrivals come in slots of {tick}, and {clock.filled:.0%} of the slots hold one"
        effect = "That is more regular than a model in continuous time, whose waits will be too long"
        return Finding("slotted", f"{cause}. {effect}. {advice}")
    elif not tied or overstated < _OVERSTATED:
        return None
    else:
        factor = f"{overstated:.2g} times" if overstated < 100 else "over 100 times"
        effect = (
            f"Taking them for random batches overstates the variance of arrivals {factor}, so waits will be too long. "
            f"Export finer times{', or fit kind slotted if work really is released on the tick' * slotted}"
        )
    cause = f"the ties look like clock rounding: times fall on ticks of {tick}, with {mean:.3g} arrivals to a time"
    return Finding("rounding", f"{cause}. {effect}")


def _like_poisson(clock: Clock, mean: float, square: float, count: int) -> bool:
    """Whether the counts in ticks are what rounding would make of single arrivals at random."""
    per_tick = clock.filled * mean
    empty = math.exp(-per_tick)
    noise = math.sqrt(empty * (1 - empty) * clock.filled / count)
    return abs(1 - clock.filled - empty) < 0.02 + 2 * noise and square / mean - per_tick > 0.6
