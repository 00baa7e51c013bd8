"""The errors that bulkq raises. Each holds its cause and its remedies, so that no code need read its message."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Self


class Remedy(StrEnum):
    """A way out that each interface spells differently. These are the library's words; `cli.wording` has the command's.

    A remedy that reads the same everywhere, such as "add a buffer", is a plain string.
    """

    SIMULATE = 'use method="any" to have it simulated'
    JUDGE_BY_SIMULATION = 'use method="simulation"'
    AUTO = 'use method="auto"'
    STEADY = "ask for steady()"
    IN_CYCLE = "ask for steady(queue, times=...)"
    TRANSIENT = "ask for transient()"
    LARGER_TOL = "pass a larger tol"
    SMALLER_TOL = "pass a smaller tol"
    SMALLER_RTOL = "pass a smaller rtol"
    MORE_CUSTOMERS = "raise customers"
    READ_LOG = "read a log with read_log()"
    MORE_STATES = "raise the limit with bulkq.allow(states=...) or BULKQ_MAX_STATES"
    MORE_MEMORY = "raise the limit with bulkq.allow(memory=...) or BULKQ_MAX_MEMORY"
    MORE_OPERATIONS = "raise the limit with bulkq.allow(operations=...) or BULKQ_MAX_OPERATIONS"


Remedies = str | tuple[str, ...]


class Message(str):
    """A `cause` and its `remedies`, which reads as "cause: this, that, or the other"."""

    cause: str
    remedies: tuple[str, ...]

    def __new__(cls, cause: str = "", *remedies: Remedies) -> Self:
        if isinstance(cause, Message):
            remedies, cause = (*cause.remedies, *remedies), cause.cause
        each = (way for group in remedies for way in ([group] if isinstance(group, str) else group))
        ways = list(dict.fromkeys(filter(None, each)))
        listed = ", or ".join(filter(None, [", ".join(ways[:-1]), *ways[-1:]]))
        message = super().__new__(cls, f"{cause}: {listed}" if ways else cause)
        message.cause, message.remedies = str(cause), tuple(ways)
        return message

    def after(self, opening: str) -> "Message":
        """With these words before the cause."""
        return Message(opening + self.cause, *self.remedies)

    def worded(self, words: Mapping[Remedy, str]) -> "Message":
        """With other words for some remedies. Empty ones drop the remedy."""
        return Message(self.cause, *(words.get(way, way) if isinstance(way, Remedy) else way for way in self.remedies))


class BulkqError(Exception):
    """Base of every error that bulkq raises on purpose.

    Args:
        cause: What was given, and why it cannot work.
        remedies: What to do instead. Any one of them may be enough.

    >>> import bulkq as bq
    >>> try:
    ...     bq.steady(bq.Queue(bq.Poisson(2), bq.Exponential(mean=1)))
    ... except bq.BulkqError as error:
    ...     print(error.cause, "|", error.remedies[0])
    load is 2, so there is no steady state | add a buffer
    """

    def __init__(self, cause: str = "", *remedies: Remedies) -> None:
        self.message = Message(cause, *remedies)
        self.cause, self.remedies = self.message.cause, self.message.remedies
        super().__init__(str(self.message))


class ModelError(BulkqError, ValueError):
    """A model or an argument makes no sense. The arguments are those of `BulkqError`.

    >>> import bulkq as bq
    >>> bq.Batching(max=4, min=5)
    Traceback (most recent call last):
    bulkq.errors.ModelError: batching min (5) exceeds max (4): lower min or raise max
    """


class UnstableError(BulkqError):
    """The queue grows without bound, so it has no long run. The arguments are those of `BulkqError`.

    >>> import bulkq as bq
    >>> bq.steady(bq.Queue(bq.Poisson(2), bq.Exponential(mean=1)))
    Traceback (most recent call last):
    bulkq.errors.UnstableError: load is 2, so there is no steady state: add a buffer, serve faster, or ask for ...
    """


class UnsupportedError(BulkqError):
    """No method takes this model. The arguments are those of `BulkqError`.

    >>> import bulkq as bq
    >>> bq.steady(bq.Queue(bq.Poisson(0.2, batch=2), bq.Exponential(mean=1)), method="bessel")
    Traceback (most recent call last):
    bulkq.errors.UnsupportedError: method 'bessel' does not apply, as customers arrive in batches: ...
    """


class LimitError(BulkqError):
    """The work is too large, or the tolerance is out of reach. The arguments are those of `BulkqError`.

    >>> import bulkq as bq
    >>> bq.steady(bq.Queue(bq.Poisson(0.9), bq.Exponential(mean=1)), method="markov", tol=1e-20)
    Traceback (most recent call last):
    bulkq.errors.LimitError: method 'markov' reaches an error of ... here, above the tolerance of 1.0e-20: ...
    """


class TargetError(BulkqError):
    """No setting meets the targets. The arguments are those of `BulkqError`.

    >>> import bulkq as bq
    >>> bq.size(bq.Queue(bq.Poisson(1), bq.Exponential(mean=2)), "servers", "sojourn.mean <= 1")
    Traceback (most recent call last):
    bulkq.errors.TargetError: no servers meets sojourn.mean <= 1: service alone takes too long, ...
    """


class LogError(BulkqError):
    """A log cannot be read or fitted. The arguments are those of `BulkqError`.

    >>> import bulkq as bq
    >>> bq.fit([0.0, 1.5])
    Traceback (most recent call last):
    bulkq.errors.LogError: fit takes a log, not a list: read a log with read_log()
    """
