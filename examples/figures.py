"""Redraw Brockwell's figures 1 and 2 and Oduol's figures 4 to 7 from the library.

Usage: python examples/figures.py [FOLDER]   (default docs/figures)
"""

import io
import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import bulkq as bq
from bulkq.files import write_atomically

TIME = "time, in mean service times (μt)"


def queue(load, batch):
    return bq.Queue(bq.Poisson(rate=load / batch, batch=batch), bq.Exponential(mean=1.0))


def at_arrivals(ax, statistic, words):
    arrivals = np.arange(101)
    for load in (0.9, 0.8, 0.7, 0.5, 0.3):
        number = bq.at_arrival(queue(load, 1), arrivals).number
        [line] = ax.plot(arrivals, getattr(number, statistic)(), label=f"load {load}")
        ax.axhline(getattr(bq.steady(queue(load, 1)).number, statistic)(), color=line.get_color(), ls=":", lw=1)
    ax.plot([], [], ":", color="grey", label="long run")
    ax.set(xlabel="arrival n", ylabel=f"{words} of the number found", title="Single arrivals, from empty", ylim=0)


def state_probabilities(ax):
    times = np.linspace(0, 40, 801)
    chances = bq.transient(queue(0.05, 3), times, initial=5, tail=1e-10).number.pmf(np.arange(14))
    for count, row in enumerate(chances.T):
        # Counts in one group of three end close together, so they share a colour.
        group, place = divmod(count + 2, 3)
        style = ("-", "--", ":")[place if count else 0]
        ax.semilogy(
            times, np.where(row > 0, row, np.nan), style, color=colormaps["tab10"](group), label=f"$P_{{{count}}}$"
        )
    ax.set(xlabel=TIME, ylabel="probability", title="Batches of 3 at load 0.05, from 5 present", ylim=(1e-8, 2))


def empty_chance(ax, initial):
    times = np.linspace(0, 10, 201)
    for load in (0.05, 0.2, 0.5, 0.8, 0.9):
        [line] = ax.plot(times, bq.transient(queue(load, 3), times, initial).number.pmf(0), label=f"load {load}")
        ax.plot(times, bq.kernel_p0(queue(load, 3), times, initial), "--", color=line.get_color(), lw=1)
    ax.plot([], [], "--", color="grey", lw=1, label="fitted kernel")
    start = f"{initial} present" if initial else "empty"
    ax.set(xlabel=TIME, ylabel="chance of an empty system, $P_0$", title=f"Batches of 3, from {start}", ylim=(0, 1))


def mean_by_load(ax):
    loads, times = np.linspace(0, 0.9, 46), [80, 30, 10, 5]
    means = np.array([bq.transient(queue(load, 3), times).number.mean() for load in loads])
    ax.plot(loads, [bq.steady(queue(load, 3)).number.mean() for load in loads], ":", color="grey", label="long run")
    ax.plot(loads, means, label=[f"μt = {time}" for time in times])
    ax.plot([0.9, 0.9], [2.14, 18], "kx", label="quoted for\nμt = 5 and 80")
    ax.set(xlabel="load", ylabel="mean number present", title="Batches of 3, from empty", xlim=(0, 1), ylim=(0, 19))


FIGURES = {
    "brockwell-1": lambda ax: at_arrivals(ax, "mean", "mean"),
    "brockwell-2": lambda ax: at_arrivals(ax, "std", "standard deviation"),
    "oduol-4": state_probabilities,
    "oduol-5": lambda ax: empty_chance(ax, 5),
    "oduol-6": lambda ax: empty_chance(ax, 0),
    "oduol-7": mean_by_load,
}


def main():
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/figures")
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in FIGURES.items():
        figure = Figure(figsize=(7, 4), layout="constrained")
        ax = figure.subplots()
        ax.margins(x=0)
        draw(ax)
        ax.grid(alpha=0.25)
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, borderaxespad=0, labelspacing=0.35)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
        write_atomically(folder / f"{name}.png", picture.getvalue())
        print(folder / f"{name}.png")


if __name__ == "__main__":
    main()
