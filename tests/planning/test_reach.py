"""Targets that are refused with no search, and those that only look as if they should be."""

import math
from dataclasses import replace

import pytest

import bulkq as bq
from bulkq import progress
from bulkq.logs import Log
from bulkq.planning.judging import Answers, Judge
from bulkq.planning.metrics import parse_metric, parse_targets
from bulkq.planning.reach import Reach
from bulkq.planning.settings import changed

UNIT = bq.Exponential(mean=1.0)
OVER, LIGHT = bq.Queue(bq.Poisson(2), UNIT), bq.Queue(bq.Poisson(0.5), UNIT)
# Two at a time is the fastest way through, and three the slowest.
HUMPED = bq.BySize({size: bq.Exponential(mean=mean) for size, mean in {1: 1.0, 2: 0.5, 3: 6.0}.items()})
SKEWED = bq.PhaseType([0.9, 0.1], [[-10, 0], [0, -0.1]])


def test_the_command_says_why_at_once(command):
    line = "size --rate 548/s --max-batch 512 --min-batch 0 --service fixed:5s --vary buffer --target 'loss <= 1e-3'"
    assert "the load is 5.35, so at best loss = 0.8131" in command(line, 2)[1]


@pytest.mark.parametrize(
    ("queue", "vary", "target", "between", "says"),
    [
        (OVER, "buffer", "throughput >= 1.5", None, "throughput = 1:"),
        (LIGHT, "servers", "throughput >= 0.6", None, "throughput = 0.5:"),
        (replace(OVER, buffer=5), "service", "loss <= 0.1", (2, 3), "at least 4, so at best loss = 0.75"),
        (replace(OVER, buffer=5), "service.rate", "loss <= 0.1", (0.1, 1), "loss = 0.5:"),
        (replace(OVER, buffer=5), "rate", "loss <= 0.1", (4, 9), "loss = 0.75"),
        (bq.Queue(bq.Poisson(9), UNIT), "servers", "wait.mean <= 1", (1, 9), "always unstable"),
        (bq.Queue(bq.Poisson(9), HUMPED), "batching", "wait.mean <= 1", None, "at least 2.25, so the queue is always"),
        (replace(OVER, batching=bq.Batching(2)), "timeout", "wait.p99 <= 9", None, "always unstable"),
        (LIGHT, "rate", "sojourn.mean <= 0.9", None, "sojourn.mean = 1:"),
        (LIGHT, "batching", "sojourn.median <= 0.5", None, "sojourn.median = 0.6931"),
        (LIGHT, "buffer", "sojourn.sf(1) <= 0.3", None, "= 0.3679"),
        (LIGHT, "servers", "sojourn.cdf(1) >= 0.7", None, "= 0.6321"),
        (OVER, "servers", "number.mean <= 1.9", None, "number.mean = 2:"),
        (OVER, "servers", "utilization <= 0.1", (1, 10), "utilization = 0.2:"),
        (bq.Queue(bq.Poisson(bq.Schedule({0: 1, 1: 7}, 2)), UNIT), "buffer", "loss <= 0.5", None, "loss = 0.75"),
    ],
)
def test_what_no_value_can_meet_is_refused_with_no_trial(queue, vary, target, between, says):
    with progress.listen(lambda *_: pytest.fail("a setting was tried")), pytest.raises(bq.TargetError, match=says):
        bq.size(queue, vary, target, between=between)


def test_what_only_looks_hopeless_is_found():
    assert bq.size(OVER, "buffer", "loss <= 0.1 at 1").value == 3
    assert bq.size(replace(OVER, catastrophe_rate=1), "buffer", "loss <= 0.01, sojourn.mean <= 0.9").value > 0
    assert bq.size(bq.Queue(bq.Poisson(2), HUMPED), "batching.max", "sojourn.mean <= 9").value == 2
    assert bq.size(OVER, "buffer", "loss <= 0", method="replay", log=Log(*zip((0, 3), (99, 3), strict=True))).value == 2
    fixed = bq.Queue(bq.Poisson(0.5), bq.Deterministic(0.1), buffer=0)
    assert bq.size(fixed, "buffer", "sojourn.mean <= 0.1").value == 0


@pytest.mark.parametrize(
    "queue",
    [
        bq.Queue(bq.Poisson(3), SKEWED, buffer=4, catastrophe_rate=2),
        bq.Queue(bq.Poisson(3), HUMPED, batching=bq.Batching(3), buffer=2),
        bq.Queue(bq.Poisson(0.1), HUMPED, batching=bq.Batching(3, min=2)),
        bq.Queue(bq.Poisson(1), bq.Erlang(3, mean=1.0), batching=bq.Batching(8, min=0, join=True)),
        bq.Queue(bq.Poisson(1), bq.Erlang(3, mean=1.0), batching=bq.Batching(8, min=0)),
        bq.Queue(bq.Poisson(9, {1: 1, 3: 1}), UNIT, 2, buffer=30, admission="whole"),
        bq.Queue(bq.Bernoulli(0.9, 2), bq.Empirical([1, 2]), buffer=9),
        bq.Queue(bq.Poisson(3), SKEWED, math.inf),
    ],
)
def test_a_figure_that_a_queue_has_is_never_out_of_its_reach(queue):
    answers, mean = Answers(queue, Judge()), queue.law().mean
    spans = {"servers": queue.servers, "service.mean": mean, "service.rate": 1 / mean, "batching.max": queue.rule.max}
    spans |= {"arrivals.rate": queue.arrivals.batch_rate, "buffer": queue.buffer, "batching.timeout": 0}
    faster = changed(queue, {"rate": queue.arrivals.batch_rate * 1.1})
    delays = [] if queue.rule.join else ["sojourn.mean", "sojourn.p90", "sojourn.cdf(1)"]  # No method has those.
    for text in ("loss", "throughput", "utilization", "number.mean", *delays):
        figure = answers.figure(parse_metric(text))
        slack = 1e-4 * ("sojourn" in text)  # Durations are solved to five digits.
        low, high = figure * (1 - slack), figure * (1 + slack)
        targets = parse_targets(f"{text} <= {min(high, 1) if 'cdf' in text else high}; {text} >= {low}")
        for name, value in spans.items():
            for bounds in ({}, {name: (value, value)}):
                reach = Reach(faster if name == "arrivals.rate" else queue, [name], bounds)
                assert [reach.obstacle(target) for target in targets] == [None, None], (name, bounds)


def test_replicas_cannot_speed_up_a_batch_that_is_alone():
    queue = bq.Queue(bq.Poisson(0.1, batch=21), bq.Exponential(mean=1.0))  # Alone, its mean wait is 10.
    with pytest.raises(bq.TargetError, match=r"a replica to itself gives wait\.mean = 10:"):
        bq.size(queue, "replicas", "wait.mean <= 9")
    assert bq.size(queue, "replicas", "wait.mean <= 10.1").chosen.figures["wait.mean"] > 10
    steps = bq.Queue(bq.Renewal(4.0, batch=10), bq.Deterministic(1.0))  # Its p85 is 8 once batches do not meet.
    assert bq.size(steps, "replicas", "wait.p85 <= 8", method="any", rtol=0.1).value == 3
