"""Draws ordinary models from every feature, and puts every question to each with method="any".

python -m tools.sweep_questions --count 200 --verbose

Each must be answered, unless it has no answer or passes a limit. An exact answer must agree with a simulated one.
"""

import math
import pickle
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import bulkq as bq
from tests.support import models
from tests.support.models import pick
from tools.trials import sweep

_SURE = 1 - 1e-6


class Case(NamedTuple):
    """A queue, and the arguments of the questions that are put to it."""

    queue: bq.Queue
    start: int
    level: int
    several: bool  # Whether a question that can have several times, or batches, has.
    settles: bool  # Whether to ask for the settling time, whose simulation takes seconds at any `rtol`.
    rtol: float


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
    """One seed in sixteen has the default `rtol`. The others are rough, so that more models are tried."""
    rng, queue, start = np.random.default_rng(seed), None, 0
    while queue is None:
        with suppress(bq.ModelError):  # Some combinations make no sense.
            queue = _attempt(rng)
    for count in (1, pick(rng, 3, 8)):
        with suppress(bq.ModelError):
            start = max(queue.starting_counts(count))
    return Case(queue, start, pick(rng, 2, 4), pick(rng, False, True), seed % 5 == 4, 0.01 if seed % 16 == 15 else 0.2)


def questions(case):
    """Each question, as a function of the keywords that say how to answer it."""
    queue, start = case.queue, case.start
    asked = {
        "transient": partial(bq.transient, queue, [4.0, 0.0, 1.0] if case.several else 4.0, start),
        "at_arrival": partial(bq.at_arrival, queue, [0, 5] if case.several else 5, start),
        "busy_period": partial(bq.busy_period, queue),
        "clearing": partial(bq.first_passage, queue, start, 0),
        "filling": partial(bq.first_passage, queue, 0, case.level),
    }
    if queue.stable:
        asked["steady"] = partial(bq.steady, queue)
    if queue.stable and case.settles:
        asked["settling_time"] = partial(bq.settling_time, queue, start, 0.1)
    return asked


def _law_figures(law, rtol):
    assert law.method and 0 <= law.error <= 1
    figures = {"mean": law.mean(), "p90": law.ppf(0.9), "cdf": law.cdf(1.1)}
    assert law.median() <= figures["p90"] * (1 + 2 * rtol) + law.discrete and figures["cdf"] <= 1
    return figures


def _is_out_of_reach(case, name, error):
    """Whether a whole question rightly has no answer, or passes the limit on the length of one simulated path."""
    queue = case.queue
    if name == "at_arrival" and isinstance(queue.arrivals, bq.Clients):
        return case.start * queue.replicas == queue.arrivals.count  # None is left to send batch 0.
    if isinstance(error, bq.ModelError):
        return name == "busy_period" and not queue.admitted(0, np.flatnonzero(queue.arrivals.sizes.pmf(50))).any()
    return isinstance(error, bq.LimitError) and name in ("busy_period", "clearing", "filling")


def _has_nobody(result, error):
    """Whether a field about those served has nobody to be about."""
    unserved = result.loss + result.abandonment >= 1 - 1e-3
    return isinstance(error, bq.UnsupportedError) and (unserved or not result.queue.offered_rate)


def _unless(excuse, work):
    """A refusal that has no excuse is a fault."""
    try:
        return work()
    except bq.BulkqError as error:
        assert excuse(error), f"needless refusal: {error}"
        raise


def _figures(trial, case, question, method):
    """All that a user would read, by name. Each field is a stage of its own, since it may be refused alone."""
    stage, rtol = f"{question} by {method}", case.rtol
    ask, beyond = (
        partial(questions(case)[question], method=method, rtol=rtol),
        partial(_is_out_of_reach, case, question),
    )
    figures = {}

    def read(name, value):
        value = value()
        found = {"value": value} if isinstance(value, float) else _law_figures(value, rtol)
        for statistic, figure in found.items():
            low, high = figure.interval() if hasattr(figure, "interval") else (figure, figure)
            assert 0 <= low <= figure <= high, (name, statistic, low, figure, high)
            figures[f"{name}.{statistic}"] = figure

    def show():
        assert answer.method and answer.error >= 0 and str(answer) and repr(answer)
        assert pickle.loads(pickle.dumps(answer)).method == answer.method
        assert isinstance(answer, float) or len(answer.to_frame())

    if (answer := trial.attempt(stage, partial(_unless, beyond, ask))) is None:
        return figures
    if not hasattr(answer, "fields"):
        trial.attempt(f"{stage}.time", partial(read, "time", lambda: answer))
    else:
        for place, one in enumerate(answer if np.ndim(answer.times) or np.ndim(answer.n) else [answer]):
            for name in answer.fields:
                work = partial(read, f"{name}[{place}]", partial(getattr, one, name))
                trial.attempt(f"{stage}.{name}", partial(_unless, partial(_has_nobody, one), work))
    trial.attempt(f"{stage}.table", show)
    return figures


def _compare(trial, name, found, seen):
    for key in found.keys() & seen.keys():
        if not hasattr(exact := found[key], "interval"):
            low, high = seen[key].interval(_SURE)
            slack = 1e-3 * min(exact, 1e300) + 1e-4
            trial.expect(low - slack <= exact <= high + slack, f"{name}.{key}: {exact} is not in {low, high}")


def _plan(trial, case, method):
    queue, how = case.queue, {"method": method, "rtol": case.rtol}
    metric = "sojourn.mean" if queue.stable else "number.mean at 4"
    frame = trial.attempt(f"sweep by {method}", lambda: bq.sweep(queue, {"replicas": [queue.replicas]}, metric, **how))
    if frame is not None and frame[metric][0] is None:
        trial.refusals.append(f"sweep by {method}: {frame['reason'][0]}")
        trial.expect(any(line.startswith("steady") for line in trial.refusals), "sweep refuses what steady answers")

    def sized(ample):
        number = bq.transient(ample, 4.0, method="any", rtol=0.05).number.mean()
        found = bq.size(queue, "replicas", f"number.mean <= {(1.2 + 2 * case.rtol) * number + 0.1} at 4", **how)
        assert found.value <= ample.replicas and str(found) and pickle.loads(pickle.dumps(found)).value == found.value

    with suppress(bq.ModelError):  # The queue that has more replicas may make no sense.
        trial.attempt(
            f"size by {method}", partial(_unless, lambda error: False, partial(sized, replace(queue, replicas=4)))
        )


def check(trial, case):
    for name in questions(case):
        found = _figures(trial, case, name, "any")
        if not all(hasattr(figure, "interval") for figure in found.values()):
            _compare(trial, name, found, _figures(trial, case, name, "simulation"))
    _plan(trial, case, "simulation" if case.several else "any")


if __name__ == "__main__":
    sys.exit(sweep(check, draw, __doc__))
