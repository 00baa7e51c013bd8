"""One batch server by brute force: a Markov chain that lists every group in the line.

Services are exponential. A timeout is a row of exponential stages, and the limit of many stages is extrapolated.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

COUNTS = ("number", "waiting", "served_batch", "at_service_start")
DURATIONS = ("wait", "batch_wait", "sojourn")
CLOSED = 0  # Ends a line, in place of all who came behind the tagged group.


class State(NamedTuple):
    phase: int
    serving: int | None
    line: tuple[int, ...]
    stage: int  # Of the last group's timer.


def explore(seeds, moves):
    """The states that can be reached, by place, and the generator. A move to None leaves the chain."""
    states, entries = list(seeds), []
    places = {state: place for place, state in enumerate(states)}
    for place, state in enumerate(states):
        for rate, target in moves(state):
            entries.append((-rate, place, place))
            if target is not None:
                if target not in places:
                    places[target] = len(states)
                    states.append(target)
                entries.append((rate, place, places[target]))
    rates, rows, columns = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), (len(states),) * 2)


class Grouped:
    """An arrival that would make the line longer than `groups` is ignored."""

    def __init__(self, queue, stages, groups):
        self.queue, self.rule, self.stages, self.groups = queue, queue.rule, stages, groups
        self.hidden = queue.arrivals.hidden
        self.batches = [[] for _ in self.hidden]
        for rates, sizes in queue.arrivals.streams:
            for (before, after), rate in np.ndenumerate(rates):
                chances = enumerate(sizes.pmf(sizes.largest + 1) * rate)
                self.batches[before] += [(chance, after, size) for size, chance in chances if chance]
        self.states, generator = explore([self.settle(State(0, None, (), 0))[0]], self.moves)
        # Any one equation follows from the others, so adding the total to it changes nothing else.
        total = sparse.csc_array(
            (np.ones(len(self.states)), (np.arange(len(self.states)), [0] * len(self.states))), generator.shape
        )
        self.law = splu(generator + total).solve(np.eye(1, len(self.states))[0], trans="T")

    def settle(self, state):
        """The state once a service that is due has started, and whether one has."""
        phase, serving, line, stage = state
        due = sum(line) >= self.rule.min or len(line) > 1 or (line and stage == self.stages)
        if starts := serving is None and bool(due):
            serving, line = sum(line[:1]), line[1:]
        return State(phase, serving, line, stage if line and CLOSED < line[-1] < self.rule.min else 0), starts

    def arrive(self, state, size):
        """The next state, whether a service starts, and for each customer admitted the place of their group."""
        line, stage, places = list(state.line), state.stage, []
        for piece in [1] * size if self.rule.split else [size] * (size > 0):
            if not line or line[-1] + piece > self.rule.max:
                line, stage = [*line, 0], 0
            line[-1] += piece
            places += [len(line) - 1] * piece
        after, starts = self.settle(state._replace(line=tuple(line), stage=stage))
        excess = 0 if self.queue.buffer is None else max(sum(after.line) - self.queue.buffer, 0)
        if len(after.line) > self.groups or (excess and self.queue.admits_whole):
            return state, False, []
        return self.arrive(state, size - excess) if excess else (after, starts, places)

    def events(self, state):
        """Each rate, next state, whether a service starts, and the places of those admitted."""
        for phase, rate in enumerate(self.hidden[state.phase]):
            if rate:
                yield rate, state._replace(phase=phase), False, []
        for rate, phase, size in self.batches[state.phase] if CLOSED not in state.line else ():
            yield rate, *self.arrive(state._replace(phase=phase), size)
        if state.serving is not None:
            yield 1 / self.queue.law(state.serving).mean, *self.settle(state._replace(serving=None)), []
        running = self.rule.timeout and state.line and (self.rule.timer == "oldest" or state.serving is None)
        if running and state.stage < self.stages:
            yield self.stages / self.rule.timeout, *self.settle(state._replace(stage=state.stage + 1)), []

    def moves(self, state):
        return ((rate, after) for rate, after, _, _ in self.events(state))

    def tag(self, state, place):
        """The tagged customer's state: the size in service with them, or the queue up to their group, and its place."""
        if place < 0:
            return state.serving
        if len(state.line) > place + 1:
            state = state._replace(line=(*state.line[: place + 1], CLOSED), stage=0)
        return state, place

    def tagged_moves(self, tagged):
        if isinstance(tagged, int):
            return [(1 / self.queue.law(tagged).mean, None)]
        return [(rate, self.tag(after, tagged[1] - starts)) for rate, after, starts, _ in self.events(tagged[0])]

    def figures(self, counts, times):
        """The pmf of each count below `counts`; each duration's first two moments, and its sf at `times`; the rest."""
        found, every, first = {name: np.zeros(1000) for name in COUNTS}, {}, {}
        admitted = busy = 0.0
        for state, chance in zip(self.states, self.law, strict=True):
            found["waiting"][sum(state.line)] += chance
            found["number"][sum(state.line) + (state.serving or 0)] += chance
            busy += chance * bool(state.serving)
            for rate, after, starts, places in self.events(state):
                admitted += chance * rate * len(places)
                if starts:
                    found["served_batch"][after.serving] += chance * rate
                    found["at_service_start"][after.serving + sum(after.line)] += chance * rate
                for who, own in ((every, places if self.rule.split else places[:1]), (first, places[:1])):
                    for tagged in (self.tag(after, place - starts) for place in own):
                        who[tagged] = who.get(tagged, 0.0) + chance * rate
        found = {name: pmf[:counts] / pmf.sum() for name, pmf in found.items()}
        states, generator = explore(every, self.tagged_moves)
        waiting, factors = np.array([not isinstance(state, int) for state in states], float), splu(-generator)
        for name, who, counted in zip(
            DURATIONS, (every, first, every), (waiting, waiting, 1 + 0 * waiting), strict=True
        ):
            start = np.array([who.get(state, 0.0) for state in states]) / sum(who.values())
            once = factors.solve(start, trans="T")
            moments = [once @ counted, 2 * factors.solve(once, trans="T") @ counted]
            found[name] = np.array(moments + [expm_multiply(generator.T * time, start) @ counted for time in times])
        loss = 1 - admitted / self.queue.arrivals.customer_rate
        return found | {"utilization": busy, "throughput": admitted, "loss": loss}


def figures(queue, groups, counts=12, times=(), stages=(2, 3, 4, 5, 6, 8)):
    """`Grouped.figures`, by Richardson's extrapolation to a fixed timeout if there is one."""
    stages = stages if queue.rule.timeout else (1,)
    each = [Grouped(queue, count, groups).figures(counts, times) for count in stages]
    weights = [math.prod(count / (count - other) for other in stages if other != count) for count in stages]
    return {name: sum(weight * found[name] for weight, found in zip(weights, each, strict=True)) for name in each[0]}


def differences(result, truth, times=()):
    """How far each field of a result is from these `figures`: at most, among its probabilities; and in its moments."""
    chances, moments = {}, {}
    for name in set(result.fields) & set(truth):
        value = getattr(result, name)
        if name in DURATIONS:
            chances[name] = np.abs(value.sf(times) - truth[name][2:]).max(initial=0)
            moments[name] = np.abs(np.array([value.mean(), value.moment(2)]) / truth[name][:2] - 1).max()
        else:
            chances[name] = np.abs(
                (value.pmf(range(len(truth[name]))) if name in COUNTS else value) - truth[name]
            ).max()
    return chances, moments
