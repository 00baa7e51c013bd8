"""SciPy distributions, frozen or new-style, behind one set of names."""

import math
import sys
import warnings
from collections.abc import Mapping
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np

from bulkq.errors import ModelError
from bulkq.numerics.arrays import Floats

_NEW_NAMES = {"sf": "ccdf", "isf": "iccdf", "ppf": "icdf"}


def is_scipy(value: object) -> bool:
    """Whether this is a SciPy distribution. Importing scipy.stats is slow, and needless if nobody has."""
    stats = sys.modules.get("scipy.stats")
    if stats is None:
        return False
    classic = isinstance(getattr(value, "dist", value), stats.rv_continuous | stats.rv_discrete)
    return classic or (hasattr(value, "ccdf") and hasattr(value, "icdf"))


def from_spec(name: str, parameters: Mapping[str, float]) -> Any:
    """The frozen distribution that scipy.stats knows by this name."""
    from scipy import stats

    kinds = stats.rv_continuous, stats.rv_discrete
    if not isinstance(vars(stats).get(str(name)), kinds):
        known = [key for key, value in vars(stats).items() if isinstance(value, kinds)]
        hint = "".join(f"; did you mean {near!r}?" for near in get_close_matches(str(name), known, 1))
        raise ModelError(f"scipy.stats has no distribution {name!r}{hint}")
    family = getattr(stats, name)
    try:
        return family(**parameters)
    except TypeError:
        raise ModelError(
            f"{name} takes the parameters {', '.join(_parameter_names(family))}, but was given "
            f"{', '.join(parameters) or 'none'}"
        ) from None


def _parameter_names(family: Any) -> list[str]:
    shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape.strip()]
    return [*shapes, "loc"] if hasattr(family, "pmf") else [*shapes, "loc", "scale"]


class Foreign:
    """A SciPy distribution on the non-negative numbers."""

    def __init__(self, source: Any, field: str) -> None:
        self.classic = not hasattr(source, "ccdf")
        if self.classic and not hasattr(source, "dist"):
            if source.shapes:
                raise ModelError(f"{field}: give {source.name} its parameters, as {source.name}({source.shapes})")
            source = source()
        self.source = source
        if self.classic:
            self.discrete = hasattr(source.dist, "pmf")
        else:
            self.discrete = any(base.__name__ == "DiscreteDistribution" for base in type(source).__mro__)
        low, high = source.support()
        if np.ndim(low):
            raise ModelError(f"{field} must be one distribution, but its parameters are arrays")
        if math.isnan(low) or math.isnan(high):
            raise ModelError(f"{field}: SciPy rejects the parameters of {self!r}")
        if low < 0:
            raise ModelError(f"{field} can be negative under {self!r}: truncate it at 0, or choose another law")
        self.low, self.high = float(low), float(high)

    @cached_property
    def spec(self) -> tuple[str, dict[str, float]] | None:
        """The name and parameters from which `from_spec` rebuilds it, if there are such."""
        if not self.classic:
            return None
        family: Any = self.source.dist
        name = family.name or ""
        if type(getattr(sys.modules["scipy.stats"], name, None)) is not type(family):
            return None
        given = dict(zip(_parameter_names(family), self.source.args, strict=False)) | self.source.kwds
        if any(np.ndim(value) for value in given.values()):
            return None
        return name, {key: np.asarray(value).item() for key, value in given.items()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Foreign):
            return NotImplemented
        return self.source is other.source or (self.spec is not None and self.spec == other.spec)

    def __hash__(self) -> int:
        return hash((self.low, self.high, self.discrete))

    def __repr__(self) -> str:
        if self.spec is None:
            return self.source.dist.name if self.classic else " ".join(str(self.source).split())
        name, parameters = self.spec
        return f"{name}({', '.join(f'{key}={value:g}' for key, value in parameters.items())})"

    def call(self, name: str, points: Any) -> Floats:
        """A method by its classic name. SciPy warns freely in far tails, where zeros and infinities are right."""
        if self.discrete and not self.classic and name in ("sf", "cdf"):
            points = np.floor(points)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            method = getattr(self.source, name if self.classic else _NEW_NAMES.get(name, name))
            return np.asarray(method(points), dtype=float)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        if self.classic:
            return np.asarray(self.source.rvs(size=count, random_state=generator), dtype=float)
        return np.asarray(self.source.sample(count, rng=generator), dtype=float)

    @cached_property
    def tail_index(self) -> float:
        """Moments of this order and above are infinite.

        SciPy can return a finite number for a divergent moment, so the slope of the far tail decides.
        """
        if self.high < math.inf:
            return math.inf
        if self.discrete:
            points = self.low + np.array([1e8, 1e10, 1e12])
            heights = self.call("logpmf", points)
        else:
            for reach in ([1e20, 1e40, 1e60], [1e7, 1e10, 1e13]):  # The nearer, if the density underflows.
                points = max(float(self.call("ppf", 0.9)), 1e-200) * np.array(reach)
                heights = self.call("logpdf", points)
                if np.isfinite(heights).all():
                    break
        if not np.isfinite(heights).all():
            return math.inf
        near, far = -np.diff(heights) / np.diff(np.log(points))
        return math.inf if far > 1.02 * near else round(float(far) - 1, 3 if self.discrete else 6)

    def moment(self, order: int) -> float:
        if order >= self.tail_index:
            return math.inf
        return float(self.call("moment", order)) if order else 1.0
