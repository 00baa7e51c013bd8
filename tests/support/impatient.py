"""The brute-force chain with exponential patience and think times, and the fate of a customer who arrives to it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

import bulkq as bq
from tests.support import models
from tests.support.oracle import Move, Oracle, _solve, _swap, flow


class ImpatientOracle(Oracle):
    def _read_arrivals(self):
        self.impatience = 0.0 if self.queue.patience is None else 1 / self.queue.patience.mean
        if isinstance(self.queue.arrivals, bq.Clients):
            self.d0, self.d1, self.phase_law = -np.ones((1, 1)), {1: np.ones((1, 1))}, np.ones(1)
        else:
            super()._read_arrivals()

    def pace(self, state):
        """The factor on the rates of arrivals in this state."""
        clients = self.queue.arrivals
        return (clients.count - state.number) / clients.think.mean if isinstance(clients, bq.Clients) else 1.0

    def _explore(self, source, state):
        usual, self.d1 = self.d1, {size: rates * self.pace(state) for size, rates in self.d1.items()}
        super()._explore(source, state)
        self.d1 = usual
        if state.waiting and self.impatience:
            target = self._find(state.waiting - 1, state.services, state.phase)
            self.moves.append(Move("abandonment", source, target, state.waiting * self.impatience, 1, 0))

    def abandonment(self, law):
        """In the long run."""
        table = self._table
        return self._flux(law, "abandonment", table.size) / self._flux(law, "arrival", table.size) / self.rate()

    def between_batches(self, last):
        """For batches 0 to `last`, the time spent in each state since the batch before."""
        others, arrivals, spent = self.generator() - self.arrivals(), self.arrivals(), [self.start]
        for _ in range(last):
            spent.append(_solve(-others.T, spent[-1] @ arrivals))
        return spent

    def _entering(self, law, first):
        """The rate at which customers come to be the last in each line, and that at which they are offered."""
        offers = {(move.source, move.size): move.admitted for move in self.moves if move.kind == "arrival"}
        entering, offered = defaultdict(float), 0.0
        for (source, size), admitted in offers.items():
            waiting, services, phase = state = self.states[source]
            rate = law[source] * self.d1[size][phase].sum() * self.pace(state)
            offered += rate * size
            for place in range(1, (min(admitted, 1) if first else admitted) + 1):
                for line, chance in self._settle(waiting + place, services):
                    entering[line] += rate * chance
        return entering, offered

    def _onward(self, waiting, services):
        """The moves of a line whose last customer is watched, each with its rate."""
        yield (waiting - 1, services), (waiting - 1) * self.impatience
        for service in services:
            row = self._phases(service[0])[1][service[1]]
            yield from (((waiting, _swap(services, service, (service[0], to))), rate) for to, rate in enumerate(row))
            for line, chance in self._settle(waiting, _swap(services, service)):
                yield line, -row.sum() * chance

    def fate(self, law, field, times):
        """The share of those offered who abandon, and the sf of `field` for the rest; None if there are none."""
        entering, offered = self._entering(law, field == "batch_wait")
        alpha, own = self._phases(1) if field == "sojourn" else (np.zeros(0), np.zeros((0, 0)))
        lines = [line for line in entering if line[0]]
        index, entries = {line: len(alpha) + place for place, line in enumerate(lines)}, []
        for line in lines:  # The phases of the customer's own service come first, and then these.
            source = index[line]
            entries.append((-self.impatience, source, source))
            for after, rate in self._onward(*line):
                if rate > 0 and after[0] and after not in index:
                    index[after] = len(alpha) + len(lines)
                    lines.append(after)
                if rate > 0:
                    targets = [(index[after], 1.0)] if after[0] else enumerate(alpha)
                    entries += [(-rate, source, source), *((rate * chance, source, to) for to, chance in targets)]
        entries += [(own[pair], *pair) for pair in np.ndindex(own.shape)]
        at_once, size = sum(rate for line, rate in entering.items() if not line[0]), len(alpha) + len(lines)
        if not size:
            return 0.0, np.zeros(len(times)) if at_once else None
        rates, rows, columns = zip(*entries, strict=True)
        generator = sparse.csr_array((rates, (rows, columns)), (size, size))
        generator = sparse.csr_array(generator - self.queue.catastrophe_rate * sparse.eye_array(size))
        start = np.append(at_once * alpha, [entering.get(line, 0.0) for line in lines])
        abandons = _solve(-generator, self.impatience * (np.arange(size) >= len(alpha)))
        if not (kept := sum(entering.values()) - start @ abandons):
            return 0.0, None
        sf = np.array([flow(start, generator, time) @ (1 - abandons) for time in times]) / kept
        return start @ abandons / offered, sf


def level_dependent(rng, steady=True):
    """A random queue with exponential patience, or clients, or both."""
    queue, kind = models.queue(rng, steady), models.pick(rng, "patience", "patience", "clients", "both")
    if kind != "patience":
        count = int(rng.integers(max(queue.rule.min, 1), 12))
        buffer = None if queue.buffer is None else max(queue.buffer, queue.rule.min - 1)
        queue = replace(queue, arrivals=bq.Clients(count, bq.Exponential(mean=rng.uniform(0.3, 8))), buffer=buffer)
    return queue if kind == "clients" else replace(queue, patience=bq.Exponential(mean=rng.uniform(0.1, 2)))


def initial(rng, queue):
    """A count, or weights on counts, that fits the queue and leaves a client to arrive."""
    most = queue.arrivals.count if isinstance(queue.arrivals, bq.Clients) else 20
    room = most if queue.buffer is None else queue.buffer
    counts = [count for count in range(most) if count - queue.in_service(count) <= room]
    return models.pick(rng, 0, models.pick(rng, *counts), {models.pick(rng, *counts): 1 + i for i in range(3)})
