"""Test what a fitted model assumes about its log."""

from bulkq.logs.diagnosis import clock, counts, gaps
from bulkq.logs.diagnosis.evidence import Evidence
from bulkq.logs.diagnosis.finding import Finding
from bulkq.logs.log import Log
from bulkq.model.arrivals import Arrivals

__all__ = ["Finding", "diagnose"]

_FEW = 30
_FEWEST = 12  # Below this no test has any power.
_PER_ENTRY = 5  # Batches for each entry of a Markov model's matrix.


def diagnose(log: Log, arrivals: Arrivals) -> list[Finding]:
    """What the log shows and these arrivals miss, causes before their symptoms."""
    log = clock.by_marks(log, arrivals)
    count, phases = len(log.times), len(arrivals.phase_law)
    found = []
    if count < _FEW:
        doubt = f"the rate is uncertain by about {max(count - 1, 1) ** -0.5:.0%}, and waits by more"
        found.append(Finding("few-rows", f"the log has only {count} batches, so {doubt}: use a longer log"))
    elif count < _PER_ENTRY * phases**2:
        doubt = f"too few to fix a model of {phases} phases, which may follow their noise"
        found.append(Finding("few-rows", f"the log has only {count} batches, {doubt}: fit fewer, or use a longer log"))
    if count < _FEWEST:
        return found
    evidence = Evidence(log, arrivals)
    found += filter(None, [clock.finding(evidence), *counts.findings(evidence)])
    return found + gaps.findings(evidence, moving=any(finding.cause in ("drift", "cycle") for finding in found))
