"""The distributions in results behave as SciPy's do."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bulkq as bq
from bulkq.results.counts import Counts, GrowingCounts

MM1 = bq.Queue(bq.Poisson(0.7), bq.Exponential(mean=1))
GEOMETRIC = stats.geom(0.3, loc=-1)
TIMES = np.array([2, 0.5, 7])
LEVELS = [1e-6, 0.1, 0.5, 0.9, 0.99, 0.999999]


@pytest.fixture(scope="module", params=["M/M/1", "geometric tail", "growing"])
def law(request):
    if request.param == "M/M/1":
        return bq.steady(MM1).number
    if request.param == "geometric tail":
        return Counts(GEOMETRIC.pmf(np.arange(6)), 1e-14, decay=math.log(0.7), period=2)
    return GrowingCounts(lambda n: (GEOMETRIC.pmf(np.arange(n)), 1e-15), GEOMETRIC.moment, 1e-13)


@pytest.fixture(scope="module")
def course():
    """So many servers that nobody waits: from empty, the number is Poisson at every time."""
    return bq.transient(bq.Queue(bq.Poisson(5), bq.Exponential(mean=1), servers=100), TIMES).number


@pytest.mark.parametrize("name", ["pmf", "cdf", "sf"])
def test_probabilities(law, name):
    points = [-math.inf, -1, -0.5, 0, 1, 2.5, 5, 6, 7, 40, 1e6, 1e300]
    assert_allclose(getattr(law, name)(points), getattr(GEOMETRIC, name)(points), rtol=0, atol=law.error + 1e-15)
    assert getattr(law, name)(math.inf) == (name == "cdf")


def test_quantiles(law):
    assert_array_equal(law.ppf(LEVELS), GEOMETRIC.ppf(LEVELS))
    assert_array_equal(law.isf(LEVELS), GEOMETRIC.isf(LEVELS))
    assert (law.ppf(0), law.median(), law.ppf(1)) == (0, 1, math.inf)


def test_moments(law):
    for name in ("mean", "var", "std"):
        assert getattr(law, name)() == pytest.approx(getattr(GEOMETRIC, name)(), rel=1e-8)
    assert law.moment(3) == pytest.approx(GEOMETRIC.moment(3), rel=1e-7)


@pytest.mark.parametrize("name", ["pmf", "cdf", "sf", "ppf", "isf"])
def test_shapes(law, course, name):
    assert isinstance(getattr(law, name)(0.5), float)
    for shape in [(), (0,), (4,), (2, 5)]:
        assert np.shape(getattr(law, name)(np.full(shape, 0.5))) == shape
        assert getattr(course, name)(np.full(shape, 0.5)).shape == (3, *shape)


def test_time_is_the_first_axis(course):
    means = -5 * np.expm1(-TIMES)
    exact, counts = stats.poisson(means[:, None]), np.arange(-1, 40)
    for name in ("pmf", "cdf", "sf"):
        assert_allclose(getattr(course, name)(counts), getattr(exact, name)(counts), rtol=0, atol=course.error + 1e-15)
    assert_array_equal(course.ppf(LEVELS), exact.ppf(LEVELS))
    assert_allclose([course.mean(), course.var()], [means, means], rtol=1e-8)
    assert course[1].mean() == pytest.approx(means[1])


def test_one_time_has_no_axis():
    assert bq.transient(MM1, 3).number.pmf([0, 1]).shape == (2,)


@pytest.mark.parametrize(
    ("name", "argument"), [("ppf", 99), ("isf", -1), ("cdf", math.nan), ("pmf", "x"), ("moment", 0.5)]
)
def test_bad_arguments(law, course, name, argument):
    for distribution in (law, course):
        with pytest.raises(bq.ModelError):
            getattr(distribution, name)(argument)


def test_plots_draw_the_numbers(law, course):
    left, right = Figure().subplots(2)
    assert law.plot(left) is left
    assert_allclose(left.patches[0].get_data().values[:5], GEOMETRIC.pmf(range(5)), atol=1e-10)
    times, means = course.plot(right).lines[0].get_data()
    assert_array_equal(times, np.sort(TIMES))
    assert_allclose(means, -5 * np.expm1(-times), rtol=1e-8)


def test_a_level_on_the_atom_at_zero_gives_zero():
    queue = bq.Queue(bq.Poisson(5, batch=32), bq.Deterministic(0.1), batching=bq.Batching(50, split=False))
    wait = bq.steady(queue).wait  # Half of all requests find the server idle.
    assert wait.median() == 0 < wait.ppf(0.5 + 1e-9)
