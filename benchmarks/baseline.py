"""The peers: plain uniformization on a CSR matrix, and SciPy's `expm_multiply`. Both are told the states to keep."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply


def _transposed(sources: list, targets: list, rates: list) -> sparse.spmatrix:
    moves = sparse.csr_matrix((np.concatenate(rates), (np.concatenate(targets), np.concatenate(sources))))
    moves.resize((max(moves.shape),) * 2)
    return (moves - sparse.diags(np.asarray(moves.sum(axis=0)).ravel())).tocsr()


def generator(rate: float, batch: Mapping[int, float], states: int, servers: int = 1) -> sparse.spmatrix:
    """The transposed generator of the number present, for exponential servers of rate 1."""
    levels = np.arange(states)
    targets = [np.maximum(levels - 1, 0), *(np.minimum(levels + size, states - 1) for size in batch)]
    rates = [np.minimum(levels, servers), *(np.full(states, rate * weight) for weight in batch.values())]
    return _transposed([levels] * len(rates), targets, rates)


def bulk_generator(rate: float, seats: int, states: int) -> sparse.spmatrix:
    """The same for single arrivals at one server of batches. A state is `number * (seats + 1) + in service`."""
    number, serving = np.divmod(np.arange(states * (seats + 1)), seats + 1)
    real = (serving <= number) & ((serving > 0) | (number == 0))
    number, serving = number[real], serving[real]
    arrival = np.minimum(number + 1, states - 1) * (seats + 1) + np.maximum(serving, 1)
    departure = (number - serving) * (seats + 1) + np.minimum(number - serving, seats)
    source = number * (seats + 1) + serving
    return _transposed([source, source], [arrival, departure], [np.full(len(source), rate), np.minimum(serving, 1.0)])


def uniformization(matrix: sparse.spmatrix, initial: int, times: np.ndarray) -> np.ndarray:
    """The law on an even grid from 0, stepping from one grid time to the next."""
    speed = -matrix.diagonal().min()
    step = (sparse.identity(matrix.shape[0]) + matrix / speed).tocsr()
    mean = speed * (times[1] - times[0])
    first, last = (int(end) for end in stats.poisson.ppf([1e-13, 1 - 1e-13], mean))
    weights = stats.poisson.pmf(np.arange(last + 1), mean)
    weights /= weights[first:].sum()
    laws = np.zeros((len(times), matrix.shape[0]))
    laws[0, initial] = 1
    for row in range(1, len(times)):
        vector = laws[row - 1]
        for count, weight in enumerate(weights):
            if count >= first:
                laws[row] += weight * vector
            vector = step @ vector
    return laws


def scipy_exponential(matrix: sparse.spmatrix, initial: int, times: np.ndarray) -> np.ndarray:
    start = np.eye(1, matrix.shape[0], initial)[0]
    return expm_multiply(matrix, start, start=0, stop=times[-1], num=len(times))
