"""`bulkq size`."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import bulkq as bq
from bulkq.cli.asked import asked_percentiles
from bulkq.cli.file_flags import Writes
from bulkq.cli.groups import flag
from bulkq.cli.model_flags import ModelFlags, has_unit
from bulkq.cli.output_flags import PageFlags
from bulkq.cli.subject import Subject, subject_of
from bulkq.cli.terminal import complain, show, showing_progress
from bulkq.errors import ModelError
from bulkq.model import values

# A setting of the kind that a search will meet, so that a log gets a fit that can be solved there.
_PROBES: dict[str, Any] = {"servers": 2, "buffer": 1000, "batching.max": 2, "batching.timeout": 1.0}


def probe_for(names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in _PROBES.items() if name in names or name.split(".")[0] in names}


@dataclass(frozen=True)
class SearchFlags:
    """What to vary and to meet, and how a setting is judged."""

    vary: Annotated[
        str | None,
        flag("NAME", "buffer, servers, service, rate, base-stock, batching, batching.max or batching.timeout."),
    ] = None
    target: Annotated[list[str] | None, flag("TEXT", "Such as 'sojourn.p99 <= 50ms'. Repeat it for several.")] = None
    objective: Annotated[
        str | None, flag("utilization|load", "For batching: use the server least (default), or carry the most.")
    ] = None
    between: Annotated[
        list[str] | None, flag("LOW,HIGH", "Search only here. With two settings: batching.max=1,64.")
    ] = None
    initial: Annotated[str | None, flag("N", "Number present at time 0, for figures over time.")] = None
    method: Annotated[str, flag("NAME", "auto, a numerical method, simulation, or replay of the log.")] = "auto"
    tol: Annotated[float | None, flag("ERROR", "Largest error in a probability.")] = None
    customers: Annotated[int, flag("N", "The length of each simulation. Default 1e6.")] = 1_000_000
    seed: Annotated[int, flag("N", "For simulation and replay. Default 0.")] = 0

    def options(self) -> dict[str, Any]:
        """As the library's keyword arguments."""
        return {
            "objective": self.objective,
            "between": self._bounds(),
            "initial": 0 if self.initial is None else values.counts(self.initial, "--initial"),
            "method": self.method,
            "tol": self.tol,
            "customers": self.customers,
            "seed": self.seed,
        }

    def _bounds(self) -> Any:
        bounds = {}
        for text in self.between or ():
            name, _, pair = text.rpartition("=")
            bounds[name] = values.listed(pair, "--between", _end)
        return bounds.get("", bounds) or None


def _end(text: str, flag: str) -> int | str:
    """A count, or else text that the library reads as a time or a rate."""
    try:
        return values.whole(text, flag)
    except ModelError:
        return text


def size(
    model: ModelFlags,
    *,
    search: SearchFlags,
    percentiles: Annotated[str, flag("LIST", "To show for the setting found. Default 50,90,95,99.")] = "50,90,95,99",
    saved: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write the sized model (.toml) here."),
        Writes((".toml",)),
    ] = None,
    output: PageFlags,
) -> None:
    """Find the cheapest setting that meets targets.

    From a log, a setting has to meet them both in the fitted model and in a replay of the log.

    \b
      bulkq size --rate 0.8 --service erlang:2,1 --vary buffer --target 'loss <= 1e-6'
      bulkq size --rate 150/s --service 50ms --vary servers --target 'clear.p95 <= 10min from 50000'
      bulkq size --rate 2/d --service fixed:1w --servers inf --vary base-stock --target 'fill_rate >= 98%'
      bulkq size requests.csv --service-by-size timings.csv --vary batching --target 'sojourn.p99 <= 50ms'
    """
    if search.vary is None or not search.target:
        raise ModelError("size needs --vary and --target, as in: --vary buffer --target 'loss <= 1e-6'")
    levels, options = asked_percentiles(percentiles), search.options()

    from bulkq.planning.metrics import parse_targets
    from bulkq.planning.sizing import varied
    from bulkq.report import formats
    from bulkq.report.summary import Report, headline_fields, summarise

    targets = parse_targets(search.target)
    names = varied(search.vary, targets)
    with showing_progress():
        exact = search.method not in ("simulation", "simulate", "replay")
        questions = list(dict.fromkeys(t.metric.question for t in targets if exact and t.metric.question != "load"))
        subject = subject_of(model, questions, probe=probe_for(names))
        log = subject.log
        if search.method == "replay" and log is None:
            raise ModelError("--method replay needs a log, and no flag that changes its arrivals")
        sizing = bq.size(subject.queue, names, search.target, log=log, **options)
        report = Report(sizing.queue, model.in_seconds or has_unit(*search.target), fit=subject.fit, sizing=sizing)
        report.notes += [*subject.notes, *sizing.notes]
        report.initial = options["initial"]
        if getattr(sizing.result, "question", None) in ("steady", "replay"):
            report.results["steady"] = sizing.result
        if exact and report.results:
            usual = headline_fields(sizing.result) if output.style == "table" else None
            report.add(summarise("steady", sizing.result, levels, usual=usual))
            if log is not None and sizing.queue.arrivals == subject.queue.arrivals:
                report.add_replay(Subject(sizing.queue, subject.fit).replay(sizing.result, percentiles=levels))
        output.write(report)
    if saved is not None:
        bq.save(sizing.queue, saved)
    show(formats.render(report, output.style), output.style, report.notes)
    if report.replay and report.replay.warning:
        complain("warning", report.replay.warning)
