"""The errors that bulkq raises."""


class BulkqError(Exception):
    """Base of every error that bulkq raises on purpose."""


class ModelError(BulkqError, ValueError):
    """A model or an argument makes no sense."""


class UnstableError(BulkqError):
    """The queue grows without bound, so it has no long run."""


class UnsupportedError(BulkqError):
    """No numerical method takes this model."""


class LimitError(BulkqError):
    """The work is too large, or the tolerance is out of reach."""


class TargetError(BulkqError):
    """No setting meets the targets."""


class LogError(BulkqError):
    """A log cannot be read or fitted."""
