"""Reads results into the plain numbers of a report. Fields are solved on first use, so reading one may be refused."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from bulkq.cli.effort import Effort, percentile_calls
from bulkq.cli.question_flags import FigureFlags
from bulkq.errors import LimitError, Message, ModelError, Remedy, UnsupportedError
from bulkq.model.queue import Queue
from bulkq.report.readings import ROUNDING, Reading
from bulkq.report.summary import SIMULATION, Point, Summary
from bulkq.results.record import COUNTS, Result
from bulkq.simulation.stages import as_run
from bulkq.solvers.registry import FIELDS

_MAY_NEVER_END = ("busy_period", "first_passage")
_OFTEN_ZERO = ("number", "waiting", "wait", "batch_wait")


class _Reader:
    """Reads the values of one question. What is out of reach becomes a note, unless it is `strict`."""

    def __init__(self, question: str, method: str, figures: FigureFlags, effort: Effort, strict: bool) -> None:
        self.question, self.method, self.effort, self.strict = question, method, effort, strict
        self.calls = {"mean": ("mean",), "std": ("std",), **percentile_calls(figures.percentiles)}
        self.calls["probability_zero"] = ("cdf", 0)
        self.missing: dict[str, dict[str, None]] = {}
        self.strays: dict[str, None] = {}  # The simulated figures of exact laws.

    def attempt(self, name: str, work: Callable[[], Any], otherwise: Any, *remedies: str) -> Any:
        try:
            return work()
        except (LimitError, UnsupportedError) as error:
            if self.strict:
                raise type(error)(error.message, *remedies) from None
            self.omit(name, Message(error.message, *remedies))
            return otherwise

    def omit(self, name: str, why: str) -> None:
        self.missing.setdefault(why, {})[name] = None

    def entries(self, name: str, value: Any, positive: bool) -> Point:
        """A plain number, or the statistics of a distribution, which may be known to be `positive`."""
        method = getattr(value, "method", None) or self.method
        if not hasattr(value, "ppf"):
            self.effort.judge(name, None, value)
            return Reading.of(value).entries(name) | ({} if method == self.method else {f"{name}_method": method})
        if simulated := method == SIMULATION:
            value._glance()  # If the run saw none of it, the whole field is missing.
        found: dict[str, Any] = {}
        for key, (statistic, *arguments) in self.calls.items():
            work = partial(getattr(value, statistic), *arguments)
            figure = self.attempt(f"{name}.{key}", work, math.nan, *([] if simulated else [Remedy.JUDGE_BY_SIMULATION]))
            whole = statistic == "ppf" and value.discrete and float(figure).is_integer()
            self.effort.judge(name, key, figure, grain=float(whole))
            if hasattr(figure, "interval") and not simulated:
                self.strays[f"{name}.{key}"] = None
            reading = Reading.of(figure)
            if statistic == "cdf" and positive and reading.at_most:
                reading = Reading(0.0, 0.0, 0.0)
            if statistic == "std" and simulated and reading.ends[1] < ROUNDING * found["mean"] < math.inf:
                reading = Reading(0.0, 0.0, 0.0)  # The value never varied.
            found |= (reading._replace(value=int(figure)) if whole else reading).entries(key)
        if self.question in _MAY_NEVER_END or value.mass < 1:
            self.effort.judge(name, "mass", mass := value.mass)
            found |= Reading.of(mass).entries("mass")
        return {name: found | {"error": float(value.error), "method": method}}

    def answer(self, error: float, settings: dict[str, Any], axis: str | None, points: list[Point]) -> Summary:
        about = self.question.replace("_", " ")
        notes = [
            Message(why).after(f"Not shown ({about}): {', '.join(names)}: ") for why, names in self.missing.items()
        ]
        kind = "estimate" if error or self.method == SIMULATION else "bound"
        if self.strays:
            notes.append(Message(f"Simulated ({about}): {', '.join(self.strays)}: out of the exact method's reach"))
        notes += self.effort.notes(about)
        return Summary(self.question, self.method, error, kind, settings, axis, points, notes)


def summarise(
    question: str,
    result: Result,
    figures: FigureFlags,
    usual: Sequence[str],
    shown: Sequence[float] | None = None,
    effort: Effort | None = None,
    **settings: Any,
) -> Summary:
    """Summarise the fields of `result` that `figures` names, or else the `usual` ones.

    Only a field that was asked for by name can fail the summary. One that the result lacks becomes a note.
    `shown` has the times, or arrival numbers, of as many entries along the result's first axis as are wanted.
    A simulation goes on for the figures that `effort` names. All others are read from the run as it then stands.
    """
    effort = effort or Effort()
    reader = _Reader(question, result.method, figures, effort, strict=bool(figures.fields))
    axis = "n" if question == "at_arrival" else "time"
    points: list[Point] = [{axis: value} for value in shown] if shown else [{}]

    def values(name: str) -> list[Any]:
        value = _field(result, name)
        return [value[place] for place in range(len(shown))] if shown else [value]

    def column(name: str) -> list[Point]:
        positive = name not in _OFTEN_ZERO and _takes_time(result.queue)
        return [reader.entries(name, value, positive) for value in values(name)]

    wanted = [name for name in figures.fields or usual if name in usual_fields(result)]
    if not wanted:
        reader.omit("every field", f"--fields names none of {', '.join(result.fields)}")
    for name in wanted:
        if name in effort.aims and name in result.fields:
            with suppress(LimitError, UnsupportedError):  # It is met again below.
                effort.refine(name, values(name))
    with as_run():
        for name in wanted:
            if name not in result.fields:
                reader.omit(name, _why_not(result, name))
            elif entries := reader.attempt(name, partial(column, name), None):
                points = [point | entry for point, entry in zip(points, entries, strict=True)]
        return reader.answer(_error(result, points), settings, axis if shown else None, points)


def summarise_time(question: str, time: Any, figures: FigureFlags, effort: Effort, **settings: Any) -> Summary:
    """Summarise an answer that is one time, or the distribution of one."""
    reader = _Reader(question, time.method, figures, effort, strict="time" in (figures.fields or ()))
    effort.refine("time", [time])
    with as_run():
        # A passage from one count is over at once in every run, or in none.
        point = reader.entries("time", time, positive=not isinstance(settings["initial"], Mapping))
        return reader.answer(time.error, settings, None, [point])


def _field(result: Result, name: str) -> Any:
    if not hasattr(result, "replications"):
        return getattr(result, name)
    from bulkq.simulation.finished import finished_field  # An exact answer does not pay for loading the simulator.

    return finished_field(result, name)


def _takes_time(queue: Queue) -> bool:
    """Whether every service takes someone, and lasts a while."""
    return queue.rule.min > 0 and all(law.atoms is None or law.atoms.values.min() > 0 for law in queue.laws)


def _error(result: Result, points: list[Point]) -> float:
    """That of the answer's own method. `result.error` would also simulate any count that the method lacks."""
    if result.method == SIMULATION:
        return result.error
    counts = (point[name] for point in points for name in COUNTS if name in point)
    return max([result._error, *(count["error"] for count in counts if count["method"] != SIMULATION)])


def _why_not(result: Result, name: str) -> Message:
    try:
        getattr(result, name, None)
    except UnsupportedError as error:
        return error.message
    return Message(f"not given by method {result.method}")


def usual_fields(result: Result, brief: bool = False) -> list[str]:
    """The fields that answers to this question have, whether or not this one does. A replay has the long run's.

    With `brief`, those worth a place in a table: none that this model makes trivial, or a copy of another.
    """
    queue = result.queue
    fields = list(dict.fromkeys([*result.fields, *FIELDS.get(result.question, FIELDS["steady"])]))
    if queue.patience is None and "abandonment" in fields:
        fields.remove("abandonment")
    if not brief:
        return fields
    single, endless = queue.arrivals.sizes.largest <= 1, queue.servers == math.inf and not queue.batches
    no_line = endless or queue.buffer == 0
    dull = {
        "loss": queue.buffer is None or endless,
        "batches": single,
        "batch_wait": single or no_line or not queue.rule.split,
        **dict.fromkeys(("waiting", "wait"), no_line),
        **dict.fromkeys(("served_batch", "at_service_start"), not queue.batches),
        "utilization": queue.servers == math.inf,
    }
    if result.question in ("transient", "at_arrival"):
        fields = [name for name in ("number", "wait", "loss", "abandonment") if name in fields]
    return [name for name in fields if not dull.get(name)]


def check_fields(names: list[str] | None, results: list[Result], timed: bool = False, why_no_steady: str = "") -> None:
    """Refuse a name that no result offers. If `timed`, a `time` is still to come. `why_no_steady` is a cause to add."""
    offered = dict.fromkeys([*(name for result in results for name in result.fields), *["time"] * timed])
    for name in names or ():
        if name not in offered:
            cause = f"no field {name!r} for this model"
            for result in (result for result in results if name in usual_fields(result)):
                raise UnsupportedError(_why_not(result, name).after(f"{cause}: "))
            aside = f", which has no long-run answer ({why_no_steady})" if why_no_steady else ""
            raise ModelError(cause + aside, f"choose from {', '.join(offered)}")
