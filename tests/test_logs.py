"""Reading and fitting a clean CSV log."""

from pathlib import Path

import numpy as np
import pytest

import bulkq as bq

RETAIL = Path(__file__).parents[2] / "shared/data/online_retail_2010-12-06.csv"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "log[1].csv"
        path.write_text(text)
        return bq.read_log(path, **options)

    return read


def test_rows_that_share_a_time_are_one_batch_in_any_order(read):
    log = read("id,when\n1,2024-03-04 09:01:00\n2,2024-03-04 09:00:00\n3,2024-03-04 09:01:00\n")
    assert log.times.tolist() == [0, 60]
    assert log.sizes.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("first", "second", "unit", "gap"),
    [
        ("2024-03-04T09:00:00Z", "2024-03-04T09:00:02Z", None, 2),
        ("2024-03-04T09:00:00+01:00", "2024-03-04T09:00:00+00:00", None, 3600),
        ("2024-03-04 09:00:00.0000001", "2024-03-04 09:00:00.0000003", None, 2e-7),
        ("2024-03-04", "2024-03-05", None, 86400),
        ("1700000000", "1700000002.5", None, 2.5),
        ("1700000000000", "1700000000250", None, 0.25),
        ("1700000000000000000", "1700000000000000001", None, 1e-9),
        ("10", "40", "ms", 0.03),
    ],
)
def test_times_become_seconds(read, first, second, unit, gap):
    log = read(f"timestamp\n{first}\n{second}\n", unit=unit)
    assert log.times[1] == pytest.approx(gap, rel=1e-12, abs=0)


def test_size_and_service_columns(read):
    log = read("t,N,took\n0,2,10\n0,3,30\n500,1,20\n", size="n", service="took", unit="ms")
    fitted = bq.fit(log)
    assert fitted.arrivals == bq.Poisson(2.0, {1: 1, 5: 1})
    assert fitted.service.mean == pytest.approx(0.02)
    assert "only 2 batches" in fitted.warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "not a clean CSV"),
        ("time\n", {}, "no rows"),
        ("a,b\n1,2\n", {}, "no column looks like a time"),
        ("a,b\n2024-03-04,2024-03-05\n", {}, "several columns"),
        ("time\n1\n2\n", {}, "--time-unit"),
        ("time\n1\n2\n", {"unit": "parsec"}, "unit of time"),
        ("time\n1\n", {"time": "when"}, "no column 'when'"),
        ("time\n1\nnan\n", {"unit": "s"}, "row 3"),
        ("time\n2024-03-04 09:00:00\nsoon\n", {}, "row 3 has 'soon'"),
        ("time\n03/04/2024 09:00\n", {}, "ISO"),
        ("time,n\n1,2\n2,1.5\n", {"unit": "s", "size": "n"}, "row 3 has '1.5'"),
        ("time\n1\n1\n", {"unit": "s"}, "two distinct times"),
    ],
)
def test_a_doubtful_log_is_refused_with_its_cause(read, text, options, message):
    with pytest.raises(bq.LogError, match=message):
        bq.fit(read(text, **options))


def test_fit_recovers_a_compound_poisson_process(read):
    draw = np.random.default_rng(1)
    times = np.repeat(draw.exponential(1 / 4, 5000).cumsum(), draw.choice([1, 1, 1, 6], 5000))
    fitted = bq.fit(read("time\n" + "\n".join(map(str, times)), unit="s"), kind="poisson")
    assert fitted.arrivals.rate == pytest.approx(4, rel=0.05)
    assert dict(fitted.arrivals.batch) == pytest.approx({1: 0.75, 6: 0.25}, abs=0.02)
    assert not fitted.warnings


@pytest.mark.skipif(not RETAIL.exists(), reason="the retail log is not beside the checkout")
def test_retail_log():
    log = bq.read_log(RETAIL)
    assert (len(log.times), log.sizes.sum(), log.sizes.max()) == (113, 3878, 675)
