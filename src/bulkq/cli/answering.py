"""Puts the questions of `bulkq solve` to a queue, and adds their answers to its report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import bulkq as bq
from bulkq.cli.effort import Effort
from bulkq.cli.new_report import last_rate
from bulkq.cli.question_flags import FigureFlags, MethodFlags, even_times
from bulkq.cli.summaries import summarise, summarise_time, usual_fields
from bulkq.errors import LimitError, Message, UnstableError, UnsupportedError
from bulkq.planning.clearing import clear_level
from bulkq.report.summary import Report, Summary
from bulkq.simulation.stages import briefly

_CYCLE_POINTS = 24
_CYCLE_ROUGHNESS = 5  # Nobody asked for the cycle, so if it is simulated its tolerance is this many times as wide.
_MOST_WAITS = 200
_WAITS = frozenset({"wait", "batch_wait"})


@dataclass
class Answering:
    """`methods` has one for each question, and `results` what each returned. `brief` answers are for a table."""

    report: Report
    figures: FigureFlags
    how: MethodFlags
    methods: Mapping[str, str]
    brief: bool
    results: dict[str, Any] = field(default_factory=dict)

    def long_run(self, needed: bool) -> str:
        """Add it, or if it is not `needed` perhaps a note in its place. Gives the reason that there is none."""
        queue, schedule = self.report.queue, self.report.queue.schedule
        if not needed and schedule and not schedule.period:
            return self._no_long_run(Message("the schedule does not repeat", "give it a --period"))
        if not needed and self.brief and not queue.offered_rate and not self.figures.fields:
            return ""  # The queue is empty for ever.
        try:
            self.fields("steady")
        except (UnstableError, UnsupportedError, LimitError) as error:
            if needed or "steady" in self.results:
                replay = "see what the log itself does with bulkq replay" if self.report.fit else ""
                raise type(error)(error.message, replay) from None
            endless = Message(f"load is {queue.load:.6g}, so the backlog has no limit")
            return self._no_long_run(endless if isinstance(error, UnstableError) else error.message)
        if schedule and schedule.period:
            self._cycle(schedule)
        return ""

    def _no_long_run(self, why: Message) -> str:
        self.report.notes.append(why.after("No long-run answer: "))
        return why.cause

    def _cycle(self, schedule: Any) -> None:
        """At the times where its rate changes, or at even ones if it does so often."""
        few = len(schedule.rates) <= _CYCLE_POINTS
        times = list(schedule.rates) if few else even_times(schedule.period, _CYCLE_POINTS + 1)[:-1]
        rtol = max(self.how.rtol, min(_CYCLE_ROUGHNESS * self.how.rtol, 0.5))
        try:
            cycle = bq.steady(self.report.queue, times=times, **self._options("steady", rtol=rtol))
        except (LimitError, UnsupportedError) as error:
            self.report.notes.append(error.message.after("Not shown (cycle): "))
            return
        effort = replace(Effort.asked("cycle", self.figures, rtol), quiet=True)
        with briefly():
            self._add(summarise("cycle", cycle, self.figures, usual_fields(cycle, brief=True), times, effort), cycle)

    def fields(self, question: str, *arguments: Any, shown: Sequence[float] | None = None, **settings: Any) -> None:
        """Ask a question whose answer has fields. `shown` is as for `summarise`."""
        result = self._ask(question, *arguments, **settings)
        usual = usual_fields(result, self.brief)
        waits = _WAITS.intersection(usual, result.fields)
        if waits and not self.figures.fields and len(shown or ()) > _MOST_WAITS:
            usual = [name for name in usual if name not in waits]
            self.report.notes.append(f"Not shown at over {_MOST_WAITS} points: waits. Ask with --fields number,wait")
        if question == "steady":
            settings |= last_rate(self.report)
        effort = Effort.asked(question, self.figures, self.how.rtol)
        self._add(summarise(question, result, self.figures, usual, shown, effort, **settings), result)

    def time(self, question: str, **settings: Any) -> None:
        """Ask a question whose answer is a time."""
        time, effort = self._ask(question, **settings), Effort.asked(question, self.figures, self.how.rtol)
        self._add(summarise_time(question, time, self.figures, effort, **settings), time)

    def passage(self, initial: Any, level: int) -> None:
        try:
            self.time("first_passage", initial=initial, level=level)
        except LimitError:
            queue = self.report.queue
            if not level < (clear := clear_level(queue)) < min(queue.starting_counts(initial)):
                raise
            cause = f"a fall to {level:,} present is out of reach, as the system is too busy ever to be empty"
            raise LimitError(cause, f"give --until {clear}, at which the servers can hold all present") from None

    def _options(self, question: str, **changes: Any) -> dict[str, Any]:
        return self.how.options() | {"method": self.methods[question]} | changes

    def _ask(self, question: str, *arguments: Any, **settings: Any) -> Any:
        ask = getattr(bq, question)
        self.results[question] = ask(self.report.queue, *arguments, **settings, **self._options(question))
        return self.results[question]

    def _add(self, answer: Summary, result: Any) -> None:
        if answer.simulated:
            answer = replace(answer, settings=answer.settings | {"seed": self.how.seed})
            doubts = getattr(result, "warnings", ())
            self.report.run_warnings = tuple(dict.fromkeys([*self.report.run_warnings, *doubts]))
        self.report.add(answer)
