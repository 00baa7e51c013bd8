"""The chart of a sizing: what each setting gives, and at what price."""

import math

from bulkq.planning.metrics import parse_targets
from bulkq.planning.sizing import Sizing
from bulkq.planning.stock import Stock
from bulkq.planning.trials import Trial
from bulkq.report.chart import Axis, Chart, Series
from bulkq.report.sizing import figure_text, setting_text, verdict


def _tip(trial: Trial, chosen: bool, seconds: bool) -> str:
    lines = [f"{name} {setting_text(name, value, seconds)}" for name, value in trial.setting.items()]
    lines += [f"{name} {figure_text(name, value, seconds)}" for name, value in trial.figures.items()]
    return "\n".join([*lines, verdict(trial, chosen)])


def _stocks(sizing: Sizing, limit: float, upper: bool, name: str) -> list[Trial]:
    """Stocks up to well past the one chosen. They cost nothing more to solve."""
    stock, top, trials = Stock(sizing.result), sizing.value * 3 // 2 + 3, []
    for level in range(0, top, top // 80 + 1):
        figures = {
            measure: getattr(stock, measure)(level) for measure in sizing.chosen.figures if hasattr(stock, measure)
        }
        if name in figures and level != sizing.value:
            meets = figures[name] <= limit if upper else figures[name] >= limit
            trials.append(Trial({"base_stock": level}, figures, fails=("the target",), margin=0.0 if meets else 1.0))
    return [*trials, sizing.chosen]


def search_chart(sizing: Sizing, seconds: bool) -> Chart:
    targets, chosen = parse_targets(sizing.targets), sizing.chosen
    failed = sizing.neighbour.fails if sizing.neighbour else ()
    target = next((t for t in targets if any(text.startswith(t.text) for text in failed)), targets[0])
    metric, setting = target.metric, next(iter(chosen.setting))
    trials = _stocks(sizing, target.limit, target.upper, metric.text) if setting == "base_stock" else sizing.trials
    trials = [trial for trial in trials if math.isfinite(trial.figures.get(metric.text, math.nan))]
    log = metric.unit == "share" and target.upper and 0 < target.limit < 0.05
    measure = Axis(metric.text, seconds and metric.unit == "duration", log)
    if target.upper and not log:  # A setting that fails by far would squeeze the rest into a corner.
        trials = [trial for trial in trials if trial.figures[metric.text] <= 4 * target.limit or trial is chosen]
    if setting.startswith("batching"):
        price = "arrivals.rate" if "arrivals.rate" in chosen.setting else "utilization"
        caption = (
            "Each dot is a batch setting that was tried. Larger batches use the server less, and make customers wait."
        )
        chart = Chart("The batch and timeout trade-off", caption, measure, Axis(price, from_zero=False), scattered=True)
        places = [(trial.figures[metric.text], {**trial.figures, **trial.setting}[price]) for trial in trials]
        chart.limits.append(("x", target.limit))
        most = chosen.setting.get("batching.max")
        line = [p for p, trial in zip(places, trials, strict=True) if trial.setting.get("batching.max") == most]
        if price == "utilization" and len(line) > 2:
            xs, ys = zip(*sorted(line, key=lambda place: -place[1]), strict=True)
            chart.series.append(Series("the chosen size, as its timeout grows", xs, ys, tone="grey"))
    else:
        trials = sorted(trials, key=lambda trial: trial.setting[setting])
        across = Axis(setting, seconds and setting == "service.mean", from_zero=setting != "servers")
        chart = Chart(
            "What each setting gives", f"The {metric.text} at each {setting} that was tried.", across, measure
        )
        places = [(trial.setting[setting], trial.figures[metric.text]) for trial in trials]
        chart.series.append(Series("", [x for x, _ in places], [y for _, y in places], tone="grey"))
        chart.limits.append(("y", target.limit))
    for name, kind, tone, among in (
        ("fails", "dots", "grey", [not trial.meets for trial in trials]),
        ("meets the target", "dots", "a", [trial.meets for trial in trials]),
        ("chosen", "mark", "c", [trial is chosen for trial in trials]),
    ):
        own = [place for place, wanted in zip(places, among, strict=True) if wanted]
        chart.series.append(Series(name, [x for x, _ in own], [y for _, y in own], kind, tone))  # type: ignore[arg-type]
    chart.tips = [(*place, _tip(trial, trial is chosen, seconds)) for place, trial in zip(places, trials, strict=True)]
    return chart
