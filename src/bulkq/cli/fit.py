"""`bulkq fit`."""

from pathlib import Path
from typing import Annotated, Any

import bulkq as bq
from bulkq.cli.file_flags import PICTURE
from bulkq.cli.groups import Flag
from bulkq.cli.model_flags import ModelFlags
from bulkq.cli.new_report import first_fit, new_report
from bulkq.cli.output_flags import OutputFlags, SavedModel
from bulkq.cli.terminal import complain, show, showing_progress
from bulkq.cli.wording import worded
from bulkq.errors import LogError


def fit(
    model: ModelFlags,
    *,
    target: SavedModel = None,
    plot: Annotated[Path | None, Flag("FILE", "Draw the log beside the model: .png, .svg or .pdf."), PICTURE] = None,
    output: OutputFlags,
) -> None:
    """Fit a model to a log of arrivals, and say what it misses.

    Rows that share a time are one batch. Flags supply what the log does not hold.

    \b
      bulkq fit orders.csv --plot orders.png
      bulkq fit orders.csv --service 6s -o model.toml
    """
    if not model.from_log:
        raise LogError("fit needs a log", "give one, as in bulkq fit orders.csv --service 6s -o model.toml")

    from bulkq.report import beside, formats, words

    with showing_progress():
        fitted, notes = first_fit(model), list[str]()
        facts = _summary(fitted.log)
        if target or _has_server(model, fitted):
            report = new_report(model, [], fitted)
            notes = report.notes
            parts: dict[str, Any] = words.describe(report.queue, True) | {"load": report.queue.load}
            if target is not None:
                bq.save(report.queue, target)
                parts["model_file"] = str(target)
        else:
            complain("warning", *fitted.warnings)
            parts = words.describe_fit(fitted.arrivals, fitted.service)
        if plot is not None:
            from bulkq.report.plots import save_figure

            save_figure(fitted.plot(), plot)
    facts |= {"kind": fitted.kind, "reason": fitted.reason} | parts
    warnings = list(map(worded, fitted.warnings))
    if output.style == "json":
        facts |= beside.fit_record(fitted) | {
            "warnings": warnings,
            "notes": [*map(worded, (*fitted.log.notes, *notes))],
        }
    elif output.style == "csv":
        facts["warnings"] = " | ".join(warnings)
    show(formats.render_facts(facts, output.style), output.style)
    if target is None and output.style == "table":
        notes.append(f"to write a model file, give {'' if 'service' in parts else '--service and '}-o model.toml")
    if not output.json:
        complain("note", *notes)


def _has_server(model: ModelFlags, fitted: Any) -> bool:
    """A table by size means nothing until the flags say how batches are taken."""
    if model.service or model.service_by_size:
        return True
    return model.max_batch is not None if isinstance(fitted.service, bq.BySize) else fitted.service is not None


def _summary(log: Any) -> dict[str, Any]:
    customers = int(log.sizes.sum())
    return {
        "time_column": log.time_column,
        "customers": customers,
        "batches": len(log.times),
        "span_seconds": float(log.times[-1]),
        "batches_per_second": log.batch_rate,
        "mean_batch": customers / len(log.times),
        "largest_batch": int(log.sizes.max()),
    }
