"""The table of methods in the manual is the one that the library gives."""

import math
import re
from dataclasses import replace

from scipy import stats

import bulkq as bq
from bulkq.solvers.reduction import reduced
from bulkq.solvers.registry import Ask, methods
from tests.support.places import ROOT

PAGE = ROOT / "docs" / "methods.md"
QUESTIONS = ("steady", "transient", "at_arrival", "first_passage")
PLAIN = bq.Queue(bq.Poisson(0.1, {1: 1, 3: 1}), bq.Erlang(2, mean=1.0))
EXPONENTIAL, GENERAL = bq.Exponential(mean=1.0), stats.uniform(0.5, 1.0)
BURSTY = bq.MarkovArrivals([[-0.7, 0.1], [0.2, -0.3]], [[0.6, 0], [0, 0.1]])
DAILY = bq.Poisson(bq.Schedule({0: 0.2, 5: 0.6}, period=10))
SLOTS = {"arrivals": bq.Bernoulli(0.2), "service": bq.Deterministic(2)}
FIXED = {"service": bq.Deterministic(1), "servers": 3}
MODELS = {
    "Single arrivals, exponential service": {"arrivals": bq.Poisson(0.5), "service": EXPONENTIAL},
    "Batches of one size, exponential service": {"arrivals": bq.Poisson(0.2, 3), "service": EXPONENTIAL},
    "Markov service": {},
    "Markov service, several servers": {"servers": 3},
    "Markov service, a buffer": {"buffer": 5},
    "Markov service, catastrophes": {"catastrophe_rate": 0.1},
    "Markov service, `Batching` with no timeout": {"batching": bq.Batching(4, 2)},
    "Markov service, `MarkovArrivals`": {"arrivals": BURSTY},
    "Markov service, a periodic `Schedule`": {"arrivals": DAILY},
    "Markov service, several servers, exponential `patience`": {"servers": 3, "patience": EXPONENTIAL},
    "Markov service, `Clients` with exponential think times": {"arrivals": bq.Clients(5, EXPONENTIAL)},
    "Single arrivals, exponential service, `join=True`": {
        "arrivals": bq.Poisson(2),
        "service": EXPONENTIAL,
        "batching": bq.Batching(3, join=True),
    },
    "Any service": {"service": GENERAL},
    "Any service, a buffer": {"service": GENERAL, "buffer": 5},
    "Any service, `MarkovArrivals`": {"service": GENERAL, "arrivals": BURSTY},
    "Any service, `Batching` with no timeout, `BySize`": {
        "service": bq.BySize({1: 1.0, 4: 2.0}),
        "batching": bq.Batching(4, 2),
    },
    "Any service, `min=0`": {"arrivals": bq.Poisson(2), "service": bq.Deterministic(1), "batching": bq.Batching(4, 0)},
    'Any service, the `"free"` timer': {"service": GENERAL, "batching": bq.Batching(4, timeout=1, timer="free")},
    'Any service, the `"oldest"` timer': {"service": GENERAL, "batching": bq.Batching(4, timeout=1)},
    "Any service, `split=False`": {"service": GENERAL, "batching": bq.Batching(4, split=False)},
    "Any service, several servers": {"service": GENERAL, "servers": 3},
    "A fixed service time, several servers": FIXED,
    "A fixed service time, several servers, `MarkovArrivals`": {**FIXED, "arrivals": BURSTY},
    "Single arrivals, any service, several servers, `buffer=0`": {
        "arrivals": bq.Poisson(2),
        "service": GENERAL,
        "servers": 3,
        "buffer": 0,
    },
    "Several servers with `Batching`": {"servers": 3, "batching": bq.Batching(4)},
    "`Bernoulli` arrivals": SLOTS,
    "`Bernoulli` arrivals, `min=0`": {**SLOTS, "batching": bq.Batching(2, 0)},
    "`Bernoulli` arrivals, a buffer or several servers": {**SLOTS, "servers": 2, "buffer": 3},
    "Markov service, replicas at random": {"replicas": 3, "routing": "random"},
    "Markov service, replicas in turn": {"replicas": 3},
    "Markov service, replicas in turn, a periodic `Schedule`": {"arrivals": DAILY, "replicas": 3},
    "Any service, replicas in turn": {"service": GENERAL, "replicas": 3},
    "Markov service, `Renewal` with gaps of phase type": {"arrivals": bq.Renewal(bq.Erlang(2, 2.0))},
    "Single arrivals, exponential service, `Renewal` with other gaps": {
        "arrivals": bq.Renewal(2.0),
        "service": EXPONENTIAL,
    },
    "Infinite servers, exponential service": {"service": EXPONENTIAL, "servers": math.inf},
    "Infinite servers, any service": {"service": GENERAL, "servers": math.inf},
    "Infinite servers, a periodic `Schedule`": {"arrivals": DAILY, "service": GENERAL, "servers": math.inf},
}


def _cell(question, queue):
    able = [method for method in methods(question) if method.obstacle(reduced(question, queue), Ask()) is None]
    names = dict.fromkeys(
        m.name if m.rank is not None else f"*{m.name}*" for m in sorted(able, key=lambda m: m.rank is None)
    )
    return ", ".join(names) or "–"


def table():
    rows = [["Model", *(f"`{question}`" for question in QUESTIONS)]]
    rows += [[name, *(_cell(q, replace(PLAIN, **parts)) for q in QUESTIONS)] for name, parts in MODELS.items()]
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:]])


def test_the_table_is_true():
    text = re.sub(r"(?m)^(\|[^|]*)\|[^|]*(?=(\|[^|\n]*){4}\|$)", r"\1", PAGE.read_text())  # Without Kendall's column.
    assert table() in text, f"docs/methods.md should say:\n{table()}"


def test_kendall_s_notation_fits_each_model():
    for name, parts in MODELS.items():
        queue, notation = replace(PLAIN, **parts), re.search(rf"\| {re.escape(name)} \| (\S+)", PAGE.read_text())[1]
        arrivals, service, servers, *room = notation.removesuffix("+M" if queue.patience else "").split("/")
        queue = reduced("steady", queue)  # The notation is that of one replica.
        kinds = {
            "M": bq.Poisson,
            "M(t)": bq.Poisson,
            "M(n)": bq.Clients,
            "BMAP(t)": bq.MarkovArrivals,
            "BMAP": bq.MarkovArrivals,
            "Geo": bq.Bernoulli,
            "G": bq.Renewal,
        }
        assert isinstance(queue.arrivals, kinds[arrivals.split("^")[0]]), name
        assert ("(t)" in arrivals, "^" in service, bool(room)) == (
            bool(queue.schedule),
            queue.batches,
            queue.buffer is not None,
        )
        assert service.startswith(("G", "D")) == (queue.law().phase_type is None), name
        assert servers == {1: "1", math.inf: "∞"}.get(queue.servers, "c"), name


def test_every_method_is_described():
    routes = PAGE.read_text().split("## The routes")[1]
    for question in (*QUESTIONS, "busy_period", "settling_time"):
        assert all(f"`{method.name}`" in routes for method in methods(question))


def test_the_methods_in_a_row_give_the_same_long_run():
    for name, parts in MODELS.items():
        queue = replace(PLAIN, **parts)
        listed = [entry.strip("*") for entry in _cell("steady", queue).split(", ") if entry != "–"]
        results = [bq.steady(queue, method=method) for method in listed]
        rate = queue.offered_rate / queue.replicas
        means = [r.number.mean() if "number" in r.fields else r.sojourn.mean() * rate for r in results]
        assert all(math.isclose(mean, means[0], rel_tol=1e-9) for mean in means), name
