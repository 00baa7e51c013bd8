"""The offspring of one customer: the number A of batches that arrive during its service.

Equation (B1) of docs/theory/branching.md.
"""

import numpy as np

from bulkq.errors import LimitError, Remedy
from bulkq.limits import limit, require
from bulkq.model.laws import Law
from bulkq.numerics.arrays import NEGLIGIBLE, Floats
from bulkq.numerics.binomial_thinning import binomials
from bulkq.numerics.poisson import add_mixture, poisson_reach
from bulkq.numerics.quadrature import integrate

TAIL = 1e-22  # The chance of the service times, batch sizes and counts of arrivals that are left out.
REMEDY = ("ask for a less extreme count or percentile", Remedy.SIMULATE)
_AT_ONCE = 256  # Poisson laws in one call of the kernel. One long running sum would lose digits, and not hear Ctrl-C.


def _poisson_mixture(means: Floats, weights: Floats, count: int, cut: float) -> Floats:
    """The first `count` terms of a weighted sum of Poisson laws, from the terms of each that are above `cut`."""
    require("this count", REMEDY, operations=40 * float((20 * np.sqrt(np.minimum(means, count)) + 40).sum()))
    total, rows = np.zeros(count), np.zeros(_AT_ONCE, np.int64)
    for first in range(0, len(means), _AT_ONCE):
        part, out = slice(first, first + _AT_ONCE), np.zeros(count)
        add_mixture(means[part], weights[part], rows, cut, out[None])
        total += out
    return total


def survival_rule(law: Law, cuts: Floats) -> tuple[Floats, Floats]:
    """Times and weights that integrate the sf times any function which is smooth between `cuts`."""
    low, high = law.support
    near = law.mean * 4.0 ** np.arange(-25, 30)
    cuts = np.unique(np.clip(np.concatenate((cuts, low + near, high - near, [low, high])), 0, cuts[-1]))
    # The error of a panel counts against its age, since the rounding of the sf adds up over a long one.
    panels = int(limit("operations") / 2e5)
    rule = integrate(lambda times: law.sf(times) / (law.mean + times), cuts, 1e-15, panels=panels)
    if not rule.errors.item() <= 1e-11:
        raise LimitError(f"the service law {law!r} is too rough to integrate", "use Empirical", Remedy.SIMULATE)
    return rule.points, rule.weights * law.sf(rule.points)


def offspring_pmf(law: Law, rate: float, count: int, chance: float = 0.0) -> Floats:
    """(B1): Pr(A = j) for j below `count`, without any negligible last ones.

    Batches come at this `rate`: as a Poisson process, or else with this `chance` in each slot.
    """
    if not rate:
        return np.ones(1)
    # The mean arrivals in the longest service that counts. A longer one is rare, or surely brings over `count`.
    end = min(poisson_reach(count, TAIL), rate * law.reach(TAIL))
    count = min(count, poisson_reach(end, TAIL))
    if law.atoms is None:
        # On the scale of its root, a Poisson mean has a standard deviation of 1/2. A panel spans four of those.
        times, weights = survival_rule(law, np.linspace(0, end**0.5, int(end**0.5 / 2) + 2) ** 2 / rate)
        more = _poisson_mixture(rate * times, rate * weights, count, TAIL)  # Pr(A > j) = λ ∫ Poisson(j; λt) S(t) dt
        return -np.diff(more, prepend=1.0)
    times, weights = law.atoms
    if not chance:
        return _poisson_mixture(rate * times, weights, count, NEGLIGIBLE)
    slots, arrives = np.rint(rate * times / chance), np.array([chance])
    return binomials(arrives, 1 - arrives, np.ones(1), slots, weights, np.arange(count + 1))[:count]
