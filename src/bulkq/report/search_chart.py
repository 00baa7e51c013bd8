"""The chart of a sizing: what each setting gives, and at what price."""

import math

from bulkq.planning.curves import Search
from bulkq.planning.sizing import COUNTED
from bulkq.planning.trials import Trial
from bulkq.report.chart import Axis, Chart, Series, Tip
from bulkq.report.sizing import value_text, verdict
from bulkq.report.summary import Report

_TRADE_OFF = "Each dot is a batch setting that was tried. Larger batches use the server less, and make customers wait."
_FAR = 4  # Times its limit, past which a figure would squeeze the rest into a corner.
_FEW = 4  # Settings, too few to make a chart by themselves.
_WHOLE_TICKS = 3  # An axis at least this long has its ticks at whole numbers.


def search_chart(search: Search, report: Report) -> Chart:
    (target, trials, chosen), seconds = search, report.in_seconds
    metric, setting = target.metric, next(iter(chosen.setting))
    log = metric.unit == "share" and target.upper and 0 < target.limit < 0.05
    if target.upper and not log:
        near = [trial for trial in trials if trial.figures[metric.text] <= _FAR * target.limit or trial is chosen]
        # If there are few others, those that fail by far are kept, on a scale that has room for them.
        log = len(near) < min(len(trials), _FEW) and all(trial.figures[metric.text] > 0 for trial in trials)
        trials = trials if log or len(near) < _FEW else near
    measure = Axis(metric.text, seconds and metric.unit == "duration", log, limits=[target.limit])

    def value(trial: Trial, axis: Axis) -> float:
        return {**trial.figures, **trial.setting}[axis.label]

    def series(name: str, among: list[Trial]) -> Series:
        return Series(name, [value(trial, x) for trial in among], [value(trial, y) for trial in among], tone="grey")

    unseen = [trial for trial in trials if getattr(trial.figures[metric.text], "at_most", False)]
    seen = [trial for trial in trials if trial not in unseen]
    if batching := setting in ("batching.max", "batching.timeout"):
        title, caption = "The batch and timeout trade-off", _TRADE_OFF
        x, y = measure, Axis("arrivals.rate" if "arrivals.rate" in chosen.setting else "utilization", from_zero=False)
        alike = [trial for trial in trials if trial.setting.get("batching.max") == chosen.setting.get("batching.max")]
        joined = alike if y.label == "utilization" and len(alike) > 2 else []
        line = series("the chosen size, as its timeout grows", sorted(joined, key=lambda trial: -value(trial, y)))
    else:
        title, caption = "What each setting gives", f"The {metric.text} at each value of {setting} that was tried."
        x = Axis(setting, seconds and setting.endswith(".mean"), from_zero=setting not in ("servers", "replicas"))
        y = measure
        line = series("", sorted(seen, key=lambda trial: value(trial, x)))
    failing = "fails, or is too close to call" if any(trial.close for trial in trials) else "fails"
    dots = [
        series(failing, [trial for trial in seen if not trial.passes])._replace(kind="dots"),
        series("meets the target", [trial for trial in seen if trial.meets])._replace(kind="dots", tone="a"),
        series("only an upper limit", unseen)._replace(kind="dots", tone="b"),
        series("chosen", [trial for trial in trials if trial is chosen])._replace(kind="mark", tone="c"),
    ]
    if setting in COUNTED and not batching:  # A point with no height draws nothing, but lengthens the axis.
        dots.append(Series("", [min(value(trial, x) for trial in trials) + _WHOLE_TICKS], [math.nan], "dots"))
    if any(trial.rtol for trial in trials):
        caption += " Simulated: settings far from the target had short runs. Point at a dot for its interval."
    tips = [Tip(value(trial, x), value(trial, y), _tip(trial, trial is chosen, seconds)) for trial in trials]
    return Chart(title, caption, x, y, [line, *dots], tips, scattered=batching)


def _tip(trial: Trial, chosen: bool, seconds: bool) -> str:
    lines = [f"{name} {value_text(name, value, seconds)}" for name, value in trial.cells.items()]
    return "\n".join([*lines, verdict(trial, chosen)])
