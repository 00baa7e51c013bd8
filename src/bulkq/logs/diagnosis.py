"""Test what a fitted model assumes about its log."""

from dataclasses import dataclass

from bulkq.logs.log import Log
from bulkq.model.arrivals import Arrivals


@dataclass(frozen=True)
class Finding:
    """An assumption that fails: a short name for its `cause`, and a `message` that says what it does to answers."""

    cause: str
    message: str


def diagnose(log: Log, arrivals: Arrivals) -> list[Finding]:
    """What the log shows and these arrivals miss, the gravest first."""
    count = len(log.times)
    if count >= 30:
        return []
    doubt = f"the log has only {count} batches, so the rate is uncertain by about {(count - 1) ** -0.5:.0%}"
    return [Finding("few-rows", f"{doubt}: use a longer log")]
