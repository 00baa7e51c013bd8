"""A plain simulator for fixed service times, which follows one request at a time and is handed every random number."""

import math
from dataclasses import dataclass, field
from types import SimpleNamespace


@dataclass(eq=False)
class Request:
    """One customer, unless requests stay whole."""

    arrival: float
    items: int = 1
    leads: bool = False
    expiry: float | None = None
    wait: float | None = None


def _items(requests):
    return sum(request.items for request in requests)


@dataclass
class Job:
    end: float
    aboard: list
    closed: bool = False


@dataclass
class Replica:
    queue: object
    line: list = field(default_factory=list)
    jobs: list = field(default_factory=list)
    since: float | None = None  # When the free timer started.

    def present(self):
        return _items(self.line) + sum(_items(job.aboard) for job in self.jobs)

    def deadline(self):
        rule = self.queue.rule
        if rule.timeout is None or not self.line or len(self.jobs) >= self.queue.servers:
            return math.inf
        return (self.line[0].arrival if rule.timer == "oldest" else self.since) + rule.timeout

    def settled(self, now, least, extra=()):
        """What it would become now, with these `extra` at the back of its line. Nothing is changed."""
        queue, rule = self.queue, self.queue.rule
        jobs = [Job(job.end, list(job.aboard), job.closed) for job in self.jobs]
        new = Replica(queue, [*self.line, *extra], jobs, self.since)

        def mean(size):
            return queue.law(max(size, queue.served_sizes.start)).mean

        while True:
            roomy = [job for job in jobs if _items(job.aboard) < rule.max and not job.closed]
            if rule.join and new.line and roomy:
                job = max(roomy, key=lambda job: len(job.aboard))
                before, after = _items(job.aboard), _items([*job.aboard, new.line[0]])
                job.closed = after > rule.max
                if not job.closed:
                    job.end = now + (job.end - now) * (mean(after) / mean(before))
                    job.aboard.append(new.line.pop(0))
                continue
            free = len(jobs) < queue.servers
            new.since = None if not (free and new.line) else now if new.since is None else new.since
            if not free or (_items(new.line) < least and new.deadline() > now):
                return new
            aboard, new.since = [], None
            while new.line and _items([*aboard, new.line[0]]) <= rule.max:
                aboard.append(new.line.pop(0))
            jobs.append(Job(now + mean(_items(aboard)), aboard))

    def admitted(self, now, size):
        """The requests of an arriving batch that get in."""
        queue = self.queue
        batch = [Request(now) for _ in range(size)] if queue.rule.split else [Request(now, size)]
        if queue.buffer is not None:
            excess = max(_items(self.settled(now, queue.rule.min, batch).line) - queue.buffer, 0)
            batch = [] if excess and queue.admits_whole else batch[: size - excess]
        for request in batch[:1]:
            request.leads = True
        return batch


def trace(queue, batches=(), *, until=None, present=0, turn=0, clients=0, **draws):
    """Follow the (time, size) `batches`, or so many `clients`, up to a time; or with none, a log to its end.

    The `draws` are iterators: of `thinks`, of `patiences`, of the times of `catastrophes`, and of the uniform
    `choices` of a replica. A patience is drawn for each request that has to wait.
    """
    rule, pending, draws = queue.rule, list(batches), SimpleNamespace(**draws)
    replicas = [Replica(queue, [Request(0.0, leads=not k) for k in range(present)]) for _ in range(queue.replicas)]
    seen = SimpleNamespace(visits=[], served=[], offered=0, lost=0, abandoned=0, area=0.0, routes=[])
    now = start = pending[0][0] if until is None else 0.0
    catastrophe = next(draws.catastrophes) if queue.catastrophe_rate else math.inf

    def reply(count):
        if clients:
            pending.extend((now + next(draws.thinks), 1) for _ in range(count))
            pending.sort()

    def depart(requests):
        for request in requests:
            stay = now - request.arrival
            seen.visits.append((stay if request.wait is None else request.wait, stay, request.leads))
        reply(len(requests))

    def pick(among):
        return among[int(next(draws.choices) * len(among))] if queue.replicas > 1 else 0

    reply(clients - present * queue.replicas)
    while True:
        for replica in replicas:
            for job in [job for job in replica.jobs if job.end <= now]:
                depart(job.aboard)
                seen.served.append(_items(job.aboard))
            replica.jobs = [job for job in replica.jobs if job.end > now]
        if catastrophe <= now:
            struck, catastrophe = pick(range(queue.replicas)), next(draws.catastrophes)
            depart([*replicas[struck].line, *(request for job in replicas[struck].jobs for request in job.aboard)])
            replicas[struck] = Replica(queue)
        while pending and pending[0][0] <= now:
            if not (size := pending.pop(0)[1]):
                continue
            loads = [replica.present() * (queue.routing == "least-loaded") for replica in replicas]
            lightest = [index for index, load in enumerate(loads) if load == min(loads)]
            index, turn = turn % queue.replicas if queue.routing == "round-robin" else pick(lightest), turn + 1
            replicas[index].line += (batch := replicas[index].admitted(now, size))
            seen.offered, seen.lost = seen.offered + size, seen.lost + size - _items(batch)
            seen.routes.append(index)
            reply(size - _items(batch))

        ended = until is None and not pending and rule.timeout is None
        replicas = [replica.settled(now, min(rule.min, 1) if ended else rule.min) for replica in replicas]
        for replica in replicas:
            for request in (request for job in replica.jobs for request in job.aboard if request.wait is None):
                request.wait = now - request.arrival
            for request in (request for request in replica.line if request.expiry is None):
                request.expiry = math.inf if queue.patience is None else request.arrival + next(draws.patiences)
            gone = [request for request in replica.line if request.expiry <= now]
            replica.line = [request for request in replica.line if request.expiry > now]
            replica.since = replica.since if replica.line else None
            seen.abandoned += _items(gone)
            reply(len(gone))

        times = [catastrophe, *(time for time, _ in pending[:1])]
        for replica in replicas:
            times += [replica.deadline(), *(job.end for job in replica.jobs), *(each.expiry for each in replica.line)]
        seen.present = [replica.present() for replica in replicas]
        if (until is None and not pending and not any(seen.present)) or (now == until and min(times) > now):
            seen.number = seen.area / (now - start or 1) / queue.replicas
            return seen
        then = min(*times, math.inf if until is None else until)
        seen.area, now = seen.area + sum(seen.present) * (then - now), then


def follow(queue, times, sizes):
    """A log's waits, batch waits, sojourns and served batch sizes, the number lost, and the mean number present."""
    seen = trace(queue, zip(times, sizes, strict=True))
    waits, sojourns = ([visit[part] for visit in seen.visits] for part in (0, 1))
    return waits, [wait for wait, _, leads in seen.visits if leads], sojourns, seen.served, seen.lost, seen.number
