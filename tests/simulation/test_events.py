"""The event loop against a plain simulator that is handed the same random numbers, and its stops."""

import math
from itertools import accumulate, cycle

import numpy as np
import pytest

import bulkq as bq
from bulkq.simulation import state
from bulkq.simulation.engine import Engine
from bulkq.simulation.kernels.cells import NUMBER, SERVED_BATCH
from bulkq.simulation.kernels.worlds import copy_world, restart
from bulkq.simulation.records import columns, filled
from bulkq.simulation.sources import source_of
from tests.support.event_oracle import trace
from tests.support.models import pick

UNIT = bq.Deterministic(1.0)


def started(queue, draws=(), present=0, turn=0, arrival=0.0, catastrophe=math.inf):
    """An engine that takes these lists for its rows of draws, over and over."""
    engine = Engine(queue, source_of(queue, long_run=False), np.random.default_rng(0), 1)
    for row, values in dict(draws).items():
        engine._samplers[row] = lambda _, count, values=cycle(values): np.fromiter(values, float, count)  # noqa: B008
    restart(engine.world, engine.blank, engine.run, filled(state.Opening, present, 0, catastrophe, arrival, turn)[0])
    engine.state.batch = 0
    return engine


def visits(engine, **stops):
    """The (wait, sojourn, leads) of each request that departs before a stop."""
    found = []

    def take(table, rows):
        seen = columns(table, 0, rows)
        for wait, sojourn, weight, leads in zip(seen.wait, seen.sojourn, seen.weight, seen.leads, strict=True):
            found.extend((wait, sojourn, leads and not k) for k in range(int(weight)))

    for name, value in stops.items():
        setattr(engine.state, name, value)
    engine.advance(take)
    return found


def numbers(engine):
    return columns(engine.world.stations).number.tolist()


def random_case(rng):
    """A queue, its draws and how it opens. Quarters make events coincide, and add exactly."""
    most, servers, closed = int(rng.integers(1, 7)), pick(rng, 1, 1, 2, 3, math.inf), rng.random() < 0.35
    timeout, join, split = pick(rng, None, 0.5, 2.0), rng.random() < 0.3, rng.random() < 0.5
    least = int(rng.integers(0 if timeout is None and servers < math.inf else 1, most + 1))
    by_size = rng.random() < 0.5 and not (join and least == 0)  # There, each joiner would magnify the rounding.
    replicas, largest = pick(rng, 1, 2, 3, 5), 5 if split else most
    patience = pick(rng, None, 0.0, 1.0, 2.5, bq.Exponential(mean=1.0))
    queue = bq.Queue(
        bq.Clients(int(rng.integers(1, 25)), UNIT) if closed else bq.Renewal(1.0, largest),
        bq.BySize({0: 1.0, 8: 5.0}) if by_size else bq.Deterministic(2.5),
        servers,
        bq.Batching(most, least, timeout, pick(rng, "oldest", "free"), join, split),
        pick(rng, None, None, 0, 1, 4),
        pick(rng, "partial", "whole"),
        pick(rng, 0.0, 0.0, 0.1),
        replicas,
        pick(rng, "round-robin", "random", "least-loaded"),
        patience,
    )
    varies = isinstance(patience, bq.Exponential)
    # With several replicas, the order in which those of one instant draw their patience is left open.
    apart = (join and by_size) or (varies and replicas > 1)
    gaps = rng.exponential(1, 97) if apart else rng.integers(0, 8, 97) / 4
    draws = {
        state.GAP: gaps * pick(rng, 1, 4, 1 if closed else 0.25),
        state.SIZE: rng.integers(0, largest + 1, 89),
        state.REPLICA: rng.random(83),
        state.PATIENCE: rng.integers(0, 16, 79) / 4 if varies else [patience or 0.0],
        state.CATASTROPHE: rng.integers(1, 48, 73) / 4,
    }
    present = 0 if apart else pick(rng, 0, 0, 2, 7)
    queue.starting_counts(present)
    return queue, draws, {"present": present, "turn": int(rng.integers(replicas))}


@pytest.mark.parametrize("seed", range(300))
def test_every_part_combines_request_by_request(seed):
    rng, until = np.random.default_rng(seed), 40.1
    while True:
        try:
            queue, draws, opening = random_case(rng)
            break
        except bq.ModelError:
            continue
    strikes = accumulate(cycle(draws[state.CATASTROPHE]), initial=3.5)
    engine = started(queue, draws, arrival=0.25, catastrophe=3.5 if queue.catastrophe_rate else math.inf, **opening)
    found = visits(engine, until=until, far=pick(rng, 1.0, math.inf))

    clients = engine.source.clients
    times = np.cumsum([0.25, *np.resize(draws[state.GAP], 400)])
    batches = () if clients else zip(times.tolist(), cycle(draws[state.SIZE].tolist()))
    thinks, patiences, choices = (cycle(draws[row]) for row in (state.GAP, state.PATIENCE, state.REPLICA))
    chance = {"thinks": thinks, "patiences": patiences, "choices": choices, "catastrophes": strikes}
    seen = trace(queue, batches, until=until, clients=clients, **opening, **chance)

    totals, counts = engine.state.totals, engine.tallies()
    assert (totals.offered, totals.offered - totals.admitted) == (seen.offered, seen.lost)
    assert (totals.abandoned, totals.served, numbers(engine)) == (seen.abandoned, sum(seen.served), seen.present)
    assert sorted(np.round(found, 7).tolist()) == sorted(np.round(seen.visits, 7).tolist())
    assert np.repeat(counts[SERVED_BATCH][0], counts[SERVED_BATCH][1].astype(int)).tolist() == sorted(seen.served)
    assert np.dot(*counts[NUMBER]) == pytest.approx(seen.area)
    assert counts[NUMBER][1].sum() == pytest.approx(until * queue.replicas)
    alone = queue.replicas == 1 and not clients  # Then the empty batches count too.
    assert engine.state.intake.offered == (sum(times <= until) if alone else seen.routes.count(state.WATCHED))


def test_a_level_is_judged_once_the_instant_is_over():
    queue = bq.Queue(bq.Renewal(1.0), UNIT)
    engine = started(queue, {state.GAP: [1, 1, 5]}, present=1, arrival=1.0)
    visits(engine, floor=0)  # At 1, 2 and 3 someone comes just as another leaves.
    assert (engine.state.now, numbers(engine)) == (4, [0])
    engine = started(bq.Queue(bq.Renewal(0.5, 3), UNIT, 2, patience=0), arrival=0.25)
    visits(engine, ceiling=3, until=10)  # Those who find no server are gone in the instant that they come.
    assert engine.state.now == 10
    engine = started(bq.Queue(bq.Renewal(0.25), UNIT, replicas=2), turn=1, arrival=0.25)
    visits(engine, ceiling=2)
    assert (engine.state.now, numbers(engine)) == (1, [2, 2])


def test_a_run_stops_before_a_batch_and_goes_on_as_if_it_had_not():
    queue = bq.Queue(bq.Renewal(0.125, {0: 1, 1: 1, 3: 1}), UNIT, buffer=2, replicas=3, routing="least-loaded")
    whole, halting = started(queue), started(queue)
    found = []
    for nth in range(1, 20):
        found += visits(halting, nth=nth)
        assert (halting.state.intake.offered, halting.state.stream.bound) == (nth - 1, state.WATCHED)
        assert halting.state.stream.coming in (1, 3)
    assert found + visits(halting, nth=state.NEVER, quota=300) == visits(whole, quota=300)
    assert whole.state.intake.offered > whole.state.intake.entered < whole.state.intake.admitted


def test_a_steered_batch_sets_the_turn():
    engine = started(bq.Queue(bq.Renewal(0.125, 2), UNIT, replicas=4), {state.SIZE: [0, 2, 0, 1]}, turn=2)
    engine.state.stream.steered = True
    visits(engine, quota=3)
    assert numbers(engine) == [2, 1, 0, 0]


@pytest.mark.parametrize(("patiences", "fates"), [([9, 0.5], "SAS"), ([0.5, 9], "AAS"), ([9, 9], "SSS")])
def test_a_probe_tells_who_abandons(patiences, fates):
    queue = bq.Queue(bq.Renewal(100.0, 2), UNIT, patience=bq.Exponential(mean=1))
    engine = started(queue, {state.PATIENCE: patiences}, present=1)
    engine.state.stream.mode = state.PROBING
    visits(engine)
    assert (engine.state.tagged, engine.state.leader) == (2, state.WAITS)
    seen = ""
    for left in (1, 0):
        before = engine.state.quitters
        visits(engine, quota=state.NEVER, goal=left)
        seen += "A" if engine.state.quitters > before else "S"
    assert {state.STAYED: "S", state.ABANDONED: "A"}[engine.state.leader] + seen == fates


def test_a_copy_goes_on_as_its_world_does():
    rule = bq.Batching(3, timeout=0.5)
    queue = bq.Queue(bq.Clients(900, 0.75), UNIT, 2, rule, replicas=3, patience=1.25)
    engine = started(queue)
    visits(engine, until=7.3)
    copy_world(engine.world, engine.copy)
    ahead = visits(engine, until=20)
    copy_world(engine.copy, engine.world)
    assert visits(engine, until=20) == ahead != []


def test_no_table_grows_with_the_run():
    clients, law = bq.Clients(100, bq.Exponential(mean=8)), bq.Exponential(mean=1)
    engine = started(bq.Queue(clients, law, replicas=7, routing="random", patience=law, catastrophe_rate=0.1))
    before = list(map(len, engine.world))
    visits(engine, quota=10_000)
    assert list(map(len, engine.world)) == before
    assert engine.state.highest <= 100


def test_tables_grow_to_hold_everyone():
    patience, servers, present = bq.Empirical([0.5, 9]), 300, 1000
    engine = started(
        bq.Queue(bq.Renewal(99), UNIT, servers, replicas=3, patience=patience), present=present, arrival=99
    )
    served = visits(engine, until=5)
    assert len(served) + engine.state.totals.abandoned == 3 * present
    assert engine.state.totals.abandoned == pytest.approx(3 * (present - servers) / 2, rel=0.1)
