"""Pictures of results. No pyplot: it picks a screen back end and keeps global state."""

import io
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bulkq.files import write_atomically
from bulkq.model.queue import Queue
from bulkq.report import words
from bulkq.report.chart import time_unit
from bulkq.report.readings import Reading
from bulkq.report.summary import SIMULATION
from bulkq.results.kinds import Steady, TransientSeries

_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def backlog_figure(queue: Queue, steady: Steady | None, transient: TransientSeries | None, in_seconds: bool) -> Figure:
    """The backlog over time; with no `transient`, its long-run distribution."""
    figure = Figure(figsize=(8, 4.2), dpi=130, layout="constrained")
    ax, label = figure.subplots(), words.number_label(queue)
    if transient is None:
        assert steady is not None
        steady.number.plot(ax)
        ax.set(xlabel=label, ylabel="probability")
        title = "Backlog in the long run" + " at the last rate" * bool(queue.schedule and not queue.schedule.period)
        if steady.number.method == SIMULATION:
            title += f" (simulated; each probability ± {steady.number.error:.1g})"
    else:
        transient.number.plot(ax)
        title = "Backlog over time"
        if any(law.method == SIMULATION for law in transient.number):
            title += " (simulated)"
            _draw_intervals(ax, transient)
        if in_seconds:
            _label_seconds(ax, max(transient.times))
        if steady is not None:
            mean = Reading.of(steady.number.mean())
            text = mean.text("number", False) + ",\nsimulated" * mean.simulated
            ax.axhline(mean.value, color="0.25", linestyle=":", label=f"long-run mean\n({text})")
        ax.set(ylabel=label, ylim=(0, None), xmargin=0)
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set_title(title, loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", alpha=0.25)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """With no date and no random ids, so that the same figure gives the same bytes."""
    data, kind = io.BytesIO(), path.suffix[1:].lower()
    with rc_context({"svg.hashsalt": "bulkq"}):
        figure.savefig(data, format=kind, metadata=_UNDATED.get(kind))
    write_atomically(path, data.getvalue())


def _draw_intervals(ax: Axes, transient: TransientSeries) -> None:
    means = sorted(zip(transient.times, (Reading.of(law.mean()).ends for law in transient.number), strict=True))
    times, ends = zip(*means, strict=True)
    lows, highs = zip(*ends, strict=True)
    ax.fill_between(times, lows, highs, color="C1", alpha=0.6, linewidth=0, label="95% interval\nof the mean")


def _label_seconds(ax: Axes, end: float) -> None:
    """Put the ticks of an axis in seconds at round values of a unit that suits its length."""
    unit, size = time_unit(end)
    marks = [mark for mark in MaxNLocator(8, steps=[1, 2, 5]).tick_values(0, end / size) if 0 <= mark <= end / size]
    ax.set_xticks([mark * size for mark in marks], [f"{mark:g}" for mark in marks])
    ax.set_xlabel(f"time ({unit})")
