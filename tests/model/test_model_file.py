"""The model file, and the units and atomic writing under it."""

import json
import math
import os
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

import bulkq as bq
from bulkq.files import write_atomically
from bulkq.model import file
from bulkq.model.plain import from_plain, to_plain
from bulkq.units import format_duration, parse_duration, parse_rate
from tests.support.places import ROOT, SAVED

SIMPLE = 'format = 1\n[arrivals]\nkind = "poisson"\nrate = 2\n[service]\nkind = "exponential"\nmean = "5µs" # café\n'

positive = st.floats(1e-9, 1e9)
counts = st.integers(1, 50)
batches = st.one_of(counts, st.dictionaries(counts, positive, min_size=1), st.floats(0.1, 0.9).map(stats.geom))
laws = st.one_of(
    st.builds(bq.Exponential, mean=positive),
    st.builds(bq.Exponential, rate=positive),
    st.builds(bq.Erlang, counts, positive),
    st.builds(bq.Deterministic, positive),
    st.builds(bq.Empirical, st.lists(positive, min_size=1)),
    st.dictionaries(positive, positive, min_size=1).map(lambda d: bq.Empirical(list(d), list(d.values()))),
    st.builds(lambda p, a, b: bq.PhaseType([p, 1 - p], [[-a, a / 3], [0, -b]]), st.floats(0, 1), positive, positive),
    st.builds(stats.gamma, st.floats(0.5, 5), scale=positive),
)
schedules = st.builds(
    lambda rates, period: bq.Schedule({0: 1} | rates, period),
    st.dictionaries(positive, positive),
    st.sampled_from([None, 2e9]),
)


def markov(a, b, batch):
    d0 = [[-2 * a, a], [b, -2 * b]]
    if batch is None:
        return bq.MarkovArrivals(d0, {1: [[a, 0], [0, 0]], 4: [[0, 0], [0, b]]})
    return bq.MarkovArrivals(d0, [[a, 0], [0, b]], batch)


@st.composite
def queues(draw):
    arrivals = draw(
        st.builds(bq.Poisson, positive | schedules, batches)
        | st.builds(markov, positive, positive, st.none() | batches)
        | st.builds(bq.Bernoulli, st.floats(0, 1), batches, positive)
    )
    if isinstance(arrivals, bq.Bernoulli):
        service = bq.Deterministic(3 * arrivals.slot)
    else:
        service = draw(laws | st.fixed_dictionaries(dict.fromkeys((1, 2, 3), positive | laws)).map(bq.BySize))
    timers = st.sampled_from(["oldest", "free"])
    rules = st.builds(bq.Batching, st.just(3), st.integers(1, 3), st.none() | positive, timers, st.booleans())
    return bq.Queue(
        arrivals,
        service,
        servers=draw(counts | st.just(math.inf)),
        batching=draw(st.none() | rules),
        buffer=draw(st.none() | st.integers(2, 99)),
        admission=draw(st.sampled_from(["partial", "whole"])),
        catastrophe_rate=draw(st.just(0) | positive),
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.toml"


@settings(max_examples=80, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))
@given(queues())
def test_round_trip_is_exact(path, queue):
    bq.save(queue, path)
    loaded = bq.load(path)
    assert loaded == queue
    assert getattr(loaded.service, "rate", None) == getattr(queue.service, "rate", None)
    assert from_plain(json.loads(json.dumps(to_plain(queue), allow_nan=False))) == queue


def test_format_1_keeps_its_meaning():
    service = {
        1: 0.009,
        2: bq.Exponential(rate=200),
        3: bq.Erlang(2, 0.006),
        4: bq.PhaseType([1, 0], [[-200, 100], [0, -300]]),
        5: bq.Deterministic(0.007),
        6: bq.Empirical([0.005, 0.01], [0.25, 0.75]),
        7: stats.lognorm(0.5, scale=0.008),
    }
    arrivals = bq.Poisson(bq.Schedule({0: 300, 5400: 2}, 86400), {1: 0.75, 10: 0.25})
    rule = bq.Batching(7, 4, 0.002, "free", True)
    expected = bq.Queue(arrivals, bq.BySize(service), 2, rule, 100, "whole", 1 / 86400)
    assert bq.load(SAVED / "format-1.toml") == expected


def test_the_manual_s_examples_load(path):
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/model-file.md").read_text("utf-8"), re.S)
    loads = []
    for example in examples:
        path.write_text(example, "utf-8")
        loads.append(bq.load(path).load)
    assert loads == pytest.approx([0.7, 0.125])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(path, encoding, newline):
    path.write_bytes(SIMPLE.replace("\n", newline).encode(encoding))
    assert bq.load(path) == bq.Queue(bq.Poisson(2), bq.Exponential(mean=5e-6))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rate =", "rat =", "'arrivals.rat': did you mean 'rate'"),
        ("[service]", "[servise]", "did you mean 'service'"),
        ("poisson", "Poison", "did you mean 'poisson'"),
        ('kind = "poisson"', "", "arrivals.kind is missing"),
        ("rate = 2", "", "arrivals.rate is missing"),
        ("rate = 2", "rate = 2\nbuffer = 3", "top level"),
        ("rate = 2", "rate = nan", "arrivals.rate must be finite"),
        ("rate = 2", "rate = true", "arrivals.rate must be a rate"),
        ("rate = 2", 'rate = "5ms"', "arrivals.rate must be a rate"),
        ("rate = 2", "rate = 2/s", "line 4.*quotes"),
        ("rate = 2", "rate = 2\nbatch = 1.5", "batch must be a whole"),
        ("rate = 2", "rate.rates = { 0 = 1, 1.5 = 2 }", 'quotes, as "1.5"'),
        ("rate = 2", "rate.rates = { 0 = 1, 60 = 2, 1min = 3 }", "twice"),
        ("rate = 2", 'rate = 2\nbatch = { kind = "scipy", name = "geon" }', "did you mean 'geom'"),
        ("rate = 2", "rate = " + "[" * 2000 + "]" * 2000, "nested"),
        ("format = 1", "format = 1\nbatching = 8", "batching must be a table"),
        ("format = 1", "format = 3", "upgrade bulkq"),
        ("format = 1", "format = true", "format must be 1"),
        ("format = 1", "", "format is missing"),
    ],
    ids=lambda text: text[:30],
)
def test_faults_name_the_file_and_the_key(path, old, new, message):
    path.write_text(SIMPLE.replace(old, new), "utf-8")
    with pytest.raises(bq.ModelError, match=f"model.toml: .*{message}"):
        bq.load(path)


def test_files_that_cannot_be_read(path, monkeypatch):
    for unreadable in (path, path.parent):
        with pytest.raises(bq.ModelError, match="cannot read"):
            bq.load(unreadable)
    path.write_text(SIMPLE, "utf-8")
    monkeypatch.setattr(file, "MAX_BYTES", 10)
    with pytest.raises(bq.ModelError, match="at most"):
        bq.load(path)


def test_a_law_without_a_name_is_not_saved(path):
    with pytest.raises(bq.ModelError, match=r"service is .* no name"):
        bq.save(bq.Queue(bq.Poisson(1), stats.rv_histogram(([1, 2], [0, 1, 2]))), path)
    assert not path.exists()


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(path, "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"model\.toml"):
        write_atomically(path, "new")
    assert [entry.read_text() for entry in path.parent.iterdir()] == ["old"]


def test_units():
    durations = {"9ms": 0.009, " 6 s ": 6, "10min": 600, "1h30min": 5400, "1d": 86400, "3us": 3e-6, "1e3": 1000, 2: 2}
    assert {text: parse_duration(text, "x") for text in durations} == durations
    rates = {"300/s": 300, "120 / min": 2, "60/10min": 0.1, "1/ms": 1000, "0.5": 0.5}
    assert {text: parse_rate(text, "x") for text in rates} == rates
    assert [format_duration(t) for t in (0, 0.005, 90, 28800)] == ["0 s", "5 ms", "1.5 min", "8 h"]


@pytest.mark.parametrize("parse", [parse_duration, parse_rate])
@pytest.mark.parametrize(
    "value", ["", "ms", "-1", "-1s", "nan", "1e999", "5 parsecs", "1,5s", "1/0s", "1/", True, None]
)
def test_bad_units_name_the_field(parse, value):
    with pytest.raises(bq.ModelError, match="--field"):
        parse(value, "--field")
