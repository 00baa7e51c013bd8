"""What is left of a service that has already run for a while."""

import numpy as np

from bulkq.errors import LimitError, ModelError
from bulkq.model.laws import Deterministic, Empirical, Exponential, Law
from bulkq.model.queue import Queue
from bulkq.numerics.arrays import Floats

_KNOTS, _CUT = 4096, 1e-12  # The table of what is left runs from this share of its reach, to this chance.


class _Left(Law):
    """Of a continuous law, drawn by inverting a table of sf(elapsed + x) / sf(elapsed)."""

    def __init__(self, law: Law, elapsed: float) -> None:
        alive = float(law.sf(elapsed))
        if not alive > 1e-250:
            raise LimitError(f"a service of {law!r} all but never lasts for elapsed={elapsed:g}", "give a shorter time")
        self.mean = law.mean
        self._times = np.append(0.0, np.geomspace(_CUT, 1, _KNOTS)) * (law.reach(_CUT * alive) - elapsed)
        self._cdf = 1 - law.sf(elapsed + self._times) / alive

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        return np.interp(generator.random(count), self._cdf, self._times)


def _left(law: Law, elapsed: float) -> Law:
    if isinstance(law, Exponential):
        return law
    if law.support[1] <= elapsed * (1 + 1e-12):
        raise ModelError(f"a service of {law!r} cannot still be running after elapsed={elapsed:g}", "give less")
    if law.atoms is None:
        return _Left(law, elapsed)
    values, weights = (part[law.atoms.values > elapsed * (1 + 1e-12)] for part in law.atoms)
    return Deterministic(values[0] - elapsed) if len(values) == 1 else Empirical(values - elapsed, weights)


def begun_laws(queue: Queue, counts: list[int], elapsed: float) -> list[Law]:
    """`queue.laws`, with what is left after `elapsed` in place of each that one of these counts puts to use."""
    if not elapsed:
        return []
    most, sizes = queue.rule.max, set[int]()
    for count in counts:
        full, rest = divmod(queue.in_service(count), most)
        sizes |= {most} if full else set()
        sizes |= {rest} if rest else set()
        sizes |= {0} if queue.rule.min == 0 and full + (rest > 0) < queue.servers else set()
    used = {max(size - queue.served_sizes.start, 0) if len(queue.laws) > 1 else 0 for size in sizes}
    return [_left(law, elapsed) if index in used else law for index, law in enumerate(queue.laws)]
