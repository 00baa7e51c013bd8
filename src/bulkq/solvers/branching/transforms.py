"""Laplace transforms at many complex points, for the time to clear a backlog.

Equation (B13) of docs/theory/branching.md. A transform is kept as its shortfall from 1, since it is raised to the power
of the backlog and so needs its digits there.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bulkq.limits import require
from bulkq.model.laws import Law
from bulkq.model.sizes import Atoms
from bulkq.numerics.arrays import EPS, Floats, tail_sums
from bulkq.numerics.richardson import common_step
from bulkq.solvers.branching.offspring import REMEDY, TAIL, survival_rule

Complexes = NDArray[np.complex128]
FADED = 40.0  # What is damped by more than exp(-this) is left out.
_FEW = 8  # Up to so many atoms are quicker summed one by one than by FFTs.
_AT_ONCE = 2**19  # Exponentials in one array.


class Transform(NamedTuple):
    """1 - E exp(-uX), and its derivative E X exp(-uX)."""

    shortfall: Complexes
    slope: Complexes


def of_atoms(law: Atoms, points: Complexes) -> Transform:
    """At any points. Each value is split into a coarse part and a fine one, so n whole values need 2√n exponentials."""
    values, weights = law
    if len(values) <= _FEW:
        changes = np.expm1(-np.outer(values, points))
        return Transform(-weights @ changes, weights @ values + (weights * values) @ changes)
    remainders = values % (math.isqrt(int(values[-1])) + 1)
    (coarse, rows), (fine, columns) = (
        np.unique(part, return_inverse=True) for part in (values - remainders, remainders)
    )
    each, cells = len(coarse) + len(fine), len(coarse) * len(fine)
    require("this time", REMEDY, operations=len(points) * (150.0 * each + 3 * cells), memory=64 * cells)
    table = np.zeros((2, len(coarse), len(fine)))
    table[:, rows, columns] = weights, weights * values
    totals, parts = table.sum(axis=2)[:, :, None], []
    for part in np.array_split(points, len(points) * each // _AT_ONCE + 1):
        outer, inner = np.expm1(-np.outer(coarse, part)), table @ np.expm1(-np.outer(fine, part))
        parts.append((totals * outer + (1 + outer) * inner).sum(axis=1))  # The sums of weight * (exp(-uX) - 1).
    changes, weighted = np.hstack(parts)
    return Transform(-changes, weights @ values + weighted)


def _fourier_shortfall(nodes: Floats, weights: Floats, period: float, count: int) -> Complexes:
    """(B13): Σ weights (1 - exp(-iy nodes)) at y = 2πj / `period`, for j up to `count`."""
    if not count:
        return np.zeros(1, complex)
    size = 2 * count
    places = nodes * (size / period)
    cells, offsets = np.rint(places).astype(np.int64) % size, places - np.rint(places)
    turns = -2j * np.pi / size * np.arange(count + 1)

    def spectrum(masses: Floats) -> Complexes:
        return np.fft.rfft(masses, size)[: count + 1]

    total = -np.expm1(turns) * spectrum(tail_sums(np.bincount(cells, weights))[1:] if cells.any() else np.zeros(1))
    factor, bound, order = np.ones(count + 1, complex), 1.0, 1
    widest = np.abs(offsets).max() * abs(turns[-1])
    while bound > EPS * widest > 0:
        weights, factor, bound = weights * offsets, factor * turns / order, bound * widest / order
        total -= factor * spectrum(np.bincount(cells, weights))
        order += 1
    return np.asarray(total)


class ServiceTransform:
    """That of a service time, in a `unit` of time: the step of its `lattice` if it lies on one, and else its mean."""

    def __init__(self, law: Law) -> None:
        step = None if law.atoms is None else common_step(law.atoms.values, law.mean / 2e4)
        self.law, self.lattice, self.unit = law, step is not None, step or law.mean
        self._reach = law.reach(TAIL) if law.atoms is None else math.inf

    def on_line(self, damping: float, period: float, count: int) -> Transform:
        """At u = `damping` + 2πij / `period`, for j up to `count`."""
        points, atoms = damping + 2j * np.pi / period * np.arange(count + 1), self.law.atoms
        require("this time", REMEDY, operations=5e3 * count, memory=500 * count)
        if atoms is None:
            return self._continuous(points, period)
        times = np.rint(atoms.values / self.unit) if self.lattice else atoms.values / self.unit
        if len(times) <= _FEW:
            return of_atoms(Atoms(times, atoms.weights), points)
        damped = atoms.weights * np.exp(-damping * times)
        shortfall = _fourier_shortfall(times, damped, period, count) - atoms.weights @ np.expm1(-damping * times)
        return Transform(shortfall, damped @ times - _fourier_shortfall(times, damped * times, period, count))

    def _continuous(self, points: Complexes, period: float) -> Transform:
        """The shortfall is u times the transform of the sf, which needs no density."""
        damping, count = points[0].real, len(points) - 1
        end = min(self._reach / self.unit, FADED / damping)
        panels = int(end * (count / period / 2 + damping / 10)) + 1  # Each spans at most two of the shortest waves.
        require("this time", REMEDY, operations=3e4 * panels, memory=3000 * panels)
        times, weights = (
            part / self.unit for part in survival_rule(self.law, np.linspace(0, end * self.unit, panels + 1))
        )
        weights = weights * np.exp(-damping * times)
        plain, timed = (row.sum() - _fourier_shortfall(times, row, period, count) for row in (weights, weights * times))
        return Transform(points * plain, plain - points * timed)
