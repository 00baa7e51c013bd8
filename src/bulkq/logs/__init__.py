"""From a log of arrivals to a model."""

from bulkq.logs.fitting import Fit, fit
from bulkq.logs.log import Log
from bulkq.logs.reading import read_log, read_timings

__all__ = ["Fit", "Log", "fit", "read_log", "read_timings"]
