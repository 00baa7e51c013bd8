"""How a distribution draws itself."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from bulkq.results.distribution import Distribution, Stack


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots()[1]


def draw(law: "Distribution", ax: Any) -> Any:
    """The pmf of a count, or the cdf of a duration, since that shows atoms too."""
    ax = _axes(ax)
    low, high = law.ppf(np.array([1e-4, 0.999 if law.discrete else 0.995]) * law.mass)
    if law.discrete:
        counts = np.unique(np.linspace(low, high, 4000).round())
        ax.stairs(law._density(counts), np.append(counts, counts[-1] + 1) - 0.5, fill=True, alpha=0.7)
        ax.set(xlabel="count", ylabel="probability")
    else:
        times = np.linspace(0, 1.05 * high or 1.0, 500)
        ax.plot(times, law.cdf(times))
        ax.set(xlabel="time", ylabel="cumulative probability", ylim=(0, 1.02))
    return ax


def draw_bands(laws: "Stack", ax: Any) -> Any:
    """The mean, the median and percentile bands along the first axis."""
    ax = _axes(ax)
    order = np.argsort(laws.axis)
    axis, levels = laws.axis[order], laws.ppf([0.01, 0.1, 0.5, 0.9, 0.99])[order].T
    (line,) = ax.plot(axis, laws.mean()[order], label="mean")
    colour = line.get_color()
    ax.plot(axis, levels[2], color=colour, linestyle="--", linewidth=1, label="median")
    ax.fill_between(axis, levels[1], levels[3], color=colour, alpha=0.25, linewidth=0, label="p10 to p90")
    ax.fill_between(axis, levels[0], levels[4], color=colour, alpha=0.12, linewidth=0, label="p1 to p99")
    ax.set(xlabel=laws.label, ylabel="count" if laws.discrete else "time")
    ax.legend()
    return ax
