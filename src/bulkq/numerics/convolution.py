"""Convolutions."""

import numpy as np

from bulkq.numerics.arrays import Floats

_DIRECT = 1e9  # Products that are still worth summing one by one, which keeps the digits of small values.


def fast_length(count: int) -> int:
    """A length of at least `count` that the FFT handles well."""
    return min(base << max(-(-count // base) - 1, 0).bit_length() for base in (1, 3, 5, 9, 15))


def by_fft(first: Floats, second: Floats, count: int | None = None) -> Floats:
    """The first `count` terms of the convolution along the last axis, to an absolute accuracy."""
    first, second = first[..., :count], second[..., :count]
    total = first.shape[-1] + second.shape[-1] - 1
    length = fast_length(total)
    return np.fft.irfft(np.fft.rfft(first, length) * np.fft.rfft(second, length), length)[
        ..., : min(count or total, total)
    ]


def convolve(first: Floats, second: Floats, tilt: float = 0.0) -> Floats:
    """The convolution of two laws. If they are long, only a tail that falls like exp(-`tilt` * k) keeps its digits."""
    out = np.zeros(len(first) + len(second) - 1)
    held = [np.flatnonzero(values > 1e-150) for values in (first, second)]
    if not (len(held[0]) and len(held[1])):
        return out
    first, second = (values[kept[0] : kept[-1] + 1] for values, kept in zip((first, second), held, strict=True))
    part = out[held[0][0] + held[1][0] :][: len(first) + len(second) - 1]
    if len(first) * len(second) <= _DIRECT:
        part += np.convolve(first, second)
        return out
    noise = np.full(len(part), np.inf)
    for slope in {0.0, tilt}:
        logs = [np.log(np.maximum(values, 1e-300)) + slope * np.arange(len(values)) for values in (first, second)]
        scaled = [np.exp(values - values.max()) for values in logs]
        scale = logs[0].max() + logs[1].max() - slope * np.arange(len(part))
        product = by_fft(*scaled)
        better = scale + np.log(product.max()) < noise
        noise[better] = scale[better] + np.log(product.max())
        part[better] = np.where(product > 1e-15 * product.max(), product, 0.0)[better] * np.exp(scale[better])
    return out


def reciprocal(values: Floats) -> Floats:
    """The terms of one over this power series, by Newton's iteration."""
    inverse = 1 / values[:1]
    while len(inverse) < len(values):
        count = min(2 * len(inverse), len(values))
        excess = by_fft(values, inverse, count)[len(inverse) :]
        inverse = np.append(inverse, -by_fft(inverse, excess, len(excess)))
    return inverse
