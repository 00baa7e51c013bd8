"""`method="simulation"` and `method="any"`: figures that are refined to `rtol` as they are read."""

import pickle

import numpy as np
import pytest

import bulkq as bq
from bulkq import progress
from bulkq.simulation import stages
from bulkq.simulation.following import Follower
from bulkq.simulation.observed import Cells, Observed
from tools.covering import MODELS, coverage

UNIT = bq.Exponential(mean=1.0)
HALF = bq.Queue(bq.Poisson(0.5), UNIT)
READS = [
    lambda result: result.sojourn.ppf(0.99),
    lambda result: result.wait.mean(),
    lambda result: result.wait.std(),
    lambda result: result.wait.sf(2.0),
    lambda result: result.number.pmf(1),
    lambda result: result.utilization,
]


def simulated(queue=HALF, **how):
    return bq.steady(queue, **{"method": "simulation", "rtol": 0.05} | how)


@pytest.mark.parametrize("rtol", [0.05, 0.02])
def test_each_figure_is_within_rtol_and_holds_the_exact_value(rtol):
    result, exact = simulated(rtol=rtol), bq.steady(HALF)
    for read in READS:
        figure = read(result)
        low, high = figure.interval(0.9999)
        assert (figure.method, low < read(exact) < high) == ("simulation", True)
        assert 0 < figure.error <= rtol * figure
    assert result.sojourn.interval("p99") == result.sojourn.ppf(0.99).interval()
    points = np.linspace(0, 8, 30)
    assert np.abs(result.wait.cdf(points) - exact.wait.cdf(points)).max() < 2 * result.wait.error <= 2 * rtol
    assert result.sojourn.pdf(1.0) == pytest.approx(exact.sojourn.pdf(1.0), rel=0.15)


def test_no_figure_depends_on_the_order_of_reading_or_on_the_process():
    forwards, backwards = simulated(), simulated()
    figures = [read(forwards) for read in READS]
    assert figures[::-1] == [read(backwards) for read in READS[::-1]]
    assert figures == [read(pickle.loads(pickle.dumps(forwards))) for read in READS]
    assert pickle.loads(pickle.dumps(figures[0])).interval() == figures[0].interval()
    assert READS[0](simulated(seed=1)) != figures[0]


def test_an_interrupted_run_still_gives_the_same_figure():
    def interrupt(label, fraction):
        raise KeyboardInterrupt

    result = simulated(rtol=0.02)
    with progress.listen(interrupt), pytest.raises(KeyboardInterrupt):
        result.wait.mean()
    assert result.wait.mean() == simulated(rtol=0.02).wait.mean()


def test_what_is_too_rare_to_see_is_an_upper_limit_and_never_0():
    queue = bq.Queue(bq.Poisson(2.0), UNIT, servers=16, buffer=2)
    result, exact = simulated(queue, rtol=0.2), bq.steady(queue)
    for read in (lambda each: each.loss, lambda each: each.wait.sf(0.0), lambda each: each.wait.mean()):
        assert read(result).at_most
        assert read(result).interval() == (0, read(result))
        assert read(exact) < read(result) < 1e-4
    assert repr(result.loss).startswith("< ")
    assert f"< {result.loss:.2g}" in str(result)
    assert simulated().loss.interval() == (0, 0)  # With no buffer there can be none.


def test_a_figure_that_is_clear_of_its_limit_needs_only_a_short_run():
    with stages.deciding(10.0):
        rough = simulated(rtol=0.001).wait.mean()
    assert rough.error > 0.01
    assert rough.interval(0.999)[1] < 10


def test_a_percentile_at_a_step_of_the_cdf_does_not_get_the_longest_run():
    queue = bq.Queue(bq.Poisson(0.0), bq.Empirical([1.0, 1.3]))
    with bq.allow(operations=1e10):  # The longest run has 1e7 events.
        time = bq.first_passage(queue, 1, 0, method="simulation", rtol=0.2)
        assert time.median().interval() == pytest.approx((1.0, 1.3))
    assert time._ladder._made[-1].events < 6e6


def test_a_wait_over_time_does_not_pay_for_the_counts(monkeypatch):
    runs, snapshots = [], Follower.snapshots
    monkeypatch.setattr(Follower, "snapshots", lambda self, count: runs.append(count) or snapshots(self, count))
    wait = bq.transient(HALF, [30.0], method="simulation", rtol=0.007).wait[0]
    low, high = wait.mean().interval(0.9999)
    assert low < bq.transient(HALF, 30.0).wait.mean() < high
    assert sum(runs) < wait._ladder.latest.replications / 2


def test_a_rare_burst_is_waited_for():
    """One batch in 5,000 brings half of the wait, and a short run that missed it would look precise."""
    queue = bq.Queue(bq.Poisson(0.3, {1: 4999, 70: 1}), bq.Deterministic(1.0))
    for seed in range(3):
        low, high = simulated(queue, rtol=0.2, seed=seed).wait.interval("mean", confidence=0.999)
        assert low < bq.steady(queue).wait.mean() < high


def test_intervals_cover_under_bursts():
    shares = coverage(MODELS["Bursts into a buffer of 10"], 24, 0.15)
    assert np.mean(list(shares.values())) >= 0.9


def test_any_is_exact_where_it_can_be_and_simulates_the_other_fields():
    assert bq.steady(HALF, method="any").sojourn.ppf(0.99) == bq.steady(HALF).sojourn.ppf(0.99)
    queue = bq.Queue(bq.Poisson(0.5), UNIT, batching=bq.Batching(3, 2))
    result = bq.transient(queue, [50.0, 1.0], method="any", rtol=0.1)
    assert (result.method, result.number.method, result.wait.method) == ("markov", "markov", "simulation")
    assert result[1].number.mean() == bq.transient(queue, [50.0, 1.0])[1].number.mean()
    low, high = result[0].wait.interval("mean", confidence=0.9999)
    assert low < bq.steady(queue).wait.mean() < high


def test_any_simulates_what_passes_a_limit_and_auto_names_it():
    with bq.allow(states=10):
        with pytest.raises(bq.LimitError, match='method="any"'):
            bq.steady(bq.Queue(bq.Poisson(30.0), UNIT, servers=40)).wait.mean()
        assert bq.steady(bq.Queue(bq.Poisson(30.0), UNIT, servers=40), method="any").wait.method == "simulation"
    with pytest.raises(bq.UnsupportedError, match='method="any"'):
        bq.steady(bq.Queue(bq.Poisson(1.0), UNIT, servers=2, batching=bq.Batching(4, timeout=1)))


def test_a_frame_has_the_interval_beside_each_figure():
    row = simulated().to_frame().filter(field="sojourn").row(0, named=True)
    assert row["method"] == "simulation"
    assert all(row[f"{name}_low"] < row[name] < row[f"{name}_high"] for name in ("mean", "std", "p99"))


@pytest.mark.parametrize("how", [{"rtol": 0}, {"rtol": 5}, {"seed": -1}, {"seed": "a"}])
def test_bad_settings_are_named(how):
    with pytest.raises(bq.ModelError, match=next(iter(how))):
        simulated(**how)


def test_one_seed_gives_every_setting_the_same_arrivals():
    def offered(law, servers):
        run = bq.simulate(bq.Queue(bq.Poisson(0.5), law, servers), seed=3, times=50_000, replications=4)
        return run.customers

    assert offered(UNIT, 2) == offered(bq.Deterministic(0.5), 1) == offered(bq.Erlang(3, 0.8), 4)


def test_a_law_with_unfinished_paths_has_a_table():
    times = np.array([1.0, 2.0, 3.0, np.inf])
    law = Observed(Cells.of(times, times, np.ones(4), np.arange(4), 4, 4))
    law.mass = 1.0  # As at load 1, where every path would end.
    assert law.to_frame()["value"].max() == 3


def test_a_percentile_of_few_observations_is_covered():
    """The largest of 64 is above the true p99 half of the time, and the next to it one time in seven."""
    rng, runs = np.random.default_rng(0), np.arange(64)
    samples = (Cells.of(*[rng.random(64)] * 2, np.ones(64), runs, 64, 64) for _ in range(200))
    assert np.mean([Observed(cells).interval("p99")[0] <= 0.99 for cells in samples]) >= 0.95
