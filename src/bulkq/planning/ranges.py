"""For each setting that `size` can vary alone: where its search starts, and which way is cheaper."""

import math
from collections.abc import Iterator
from dataclasses import replace

from bulkq.errors import ModelError
from bulkq.model.arrivals import Bernoulli, Clients
from bulkq.model.laws import Deterministic
from bulkq.planning.judging import SIMULATION
from bulkq.planning.metrics import parse_metrics
from bulkq.planning.search import SearchRange, digits, digits_for
from bulkq.planning.settings import capacity, changed, require_open
from bulkq.planning.trials import Trials
from bulkq.simulation.stages import briefly

_START = 0.9  # The load at which a search begins: those above it are slow to solve, and seldom needed.
_LOWER = (0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
_HIGHER = (0.95, 0.98, 0.99, 0.997, 0.999, 0.9999, 0.99999, 1.0, *(2.0**power for power in range(1, 21)))
_NEARLY_FULL = 0.9  # A load.
_CROWD = 256  # The most clients that are tried, as a multiple of those who keep the servers busy.
_ON_ORDER = parse_metrics("number.mean, number.std")


def _doubling(start: int, step: float, most: float) -> Iterator[int]:
    """Values ever further from `start`, in the direction of `step`, down to 0 or up to `most`."""
    while 0 < (value := start + int(step)) < most:
        yield value
        step *= 2
    yield 0 if step < 0 else int(most)


def _counted(start: int, step: int, most: float, patience: int = 6, least: int = 0) -> SearchRange:
    lower = (max(value, least) for value in _doubling(start, -step, most)) if start > least else ()
    return SearchRange(start, _doubling(start, step, most), lower, round, patience)


def _by_load(full: float, figures: int, inverse: bool = False) -> SearchRange:
    """For a setting that is `full` at load 1, and in proportion to the load or to its `inverse`."""

    def at(load: float) -> float:
        return full / load if inverse else full * load

    return SearchRange(at(_START), map(at, _LOWER), map(at, _HIGHER), digits(figures), len(_LOWER))


def _drain_rate(trials: Trials) -> float:
    """Customers per unit of time, over those who arrive, that a replica must serve to clear its backlog in time."""
    rates = [0.0]
    for target in trials.targets:
        metric = target.metric
        time = target.limit if metric.unit == "duration" else metric.point
        backlog = trials.judge.initial if metric.initial is None else metric.initial
        if metric.name == "clear" and time and isinstance(backlog, int) and metric.statistic != "std":
            rates.append(backlog / time * (target.upper != (metric.statistic == "cdf")))
    return max(rates)


def _fleet(name: str, trials: Trials) -> SearchRange:
    """For servers or replicas, from the fewest that keep up."""
    queue = trials.queue
    size, time = queue.full_batch
    arriving = queue.offered_rate * time / size  # In servers kept busy, as is `draining`.
    # The slower a backlog clears, the longer it takes to judge, so the start allows for that too.
    draining = _drain_rate(trials) * time / size if queue.patience is None and not queue.catastrophe_rate else 0.0
    if name == "servers":
        offered = arriving / queue.replicas + draining
    else:
        offered = arriving / (queue.servers - draining if draining < queue.servers else queue.servers)
    offered = min(offered, 2**19) if draining else offered
    step = max(math.isqrt(int(offered)) // 4, 1)
    patience = 6 + int(math.log2(queue.arrivals.sizes.mean + 1))
    start = int(offered) + step
    if trials.judge.method in ("any", SIMULATION) and offered > _NEARLY_FULL * start:
        start += step  # So full a queue needs a long run, which is spared if the next count fails too.
    return _counted(start, step, 2**20, patience, least=1)


def _clients(trials: Trials) -> SearchRange:
    """More are cheaper, as a higher rate is."""
    queue = trials.queue
    if not isinstance(queue.arrivals, Clients):
        raise ModelError("only Clients have a count", "give the queue Clients", "vary the rate")
    busy = min(queue.arrivals.count / (queue.load or 1.0), 2**19)
    start = max(round(_START * busy), 1)
    span = _counted(start, max(start // 8, 1), min(_CROWD * max(start, 4), 2**20), least=1)
    return replace(span, costlier=span.cheaper, cheaper=span.costlier)


def _patience(trials: Trials, figures: int) -> SearchRange:
    """The shortest that keeps enough customers; or if no target asks for that, the longest that keeps delays down."""
    queue = trials.queue
    start = queue.law().mean + (queue.rule.timeout or 0.0)
    changed(queue, {"patience.mean": start})  # A law with no scale is refused here, not at each trial.
    longer, shorter = [start * 2.0**power for power in range(1, 15)], [start / 4.0**power for power in range(1, 8)]
    if any(target.metric.name in ("abandonment", "throughput") for target in trials.targets):
        return SearchRange(start, longer, shorter, digits(figures), len(longer))
    return SearchRange(start, shorter, longer, digits(figures), len(shorter))


def range_for(name: str, trials: Trials) -> SearchRange:
    queue, judge = trials.queue, trials.judge
    figures = {"replay": 3, SIMULATION: digits_for(judge.rtol)}.get(judge.method, 6)
    arrivals, endless = queue.arrivals, queue.servers == math.inf
    if name == "base_stock":
        with briefly():
            mean, spread = map(trials.answers({}).figure, _ON_ORDER)
        start = math.ceil(mean)
        return _counted(start, math.ceil(min(spread, start + arrivals.sizes.mean)) or 1, 2**30, 12)
    if name == "buffer":
        # Nothing may change until the buffer holds a whole batch.
        widest = max(queue.rule.max, min(arrivals.sizes.reach(1e-6), 1e6))
        return _counted(0, 1, 2**24, patience=6 + int(math.log2(widest + 1)))
    if name in ("servers", "replicas"):
        return _fleet(name, trials)
    if name == "arrivals.count":
        return _clients(trials)
    if name == "patience.mean":
        return _patience(trials, figures)
    if name == "arrivals.rate":
        require_open(arrivals)
        return _by_load((arrivals.batch_rate or 1.0) if endless else capacity(queue), figures)
    if not arrivals.batch_rate:
        raise ModelError("with no arrivals in the long run, service cannot be sized by load", "give a rate above 0")
    slowest = queue.law().mean / (1.0 if endless else queue.load)
    by_rate = name == "service.rate"
    span = _by_load(1 / slowest if by_rate else slowest, figures, inverse=by_rate)
    if not isinstance(arrivals, Bernoulli):
        changed(queue, {name: span.start})  # A law with no scale is refused here, not at each trial.
        return span
    if not isinstance(queue.service, Deterministic):
        raise ModelError("under Bernoulli arrivals only a Deterministic service time can be sized", "use Poisson")

    def on_a_mark(time: float) -> float:
        return max(round(time / arrivals.slot), 1) * arrivals.slot

    return replace(span, snap=(lambda rate: 1 / on_a_mark(1 / rate)) if by_rate else on_a_mark)


def within(span: SearchRange, low: float, high: float) -> SearchRange:
    """The range cut to these bounds."""

    def clipped(value: float) -> float:
        return min(max(value, low), high)

    costlier, cheaper = map(clipped, span.costlier), map(clipped, span.cheaper)
    return replace(span, start=clipped(span.start), costlier=costlier, cheaper=cheaper)
