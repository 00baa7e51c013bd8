"""`bulkq fit`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import bulkq as bq
from bulkq.cli.model_flags import ModelFlags
from bulkq.cli.output_flags import OutputFlags, check_target
from bulkq.cli.terminal import complain, showing_progress
from bulkq.errors import LogError


def fit(
    model: ModelFlags,
    *,
    target: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the model file (.toml) here.")
    ] = None,
    output: OutputFlags,
) -> None:
    """Turn a log of arrivals into a model file.

    Rows that share a time are one batch. Flags supply what the log does not hold.

    \b
      bulkq fit orders.csv
      bulkq fit orders.csv --service 6s -o model.toml
    """
    if not model.from_log:
        raise LogError("fit needs a log, as in: bulkq fit orders.csv --service 6s -o model.toml")
    if target is not None:
        check_target(target, "--output", (".toml",))

    from bulkq.report import formats

    with showing_progress():
        log, fitted = model.fit_log()
    customers = int(log.sizes.sum())
    facts: dict[str, Any] = {
        "time_column": log.time_column,
        "customers": customers,
        "batches": len(log.times),
        "span_seconds": float(log.times[-1]),
        "batches_per_second": log.batch_rate,
        "mean_batch": customers / len(log.times),
        "largest_batch": int(log.sizes.max()),
    }
    if target or model.service or model.service_by_size or fitted.service is not None:
        queue = model.queue(fitted)
        facts["load"] = queue.load
        if target is not None:
            bq.save(queue, target)
            facts["model_file"] = str(target)
    print(formats.render_facts(facts, output.style))
    if target is None and output.style == "table":
        complain("note", "to write a model file, give --service and -o model.toml")
