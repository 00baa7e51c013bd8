"""`bulkq size`."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

import bulkq as bq
from bulkq.cli.groups import Flag
from bulkq.cli.model_flags import ModelFlags, has_unit
from bulkq.cli.new_report import add_replay, last_rate, new_report
from bulkq.cli.output_flags import PageFlags, SavedModel
from bulkq.cli.question_flags import PERCENTILES, FigureFlags, Initial, MethodFlags, Percentiles
from bulkq.cli.terminal import showing_progress
from bulkq.errors import ModelError
from bulkq.model import values

if TYPE_CHECKING:
    from bulkq.report.summary import Report

# A setting of the kind that a search will meet, so that a log gets a fit that can be solved there.
_PROBES: dict[str, Any] = {"servers": 2, "buffer": 1000, "batching.max": 2, "batching.timeout": 1.0}


@dataclass(frozen=True)
class SearchFlags(MethodFlags):
    """What to vary and to meet, and how a setting is judged."""

    vary: Annotated[
        str | None,
        Flag(
            "NAME",
            "replicas, servers, buffer, service, rate, clients, patience, base-stock, batching, batching.max or "
            "batching.timeout.",
        ),
    ] = None
    target: Annotated[list[str] | None, Flag("TEXT", "Such as 'sojourn.p99 <= 50ms'. Repeat it for several.")] = None
    objective: Annotated[
        str | None, Flag("utilization|load", "For batching: use the server least (default), or carry the most.")
    ] = None
    between: Annotated[
        list[str] | None, Flag("LOW,HIGH", "Search only here. With two settings: batching.max=1,64.")
    ] = None
    initial: Initial = 0
    method: Annotated[
        str,
        Flag("NAME", "any (default: exact where it can be, else simulated), simulation, an exact method, or replay."),
    ] = "any"
    customers: Annotated[int | None, Flag("N", "Simulate runs of this fixed length, whatever --rtol.")] = None

    def report(self, model: ModelFlags, metrics: Iterable[Any], settings: Collection[str]) -> "Report":
        """A new report. From a log, it has a fit that gives these metrics while these settings change."""
        asked = (metric.question for metric in metrics if self.exact_only and metric.question != "load")
        probe = {name: value for name, value in _PROBES.items() if name in settings or name.split(".")[0] in settings}
        return new_report(model, list(dict.fromkeys(asked)), probe=probe)

    def judging(self, log: Any) -> dict[str, Any]:
        """The keywords of `size` and `sweep` that say how a setting is judged."""
        if self.method == "replay" and log is None:
            raise ModelError("--method replay needs a log, and no flag that changes its arrivals")
        return self.options() | {"initial": self.initial, "customers": self.customers, "log": log}

    def searching(self) -> dict[str, Any]:
        """Those that say what is sought."""
        return {"vary": self.vary, "target": self.target, "objective": self.objective, "between": self._bounds()}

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


def with_clients(model: ModelFlags, settings: Collection[str]) -> ModelFlags:
    """If the number of clients is to be set later, the flags may leave it out."""
    given = model.source or model.clients or model.rate or model.gap or model.slot_probability or model.d0
    return replace(model, clients=1) if "arrivals.count" in settings and not given else model


def size(
    model: ModelFlags,
    *,
    search: SearchFlags,
    percentiles: Percentiles = PERCENTILES,
    saved: SavedModel = None,
    output: PageFlags,
) -> None:
    """Find the cheapest setting that meets targets.

    From a log, a setting has to meet them both in the fitted model and in a replay of the log.

    \b
      bulkq size --rate 0.8 --service erlang:2,1 --vary buffer --target 'loss <= 1e-6'
      bulkq size --rate 300/s --service fixed:20ms --vary replicas --target 'sojourn.p99 <= 50ms'
      bulkq size --rate 150/s --service 50ms --vary servers --target 'clear.p95 <= 10min from 50000'
      bulkq size --rate 2/d --service fixed:1w --servers inf --vary base-stock --target 'fill_rate >= 98%'
      bulkq size requests.csv --service-by-size timings.csv --vary batching --target 'sojourn.p99 <= 50ms'
    """
    if search.vary is None or not search.target:
        raise ModelError("size needs --vary and --target", "give both, as in --vary buffer --target 'loss <= 1e-6'")

    from bulkq.cli.summaries import summarise, usual_fields
    from bulkq.planning.judging import Judge
    from bulkq.planning.metrics import parse_targets
    from bulkq.planning.sizing import sized, varied

    targets = parse_targets(search.target)
    names = varied(search.vary, targets)
    with showing_progress():
        report = search.report(with_clients(model, names), (target.metric for target in targets), names)
        report.in_seconds |= has_unit(*search.target)
        judge, sought = Judge(**search.judging(report.log)), search.searching()
        sizing = report.sizing = sized(report.queue, judge=judge, charted=output.report is not None, **sought)
        report.queue, report.notes = sizing.queue, [*report.notes, *sizing.notes]
        steady: Any = sizing.result if getattr(sizing.result, "question", None) in ("steady", "replay") else None
        if judge.method != "replay" and steady is not None:
            usual = usual_fields(steady, brief=output.style == "table")
            report.add(summarise("steady", steady, FigureFlags(percentiles=percentiles), usual, **last_rate(report)))
            if report.log is not None:
                add_replay(report, steady, percentiles=percentiles)
        output.write(report, {"steady": steady}, search.initial)
    if saved is not None:
        bq.save(sizing.queue, saved)
    output.show(report)
