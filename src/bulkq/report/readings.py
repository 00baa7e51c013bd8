"""A figure with what is known of its accuracy: as plain data, and in no more digits than that supports."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bulkq.report import words

COMPANIONS = ("_low", "_high", "_at_most", "_method")  # The endings of the keys that stand beside a figure's own.
_MOST_DIGITS = 6
_LOPSIDED = 0.15  # The difference between the arms of an interval, as a share of its figure.
ROUNDING = 1e-8  # A margin below this share of its figure comes from the clock's rounding, and not from chance.


class Reading(NamedTuple):
    """If it was simulated, its 95% interval is `low` to `high`. One that is `at_most` was too rare to be seen."""

    value: float
    low: float | None = None
    high: float | None = None
    at_most: bool = False

    @classmethod
    def of(cls, figure: Any) -> "Reading":
        """From a plain number or an `Estimate`."""
        if not hasattr(figure, "interval"):
            return cls(float(figure))
        low, high = figure.interval()
        return cls(float(figure), float(low), float(high), figure.at_most)

    @classmethod
    def under(cls, key: str, figures: Mapping[str, Any]) -> "Reading":
        """What `entries` wrote."""
        return cls(figures[key], figures.get(f"{key}_low"), figures.get(f"{key}_high"), f"{key}_at_most" in figures)

    def entries(self, key: str) -> dict[str, Any]:
        interval = {f"{key}_low": self.low, f"{key}_high": self.high} if self.simulated else {}
        return {key: self.value} | interval | ({f"{key}_at_most": True} if self.at_most else {})

    @property
    def simulated(self) -> bool:
        return self.low is not None

    @property
    def ends(self) -> tuple[float, float]:
        """Of the interval. For an exact figure, both are the figure."""
        return (self.value, self.value) if self.low is None or self.high is None else (self.low, self.high)

    @property
    def margin(self) -> float:
        """The longer arm of the interval."""
        low, high = self.ends
        arm = max(self.value - low, high - self.value)
        return arm if arm > ROUNDING * self.value else 0.0

    @property
    def lopsided(self) -> bool:
        """Whether the longer arm, taken both ways, would overstate the interval by much of the figure."""
        low, high = self.ends
        excess = 2 * self.margin - (high - low)
        return not self.at_most and 0 < _LOPSIDED * self.value < excess < math.inf

    def cells(self, field: str, in_seconds: bool) -> tuple[str, str]:
        """The figure in the unit of `field`, and its margin to stand under it."""
        figure, margin, unit = self._parts(field, in_seconds)
        return figure + unit, margin and f"±{margin}{unit * (margin != '0')}"

    def text(self, field: str, in_seconds: bool) -> str:
        """The same in one piece, as in 21.2 ± 0.4 ms, or if that would mislead, 200 (120 to 390) ms."""
        if self.lopsided:
            size, unit = words.unit_of(field, self.value, in_seconds)
            middle, low, high = (_two_digits(figure / size) for figure in (self.value, *self.ends))
            return f"{middle} ({low} to {high}){unit}"
        figure, margin, unit = self._parts(field, in_seconds)
        return f"{figure} ± {margin}{unit}" if margin else figure + unit

    def phrase(self, field: str, in_seconds: bool) -> str:
        """The same for a sentence, where a margin of 0 is not worth the words."""
        return self.text(field, in_seconds) if self.margin else self.cells(field, in_seconds)[0]

    def percent(self) -> str:
        """Of a share."""
        if not self.simulated:
            return f"{100 * self.value:.3g}%"
        figure, margin, _ = self._parts("", False, scale=100)
        return f"{figure} ± {margin}%" if margin else f"{figure}%"

    def _parts(self, field: str, in_seconds: bool, scale: float = 1.0) -> tuple[str, str, str]:
        if not (self.simulated and math.isfinite(self.value)):
            return words.quantity(field, self.value, in_seconds), "", ""
        size, unit = words.unit_of(field, self.value or self.margin, in_seconds)
        value, margin = scale * self.value / size, scale * self.margin / size
        if self.at_most:
            return f"<{_rounded(value, _place(value) - 1, value)}", "", unit
        if margin == math.inf:  # The run was too short to bound so high a percentile.
            return f"≥{float(f'{scale * self.ends[0] / size:.3g}'):,g}", "", unit
        if not margin:
            return words.figure(value), "0", unit
        # One digit of a margin is enough, unless it is a 1 or a 2.
        place = _place(margin / 3)
        if value.is_integer() and margin.is_integer():
            place = max(place, 0)
        last = max(place, _place(value) + 1 - _MOST_DIGITS) if value else place
        return _rounded(value, last, value), _rounded(margin, place, value or margin), unit


def _place(value: float) -> int:
    """The power of ten of its first digit."""
    return math.floor(math.log10(value))


def _two_digits(value: float) -> str:
    if not value:
        return "0"
    place = _place(value) - 1
    return _rounded(value, max(place, 0) if float(value).is_integer() else place, value)


def _rounded(value: float, place: int, figure: float) -> str:
    """To this power of ten, but never to 0. It has an exponent if the `figure` that it belongs to needs one."""
    if not value:
        return "0"
    place = min(place, _place(value))
    value = round(value, -place)
    return f"{value:,.{max(-place, 0)}f}" if 1e-4 <= figure < 1e15 else f"{value:.{_place(value) - place}e}"
