"""What a test reports, and how sure it must be."""

from dataclasses import dataclass

# The chance of a false alarm that each of five families of tests may spend: drift, cycle, dispersion,
# correlation and size-gap. Each also demands an effect large enough to change an answer.
LEVEL = 0.003


@dataclass(frozen=True)
class Finding:
    """An assumption that fails: a short name for its `cause`, and a `message` that says what it does to answers."""

    cause: str
    message: str
