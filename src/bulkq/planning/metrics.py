"""Metrics and targets as short text, such as `sojourn.p99 <= 50ms`. They are parsed, and never evaluated."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from bulkq.errors import ModelError
from bulkq.planning.settings import unknown
from bulkq.planning.stock import MEASURES
from bulkq.solvers.registry import FIELDS
from bulkq.units import parse_duration, parse_rate

_DURATIONS = ("wait", "batch_wait", "sojourn", "clear", "passage", "busy_period")
_SHARES = ("loss", "abandonment", "utilization", "load", "fill_rate", "order_fill_rate")
_SCALARS = (*_SHARES, "throughput", "settling_time", "backorders", "on_hand")
_NAMES = (*FIELDS["steady"], "load", "clear", "passage", "busy_period", "settling_time", *MEASURES)
_STATISTICS = "mean, std, var, median, a percentile such as p99, sf(x), cdf(x) or pmf(k)"
_METRIC = re.compile(
    r"(?P<name>[a-z_]+)(?:\((?P<level>\d{1,18})\))?(?:\.(?P<statistic>[a-z][\w.]*)(?:\((?P<point>[^()]*)\))?)?"
)
_CLAUSE = re.compile(r"\s(at|from)\s")
_COMPARISON = re.compile(r"(<=|>=|<|>|≤|≥)")
_LONGEST = 1000


@dataclass(frozen=True)
class Metric:
    """A `statistic` of a field, perhaps at a `point`. With a `time` it is transient, from `initial` customers.

    A backlog that is `drained` is clear once the servers can hold all who are present.
    """

    text: str
    name: str
    statistic: str | None = None
    point: float | None = None
    level: int | None = None
    time: float | None = None
    initial: int | None = None
    drained: bool = False

    @property
    def question(self) -> str:
        if self.name in ("clear", "passage"):
            return "first_passage"
        if self.name in ("busy_period", "settling_time", "load"):
            return self.name
        return "steady" if self.time is None else "transient"

    @property
    def asked(self) -> tuple[Any, ...]:
        """The question with its arguments. Metrics that share them are read from one result."""
        level = self.level if self.question == "first_passage" else None
        return self.question, self.time, self.initial, level, self.drained

    @property
    def unit(self) -> str:
        """What the figure is: a "duration", a "rate", a "share" or a "number"."""
        if self.statistic in ("sf", "cdf", "pmf") or self.name in _SHARES:
            return "share"
        if self.name == "settling_time" or (self.name in _DURATIONS and self.statistic != "var"):
            return "duration"
        return "rate" if self.name == "throughput" else "number"

    @property
    def timed(self) -> bool:
        """Whether its field is the distribution of a duration."""
        return self.name in _DURATIONS

    def of(self, value: Any) -> Any:
        """The figure, given its field."""
        if self.statistic is None:
            return value
        return getattr(value, self.statistic)(*(() if self.point is None else (self.point,)))


@dataclass(frozen=True)
class Target:
    """A metric that must stay at or below a `limit`, or, if not `upper`, at or above it."""

    metric: Metric
    upper: bool
    strict: bool
    limit: float
    text: str

    @property
    def chance(self) -> float | None:
        """The chance of a miss that it allows, if it is about one."""
        if self.metric.statistic == "ppf":
            return 1 - (self.metric.point or 0.0)
        if self.metric.unit != "share" or self.metric.name in ("load", "utilization"):
            return None
        return self.limit if self.upper else 1 - self.limit

    def met(self, figure: float) -> bool:
        if self.strict:
            return figure < self.limit if self.upper else figure > self.limit
        slack = 1e-12 * abs(self.limit)  # A figure that equals the limit but for rounding meets it.
        return figure <= self.limit + slack if self.upper else figure >= self.limit - slack

    def margin(self, figure: float) -> float:
        """About the logarithm of the factor by which the target is missed: at most 0 if it is met."""
        over, under = (figure, self.limit) if self.upper else (self.limit, figure)
        if not self.upper and self.metric.unit == "share" and max(over, under) <= 1:
            over, under = 1 - under, 1 - over
        if math.isnan(figure) or over == math.inf:
            return math.inf
        size = math.log(max(over, 1e-300)) - math.log(min(max(under, 1e-300), 1e300))
        return min(size, 0.0) if self.met(figure) else max(size, 1e-15)


def parse_metric(text: Any) -> Metric:
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise ModelError(f"a metric is short text such as 'sojourn.p99', not {str(text)[:60]!r}")
    text = " ".join(text.replace("@", " at ").split())
    head, *rest = _CLAUSE.split(text.lower())
    clauses = dict(zip(rest[::2], rest[1::2], strict=True))
    if not (found := _METRIC.fullmatch(head)) or 2 * len(clauses) < len(rest):
        raise ModelError(f"cannot read the metric {text!r}", "write it like loss, sojourn.p99 or wait.sf(2s)")
    name = found["name"]
    if name not in _NAMES:
        raise unknown("metric", name, _NAMES)
    if found["level"] is None if name == "passage" else found["level"] and name not in MEASURES:
        raise ModelError(f"in {text!r}: passage takes a level, as in passage(100).p95, and only stock measures may too")
    if "at" in clauses and name not in FIELDS["transient"]:
        raise ModelError(f"{name} has no value at a time", f"choose from {', '.join(FIELDS['transient'])}")
    if "from" in clauses and "at" not in clauses and name not in ("clear", "passage", "settling_time"):
        raise ModelError(f"in {text!r}, the long run forgets its start", "add a time, as in 'at 10min'")
    if "from" in clauses and not re.fullmatch(r"\d{1,18}", clauses["from"].replace("_", "")):
        raise ModelError(f"in {text!r}: 'from' takes the number present at time 0, such as 50000")
    statistic, point = _statistic(name, found["statistic"], found["point"])
    level, initial = (None if word is None else int(word) for word in (found["level"], clauses.get("from")))
    time = parse_duration(clauses["at"], f"the time in {text!r}") if "at" in clauses else None
    return Metric(text, name, statistic, point, level, time, initial)


def _statistic(name: str, word: str | None, point: str | None) -> tuple[str | None, float | None]:
    if name in _SCALARS:
        if word is not None:
            raise ModelError(f"{name} is one number, so it has no {word}", f"write {name} alone")
        return None, None
    if point is None and word in ("mean", "std", "var", "median"):
        return ("ppf", 0.5) if word == "median" else (word, None)
    if point is None and re.fullmatch(r"p\d{1,2}(\.\d{1,13})?", word or ""):
        return "ppf", float(f"{(word or '')[1:]}e-2")
    if point is not None and (word in ("sf", "cdf") or (word == "pmf" and name not in _DURATIONS)):
        return word, (parse_duration if name in _DURATIONS else _number)(point, f"the point of {name}.{word}")
    hint = f" Write p{word[1:3]}.{word[3:]} for a percentile." if re.fullmatch(r"p99\d+", word := word or "") else ""
    raise ModelError(f"{name} is a distribution", f"follow it with a dot and {_STATISTICS}.{hint}")


def _number(text: str, field: str) -> float:
    text = text.strip()
    if not re.fullmatch(r"(\d[\d_]{0,30}\.?\d{0,30}|\.\d{1,30})(e[-+]?\d{1,3})?\s*%?", text, re.IGNORECASE):
        raise ModelError(f"{field} must be a number that is not negative and has no unit, not {text!r}")
    return float(text.rstrip("% ").replace("_", "")) / (100 if text.endswith("%") else 1)


def parse_target(text: str) -> Target:
    parts = _COMPARISON.split(text := " ".join(text.split())) if len(text) <= _LONGEST else []
    if len(parts) != 3:
        raise ModelError(f"cannot read the target {text[:60]!r}", "write a metric, <= or >=, and a limit: loss <= 1e-6")
    left, sign, right = parts
    limit, *clauses = re.split(r"(?=\s(?:at|from)\s|@)", right, maxsplit=1)
    metric = parse_metric(" ".join([left, *clauses]))
    read = {"duration": parse_duration, "rate": parse_rate}.get(metric.unit, _number)
    value = read(limit.strip(), f"the limit on {metric.text}")
    if metric.unit == "share" and metric.name != "load" and value > 1:
        raise ModelError(f"{metric.text} is a share, so its limit is at most 1", f"write {value / 100:g} or {value:g}%")
    return Target(metric, upper=sign in ("<=", "<", "≤"), strict=sign in ("<", ">"), limit=value, text=text)


def _listed(texts: Any, what: str) -> list[str]:
    """One text, in which commas, semicolons or "and" may part several; or a sequence of them."""
    texts = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else list(texts)
    if not all(isinstance(text, str) for text in texts):
        raise ModelError(f"each {what} must be text, not {texts!r}")
    # A comma within a number is left in it, to be refused there.
    parts = [part for text in texts for part in re.split(r";|,(?!\d)|\band\b", text) if part.strip()]
    if not parts:
        raise ModelError(f"give at least one {what}")
    return parts


def parse_metrics(texts: Any) -> list[Metric]:
    return list(dict.fromkeys(map(parse_metric, _listed(texts, "metric"))))


def parse_targets(texts: Any) -> list[Target]:
    return [parse_target(text) for text in _listed(texts, "target")]
