"""Which figures of an answer a simulation goes on for, and which of those it leaves short of the tolerance."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from bulkq.cli.question_flags import PERCENTILES, FigureFlags
from bulkq.errors import LimitError, Message, Remedy, UnsupportedError
from bulkq.limits import RTOL
from bulkq.questions.backed import Backed
from bulkq.simulation.stages import shortfall

Calls = Mapping[str, tuple[Any, ...]]  # For each statistic, the name of a distribution's method, and its arguments.
_OVER_TIME = ("cycle", "transient", "at_arrival")
_HEADLINES = {
    "steady": ("sojourn", "loss", "abandonment"),
    "busy_period": ("duration",),
    **dict.fromkeys(_OVER_TIME, ("number",)),
    **dict.fromkeys(("first_passage", "settling_time"), ("time",)),
}


def percentile_calls(levels: Iterable[float]) -> dict[str, tuple[Any, ...]]:
    return {f"p{level:.12g}": ("ppf", level / 100) for level in levels}


@dataclass
class Effort:
    """The fields that it `aims` to bring within `rtol`: a plain number itself, and of a distribution its `calls`.

    If it is `quiet`, a miss gets no note.
    """

    aims: tuple[str, ...] = ()
    calls: Calls = field(default_factory=dict)
    rtol: float = RTOL
    quiet: bool = False
    _short: dict[str, None] = field(default_factory=dict)
    _unseen: dict[str, None] = field(default_factory=dict)

    @classmethod
    def asked(cls, question: str, figures: FigureFlags, rtol: float) -> "Effort":
        """For the fields and percentiles that the flags name, or else the headline ones."""
        levels = figures.percentiles
        if levels is PERCENTILES:
            levels = [] if question in _OVER_TIME else [max(levels)]
        aims = tuple(figures.fields or _HEADLINES[question])
        return cls(aims, {"mean": ("mean",), **percentile_calls(levels)}, rtol)

    def refine(self, name: str, values: Iterable[Any]) -> None:
        """Reading a simulated figure refines it. A plain number was refined as it was taken from its result."""
        if name not in self.aims:
            return
        for law in (value for value in values if isinstance(value, Backed) or hasattr(value, "_glance")):
            _ = law.mass  # If it may never end, its mean and its tail are infinite in the shortest of runs.
            for statistic, *arguments in self.calls.values():
                with suppress(LimitError, UnsupportedError):  # It is met again when the figure is shown.
                    getattr(law, statistic)(*arguments)

    def judge(self, name: str, key: str | None, figure: Any, grain: float = 0.0) -> None:
        """Take note of a figure that is to be shown, if it was aimed at and missed. A count may be off by a `grain`."""
        aimed = not self.quiet and name in self.aims and key in (None, "mass", *self.calls)
        if aimed and hasattr(figure, "interval") and shortfall(figure, self.rtol, grain) > 1:
            (self._unseen if figure.at_most else self._short)[name if key is None else f"{name}.{key}"] = None

    def notes(self, about: str) -> list[Message]:
        notes = []
        if self._short:
            cause = f"Not within {100 * self.rtol:g}% ({about}): {', '.join(self._short)}: it would take too long a run"
            notes.append(Message(cause, Remedy.MORE_OPERATIONS))
        if self._unseen:
            notes.append(Message(f"Only an upper limit ({about}): {', '.join(self._unseen)}: too rare to be seen"))
        return notes
