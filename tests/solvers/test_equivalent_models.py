"""One system, described in two ways, takes different routes through bulkq. Every field of every question must agree."""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from tests.support import models
from tests.support.models import pick

UNIT = 37.5
# These loads all but never fill it. It holds whole batches, or the one overflow would leave a remainder for ever.
ROOM = 420
REFUSALS = bq.LimitError, bq.UnsupportedError
LIGHT = [
    lambda unit: bq.Exponential(mean=unit),
    lambda unit: bq.Erlang(2, mean=unit),
    lambda unit: bq.PhaseType([0.7, 0.3], np.diag([-2.0, -0.5]) / unit),
]
GENERAL = [bq.Deterministic, lambda unit: stats.gamma(2.5, scale=unit), lambda unit: stats.uniform(0, 2 * unit)]
HEAVY = [
    lambda unit: stats.pareto(4.1, scale=unit),
    lambda unit: stats.lomax(3.3, scale=unit),
    lambda unit: stats.pareto(16, scale=unit),
    lambda unit: stats.lognorm(0.9, scale=unit),
]
RULES = [None, bq.Batching(3), bq.Batching(4, min=0), bq.Batching(3, min=2), bq.Batching(3, join=True)]


def drawn(seed):
    """A maker of one queue in any unit of time, and whether it has a heavy tail."""
    rng = np.random.default_rng([seed, 10])
    kind, rule = ("light", "light", "general", "heavy")[seed % 4], RULES[seed % 5]
    law, batch = pick(rng, *{"light": LIGHT, "general": GENERAL, "heavy": HEAVY}[kind]), models.batch(rng)
    servers = pick(rng, 1, 2, math.inf) if kind == "light" and rule is None else 1
    catastrophes = pick(rng, 0.0, 0.0, 0.1) if kind == "light" and servers < math.inf else 0.0
    timer = pick(rng, "free", "oldest") if kind != "light" and rule and rule.join else None
    batch = pick(rng, batch, stats.zipf(7.5)) if kind == "heavy" else batch
    load = rng.uniform(0.2, 0.5)

    def queue(unit=1.0):
        batching = bq.Batching(3, timeout=2 * unit, timer=timer) if timer else rule
        one = bq.Queue(bq.Poisson(1.0, batch), law(unit), min(servers, 2), batching)
        arrivals = bq.Poisson(load / one.load, batch)
        return replace(one, arrivals=arrivals, servers=servers, catastrophe_rate=catastrophes / unit)

    return queue, kind == "heavy"


def twins(make, heavy):
    """Other descriptions of the same queue, each with its unit of time."""
    queue = make()
    rate, batch, rule = queue.arrivals.rate, queue.arrivals.batch, queue.batching
    phases = np.array([[-1.0, 1.0], [2.0, -2.0]]) * rate
    yield "another unit", make(UNIT), UNIT
    yield "Markovian", replace(queue, arrivals=bq.MarkovArrivals(phases - rate * np.eye(2), rate * np.eye(2), batch)), 1
    if not heavy and queue.servers < math.inf:
        yield "a buffer", replace(queue, buffer=ROOM), 1
    if rule and rule.min == 1:
        yield "a timeout of 0", replace(queue, batching=bq.Batching(rule.max, timeout=0, join=rule.join)), 1
    if rule and not rule.join:
        sizes = range(rule.max + 1)
        yield "a law for each size", replace(queue, service=bq.BySize(dict.fromkeys(sizes, queue.service))), 1


def answers(queue, unit):
    """A way to read each field of each question, by name."""
    questions = {
        "steady": partial(bq.steady, queue),
        "transient": partial(bq.transient, queue, np.array([0, 0.7, 30]) * unit, 2),
        "at_arrival": partial(bq.at_arrival, queue, [0, 4], 2),
        "busy_period": partial(bq.busy_period, queue),
    }
    found = {
        ("first_passage", "down"): partial(bq.first_passage, queue, 6, 2),
        ("first_passage", "up"): partial(bq.first_passage, queue, 0, 5),
        ("settling_time", "time"): partial(bq.settling_time, queue, 6),
    }
    for question, ask in questions.items():
        try:
            result = ask()
        except REFUSALS:
            continue
        found |= {(question, name): partial(getattr, result, name) for name in result.fields}
    return found


def figures(name, value, unit, points):
    """The figures of a field in the unit 1, each with how far it may be off."""
    if name == "time":
        yield "time", value / unit, value.error / unit + 1e-9
    elif not hasattr(value, "cdf"):
        yield "value", value * (unit if name == "throughput" else 1), 1e-6
    else:
        scale = 1 if value.discrete else unit
        yield "cdf", value.cdf(points * scale), value.error
        for order in (1, 2, 3):
            try:
                moment = value.moment(order) / scale**order
            except bq.LimitError:
                break
            yield f"moment {order}", moment, 1e-5 * np.where(moment < math.inf, moment, 0) + 1e-9


def compared(seed):
    """Checks one queue against its twins, and counts the figures that both could give."""
    make, heavy = drawn(seed)
    points, tally, known = np.array([0, 0.3, 1.1, 2.2, 4.6, 9.3, 20.1]), Counter(), {}
    for key, read in answers(make(), 1.0).items():
        try:
            known[key] = {figure: rest for figure, *rest in figures(key[1], read(), 1.0, points)}
        except REFUSALS:
            continue
    for twin, queue, unit in twins(make, heavy):
        for key, read in answers(queue, unit).items():
            try:
                found = list(figures(key[1], read(), unit, points)) if key in known else []
            except REFUSALS:
                continue
            for figure, value, room in found:
                if figure in known[key]:
                    expected, own = known[key][figure]
                    with np.errstate(invalid="ignore"):
                        agrees = (value == expected) | (np.abs(value - expected) <= room + own)
                    assert np.all(agrees), f"{twin}: {key} {figure} is {value}, against {expected}, for {queue}"
                    tally[twin] += 1
    return tally


@pytest.mark.parametrize("seed", range(20))
def test_every_field_agrees(seed):
    tally = compared(seed)
    assert tally["another unit"] >= 28
    assert tally["Markovian"] >= 28 or drawn(seed)[0]().servers == math.inf
