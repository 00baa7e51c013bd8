"""The charts of the backlog over time, of the tail of latency, and of latency against load."""

import math
from collections.abc import Sequence

from bulkq.model.arrivals import Clients
from bulkq.planning.curves import RAREST, Curves
from bulkq.report.chart import Axis, Chart, Series, Tip
from bulkq.report.readings import Reading
from bulkq.report.summary import Report
from bulkq.report.words import duration, number_label

_BANDS = "a band round a line is its 95% interval"


def _readings(curves: Curves, name: str) -> list[Reading]:
    return list(map(Reading.of, curves.series[name]))


def _interval(xs: Sequence[float], readings: Sequence[Reading], tone: str, floor: float = 0.0) -> list[Series]:
    """A band, if any of them is simulated."""
    if not any(reading.simulated for reading in readings):
        return []
    lows, highs = zip(*(reading.ends for reading in readings), strict=True)
    return [Series("", xs, [max(low, floor) for low in lows], "band", tone, [max(high, floor) for high in highs])]


def backlog_chart(curves: Curves, report: Report) -> Chart:
    times, number, seconds, caption = curves.xs, curves.series, report.in_seconds, curves.source
    means = _readings(curves, "mean")
    series = [
        Series("5% to 95%", times, number["p5"], "band", "faint", number["p95"]),
        Series("25% to 75%", times, number["p25"], "band", "a", number["p75"]),
        *(band._replace(name="95% interval of the mean") for band in _interval(times, means, "c")),
        Series("mean", times, number["mean"]),
    ]
    if "long-run mean" in number:
        series.append(Series("long-run mean", times, number["long-run mean"], "dashes", "grey"))
        if (lasting := Reading.of(number["long-run mean"][0])).simulated:
            caption += f" The long-run mean, {lasting.text('number', False)}, is simulated."
    tips = []
    for time, mean, median, top in zip(times, means, number["p50"], number["p95"], strict=True):
        lines = [f"at {duration(time, seconds)}", f"mean {mean.text('number', False)}"]
        tips.append(Tip(time, mean.value, "\n".join([*lines, f"median {median:,.0f}", f"p95 {top:,.0f}"])))
    return Chart("Backlog over time", caption, Axis("time", seconds), Axis(number_label(report.queue)), series, tips)


def tail_chart(curves: Curves, report: Report) -> Chart:
    labels = {name: f"{curves.field} in the replay" if name == "replay" else name for name in curves.series}
    tails = {name: _readings(curves, name) for name in curves.series}
    heights = {name: [RAREST if x.at_most else max(x.value, RAREST) for x in tail] for name, tail in tails.items()}
    series, tips = [], []
    for name, tail in tails.items():
        shown = sum(share > RAREST for share in heights[name]) + 1  # The curve ends on the floor of the chart.
        line = Series(labels[name], curves.xs[:shown], heights[name][:shown], tone="a" if name == curves.field else "b")
        if name == "replay":
            series.append(line._replace(kind="dashes", tone="grey"))
        else:
            series += [*_interval(line.xs, tail[:shown], line.tone, RAREST), line]
    for place, time in enumerate(curves.xs):
        lines = [f"{labels[name]} {_share(tail[place])}" for name, tail in tails.items()]
        text = "\n".join([f"over {duration(time, report.in_seconds)}", *lines])
        tips.append(Tip(time, heights[curves.field][place], text))
    caption = (
        "The share of customers who take longer than each time. Wait ends as service starts, and sojourn as it ends."
    )
    if simulated := [name for name, tail in tails.items() if name != "replay" and tail[0].simulated]:
        caption += f" Simulated: {', '.join(simulated)}; {_BANDS}."
    across = Axis("time", report.in_seconds, limits=curves.limits)
    return Chart("Latency", caption, across, Axis("share that takes longer", log=True), series, tips)


def _share(share: Reading) -> str:
    return share.percent() if share.simulated or share.value >= RAREST else f"under {100 * RAREST:g}%"


def load_chart(curves: Curves, report: Report) -> Chart:
    loads, seconds = curves.xs, report.in_seconds
    medians, tails = _readings(curves, "median"), _readings(curves, "p99")
    bands = _interval(loads, tails, "a") + _interval(loads, medians, "b")
    lines = [Series("p99", loads, curves.series["p99"]), Series("median", loads, curves.series["median"], tone="b")]
    series, tips = bands + lines, []
    for load, median, tail in zip(loads, medians, tails, strict=True):
        text = f"load {load:.3g}\np99 {tail.text('time', seconds)}\nmedian {median.text('time', seconds)}"
        tips.append(Tip(load, tail.value, text))
        if math.isclose(load, report.queue.load):
            series.append(Series("this model", [load, load], [median.value, tail.value], "mark", "c"))
    closed = isinstance(report.queue.arrivals, Clients)
    change = "with more or fewer clients" if closed else "as the arrivals speed up or slow down"
    caption = f"The same servers {change}. {f'Simulated; {_BANDS}.' if bands else 'Exact.'}"
    steep = 0 < 100 * min(curves.series["median"]) < max(curves.series["p99"])
    up = Axis(curves.field, seconds, log=steep, limits=curves.limits)
    return Chart("Latency against load", caption, Axis("load"), up, series, tips)
