"""Flags that several commands share: the method, the times to show, the length of a run, and the figures to print."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from bulkq.cli.groups import Flag
from bulkq.cli.model_flags import given, has_unit
from bulkq.errors import ModelError, Remedy
from bulkq.limits import RTOL
from bulkq.model import values
from bulkq.units import parse_duration

_TABLE_POINTS = 9
_MOST_POINTS = 100_000
PERCENTILES = (50, 90, 95, 99)


def _percentiles(text: str, flag: str) -> list[float]:
    levels = values.listed(text, flag, values.number)
    if outside := [level for level in levels if not 0 < level < 100]:
        raise ModelError(f"{flag} must be above 0 and below 100, not {outside[0]:g}")
    return levels


def _names(text: str, flag: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


Percentiles = Annotated[Sequence[float], Flag("LIST", "The percentiles to show. Default 50,90,95,99."), _percentiles]
Initial = Annotated[Any, Flag("N", "Number present at time 0, or weights 0=0.5,100=0.5. Default 0."), values.counts]
Seed = Annotated[int | None, Flag("N", "Repeat a run. Default: a new one, which is printed.")]


@dataclass(frozen=True)
class MethodFlags:
    """How an answer is to be found, and how good it must be."""

    method: Annotated[
        str, Flag("NAME", "any (default: exact where it can be, else simulated), simulation, or an exact method.")
    ] = "any"
    exact: Annotated[bool, Flag(None, "Refuse what has no exact method, and do not simulate it.")] = False
    tol: Annotated[float | None, Flag("ERROR", "Largest error in an exact probability.")] = None
    rtol: Annotated[float, Flag("SHARE", f"Simulate until the 95% interval is this near. Default {RTOL}.")] = RTOL
    seed: Annotated[int, Flag("N", "For what is simulated. Default 0.")] = 0

    def __post_init__(self) -> None:
        if self.exact and self.method in ("simulation", "simulate", "replay"):
            raise ModelError(f"--exact rules out --method {self.method}", "keep one")
        if not 0 < self.rtol < 1:
            raise ModelError(f"--rtol must be above 0 and below 1, not {self.rtol:g}", "write 1% as 0.01")

    @property
    def chosen(self) -> str:
        """The method, by the library's name for it."""
        return "auto" if self.exact and self.method == "any" else self.method

    @property
    def exact_only(self) -> bool:
        """Whether nothing may be simulated."""
        return self.chosen not in ("any", "simulation", "simulate", "replay")

    def options(self) -> dict[str, Any]:
        """As the keywords of a question, of `size` and of `sweep`."""
        return {"method": self.chosen, "tol": self.tol, "rtol": self.rtol, "seed": self.seed}


@dataclass(frozen=True)
class FigureFlags:
    """Which figures of a result to show."""

    fields: Annotated[list[str] | None, Flag("NAMES", "Show only these: number,wait,loss."), _names] = None
    percentiles: Percentiles = PERCENTILES


@dataclass(frozen=True)
class AtFlags:
    """Times to ask about, and how the queue starts."""

    at: Annotated[str | None, Flag("TIMES", "Show the queue at these times: 5s,1min,2h.")] = None
    initial: Initial = None

    @property
    def start(self) -> Any:
        return self.initial or 0

    @property
    def in_seconds(self) -> bool:
        return has_unit(*vars(self).values())

    def times(self) -> list[float]:
        return [] if self.at is None else values.listed(self.at, "--at", parse_duration)


@dataclass(frozen=True)
class TimeFlags(AtFlags):
    """The same, and even times up to a horizon."""

    horizon: Annotated[str | None, Flag("TIME", "Follow the queue for this long.")] = None
    points: Annotated[int | None, Flag("N", f"Even times to show up to the horizon. Default {_TABLE_POINTS}.")] = None

    def times(self) -> list[float]:
        if self.horizon is None:
            if self.points is not None:
                raise ModelError("--points needs --horizon")
            return super().times()
        count = _TABLE_POINTS if self.points is None else self.points
        if not 2 <= count <= _MOST_POINTS:
            raise ModelError(f"--points must be from 2 to {_MOST_POINTS:,}, not {count}")
        return sorted({*super().times(), *even_times(parse_duration(self.horizon, "--horizon"), count)})


def even_times(end: float, count: int) -> list[float]:
    return [end * step / (count - 1) for step in range(count - 1)] + [end]


@dataclass(frozen=True)
class RunFlags:
    """How much to simulate."""

    customers: Annotated[int | None, Flag("N", "How many to measure in the long run. Default 1e6.")] = None
    replications: Annotated[int | None, Flag("N", "Independent runs over time. Default 10000.")] = None
    seed: Seed = None

    def options(self, when: AtFlags) -> dict[str, Any]:
        """As the keywords of `simulate`."""
        times = when.times()
        if times and self.customers is not None:
            raise ModelError("--customers is the length of one long run", "over time, give --replications")
        if not times and (when.initial is not None or self.replications is not None):
            raise ModelError("--initial and --replications do not change the long run", Remedy.TRANSIENT)
        return given(**vars(self), times=times or None, initial=when.initial)
