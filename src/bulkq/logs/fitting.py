"""Fit a model's arrivals and service to a log."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bulkq.errors import LogError
from bulkq.logs.log import Log
from bulkq.model.arrivals import Poisson
from bulkq.model.laws import Empirical

# Below this the rate's standard error passes 18%.
_FEW_BATCHES = 30


@dataclass(frozen=True)
class Fit:
    """The parts of a `Queue` that a log gives, and reasons to doubt them."""

    kind: str
    arrivals: Poisson
    service: Empirical | None
    warnings: tuple[str, ...]


def fit(log: Log, kind: str = "auto") -> Fit:
    """Fit arrivals of the given kind to a log from `read_log`. Rates are per second."""
    if not isinstance(log, Log):
        raise LogError(f"fit takes the result of read_log(), not a {type(log).__name__}")
    kind = "poisson" if kind == "auto" else kind
    if kind not in _FITTERS:
        raise LogError(f"kind must be one of auto, {', '.join(_FITTERS)}, not {kind!r}")
    arrivals = _FITTERS[kind](log)
    warnings = []
    if len(log.times) < _FEW_BATCHES:
        warnings.append(
            f"the log has only {len(log.times)} batches, so the rate is uncertain by about "
            f"{(len(log.times) - 1) ** -0.5:.0%}: use a longer log"
        )
    service = None
    if log.service_times is not None:
        values, counts = np.unique(log.service_times, return_counts=True)
        service = Empirical(values.tolist(), counts.tolist())
    return Fit(kind, arrivals, service, tuple(warnings))


def _poisson(log: Log) -> Poisson:
    sizes, counts = np.unique(log.sizes, return_counts=True)
    weights = dict(zip(sizes.tolist(), counts.tolist(), strict=True))
    return Poisson(log.batch_rate, weights if len(sizes) > 1 else int(sizes[0]))


_FITTERS: dict[str, Callable[[Log], Poisson]] = {"poisson": _poisson}
