"""A report as plain numbers. Every output format starts from these."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bulkq.model.queue import Queue
from bulkq.report import words

if TYPE_CHECKING:
    from bulkq.logs import Fit, Log
    from bulkq.planning.check import Comparison
    from bulkq.planning.replay_check import ReplayCheck
    from bulkq.planning.sizing import Sizing

# By field, a number or a dict of statistics. Beside a simulated figure are the other `entries` of its `Reading`, and
# beside a number `x` that another method than the answer's made, `x_method`.
Point = dict[str, Any]
SIMULATION = "simulation"


@dataclass(frozen=True)
class Summary:
    """One question's numbers: one point, or one for each value on `axis` (such as time).

    A statistic that could not be had is NaN, and `notes` say why.
    """

    question: str
    method: str
    error: float
    error_kind: str
    settings: dict[str, Any]
    axis: str | None
    points: list[Point]
    notes: Sequence[str] = ()

    @property
    def other_methods(self) -> dict[str, str]:
        """The fields that another method than the answer's made, each with that method."""
        methods = (
            (name, value["method"] if isinstance(value, dict) else point.get(f"{name}_method", self.method))
            for point in self.points
            for name, value in point.items()
        )
        return {name: method for name, method in methods if method != self.method}

    @property
    def simulated(self) -> bool:
        """Whether any of it is."""
        return SIMULATION in (self.method, *self.other_methods.values())


@dataclass
class Report:
    """A model's answers. If it comes from a log, `fit` is the fit and `replay` the check of it, if one was made.

    `run_warnings` are the simulator's. `arrivals` describes those that took the place of the model's in a replay.
    """

    queue: Queue
    in_seconds: bool
    answers: list[Summary] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    fit: "Fit | None" = None
    replay: "ReplayCheck | None" = None
    sizing: "Sizing | None" = None
    comparison: "Comparison | None" = None
    run_warnings: Sequence[str] = ()
    arrivals: str = ""

    @property
    def log(self) -> "Log | None":
        """The log, unless there is none or flags have replaced its arrivals."""
        return self.fit.log if self.fit and self.queue.arrivals == self.fit.arrivals else None

    def description(self) -> dict[str, str]:
        """The model in words, a line for each part."""
        fitted = {} if self.fit is None else {"fit": f"{self.fit.kind}: {self.fit.reason}"}
        replaced = {"arrivals": self.arrivals} if self.arrivals else {}
        return fitted | words.describe(self.queue, self.in_seconds) | replaced

    @property
    def replay_warnings(self) -> list[str]:
        return [self.replay.warning] if self.replay and self.replay.warning else []

    @property
    def warnings(self) -> list[str]:
        """Grounds to doubt that the model is true to its log."""
        return [*(self.fit.warnings if self.fit else ()), *self.replay_warnings]

    def add(self, answer: Summary) -> None:
        """Take an answer, unless it is empty, and its notes."""
        if any(name != answer.axis for name in answer.points[0]):
            self.answers.append(answer)
        self.notes.extend(answer.notes)
