"""A field that planning does not know is carried along or refused, and never dropped."""

from dataclasses import dataclass

import numpy as np
import pytest

import bulkq as bq
from bulkq.logs import Log
from bulkq.planning.replay_check import check_by_replay
from bulkq.planning.settings import changed
from tests.support.models import Retrying


@dataclass(frozen=True)
class Sealed(bq.Batching):
    seal: float | None = None


@dataclass(frozen=True)
class Zoned(bq.Schedule):
    zone: str | None = None


@dataclass(frozen=True)
class Priced(bq.BySize):
    price: float | None = None


@dataclass(frozen=True)
class Named(bq.Erlang):
    name: str | None = None


QUEUE = Retrying(bq.Poisson(0.5), bq.Exponential(mean=1.0), retrial=2.0)


def test_a_changed_queue_keeps_every_other_field():
    service = Priced({1: Named(2, 1.0, "gpu"), 2: Named(2, 2.0, "gpu")}, 3.0)
    queue = Retrying(bq.Poisson(Zoned({0: 1, 1: 3}, 2, "UTC")), service, batching=Sealed(2, seal=4.0), retrial=2.0)
    other = changed(queue, {"rate": 4, "service.mean": 1, "timeout": 5, "buffer": 9})
    assert other == Retrying(
        bq.Poisson(Zoned({0: 2, 1: 6}, 2, "UTC")),
        Priced({1: Named(2, 0.5, "gpu"), 2: Named(2, 1.0, "gpu")}, 3.0),
        batching=Sealed(2, timeout=5, seal=4.0),
        buffer=9,
        retrial=2.0,
    )


@pytest.mark.parametrize("vary", ["buffer", "servers", "service", "rate", "batching"])
def test_no_search_begins(vary):
    with pytest.raises(bq.UnsupportedError, match="search for a setting does not apply, as retrial"):
        bq.size(QUEUE, vary, "sojourn.mean <= 0.5")


@pytest.mark.parametrize(("grid", "metric"), [({"servers": [1, 2]}, "number.mean"), ({"load": [0.5]}, "load")])
def test_each_row_of_a_sweep_is_refused(grid, metric):
    frame = bq.sweep(QUEUE, grid, metric)
    assert frame[metric].count() == 0
    assert all("retrial" in reason for reason in frame["reason"])


def test_there_is_no_comparison_with_a_replay():
    with pytest.raises(bq.UnsupportedError, match="retrial"):
        check_by_replay(Log(np.arange(50.0), np.ones(50, np.int64)), QUEUE)
