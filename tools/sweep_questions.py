"""Draws ordinary models from every feature, and puts every question to each with method="any".

python -m tools.sweep_questions --count 200 --verbose

Each must be answered, unless it has no answer or passes a limit. An exact answer must agree with a simulated one.
"""

import math
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import stats

import bulkq as bq
from tests.support import models
from tests.support.models import pick
from tools.trials import sweep

RTOL = 0.2  # What is checked is that there is an answer, so it may be rough.
_SURE = 1 - 1e-6


def _law(rng, mean):
    return pick(
        rng,
        bq.Exponential(mean=mean),
        bq.Exponential(mean=mean),
        bq.Deterministic(mean),
        bq.Erlang(2, mean),
        bq.Empirical([mean / 2, 2 * mean], [2, 1]),
        stats.lognorm(0.5, scale=mean),
    )


def _arrivals(rng, rate):
    kind = pick(rng, "poisson", "poisson", "markov", "schedule", "renewal", "clients", "slots")
    if kind == "clients":
        return bq.Clients(count := int(rng.integers(2, 20)), pick(rng, 0.0, *[_law(rng, count / rate)] * 3))
    if kind in ("poisson", "markov", "schedule"):
        return models.arrivals(rng, rate, kind)
    sizes = pick(rng, 1, models.batch(rng))
    gap = bq.Poisson(1, sizes).customer_rate / rate
    return bq.Renewal(_law(rng, gap), sizes) if kind == "renewal" else bq.Bernoulli(min(0.5 / gap, 1), sizes, 0.5)


def _batching(rng):
    most = int(rng.integers(2, 13))
    least, timeout = pick(rng, (1, None), (0, None), (int(rng.integers(1, most + 1)), None), *[(most, 1.5)] * 2)
    timer, join = pick(rng, "oldest", "oldest", "free"), pick(rng, False, False, False, True)
    return bq.Batching(most, least, timeout, timer, join, split=pick(rng, True, True, False))


def _attempt(rng):
    batching = pick(rng, None, _batching(rng))
    servers, replicas = pick(rng, 1, 1, 1, 2, 4, math.inf), pick(rng, 1, 1, 2, 3)
    seats = (batching.max if batching else 1) * min(servers, 4) * replicas
    arrivals = _arrivals(rng, seats * pick(rng, *rng.uniform(0.2, 0.8, 5), 1.3))
    by_size = batching and bq.BySize({0: 0.5, batching.max: 1.0})
    on_marks = pick(rng, bq.Deterministic(1.0), bq.Empirical([0.5, 2.0], [2, 1]))
    return bq.Queue(
        arrivals,
        on_marks if isinstance(arrivals, bq.Bernoulli) else pick(rng, _law(rng, 1.0), by_size or _law(rng, 1.0)),
        servers,
        batching,
        buffer=pick(rng, None, None, None, int(rng.integers(15))),
        admission=pick(rng, "partial", "whole"),
        catastrophe_rate=pick(rng, *[0.0] * 6, 0.05),
        replicas=replicas,
        routing=pick(rng, "round-robin", "random", "least-loaded"),
        patience=pick(rng, None, None, _law(rng, rng.uniform(0.5, 4))),
    )


def draw(seed):
    rng = np.random.default_rng(seed)
    while True:
        with suppress(bq.ModelError):  # Some combinations make no sense.
            return _attempt(rng)


def _figures(answer):
    """The mean, or else the median, of each field, by name."""
    if isinstance(answer, float):
        return {"time": answer}
    fields = {name: getattr(answer, name) for name in answer.fields} if hasattr(answer, "fields") else {"time": answer}
    for value in fields.values():
        assert isinstance(value, float) or 0 <= value.ppf(0.5) <= value.ppf(0.9) * (1 + 2 * RTOL) + value.discrete
    return {name: value if isinstance(value, float) else value.mean() for name, value in fields.items()}


def questions(queue):
    """Each question, as a function of the keywords that say how to answer it."""
    start = 0
    for count in (1, 3):
        with suppress(bq.ModelError):
            start = max(queue.starting_counts(count))
    asked = {
        "transient": lambda **how: bq.transient(queue, 4.0, start, **how),
        "at_arrival": lambda **how: bq.at_arrival(queue, 5, start, **how),
        "busy_period": lambda **how: bq.busy_period(queue, **how),
        "clearing": lambda **how: bq.first_passage(queue, start, 0, **how),
        "filling": lambda **how: bq.first_passage(queue, 0, 2, **how),
    }
    if queue.stable:
        asked["steady"] = lambda **how: bq.steady(queue, **how)
        asked["settling_time"] = lambda **how: bq.settling_time(queue, start, 0.1, **how)
    return asked


def check(trial, queue):
    for name, ask in questions(queue).items():
        found = trial.attempt(name, lambda ask=ask: _figures(ask(method="any", rtol=RTOL))) or {}
        trial.expect(all(figure >= 0 for figure in found.values()), f"{name} gives {found}")
        exact = {field: figure for field, figure in found.items() if not hasattr(figure, "interval")}
        if exact.keys() - {"loss", "abandonment"}:
            seen = trial.attempt(name, lambda ask=ask: _figures(ask(method="simulation", rtol=RTOL))) or {}
            for field in exact.keys() & seen.keys():
                low, high = seen[field].interval(_SURE)
                slack = 1e-3 * min(exact[field], 1e300) + 1e-4
                trial.expect(low - slack <= exact[field] <= high + slack, f"{name}.{field}: {exact[field]} {low, high}")
    metric = "sojourn.mean" if queue.stable else "number.mean at 4"
    frame = trial.attempt(
        "sweep", lambda: bq.sweep(queue, {"replicas": [queue.replicas]}, metric, method="any", rtol=RTOL)
    )
    if frame is not None and frame[metric][0] is None:
        trial.refusals.append(f"sweep: {frame['reason'][0]}")
    with suppress(bq.ModelError):  # The queue that has more replicas may make no sense.
        limit = 1.2 * bq.transient(replace(queue, replicas=4), 4.0, method="any", rtol=RTOL).number.mean() + 0.1
        trial.attempt(
            "size", lambda: bq.size(queue, "replicas", f"number.mean <= {limit} at 4", method="any", rtol=RTOL)
        )


if __name__ == "__main__":
    sys.exit(sweep(check, draw, __doc__))
