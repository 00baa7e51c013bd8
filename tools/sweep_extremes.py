"""A seeded sweep of extreme models. Each must get a right answer or a prompt, clear refusal.

    python -m tools.sweep_extremes --count 200 --seed 0

Case n depends only on n, so `--seed n --count 1` repeats it. Each runs in a process of its own, under a cap on memory
and on processor time. A timer signal shows how long Ctrl-C would have gone unheard.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

import bulkq as bq
from tools.trials import Trial, sweep

LEVELS = np.array([0.01, 0.5, 0.9, 0.99])
COUNTS = ("number", "waiting", "at_service_start", "served_batch")
DURATIONS = ("wait", "batch_wait", "sojourn")
LAWS = {
    "exponential": lambda mean: bq.Exponential(mean=mean),
    "erlang": lambda mean: bq.Erlang(4, mean=mean),
    "hyper": lambda mean: bq.PhaseType([0.9, 0.1], np.diag([-1.8, -0.2]) / mean),
    "fixed": bq.Deterministic,
    "two times": lambda mean: bq.Empirical([mean / 2, 3 * mean / 2]),
    "gamma": lambda mean: stats.gamma(2.5, scale=mean / 2.5),
    "lognormal": lambda mean: stats.lognorm(0.5, scale=mean * math.exp(-0.125)),
}
BATCHES = {
    "fixed": lambda size: size,
    "two sizes": lambda size: {1: 0.5, size + 1: 0.5},
    "geometric": lambda size: stats.geom(1 / (size + 0.5)),
    "poisson": stats.poisson,
}


class Model(NamedTuple):
    """A queue in plain values. Its mean service takes 1 / `rate`, or `slots` slots in discrete time."""

    rate: float = 1.0
    load: float = 0.5
    arrivals: str = "poisson"
    batch: str = "fixed"
    size: int = 1
    law: str = "exponential"
    slots: int = 2
    servers: float = 1
    seats: int = 1
    least: int | None = None
    timer: str | None = None
    timeout: float = 1.0
    by_size: bool = False
    buffer: int | None = None
    admission: str = "partial"

    def __str__(self):
        changed = (f"{name}={value!r}" for name, value in self._asdict().items() if value != self._field_defaults[name])
        return f"Model({', '.join(changed)})"

    def queue(self):
        mean, batch = 1 / self.rate, BATCHES[self.batch](self.size)
        capacity = 1e6 if self.servers == math.inf else self.servers * self.seats
        each = self.load * capacity / bq.Poisson(1.0, batch).sizes.mean  # Batches in a mean service.
        service, batching = LAWS[self.law](mean), None
        if self.by_size:
            service = bq.BySize({int(self.least != 0): mean / 4, self.seats: mean})
        if self.arrivals == "bernoulli":
            arrivals = bq.Bernoulli(min(each / self.slots, 0.9), batch, mean / self.slots)
        elif self.arrivals == "markov":
            bursts = np.diag([0.4, 1.6]) * each * self.rate
            arrivals = bq.MarkovArrivals(np.array([[-1, 1], [1, -1]]) * each * self.rate / 10 - bursts, bursts, batch)
        else:
            arrivals = bq.Poisson(each * self.rate, batch)
        if self.timer:
            batching = bq.Batching(self.seats, timeout=self.timeout * mean, timer=self.timer)
        elif self.seats > 1:
            batching = bq.Batching(self.seats, self.least)
        return bq.Queue(arrivals, service, self.servers, batching, self.buffer, self.admission)


def draw(seed):
    """The model of one case."""
    generator = np.random.default_rng(seed)

    def pick(*options):
        return options[generator.integers(len(options))]

    model = Model(
        rate=pick(1e-9, 1e-3, 1.0, 1e4, 1e9),
        load=pick(1e-6, 1e-3, 0.3, 0.7, 0.9, 0.99, 0.9999, 1 - 1e-6),
        arrivals=pick(*["poisson"] * 4, "markov", "bernoulli"),
        law=pick("exponential", "fixed", *LAWS),
    )
    if pick(True, False):
        model = model._replace(batch=pick("fixed", *BATCHES), size=pick(2, 3, 10, 100, 1000, 10_000))
    station = pick("one", "one", "many", "infinite", "batch", "batch", "timer")
    if station == "infinite":
        return model._replace(servers=math.inf, arrivals="poisson")
    if station == "many":
        model = model._replace(servers=pick(2, 10, 144, 10_000), law=pick("exponential", "exponential", "erlang"))
    if station in ("batch", "timer"):
        seats = pick(2, 5, 32, 500, 10_000)
        model = model._replace(seats=seats, by_size=seats <= 500 and pick(True, False, False, False))
        if station == "batch":
            model = model._replace(least=pick(0, 1, seats // 2, seats))
        else:
            model = model._replace(timer=pick("oldest", "free"), timeout=pick(1e-6, 0.1, 1.0, 1e3))
    if model.arrivals == "bernoulli":
        model = model._replace(law=pick("fixed", "two times"), slots=pick(2, 10, 50), by_size=False)
    if pick(True, False, False):
        model = model._replace(
            buffer=pick(0, 1, 50, 1000, 100_000) + model.seats - 1, admission=pick("partial", "whole")
        )
    if pick(model.buffer is not None, model.buffer is not None, False, False) or not generator.integers(40):
        model = model._replace(load=pick(1.0, 1.5, 1e3))
    return model


def examined(trial, name, law):
    """Checks one distribution against itself, and gives its mean, some points, and its cdf there."""
    mean, marks = law.mean(), law.ppf(LEVELS)
    trial.expect(mean >= 0 and np.isfinite(marks).all(), f"{name} has mean {mean} and percentiles {marks}")
    points = np.linspace(0, marks[-1], 41)
    points = np.unique(np.floor(points)) if law.discrete else points * (1 + 1e-7)
    below, above, density = law.cdf(points), law.sf(points), (law.pmf if law.discrete else law.pdf)(points)
    slack = 2 * law.error + 1e-12
    trial.expect((density >= 0).all() and below[0] >= 0 and below[-1] <= 1, f"{name} has no probabilities")
    trial.expect((np.diff(below) >= 0).all() and (np.diff(above) <= 0).all(), f"the cdf of {name} falls")
    trial.expect(np.abs(below + above - 1).max() <= slack, f"the cdf and sf of {name} do not add up")
    trial.expect((law.cdf(marks) >= LEVELS - slack).all(), f"the percentiles of {name} miss its cdf")
    # The area under the sf up to the last point is part of the mean.
    trial.expect(above[1:] @ np.diff(points) <= mean * (1 + 1e-4) + slack * points[-1], f"{name} outweighs its mean")
    if law.discrete and marks[-1] < 1e6:
        trial.close(
            f"the mass of {name}", law.pmf(np.arange(marks[-1] + 1)).sum() + law.sf(marks[-1]), 1, slack + 1e-10
        )
    return mean, points, below


def _identities(trial, queue, values, error):
    rate, law, sizes = queue.arrivals.customer_rate, queue.law(), queue.arrivals.sizes
    near = 1e-7 + 100 * error
    through = values.get("throughput")
    if through is None:
        return
    if "loss" in values:
        trial.close("throughput", through, rate * (1 - values["loss"]), near, rate * (1e-12 + error))
    for count, duration in (("number", "sojourn"), ("waiting", "wait")):
        if through > 1e-100 * rate and {count, duration} <= set(values):
            trial.close(f"Little's law for {count}", values[duration] * through, values[count], 10 * near, 1e-12)
    if not queue.batches and queue.servers < math.inf and "utilization" in values:
        trial.close("utilization", values["utilization"], through * law.mean / queue.servers, near, 1e-100)
    if queue.servers == math.inf and "number" in values:
        trial.close("the mean number", values["number"], rate * law.mean, near)
    plain = isinstance(queue.arrivals, bq.Poisson) and queue.servers == 1 and not queue.batches
    if plain and queue.buffer is None and "wait" in values:
        work = rate * law.moment(2) + law.mean * (sizes.moment(2) / sizes.mean - 1)
        trial.close("Pollaczek and Khinchine's mean", values["wait"], work / (2 * (1 - queue.load)), near)


def check_steady(trial, model):
    queue = model.queue()
    if (result := trial.attempt("steady", lambda: bq.steady(queue))) is None:
        return
    trial.expect(queue.buffer is not None or queue.servers == math.inf or queue.load < 1, "overload got an answer")
    other = model._replace(rate=model.rate * 7.3 if model.rate == 1 else 1.0)
    twin, values = trial.attempt("another unit", lambda: bq.steady(other.queue())), {}
    for name in ("utilization", "throughput", "loss"):
        if (value := trial.attempt(name, lambda name=name: getattr(result, name))) is not None:
            values[name] = value
            trial.expect(0 <= value <= (math.inf if name == "throughput" else 1), f"{name} is {value}")
    for name in (*COUNTS, *(DURATIONS if values.get("throughput") != 0 else ())):  # Else nobody is there to wait.
        if (seen := trial.attempt(name, lambda name=name: examined(trial, name, getattr(result, name)))) is None:
            continue
        values[name], points, below = seen
        points = points * (1.0 if name in COUNTS else model.rate / other.rate)
        if twin and name in ("number", "at_service_start", "wait"):
            again = trial.attempt(f"{name} in another unit", lambda n=name, x=points: getattr(twin, n).cdf(x))
            if again is not None:
                moved, error = np.abs(again - below).max(), max(getattr(result, name).error, getattr(twin, name).error)
                trial.expect(moved <= error + 2e-16, f"the unit moves {name} by {moved:.1e}, with error {error:.1e}")
    _identities(trial, queue, values, result.error)


if __name__ == "__main__":
    for warm in (Model(), Model(law="gamma", seats=2, timer="oldest"), Model(law="erlang"), Model(servers=math.inf)):
        check_steady(Trial(), warm)  # So that the workers inherit loaded kernels.
    raise SystemExit(sweep(check_steady, draw, __doc__))
