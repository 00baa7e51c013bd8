"""Replicas, patience, whole requests, renewal arrivals and clients, in `size`, `sweep` and `check`."""

import json
import math
from dataclasses import replace
from pathlib import Path

import pytest
from scipy import stats

import bulkq as bq
from bulkq import progress
from bulkq.planning.check import check
from bulkq.planning.metrics import parse_targets
from bulkq.planning.points import point_queue
from bulkq.planning.reach import Reach
from bulkq.planning.settings import changed

UNIT = bq.Exponential(mean=1.0)
MM1, OVER = bq.Queue(bq.Poisson(0.5), UNIT), bq.Queue(bq.Poisson(2), UNIT)
LOOP = bq.Queue(bq.Clients(3, bq.Exponential(mean=4)), UNIT)
WHOLE = bq.Queue(bq.Poisson(0.5, 3), UNIT, batching=bq.Batching(5, split=False))
ANY = {"method": "any", "rtol": 0.02}


def test_replicas_at_random_are_each_an_mm1():
    queue = bq.Queue(bq.Poisson(5), UNIT, routing="random")
    assert bq.size(queue, "replicas", "sojourn.mean <= 3", **ANY).value == 8  # 1 / (1 − 5/8) = 2.67, and 7 give 3.5.
    assert bq.size(queue, "replicas", "sojourn.mean <= 3", between=(9, 20), **ANY).value == 9
    assert bq.size(replace(queue, routing="least-loaded"), "replicas", "sojourn.mean <= 3", **ANY).value == 6
    rate = bq.size(replace(queue, replicas=4), "rate", "sojourn.mean <= 2", **ANY).value
    assert rate == pytest.approx(2, rel=0.04)


def test_a_note_says_that_each_replica_has_the_backlog():
    found = bq.size(replace(OVER, routing="random"), "replicas", "clear.mean <= 55 from 30", **ANY)
    assert found.value == 5  # 30 / (1 − 2/5) = 50.
    assert any("Each replica starts with the whole backlog" in note for note in found.notes)


def test_the_most_clients_match_the_repairman_formula():
    def sojourn(count):
        idle = stats.poisson.pmf(count, 4) / stats.poisson.cdf(count, 4)
        return count / (1 - idle) - 4

    found = bq.size(LOOP, "clients", "sojourn.mean <= 3.2", **ANY)
    assert sojourn(found.value) <= 3.2 < sojourn(found.value + 1)
    assert found.queue.arrivals == replace(LOOP.arrivals, count=found.value)


def test_patience_is_the_shortest_that_keeps_customers_or_the_longest_that_bounds_delay():
    # With a fixed patience τ in M/M/1, the share that leaves is (1 − ρ) ρ x / (1 − ρ² x), where x = exp(−(1 − ρ) τ).
    shortest = -2 * math.log(0.1 / (0.25 + 0.025))
    assert bq.size(MM1, "patience", "abandonment <= 10%", **ANY).value == pytest.approx(shortest, rel=0.08)
    longest = bq.size(OVER, "patience", "wait.p99 <= 3", **ANY)
    assert longest.value == pytest.approx(3, rel=0.03)
    assert longest.queue.patience == longest.value


def test_even_arrivals_keep_their_shape_as_the_rate_is_sized():
    found = bq.size(bq.Queue(bq.Renewal(9.0), UNIT), "rate", "sojourn.mean <= 2", **ANY)
    assert found.value == pytest.approx(1 / (2 * math.log(2)), rel=0.03)  # D/M/1, whose root is then 1/2.
    assert found.queue.arrivals.gap == pytest.approx(1 / found.value)


def test_a_batch_of_whole_requests_is_never_smaller_than_one():
    found = bq.size(WHOLE, "batching.max", "sojourn.mean <= 9", between=(1, 5), **ANY)
    assert found.value == 3
    assert min(trial.setting["batching.max"] for trial in found.trials) == 3


@pytest.mark.parametrize("queue", [replace(WHOLE, replicas=3), bq.Queue(bq.Renewal(stats.gamma(3), 2), UNIT, 2)])
def test_the_load_can_be_set(queue):
    assert changed(queue, {"load": 0.7, "replicas": 4}).load == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("base", "cells", "parts"),
    [
        (MM1, {"Replicas": "3", "routing": "Random"}, {"replicas": 3, "routing": "random"}),
        (MM1, {"patience": "5ms"}, {"patience": 0.005}),
        (MM1, {"patience": "exp:2", "patience.mean": "3s"}, {"patience": bq.Exponential(mean=3)}),
        (replace(MM1, patience=1), {"patience": "none"}, {"patience": None}),
        (WHOLE, {"split": "yes"}, {"batching": bq.Batching(5)}),
        (WHOLE, {"gap": "erlang:2,4", "rate": 0.5}, {"arrivals": bq.Renewal(bq.Erlang(2, mean=2), 3)}),
        (MM1, {"clients": "7", "think": "2s"}, {"arrivals": bq.Clients(7, 2)}),
        (LOOP, {"arrivals.think": 0}, {"arrivals": bq.Clients(3)}),
    ],
)
def test_each_part_has_a_name(base, cells, parts):
    assert point_queue(base, (), cells) == replace(base, **parts)


@pytest.mark.parametrize(
    ("base", "changes", "says"),
    [
        (LOOP, {"rate": 2}, "change the number of clients"),
        (LOOP, {"load": 0.5}, "change the number of clients"),
        (LOOP, {"batch": 2}, "not Clients"),
        (MM1, {"think": 2}, "set arrivals.count"),
        (WHOLE, {"clients": 2}, "one customer each"),
        (MM1, {"gap": 1, "clients": 2}, "keep one"),
    ],
)
def test_what_cannot_be_set_says_why(base, changes, says):
    with pytest.raises(bq.ModelError, match=says):
        changed(base, changes)


def test_what_cannot_be_varied_says_why():
    for vary, options in (("rate", {}), ("batching", {"objective": "load"})):
        with pytest.raises(bq.ModelError, match="change the number of clients"):
            bq.size(LOOP, vary, "sojourn.mean <= 3", **options)
    with pytest.raises(bq.ModelError, match="only Clients have a count"):
        bq.size(MM1, "clients", "sojourn.mean <= 3")


def test_the_flags_may_leave_out_what_the_points_set(command):
    Path("fleet.csv").write_text("name,clients,think,gap,replicas\na,4,3s,,2\nb,,,4s,\n")
    for points, loads in (("--table fleet.csv", [0.5, 0.25]), ("--think 3s --grid clients=1..2", [0.25, 0.5])):
        rows = json.loads(command(f"sweep --service 1s {points} --metrics load --json")[0])["rows"]
        assert [row["load"] for row in rows] == pytest.approx(loads)


@pytest.mark.parametrize(
    ("queue", "vary", "target", "between", "says"),
    [
        (OVER, "replicas", "wait.mean <= 1", (1, 2), "always unstable"),
        (OVER, "replicas", "sojourn.mean <= 0.9", None, "sojourn.mean = 1:"),
        (replace(OVER, replicas=2), "servers", "number.mean <= 0.9", None, "number.mean = 1:"),
        (OVER, "patience", "abandonment <= 0.4", None, "abandonment = 0.5:"),
        (changed(WHOLE, {"rate": 1.2}), "timeout", "wait.mean <= 9", None, "always unstable"),
        (LOOP, "clients", "throughput >= 1.1", None, "throughput = 1:"),
    ],
)
def test_what_no_value_can_meet_is_refused_with_no_trial(queue, vary, target, between, says):
    with progress.listen(lambda *_: pytest.fail("a setting was tried")), pytest.raises(bq.TargetError, match=says):
        bq.size(queue, vary, target, between=between)


@pytest.mark.parametrize(
    "queue",
    [
        replace(OVER, replicas=3),
        replace(OVER, patience=0.5),
        replace(OVER, patience=UNIT, buffer=1),
        bq.Queue(bq.Clients(9), UNIT, replicas=2),
        bq.Queue(bq.Poisson(1.5, 3), bq.BySize({1: 0.5, 3: 0.5, 5: 4.0}), batching=bq.Batching(5, split=False)),
    ],
)
def test_a_figure_that_a_queue_has_is_never_out_of_its_reach(queue):
    run = bq.simulate(queue, 20_000, seed=1)
    figures = {name: getattr(run, name) for name in ("loss", "abandonment", "utilization")}
    figures |= {"number.mean": run.number.mean(), "sojourn.mean": run.sojourn.mean()}
    texts = [
        f"{name} <= {min(1.05 * figure, figure + 0.05, 1 if figure <= 1 else 99)}" for name, figure in figures.items()
    ]
    for target in parse_targets([*texts, f"throughput >= {0.95 * run.throughput}"]):
        for name in ("replicas", "servers"):
            assert Reach(queue, [name], {name: (1, getattr(queue, name))}).obstacle(target) is None


@pytest.mark.parametrize(
    "queue",
    [
        replace(OVER, replicas=3, routing="random"),
        replace(OVER, patience=UNIT),
        bq.Queue(bq.Renewal(bq.Erlang(2, mean=2)), UNIT),
        LOOP,
        WHOLE,
    ],
)
def test_a_check_finds_the_exact_method_and_the_simulator_agreed(queue):
    assert check(queue, seed=1, customers=50_000).agrees


@pytest.mark.parametrize("arrivals", ["--rate 0.2 --batch 1=1,3=1", "log.csv --time-unit s --kind poisson"])
def test_the_command_sizes_batches_of_whole_requests(command, tmp_path, arrivals):
    (tmp_path / "log.csv").write_text("time\n" + "".join(f"{5 * row}\n" * (1 + 2 * (row % 2)) for row in range(40)))
    search = "--vary batching.max --between 1,4 --target 'wait.mean <= 5' --csv"
    assert command(f"size {arrivals} --service fixed:1 --no-split {search}", budget=0)[0].splitlines()[1][0] in "34"
