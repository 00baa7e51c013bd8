"""Reading logs and other tables, as people really save them."""

from bulkq.logs.reading.arrivals import read_log
from bulkq.logs.reading.opening import read_table
from bulkq.logs.reading.table import Format
from bulkq.logs.reading.timings import read_timings, timings_and_notes

__all__ = ["Format", "read_log", "read_table", "read_timings", "timings_and_notes"]
