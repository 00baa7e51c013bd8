"""The workload, which is the time until the server is free for the open group. It solves a renewal equation.

Equations (Q5) to (Q8) of docs/theory/next-fit.md.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bulkq import progress
from bulkq.limits import require, spend
from bulkq.numerics.arrays import Floats
from bulkq.numerics.ledger import charge, ledger
from bulkq.numerics.piecewise_legendre import Curve, added, doubling, fit, merged
from bulkq.numerics.richardson import refined
from bulkq.solvers.embedded.service_quadrature import subtracted, survival
from bulkq.solvers.embedded.waiting.forced_ode import ForcedOde
from bulkq.solvers.embedded.waiting.residual_service import service_reach
from bulkq.solvers.next_fit.open_group import CALL, DEPTH, REMEDY, OpenGroup

_FINEST = 1e-13  # The tolerance of a curve, at least.
_LENGTH = 40  # Over 1 − ρ, a first guess at the jumps that the longest workload sees.


def renewal(source: Floats, kernel: Floats) -> Floats:
    """Solves x_n = `source`_n + Σ_m x_(n−m) `kernel`_m, where only the first parts of x meet a row of the kernel."""
    (count, parts), (lags, rows, _) = source.shape, kernel[: len(source)].shape
    spend("the workload", REMEDY, operations=count * (CALL + lags * rows * parts / 2))
    settle = np.linalg.inv(np.eye(parts) - np.pad(kernel[0], ((0, parts - rows), (0, 0))))  # The term m = 0.
    earlier, solved = kernel[lags - 1 : 0 : -1].reshape(-1, parts) @ settle, source @ settle
    fed = np.zeros(count * rows)
    for step in range(count):
        used = min(step, lags - 1) * rows
        solved[step] += fed[step * rows - used : step * rows] @ earlier[len(earlier) - used :]
        fed[step * rows : (step + 1) * rows] = solved[step, :rows]
        if step % 10_000 == 9999:
            progress.report("following the workload", step / count)
    return np.asarray(solved)


def _entries(group: OpenGroup, starts: Floats) -> Floats:
    """`[law, row, state]`: the services that each row of `starts` adds, and the states that they leave."""
    entries = np.zeros((len(group.queue.laws), len(starts), group.count))
    for law in np.unique(group.law[starts.any(axis=0)]):
        entries[law][:, group.openings] = starts[:, group.law == law] @ group.leaves[group.law == law]
    return entries


def _closing_starts(group: OpenGroup) -> Floats:
    return np.eye(len(group.closers), len(group.served), group.count)


def in_jumps(group: OpenGroup, starts: Floats) -> Floats:
    """θ f_n of (Q8), as `[n, part]`. The parts are the closers, and last the requests who come in any state."""
    bmap, later, closers = group.bmap, group.weights[:, 1:], len(group.closers)
    entries = _entries(group, np.vstack((_closing_starts(group), starts)))
    view = np.column_stack((np.eye(group.count)[:, group.closers], bmap.uk.sum(axis=(0, 2))[group.phase]))
    require("the workload", REMEDY, memory=24.0 * later.shape[1] * (closers + 1) ** 2)
    rows, terms = np.zeros(entries.shape[1:]), np.zeros((later.shape[1], closers + 1, closers + 1))
    moved = group.step(group.descent)
    for jumps in reversed(range(later.shape[1])):  # Horner's rule.
        rows = moved(rows) + np.tensordot(later[:, jumps], entries, 1)
        terms[jumps] = rows @ view
    kernel, source = terms[:, :-1], terms[:, -1]
    length = int(1.25 * len(source) + _LENGTH / (1 - group.queue.load))
    while True:
        # The counts (Q9) take a row of sizes for each of these terms, at each halving.
        cells = length * group.width * group.bmap.phases
        require("the tail of this queue", REMEDY, operations=2 * CALL * length + 400 * cells, memory=50.0 * cells)
        found = renewal(np.pad(source, ((0, length - len(source)), (0, 0))), kernel)
        beyond = np.cumsum(found[::-1, -1])[::-1]
        if (kept := max(int(np.count_nonzero(beyond > DEPTH * beyond[0])), 1)) <= 0.9 * length:
            return found[:kept]
        length *= 2


class Workload:
    """Solves (Q6) up to `span`, for the closers and then the states with no open group. Time is counted in jumps."""

    def __init__(self, group: OpenGroup, span: float, tol: float) -> None:
        self.group, self.span, self.tol = group, span, tol
        laws, self._slack = group.queue.laws, 1 - group.queue.load
        self._empty = np.flatnonzero(group.size == 0)
        self._fine = max(tol * self._slack / 2, _FINEST)
        finer = self._fine / (4 + 4 * group.bmap.theta * max(law.mean for law in laws))
        with self._renewed():
            self._tails = survival(laws, service_reach(laws, finer), finer)
            self._kernel = self._pending(_closing_starts(group))  # C Ψ
        closing = group.law[group.closing].tolist()
        done = {law: subtracted(1.0, survival([laws[law]], self._tails.end, tol / 16)) for law in set(closing)}
        self._done = [done[law] for law in closing]  # B_s for each closer.

    @contextmanager
    def _renewed(self) -> Iterator[None]:
        """The renewal equation magnifies an error in its terms by about 1 / (1 − ρ)."""
        with ledger() as charges:
            yield
        charge(sum(charges) / self._slack)

    def _pending(self, starts: Floats) -> Curve:
        """θ Ψ(y) of (Q5) for each row of starts, with the parts `[row, state]`."""
        group, end = self.group, self._tails.end
        inject = _entries(group, starts).transpose(0, 2, 1) * group.bmap.theta
        ode, states = ForcedOde(group.descending, self._tails.mirrored(), inject=inject), (*group.closers, *self._empty)
        if self.span < end:
            ode.skip(-end, -self.span)

        def view(tables: Floats) -> Floats:
            return tables[:, states].transpose(0, 2, 1).reshape(len(tables), -1)

        backwards = ode.curve(-min(self.span, end), 0.0, self._fine, view)
        return backwards.mirrored(backwards(backwards.breaks[:1])[0])

    def _renewals(self, first: Curve) -> Curve:
        """The integral in (Q6), given the `first` term. It is the limit of the product trapezoid rule."""
        kernel, closers = self._kernel, len(self.group.closers)

        def on_lattice(step: float, cells: int) -> Floats:
            times = np.arange(cells + 1) * step
            areas = kernel.area(times[: int(kernel.end / step) + 4])
            hats = -np.diff(np.diff(areas, axis=0) / step, axis=0, prepend=kernel(np.zeros(1)))
            source = first(times)
            return renewal(source, hats.reshape(len(hats), closers, -1)) - source

        return refined(on_lattice, self.span, 8 * self.tol)

    def heads(self, starts: Floats) -> Curve:
        """h_B(t) of (Q7), by opening: the heads who find work ahead of them, and have seen it done."""
        group, closers = self.group, len(self.group.closers)
        with self._renewed():
            pending = self._pending(starts[None])
        first = subtracted(pending(np.zeros(1)), pending)
        at_once = Curve.stairs(np.zeros(1), np.append(starts[group.closing], np.zeros(len(self._empty))))
        below = added(at_once, first, self._renewals(first))
        opens = np.vstack((group.closes, group.joins[np.ix_(self._empty, group.openings)]))

        def heads(times: Floats) -> Floats:
            closed = [below.convolved(closer, done, times) for closer, done in enumerate(self._done)]
            return np.column_stack((*closed, below(times)[:, closers:])) @ opens

        atoms = merged([0.0], *(done.breaks[done.jumps[:, 0] > self.tol] for done in self._done))
        hints = np.add.outer(atoms, first.breaks if len(atoms) * len(first.breaks) < 1e6 else [0.0]).ravel()
        cost = sum(60 * len(done.breaks) if done.stepped else 600 * len(below.breaks) for done in self._done)
        breaks = merged(doubling(group.queue.law().mean, self.span), atoms[atoms < self.span])
        return fit(heads, breaks, self.tol, hints, cost=cost)
