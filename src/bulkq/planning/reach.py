"""Targets that no value of a setting can meet, for a reason that is known before any search.

Each bound holds in the long run for every value in the range. Where one might not, the search decides.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bulkq.errors import Message, Remedies, TargetError
from bulkq.model.arrivals import Clients, Poisson
from bulkq.model.by_size import BySize
from bulkq.model.features import DEPLOYED, Scope
from bulkq.model.laws import Law
from bulkq.model.queue import Queue
from bulkq.planning.batch_search import MAX, RATE, TIMEOUT
from bulkq.planning.findings import quoted
from bulkq.planning.judging import Judge
from bulkq.planning.metrics import Target
from bulkq.planning.trials import Trials

_SCOPE = Scope(DEPLOYED)
_ROUNDING = 1e-9
_ALONE = 1e-7  # A load at which batches as good as never meet.
_SLACK = 1e-4  # What is allowed for those that do, in a percentile's level and in a margin.
_MORE = ("add servers", "serve faster", "lower the rate")


class Reach:
    """The best that the queue can do as the settings `names` run over their `bounds`."""

    def __init__(self, queue: Queue, names: Sequence[str], bounds: Mapping[str, Any]) -> None:
        def span(name: str, fixed: float) -> Any:
            return bounds.get(name, (0.0, math.inf)) if name in names else (fixed, fixed)

        self.queue, self.names = queue, names
        mean, most = queue.law().mean, max(span(MAX, queue.rule.max))
        self.least, self.most = (rate * queue.arrivals.sizes.mean for rate in span(RATE, queue.arrivals.batch_rate))
        if isinstance(queue.arrivals, Clients):  # Their rate follows the queue's.
            self.least, self.most = 0.0, math.inf
        self.roomy = queue.buffer is None and "buffer" not in names
        self.patient = queue.patience is None and "patience.mean" not in names
        self.lossless = self.roomy and self.patient
        self.joins = queue.batching is not None and queue.batching.join
        # The factor on every service time.
        self.stretch = min(span("service.mean", mean)) / mean
        if "service.rate" in names:
            self.stretch = _ratio(1 / mean, max(span("service.rate", 0.0)))
        self.laws = _laws(queue, most, MAX in names or TIMEOUT in names)
        self.replicas = max(span("replicas", queue.replicas))
        servers = max(span("servers", queue.servers)) * self.replicas
        # A table may do best short of the full batch, and those who join fill a service that began smaller.
        each = max((most if self.joins else size) / law.mean for size, law in self.laws.items())
        self.capacity = _ratio(servers * each, self.stretch)
        size, time = queue.full_batch
        self.full = self.capacity if MAX in names else _ratio(servers * size / time, self.stretch)
        self.varies = bool({RATE, MAX, "servers", "replicas", "service.mean", "service.rate"} & set(names))

    def check(self, targets: Sequence[Target]) -> None:
        for target in targets if _SCOPE.takes(self.queue) else ():
            if why := self.obstacle(target):
                raise TargetError(why.after(f"no {' and '.join(self.names)} meets {target.text}: "))

    def _load(self, capacity: float) -> str:
        at_least = "at least " * (self.varies or capacity > self.full * (1 + _ROUNDING))
        return f"the load is {at_least}{_ratio(self.least, capacity):.3g}"

    def obstacle(self, target: Target) -> Message | None:
        metric, catastrophes = target.metric, self.queue.catastrophe_rate
        endless = self.lossless and not catastrophes and self.least >= self.full
        if endless and metric.question in ("steady", "settling_time"):
            return Message(f"{self._load(self.full)}, so the queue is always unstable", "add a buffer", _MORE)
        if metric.question != "steady":
            return None
        if metric.name == "throughput" and not target.upper and self.most < self.capacity:
            return _beyond(target, self.most, f"{self.most:.4g} customers arrive in a unit of time", "raise the rate")
        if catastrophes:  # They cut services and stays short, and those whom they remove are not lost.
            return None
        load = _ratio(self.least, self.capacity)
        if metric.name == "throughput" and not target.upper:
            return _beyond(target, self.capacity, "the servers can do no more", "add servers or serve faster")
        # The excess has to leave somehow. If there are two ways out, either might take it all.
        only_way = {"loss": self.patient, "abandonment": self.roomy and not self.patient}
        if only_way.get(metric.name) and target.upper and load > 1:
            return _beyond(target, 1 - 1 / load, self._load(self.capacity), _MORE)
        if self.joins or not self.stretch:  # One who joins stays for only part of a service.
            return None
        if metric.name == "utilization" and target.upper and self.lossless:
            return _beyond(target, load, self._load(self.capacity), _MORE)
        if target.upper == (metric.statistic == "cdf"):
            return None
        quickest = min(law.mean for law in self.laws.values()) * self.stretch
        if metric.name == "number" and metric.statistic == "mean" and self.lossless:
            serving = self.least * quickest / self.replicas
            return _beyond(target, serving, "that many are in service alone", "serve faster")
        if metric.name != "sojourn" or metric.statistic not in ("mean", "ppf", "sf", "cdf"):
            return None
        best = quickest if metric.statistic == "mean" else self._service(target)
        return _beyond(target, best, "service alone takes too long", "serve faster")

    def _late(self, time: float) -> float:
        """The least chance that a service outlasts this time, whatever its size."""
        return min(float(law.sf(time * (1 + _ROUNDING) / self.stretch)) for law in self.laws.values())

    def _service(self, target: Target) -> float:
        """The target's statistic of the service time. A percentile is sought only if it is past the limit."""
        statistic, point = target.metric.statistic, target.metric.point or 0.0
        if statistic != "ppf":
            return self._late(point) if statistic == "sf" else 1 - self._late(point)
        low, chance = target.limit, (1 - point) * (1 + _ROUNDING) + 1e-15
        if self._late(low) <= chance:
            return 0.0
        high = max(low, self.queue.law().mean * self.stretch)
        while self._late(high) > chance:
            low, high = high, 2 * high
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if self._late(middle) > chance else (low, middle)
        return low


def _laws(queue: Queue, most: float, rebatched: bool) -> dict[float, Law]:
    """By size. Times are linear between the sizes of a table, so the extremes lie at those or at the ends."""
    if not isinstance(table := queue.service, BySize):
        return {most: table}
    if rebatched:
        top = min((size for size in table.table if size >= most), default=math.inf)
        return {size: table.law(size) for size in table.table if size <= top}
    served = queue.served_sizes
    return {size: table.law(size) for size in (served[0], served[-1], *table.table) if size in served}


def _ratio(over: float, under: float) -> float:
    return over / under if under else math.inf


def _beyond(target: Target, best: float, cause: str, remedy: Remedies) -> Message | None:
    """Why the target is missed, if the `best` figure misses it by more than rounding."""
    gap = best - target.limit if target.upper else target.limit - best
    if not gap > _ROUNDING * target.limit + 1e-14 * (target.metric.unit == "share"):
        return None
    return Message(f"{cause}, so at best {target.metric.text} = {best:.4g}", remedy)


def require_met_alone(queue: Queue, targets: Sequence[Target], judge: Judge) -> None:
    """Refuse a delay that a batch misses even with a replica to itself, since no number of replicas does better."""
    rule, sizes = queue.rule, queue.arrivals.sizes
    leaves = queue.buffer is not None or queue.patience is not None or queue.catastrophe_rate
    company_helps = rule.min != 1 or rule.join or isinstance(queue.service, BySize)
    if leaves or company_helps or sizes.largest <= queue.servers * rule.max or isinstance(queue.arrivals, Clients):
        return
    rare = Poisson(_ALONE / (sizes.mean * queue.law().mean), queue.arrivals.batch)
    delays = [_eased(target) for target in targets if _caps_delay(target)]
    trial = Trials(replace(queue, arrivals=rare, replicas=1), delays, replace(judge, log=None))({}) if delays else None
    if trial and trial.missed and not trial.close and trial.margin > _SLACK:
        target = trial.missed[0]
        alone = f"even one that has a replica to itself gives {quoted(trial, target.metric.text)}"
        cause = f"no replicas meets {target.text}: a batch goes whole to one replica, and {alone}"
        raise TargetError(cause + ", by simulation" * bool(trial.rtol), "add servers to each replica", "serve faster")


def _caps_delay(target: Target) -> bool:
    metric = target.metric
    delay = metric.question == "steady" and metric.name in ("wait", "sojourn")
    return delay and target.upper and metric.statistic in ("mean", "ppf")


def _eased(target: Target) -> Target:
    """A percentile that sits on a jump would be moved past it by the least company."""
    point = target.metric.point
    return replace(target, metric=replace(target.metric, point=point and point * (1 - _SLACK)))
