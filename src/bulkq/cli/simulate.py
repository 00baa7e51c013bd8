"""`bulkq simulate` and `bulkq replay`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import bulkq as bq
from bulkq.cli.file_flags import Reads
from bulkq.cli.groups import Flag
from bulkq.cli.model_flags import ModelFlags
from bulkq.cli.new_report import last_rate, new_report
from bulkq.cli.output_flags import PageFlags
from bulkq.cli.question_flags import FigureFlags, RunFlags, Seed, TimeFlags
from bulkq.cli.terminal import complain, showing_progress
from bulkq.errors import LogError, ModelError

_ARRIVAL_FLAGS = (
    "rate",
    "period",
    "batch",
    "slot_probability",
    "slot",
    "d0",
    "d1",
    "gap",
    "clients",
    "think",
    "kind",
    "phases",
)


def simulate(model: ModelFlags, *, when: TimeFlags, run: RunFlags, figures: FigureFlags, output: PageFlags) -> None:
    """Simulate any queue, with confidence intervals.

    The model comes from a model file, a log or flags. Flags override the file.
    The answer is for the long run, or else for the times of --horizon or --at.

    \b
      bulkq simulate --rate 900/s --service fixed:12ms --servers 2 --max-batch 8 --timeout 5ms
      bulkq simulate model.toml --customers 1e8 --seed 1 --json
      bulkq simulate --rate 2 --service fixed:1 --initial 20 --at 5,60
    """
    options = run.options(when)
    with showing_progress():
        opened = new_report(model, [])
        complain("note", *opened.notes)
        result = bq.simulate(opened.queue, **options)
        report = _report(result, figures, output, opened.in_seconds or when.in_seconds, when.start)
    output.show(report)


def replay(
    model: ModelFlags,
    *,
    model_file: Annotated[Path | None, Flag("FILE", "Take all but the arrivals from this .toml file."), Reads()] = None,
    seed: Seed = None,
    figures: FigureFlags,
    output: PageFlags,
) -> None:
    """Feed a log's own arrivals to a queue that starts empty.

    \b
      bulkq replay orders.csv --service 6s --servers 2
      bulkq replay requests.csv --model-file model.toml --buffer 200
    """
    if not model.from_log:
        raise LogError("replay needs a log", "give one, as in bulkq replay orders.csv --service 6s")
    model.refuse("has no part in a replay, whose arrivals are the log's own", *_ARRIVAL_FLAGS)
    with showing_progress():
        log = model.log
        result = bq.replay(log, _replay_queue(model, model_file), seed)
        arrivals = f"the log's own: {int(log.sizes.sum()):,} customers in {len(log.times):,} batches"
        report = _report(result, figures, output, True, arrivals=arrivals)
    output.show(report)


def _replay_queue(model: ModelFlags, model_file: Path | None) -> "bq.Queue":
    """The queue of the flags, with arrivals that have the log's rate and sizes, so that its load is the log's."""
    import numpy as np

    from bulkq.logs.fits.service import fit_service

    log = model.log
    sizes, counts = np.unique(log.sizes, return_counts=True)
    rate = log.batch_rate if len(log.times) > 1 else 0.0
    arrivals = bq.Poisson(rate, dict(zip(sizes.tolist(), counts.tolist(), strict=True)))
    if model_file is None:
        given = model.service or model.service_by_size
        service, warnings = (None, []) if given else fit_service(log, model.service_kind or "auto")
        complain("warning", *warnings)
        return model.queue(arrivals, service)
    if model_file.suffix.lower() != ".toml":
        raise ModelError(f"--model-file {model_file}: the name must end in .toml")
    return replace(model.without_log(model_file).queue(), arrivals=arrivals)


def _report(
    result: Any, figures: FigureFlags, output: PageFlags, in_seconds: bool, initial: Any = 0, arrivals: str = ""
) -> Any:
    """The report of a run, with its page written."""
    from bulkq.cli.summaries import check_fields, summarise, usual_fields
    from bulkq.report.summary import Report

    check_fields(figures.fields, [result])
    times = None if result.times is None else result.times.tolist()
    length = {"initial": initial, "replications": result.replications} if times else {"customers": result.customers}
    usual = usual_fields(result, brief=output.style == "table")
    report = Report(result.queue, in_seconds, run_warnings=result.warnings, arrivals=arrivals)
    if result.question == "steady":
        length |= last_rate(report)
    report.add(summarise(result.question, result, figures, usual, times, None, **length, seed=result.seed))
    output.write(report, {"transient" if times else "steady": result}, initial)
    return report
