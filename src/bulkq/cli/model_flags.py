"""The flags that describe a queue: a model file or a log, and flags that override it."""

import dataclasses
import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

import bulkq as bq
from bulkq.cli.file_flags import Reads
from bulkq.cli.groups import Flag, spelled
from bulkq.cli.log_flags import FORMAT_FLAGS, LOG_FLAGS, LogFlags
from bulkq.cli.terminal import complain
from bulkq.errors import Message, ModelError
from bulkq.model import values
from bulkq.units import parse_duration, parse_rate

_COUNT = values.or_unlimited(values.whole, math.inf)
_PATIENCE = values.or_unlimited(values.time_or_law, math.inf)
_TIME_OR_LAW = "A plain time is exactly that time; exp:{} is exponential, and other laws are as for --service."
_WRITTEN_OUT = re.compile(r"\s*([\d.][\d\s._eE+]*)?=|[\s\d.,]*$")  # A table by size, and not the name of a file.


def has_unit(*texts: object) -> bool:
    """Whether any text holds a time or rate with a unit, such as `5ms` or `300/s`."""
    return any(re.search(r"\d\s*/?(?![eE][-+]?\d)[^\W\d]", t) for t in texts if isinstance(t, str))


@dataclass(frozen=True)
class ModelFlags(LogFlags):
    """Take this as a parameter of a command to give it every model flag."""

    rate: Annotated[str | None, Flag("RATE", "Poisson batches per time: 300/s, or a schedule 0=300/s,1h=50/s.")] = None
    period: Annotated[str | None, Flag("TIME", "The schedule, given or fitted, repeats after this long.")] = None
    batch: Annotated[str | None, Flag("SIZES", "Batch size: 3, weights 1=0.8,10=0.2, or SciPy's geom:p=0.25.")] = None
    slot_probability: Annotated[float | None, Flag("P", "Discrete time: the chance of a batch in each slot.")] = None
    slot: Annotated[str | None, Flag("TIME", "Discrete time: the length of a slot.")] = None
    d0: Annotated[str | None, Flag("MATRIX", "Markovian arrivals: rates with no arrival.")] = None
    d1: Annotated[str | None, Flag("MATRIX", "Markovian arrivals: rates with an arrival.")] = None
    gap: Annotated[
        str | None, Flag("LAW", f"Renewal arrivals: the time between batches. {_TIME_OR_LAW.format('10ms')}")
    ] = None
    clients: Annotated[int | None, Flag("N", "A closed loop: so many each send again after their reply.")] = None
    think: Annotated[
        str | None, Flag("LAW", f"A client's pause after a reply. Default 0. {_TIME_OR_LAW.format('2s')}")
    ] = None
    service: Annotated[
        str | None,
        Flag(
            "LAW",
            "Service time: 6s or 300/s (exponential), erlang:2,6s, fixed:6s, empirical:1s,2s,9s, "
            "phase-type:[1,0],[[-2,1],[0,-3]], or SciPy's lognorm:s=1,scale=6s.",
        ),
    ] = None
    service_by_size: Annotated[
        str | None,
        Flag("TABLE", "Service time by batch served: 1=3ms,8=6ms (fixed), 1=exp:3ms,2=exp:4ms, or a file."),
        Reads(),
    ] = None
    timings_columns: Annotated[str | None, Flag("SIZE,TIME", "The columns to take from that file.")] = None
    servers: Annotated[str | None, Flag("N", "Number of servers, or inf. Default 1.")] = None
    max_batch: Annotated[
        int | None, Flag("N", "A server takes up to this many at once; inf for all who wait."), values.batch_limit
    ] = None
    min_batch: Annotated[int | None, Flag("N", "It starts once this many wait; 0 runs even when empty.")] = None
    timeout: Annotated[str | None, Flag("TIME", "It starts a short batch after this long; inf for no timeout.")] = None
    timer: Annotated[str | None, Flag("oldest|free", "The timeout runs from the oldest arrival, or once free.")] = None
    join: Annotated[bool | None, Flag(None, "Arrivals board a service under way.", ("--join/--no-join",))] = None
    split: Annotated[
        bool | None,
        Flag(None, "With --no-split, an arriving batch is one request and is served whole.", ("--split/--no-split",)),
    ] = None
    buffer: Annotated[str | None, Flag("N", "Waiting places. Default inf.")] = None
    admission: Annotated[str | None, Flag("partial|whole", "An overflowing batch loses its excess, or all.")] = None
    catastrophe_rate: Annotated[str | None, Flag("RATE", "Events that remove everyone.")] = None
    patience: Annotated[
        str | None,
        Flag("LAW", f"Customers leave if they have waited this long; inf for never. {_TIME_OR_LAW.format('5min')}"),
    ] = None
    replicas: Annotated[int | None, Flag("N", "Copies of the queue behind a balancer. Default 1.")] = None
    routing: Annotated[
        str | None, Flag("RULE", "How a batch is sent to a replica: round-robin (default), random or least-loaded.")
    ] = None

    @property
    def in_seconds(self) -> bool:
        """Whether time is known to be in seconds, and not in a unit of the user's own."""
        arriving = (self.rate, self.slot, self.gap, self.think)
        serving = (self.service, self.service_by_size, self.timeout, self.patience)
        if self.from_log or self._timings_in_file or has_unit(*arriving, *serving):
            return True
        from bulkq.model.file import read_plain

        return self.source is not None and has_unit(repr(read_plain(self.source)))

    @property
    def fit_period(self) -> float | None:
        """With a log and no --rate, --period belongs to the fit."""
        return self._read("period", parse_duration) if self.from_log and self.rate is None else None

    def without_log(self, source: Path | None = None) -> "ModelFlags":
        """The same model flags with none of the log's, over the model file `source` if there is one."""
        blank: dict[str, Any] = dict.fromkeys(LOG_FLAGS)
        if self._timings_in_file:
            del blank["service_unit"]
        return dataclasses.replace(self, source=source, **blank)

    def queue(self, arrivals: Any = None, service: Any = None, batching: bool = False) -> "bq.Queue":
        """The model, over the `arrivals` and `service` of its log if it has one.

        With `batching`, the batch size is still to be chosen.
        """
        parts = {"arrivals": arrivals, "service": service}
        if not self.from_log:
            shared = (*FORMAT_FLAGS, "service_unit", "time_unit", "bad_rows") if self._timings_in_file else ()
            self.refuse("needs a log", *(name for name in LOG_FLAGS if name not in shared))
            if self.source is not None:
                saved = bq.load(self.source)
                parts = {field.name: getattr(saved, field.name) for field in dataclasses.fields(saved)}
        parts["arrivals"] = self._arrivals(parts["arrivals"])
        parts["service"] = self._service(parts["service"])
        largest = parts["arrivals"].sizes.largest
        seats = int(largest) if self.split is False and largest < math.inf else 1  # Each whole request has to fit.
        parts["batching"] = self._batching(parts.get("batching") or (bq.Batching(seats) if batching else None))
        parts |= given(servers=self._read("servers", _COUNT), buffer=self._read("buffer", _COUNT))
        parts |= given(admission=self.admission, catastrophe_rate=self._read("catastrophe_rate", parse_rate))
        parts |= given(replicas=self.replicas, routing=self.routing, patience=self._read("patience", _PATIENCE))
        return bq.Queue(**parts)

    def _read(self, name: str, parse: values.Parser) -> Any:
        text = getattr(self, name)
        return None if text is None else parse(text, spelled(name))

    def refuse(self, reason: str, *names: str) -> None:
        """Raise for the first of these flags that was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise ModelError(f"{spelled(name)} {reason}")

    def _arrivals(self, base: Any) -> Any:
        rate = self._read("rate", values.rate)
        if isinstance(rate, dict):
            rate = bq.Schedule(rate, self._read("period", parse_duration))
        elif self.fit_period is None:
            self.refuse("needs a log, or a schedule such as --rate 0=300/s,1h=50/s", "period")
        kinds = {
            bq.Poisson: given(rate=rate),
            bq.Bernoulli: given(p=self.slot_probability, slot=self._read("slot", parse_duration)),
            bq.MarkovArrivals: given(d0=self._read("d0", values.matrix), d1=self._read("d1", values.matrix)),
            bq.Renewal: given(gap=self._read("gap", values.time_or_law)),
            bq.Clients: given(count=self.clients, think=self._read("think", values.time_or_law)),
        }
        if self.clients is None and not isinstance(base, bq.Clients):
            self.refuse("needs --clients", "think")
        chosen = [kind for kind, parts in kinds.items() if parts]
        if len(chosen) > 1:
            raise ModelError("give only one of --rate, --slot-probability, --d0 with --d1, --gap, or --clients")
        if not chosen and base is None:
            ways = ("give a model file", "a log", "--clients", "--gap", "a rate, as in --rate 300/s (0 for none)")
            raise ModelError("no arrivals", *ways)
        kind = chosen[0] if chosen else type(base)
        if kind is bq.Clients:
            self.refuse("does not go with clients, who each send one customer at a time", "batch")
        changes = kinds[kind] | given(batch=self._read("batch", values.batch))
        if isinstance(base, kind):
            return dataclasses.replace(base, **changes) if changes else base  # type: ignore[type-var]
        if self.slot_probability is None:
            self.refuse("needs --slot-probability", "slot")
        if self.d0 is None or self.d1 is None:
            self.refuse("needs both --d0 and --d1", "d0", "d1")
        return kind(**({} if base is None or kind is bq.Clients else {"batch": base.batch}) | changes)

    @property
    def _timings_in_file(self) -> bool:
        return self.service_by_size is not None and not _WRITTEN_OUT.match(self.service_by_size)

    @cached_property
    def _timings(self) -> Any:
        from bulkq.logs.reading import Format, timings_and_notes

        columns = [None, None] if self.timings_columns is None else self.timings_columns.split(",", 1)
        if len(columns) != 2:
            raise ModelError("--timings-columns takes two names or positions, as in batch,latency")
        size, time = (column or None for column in columns)
        # Beside a log, these flags describe the log.
        own = {} if self.from_log else self.options(*FORMAT_FLAGS, "time_unit", "bad_rows")
        unit, bad_rows = own.pop("unit", None), own.pop("bad_rows", "refuse")
        file = self.service_by_size
        timings, notes = timings_and_notes(file, size, time, self.service_unit or unit, Format(**own), bad_rows)
        complain("note", *(Message(note).after(f"{file}: ") for note in notes))
        return timings

    def _service(self, base: Any) -> Any:
        if not self._timings_in_file:
            self.refuse("needs --service-by-size FILE", "timings_columns")
        if self.service is not None:
            if self.service_by_size is not None:
                raise ModelError("--service-by-size and --service both give the service time", "keep one")
            return values.law(self.service, "--service")
        if self._timings_in_file:
            return self._timings
        if self.service_by_size is not None:
            return values.by_size(self.service_by_size, "--service-by-size")
        if base is None:
            logged = "name the log's with --service-column or --end-column" if self.from_log else ""
            raise ModelError("no service time", "give one, as in --service 6s (exponential mean)", logged)
        return base

    def _batching(self, base: Any) -> Any:
        changes = given(max=self.max_batch, min=self.min_batch, timer=self.timer, join=self.join, split=self.split)
        if self.timeout is not None:
            changes["timeout"] = self._read("timeout", values.or_unlimited(parse_duration))
        if base is None:
            if self.max_batch is None:
                self.refuse("needs --max-batch", "min_batch", "timeout", "timer", "join")
                if self.split is False:
                    raise ModelError("--no-split needs --max-batch")
                return None
            return bq.Batching(**changes)
        from bulkq.planning.settings import rebatched

        return rebatched(base, changes)


def given(**parts: Any) -> dict[str, Any]:
    """Those that are not None."""
    return {name: part for name, part in parts.items() if part is not None}
