"""The answer in a sentence, and the model in Kendall's notation."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from bulkq.model.arrivals import Bernoulli, Clients, Poisson, Renewal
from bulkq.model.by_size import BySize
from bulkq.model.laws import Deterministic, Law
from bulkq.model.queue import EVERYONE, Queue
from bulkq.report import words
from bulkq.report.readings import Reading
from bulkq.report.sizing import decision
from bulkq.report.summary import Point, Report

_FATES = {"loss": "are refused", "abandonment": "give up"}


def _letter(law: Law | float) -> str:
    if not isinstance(law, Law) or isinstance(law, Deterministic):
        return "D"
    if law.phase_type is None:
        return "G"
    alpha, generator = law.phase_type
    in_series = alpha[0] == 1 and math.isclose(law.moment(2) / law.mean**2, 1 + 1 / len(generator))
    return "M" if len(alpha) == 1 else f"E{len(alpha)}" if in_series else "PH"


def _arrival_letters(queue: Queue, raised: str) -> str:
    arrivals, batched = queue.arrivals, queue.arrivals.sizes.largest > 1
    match arrivals:
        case Poisson():
            letters = "M(t)" if queue.schedule else "M"
        case Bernoulli():
            letters = "Geo"
        case Renewal():
            letters = _letter(arrivals.gap)
        case Clients():
            letters = _letter(arrivals.think)
        case _:
            return "BMAP" if batched else "MAP"
    return letters + raised.format(arrivals.sizes.fixed or "X") * batched


def kendall(queue: Queue, raised: str = "^[{}]") -> str:
    """Replicas × arrivals / service / servers / most held / clients + patience. `raised` sets a superscript."""
    rule = queue.rule
    letters = {_letter(law) for law in queue.laws}
    second = (letters.pop() if len(letters) == 1 else "G") + ("(n)" if isinstance(queue.service, BySize) else "")
    most = "∞" if rule.max == EVERYONE else rule.max
    second += raised.format(f"{rule.min if rule.timeout is None else 1},{most}") if queue.batches else ""
    endless = queue.servers == math.inf
    room = "" if queue.buffer is None or endless or rule.max == EVERYONE else queue.buffer + queue.servers * rule.max
    clients = queue.arrivals.count if isinstance(queue.arrivals, Clients) else ""
    notation = f"{_arrival_letters(queue, raised)}/{second}/{'∞' if endless else queue.servers}/{room}/{clients}"
    patience = "" if queue.patience is None else f"+{_letter(queue.patience)}"
    return f"{queue.replicas} × " * (queue.replicas > 1) + notation.rstrip("/") + patience


class _Clause(NamedTuple):
    """Words about one figure."""

    text: str
    simulated: bool


def _sentence(opening: str, clauses: Sequence[_Clause], label: str = " (simulated)") -> list[str]:
    """None if there are no clauses. The `label` follows each that is simulated, or the last if all are."""
    if not clauses:
        return []
    throughout = all(clause.simulated for clause in clauses)
    parts = [clause.text + label * (clause.simulated and not throughout) for clause in clauses]
    return [f"{opening}{words.listing(parts)}{label * throughout}."]


def _last_percentile(figures: Any, template: str, in_seconds: bool) -> list[_Clause]:
    """The highest finite percentile among the statistics of a time, if any, as the `share` and `time` of `template`."""
    times = {key[1:]: Reading.under(key, figures) for key in figures or () if key[1:].replace(".", "").isdigit()}
    if not (levels := [level for level, time in times.items() if math.isfinite(time.ends[1])]):
        return []
    time = times[level := max(levels, key=float)]
    return [_Clause(template.format(share=f"{level}%", time=time.phrase("time", in_seconds)), time.simulated)]


def _mean_number(point: Point, queue: Queue) -> list[_Clause]:
    if "number" not in point:
        return []
    mean, where = Reading.under("mean", point["number"]), "at each replica" if queue.replicas > 1 else "in the system"
    return [_Clause(f"{mean.phrase('number', False)} are {where} on average", mean.simulated)]


def _long_run(point: Point, queue: Queue, in_seconds: bool) -> list[_Clause]:
    who = "served " * (queue.patience is not None) + ("customers" if queue.rule.split else "requests")
    clauses = _last_percentile(point.get("sojourn"), f"{{share}} of {who} are done within {{time}}", in_seconds)
    clauses += _mean_number(point, queue)
    if isinstance(queue.arrivals, Clients) and "throughput" in point:
        served = Reading.under("throughput", point)
        clauses.append(_Clause(f"the throughput is {served.phrase('throughput', in_seconds)}", served.simulated))
    return clauses


def _unserved(point: Point) -> list[_Clause]:
    shares = {fate: Reading.under(name, point) for name, fate in _FATES.items() if point.get(name)}
    return [_Clause(f"{share.percent()} {fate}", share.simulated) for fate, share in shares.items()]


def sentences(report: Report) -> list[str]:
    """The answer. The first sentence is the headline."""
    if report.sizing is not None:
        return decision(report.sizing, report.in_seconds)
    answers: dict[str, Any] = {answer.question: answer.points[-1] for answer in report.answers}
    settings = {answer.question: answer.settings for answer in report.answers}
    queue, seconds, said = report.queue, report.in_seconds, []
    if passage := answers.get("first_passage"):
        level = settings["first_passage"]["level"]
        where = " at a replica" * (queue.replicas > 1)
        event = f"The number present{where} reaches {level:,} " if level else f"The backlog{where} clears "
        said += _sentence(event, _last_percentile(passage["time"], "within {time}, with {share} certainty", seconds))
    if not queue.stable:
        said.append(f"Work arrives {queue.load:.4g} times as fast as it can be served, so the backlog has no limit.")
    if last := answers.get("transient"):
        said += _sentence(f"After {words.duration(last['time'], seconds)}, ", _mean_number(last, queue))
    if point := answers.get("steady"):
        opening = "In the long run" + " at the schedule's last rate" * ("last_rate" in settings["steady"])
        said += _sentence(f"{opening}, ", _long_run(point, queue, seconds))
        said += _sentence("Of all customers, ", _unserved(point))
    elif point := answers.get("replay"):
        said += _sentence("In the replay, ", _long_run(point, queue, seconds), label="")
        said += _sentence("Of the log's customers, ", _unserved(point), label="")
    return said or ["The figures that were asked for are below."]
