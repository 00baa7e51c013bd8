"""Replicas and renewal arrivals, against a chain of all the replicas and against closed forms."""

import math
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import spsolve

import bulkq as bq
from bulkq.solvers.reduction import reduced
from bulkq.solvers.registry import Ask, candidates, obstacles
from tests.support.oracle import _balance, flow

UNIT = bq.Exponential(mean=1.0)
BURSTY = ([[-4.3, 0.3], [0.2, -0.8]], [[3.5, 0.5], [0.1, 0.5]])
COUNTS = np.arange(3)


class Fleet:
    """Every replica of M/M/1/K at once. A state is (the count at each, whose turn it is, the arrival phase).

    Replica 0 is watched. `d0` and `d1` are per unit of the pace, which a schedule sets.
    """

    def __init__(self, queue, d0, d1, sizes):
        self.queue, self.d0, self.d1, self.sizes = queue, np.array(d0), np.array(d1), sizes
        self.top, count = queue.buffer + 1, queue.replicas
        self.states = list(product(product(range(self.top + 1), repeat=count), range(count), range(len(self.d0))))
        self.index = {state: place for place, state in enumerate(self.states)}
        self.number = np.array([counts[0] for counts, _, _ in self.states])
        self.busy = np.array([np.count_nonzero(counts) for counts, _, _ in self.states])
        self.leaving, self.here, self.elsewhere = np.zeros((3, len(self.states), len(self.states)))
        self.offered, self.lost = np.zeros((2, len(self.states)))
        for source, state in enumerate(self.states):
            self._explore(source, *state)

    def _explore(self, source, counts, turn, phase):
        queue, count = self.queue, self.queue.replicas

        def target(replica, present, turn=turn, phase=phase):
            return self.index[(*counts[:replica], present, *counts[replica + 1 :]), turn, phase]

        for replica in np.flatnonzero(counts):
            self.leaving[source, target(replica, counts[replica] - 1)] += 1.0
            self.leaving[source, target(replica, 0)] += queue.catastrophe_rate
        chosen = {turn: 1.0} if queue.routing == "round-robin" else dict.fromkeys(range(count), 1 / count)
        for after in range(len(self.d0)):
            self.elsewhere[source, target(0, counts[0], turn, after)] += self.d0[phase, after] * (after != phase)
            for (size, chance), (replica, share) in product(self.sizes.items(), chosen.items()):
                rate, present = self.d1[phase, after] * chance * share, min(counts[replica] + size, self.top)
                moves = self.here if not replica and size else self.elsewhere
                moves[source, target(replica, present, (turn + (size > 0)) % count, after)] += rate
                self.offered[source] += rate * size
                self.lost[source] += rate * (counts[replica] + size - present)

    def generator(self, pace=1.0):
        rates = self.leaving + pace * (self.here + self.elsewhere)
        return sparse.csr_array(rates - np.diag(rates.sum(axis=1)))

    def start(self, present):
        phases = _balance(sparse.csr_array(self.d0 + self.d1))
        law = np.array([phases[phase] * (set(counts) == {present}) for counts, _, phase in self.states])
        return law / law.sum()

    def counts(self, law):
        return np.bincount(self.number, law)

    def time_until(self, law, ended):
        inside = ~ended
        return law[inside] @ spsolve(sparse.csc_array(-self.generator()[inside][:, inside]), np.ones(inside.sum()))


ERLANG = ([[-5.0, 5.0], [0.0, -5.0]], [[0.0, 0.0], [5.0, 0.0]])
MIXED = {0: 0.2, 1: 0.5, 3: 0.3}
STREAMS = {
    "poisson": (bq.Poisson(2.0), [[-2.0]], [[2.0]], {1: 1.0}),
    "empty batches": (bq.Poisson(2.0, MIXED), [[-2.0]], [[2.0]], MIXED),
    "scipy sizes": (bq.Poisson(2.0, stats.binom(2, 0.5)), [[-2.0]], [[2.0]], {0: 0.25, 1: 0.5, 2: 0.25}),
    "bursts": (bq.MarkovArrivals(*BURSTY, batch=MIXED), *BURSTY, MIXED),
    "by size": (
        bq.MarkovArrivals(BURSTY[0], dict.fromkeys((1, 2), np.array(BURSTY[1]) / 2)),
        *BURSTY,
        {1: 0.5, 2: 0.5},
    ),
    "renewal": (bq.Renewal(bq.Erlang(2, 0.4), 2), *ERLANG, {2: 1.0}),
}


@pytest.fixture(scope="module", params=product(STREAMS, ["random", "round-robin"]), ids=" ".join)
def fleet(request):
    (arrivals, *matrices), routing = STREAMS[request.param[0]], request.param[1]
    poisson = isinstance(arrivals, bq.Poisson)
    parts = {"replicas": 3 if poisson else 2, "routing": routing, "catastrophe_rate": 0.1 * poisson}
    return Fleet(bq.Queue(arrivals, UNIT, buffer=1, **parts), *matrices)


def test_the_long_run_is_that_of_the_whole_fleet(fleet):
    result, law = bq.steady(fleet.queue), _balance(fleet.generator())
    assert result.queue is fleet.queue
    assert result.number.pmf(COUNTS) == pytest.approx(fleet.counts(law), abs=result.error + 1e-14)
    assert result.throughput == pytest.approx(law @ fleet.busy, rel=1e-12)
    assert result.utilization == pytest.approx(law @ fleet.busy / fleet.queue.replicas, rel=1e-12)
    assert result.loss == pytest.approx(law @ fleet.lost / (law @ fleet.offered), rel=1e-12)


def test_so_is_the_course_over_time(fleet):
    result = bq.transient(fleet.queue, [1.5, 0.4], initial=2)
    for moment in result:
        law = flow(fleet.start(2), fleet.generator(), moment.times)
        assert moment.number.pmf(COUNTS) == pytest.approx(fleet.counts(law), abs=result.error + 1e-14)
        assert moment.throughput == pytest.approx(law @ fleet.busy, rel=1e-9)
        assert moment.loss == pytest.approx(law @ fleet.lost / (law @ fleet.offered), rel=1e-9)


def test_so_are_passages_and_settling(fleet):
    for initial, level, ended in ((2, 0, fleet.number == 0), (0, 2, fleet.number == 2)):
        mean = fleet.time_until(fleet.start(initial), ended)
        assert bq.first_passage(fleet.queue, initial, level).mean() == pytest.approx(mean, rel=1e-10)
    law = flow(fleet.start(2), fleet.generator(), float(bq.settling_time(fleet.queue, 2)))
    assert np.abs(fleet.counts(law - _balance(fleet.generator()))).sum() / 2 == pytest.approx(0.01, rel=1e-6)


def test_so_is_a_busy_period(fleet):
    opening = (_balance(fleet.generator()) * (fleet.number == 0)) @ fleet.here * (fleet.number > 0)
    mean = fleet.time_until(opening / opening.sum(), fleet.number == 0)
    assert bq.busy_period(fleet.queue).duration.mean() == pytest.approx(mean, rel=1e-10)


def test_batches_are_numbered_at_the_replica_that_is_watched(fleet):
    law = fleet.start(1) @ fleet.here
    between = fleet.generator().toarray() - fleet.here
    for n in (1, 2, 3):
        spent = np.linalg.solve(-between.T, law / law.sum())
        found, law = spent * fleet.here.sum(axis=1), spent @ fleet.here
        assert bq.at_arrival(fleet.queue, n, 1).number.pmf(COUNTS) == pytest.approx(fleet.counts(found), abs=1e-10)


@pytest.mark.parametrize("routing", ["random", "round-robin"])
@pytest.mark.parametrize("period", [None, 3.0])
def test_a_schedule(routing, period):
    arrivals = bq.Poisson(bq.Schedule({0: 5.0, 1: 1.0, 2: 0.0}, period), MIXED)
    queue = bq.Queue(arrivals, UNIT, buffer=1, replicas=3, routing=routing, catastrophe_rate=0.1)
    fleet = Fleet(queue, [[-1.0]], [[1.0]], MIXED)
    generators = {rate: fleet.generator(rate) for rate in (5.0, 1.0, 0.0)}

    def at(time):
        law = fleet.start(1)
        for start, end, rate in arrivals.rate.pieces(0.0, time):
            law = flow(law, generators[rate], end - start)
        return law

    for moment in bq.transient(queue, [0.5, 2.5, 4.5], initial=1):
        law = at(moment.times)
        assert moment.number.pmf(COUNTS) == pytest.approx(fleet.counts(law), abs=1e-10)
        assert moment.loss == pytest.approx(law @ fleet.lost / (law @ fleet.offered), abs=1e-9)
    late = fleet.counts(at(46.5))
    assert bq.transient(queue, 3e6 + 1.5, initial=1).number.pmf(COUNTS) == pytest.approx(late, abs=1e-9)
    if period:
        assert bq.steady(queue, times=1.5).number.pmf(COUNTS) == pytest.approx(late, abs=1e-9)
    else:
        assert fleet.counts(at(float(bq.settling_time(queue, 1))))[0] == pytest.approx(0.99, abs=1e-8)


def test_a_schedule_in_turn_ends_as_its_last_rate_does():
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 9.0, 2: 2.0})), UNIT, replicas=4)
    settled = bq.steady(replace(queue, arrivals=bq.Poisson(2.0)))
    late = bq.transient(queue, 1e9)
    assert late.number.pmf(COUNTS) == pytest.approx(settled.number.pmf(COUNTS), abs=1e-10)
    assert late.wait.sf(1.0) == pytest.approx(settled.wait.sf(1.0), abs=1e-8)


@pytest.mark.parametrize("method", ["markov", "embedded"])
@pytest.mark.parametrize(("replicas", "phases"), [(3, 1), (1, 5), (4, 3)])
def test_the_sojourn_of_gi_m_1_is_exponential(method, replicas, phases):
    """Its rate is 1 - σ, where σ is the transform of a gap at that rate."""
    queue, order = bq.Queue(bq.Renewal(bq.Erlang(phases, 1.25 / replicas)), UNIT, replicas=replicas), replicas * phases
    rate = optimize.brentq(lambda s: (1 + 1.25 * s / order) ** -order - (1 - s), 0.01, 1, xtol=1e-15)
    result = bq.steady(queue, method=method)
    assert result.sojourn.sf(2.0) == pytest.approx(math.exp(-2 * rate), abs=1e-8)
    assert result.number.pmf(0) == pytest.approx(0.2, abs=1e-12)


def test_exponential_gaps_and_random_routing_keep_the_methods_of_poisson_arrivals():
    queue = bq.Queue(bq.Renewal(stats.expon(scale=0.5)), bq.Deterministic(1.0), replicas=4, routing="random")
    assert bq.busy_period(queue).customers.mean() == pytest.approx(2.0)
    assert bq.steady(replace(queue, servers=math.inf)).number.pmf(0) == pytest.approx(math.exp(-0.5))
    slots = replace(queue, arrivals=bq.Bernoulli(0.8), service=bq.Deterministic(2))
    assert bq.transient(slots, 1.0).number.pmf(1) == pytest.approx(0.2)


def test_even_spacing_on_a_lattice():
    """Each replica gets 3 every 4 time units, and serves them two at a time in 2."""
    result = bq.steady(bq.Queue(bq.Renewal(1.0, 3), bq.Deterministic(2), servers=2, replicas=2, buffer=1))
    assert (result.loss, result.throughput, result.utilization) == pytest.approx((1 / 3, 2.0, 1.0))
    result = bq.steady(bq.Queue(bq.Renewal(0.5), bq.Deterministic(3), servers=4, replicas=2))
    assert (result.number.pmf(3), result.sojourn.mean(), result.throughput) == pytest.approx((1.0, 3.0, 2.0))
    # Geo/D/1, whose mean wait is ρ (D - 1) / (2 (1 - ρ)) slots.
    result = bq.steady(bq.Queue(bq.Renewal(0.5), bq.Deterministic(1.5), replicas=4, routing="random"))
    assert result.wait.mean() == pytest.approx(1.5)


def test_four_batch_servers_in_turn():
    times = {1: 2.838, 2: 3.35, 4: 4.191, 8: 5.979, 16: 9.266, 32: 15.664}
    result = bq.steady(bq.Queue(bq.Poisson(4.8), bq.BySize(times), batching=bq.Batching(32, timeout=5), replicas=4))
    assert result.sojourn.ppf(0.99) == pytest.approx(12.29, rel=0.01)
    assert result.throughput == pytest.approx(4.8, rel=1e-5)


@pytest.mark.parametrize(
    "queue",
    [
        bq.Queue(bq.Poisson(3.0), stats.lognorm(0.5), batching=bq.Batching(4, timeout=1), replicas=3),
        bq.Queue(bq.Renewal(bq.Erlang(2, 0.4), MIXED), bq.Deterministic(1), servers=3, replicas=2),
        bq.Queue(bq.Renewal(0.5, {1: 1, 3: 1}), bq.Empirical([1, 2]), batching=bq.Batching(3, 2), buffer=3, replicas=2),
        bq.Queue(bq.Poisson(bq.Schedule({0: 4, 5: 0.5}, 10)), UNIT, buffer=4, replicas=3),
    ],
)
def test_the_simulator_agrees(queue):
    exact, run = bq.steady(queue), bq.simulate(queue, 200_000, seed=1)
    assert exact.number.mean() == pytest.approx(run.number.mean(), rel=0.02)
    assert exact.sojourn.mean() == pytest.approx(run.sojourn.mean(), rel=0.02)
    assert exact.throughput == pytest.approx(run.throughput, rel=0.01)


def test_a_result_pickles():
    result = bq.transient(bq.Queue(bq.Poisson(bq.Schedule({0: 4, 1: 1})), UNIT, replicas=2), [0.5, 2.0])
    copy = pickle.loads(pickle.dumps(result))
    assert copy.queue == result.queue
    assert copy.throughput == pytest.approx(result.throughput)
    assert copy.wait.mean() == pytest.approx(result.wait.mean())


ALTERNATING = bq.MarkovArrivals(-np.eye(2), [[0, 1], [1, 0]])


@pytest.mark.parametrize(
    ("question", "parts", "reason"),
    [
        ("steady", {"servers": math.inf}, "replicas take turns"),
        ("steady", {"routing": "least-loaded"}, "the least loaded replica is chosen"),
        ("steady", {"arrivals": bq.Bernoulli(0.2)}, "replicas take turns and arrivals are Bernoulli"),
        ("steady", {"arrivals": bq.Clients(4, UNIT), "routing": "random"}, "at random and arrivals come from a closed"),
        ("steady", {"arrivals": bq.Renewal(0.7)}, "replicas take turns and the gaps between arrivals are not of phase"),
        ("steady", {"arrivals": bq.Renewal(1.5), "replicas": 1}, "the gaps between arrivals are not of phase type"),
        ("steady", {"arrivals": bq.Renewal(0.5), "batching": bq.Batching(2, 0)}, "gaps between arrivals"),
        ("steady", {"arrivals": bq.Renewal(0.5, MIXED)}, "gaps between arrivals"),
        ("transient", {"arrivals": bq.Renewal(1.0), "replicas": 1}, "service is not of phase type"),
        ("steady", {"arrivals": ALTERNATING}, "replicas take turns and arrivals are Markovian"),
        ("busy_period", {"arrivals": bq.MarkovArrivals(*BURSTY, batch=3), "service": UNIT}, "replicas take turns"),
        ("busy_period", {}, "branching: replicas take turns"),
        ("busy_period", {"arrivals": bq.Renewal(bq.Erlang(2, 2.0)), "replicas": 1}, "arrivals are a renewal process"),
    ],
)
def test_a_refusal_is_in_the_terms_of_the_model_as_given(question, parts, reason):
    queue = bq.Queue(**{"arrivals": bq.Poisson(1.0), "service": bq.Deterministic(1), "replicas": 2} | parts)
    assert reason in obstacles(question, queue, Ask())
    with pytest.raises(bq.UnsupportedError, match=reason):
        candidates(question, queue, Ask(), "auto")


@pytest.mark.parametrize("parts", [{"replicas": 10**9}, {"arrivals": bq.Renewal(bq.Erlang(10**9, 2.0))}])
def test_too_many_phases_are_refused_before_they_are_built(parts):
    queue = bq.Queue(**{"arrivals": bq.Poisson(0.5), "service": UNIT} | parts)
    assert "of 1,000,000,000 " in obstacles("steady", queue, Ask())
    with pytest.raises(bq.LimitError, match="of 1,000,000,000 "):
        bq.steady(queue)


def test_a_limit_says_where_the_phases_come_from():
    with bq.allow(states=20), pytest.raises(bq.LimitError, match="a phase for each of 30 replicas"):
        bq.steady(bq.Queue(bq.Poisson(24), UNIT, replicas=30))


@pytest.mark.parametrize("routing", ["random", "round-robin"])
def test_whole_requests_pack_in_the_order_that_a_replica_sees(routing):
    """Runs of small and of large requests fill more seats once they are mixed, here enough to keep up."""
    runs = bq.MarkovArrivals(-np.eye(2), {1: [[0.8, 0.2], [0, 0]], 3: [[0, 0], [0.2, 0.8]]})
    alone = bq.Queue(runs, bq.Deterministic(1.68), batching=bq.Batching(4, split=False))
    queue = replace(alone, service=bq.Deterministic(5 * 1.68), replicas=5, routing=routing)
    assert alone.load > 1 > queue.load
    assert queue.load == pytest.approx(reduced("steady", queue).load, rel=1e-12)
    assert bq.steady(queue).throughput == pytest.approx(2)


@pytest.mark.parametrize("batch", [{1: 1, 3: 1}, 2])
def test_a_service_that_starts_just_before_the_turn_sees_all_its_arrivals(batch):
    """With many phases, how many can come in one service depends on the phase by a whole batch."""
    result = bq.steady(bq.Queue(bq.Poisson(0.4 * 48, batch), bq.Deterministic(1), replicas=48), method="embedded")
    assert result.number.pmf(0) == pytest.approx(0.2, abs=1e-13)


def test_many_fixed_servers_in_turn_need_no_phases():
    few, many = (bq.Queue(bq.Poisson(0.99 * count), bq.Deterministic(1), replicas=count) for count in (8, 400))
    assert bq.steady(few).method == "embedded"
    result, pool = bq.steady(many, method="any"), bq.steady(replace(many, replicas=1, servers=400))
    assert result.method == "crommelin"
    assert result.wait.mean() == pytest.approx(pool.wait.mean(), rel=1e-12)
    with bq.allow(operations=2e10), pytest.raises(bq.LimitError):
        bq.steady(many, method="embedded")
