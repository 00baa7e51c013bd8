"""Exponential patience and think times, against a brute-force chain and closed forms."""

import math
import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import linalg, stats

import bulkq as bq
from bulkq.chains.mean_reversion import MeanReversion
from bulkq.chains.state_vector import StateVector
from bulkq.solvers.markov import scope
from tests.solvers.markov.test_markov import assert_agrees
from tests.support import impatient
from tests.support.impatient import ImpatientOracle
from tests.support.oracle import ROUNDING, _solve, flow

UNIT = bq.Exponential(mean=1.0)
TIMES = [0.0, 0.3, 2.0, 7.0]


def erlang_a(rate, servers, patience, **parts):
    return bq.Queue(bq.Poisson(rate), UNIT, servers, patience=bq.Exponential(mean=patience), **parts)


def solved(queue, laws, initial=0):
    """An oracle whose cap is out of reach of `laws(oracle)`, and those laws."""
    for cap in (60, 150, 400):
        oracle = ImpatientOracle(queue, initial, cap)
        found = laws(oracle)
        if max(map(oracle.edge, found)) < 1e-15:
            return oracle, found
    raise AssertionError("the oracle's cap is too low")


def assert_fates_agree(result, oracle, law):
    for name in {"wait", "batch_wait", "sojourn"} & set(result.fields):
        found, (abandonment, sf) = getattr(result, name), oracle.fate(law, name, TIMES)
        if sf is None:
            assert found.mass == 0
        else:
            assert abs(found.sf(TIMES) - sf).max() <= found.error + ROUNDING, name
        if name == "wait":
            assert result.abandonment == pytest.approx(abandonment, abs=1e-10)


def assert_epochs_agree(result, oracle, law):
    """Services are read off the moves: one starts whenever the servers take customers that they did not hold."""
    served, found = np.zeros(10), np.zeros(oracle.cap + 100)
    for move in oracle.moves:
        flux = law[move.source] * move.rate * (oracle.rate() if move.kind == "arrival" else 1)
        before, after = oracle.states[move.source], oracle.states[move.target]
        served[move.size if move.kind == "completion" else -1] += flux
        if move.kind in ("arrival", "completion"):
            starts = len(after.services) - len(before.services) + (move.kind == "completion")
            found[before.waiting + move.admitted - np.arange(starts)] += flux
        found[0] += flux * (move.kind == "catastrophe" and oracle.rule.min == 0)
    for name, truth in (("served_batch", served[:-1]), ("at_service_start", found)):
        if truth.any():
            counts = getattr(result, name)
            assert abs(counts.pmf(np.arange(len(truth))) - truth / truth.sum()).max() <= counts.error + ROUNDING, name


@pytest.mark.parametrize("seed", range(20))
def test_random_steady_states_match_the_oracle(seed):
    queue = impatient.level_dependent(np.random.default_rng([seed, 20]))
    oracle, [law] = solved(queue, lambda oracle: [oracle.stationary()])
    result = bq.steady(queue)
    assert_agrees(result, oracle, law)
    assert result.abandonment == pytest.approx(oracle.abandonment(law), rel=1e-9)
    assert_fates_agree(result, oracle, law)
    assert_epochs_agree(result, oracle, law)


@pytest.mark.parametrize("seed", range(12))
def test_random_transients_match_the_oracle(seed):
    rng = np.random.default_rng([seed, 21])
    queue, times = impatient.level_dependent(rng, steady=False), [0.0, rng.uniform(0.5, 6)]
    initial = impatient.initial(rng, queue)
    oracle, laws = solved(queue, lambda oracle: [oracle.at(time) for time in times], initial)
    for result, law in zip(bq.transient(queue, times, initial), laws, strict=True):
        assert_agrees(result, oracle, law)
        assert_fates_agree(result, oracle, law)


@pytest.mark.parametrize("seed", range(8))
def test_what_batches_find_matches_the_oracle(seed):
    rng = np.random.default_rng([seed, 22])
    queue = replace(impatient.models.queue(rng), patience=bq.Exponential(mean=rng.uniform(0.1, 2)))
    initial = impatient.initial(rng, queue)
    oracle, spent = solved(queue, lambda oracle: oracle.between_batches(6), initial)
    result, law = bq.at_arrival(queue, 6, initial), spent[-1] * oracle.arrivals().sum(axis=1)
    truth = oracle.number(law / law.sum())
    assert abs(result.number.pmf(np.arange(len(truth))) - truth).max() <= result.error + ROUNDING
    assert_fates_agree(result, oracle, spent[-1])


@pytest.mark.parametrize("seed", range(10))
def test_passage_matches_the_stopped_chain(seed):
    rng = np.random.default_rng([seed, 23])
    queue = impatient.level_dependent(rng)
    initial, level = max(np.atleast_1d(list(queue.starting_counts(impatient.initial(rng, queue))))), rng.integers(9)
    law, oracle = bq.first_passage(queue, initial, level + (level == initial)), ImpatientOracle(queue, int(initial), 90)
    level += level == initial
    going = (oracle.numbers - level) * (initial - level) > 0
    generator = oracle.generator()[going][:, going]
    truth = [flow(oracle.start[going], generator, time).sum() for time in TIMES]
    assert abs(law.sf(TIMES) - truth).max() <= law.error + ROUNDING
    if law.mass == 1:
        assert law.mean() == pytest.approx(oracle.start[going] @ _solve(-generator, np.ones(going.sum())), rel=1e-8)


LOOP = bq.Queue(bq.Clients(9, bq.Exponential(mean=6.0)), bq.Erlang(2, mean=1.0), 2)


@pytest.mark.parametrize("queue", [erlang_a(2.5, 2, 1.5), LOOP, replace(LOOP, patience=UNIT)])
def test_a_busy_period_is_one_cycle_of_the_long_run(queue):
    oracle = ImpatientOracle(queue, cap=60)
    law, arriving = oracle.stationary(), oracle.arrivals().sum(axis=1)
    starts, period = law @ (arriving * (oracle.numbers == 0)), bq.busy_period(queue)
    assert period.duration.mean() == pytest.approx(law @ (oracle.numbers > 0) / starts, rel=1e-10)
    assert period.customers.mean() == pytest.approx(law @ arriving / starts, rel=1e-10)
    assert period.customers.sf(np.arange(3000)).sum() == pytest.approx(law @ arriving / starts, rel=1e-9)


@pytest.mark.parametrize(("queue", "initial"), [(erlang_a(3, 2, 4), 0), (erlang_a(1, 2, 0.5), 55), (LOOP, 9)])
def test_the_law_is_just_near_at_the_settling_time(queue, initial):
    oracle, time = ImpatientOracle(queue, initial, 70), bq.settling_time(queue, initial)
    assert abs(oracle.number(oracle.at(time) - oracle.stationary())).sum() / 2 == pytest.approx(0.01, rel=1e-7)


def test_a_day_of_calls_matches_dense_exponentials():
    day = bq.Schedule({0: 0.5, 8: 6.0, 11: 2.0}, period=24)
    queue = erlang_a(day, 3, 2.0)
    oracle, steps = ImpatientOracle(queue, cap=55), []
    size = len(oracle.states)
    for start, end, rate in day.pieces(0, 24):
        block = np.block([[oracle.generator(start).toarray(), np.eye(size)], [np.zeros((size, 2 * size))]])
        steps.append((*np.hsplit(linalg.expm(block * (end - start))[:size], 2), rate))
    law = oracle.start @ np.linalg.matrix_power(np.linalg.multi_dot([step for step, _, _ in steps]), 8)
    laws, mean, seen = [], 0.0, 0.0
    for step, integral, rate in steps:
        laws.append(law)
        mean, seen, law = mean + law @ integral / 24, seen + rate * law @ integral, law @ step
    result = bq.steady(queue)
    assert_agrees(result, oracle, mean)
    assert_fates_agree(result, oracle, seen)
    for series in (bq.steady(queue, times=[0, 8, 11]), bq.transient(queue, 24e4 + np.array([0, 8, 11]))):
        for result, law in zip(series, laws, strict=True):
            assert_agrees(result, oracle, law)
            assert_fates_agree(result, oracle, law)


def palm(rate, servers, patience):
    """Erlang-A by the density of the offered wait: the abandonment, and the sf of the wait of those served."""
    rate, theta = mpmath.mpf(rate), 1 / mpmath.mpf(patience)
    idle = mpmath.gammainc(servers, rate) * mpmath.exp(rate) / rate**servers  # Over the density just above 0.

    def later(power, time):
        """The integral from `time` of that density times exp(-power θ t)."""
        shape, top = servers / theta + power, rate / theta
        series = mpmath.hyp1f1(1, shape + 1, top * mpmath.exp(-theta * time), maxterms=10**6)
        return series / shape / theta * mpmath.exp(-shape * theta * time - top * mpmath.expm1(-theta * time))

    served = idle + later(1, 0)
    return float(1 - served / (idle + later(0, 0))), lambda time: float(later(1, mpmath.mpf(time)) / served)


@pytest.mark.parametrize(
    ("rate", "servers", "patience"), [(10, 14, 5 / 3), (1000, 1000, 2), (2, 1, 1000), (0.9, 1, 1e7), (50, 3, 1e-3)]
)
def test_erlang_a(rate, servers, patience):
    result = bq.steady(erlang_a(rate, servers, patience))
    with mpmath.workdps(40):
        abandonment, sf = palm(rate, servers, patience)
        times = [0.0, *result.wait.isf(result.wait.sf(0) * np.array([0.9, 0.1, 1e-6]))]
        assert abs(result.wait.sf(times) - list(map(sf, times))).max() <= result.wait.error < 1e-10
    assert result.abandonment == pytest.approx(abandonment, rel=1e-11)
    assert result.throughput == pytest.approx(rate * (1 - abandonment), rel=1e-11)
    assert result.sojourn.mean() == pytest.approx(result.wait.mean() + 1, rel=1e-11)
    assert (result.loss, result.number.ppf(1.0)) == (0, math.inf)


def test_a_call_centre_and_a_load_test():
    calls = bq.Queue(bq.Poisson(100 / 30), bq.Exponential(mean=3), 14, patience=bq.Exponential(mean=5))
    assert bq.steady(calls).abandonment == pytest.approx(0.0139837, abs=5e-8)
    loop = bq.steady(bq.Queue(bq.Clients(20, bq.Exponential(mean=0.1)), bq.Exponential(mean=0.005)))
    assert (loop.throughput, loop.sojourn.mean()) == pytest.approx((168.222, 0.0188908), rel=3e-6)


@pytest.mark.parametrize(("count", "think"), [(1, 2.0), (10_000, 9_000.0), (10_000, 1e-3), (10**7, 2e7)])
def test_the_machine_repairman(count, think):
    result = bq.steady(bq.Queue(bq.Clients(count, bq.Exponential(mean=think)), UNIT))
    with mpmath.workdps(30):
        terms = [mpmath.mpf(1)]
        for present in range(min(count, 10_000)):
            terms.append(terms[-1] * (count - present) / think)
        total = mpmath.fsum(terms)
        truth, sojourn = np.array([float(term / total) for term in terms]), float(count / (1 - 1 / total) - think)
    assert abs(result.number.pmf(np.arange(len(truth))) - truth).max() <= result.error
    assert result.sojourn.mean() == pytest.approx(sojourn, rel=1e-11)
    assert result.number.ppf(1.0) <= count


@pytest.mark.parametrize(("rate", "initial"), [(3000, 0), (5, 4000)])
def test_patience_as_long_as_a_service_acts_as_endless_servers(rate, initial):
    times = np.array([0.05, 1.0, 6.0, 1e9])
    for time, number in zip(times, bq.transient(erlang_a(rate, 40, 1.0), times, initial).number, strict=True):
        counts, left = np.arange(5000), math.exp(-time)
        truth = np.convolve(stats.binom.pmf(counts, initial, left), stats.poisson.pmf(counts, rate * (1 - left)))
        assert abs(number.pmf(counts) - truth[:5000]).max() <= number.error + ROUNDING


@pytest.mark.parametrize("period", [0.002, 0.5, 200.0])
def test_the_error_of_a_cycle_holds_however_many_periods_the_queue_remembers(period):
    number = bq.steady(erlang_a(bq.Schedule({0: 300, period / 2: 0}, period), 20, 1.0), times=period / 2).number
    counts = np.arange(600)
    truth = stats.poisson.pmf(counts, 300 / (1 + math.exp(-period / 2)))
    assert abs(number.pmf(counts) - truth).max() <= number.error + ROUNDING


def test_rare_lines_keep_their_digits():
    queue, counts = erlang_a(2, 2, 1.0), np.arange(80)
    assert bq.steady(queue).number.pmf(counts) == pytest.approx(stats.poisson.pmf(counts, 2), rel=1e-9, abs=0)
    truth = stats.poisson.pmf(counts[:35], 2 * -math.expm1(-3))
    assert bq.transient(queue, 3.0, tail=1e-35).number.pmf(counts[:35]) == pytest.approx(truth, rel=1e-6, abs=0)


@pytest.mark.parametrize("seed", range(10))
def test_the_line_passes_its_cut_no_more_often_than_was_asked(seed):
    rng = np.random.default_rng([seed, 24])
    queue = replace(impatient.models.queue(rng), buffer=None, patience=bq.Exponential(mean=rng.uniform(0.5, 20)))
    places, oracle = scope.system(queue, 1e-4).queue.buffer, ImpatientOracle(queue, cap=150)
    law, table = oracle.stationary(), oracle._table
    passing = (oracle.waitings[table.source] <= places) & (oracle.waitings[table.target] > places)
    assert oracle._flux(law, "arrival", passing) / oracle._flux(law, "arrival", 1.0) <= 1e-4
    assert places < 150


def test_a_short_horizon_or_a_short_surge_needs_no_long_line():
    patient = erlang_a(2, 1, 1e12)
    truth = bq.transient(replace(patient, patience=None), 50.0).number
    assert bq.transient(patient, 50.0).number.mean() == pytest.approx(truth.mean(), rel=1e-9)
    with pytest.raises(bq.LimitError, match="line"):
        bq.steady(patient)
    surge = replace(patient, arrivals=bq.Poisson(bq.Schedule({0: 2, 1: 0.1}, period=5)))
    assert bq.steady(surge).number.mean() == pytest.approx(bq.steady(replace(surge, patience=None)).number.mean())


def test_the_guesses_follow_the_drift_to_its_rest():
    guesses = MeanReversion(scope.system(erlang_a(400, 1, 1.0)).chain(), 1e-10)
    low, high = guesses.bulk
    assert 1e-14 < stats.poisson.cdf(low, 400) < 1e-10
    assert 1e-14 < stats.poisson.sf(high, 400) < 1e-10
    assert 23 < guesses.relaxation(StateVector.outline(0, 1)) < 50  # The distance falls as exp(-t).


def test_with_every_client_present_the_wait_is_that_of_the_first_to_return():
    queue = replace(LOOP, patience=UNIT, catastrophe_rate=0.5)
    result = bq.transient(queue, [0.0, 1e-5], initial=9)
    assert result.wait[0].sf(TIMES) == pytest.approx(result.wait[1].sf(TIMES), abs=1e-4)
    assert result.abandonment[0] == pytest.approx(result.abandonment[1], abs=1e-4)


def test_a_loop_in_which_few_think_still_gives_the_wait_over_time():
    queue = bq.Queue(bq.Clients(100, bq.Exponential(mean=0.01)), UNIT)
    late, steady = bq.transient(queue, 1e5).wait, bq.steady(queue).wait
    assert abs(late.sf([80, 100, 130]) - steady.sf([80, 100, 130])).max() <= late.error + steady.error


DAILY = bq.Poisson(bq.Schedule({0: 2, 3: 9}, period=5))


@pytest.mark.parametrize(
    "queue",
    [
        erlang_a(2, 2, 1.5, catastrophe_rate=0.2, buffer=4),
        replace(erlang_a(1, 1, 2.0, batching=bq.Batching(4)), arrivals=bq.Poisson(1, {1: 1, 6: 1})),
        replace(erlang_a(1, 1, 2.0, replicas=3), arrivals=DAILY),
        replace(LOOP, servers=1, patience=UNIT, buffer=2),
    ],
)
def test_the_simulator_agrees(queue):
    exact, run = bq.steady(queue), bq.steady(queue, method="simulation", rtol=0.01)
    assert exact.method == "markov"
    assert run.abandonment == pytest.approx(exact.abandonment, rel=0.02)
    assert run.throughput == pytest.approx(exact.throughput, rel=0.02)
    for name in {"number", "wait", "batch_wait", "sojourn"} & set(exact.fields):
        assert getattr(run, name).mean() == pytest.approx(getattr(exact, name).mean(), rel=0.02), name


def test_a_server_may_take_every_client():
    everyone, nine = (replace(LOOP, servers=1, batching=bq.Batching(most)) for most in (math.inf, 9))
    oracle = ImpatientOracle(nine)
    assert_agrees(bq.steady(everyone), oracle, oracle.stationary())


def test_patience_gives_a_heavy_tail_one_more_moment():
    sizes = stats.zipf(12)
    number = bq.steady(replace(erlang_a(1, 1, 1.0), arrivals=bq.Poisson(1, sizes))).number
    assert number.mean() == pytest.approx(sizes.mean(), rel=1e-10)
    assert number.moment(11) == math.inf
    with pytest.raises(bq.LimitError, match="heavy tail"):
        number.moment(10)


def test_with_no_arrivals_the_figures_are_those_of_one_batch():
    result = bq.steady(replace(erlang_a(0, 1, 1.0), arrivals=bq.Poisson(0, 2)))
    assert (result.abandonment, result.wait.sf(0)) == pytest.approx((1 / 4, 1 / 3))


def test_results_pickle():
    result = bq.transient(erlang_a(3, 2, 1.0), [1.0, 2.0])
    wait, copy = result.wait.mean(), pickle.loads(pickle.dumps(result))
    assert (copy.abandonment.tolist(), copy.wait.mean().tolist()) == (result.abandonment.tolist(), wait.tolist())


def test_what_the_chain_cannot_give_is_refused():
    gathering = erlang_a(3, 1, 1.0, batching=bq.Batching(4, 2))
    for ask in (
        lambda: bq.at_arrival(LOOP, 3),
        lambda: bq.transient(replace(LOOP, patience=1.0), 1.0),
        lambda: bq.transient(replace(LOOP, arrivals=bq.Clients(9)), 1.0),
        lambda: bq.transient(gathering, 1.0).abandonment,
    ):
        with pytest.raises(bq.UnsupportedError):
            ask()
