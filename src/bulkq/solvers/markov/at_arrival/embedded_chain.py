"""A queue's Markov chain just before each batch arrives, and the choice of a route to batch n.

Equation (M17) of docs/theory/markov.md. One step is an arrival, and then the time that the chain without arrivals
spends in each state before the next.
"""

import math
from collections.abc import Iterator

import numpy as np

from bulkq import progress
from bulkq.chains.generator import ENDLESS, HIGH, LOW, OUT, SHIFT, Chain
from bulkq.chains.gth import Elimination
from bulkq.chains.state_vector import StateVector, Trajectory
from bulkq.chains.transient.limit import Equilibrium
from bulkq.limits import require
from bulkq.numerics.arrays import EPS, NEGLIGIBLE, Floats
from bulkq.solvers.markov import scope
from bulkq.solvers.markov.at_arrival.kernels import Occupancy, push, trim
from bulkq.solvers.markov.at_arrival.lindley import REMEDY, LindleyRecursion
from bulkq.solvers.markov.at_arrival.overload import MatrixPowers
from bulkq.solvers.markov.generator import MoveTable, System, joined, runs
from bulkq.solvers.markov.transient import equilibrium

_STEP_COST = 2e4  # What the interpreter spends on a step, in operations.
_FEWEST_SKIPPED = 300  # The fewest steps that are worth a matrix power.
_CHEAP = 5e7  # Below this many operations stepping is preferred, as it keeps the digits of small probabilities.


def palm_weights(system: System) -> Floats:
    """The rate of batches in each phase, over its mean. An arrival sees each state in this proportion."""
    rates = sum(stream.rates.sum(axis=1) for stream in system.streams)
    return np.tile(rates / (system.queue.arrivals.phase_law @ rates), system.service.phases)


class ArrivalChain:
    """Steps from batch to batch, dropping at most `spare` of the mass each time.

    What is stepped is the mean time spent in each state since the batch before, in units of the mean gap. Times
    `palm_weights`, that is the law that the batch finds.
    """

    def __init__(self, system: System, spare: float) -> None:
        self.system, self.weights, self.spare = system, palm_weights(system), spare
        gap = 1 / system.queue.arrivals.batch_rate
        moves, rates = system.arrival_moves
        self.jumps = Chain(system.phases, moves, rates * (system.rate * gap))  # A
        self._top = int(min(system.capacity + 1, ENDLESS))
        leaving = runs(self.weights, np.arange(system.phases), OUT, 0, self._top, 0)  # Q_0 is left at an arrival.
        quiet = MoveTable(system.quiet_moves.moves, system.quiet_moves.rates * gap)
        self.chain = chain = Chain(system.phases, *joined(quiet, leaving), system.queue.catastrophe_rate * gap)
        self._occupancy = Occupancy(Elimination.of(chain))
        # The arrival phase spends its stationary share of every gap in each phase, and catastrophes keep it.
        self._restart = chain.reset * system.start({0: 1.0}).values[:, 0] if chain.reset else None
        # Mass is weighed by at most the largest weight, and what is dropped would have flowed on at the chain's speed.
        self._trim, self._margin = spare / (4 * self.weights.max() + 4 * chain.speed), chain.extent[0] + 1
        self._rise, self._depth = int(moves[:, SHIFT].max(initial=0)), 32 * self._margin
        long_runs = np.count_nonzero(moves[:, HIGH] - moves[:, LOW] > 1)
        self.level_cost = system.phases * (4 * self._occupancy.entries + 16) + long_runs

    def step(self, mass: StateVector) -> StateVector:
        """(M17), on a window that is deepened until the law ends clear of its bottom."""
        phases, values = self.system.phases, mass.values.T.ravel()
        end = min(mass.end + self._rise, self._top)
        while True:
            bottom = max(mass.base - self._depth, 0) if self._restart is None else 0
            if (end - bottom) * phases > 1e6:
                require("this backlog", REMEDY, states=(end - bottom) * phases)
            flow = np.zeros((end - bottom) * phases)
            push(self.jumps.moves, self.jumps.rates, phases, values, mass.base, flow, bottom)
            if self._restart is not None:
                flow[:phases] += self._restart
            self._occupancy.occupy(flow, bottom * phases)
            low, high = trim(flow, self.weights, self._trim)
            if not bottom or (low >= self._margin and flow[low * phases : high * phases].any()):
                self._depth = max(self._depth - low // 4, 32 * self._margin) if bottom else self._depth
                return StateVector(bottom + low, flow[low * phases : high * phases].reshape(-1, phases).T)
            self._depth *= 2

    def distance(self, one: StateVector, other: StateVector) -> float:
        """Twice the distance in total variation between the laws that two batches find."""
        return float(self.weights @ np.abs(one.plus(other, -1.0).values).sum(axis=1))

    def cycle(self, mass: StateVector, age: int, limit: Equilibrium, budget: float) -> tuple[list[StateVector], float]:
        """The laws that repeat for ever from that of batch `age`, if any do yet, and their error."""
        rule, laws = self.system.queue.rule, [mass]
        # A server that gathers customers counts them off in turn, so its laws may have a cycle and no limit.
        gathering = rule.min > 1
        for _ in range(min(rule.max * self.system.arrival_phases, age // 8) if gathering else 1):
            laws.append(self.step(laws[-1]))
            change = self.distance(laws[-1], mass)
            # As a margin, a change at the level of rounding is taken to go on for a 16th of the steps so far.
            if gathering and change <= 64 * EPS and change * age / 16 <= budget:
                return laws[:-1], change * age / 16
        if change > budget or (settled := limit.attempt()) is None:
            return [], 0.0
        law, error = settled
        error += self.distance(law, mass) / 2
        return ([law], error) if error <= budget / 2 else ([], 0.0)


def _overloaded(system: System) -> bool:
    """Whether the queue grows without end, in few enough phases for powers of a dense matrix."""
    return system.queue.load > 1 and system.phases <= 100 and scope.OVERLOAD.takes(system.queue)


def _forecast(system: System, mass: StateVector, numbers: Floats) -> tuple[float, float]:
    """By diffusion, about how many steps come before another route or the limit, and how many levels each covers."""
    queue, law = system.queue, system.queue.law()
    size = queue.arrivals.sizes.mean
    square = max(float(stream.pmf @ np.arange(len(stream.pmf)) ** 2.0) for stream in system.streams)
    served = size / queue.load
    drift = size - served
    variance = square - size**2 + served**2 + served * queue.rule.max * (law.moment(2) / law.mean**2 - 1)
    room = math.inf if queue.buffer is None else queue.buffer + system.boundary
    horizons = [float(numbers[-1]), 8 * room**2 / variance + 200]
    if drift > 0 and _overloaded(system):
        unskipped = np.minimum(np.diff(numbers), _FEWEST_SKIPPED).sum()
        horizons.append(70 * variance / drift**2 + system.boundary / drift + unskipped + 30)
    if queue.catastrophe_rate:
        horizons.append(30 * queue.arrivals.batch_rate / queue.catastrophe_rate + 30)
    if system.impatience:
        horizons.append(30 * queue.arrivals.batch_rate / system.impatience + 50 * system.boundary + 30)
    if drift < 0 or (drift > 0 and room < math.inf and not system.cut):
        horizons.append(50 * variance / drift**2 + (mass.end if drift < 0 else room) / abs(drift) + 30)
    steps = min(horizons)
    width = 12 * math.sqrt(variance * steps) + mass.end - mass.base + system.pmf_length
    if queue.catastrophe_rate:
        width += mass.end + max(drift, 0) * steps
    elif drift < 0:
        width = min(width, 2 * mass.end + 25 * variance / -drift)
    return steps, min(width, room + 1)


def _stepped(arrivals: ArrivalChain, mass: StateVector, numbers: Floats, budget: float) -> Iterator[Trajectory]:
    """Step to each of these batches, until the laws repeat or, in overload, matrix powers can take over."""
    limit, done, next_look, spent = equilibrium(arrivals.system, budget / 1e6, mass), 0, 32, 0.0
    cycle: list[StateVector] = []
    powers, escaped, skipped, extra, cycle_error = None, False, 0, 0.0, 0.0
    if _overloaded(arrivals.system) and numbers[-1] > _FEWEST_SKIPPED:
        powers = MatrixPowers(arrivals.chain, arrivals.jumps, arrivals.weights)
    for number in map(int, numbers):
        while done < number and not cycle:
            if powers and escaped and number - done > _FEWEST_SKIPPED:
                mass, error = powers.advance(mass, number - done)
                done, skipped, extra, next_look = number, skipped + number - done, extra + error, number + 32
                break
            mass, done = arrivals.step(mass), done + 1
            spent += _STEP_COST + arrivals.level_cost * mass.values.shape[1]
            if done == next_look:
                require("following this many batches", REMEDY, operations=spent)
                progress.report("following the queue from batch to batch", done / numbers[-1])
                next_look += (done - skipped) // 8
                if powers and not escaped and (chance := powers.returning(mass)) < budget / 1e4:
                    escaped, extra = True, chance
                if numbers[-1] > 2 * done and limit.in_reach:
                    cycle, cycle_error = arrivals.cycle(mass, done, limit, budget)
        steps = done - skipped
        # Rounding: a part that adds at random, a bias of half a unit a step, and the sum that normalises the law.
        rounding = EPS * (16 + 16 * math.sqrt(steps) + steps / 2 + math.sqrt(mass.values.size))
        error = extra + steps * arrivals.spare + rounding
        yield _block(cycle[(number - done) % len(cycle)] if cycle else mass, arrivals.weights, error + cycle_error)


def _block(mass: StateVector, weights: Floats, error: float) -> Trajectory:
    return Trajectory(mass.base, (mass.values * weights[:, None])[None], error)


def found(system: System, start: StateVector, numbers: Floats, budget: float) -> Iterator[Trajectory]:
    """The law that each of these batches finds, in ascending order, when batch 0 meets `start`."""
    if not numbers[-1]:
        yield _block(start, palm_weights(system), 4 * EPS)
        return
    steps, width = _forecast(system, start, numbers)
    spare = NEGLIGIBLE if numbers[-1] <= 200 and width < 1e4 else budget / (1e3 * min(float(numbers[-1]), 1e8))
    system.require_room()
    if not (lindley := LindleyRecursion.takes(system.queue)):
        # The least that it can cost, before any moves are listed.
        require("following this many batches", REMEDY, operations=steps * (_STEP_COST + 16 * width * system.phases))
    arrivals = ArrivalChain(system, spare)
    cost = steps * (_STEP_COST + width * arrivals.level_cost)
    skips = _overloaded(system) and numbers[-1] > 10 * _FEWEST_SKIPPED * len(numbers)
    if lindley and (skips or cost > max(_CHEAP, len(numbers) * (5e6 + 3e3 * width * system.phases))):
        yield from LindleyRecursion(system, start, budget).blocks(numbers)
        return
    require("following this many batches", REMEDY, operations=cost, states=width * system.phases)
    yield from _stepped(arrivals, start, numbers, budget)
