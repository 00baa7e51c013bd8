"""Replicas, patience, whole requests, renewal arrivals and clients, as parts of a model."""

import math
from datetime import timedelta

import numpy as np
import pytest
from scipy import stats

import bulkq as bq

UNIT, FIXED = bq.Exponential(mean=1.0), bq.Deterministic(1.0)
WHOLE = bq.Batching(10, split=False)
NEW = [
    bq.Queue(bq.Poisson(1), UNIT, replicas=3),
    bq.Queue(bq.Poisson(1), UNIT, routing="least-loaded"),
    bq.Queue(bq.Poisson(1), UNIT, patience=0),
    bq.Queue(bq.Poisson(1), UNIT, patience=stats.lognorm(1, scale=2)),
    bq.Queue(bq.Poisson(1, 3), UNIT, batching=WHOLE),
    bq.Queue(bq.Renewal(2.0, {1: 1, 3: 1}), UNIT),
    bq.Queue(bq.Renewal(bq.Erlang(3, 2.0)), UNIT),
    bq.Queue(bq.Clients(4), UNIT),
    bq.Queue(bq.Clients(4, UNIT), UNIT),
]


@pytest.mark.parametrize("queue", NEW)
def test_a_new_part_is_saved_as_format_2(queue, tmp_path):
    bq.save(queue, path := tmp_path / "model.toml")
    assert bq.load(path) == queue
    assert path.read_text().startswith("format = 2")


def test_a_model_with_nothing_new_is_saved_and_shown_as_before(tmp_path):
    queue = bq.Queue(bq.Poisson(1), UNIT, batching=bq.Batching(4, split=True), replicas=1, patience=math.inf)
    bq.save(queue, path := tmp_path / "model.toml")
    assert path.read_text().startswith("format = 1")
    assert repr(queue).endswith("join=False), buffer=None, admission='partial', catastrophe_rate=0.0)")
    assert repr(NEW[0]).endswith("catastrophe_rate=0.0, replicas=3)")


def test_load_and_stability():
    assert bq.Queue(bq.Poisson(3), UNIT, servers=2, replicas=3).load == 0.5
    assert bq.Queue(bq.Poisson(3), UNIT, patience=timedelta(seconds=2)).stable
    assert bq.Queue(bq.Clients(100), UNIT).stable
    assert not bq.Queue(bq.Renewal(1.0), UNIT).stable
    # Only one request of 32 fits in 50 seats.
    assert not bq.Queue(bq.Poisson(1.2, 32), FIXED, batching=bq.Batching(50, split=False)).stable


def next_fit(sizes, seats):
    batches = [0]
    for size in sizes:
        if batches[-1] + size > seats:
            batches.append(0)
        batches[-1] += size
    return np.array(batches[1:-1])


@pytest.mark.parametrize(("batch", "seats"), [({1: 3, 8: 1}, 10), ({0: 1, 4: 1, 6: 2}, 13), ({2: 1, 3: 1}, 400)])
def test_the_load_of_whole_requests_is_that_of_packing_them(batch, seats):
    service = bq.BySize({1: 1.0, seats - 2: 2.0, seats: 5.0})
    queue = bq.Queue(bq.Poisson(1, batch), service, batching=bq.Batching(seats, split=False))
    batches = next_fit(queue.arrivals.sizes.sample(np.random.default_rng(0), 400_000).tolist(), seats)
    times = np.interp(batches, [1, seats - 2, seats], [1, 2, 5])
    error = 4 * times.std() / math.sqrt(len(times))
    assert queue.full_batch.time == pytest.approx(times.mean(), abs=error)
    assert queue.full_batch.size == pytest.approx(batches.mean(), abs=4 * batches.std() / math.sqrt(len(batches)))


def test_packing_follows_the_order_of_markovian_sizes():
    """Sizes 3, 3, 6, 6 in turn do not pack as independent ones would."""
    turn = np.roll(np.eye(4), 1, axis=1)
    arrivals = bq.MarkovArrivals(-np.eye(4), {3: turn * [[1], [1], [0], [0]], 6: turn * [[0], [0], [1], [1]]})
    packed = next_fit([3, 3, 6, 6] * 1000, 12)
    queue = bq.Queue(arrivals, FIXED, batching=bq.Batching(12, split=False))
    assert queue.full_batch.size == pytest.approx(packed.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("parts", "names"),
    [
        ({"arrivals": bq.Poisson(1, 11), "batching": WHOLE}, "split=False.* batch of 11.*max=10"),
        ({"arrivals": bq.Poisson(1, stats.geom(0.5)), "batching": WHOLE}, "split=False.* batch with no largest size"),
        ({"arrivals": bq.Poisson(1, 2), "batching": bq.Batching(1, split=False)}, "split=False.* batch of 2"),
        ({"arrivals": bq.Clients(3), "batching": bq.Batching(4, 4)}, "3 Clients.*min=4"),
        ({"arrivals": bq.Clients(6), "batching": bq.Batching(4, 4), "replicas": 2}, "6 Clients.*min=4.*2 replicas"),
        ({"arrivals": bq.Clients(3), "buffer": 1}, "Clients.*think time.*buffer of 1"),
        ({"arrivals": bq.Clients(3), "patience": 0}, "Clients.*think time.*patience"),
        ({"replicas": 0}, "replicas"),
        ({"routing": "shortest"}, "routing.*least-loaded"),
        ({"patience": -1}, "patience"),
    ],
)
def test_a_combination_that_makes_no_sense_names_its_parts(parts, names):
    with pytest.raises(bq.ModelError, match=names):
        bq.Queue(**{"arrivals": bq.Poisson(1), "service": UNIT} | parts)


def test_no_more_start_present_than_there_are_clients():
    with pytest.raises(bq.ModelError, match=r"initial puts 6.*5 Clients"):
        bq.transient(bq.Queue(bq.Clients(5, UNIT), UNIT, replicas=2), 1.0, initial=3)


def test_without_patience_nobody_abandons():
    queue = bq.Queue(bq.Poisson(0.5), UNIT)
    assert bq.steady(queue).abandonment == bq.transient(queue, 1.0).abandonment == 0
    assert bq.at_arrival(queue, [3, 1, 1]).abandonment.tolist() == [0, 0, 0]
    assert "abandonment" not in bq.steady(queue).fields
