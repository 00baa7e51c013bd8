"""Sizing and sweeps by simulation, against exact answers: their verdicts, their labels and their effort."""

import csv
import io
import json
import math
import pickle
import re
from dataclasses import replace

import pytest
from scipy import stats

import bulkq as bq
from bulkq.planning import curves, judging
from bulkq.planning.judging import Answers, Judge
from bulkq.planning.metrics import parse_metric, parse_target
from bulkq.planning.sizing import sized
from bulkq.report import page
from bulkq.report.chart import chart_html
from bulkq.report.search_chart import search_chart
from bulkq.report.summary import Report
from bulkq.simulation import stages
from tests.support.places import SAVED

UNIT = bq.Exponential(mean=1.0)
MM1 = bq.Queue(bq.Poisson(0.5), UNIT)
TIMINGS = "1=2.838ms,2=3.35ms,4=4.191ms,8=5.979ms,16=9.266ms,32=15.664ms"
V100 = f"--service-by-size {TIMINGS} --max-batch 32 --timeout 5ms"
QUICK = {"method": "simulation", "rtol": 0.05}


def covers(figure, truth):
    low, high = figure.interval(0.999)
    return low <= truth <= high


@pytest.fixture
def short_runs(monkeypatch):
    """A figure that is out of reach is given up sooner."""
    monkeypatch.setattr(stages, "_MODEST", 1e5)


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("vary", ["servers", "replicas"])
def test_the_fewest_gpus_for_a_latency(command, vary):
    line = f"size --rate 8000/s {V100} --vary {vary} --target 'sojourn.p99 <= 25ms' --json"
    found = json.loads(command(line, budget=0)[0])["size"]
    assert (found["value"], found["neighbours"][0]["setting"]) == (5, {vary: 4})
    assert found["chosen"]["figures"]["sojourn.p99"] < 0.025 < found["neighbours"][0]["figures"]["sojourn.p99"]


def test_the_fewest_batch_servers_to_clear_a_backlog(command):
    line = "size --rate 800/s --max-batch 500 --service fixed:500ms --vary servers"
    record = json.loads(command(f"{line} --target 'clear.p95 <= 10min from 1000000' --json", budget=0)[0])
    found = record["size"]
    assert any("too busy ever to be empty" in note for note in record["notes"])
    times = [trial["figures"]["clear.p95 from 1000000"] for trial in (found["chosen"], *found["neighbours"])]
    assert (found["value"], times) == (3, pytest.approx([1e6 / 2200, 1e6 / 1200], rel=0.02))


def test_clear_means_empty_unless_the_system_never_is():
    frame = bq.sweep(replace(MM1, servers=30), {"rate": [2, 21]}, "clear.mean from 48")
    empty = bq.first_passage(bq.Queue(bq.Poisson(2), UNIT, 30), 48, 0).mean()
    assert frame["clear.mean from 48"].to_list() == pytest.approx([empty, (48 - 30) / (30 - 21)])
    assert frame["note"].is_null().to_list() == [True, False]


def test_any_is_exact_where_it_can_be_and_simulates_nothing(monkeypatch):
    monkeypatch.setattr(judging._Simulator, "figure", lambda *_: pytest.fail("something was simulated"))
    exact, either = (bq.size(MM1, "rate", "sojourn.mean <= 4", method=method) for method in ("auto", "any"))
    assert (either.value, either.method, either.trials, either.notes) == (exact.value, exact.method, exact.trials, ())


def test_effort_goes_to_the_boundary():
    found = bq.size(MM1, "rate", "number.mean <= 1.5", method="simulation", rtol=0.02)  # Met up to 0.6.
    figure = found.chosen.figures["number.mean"]
    assert 0.58 <= found.value <= 0.602
    assert covers(figure, found.value / (1 - found.value))
    assert figure.error <= 0.02 * figure < figure.interval()[1] <= 1.5
    far, *_ = (trial.figures["number.mean"] for trial in found.trials)
    assert far.error > 0.05 * far
    assert sum(abs(trial.setting["arrivals.rate"] - 0.6) < 0.02 for trial in found.trials) <= 4


def test_a_plain_number_is_refined_once_its_setting_is_chosen():
    found = bq.size(bq.Queue(bq.Poisson(1), UNIT), "buffer", "loss <= 0.29, loss >= 0.01", method="simulation")
    loss = found.chosen.figures["loss"]
    assert (found.value, covers(loss, 1 / 4), loss.error <= 0.01 * loss) == (2, True, True)
    assert found.result.loss == loss
    assert pickle.loads(pickle.dumps(found)).chosen.figures["loss"].interval() == loss.interval()


def test_a_setting_on_the_limit_is_too_close_to_call():
    found = bq.size(MM1, "servers", "number.mean <= 1", **QUICK)
    assert (found.value, found.neighbour.close) == (2, True)
    assert bq.size(MM1, "servers", "number.mean <= 1", **QUICK).trials == found.trials
    assert any("servers = 1 is too close to call" in note for note in found.notes)
    with pytest.raises(bq.TargetError, match=r"no servers can be shown to meet .* ± .* smaller rtol"):
        bq.size(MM1, "servers", "number.mean <= 1", between=(1, 1), **QUICK)


def test_a_figure_that_never_varies_may_equal_its_limit():
    assert bq.size(bq.Queue(bq.Renewal(1), bq.Deterministic(2.5)), "servers", "sojourn.p99 <= 2.5", **QUICK).value == 3


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize(
    ("vary", "target"),
    [("buffer", "loss <= 1e-9"), ("servers", "wait.cdf(0) >= 0.999999999"), ("servers", "wait.p99.9999999 <= 0.01")],
)
def test_a_target_beyond_simulation_is_neither_met_nor_impossible(vary, target):
    found = bq.size(MM1, vary, target, **QUICK)
    assert 3 < found.value < bq.size(MM1, vary, target).value
    assert (found.chosen.meets, found.chosen.unproven) == (False, (target,))
    assert any("beyond what simulation can show" in note for note in found.notes)


@pytest.mark.usefixtures("short_runs")
def test_a_chance_too_rare_to_see_is_an_upper_limit_everywhere(command):
    line = "sweep --rate 0.5 --service 1 --grid buffer=1,99 --metrics loss --method simulation --rtol 0.05"
    for fixed in ("", "--customers 2e4"):
        seen, rare = json.loads(command(f"{line} {fixed} --json", budget=0)[0])["rows"]
        assert (seen["loss_at_most"], seen["loss"]) == (None, pytest.approx(1 / 7, rel=0.1))
        assert (rare["loss_at_most"], rare["loss_low"], rare["method"]) == (True, 0, "simulation")
        assert 0 < rare["loss"] == rare["loss_high"] < 1e-3
    _, seen, rare = command(line, budget=0)[0].splitlines()
    assert ("±" in seen, "<" in rare) == (True, True)


@pytest.mark.usefixtures("short_runs")
def test_a_simulated_sizing_has_its_intervals_in_every_format(command):
    line = "size --rate 3 --service 1 --routing least-loaded --vary replicas --target 'sojourn.mean <= 1.6' --rtol 0.05"
    text = command(line, budget=0)[0]
    assert "choose 5 replicas. Judged by simulation" in text
    assert "±" in text.splitlines()[2]
    row = next(csv.DictReader(io.StringIO(command(f"{line} --csv", budget=0)[0])))
    assert float(row["sojourn.mean_low"]) < float(row["sojourn.mean"]) < float(row["sojourn.mean_high"])
    assert "no numerical method" in command(f"{line} --exact", 2)[1]


@pytest.mark.parametrize(("between", "dots"), [(None, 5), ((1, 3), 2)])
def test_the_chart_of_a_short_search_shows_the_far_settings_at_whole_ticks(between, dots):
    queue = bq.Queue(bq.Poisson(1.9), UNIT)  # Two servers miss by far.
    found = sized(queue, "servers", "wait.mean <= 0.5", Judge(), between=between, charted=True)
    chart = search_chart(curves._search(found), Report(queue, False))
    assert len(chart.tips) >= dots
    assert all(tick.isdigit() for tick in re.findall(r'class="x"[^>]*>([^<]*)', chart_html(chart)))


@pytest.mark.parametrize(
    "text",
    [
        *("clear.mean from 9", "passage(3).p90", "busy_period.p90", "number.mean at 3 from 5", "utilization at 2"),
        *("settling_time from 9", "sojourn.std", "fill_rate(3)", "order_fill_rate(3)", "backorders(2)", "on_hand(3)"),
    ],
)
def test_every_metric_is_simulated_with_an_interval_that_covers_the_exact_figure(text):
    queue, metric = bq.Queue(bq.Poisson(0.3, {1: 1, 2: 1}), UNIT), parse_metric(text)
    figure, source = Answers(queue, Judge("simulation", rtol=0.1)).read(metric)
    assert list(source) == ["simulation"]
    assert covers(figure, Answers(queue, Judge()).figure(metric))
    assert figure.error < 0.5 * figure


def test_a_base_stock_by_simulation():
    queue = bq.Queue(bq.Poisson(2), stats.lognorm(0.5, scale=2), math.inf)
    exact, found = (bq.size(queue, "stock", "fill_rate >= 90%", **how) for how in ({}, QUICK))
    assert (found.value, covers(found.fill_rate, exact.fill_rate)) == (exact.value, True)
    even = bq.Queue(bq.Renewal(1), bq.Deterministic(2.5), math.inf)  # Two or three are on order, half the time each.
    assert bq.size(even, "stock", "backorders <= 0.6", **QUICK).backorders == pytest.approx(0.5, rel=0.01)


def test_batching_by_simulation_is_nearly_as_good_as_the_exact_choice():
    queue = bq.Queue(bq.Poisson(1.2), bq.BySize({1: 1.0, 4: 1.6}), batching=bq.Batching(1, timer="free"))
    found = bq.size(queue, "batching", "sojourn.mean <= 2.6", method="simulation", rtol=0.02)
    truth = bq.steady(found.queue)
    assert truth.sojourn.mean() <= 2.6
    assert truth.utilization <= 1.05 * bq.size(queue, "batching", "sojourn.mean <= 2.6").result.utilization


def test_a_sweep_labels_only_what_it_simulated():
    grid = {"replicas": [1, 2], "routing": "least-loaded"}
    frame = bq.sweep(MM1, grid, "sojourn.mean, load", method="any", rtol=0.05)
    assert frame.columns[2:] == [
        "sojourn.mean",
        "sojourn.mean_low",
        "sojourn.mean_high",
        "load",
        "method",
        "error",
        "reason",
    ]
    assert (frame["sojourn.mean_low"][0], frame["method"][1]) == (None, "simulation")
    assert 'method="any"' in bq.sweep(MM1, grid, "sojourn.mean")["reason"][1]
    sized = bq.sweep(MM1, {"rate": [0.5]}, vary="servers", target="number.mean <= 1", **QUICK)
    assert "too close to call" in sized["note"][0]


def test_a_checkpoint_does_not_mix_precisions_or_methods(tmp_path):
    sweep = {"queue": replace(MM1, buffer=1), "grid": {"rate": [1]}, "metrics": "loss", "checkpoint": tmp_path / "rows"}
    first = bq.sweep(**sweep, **QUICK)
    assert bq.sweep(**sweep, **QUICK).equals(first)
    for change in ({"rtol": 0.04}, {"method": "any"}, {"method": "auto"}, {"seed": 1}, {"customers": 10**6}):
        with pytest.raises(bq.BulkqError, match="not the checkpoint of this sweep"):
            bq.sweep(**sweep, **QUICK | change)


def test_any_resumes_an_exact_sweep(tmp_path):
    saved = (SAVED / "checkpoint-1.jsonl").read_text()
    (path := tmp_path / "rows").write_text(saved)
    assert bq.sweep(MM1, {"buffer": [1, 2, 3]}, "loss", checkpoint=path, method="any")["loss"].count() == 3
    assert path.read_text().splitlines()[1:3] == saved.splitlines()[1:]


@pytest.mark.usefixtures("short_runs")
def test_a_clear_choice_gets_a_modest_run_and_a_nearly_full_queue_none():
    found = bq.size(replace(MM1, arrivals=bq.Poisson(0.99)), "servers", "wait.p99 <= 1.8", method="simulation")
    assert [trial.setting["servers"] for trial in found.trials] == [2, 3]
    figure = found.chosen.figures["wait.p99"]
    assert covers(figure, bq.steady(found.queue).wait.ppf(0.99))
    assert figure.error > 0.01 * figure
    assert any("wider than rtol" in note for note in found.notes)


def test_a_page_does_not_say_that_a_close_setting_fails():
    found = bq.size(MM1, "servers", "number.mean <= 1", **QUICK)
    assert "too close to call" in page._decision(found, False)
    assert "fails" not in page._decision(found, False)


def test_the_chart_keeps_upper_limits_off_its_line():
    found = sized(replace(MM1, buffer=0), "servers", "loss <= 0.01", Judge("simulation", customers=2000), charted=True)
    limits = {trial.setting["servers"] for trial in found.trials if trial.figures["loss"].at_most}
    search = curves.Search(parse_target("loss <= 0.01"), list(found.trials), found.chosen)
    line, *dots = search_chart(search, Report(found.queue, False)).series
    assert limits
    assert not limits.intersection(line.xs)
    assert [set(series.xs) for series in dots if "upper limit" in series.name] == [limits]


def test_a_search_says_what_it_cannot_vary_or_need_not_meet():
    with pytest.raises(bq.ModelError, match=r"cannot vary routing.*sweep"):
        bq.size(MM1, "routing", "load < 1")
    assert any("no patience" in note for note in bq.size(MM1, "replicas", "abandonment < 1%").notes)
