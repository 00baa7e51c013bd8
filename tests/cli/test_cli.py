"""The command, as a user runs it."""

import csv
import io
import json
import math
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import bulkq as bq
from bulkq import progress
from bulkq.cli import app
from bulkq.cli.model_flags import ModelFlags
from bulkq.cli.question_flags import FigureFlags
from bulkq.cli.summaries import summarise
from bulkq.cli.terminal import showing_progress
from bulkq.planning.curves import Study
from bulkq.report.formats import csv_text, json_text, render
from bulkq.report.page import page
from bulkq.report.summary import Report
from tests.support.places import ROOT

RETAIL = ROOT.parent / "shared/data/online_retail_2010-12-06.csv"
THREES = "solve --rate 0.3 --batch 3 --service 1"
CYCLE = "solve --rate 0=1,5=3 --period 10 --max-batch 4 --service 1"


@pytest.fixture
def run(command):
    def run(line, status=0):
        out, err = command(line, status)
        assert not (status and out)
        return err if status else out

    return run


def test_json_holds_the_known_means(run):
    answer = json.loads(run(f"{THREES} --at 80,5 --json"))
    assert answer["load"] == pytest.approx(0.9)
    assert answer["steady"]["number"]["mean"] == pytest.approx(18)
    assert answer["steady"]["number"]["probability_zero"] == pytest.approx(0.1)
    means = {point["time"]: point["number"]["mean"] for point in answer["transient"]["points"]}
    assert means == pytest.approx({5: 2.43131874424, 80: 9.51552943694}, abs=1e-8)


def test_csv_has_a_row_for_each_time(run):
    rows = list(csv.DictReader(io.StringIO(run(f"{THREES} --horizon 10 --points 3 --csv"))))
    assert [row["time"] for row in rows] == ["", "0.0", "5.0", "10.0"]
    assert float(rows[2]["number.mean"]) == pytest.approx(2.43131874424)


def test_table_shows_the_geometric_law_of_mm1(run):
    text = run("solve --rate 100/s --service 5ms --percentiles 60,99.9 --fields number")
    assert "p99.9" in text
    assert text.splitlines()[-1].split() == ["number", "1", "1.4142", "1", "9", "0.5"]


def test_overload_still_gives_the_transient(run):
    answer = json.loads(run("solve --rate 2 --service 1 --initial 500 --at 10 --json"))
    assert "steady" not in answer
    assert "load" in answer["notes"][0]
    assert answer["transient"]["points"][0]["number"]["mean"] == pytest.approx(510)


@pytest.mark.parametrize(
    ("flags", "part", "expected"),
    [
        ({"rate": "0=2/s,1h=1/s", "period": "2h"}, "arrivals",
         bq.Poisson(bq.Schedule({0: 2, 3600: 1}, 7200))),
        ({"batch": "1=3,5=1"}, "arrivals", bq.Poisson(1, {1: 0.75, 5: 0.25})),
        ({"rate": None, "slot_probability": 0.2, "slot": "2", "service": "fixed:4"}, "arrivals",
         bq.Bernoulli(0.2, slot=2)),
        ({"rate": None, "d0": "[[-2]]", "d1": "[[2]]"}, "arrivals",
         bq.MarkovArrivals([[-2]], [[2]])),
        ({"service": "4/s"}, "service", bq.Exponential(rate=4)),
        ({"service": "erlang:2,5ms"}, "service", bq.Erlang(2, mean=0.005)),
        ({"service": "empirical:1s,1min"}, "service", bq.Empirical([1, 60])),
        ({"service": "phase-type:[1,0],[[-2,1],[0,-3]]"}, "service",
         bq.PhaseType([1, 0], [[-2, 1], [0, -3]])),
        ({"service": None, "service_by_size": "1=erlang:2,3,2=exp:4", "max_batch": 2}, "service",
         bq.BySize({1: bq.Erlang(2, mean=3), 2: bq.Exponential(mean=4)})),
        ({"max_batch": 8, "timeout": "5ms", "timer": "free"}, "batching",
         bq.Batching(8, timeout=0.005, timer="free")),
        ({"max_batch": 8, "min_batch": 0, "join": True}, "batching", bq.Batching(8, 0, join=True)),
        ({"servers": "inf"}, "servers", math.inf),
        ({"buffer": "0", "admission": "whole"}, "admission", "whole"),
        ({"catastrophe_rate": "30/min"}, "catastrophe_rate", 0.5),
        ({"rate": None, "gap": "10ms", "batch": "2"}, "arrivals", bq.Renewal(0.01, 2)),
        ({"rate": None, "gap": "erlang:2,1s"}, "arrivals", bq.Renewal(bq.Erlang(2, mean=1))),
        ({"rate": None, "clients": 20, "think": "exp:2s"}, "arrivals", bq.Clients(20, bq.Exponential(mean=2))),
        ({"patience": "5min"}, "patience", 300),
        ({"patience": "exp:5min"}, "patience", bq.Exponential(mean=300)),
        ({"replicas": 4, "routing": "least-loaded"}, "routing", "least-loaded"),
        ({"max_batch": 8, "split": False}, "batching", bq.Batching(8, split=False)),
    ],
)  # fmt: skip
def test_flags_build_every_part(flags, part, expected):
    queue = ModelFlags(**{"rate": "1", "service": "1"} | flags).queue()
    assert getattr(queue, part) == expected


def test_scipy_laws_by_name():
    queue = ModelFlags(rate="1", batch="geom:p=0.25", service="gamma:a=2,scale=5ms").queue()
    assert queue.load == pytest.approx(0.04)


def test_flags_override_a_model_file(run):
    bq.save(bq.Queue(bq.Poisson(0.1, 3), bq.Exponential(mean=1), buffer=4), "model.toml")
    answer = json.loads(run("solve model.toml --rate 0.3 --buffer inf --json"))
    assert answer["steady"]["number"]["mean"] == pytest.approx(18)


def test_flags_override_the_parts_of_a_deployment(tmp_path):
    rule = bq.Batching(4, split=False)
    bq.save(
        bq.Queue(bq.Clients(9, 2), bq.Deterministic(1), 1, rule, replicas=2, patience=3), file := tmp_path / "m.toml"
    )
    queue = ModelFlags(file, think="1", patience="inf", replicas=3, split=True).queue()
    assert queue == bq.Queue(bq.Clients(9, 1), bq.Deterministic(1), 1, bq.Batching(4), replicas=3)
    queue = ModelFlags(file, gap="2", max_batch=8).queue()
    assert (queue.arrivals, queue.batching, queue.patience) == (bq.Renewal(2), bq.Batching(8, split=False), 3)
    assert [ModelFlags(file, think=think).in_seconds for think in ("1", "exp:1s")] == [False, True]


def test_a_fitted_file_solves_as_its_log_does(run):
    Path("log.csv").write_text("time\n0\n0\n10\n20\n20\n20\n")
    facts = json.loads(run("fit log.csv --time-unit s --service 2s -o model.toml --json"))
    assert facts["load"] == pytest.approx(0.4)
    from_file = json.loads(run("solve model.toml --json"))["steady"]
    from_log = json.loads(run("solve log.csv --time-unit s --service 2s --json"))["steady"]
    assert from_file["number"]["mean"] == pytest.approx(from_log["number"]["mean"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "no arrivals"),
        ("solve --rate 1", "--service"),
        ("solve --rate 2 --service 1", "load is 2"),
        ("solve --rate -1 --service 1", "rate"),
        ("solve --rate nan --service 1", "rate"),
        ("solve --rate 1 --service erlang:2", "PHASES,MEAN"),
        ("solve missing.toml", "missing.toml"),
        ("solve missing.csv --service 1", "missing.csv"),
        ("solve --rat 1", "--rate"),
        ("fit", "needs a log"),
        (f"{THREES} --batch 2.5", "--batch"),
        (f"{THREES} --max-batch 2 --min-batch 3", "min"),
        (f"{THREES} --timeout 1", "--max-batch"),
        (f"{THREES} --initial 5", "--horizon"),
        (f"{THREES} --elapsed 1", "--at-arrival"),
        (f"{THREES} --within 0.1", "--settling"),
        (f"{THREES} --at-arrival 1.5", "--at-arrival"),
        (f"{THREES} --until -1", "level"),
        (f"{THREES} --method guess", "auto"),
        ("solve --rate 2 --service 1 --settling", "load is 2"),
        (f"{THREES} --fields numbr", "number"),
        (f"{THREES} --fields time", "no field 'time'"),
        ("solve --rate 2 --service 1 --until 9 --fields number", "load is 2"),
        (f"{CYCLE} --fields sojourn --exact", "no numerical method"),
        (f"{THREES} --exact --method simulation", "keep one"),
        (f"{THREES} --rtol 5", "--rtol"),
        (f"{THREES} --gap 1", "only one of"),
        (f"{THREES} --think 1", "--think needs --clients"),
        (f"{THREES} --no-split", "--no-split needs --max-batch"),
        (f"{THREES} --patience exp:0", "--patience"),
        (f"{THREES} --patience soon", "--patience"),
        (f"{THREES} --replicas 1.5", "--replicas"),
        ("solve --clients 3 --batch 2 --service 1", "--batch"),
        (f"{THREES} --horizon 1 --points 2.5", "--points must be a whole number"),
        (f"{THREES} --until inf", "--until must be a whole number"),
        (f"{THREES} --until 1e999999999", "--until must be a whole number"),
        (f"{THREES} --tol small", "--tol must be a number"),
        (f"{THREES} --json --csv", "keep one"),
        (f"{THREES} --plot nowhere/a.png", "no folder"),
        (f"{THREES} --plot a\x1b[2J.txt", r"\x1b"),
    ],
)
def test_errors_are_one_line_naming_the_cause(run, line, message):
    error = run(line, status=2)
    assert message in error
    assert error.count("\n") == 1
    assert "unexpected" not in error


def test_help_loads_no_heavy_library():
    script = (
        "import sys; from bulkq.cli import main\n"
        "assert main(['--help']) == main(['solve', '--help']) == 0\n"
        "assert not {'numpy', 'scipy', 'numba', 'polars', 'matplotlib', 'rich'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_machine_formats_are_strict_and_inert():
    assert json.loads(json_text({"mean": math.inf})) == {"mean": "Infinity"}
    assert csv_text([{"name": "=1+1", "value": -1.0}]) == "name,value\n'=1+1,-1.0"
    assert csv_text([{"name": "a\x1b[2J\nb"}]) == 'name\n"a\\x1b[2J\nb"'


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream := Stream())
    with showing_progress():
        progress.report("[bold]stepping")
    assert ("[bold]stepping" in stream.getvalue()) == terminal


def test_long_run_plot(run):
    run(f"{THREES} --plot backlog.svg")
    assert "Backlog in the long run" in Path("backlog.svg").read_text()


def test_demo_runs_the_main_job(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/demo.py", tmp_path], check=True)
    assert (tmp_path / "backlog.png").read_bytes().startswith(b"\x89PNG")
    assert 0 < bq.load(tmp_path / "orders.toml").load < 1


@pytest.mark.skipif(not RETAIL.exists(), reason="the retail log is not beside the checkout")
def test_retail_backlog_matches_the_closed_form_mean(run):
    answer = json.loads(run(f"solve '{RETAIL}' --service 6s --initial 500 --horizon 8h --json"))
    sizes, load = bq.read_log(RETAIL).sizes, answer["load"]
    mean = load * (1 + (sizes**2).sum() / sizes.sum()) / (2 * (1 - load))
    assert answer["steady"]["number"]["mean"] == pytest.approx(mean, rel=1e-7)
    assert answer["transient"]["points"][0]["number"]["p50"] == 500


def test_a_model_file_with_units_is_in_seconds(run):
    text = 'format = 1\narrivals = {kind = "poisson", rate = 1}\nservice = {kind = "exponential", mean = %s}'
    for mean, shown in (('"5ms"', True), ("5e-3", False)):
        Path("model.toml").write_text(text % mean)
        assert ("2 min" in run("solve model.toml --at 120")) == shown


def test_backlog_clearing_and_settling(run):
    line = "solve --rate 150/s --service 5ms --initial 500 --until 0 --settling --within 0.001"
    answer = json.loads(run(f"{line} --json"))
    assert answer["first_passage"]["time"]["mean"] == pytest.approx(10)
    assert (answer["first_passage"]["level"], answer["first_passage"]["time"]["mass"]) == (0, 1)
    queue = bq.Queue(bq.Poisson(150), bq.Exponential(mean=0.005))
    assert answer["settling_time"]["time"] == pytest.approx(bq.settling_time(queue, 500, 0.001))
    text = run(line)
    assert "time  10 s" in text
    assert "mass" not in text


def test_an_overloaded_busy_period_shows_its_mass(run):
    line = "solve --rate 1 --batch 3 --service 0.5 --busy-period"
    batches = json.loads(run(f"{line} --method binomial --json"))["busy_period"]["batches"]
    assert batches["mass"] == pytest.approx(0.532496142943)
    assert batches["mean"] == batches["p90"] == "Infinity"
    assert run(line).count("0.5325") == 3
    (row,) = csv.DictReader(io.StringIO(run(f"{line} --csv")))
    assert (row["question"], float(row["duration.mean"])) == ("busy_period", math.inf)


def test_what_a_batch_finds(run):
    answer = json.loads(run("solve --rate 1 --batch 2 --service 0.25 --initial 3 --at-arrival 5 --json"))
    (point,) = answer["at_arrival"]["points"]
    assert (point["n"], point["number"]["mean"]) == (5, pytest.approx(1.64560072360))
    line = "solve --rate 1 --service erlang:2,0.5 --initial 2 --at-arrival 5 --elapsed 0.5 --json"
    (point,) = json.loads(run(line))["at_arrival"]["points"]
    assert point["number"]["probability_zero"] == pytest.approx(0.477803772966)


def test_what_is_out_of_reach_is_a_note_unless_asked_for(run):
    line = "solve --rate 0.1 --service empirical:1,3.14159265358979,2.71828182845905 --busy-period --exact"
    mixed = json.loads(run(f"{line.removesuffix('--exact')} --json"))
    simulated = mixed["busy_period"]["duration"]
    assert simulated["p50_low"] <= math.e <= simulated["p50_high"]
    assert simulated["p99_high"] <= 1.01 * simulated["p99"]
    assert any(note.startswith("Simulated (busy period): duration.p50") for note in mixed["notes"])
    answer = json.loads(run(f"{line} --json"))
    assert answer["busy_period"]["duration"]["p50"] is None
    assert answer["busy_period"]["duration"]["mean"] == pytest.approx(10 * answer["load"] / (1 - answer["load"]))
    assert any("duration.p50" in note for note in answer["notes"])
    assert "no coarse step" in run(f"{line} --fields duration", status=2)


def test_the_table_leaves_out_what_the_model_makes_trivial(run):
    text = run("solve --rate 0.5 --service 1 --at 5")
    assert not any(
        name in text for name in ("batch_wait", "served_batch", "at_service_start", "loss", "not in service")
    )
    assert "loss" in run("solve --rate 0.5 --service 1 --buffer 3")
    (point,) = json.loads(run("solve --rate 0.5 --service 1 --at 5 --json"))["transient"]["points"]
    assert {"number", "waiting", "utilization", "throughput", "loss"} <= set(point)


def test_discrete_time_and_endless_servers(run):
    slotted = json.loads(run("solve --slot-probability 0.2 --slot 1ms --service fixed:3ms --until 1 --at 7ms --json"))
    assert slotted["first_passage"]["time"]["mean"] == pytest.approx(0.005)
    endless = json.loads(run("solve --rate 2 --batch 3 --service 1 --servers inf --at 1 --json"))
    assert endless["steady"]["number"]["mean"] == pytest.approx(6)
    assert endless["transient"]["points"][0]["number"]["mean"] == pytest.approx(6 * (1 - 1 / math.e))


def test_no_flag_leaves_its_number_to_typer():
    kinds = {get_args(kind)[0] for each in app.registered_commands for kind in each.callback.__annotations__.values()}
    assert str | None in kinds
    assert not kinds & {int, float, int | None, float | None}


@pytest.mark.parametrize(
    "line",
    [
        "solve --rate 1 --service 1 --max-batch {0} --min-batch {0} --buffer {0} --servers 1.0 --fields number",
        "solve --rate 1 --service 0.5 --horizon 1 --points {0} --initial {0} --until {0} --at-arrival {0}",
        "solve --rate 1 --service-by-size {0}=1,{0}0=2 --max-batch {0} --min-batch {0} --fields loss",
        "simulate --rate 1 --service 0.5 --customers {0}0 --seed {0} --fields number",
        "size --rate 1 --service 0.5 --vary buffer --between {0},{0}0 --target loss<=0.1",
        "sweep --rate 1 --service 0.5 --grid buffer={0}..{0}0:{0} --metrics load --workers 1e0",
    ],
)
def test_whole_numbers_are_read_alike(run, line):
    assert run(line.replace("{0}0", "1e2").format("1e1")) == run(line.format("10"))


def test_a_long_seed_keeps_every_digit(run):
    line = f"simulate --rate 1 --service 0.5 --customers 1e4 --seed {2**64 + 1} --json"
    assert json.loads(run(line))["steady"]["seed"] == 2**64 + 1


def test_inf_lifts_a_limit(run):
    bq.save(bq.Queue(bq.Poisson(1), bq.Deterministic(2), batching=bq.Batching(4, timeout=1), buffer=9), "model.toml")
    Path("log.csv").write_text("time\n0\n" + "1\n" * 20)
    line = "replay log.csv --time-unit s --model-file model.toml --max-batch inf --timeout inf --buffer Infinity --json"
    answer = json.loads(run(line))
    assert answer["description"]["servers"] == "1, taking all who wait"
    assert answer["replay"]["wait"]["mean"] == pytest.approx(20 / 21)


@pytest.mark.parametrize("style", ["", "--json", "--csv"])
def test_a_field_that_no_method_has_gets_a_note(command, style):
    out, err = command(f"{CYCLE} --percentiles 50 --tol 1e-4 --exact {style}")
    assert "sojourn has no numerical method" in (err if style == "--csv" else out)
    out, err = command(f"simulate --rate 0 --service 1 --customers 1e4 {style}")
    assert "so it has no sojourn" in (err if style == "--csv" else out)


@pytest.mark.parametrize(("flags", "question"), [("--until 0", "first_passage"), ("--settling", "settling_time")])
def test_fields_can_name_a_time(run, flags, question):
    line = f"solve --rate 0.5 --service 1 --initial 3 {flags} --json"
    answer = json.loads(run(f"{line} --fields time --at 1 --busy-period --at-arrival 1"))
    assert answer[question] == json.loads(run(line))[question]
    assert [note.partition(":")[0] for note in answer["notes"]] == [
        f"Not shown ({name})" for name in ("steady", "transient", "at arrival", "busy period")
    ]


def test_a_field_by_another_method_says_so():
    queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    result, report = bq.steady(queue), Report(queue, False)
    result.number.method, result.wait.method = result.method, "another"
    report.add(summarise("steady", result, FigureFlags(percentiles=[50]), ["number", "wait"]))
    steady = json.loads(render(report, "json"))["steady"]
    assert (steady["number"]["method"], steady["wait"]["method"]) == (steady["method"], "another")
    assert next(csv.DictReader(io.StringIO(render(report, "csv"))))["wait.method"] == "another"
    assert "\n  By method another: wait\n" in render(report, "table")
    assert "<td>its wait</td><td>another</td>" in page(report, Study(queue, {}).charted())
