"""The residual service time that an arrival finds, jointly with its place in the line.

Equations (E19) and (E20) of docs/theory/embedded.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bulkq import progress
from bulkq.chains.stationary import REMEDY
from bulkq.limits import require
from bulkq.model.features import ANY_BATCH, ANY_BUFFER, ANY_LAW, ANY_MIN, ANY_TIMER, F, Scope
from bulkq.model.laws import Law
from bulkq.numerics.arrays import Floats, tail_sums
from bulkq.numerics.convolution import by_fft
from bulkq.numerics.piecewise_legendre import Curve, fit, merged
from bulkq.numerics.poisson import poisson_reach
from bulkq.solvers.embedded.arrivals_in_service import Services
from bulkq.solvers.embedded.counting import CountingProcess
from bulkq.solvers.embedded.service_quadrature import subtracted, survival
from bulkq.solvers.embedded.waiting.forced_ode import ForcedOde, gauss_rule

_MEMORYLESS = Scope(ANY_BATCH | ANY_MIN | ANY_TIMER | ANY_BUFFER | {F.MARKOV_ARRIVALS})  # One exponential law.
# With no buffer, arrivals do not depend on the level.
_HOMOGENEOUS = Scope(ANY_BATCH | ANY_LAW | ANY_MIN | ANY_TIMER | {F.MARKOV_ARRIVALS, F.SERVICE_BY_SIZE})
_POINTS = 200  # About how many times a curve is evaluated at.


def service_reach(laws: list[Law], tol: float) -> float:
    """A time such that the services that outlast it take at most about `tol` of the server's time."""
    longest = 0.0
    for law in laws:
        time = law.mean if law.atoms is None else float(law.atoms.values[-1])
        for _ in range(6 if law.atoms is None else 0):
            time, earlier = min(law.reach(tol * law.mean / (4 * max(time, law.mean))), 1e30 * law.mean), time
            if time <= 1.2 * earlier:
                break
        longest = max(longest, time)
    return longest


@dataclass(frozen=True)
class ResidualService:
    """`starts[law, phase, number left waiting]` is x̃, `counting` is P_K(t), and `view` is Γ."""

    services: Services
    starts: Floats
    counting: CountingProcess
    view: Callable[[Floats], Floats]
    tol: float

    def over(self, span: float) -> Curve:
        """R(t) = (z(0) − z(t)) Γ of (E19), up to `span`. `pending` is z(t) Γ."""
        laws, theta, levels = self.services.laws, self.counting.theta, self.starts.shape[2]
        end = service_reach(laws, self.tol / 8)
        if self.counting.slotted:
            return self._slotted(round(end * theta))
        # What started longer ago than this has left the levels that count, or has filled the buffer.
        memory = (end - span) * theta
        memory = self.counting.settling(levels, int(min(memory, 1e15))) if memory > 4 * levels + 200 else 1e18
        start = min(end, span + poisson_reach(memory, 1e-16) / theta)
        tails = survival(laws, start, self.tol / 16)
        forcing, inject = self._condensed(tails)
        # (E20) runs backwards in the time left, so that the state is the sum over all the ages of a service.
        ode = ForcedOde(self.counting, forcing.mirrored(), inject=inject)
        if start < end:
            older = np.maximum(np.array([law.mean for law in laws]) - tails.area(np.array([start]))[0], 0.0)
            ode.state = self.counting.step(np.tensordot(older, self.starts, 1)[None], int(memory))[0]
        span, start, queue = min(span, tails.end), min(start, tails.end), self.services.queue
        if _MEMORYLESS.takes(queue):  # z(t) = z(0) P(S > t)
            spent = self.services.full(self.starts, 1, self.services.dwell)[:, :, :levels]
            found = self.view(np.pad(spent, ((0, 0), (0, 0), (0, levels - spent.shape[2]))))
            pending = survival(laws, span, self.tol / max(found.sum(), 1.0)).mapped(lambda rows: rows * found)
        elif _HOMOGENEOUS.takes(queue) and self._direct_cost(forcing, inject) < ode.cost(start):
            pending = fit(partial(self._direct, forcing, inject), np.array([0.0, span]), self.tol, forcing.breaks)
        else:
            if span < start:
                ode.skip(-start, -span)
            backwards = ode.curve(-span, 0.0, self.tol, self.view)
            pending = backwards.mirrored(backwards(backwards.breaks[:1])[0])
        return subtracted(pending(np.zeros(1)), pending)

    def _slotted(self, longest: int) -> Curve:
        """The same in discrete time, where services last at most `longest` slots."""
        slots = np.arange(longest + 1) / self.counting.theta
        impulses = np.column_stack([law.sf(slots[::-1] + slots[1] / 2) for law in self.services.laws]) * slots[1]
        ode = ForcedOde(self.counting, Curve.stairs(slots, impulses), impulses, self.starts)
        rows = ode.at_slots(self.view)
        return Curve.stairs(slots[:-1], rows[-1] - rows[-2::-1])

    def _condensed(self, forcing: Curve) -> tuple[Curve, Floats]:
        """Short services all start with nobody left waiting, so one part for each phase stands for them all."""
        laws, phases, levels = self.starts.shape
        if laws <= phases + 1:
            return forcing, self.starts
        inject = np.zeros((phases + 1, phases, levels))
        inject[:phases, :, 0], inject[phases] = np.eye(phases), self.starts[-1]
        short = self.starts[:-1, :, 0]
        return forcing.mapped(lambda rows: np.column_stack((rows[:, :-1] @ short, rows[:, -1]))), inject

    def _direct_cost(self, forcing: Curve, inject: Floats) -> float:
        bmap, jumps = self.services.bmap, forcing.end * self.counting.theta
        if bmap.phases > 1 or len(forcing.breaks) > 100:
            return math.inf
        width = 2 if len(bmap.sizes) == 1 else min(self.services.levels, inject.shape[2])
        quadrature = (0 if forcing.stepped else 1000) * jumps
        return _POINTS * len(inject) * (quadrature + 300 * inject.shape[2] + jumps * self.counting.cost(width) + 2e6)

    def _direct(self, forcing: Curve, inject: Floats, times: Floats) -> Floats:
        """z(t) Γ by the integral in (E19), which is a convolution in the level where there is room for all."""
        require("this distribution", REMEDY, operations=self._direct_cost(forcing, inject))
        levels, rows = inject.shape[2], []
        inject = inject[:, :, : max(np.count_nonzero(tail_sums(inject.sum(axis=(0, 1))) > 1e-16 * inject.sum()), 1)]
        for time in times.tolist():
            weights = self._weights(forcing, time)
            arrived = self.services.from_empty(weights)[: len(inject), 0, :, :levels]
            arrived = arrived[:, :, : weights.shape[1] * int(self.services.bmap.sizes[-1])]
            spent = by_fft(inject[: len(arrived)], arrived, levels).sum(axis=0)
            rows.append(self.view(np.pad(spent, ((0, 0), (0, levels - spent.shape[1])))[None])[0])
            progress.report("following waits")
        return np.array(rows)

    def _weights(self, forcing: Curve, time: float) -> Floats:
        """For each part, the time spent after 0, 1, ... jumps by services that have more than `time` left."""
        theta, length = self.counting.theta, max(forcing.end - time, 0.0)
        if forcing.stepped:  # The time spent after k jumps follows from the chance of more than k.
            later = forcing.breaks > time
            nodes, masses = forcing.breaks[later] - time, -forcing.jumps[later] / theta
        else:
            even = np.arange(math.sqrt(theta * length)) ** 2 / theta
            nodes, widths = gauss_rule(merged(even, [length], np.maximum(forcing.breaks - time, 0)))
            masses = forcing(nodes + time) * widths[:, None]
        parts, count = np.tile(np.arange(forcing.parts), len(nodes)), poisson_reach(theta * length, 1e-16)
        cut = 1e-18 * (np.abs(masses).max(initial=0) if forcing.stepped else length)
        weights = self.counting.jump_counts(nodes.repeat(forcing.parts), masses.ravel(), parts, count, cut)
        return tail_sums(weights.T)[1:].T if forcing.stepped else weights
