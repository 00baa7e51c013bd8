"""Waits and batch-by-batch laws by brute force, on the states of the oracle."""

from collections import defaultdict

import numpy as np
from oracle import _swap, flow
from scipy import sparse
from scipy.sparse.linalg import splu


def arrival_rates(oracle):
    rates = sum(oracle.d1.values()).sum(axis=1) * oracle.rate()
    return rates[[state.phase for state in oracle.states]]


def between_batches(oracle, last, start=None):
    """For batches 0 to `last`, the time spent in each state since the batch before."""
    others = oracle.matrix("phase", "progress", "completion", "catastrophe")
    factors = splu(sparse.csc_array((sparse.diags_array(others.sum(axis=1) + arrival_rates(oracle)) - others).T))
    spent, arrivals = [oracle.start if start is None else start], oracle.arrivals()
    for _ in range(last):
        spent.append(factors.solve(spent[-1] @ arrivals))
    return spent


def tagged_wait(oracle, law, first, times):
    """The chance that an admitted customer, or the `first` of a batch, waits beyond each time; None if none enters."""
    offers = {(move.source, move.size): move.admitted for move in oracle.moves if move.kind == "arrival"}
    entering, start = defaultdict(float), defaultdict(float)
    for (source, size), admitted in offers.items():
        waiting, services, phase = oracle.states[source]
        rate = law[source] * oracle.d1[size][phase].sum()
        for place in range(1, (min(admitted, 1) if first else admitted) + 1):
            entering[waiting + place, services] += rate
    for line, rate in entering.items():
        for state, chance in oracle._settle(*line):
            start[state] += rate * chance
    if not sum(start.values()):
        return None
    # The customer is the last in line, so the wait ends when nobody waits.
    states = [state for state in start if state[0]]
    index, entries = {state: place for place, state in enumerate(states)}, []
    for source, (waiting, services) in enumerate(states):
        entries.append((-oracle.queue.catastrophe_rate, source, source))
        for service in services:
            row = oracle._phases(service[0])[1][service[1]]
            onward = [((waiting, _swap(services, service, (service[0], to))), rate) for to, rate in enumerate(row)]
            ends = oracle._settle(waiting, _swap(services, service))
            for state, rate in onward + [(state, -row.sum() * chance) for state, chance in ends]:
                if state[0] and rate:
                    if state not in index:
                        index[state] = len(states)
                        states.append(state)
                    entries.append((rate, source, index[state]))
    if not states:
        return np.zeros(len(times))
    rates, rows, columns = zip(*entries, strict=True)
    generator = sparse.csr_array((rates, (rows, columns)), (len(states),) * 2)
    begun = np.array([start.get(state, 0.0) for state in states]) / sum(start.values())
    return np.array([flow(begun, generator, time).sum() for time in times])


def assert_waits_agree(result, oracle, law):
    times = [0.0, 0.3, 2.0, 11.0]
    for name in {"wait", "batch_wait"} & set(result.fields):
        found, truth = getattr(result, name), tagged_wait(oracle, law, name == "batch_wait", times)
        if truth is None:
            assert (found.mass, found.mean()) == (0, np.inf)
        else:
            assert abs(found.sf(times) - truth).max() <= found.error + 1e-12, name
            assert found.error <= 1e-8
