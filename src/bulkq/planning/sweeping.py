"""`sweep`: many models, one row each."""

import os
import warnings
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Protocol

import polars as pl

from bulkq import limits, progress
from bulkq.errors import BulkqError, ModelError, Remedy
from bulkq.limits import RTOL
from bulkq.logs.log import Log
from bulkq.logs.reading.opening import Readable
from bulkq.model import checks
from bulkq.model.inputs import Initial
from bulkq.model.queue import Queue, checked_queue
from bulkq.planning.checkpoint import Checkpoint
from bulkq.planning.clearing import DRAINED, as_meant
from bulkq.planning.cluster import Stalled
from bulkq.planning.findings import described
from bulkq.planning.fingerprint import fingerprint
from bulkq.planning.first_format import doubtful, first_fingerprint
from bulkq.planning.judging import FIRST_LENGTH, SIMULATION, Answers, Judge, merged, with_ends
from bulkq.planning.metrics import Metric, parse_metrics, parse_targets
from bulkq.planning.points import TARGET, Points, point_queue, read_points, shown
from bulkq.planning.sizing import Between, Objective, Sizing, sized, varied
from bulkq.planning.trials import REPLAYED
from bulkq.planning.workers import share_out
from bulkq.results.tabular import Row

# A reason becomes plain text where its row is made, so an interface sets its words for remedies beforehand.
remedy_words: ContextVar[Mapping[Remedy, str]] = ContextVar("remedy_words")


class DaskClient(Protocol):
    def get_executor(self) -> Executor: ...


@dataclass(frozen=True)
class _Task:
    """What is done at each point. It travels to the workers. `own` is a column that gives each point its target."""

    queue: Queue | None
    needed: tuple[str, ...]
    metrics: list[Metric]
    judge: Judge
    search: dict[str, Any]
    own: str | None
    limits: dict[str, float]
    words: Mapping[Remedy, str]

    def __call__(self, changes: dict[str, Any]) -> Row:
        row: Row = {}
        try:
            with limits.allow(**self.limits), progress.listen(lambda *_: None):
                self._fill(row, changes)
        except BulkqError as error:
            row["reason"] = str(error.message.worded(self.words))
        except Exception as error:  # One odd point must not end a long run.
            row["reason"] = f"unexpected {type(error).__name__}: {error}"
        return row

    def _fill(self, row: Row, changes: dict[str, Any]) -> None:
        queue, stock = point_queue(self.queue, self.needed, changes), None
        judge = self.judge.paced(self.queue or queue, queue)
        known: Mapping[str, float] = {}
        sources: list[Mapping[str, float]] = []
        notes: list[str] = []
        if self.search:
            target = changes.get(self.own or "") or self.search["target"]
            found = sized(queue, judge=judge, **self.search | {"target": target})
            known, stock = found.chosen.figures, found.chosen.setting.get("base_stock")
            row |= {**found.chosen.setting, **with_ends(known)}
            notes += _doubts(found)
            sources.append(found.chosen.methods or {found.method: found.result.error})
            judge, queue = judge.paced(queue, found.queue), found.queue
        answers, reasons = Answers(queue, judge), []
        for metric in (as_meant(metric, queue) for metric in self.metrics):
            try:
                if metric.question == "steady" and (figure := answers.replayed(metric)) is not None:
                    row[metric.text + REPLAYED] = figure
                if metric.text not in known:
                    figure, source = answers.read(metric, stock)
                    row |= with_ends({metric.text: figure})
                    sources.append(source)
                    notes += [DRAINED] * metric.drained
            except BulkqError as error:
                reasons.append(str(error.message.worded(self.words)))
        if errors := merged(sources):
            row |= {"method": ", ".join(errors), "error": max(errors.values())}
        if notes:
            row["note"] = "; ".join(dict.fromkeys(notes))
        if reasons:
            row["reason"] = "; ".join(dict.fromkeys(reasons))


def _doubts(found: Sizing) -> list[str]:
    """What has to be said of a sizing, since a row has no room for all its notes."""
    doubtful = [found.chosen] if found.chosen.unproven else [trial for trial in found.neighbours if trial.close]
    drained = [DRAINED] if DRAINED in found.notes else []
    return drained + [f"{described(trial.setting)} is {trial.shortcoming}" for trial in doubtful]


@dataclass(frozen=True)
class _Job:
    """A task at all its points."""

    task: _Task
    points: Points
    executor: Any
    workers: int | None

    def run(self, places: list[int]) -> Generator[list[tuple[int, Row]], None, None]:
        items = [self.points.changes(place) for place in places]
        with closing(share_out(self.task, items, lambda why: {"reason": why}, self.executor, self.workers)) as finished:
            for rows in finished:
                yield [(places[index], row) for index, row in rows]

    def fingerprints(self, version: int) -> list[str]:
        """Its own, and that of the sweep which the same words once meant: an exact one, or runs of a fixed length."""
        judge = self.task.judge
        judges = [judge, replace(judge, method="auto") if judge.method == "any" else _of_fixed_length(judge)]
        return [self._fingerprint(version, each) for each in judges]

    def _fingerprint(self, version: int, judge: Judge) -> str:
        """Of all that the rows depend on. Labels, limits and workers may change between runs."""
        task, points = self.task, self.points
        metrics = [metric.text for metric in task.metrics]
        if version == 1:
            return first_fingerprint(task.queue, metrics, task.search, judge, points)
        log = judge.log and [judge.log.times, judge.log.sizes, judge.log.service_times, judge.log.row_sizes]
        options = [*judge.options, log]
        columns = [[name, points.columns[name]] for name in points.settings]
        return fingerprint([task.queue, task.needed, metrics, task.search, options, columns, points.lines is None])

    def rechecked(self, places: list[int]) -> list[tuple[int, Row]]:
        """Fresh rows for those places that the fingerprint of format 1 leaves in doubt."""
        job = replace(self, task=replace(self.task, judge=_of_fixed_length(self.task.judge)))
        return [row for rows in job.run(doubtful(self.task.queue, self.points, places)) for row in rows]


def _of_fixed_length(judge: Judge) -> Judge:
    return replace(judge, customers=judge.customers or FIRST_LENGTH) if judge.method == SIMULATION else judge


def sweep(
    queue: Queue | None,
    grid: Mapping[str, object] | Sequence[Mapping[str, object]] | Readable | Points,
    metrics: str | Sequence[str] = (),
    executor: Executor | DaskClient | None = None,
    *,
    vary: str | Sequence[str] | None = None,
    target: str | Sequence[str] | None = None,
    objective: Objective | None = None,
    between: Between | None = None,
    initial: Initial = 0,
    method: str = "auto",
    tol: float | None = None,
    log: Log | None = None,
    customers: int | None = None,
    seed: int = 0,
    rtol: float = RTOL,
    workers: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> pl.DataFrame:
    """Evaluate many models: a Polars frame with a row for each, in order. A point that fails has its `reason`.

    Args:
        queue: The model that the points change. It may be None if each gives a rate and a service time.
        grid: Settings with their values, of which every combination is a point. Or a table with one model a row: a
            list of mappings, or anything that `read_log` takes.
        metrics: Such as "loss" or "sojourn.p99".
        executor: Runs the points, and is left running. If its workers cannot go on, a `BulkqError` says where the
            finished rows are.
        vary, target, objective, between: With these, each point is first sized as by `size`.
        initial, method, tol, log, customers, seed, rtol: As for `size`. A simulated figure is followed by the ends
            of its 95% interval, in columns such as "loss_low" and "loss_high".
        workers: How many processes to use. By default a long sweep uses every core.
        checkpoint: A file that keeps finished rows, so that the same call resumes.

    >>> import bulkq as bq
    >>> queue = bq.Queue(bq.Poisson(0.5), bq.Exponential(mean=1))
    >>> bq.sweep(queue, {"rate": [0.5, 0.9]}, "number.mean")["number.mean"].round(6).to_list()
    [1.0, 9.0]
    """
    points = read_points(grid)
    own = next((name for name, setting in points.settings.items() if setting == TARGET), None)
    if (vary is None) != (target is None and own is None):
        raise ModelError("vary and target go together", "give both, or neither")
    if vary is not None and target is not None and vary not in ("servers", "buffer"):
        varied(vary, parse_targets(target))  # A slip is refused once, not in every row.
    search = {} if vary is None else {"vary": vary, "target": target, "objective": objective, "between": between}
    queue = None if queue is None else checked_queue(queue)
    asked = parse_metrics(metrics) if metrics or not search else []
    ceilings = {name: limits.limit(name) for name in limits.DEFAULTS}
    judge = Judge(method, tol, initial, log, customers, seed, rtol)
    task = _Task(queue, points.needed, asked, judge, search, own, ceilings, remedy_words.get({}))
    workers = None if workers is None else checks.whole(workers, "workers", 1)
    for note in points.notes:
        warnings.warn(note, stacklevel=2)
    job = _Job(task, points, executor, workers)
    kept = Checkpoint(checkpoint, len(points), job.fingerprints, job.rechecked)
    try:
        with closing(job.run([place for place in range(len(points)) if place not in kept.rows])) as finished:
            for rows in finished:
                kept.add(rows)
                progress.report("sweeping", len(kept.rows) / len(points))
    except Stalled as error:
        raise BulkqError(f"{error.cause}. {kept.rescue()}", error.remedies) from error.__cause__
    return _frame(points, task, [kept.rows[place] for place in range(len(points))])


def _frame(points: Points, task: _Task, rows: list[Row]) -> pl.DataFrame:
    last = {"method": pl.String, "error": pl.Float64, "reason": pl.String}
    asked = [metric.text for metric in task.metrics]
    found = dict.fromkeys(name for row in rows for name in row if name not in last)
    endings = ("", "_low", "_high", "_at_most", REPLAYED)
    own = [name for name in found if name not in asked and not name.endswith(endings[1:])]  # The sizing's come first.
    names = [name + end for name in (*own, *asked) for end in endings if not end or name + end in found]
    names.sort(key=lambda name: name == "note")
    for place, row in enumerate(rows):
        if points.lines is not None and row.get("reason"):
            row["reason"] = f"line {points.lines[place]}: {row['reason']}"
    results = [pl.Series(name, shown([row.get(name) for row in rows]), last.get(name)) for name in (*names, *last)]
    results = [column.cast(pl.Float64) if column.dtype == pl.Null else column for column in results]
    taken = {column.name for column in results}
    labels = {name: f"given {name}" if name in taken else name for name in points.columns}
    return pl.DataFrame([*(pl.Series(labels[name], shown(cells)) for name, cells in points.columns.items()), *results])
