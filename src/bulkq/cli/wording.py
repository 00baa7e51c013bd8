"""The library's remedies, as what the user of each command can do. Every message passes through `worded`."""

from contextvars import ContextVar

from bulkq.errors import Message, Remedy

command: ContextVar[str | None] = ContextVar("command", default=None)  # The one that is running.

# These hold under any command. Empty words drop a remedy that the command has no flag for.
USUAL = {
    Remedy.SIMULATE: "have bulkq solve simulate it",
    Remedy.JUDGE_BY_SIMULATION: "use bulkq size with --method simulation",
    Remedy.AUTO: "",
    Remedy.STEADY: "ask bulkq solve for the long run alone",
    Remedy.IN_CYCLE: "follow the cycle by bulkq solve with --horizon",
    Remedy.TRANSIENT: "use bulkq solve with --horizon",
    Remedy.LARGER_TOL: "use bulkq solve with a larger --tol",
    Remedy.SMALLER_TOL: "use bulkq solve with a smaller --tol",
    Remedy.SMALLER_RTOL: "use bulkq solve with a smaller --rtol",
    Remedy.MORE_CUSTOMERS: "",
    Remedy.READ_LOG: "give a log as FILE",
    Remedy.MORE_STATES: "raise the limit with BULKQ_MAX_STATES",
    Remedy.MORE_MEMORY: "raise the limit with BULKQ_MAX_MEMORY",
    Remedy.MORE_OPERATIONS: "raise the limit with BULKQ_MAX_OPERATIONS",
}
_SOLVING = {
    Remedy.SIMULATE: "leave out --exact (and --method) to have it simulated",
    Remedy.JUDGE_BY_SIMULATION: "use --method simulation",
    Remedy.AUTO: "use --method auto",
    Remedy.LARGER_TOL: "give a larger --tol",
    Remedy.SMALLER_TOL: "give a smaller --tol",
    Remedy.SMALLER_RTOL: "give a smaller --rtol",
}
_SIMULATING = {Remedy.MORE_CUSTOMERS: "raise --customers"}
_OVER_TIME = dict.fromkeys((Remedy.TRANSIENT, Remedy.IN_CYCLE), "ask about times with --horizon or --at")
_BY_METRIC = dict.fromkeys((Remedy.TRANSIENT, Remedy.IN_CYCLE), "ask about a time, as in 'number.p99 at 10min'")
_SEARCHING = _SOLVING | _SIMULATING | _BY_METRIC
OWN: dict[str | None, dict[Remedy, str]] = {
    "solve": _SOLVING | _OVER_TIME,
    "size": _SEARCHING,
    "sweep": _SEARCHING,
    "simulate": _SIMULATING | _OVER_TIME,
    "check": _SIMULATING | {Remedy.TRANSIENT: "add --at TIMES", Remedy.SIMULATE: ""},
}


def words() -> dict[Remedy, str]:
    """Those of the running command."""
    return USUAL | OWN.get(command.get(), {})


def worded(text: str) -> str:
    """`text` with the command's words for its remedies, if it has any."""
    return Message(text).worded(words())
