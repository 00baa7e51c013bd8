"""The HTML report, read in a real browser; and results as tables and frames."""

import html
import json
import math
import re
import shutil
import subprocess
import time
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bulkq as bq
from bulkq.planning import curves
from bulkq.report.headline import kendall
from bulkq.report.text import grid

UNIT = bq.Exponential(mean=1.0)
BURSTS = bq.MarkovArrivals([[-2, 1], [1, -1.1]], [[1, 0], [0, 0.1]])
# Loads the page at the width of a phone, and hovers over the middle of each chart.
PHONE = """<iframe src="out.html" width="390" height="700" onload="
const page = contentDocument, found = {width: page.documentElement.scrollWidth, tips: {}, keyed: {}};
for (const plot of page.querySelectorAll('.plot')) {
  const area = plot.getBoundingClientRect(), name = plot.getAttribute('aria-label'), box = plot.querySelector('output');
  plot.dispatchEvent(new PointerEvent('pointermove', {clientX: area.left + area.width / 2, clientY: area.top}));
  found.tips[name] = box.hidden ? null : box.textContent;
  plot.dispatchEvent(new KeyboardEvent('keydown', {key: 'ArrowRight'}));
  found.keyed[name] = box.textContent;
}
found.fetched = contentWindow.performance.getEntriesByType('resource').length;
found.foreign = page.querySelectorAll('img, a, link, iframe, [onerror]').length + page.scripts.length - 1;
found.text = page.body.innerText;
document.querySelector('pre').textContent = JSON.stringify(found)"></iframe><pre></pre>"""


def in_a_phone():
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    Path("phone.html").write_text(PHONE)
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files"
    line = [browser, *flags.split(), "--user-data-dir=profile", "--dump-dom", Path("phone.html").resolve().as_uri()]
    dom = subprocess.run(line, capture_output=True, text=True, timeout=120).stdout
    return json.loads(html.unescape(re.search(r"<pre>(.*)</pre>", dom, re.S)[1]))


def test_hovering_shows_the_true_values(command):
    command("solve --rate 0.5 --service 1 --initial 20 --horizon 50 --report out.html")
    found = in_a_phone()
    assert (found["fetched"], found["foreign"]) == (0, 0)
    assert found["width"] <= 390
    mean = bq.transient(bq.Queue(bq.Poisson(0.5), UNIT), 25, 20).number.mean()
    assert found["tips"]["Backlog over time"].startswith(f"at 25\nmean {mean:.5g}")
    span, share = re.match(r"over ([\d.]+)\nsojourn ([\d.]+)%", found["tips"]["Latency"]).groups()
    assert float(share) / 100 == pytest.approx(math.exp(-float(span) / 2), rel=0.01)
    assert found["tips"]["Latency against load"].startswith(f"load 0.5\np99 {2 * math.log(100):.5g}")
    assert found["keyed"]["Latency against load"].startswith("load 0.65")
    assert "M/M/1" in found["text"]


def test_text_from_a_log_stays_text(command):
    hostile = "<img src=x onerror=alert(1)></script>"
    times = np.random.default_rng(0).exponential(1, 300).cumsum()
    Path("log.csv").write_text(
        f"time_s,{hostile}\n" + "\n".join(f"{t:.4f},{min(i % 9, 1)}" for i, t in enumerate(times))
    )
    search = "--vary batching --target 'sojourn.p99 <= 3s' --between batching.max=1,3"
    command(f"size log.csv --size-column 2 --bad-rows skip --service fixed:0.5 {search} --report out.html")
    found = in_a_phone()
    assert (found["foreign"], found["width"] <= 390) == (0, True)
    assert hostile in found["text"]
    assert "confirmed by a replay" in found["text"]
    assert "batching.timeout" in found["tips"]["The batch and timeout trade-off"]


@pytest.mark.parametrize(
    ("line", "says"),
    [
        ("solve --rate 1.2 --service 1 --at 100", "1.2 times as fast"),
        ("solve --rate 150/s --service 5ms --initial 500 --until 0", "The backlog clears within"),
        ("size --rate 2 --service fixed:7 --servers inf --vary stock --target 'fill_rate >= 98%'", "base stock of 23"),
        ("size --rate 0.8 --service erlang:2,1 --vary buffer --target 'loss <= 1e-6'", "buffer of 41"),
        ("size --rate 3 --service 1 --vary servers --target 'clear.p95 <= 50 from 100'", "From 100 present"),
        ("simulate --rate 1 --service fixed:1 --servers 2 --customers 2e4", "Simulated in"),
        ("solve --clients 5 --think 2 --service 1 --patience 3 --rtol 0.1", "more or fewer clients"),
        ("solve --rate 1 --service 1 --replicas 2 --routing least-loaded --rtol 0.1", "on average (simulated).</h1>"),
        ("solve --rate 0 --service fixed:20ms --max-batch 10 --initial 100 --until 0", "clears within 200 ms"),
    ],
)
def test_every_kind_of_answer_has_a_page(command, line, says):
    command(f"{line} --report out.html")
    page = Path("out.html").read_text()
    assert says in page
    assert not re.search(r"\bnan\b|https?:", page)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("solve --rate 0.3 --batch 3 --service 1 --at 5 --report", "out.html"),
        ("size --rate 0.5 --service 1 --vary buffer --target loss<=0.01 --report", "out.html"),
        ("simulate --rate 1 --service fixed:1 --servers 2 --customers 1e4 --seed 1 --report", "out.html"),
        *(("solve --rate 0.5 --service 1 --plot", f"out.{kind}") for kind in ("svg", "pdf", "png")),
    ],
)
def test_a_slow_machine_on_another_day_writes_the_same_bytes(command, monkeypatch, line, name):
    command(f"{line} {name}")
    first = Path(name).read_bytes()
    monkeypatch.setattr(time, "monotonic", count(time.monotonic(), 60).__next__)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    command(f"{line} {name}")
    assert Path(name).read_bytes() == first


def test_charts_are_bounded_by_counted_work(monkeypatch):
    study = curves.Study(bq.Queue(bq.Poisson(0.3, batch=3), UNIT), {})
    by_load = study.charted().by_load
    assert by_load.xs == [0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.85, 0.9, 0.95]
    assert by_load.series["p99"][-2] == pytest.approx(bq.steady(study.queue).sojourn.ppf(0.99))
    monkeypatch.setattr(curves, "_OPERATIONS", 100)
    refused = curves.Study(study.queue, {"steady": bq.steady(study.queue)}, initial=5000).charted()
    assert "too few loads" in refused.by_load
    assert "over the limit" in refused.backlog
    assert "BULKQ_MAX" not in refused.backlog


def test_the_search_chart_is_of_the_target_that_decides():
    # The text of the first target begins that of the second, which alone fails beside the chosen setting.
    sizing = bq.size(bq.Queue(bq.Poisson(0.5), UNIT), "buffer", ["loss <= 1", "loss <= 1e-3"])
    assert curves.Study(sizing.queue, {}, sizing=sizing).charted().search.target.limit == 1e-3


def test_columns_are_aligned_by_their_width_on_a_terminal():
    rows = [["部品", "1"], ["cafe\u0301", "22"], ["a", ""]]
    assert grid(rows, {2: "why"}).splitlines() == ["  部品   1", "  cafe\u0301  22", "  a  why"]


@pytest.mark.parametrize(
    ("queue", "notation"),
    [
        (bq.Queue(bq.Poisson(1, 3), bq.Erlang(2, mean=1), 4, buffer=6), "M^[3]/E2/4/10"),
        (bq.Queue(BURSTS, bq.BySize({1: 1, 8: 2}), batching=bq.Batching(8, timeout=1)), "MAP/D(n)^[1,8]/1"),
        (bq.Queue(bq.Poisson(bq.Schedule({0: 1, 1: 2}), {1: 1, 2: 1}), stats.lognorm(1), math.inf), "M(t)^[X]/G/∞"),
        (bq.Queue(bq.Bernoulli(0.1), bq.Deterministic(2)), "Geo/D/1"),
        (bq.Queue(bq.Poisson(1), bq.PhaseType([0.5, 0.5], [[-1, 0], [0, -3]])), "M/PH/1"),
        (bq.Queue(bq.Renewal(2, 3), UNIT, 2, replicas=4, patience=UNIT), "4 × D^[3]/M/2+M"),
        (bq.Queue(bq.Clients(20, UNIT), UNIT), "M/M/1//20"),
        (bq.Queue(bq.Clients(20, 1), UNIT, buffer=4, patience=2), "D/M/1/5/20+D"),
    ],
)
def test_kendall(queue, notation):
    assert kendall(queue) == notation


def test_results_print_and_convert():
    queue = bq.Queue(bq.Poisson(0.5), UNIT)
    steady, course = bq.steady(queue), bq.transient(queue, np.arange(100))
    assert re.search(r"sojourn +2 +2 +1\.38629", str(steady))
    assert "<td>utilization</td><td>0.5</td>" in steady._repr_html_()
    assert steady.to_frame().row(0)[:2] == ("number", pytest.approx(1))
    assert len(str(course).splitlines()) == 13
    assert course.number.to_frame()["mean"].to_list() == pytest.approx(course.number.mean())
    assert course[3].to_frame()["time"].to_list() == [3.0] * 7
    assert steady.number.to_frame()["pmf"][:3].to_list() == pytest.approx([0.5, 0.25, 0.125])
    assert bq.simulate(queue, 20_000, 0).to_frame()["mean"][0] == pytest.approx(1, abs=0.1)
    sizing = bq.size(queue, "buffer", "loss <= 0.01")
    assert "loss &lt;= 0.01" in sizing._repr_html_()
    assert sizing.to_frame().filter("meets")["buffer"].min() == 5
