"""Power series cut off after a few terms, as arrays of coefficients. A result is as long as the first argument."""

import numpy as np

from bulkq.numerics.arrays import Floats


def times(first: Floats, second: Floats) -> Floats:
    return np.convolve(first, second)[: len(first)]


def over(top: Floats, bottom: Floats) -> Floats:
    out = np.zeros(len(top))
    for n in range(len(top)):
        out[n] = (top[n] - out[:n] @ bottom[n:0:-1]) / bottom[0]
    return out


def log(values: Floats) -> Floats:
    """Of a series that starts with 1."""
    degrees = np.arange(1, len(values))
    return np.append(0.0, over(values[1:] * degrees, values) / degrees)


def compose(outer: Floats, inner: Floats) -> Floats:
    """`outer` of a series that starts with 0."""
    out = np.zeros(len(outer))
    for coefficient in outer[::-1]:
        out = times(out, inner)
        out[0] += coefficient
    return out
