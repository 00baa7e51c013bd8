import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import bulkq as bq
from bulkq.jit.kernel import interpreting
from bulkq.simulation import state
from bulkq.simulation.engine import Engine
from bulkq.simulation.kernels import clock, leaving, loop, passing, replicating, worlds
from bulkq.simulation.records import columns
from bulkq.simulation.sources import recorded
from tests.simulation.test_simulation import LONG_RUN, ONE, OVER_TIME, SURE


def replaying(queue, times, sizes):
    engine = Engine(queue, recorded(np.array(times, float), np.array(sizes, float)), np.random.default_rng(0), 100)
    engine.rules.draining, engine.state.batch = True, 0
    return engine


def visits_in(table, rows):
    seen = columns(table, 0, rows)
    return list(zip(seen.wait, seen.sojourn, seen.weight, strict=True))


def run(engine, until=math.inf):
    """The (wait, sojourn, count) of the groups that depart by then."""
    found, engine.state.until = [], until
    engine.advance(lambda *taken: found.extend(visits_in(*taken)))
    return found


def line(engine):
    """The indices of the waiting groups, which must be linked both ways."""
    groups, chain = engine.world.groups, engine.world.stations[0].line
    indices, index = [], chain.first
    while index:
        assert groups[index].ahead == (indices[-1] if indices else state.NOBODY)
        indices.append(index)
        index = groups[index].behind
    assert chain.last == (indices[-1] if indices else state.NOBODY)
    assert chain.count == sum(groups[index].count for index in indices)
    return indices


def give_up(engine, place, count):
    """So many of the group at this place in the line leave unserved."""
    visits, now, station, groups = engine.tend().visits, engine.state, engine.world.stations[0], engine.world.groups
    with interpreting(math.inf):
        clock.unsettle(now, station)
        index = leaving.leave_line(now, station, groups, line(engine)[place], count)
        leaving.depart(engine.run, now, station, groups[index], index, visits[0], now.now)
    return visits_in(visits, engine.run.logged)


def test_customers_leave_from_within_the_line():
    engine = replaying(bq.Queue(bq.Poisson(1), bq.Deterministic(10)), [0, 1, 2, 3, 4], [1, 1, 3, 1, 1])
    assert run(engine, 5) == []  # The first is in service, and has no sojourn yet.
    assert give_up(engine, 1, 2) == [(3, 3, 2)]
    assert give_up(engine, 2, 1) == [(2, 2, 1)]
    assert engine.world.stations[0].number == 4
    assert run(engine) == [(0, 10, 1), (9, 19, 1), (18, 28, 1), (26, 36, 1)]


def test_the_oldest_timer_passes_to_whoever_is_left():
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(1), batching=bq.Batching(5, timeout=10))
    engine = replaying(queue, [0, 3], [1, 2])
    run(engine, 4)
    give_up(engine, 0, 1)
    assert run(engine) == [(10, 11, 2)]


def test_the_line_keeps_its_order_whoever_leaves():
    rng = np.random.default_rng(1)
    sizes = rng.integers(1, 4, 30)
    engine = replaying(bq.Queue(bq.Poisson(1), ONE, batching=bq.Batching(999, min=999)), range(31), [*sizes, 1])
    run(engine, 29.5)
    expected = [[time, size] for time, size in enumerate(sizes)]
    while expected:
        place = int(rng.integers(len(expected)))
        count = int(rng.integers(expected[place][1])) + 1
        assert give_up(engine, place, count) == [(*[29.5 - expected[place][0]] * 2, count)]
        expected[place][1] -= count
        expected = [group for group in expected if group[1]]
        groups = engine.world.groups
        assert [[groups[index].arrival, groups[index].count] for index in line(engine)] == expected
    assert (engine.state.groups, engine.state.highest) == (0, 31)  # Spare groups were used again.


def test_work_follows_batches_and_not_customers():
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(1), batching=bq.Batching(4 * 10**5))
    assert run(replaying(queue, [0, 0.5], [5 * 10**5, 2 * 10**5])) == [(0, 1, 4e5), (1, 2, 1e5), (0.5, 1.5, 2e5)]


def test_a_batch_with_a_fixed_patience_stays_one_group():
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(1), batching=bq.Batching(1000), patience=2.5)
    engine = replaying(queue, [0], [5000])
    assert run(engine) == [(0, 1, 1000), (1, 2, 1000), (2, 3, 1000)]
    assert (engine.state.totals.abandoned, engine.state.highest) == (2000, 2)


@pytest.mark.parametrize("name", LONG_RUN | OVER_TIME)
def test_plain_python_gives_what_compiled_kernels_do(name, monkeypatch):
    def figures():
        result = bq.simulate((LONG_RUN | OVER_TIME)[name], times=[0.3, 1.5], initial=1, replications=3, seed=3)
        return [*result.number.mean(), *result.throughput, *result.loss, result.wait[0].mean()]

    compiled = figures()
    monkeypatch.setattr(replicating.replicate, "_compiled", lambda *_: pytest.fail("the interpreter gave up"))
    with interpreting(math.inf):
        assert figures() == pytest.approx(compiled)


@pytest.mark.parametrize("routing", ["round-robin", "random", "least-loaded"])
@pytest.mark.parametrize("arrivals", [bq.Renewal(0.5, {1: 1, 3: 1}), bq.Clients(12, ONE)])
def test_plain_python_follows_every_part_of_the_model(arrivals, routing, monkeypatch):
    rule = bq.Batching(4, timeout=0.5, join=routing == "random", split=routing == "least-loaded")
    queue = bq.Queue(arrivals, ONE, 1, rule, 2, catastrophe_rate=0.1, replicas=2, routing=routing, patience=ONE)

    def figures():
        result = bq.simulate(queue, 150, seed=1)
        return [result.number.mean(), result.sojourn.mean(), result.loss, result.abandonment]

    compiled = figures()
    for function in (loop.advance, worlds.begin, clock.catch_up):
        monkeypatch.setattr(function, "_compiled", lambda *_: pytest.fail("the interpreter gave up"))
    with interpreting(math.inf):
        assert figures() == pytest.approx(compiled)


def test_a_run_that_outlasts_the_interpreter_goes_on_compiled():
    log = SimpleNamespace(times=np.arange(300) * 0.7, sizes=np.arange(300) % 4)
    with interpreting(30_000):
        mixed = bq.replay(log, LONG_RUN["join"], seed=1)
    assert mixed.sojourn.mean() == pytest.approx(bq.replay(log, LONG_RUN["join"], seed=1).sojourn.mean())


def test_no_field_is_hidden_by_numpy():
    kinds = [
        kind for module in (state, replicating, passing) for kind in vars(module).values() if isinstance(kind, type)
    ]
    records = [kind for kind in kinds if kind.__module__.startswith("bulkq.") and not issubclass(kind, tuple)]
    names = {name for kind in records for name in kind.__annotations__}
    assert names >= {"deadline", "picked_wait"}
    assert not names & set(dir(np.void))


def test_services_that_outlast_the_run_have_their_sojourns():
    queue = bq.Queue(bq.Poisson(1000), bq.Exponential(mean=100), servers=math.inf)
    low, high = bq.simulate(queue, 5000, seed=1).sojourn.interval("mean", confidence=SURE)
    assert 85 < low < 100 < high < 115


def test_a_catastrophe_between_slots_does_not_cut_the_free_timer_short():
    batching = bq.Batching(100, timeout=3, timer="free")
    queue = bq.Queue(bq.Bernoulli(1.0), bq.Deterministic(1), batching=batching, catastrophe_rate=0.1)
    assert bq.simulate(queue, 5000, seed=1).at_service_start.pmf(4) == 1


def test_results_pickle_before_their_fields_are_made():
    queue = LONG_RUN["bursts"]
    for result in (bq.simulate(queue, 2000, seed=1), bq.simulate(queue, times=[1, 2], replications=50, seed=1)):
        loaded = pickle.loads(pickle.dumps(result))
        assert np.array_equal(loaded.wait.mean(), result.wait.mean())
        assert np.array_equal(loaded.throughput, result.throughput)
