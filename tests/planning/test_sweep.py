"""Sweeps: their figures, their tables, and what survives an interruption or a killed worker."""

import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

import bulkq as bq
from bulkq import progress
from bulkq.planning.workers import share_out
from bulkq.questions import asking as questions
from tests.support.places import SAVED

MM1 = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1.0))
PARTS = "Part,Rate,Batch,Service,Target\n=A1,2,1,fixed:7,\nB,2,,7,fill_rate >= 50%\nC,lots,1,7,\nD,2,1,,\n"


def blocking(rate, buffer):
    return (1 - rate) * rate ** (buffer + 1) / (1 - rate ** (buffer + 2))


def test_a_grid_is_a_product_in_order():
    frame = bq.sweep(MM1, {"buffer": range(1, 4), "rate": [0.5, "2/s"]}, "loss, number.mean")
    assert frame.columns == ["buffer", "rate", "loss", "number.mean", "method", "error", "reason"]
    assert frame["loss"].to_list() == pytest.approx([blocking(r, b) for b in (1, 2, 3) for r in (0.5, 2)])
    assert frame["reason"].null_count() == 6


def test_a_point_that_fails_is_a_row():
    frame = bq.sweep(MM1, {"load": [0.9, 1.2, -1]}, ["number.mean", "number.mean at 1"])
    assert frame["number.mean"].to_list() == [pytest.approx(9), None, None]
    assert frame["number.mean at 1"][1] == pytest.approx(
        bq.transient(bq.Queue(bq.Poisson(1.2), MM1.service), 1).number.mean()
    )
    assert "no steady state" in frame["reason"][1]
    assert "load must be" in frame["reason"][2]


def test_whole_laws_show_as_text():
    frame = bq.sweep(MM1, {"service": [bq.Deterministic(1), stats.gamma(2, scale=0.5)]}, "wait.mean")
    assert frame["service"].to_list() == ["Deterministic(value=1.0)", "gamma(2, scale=0.5)"]
    assert frame["wait.mean"].to_list() == pytest.approx([0.5, 0.75])


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8"), (";", "utf-16"), ("\t", "utf-8-sig")])
def test_a_catalogue_gets_its_base_stock(command, delimiter, encoding):
    Path("parts.csv").write_text(PARTS.replace(",", delimiter), encoding)
    line = "sweep --table parts.csv --servers inf --vary base-stock --target 'fill_rate >= 98%' -o stock.csv"
    assert "2 of 4 points failed" in command(line)[1]
    frame = pl.read_csv("stock.csv")
    assert frame["Part"].to_list() == ["'=A1", "B", "C", "D"]
    assert frame["base_stock"].to_list() == [*(stats.poisson.ppf([0.98, 0.5], 14) + 1), None, None]
    assert frame["reason"][2].startswith("line 4: Rate must be a rate")
    assert "no service is given" in frame["reason"][3]
    assert not Path("stock.csv.partial").exists()
    assert "would replace" in command(line.replace("stock.csv", "parts.csv"), 2)[1]


def test_rows_of_text_are_not_taken_for_the_header(tmp_path):
    (path := tmp_path / "fleet.csv").write_text(
        "Our fleet\nname,rate,service,servers\na,1/s,fixed:5ms,\nb,2/s,fixed:5ms,1\n"
    )
    with pytest.warns(UserWarning, match="titles"):
        assert bq.sweep(None, path, "load")["load"].to_list() == pytest.approx([0.005, 0.01])


def test_decimal_commas_and_misspelt_columns(tmp_path):
    (path := tmp_path / "fleet.csv").write_text("name;rate;service;bufer\na;0,500;1;3\nb;1,234;1;3\n")
    with pytest.warns(UserWarning, match="did you mean 'buffer'"):
        frame = bq.sweep(None, path, "number.mean")
    assert frame["number.mean"].to_list() == [pytest.approx(1), None]


def test_ranges_and_formats_of_the_command(command):
    rows = json.loads(command("sweep --service 1 --grid rate=0.2..0.8:4 --grid servers=1..2 --metrics load --json")[0])
    assert [row["load"] for row in rows["rows"]] == pytest.approx([r / c for r in (0.2, 0.4, 0.6, 0.8) for c in (1, 2)])
    assert "10 ms" in command("sweep --rate 100/s --grid 'service=5ms;fixed:5ms' --metrics sojourn.mean")[0]
    assert "no setting 'bufer'" in command("sweep --rate 1 --service 1 --grid bufer=1,2 --metrics loss", 2)[1]


def test_a_log_is_replayed_beside_each_point(command):
    Path("log.csv").write_text("seconds\n" + "\n".join(str(10 * (row // 3)) for row in range(60)))
    line = "sweep log.csv --time-column 1 --time-unit s --service fixed:1 --grid buffer=0,1,2 --metrics loss --json"
    rows = json.loads(command(line)[0])["rows"]
    assert [row["loss in replay"] for row in rows] == pytest.approx([2 / 3, 1 / 3, 0])


def test_too_many_points_are_refused_at_once():
    with pytest.raises(bq.LimitError, match="split it"):
        bq.sweep(MM1, {"buffer": range(10**6), "servers": range(1, 10**6)}, "loss")


def test_an_interrupted_sweep_resumes(tmp_path):
    path, grid, seen = tmp_path / "rows", {"buffer": range(20)}, []

    def stop(label, fraction):
        if fraction >= 0.5:
            raise KeyboardInterrupt

    with progress.listen(stop), pytest.raises(KeyboardInterrupt):
        bq.sweep(MM1, grid, "loss", checkpoint=path)
    path.write_text(path.read_text() + '[10, {"loss": 0.')
    with progress.listen(lambda label, fraction: seen.append(fraction)):
        frame = bq.sweep(MM1, grid, "loss", checkpoint=path)
    assert (len(seen), frame["loss"].to_list()) == (10, pytest.approx([blocking(0.5, b) for b in range(20)]))
    with pytest.raises(bq.BulkqError, match="not the checkpoint of this sweep"):
        bq.sweep(bq.Queue(bq.Poisson(0.6), MM1.service), grid, "loss", checkpoint=path)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path):
    (path := tmp_path / "rows").write_bytes((SAVED / "checkpoint-1.jsonl").read_bytes())
    seen = []
    with progress.listen(lambda label, fraction: seen.append(fraction)):
        frame = bq.sweep(MM1, {"buffer": [1, 2, 3]}, "loss", checkpoint=path)
    assert (seen, frame["loss"].to_list()) == ([1.0], pytest.approx([blocking(0.5, b) for b in (1, 2, 3)]))


def test_any_executor_will_do_and_is_left_running():
    with ThreadPoolExecutor(3) as pool, bq.allow(states=100):
        frame = bq.sweep(MM1, {"buffer": [3, 1000]}, "loss", pool)
        assert pool.submit(math.sqrt, 4).result() == 2
    assert frame["loss"].to_list() == [pytest.approx(blocking(0.5, 3)), None]


def test_a_killed_worker_loses_nothing_and_a_killer_is_named(tmp_path):
    def work(item):
        if item == 7 or (item == 30 and not (tmp_path / "died").exists()):
            (tmp_path / "died").touch() if item == 30 else None
            os.kill(os.getpid(), signal.SIGKILL)
        return item * item

    rows = dict(row for rows in share_out(work, range(60), str, None, 2) for row in rows)
    assert "worker failed" in rows.pop(7)
    assert rows == {item: item * item for item in range(60) if item != 7}


def test_a_script_needs_no_guard(tmp_path):
    queue = "bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))"
    (script := tmp_path / "plain.py").write_text(
        f"import bulkq as bq\nprint(bq.sweep({queue}, {{'servers': [1, 2]}}, 'load', workers=2)['load'].sum())"
    )
    assert subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120).stdout == "0.75\n"


def test_dask_on_loopback_survives_a_killed_worker(command, tmp_path):
    pytest.importorskip("distributed")
    from distributed import Client

    def start(*words):
        flags = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        line = [sys.executable, "-m", "dask", *words, *flags, "--scheduler-file", str(tmp_path / "scheduler.json")]
        return subprocess.Popen(line, stderr=subprocess.DEVNULL)

    def kill_one():
        while not (kept := Path("out.csv.partial")).exists() or len(kept.read_text().splitlines()) < 20:
            time.sleep(0.01)
        processes[1].kill()

    processes = [start("scheduler", "--port", "0"), *(start("worker", "--nthreads", "1", "--no-nanny") for _ in "ab")]
    try:
        with Client(scheduler_file=str(tmp_path / "scheduler.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        threading.Thread(target=kill_one, daemon=True).start()
        command(f"sweep --rate 0.99 --service 1 --grid buffer=1..600 --metrics loss -o out.csv --scheduler {address}")
        assert processes[1].wait(10) == -signal.SIGKILL
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert pl.read_csv("out.csv")["loss"].to_list() == pytest.approx([blocking(0.99, b) for b in range(1, 601)])


def test_durations_in_a_grid_are_seconds():
    frame = bq.sweep(MM1, {"service.mean": np.array([10**9, 5 * 10**8], "m8[ns]")}, "load")
    assert frame["load"].to_list() == [0.5, 0.25]


def test_a_row_names_the_methods_that_made_its_figures(monkeypatch):
    def steady(queue, **options):
        result = bq.steady(queue, **options)
        result.wait.method = "other"
        return result

    own = bq.steady(MM1).method
    monkeypatch.setattr(questions, "steady", steady)
    assert bq.sweep(MM1, {"rate": [0.5]}, "wait.mean")["method"][0] == "other"
    assert bq.sweep(MM1, {"rate": [0.5]}, "load, wait.mean, loss, wait.p99")["method"][0] == f"other, {own}"
    sized = bq.sweep(MM1, {"rate": [0.5]}, "wait.mean", vary="buffer", target="loss <= 0.1")
    assert sized["method"][0] == f"{own}, other"
    assert bq.size(MM1, "servers", "number.mean <= 2, wait.mean <= 2").method == f"{own}, other"
