"""The cheapest value of one setting that meets the targets."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from bulkq.model.features import DEPLOYED, Scope
from bulkq.planning.trials import Trial

# For these queues the values that pass are one stretch, and `ranges` and `batch_search` know which way is cheaper.
SEARCHABLE = Scope(DEPLOYED)
_PROBES = 14  # Spent on looking for a narrow window between the rungs of a ladder.
_GAIN = 1e-4  # The least change in a margin that counts.
_CLOSING = 0.8  # Of the resolution, which leaves room for rounding.
_VAGUE = 0.1  # How near it is worth finding where a run happens to see its last miss.
_FLAT = 4  # Rungs in a row that change nothing, after which none will.


@dataclass(frozen=True)
class SearchRange:
    """The values of a setting. `snap` gives the nearest that it can have.

    From `start`, each ladder runs out to its end of the range. Rungs up to `patience` may show no gain.
    """

    start: float
    costlier: Iterable[float]
    cheaper: Iterable[float]
    snap: Callable[[float], float]
    patience: int = 6


def digits(count: int) -> Callable[[float], float]:
    return lambda value: float(f"{value:.{count}g}")


def digits_for(rtol: float) -> int:
    """How many are worth giving of a setting that was found by simulation."""
    return math.ceil(1 - math.log10(rtol) - 1e-9)


def _resolution(value: float, *trials: Trial) -> float:
    """How near two values of a rate or a time may be before a simulation need not tell them apart."""
    return 0.0 if isinstance(value, int) else value * max(trial.rtol for trial in trials)


def cheapest(span: SearchRange, attempt: Callable[[float], Trial]) -> tuple[float | None, float | None]:
    """The cheapest value that meets the targets, and the next cheaper one, which fails. Either may not exist.

    Targets may pull both ways, as loss and delay do on a buffer, so the values that meet them are taken to be one
    stretch that can lie anywhere.
    """
    cheaper = (span.snap(value) for value in span.cheaper)
    values = [span.snap(span.start)]  # Kept in order, the cheapest first.
    if not attempt(values[0]).passes:
        values += _walk(values[0], map(span.snap, span.costlier), attempt, span.patience)
    if min(values, key=lambda value: attempt(value).margin) == values[0] and not attempt(values[0]).passes:
        values[:0] = _walk(values[0], cheaper, attempt, span.patience)[::-1]
    for _ in range(_PROBES):
        margins = [attempt(value).margin for value in values]
        best = margins.index(min(margins))
        gain = max(_GAIN, attempt(values[best]).rtol)
        if not 0 < margins[best] < math.inf or not _probe(values, best, margins, gain, span.snap):
            break
    place = next((place for place, value in enumerate(values) if attempt(value).passes), None)
    if place is None:
        return None, None
    good = values[place]
    for value in [values[place - 1]] if place else cheaper:
        if not place and abs(value - good) < _resolution(good, attempt(good)) / 2:
            continue
        if not attempt(value).passes:
            return boundary(good, value, attempt, span.snap)
        good = value
    return good, None


def _walk(start: float, ladder: Iterable[float], attempt: Callable[[float], Trial], patience: int) -> list[float]:
    """The rungs up to the first that meets the targets, or until there is no hope of one."""
    values, best, stale, unsolved = [start], attempt(start).margin, 0, 0
    for value in ladder:
        if value == values[-1]:
            continue
        values.append(value)
        trial = attempt(value)
        gained = trial.margin < best - _GAIN or best == math.inf
        best, stale, unsolved = min(best, trial.margin), 0 if gained else stale + 1, (unsolved + 1) * trial.unsolved
        if trial.passes or unsolved > 2 or (stale >= _FLAT and len(values) > patience):
            break
    return values[1:]


def _probe(values: list[float], best: int, margins: list[float], gain: float, snap: Callable[[float], float]) -> bool:
    """Add a value in the wider gap beside the best, if it is the bottom of a dip."""
    sides = [side for side in (best - 1, best + 1) if 0 <= side < len(values)]
    if len(sides) < 2 or min(margins[side] for side in sides) - margins[best] < gain:
        return False
    for side in sorted(sides, key=lambda side: -abs(values[side] - values[best])):
        if (middle := snap((values[side] + values[best]) / 2)) not in values:
            values.insert(max(side, best), middle)
            return True
    return False


def boundary(
    good: float, bad: float, attempt: Callable[[float], Trial], snap: Callable[[float], float]
) -> tuple[float, float]:
    """Two values side by side, of which the first meets the targets. By false position, with bisection as a guard.

    Under simulation, a rate or a time is found once the two values, or else their figures, are within `rtol`.
    """
    widths = [math.inf, math.inf]
    while True:
        ends, width = (attempt(good), attempt(bad)), abs(bad - good)
        if ends[0].unproven and width <= _VAGUE * max(good, bad):
            return good, bad
        inside, outside = (trial.margin for trial in ends)
        slow = width > widths[-2] / 2 or not math.isfinite(outside) or outside - inside > 200
        share = 0.5 if slow else min(max(inside / (inside - outside), 1e-9), 1 - 1e-9)
        widths.append(width)
        rounded: Callable[[float], float] = float
        if resolution := _resolution(max(good, bad), *ends):
            rtol = max(trial.rtol for trial in ends)
            if width <= resolution or outside - inside <= rtol:
                return good, bad
            # Runs are longest beside the limit, so a guess keeps as far from a known end as will still close the gap.
            apart = min(_CLOSING * resolution / width, 0.5)
            share, rounded = min(max(share, apart), 1 - apart), digits(digits_for(rtol))
        # A guess that lands on an end moves in until it is a new value.
        while (value := snap(rounded(good + share * (bad - good)))) in (good, bad) and share != 0.5:
            share = min(2 * share, 0.5) if share < 0.5 else max(2 * share - 1, 0.5)
        if not min(good, bad) < value < max(good, bad):
            return good, bad
        good, bad = (value, bad) if attempt(value).passes else (good, value)
