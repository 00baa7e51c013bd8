"""Questions about time at their extremes: far tails, far times, refusals, threads and interruptions."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq import progress
from bulkq.chains.state_vector import StateVector
from bulkq.chains.transient import periodic, uniformization
from bulkq.solvers.markov import generator as system
from bulkq.solvers.markov import service_process
from bulkq.solvers.markov.passage import busy_period
from tests.support.oracle import Oracle
from tools.sweep_over_time import check_over_time, draw
from tools.trials import Trial

UNIT = bq.Exponential(mean=1.0)
TRIPLES = bq.Queue(bq.Poisson(0.3, 3), UNIT)


def six_digits(found, truth):
    truth = np.asarray(truth, dtype=float)
    wanted = truth >= 1e-30
    assert truth[wanted].min() < 1e-26
    assert np.asarray(found)[wanted] == pytest.approx(truth[wanted], rel=1e-6, abs=0)


def exact_law(oracle, time):
    """The oracle's chain by Taylor's series at 80 digits, where it may cancel as it likes."""
    with localcontext(prec=80):
        rates = oracle.matrix().tocoo()
        speeds = np.array([Decimal(rate) * time for rate in rates.data])
        term = total = np.array([Decimal(chance) for chance in oracle.start])
        for order in range(1, 90):
            flows, term = term[rates.row] * speeds / order, term * 0
            np.subtract.at(term, rates.row, flows)
            np.add.at(term, rates.col, flows)
            total = total + term
        return total.astype(float)


@pytest.mark.parametrize(
    "queue",
    [
        bq.Queue(bq.Poisson(0.5, {1: 3, 2: 1}), UNIT, batching=bq.Batching(4, min=1)),
        bq.Queue(bq.Poisson(0.5), bq.Erlang(2, mean=2.0), batching=bq.Batching(2, min=0)),
        bq.Queue(bq.Poisson(0.5), UNIT, servers=2, buffer=27),
    ],
)
def test_tails_keep_six_digits(queue):
    oracle = Oracle(queue, 2, 62)
    law, result = exact_law(oracle, 2), bq.transient(queue, 2.0, 2, tail=1e-30)
    for name in ("number", "waiting"):
        truth = getattr(oracle, name)(law)
        six_digits(getattr(result, name).pmf(np.arange(len(truth))), truth)
        six_digits(getattr(result, name).sf(np.arange(len(truth)) - 1), truth[::-1].cumsum()[::-1])
    assert result.loss == pytest.approx(oracle.loss(law), rel=1e-6, abs=0)


def test_tails_of_infinite_servers_keep_six_digits():
    counts, stay = np.arange(600), np.exp(-0.7)
    truth = np.convolve(stats.poisson.pmf(counts, 300 * (1 - stay)), stats.binom.pmf(counts, 100, stay))[:600]
    six_digits(bq.transient(bq.Queue(bq.Poisson(300.0), UNIT, np.inf), 0.7, 100, tail=1e-30).number.pmf(counts), truth)


def test_tails_of_a_long_batch_law_keep_six_digits():
    # Service all but stands still, so this is a Poisson sum of geometric batches.
    queue, counts = bq.Queue(bq.Poisson(0.01, stats.geom(0.01)), bq.Exponential(rate=1e-12)), np.arange(100, 7000, 100)
    batches = np.arange(1, 40)[:, None]
    truth = (stats.poisson.pmf(batches, 0.01) * stats.nbinom.pmf(counts - batches, batches, 0.01)).sum(axis=0)
    six_digits(bq.transient(queue, 1.0, tail=1e-30).number.pmf(counts), truth)


@pytest.mark.parametrize("tail", [1e-30, 1e-60])
def test_tails_reach_further_than_the_usual_count_of_events(tail):
    result, counts = bq.transient(bq.Queue(bq.Poisson(0.5), UNIT), [1e-7, 40.0], 500, tail=tail), np.arange(300, 620)
    six_digits(result.number.pmf(counts)[1], stats.skellam.pmf(counts - 500, 20, 40))


def test_tails_settle_too():
    result = bq.transient(bq.Queue(bq.Poisson(0.5), UNIT, buffer=95), 1e12, 40, tail=1e-30)
    six_digits(result.number.pmf(np.arange(97)), 0.5 ** np.arange(1, 98))
    assert result.loss == pytest.approx(0.5**97, rel=1e-6, abs=0)


@pytest.mark.parametrize("queue", [TRIPLES, bq.Queue(bq.Poisson(0.4, 3), UNIT, buffer=500)])
def test_a_settled_queue_takes_no_more_work_for_a_later_time(queue):
    def stretches(time):
        reports = []
        with progress.listen(lambda label, _: reports.append(label)):
            assert bq.transient(queue, time, 5).number.mean() == pytest.approx(bq.steady(queue).number.mean())
        return reports.count("following the queue over time")

    assert stretches(1e9) == stretches(1e12) == stretches(1e300)


def test_a_grid_that_starts_far_from_0_gives_the_same_values():
    queue, times, counts = bq.Queue(bq.Poisson(0.33, 3), UNIT), np.linspace(0, 4e4, 41), np.arange(3000)
    whole, late = bq.transient(queue, times, 700), bq.transient(queue, times[-3:], 700)
    assert np.abs(whole.number.cdf(counts)[-3:] - late.number.cdf(counts)).max() <= whole.error + late.error


def test_a_long_way_down_is_the_hitting_time_of_a_free_walk():
    time, points = bq.first_passage(bq.Queue(bq.Poisson(0.75), UNIT), 50_000, 0), np.linspace(1.9e5, 2.1e5, 9)
    truth = 50_000 / points * stats.skellam.pmf(50_000, points, 0.75 * points)
    assert time.pdf(points) == pytest.approx(truth, abs=1e-11)
    assert time.cdf(1e5) == 0


def test_a_backlog_settles_when_its_distance_says_so():
    queue, counts = bq.Queue(bq.Poisson(0.5), UNIT), np.arange(4000)
    law = bq.transient(queue, bq.settling_time(queue, 3000), 3000, tail=1e-8).number.pmf(counts)
    assert np.abs(law - 0.5 ** (counts + 1)).sum() / 2 == pytest.approx(0.01, abs=1e-9)


def test_long_stretches_of_a_cycle_are_averaged_from_their_ends(monkeypatch):
    queue, counts = bq.Queue(bq.Poisson(bq.Schedule({0: 0.5, 3000: 1.5}, period=5000)), UNIT), np.arange(3000)
    quick = bq.steady(queue)
    monkeypatch.setattr(periodic, "_long_average", lambda *_: None)
    slow = bq.steady(queue)
    assert np.abs(quick.number.cdf(counts) - slow.number.cdf(counts)).max() <= quick.error
    assert quick.utilization == pytest.approx(0.9, abs=1e-10)


RUSH = bq.Queue(bq.Poisson(bq.Schedule({0: 10, 28_800: 20, 39_600: 10}, period=86_400), 20), bq.Exponential(rate=300))


@pytest.mark.parametrize(
    "question",
    [
        lambda: bq.transient(RUSH, 7 * 86_400),
        lambda: bq.steady(RUSH),
        lambda: bq.settling_time(bq.Queue(bq.Poisson(0.001, 500), UNIT), 10**9),
        lambda: bq.first_passage(bq.Queue(bq.Poisson(2.0), UNIT), 10**9, 0, method="markov"),
        lambda: bq.first_passage(bq.Queue(bq.Poisson(0.999 / 500, 500), UNIT), 10**6, 0).sf(1e12),
    ],
)
def test_too_much_is_refused_before_the_first_step(monkeypatch, question):
    monkeypatch.delattr(uniformization.Uniformization, "advance")
    with bq.allow(operations=1e10), pytest.raises(bq.LimitError, match="raise the limit"):
        question()


def test_a_week_of_rush_hours_is_within_reach():
    queue = bq.Queue(bq.Poisson(bq.Schedule({0: 20, 28_800: 40, 39_600: 20}, period=86_400)), bq.Exponential(rate=30))
    # Each rush starts from a mean of 2 and adds 10 a second, and the server is idle for 2 services in all.
    first, last = bq.transient(queue, [39_600, 7 * 86_400 + 39_600]).number.mean()
    assert last == pytest.approx(first, rel=1e-9)
    assert first == pytest.approx(108_004, abs=1e-5)


def test_extreme_queues_get_sound_answers_or_clear_refusals():
    trials = {seed: Trial() for seed in range(20, 45)}
    with bq.allow(operations=3e8, states=1e6, memory=2e8):
        for seed, trial in trials.items():
            check_over_time(trial, draw(seed))
    assert not {seed: trial.faults for seed, trial in trials.items() if trial.faults}
    assert sum(bool(trial.refusals) for trial in trials.values()) <= 16  # Of 25, as the limits are so low.


@pytest.mark.parametrize(("least", "buffer"), [(0, None), (3, 7), (1, 60)])
def test_a_wide_batch_server_lists_its_moves_as_a_narrow_one_does(monkeypatch, least, buffer):
    service = bq.PhaseType([0.3, 0.7], [[-2, 1], [0.5, -1]])
    queue = bq.Queue(bq.Poisson(1.0, 2), service, batching=bq.Batching(20, min=least), buffer=buffer)
    quick = system.System(queue).service_moves
    monkeypatch.setattr(service_process.BatchServer, "listed", lambda self: None)
    assert all(map(np.array_equal, quick, system.System(queue).service_moves))


def test_threads_may_share_lazy_results():
    def questions():
        passage, period = bq.first_passage(TRIPLES, 300, 0), bq.busy_period(TRIPLES, method="markov")
        customers, family = period.customers, bq.busy_period(TRIPLES, method="branching").customers
        course = bq.transient(TRIPLES, [10.0, 1e4], 200)
        laws = [passage, period.duration, customers, family, course.waiting, course.wait]
        return [lambda law=law, x=x: np.sum(law.sf(x)) for law in laws for x in (30, 3000, 300, 1000)]

    alone = [question() for question in questions()]
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda question: question(), questions())) == pytest.approx(alone, abs=1e-9)


@pytest.mark.parametrize(
    ("field", "owner", "name"), [("customers", busy_period, "_admit"), ("duration", StateVector, "trimmed")]
)
def test_an_interrupted_law_can_be_asked_again(monkeypatch, field, owner, name):
    law, fresh = (getattr(bq.busy_period(TRIPLES, method="markov"), field) for _ in range(2))
    real, calls = getattr(owner, name), iter(range(10**6))

    def interrupted(*arguments):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        law.sf(90)
    assert law.sf([9, 90]) == pytest.approx(fresh.sf([9, 90]), abs=1e-10)
