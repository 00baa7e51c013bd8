"""Methods fail closed: what a method has not declared, it refuses."""

import math
from dataclasses import dataclass, fields
from types import SimpleNamespace

import pytest

import bulkq as bq
from bulkq.model.arrivals import Arrivals
from bulkq.model.features import BASIC, DEPLOYED, F, Scope, has
from bulkq.solvers.registry import FIELDS, Ask, methods

EXPONENTIAL, FIXED = bq.Exponential(mean=1.0), bq.Deterministic(1)
PLAIN = bq.Queue(bq.Poisson(0.5), EXPONENTIAL)
ARGUMENTS = {"transient": (1.0,), "at_arrival": (2,), "first_passage": (3, 0)}
# Between them, these are taken by every method.
MODELS = [
    PLAIN,
    bq.Queue(bq.Renewal(2.0), EXPONENTIAL),
    bq.Queue(bq.Poisson(0.5), EXPONENTIAL, math.inf),
    bq.Queue(bq.Poisson(0.5), FIXED, batching=bq.Batching(2, 0)),
    bq.Queue(bq.Bernoulli(0.5), FIXED),
    bq.Queue(bq.Poisson(0.5), FIXED, servers=2),
    bq.Queue(bq.Poisson(0.5), FIXED, servers=2, buffer=0),
    bq.Queue(bq.Poisson(0.1, 2), FIXED, batching=bq.Batching(3, split=False)),
    bq.Queue(bq.Poisson(0.1, {1: 1, 2: 1}), FIXED, batching=bq.Batching(3, split=False)),
    bq.Queue(bq.Poisson(0.5, 2), FIXED, batching=bq.Batching(3, split=False)),
]
HAVING = {
    F.INFINITE_SERVERS: {"servers": math.inf},
    F.SEVERAL_SERVERS: {"servers": 2},
    F.MARKOV_ARRIVALS: {"arrivals": bq.MarkovArrivals([[-1]], [[1]])},
    F.BERNOULLI: {"arrivals": bq.Bernoulli(0.5), "service": FIXED},
    F.PERIODIC_SCHEDULE: {"arrivals": bq.Poisson(bq.Schedule({0: 0.1, 1: 0.5}, 2))},
    F.ONE_OFF_SCHEDULE: {"arrivals": bq.Poisson(bq.Schedule({0: 0.1, 1: 0.5}))},
    F.BATCH_ARRIVALS: {"arrivals": bq.Poisson(0.1, 2)},
    F.VARYING_BATCHES: {"arrivals": bq.Poisson(0.1, {0: 1, 1: 1})},
    F.OLDEST_TIMER: {"batching": bq.Batching(2, timeout=1)},
    F.FREE_TIMER: {"batching": bq.Batching(2, timeout=1, timer="free")},
    F.BATCH_SERVICE: {"batching": bq.Batching(2)},
    F.JOIN: {"batching": bq.Batching(2, join=True)},
    F.THRESHOLD: {"batching": bq.Batching(2, 2)},
    F.EMPTY_SERVICES: {"batching": bq.Batching(1, 0)},
    F.GENERAL_SERVICE: {"service": FIXED},
    F.SERVICE_PHASES: {"service": bq.Erlang(10**9, 1.0)},
    F.SERVICE_BY_SIZE: {"service": bq.BySize({1: 1, 2: 2}), "batching": bq.Batching(2)},
    F.BUFFER: {"buffer": 0},
    F.WHOLE_ADMISSION: {"buffer": 3, "admission": "whole"},
    F.CATASTROPHES: {"catastrophe_rate": 0.1},
    F.RANDOM_ROUTING: {"replicas": 2, "routing": "random"},
    F.ROUND_ROBIN: {"replicas": 2},
    F.LEAST_LOADED: {"replicas": 2, "routing": "least-loaded"},
    F.PATIENCE: {"patience": EXPONENTIAL},
    F.GENERAL_PATIENCE: {"patience": 0},
    F.WHOLE_REQUESTS: {"arrivals": bq.Poisson(0.1, 2), "batching": bq.Batching(3, split=False)},
    F.RENEWAL: {"arrivals": bq.Renewal(bq.Erlang(2, 2.0))},
    F.GENERAL_GAPS: {"arrivals": bq.Renewal(2.0)},
    F.CLIENTS: {"arrivals": bq.Clients(2, EXPONENTIAL)},
    F.GENERAL_THINK: {"arrivals": bq.Clients(2)},
}


def with_retrial(part, retrial=2.0):
    """A copy of a part of a model, with one more field."""
    kind = dataclass(frozen=True)(
        type("Retrying", (type(part),), {"__annotations__": {"retrial": float}, "retrial": 2.0})
    )
    return kind(*(getattr(part, field.name) for field in fields(part)), retrial)


def changed(**parts):
    return bq.Queue(**{"arrivals": PLAIN.arrivals, "service": EXPONENTIAL} | parts)


@pytest.mark.parametrize("question", FIELDS)
def test_every_method_refuses_an_unknown_field(question):
    for method in methods(question):
        queue = next(queue for queue in MODELS if method.obstacle(queue, Ask()) is None)
        for name in (method.name, "auto"):
            with pytest.raises(bq.UnsupportedError, match="retrial is not a field") as refusal:
                getattr(bq, question)(with_retrial(queue), *ARGUMENTS.get(question, ()), method=name)
            assert refusal.value.remedies == ("leave it out",)


@pytest.mark.parametrize(
    "ask",
    [
        lambda queue: bq.simulate(queue, 100),
        lambda queue: bq.simulate(queue, times=1.0, replications=10),
        lambda queue: bq.replay(SimpleNamespace(times=[0.0, 1.0], sizes=[1, 1]), queue),
        lambda queue: bq.size(queue, "servers", "wait.mean <= 1"),
        lambda queue: bq.size(queue, "servers", "sojourn.mean <= 0.5"),  # Out of reach, but for the unknown field.
        lambda queue: bq.size(queue, "servers", "wait.mean <= 1", method="simulation"),
        lambda queue: bq.kernel_p0(queue, 1.0),
        bq.steady,
        bq.settling_time,
    ],
)
@pytest.mark.parametrize("rate", [0.5, 2.0])  # The field may be what makes the queue stable.
def test_the_simulator_and_the_rest_refuse_it_too(ask, rate):
    with pytest.raises(bq.UnsupportedError, match="retrial is not a field"):
        ask(with_retrial(changed(arrivals=bq.Poisson(rate))))


def test_a_sweep_and_a_file_do_not_drop_it(tmp_path):
    frame = bq.sweep(with_retrial(PLAIN), {"servers": [1, 2]}, ["wait.mean"])
    assert all("retrial is not a field" in reason for reason in frame["reason"])
    with pytest.raises(bq.ModelError):
        bq.save(with_retrial(PLAIN), tmp_path / "model.toml")


class Hawkes(Arrivals):
    batch, batch_rate = 1, 0.5


@pytest.mark.parametrize(
    "parts",
    [
        {"arrivals": with_retrial(PLAIN.arrivals)},
        {"arrivals": bq.Poisson(with_retrial(bq.Schedule({0: 0.5})))},
        {"arrivals": Hawkes()},
        {"batching": with_retrial(bq.Batching(1))},
        {"service": with_retrial(bq.BySize({1: EXPONENTIAL}))},
    ],
)
@pytest.mark.parametrize("ask", [bq.steady, bq.simulate])
def test_so_is_anything_unknown_inside_a_part(ask, parts):
    with pytest.raises(bq.UnsupportedError, match="that bulkq knows"):
        ask(changed(**parts))


def test_a_field_that_is_none_is_not_in_use():
    assert bq.steady(with_retrial(PLAIN, None)).number.mean() == pytest.approx(1.0)


@pytest.mark.parametrize("feature", F)
def test_a_scope_takes_a_feature_only_if_it_lists_it(feature):
    queue, everything = changed(**HAVING[feature]), Scope(set(F))
    assert has(queue, feature)
    assert not has(PLAIN, feature)
    assert everything.takes(queue)
    assert everything.without(feature).obstacle(queue) == feature.words
    assert Scope(set(F), needs={feature: "it is missing"}).obstacle(PLAIN) == "it is missing"


def test_the_shared_lists_stay_closed():
    """A feature that joined one would be taken by every scope that is built on it, unseen."""
    assert (len(BASIC), len(DEPLOYED)) == (20, 30)


def test_features_that_clash_are_taken_only_apart():
    scope = Scope({F.BUFFER, F.CATASTROPHES}, clashes=((F.BUFFER, F.CATASTROPHES),))
    assert scope.takes(changed(buffer=1))
    assert scope.takes(changed(catastrophe_rate=1))
    assert scope.obstacle(changed(buffer=1, catastrophe_rate=1)) == "the buffer is finite and there are catastrophes"
