"""The chart of the backlog over time."""

import math
from typing import Any

import numpy as np

import bulkq as bq
from bulkq.errors import LimitError, UnsupportedError
from bulkq.planning.metrics import parse_targets
from bulkq.report import words
from bulkq.report.chart import Axis, Chart, Series
from bulkq.report.summary import Report

_POINTS = 61
_SIMULATED = 4e6  # Customers in all the runs together.


def _window(report: Report) -> tuple[Any, float]:
    """The start and the horizon that were asked about, or else long enough to see the queue settle."""
    queue, initial = report.queue, report.initial
    asked = [point["time"] for answer in report.answers if answer.question == "transient" for point in answer.points]
    for target in parse_targets(report.sizing.targets) if report.sizing else ():
        metric = target.metric
        if metric.question in ("transient", "first_passage"):
            initial = initial if metric.initial is None else metric.initial
            asked.append(1.25 * (metric.time or (target.limit if metric.unit == "duration" else metric.point) or 0))
    if (passage := report.results.get("first_passage")) is not None and passage.mass > 0.99:
        asked.append(1.25 * passage.ppf(0.99))
    if horizon := max(asked, default=0):  # type: ignore[type-var]
        return initial, float(horizon)  # type: ignore[arg-type]
    if queue.schedule:
        return initial, 2 * (queue.schedule.period or max(queue.schedule.rates))
    service, gap = queue.law().mean, 1 / (queue.arrivals.batch_rate or math.inf)
    steady, settling = report.results.get("steady"), 0.0
    if steady is not None and queue.servers < math.inf and "number" in steady.fields:
        spread = max(steady.number.ppf(0.99), max(queue.starting_counts(initial)))
        settling = 1.5 * spread * service / (queue.servers * queue.rule.max * max(abs(1 - queue.load), 1e-3))
    return initial, max(
        settling, 5 * service, 10 * (queue.rule.timeout or 0), 5 * gap, 100 * service * (not queue.stable)
    )


def course_chart(report: Report) -> Chart:
    queue, seconds = report.queue, report.in_seconds
    initial, horizon = _window(report)
    times = np.linspace(0, horizon, _POINTS)
    try:
        result = bq.transient(queue, times, initial)
        source = f"Exact, by the {getattr(result.number, 'method', None) or result.method} method."
    except (UnsupportedError, LimitError) as error:
        each = queue.arrivals.customer_rate * horizon + max(queue.starting_counts(initial)) + 1
        runs = int(min(max(_SIMULATED / each, 20), 4000))
        result = bq.simulate(queue, seed=0, times=times, initial=initial, replications=runs)
        why = "would take long" if isinstance(error, LimitError) else "does not exist for this model"
        source = f"Simulated in {runs:,} runs, as an exact route over time {why}."
    xs, means = times.tolist(), result.number.mean().tolist()
    p5, p25, p50, p75, p95 = result.number.ppf([0.05, 0.25, 0.5, 0.75, 0.95]).T.tolist()
    start = "the given start" if isinstance(initial, dict) else f"{initial:,} present" if initial else "empty"
    chart = Chart("Backlog over time", f"From {start}. {source}", Axis("time", seconds), Axis("number in the system"))
    chart.series += [Series("5% to 95%", xs, p5, "band", "faint", p95), Series("25% to 75%", xs, p25, "band", "a", p75)]
    chart.series.append(Series("mean", xs, means))
    if (steady := report.results.get("steady")) is not None and "number" in steady.fields:
        chart.series.append(Series("long-run mean", [0, horizon], [steady.number.mean()] * 2, "dashes", "grey"))
    chart.tips = [
        (x, mean, f"at {words.duration(x, seconds)}\nmean {words.figure(mean)}\nmedian {middle:,.0f}\np95 {top:,.0f}")
        for x, mean, middle, top in zip(xs, means, p50, p95, strict=True)
    ]
    return chart
