"""A fixed service time on several servers, against routes that share nothing with the method."""

import math
import pickle
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import linalg, stats

import bulkq as bq

UNIT = bq.Deterministic(1)
BY_SIZE = bq.MarkovArrivals([[-1.9, 0.3], [0.2, -0.6]], {1: [[1.0, 0.1], [0, 0.3]], 5: [[0.1, 0.4], [0.1, 0]]})
COUNTS = ("number", "waiting", "at_service_start")


def bursty(rate, batch=1):
    return bq.MarkovArrivals([[-1.5 * rate - 1, 1], [1, -0.5 * rate - 1]], np.diag([1.5, 0.5]) * rate, batch)


def erlang(phases, rate, batch=1):
    d0, d1 = np.eye(phases, k=1) - np.eye(phases), np.eye(phases, k=1 - phases)
    return bq.MarkovArrivals(d0 * rate * phases, d1 * rate * phases, batch)


def test_four_workers_with_a_fixed_time():
    result = bq.steady(bq.Queue(bq.Poisson(30), bq.Deterministic(0.1), 4))
    assert result.method == result.wait.method == "crommelin"
    assert (result.wait.mean(), result.wait.ppf(0.99)) == pytest.approx((0.0266, 0.186), rel=0.01)


@pytest.mark.parametrize(("rate", "servers"), [(3, 4), (1.9, 2), (1e-6, 2), (10, 100), (900, 1000), (990, 1000)])
def test_pollaczek_s_series_for_the_mean_wait_and_the_chance_of_none(rate, servers):
    """Spitzer's identity, with S_n the arrivals in n services: E L = Σ E (S_n − nc)⁺ / n, and so on."""
    n = np.arange(1, 40_000)
    reached = stats.poisson.sf(n * servers - 1, n * rate)
    excess = n * rate * reached - n * servers * stats.poisson.sf(n * servers, n * rate)
    result = bq.steady(bq.Queue(bq.Poisson(rate), UNIT, servers))
    assert result.wait.mean() == pytest.approx((excess / n).sum() / rate, rel=1e-8, abs=0)
    assert result.wait.sf(0) == pytest.approx(-math.expm1(-(reached / n).sum()), rel=1e-9, abs=0)


@pytest.mark.parametrize(("rate", "servers"), [(3, 4), (1.98, 2), (6.93, 7)])
def test_the_error_covers_the_gap_to_crommelin_s_own_formula(rate, servers):
    """His alternating sum for the wait, with the first probabilities from the roots of z^c = exp(λ (z − 1))."""
    result, times = bq.steady(bq.Queue(bq.Poisson(rate), UNIT, servers)), [0, 0.3, 1, 1.7, 4.25, 30.5]
    with mpmath.workdps(150):
        load, polynomial = mpmath.mpf(rate) / servers, np.array([mpmath.mpf(servers) - rate])
        for turn in mpmath.unitroots(servers)[1:]:
            root = -mpmath.lambertw(-load * mpmath.exp(-load) * turn) / load
            polynomial = np.convolve(polynomial, [-root / (1 - root), 1 / (1 - root)])
        below = [term.real for term in polynomial]  # P(N ≤ n) for n < c

        def term(time, back, count):
            mean = rate * (back - mpmath.mpf(time))
            return mpmath.exp(-mean) * mean**count / mpmath.factorial(count)

        cdf = [
            sum(p * term(t, k, (k + 1) * servers - 1 - n) for k in range(int(t) + 1) for n, p in enumerate(below))
            for t in times
        ]
    assert np.abs(result.number.cdf(range(servers)) - np.array(below, float)).max() <= result.number.error < 1e-12
    assert np.abs(result.wait.cdf(times) - np.array(cdf, float)).max() <= result.wait.error < 1e-12


@pytest.mark.parametrize(("arrivals", "servers"), [(BY_SIZE, 4), (erlang(3, 1.1), 2), (bq.Poisson(0.3, 4), 2)])
def test_the_error_covers_the_gap_to_a_dense_chain(arrivals, servers):
    levels, phases = 200, len(arrivals.hidden)
    generator = np.kron(np.eye(levels), arrivals.hidden)
    for rates, sizes in arrivals.streams:
        generator += np.kron(np.eye(levels)[np.minimum(np.arange(levels) + sizes.fixed, levels - 1)], rates)
    generator -= np.diag(generator.sum(axis=1))
    served = np.kron(np.eye(levels)[np.maximum(np.arange(levels) - servers, 0)], np.eye(phases))
    step = served @ linalg.expm(generator)
    for _ in range(11):
        step = step @ step
    number = (step[0] / step[0].sum()).reshape(levels, phases).sum(axis=1)
    result = bq.steady(bq.Queue(arrivals, UNIT, servers))
    assert np.abs(result.number.cdf(range(levels)) - np.cumsum(number)).max() <= result.number.error
    assert np.abs(result.waiting.cdf(range(50)) - np.cumsum(number)[servers:][:50]).max() <= result.waiting.error


@pytest.mark.parametrize(
    "arrivals",
    [BY_SIZE, erlang(4, 3), bq.Poisson(1, {0: 1, 2: 2, 7: 1}), bq.Poisson(0.3, stats.geom(0.1))],
    ids=["by size", "erlang", "table", "geometric"],
)
def test_one_server_is_as_in_the_embedded_chain(arrivals):
    queue = bq.Queue(arrivals, bq.Deterministic(0.25))
    found, known = bq.steady(queue, method="crommelin"), bq.steady(queue)
    assert (known.method, known.fields) == ("embedded", found.fields)
    for name in found.fields:
        ours, theirs = getattr(found, name), getattr(known, name)
        if isinstance(ours, float):
            assert ours == pytest.approx(theirs), name
            continue
        points = np.arange(60) * (1 if ours.discrete else 0.125)
        assert np.abs(ours.sf(points) - theirs.sf(points)).max() <= ours.error + theirs.error, name
        assert [ours.moment(r) for r in (1, 2, 3)] == pytest.approx([theirs.moment(r) for r in (1, 2, 3)]), name


@pytest.mark.parametrize(
    ("arrivals", "servers"),
    [(BY_SIZE, 3), (erlang(6, 4.2), 5), (erlang(6, 0.6, 4), 3), (bq.Poisson(1.2, stats.geom(0.2)), 8)],
)
def test_against_the_simulator(arrivals, servers):
    queue = bq.Queue(arrivals, UNIT, servers)
    exact, simulated = bq.steady(queue), bq.simulate(queue, 400_000, 7)
    for field in (*COUNTS, "wait", "batch_wait", "sojourn"):
        law = getattr(exact, field)
        for name, value in {"mean": law.mean(), "median": law.median(), "p99": law.ppf(0.99)}.items():
            low, high = getattr(simulated, field).interval(name, confidence=0.99999)
            assert low * (1 - 1e-9) <= value <= high * (1 + 1e-9), (field, name)


@pytest.mark.parametrize(("arrivals", "servers"), [(bursty(99), 100), (bursty(20), 100), (erlang(12, 3, 4), 16)])
def test_the_free_walk_agrees_with_eliminating_every_level(arrivals, servers):
    found = bq.steady(bq.Queue(arrivals, UNIT, servers)).number
    known = bq.steady(bq.Queue(arrivals, UNIT, batching=bq.Batching(servers, min=0))).at_service_start
    counts = np.flatnonzero(known.pmf(np.arange(10_000)) > 1e-100)
    assert np.abs(found.sf(counts) - known.sf(counts)).max() <= found.error
    np.testing.assert_allclose(found.pmf(counts), known.pmf(counts), rtol=1e-9)


def test_erlang_gaps_give_the_same_with_and_without_their_phases():
    ring = erlang(5, 2.7)
    by_size = bq.MarkovArrivals(ring.d0, {1: np.array(ring.d1) * (1 - 1e-14), 2: np.array(ring.d1) * 1e-14})
    found, known = (bq.steady(bq.Queue(arrivals, UNIT, 3)) for arrivals in (ring, by_size))
    for name in (*COUNTS, "wait"):
        ours, theirs = getattr(found, name), getattr(known, name)
        points = np.arange(12) * (1 if ours.discrete else 0.3)
        assert [*ours.sf(points), ours.var()] == pytest.approx([*theirs.sf(points), theirs.var()], rel=1e-8), name


@pytest.mark.parametrize(
    ("arrivals", "servers"),
    [(bursty(495), 500), (erlang(30, 990), 1000), (bq.Poisson(495, {1: 1, 3: 1}), 1000), (bq.Poisson(0.33, 6), 2)],
)
def test_little_s_law_holds_for_the_whole_distribution_at_a_load_of_99_percent(arrivals, servers):
    result = bq.steady(bq.Queue(arrivals, UNIT, servers))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    edges = np.append(np.linspace(0, 1, 200, endpoint=False) ** 3, np.arange(1, result.wait.isf(1e-13) + 2))
    times = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    areas = result.wait.sf(times) * np.diff(edges)[:, None] * weights / 2
    assert areas.sum() * result.throughput == pytest.approx(result.waiting.mean(), rel=1e-7)
    assert (2 * times * areas).sum() == pytest.approx(result.wait.moment(2), rel=1e-7)
    assert result.number.mean() - result.waiting.mean() == pytest.approx(0.99 * servers, rel=1e-11)


def test_batches_bring_atoms_at_multiples_of_the_service_time():
    """Batches of 7 nearly always find 2 idle servers, and start at 0, 0, D, D, 2D, 2D and 3D."""
    result = bq.steady(bq.Queue(bq.Poisson(1e-7, 7), bq.Deterministic(0.1), 2))
    steps = pytest.approx(np.array([2, 2, 4, 4, 6, 7]) / 7, abs=1e-6)
    assert result.wait.cdf([0, 0.0999, 0.1, 0.1999, 0.2, 0.3]) == steps
    assert result.sojourn.cdf([0.1, 0.1999, 0.2, 0.2999, 0.3, 0.4]) == steps
    assert result.wait.ppf([0.2, 0.5, 0.8, 0.9]).tolist() == [0, 0.1, 0.2, 0.3]
    assert (result.sojourn.cdf(0.0999), result.sojourn.pdf(0.05), result.wait.sf(1e300)) == (0, 0, 0)


def test_the_density_is_the_slope_between_the_atoms():
    result, times = bq.steady(bq.Queue(BY_SIZE, UNIT, 3)), np.array([1.2, 1.9, 2.5, 400.3])
    for law in result.wait, result.batch_wait, result.sojourn:
        np.testing.assert_allclose(law.pdf(times), (law.sf(times - 1e-5) - law.sf(times + 1e-5)) / 2e-5, rtol=1e-6)


def test_a_power_tail_on_one_server_is_as_by_pollaczek_and_khinchine():
    queue, times = bq.Queue(bq.Poisson(0.5, stats.zipf(4.5)), UNIT), [0, 0.5, 3, 20.5, 150]
    found, known = bq.steady(queue, method="crommelin"), bq.steady(queue, method="pollaczek-khinchine")
    for ours, theirs in (found.wait, known.wait), (found.batch_wait, known.batch_wait):
        assert np.abs(ours.sf(times) - theirs.sf(times)).max() <= ours.error + theirs.error
        assert [ours.moment(r) for r in (1, 2, 3)] == pytest.approx([theirs.mean(), theirs.moment(2), math.inf])


@pytest.mark.parametrize("process", [bq.Poisson, bursty])
def test_a_power_tail_is_the_limit_of_its_cuts(process):
    """A table is summed whole, while the moments under a power tail come from identities."""
    sizes, counts = stats.zipf(7.5), np.arange(1, 400)
    table = dict(zip(counts.tolist(), sizes.pmf(counts), strict=True))
    found, cut = (bq.steady(bq.Queue(process(2.2, batch), UNIT, 3)) for batch in (sizes, table))
    for name in (*COUNTS, "wait", "batch_wait", "sojourn"):
        ours, theirs = getattr(found, name), getattr(cut, name)
        assert np.abs(ours.sf(np.arange(30)) - theirs.sf(np.arange(30))).max() <= ours.error + 1e-13, name
        assert (ours.mean(), ours.moment(2)) == pytest.approx((theirs.mean(), theirs.moment(2)), rel=1e-7), name
        assert ours.moment(6) == math.inf


def test_a_long_tail_needs_only_the_jumps_of_one_service():
    queue = bq.Queue(bq.Poisson(20, stats.zipf(4.5)), UNIT, 100)
    with bq.allow(operations=2e10):
        number = bq.steady(queue).number
    assert number.cdf(np.arange(100)).sum() == pytest.approx(100 * (1 - queue.load), rel=1e-10)  # The idle servers


def test_a_long_tail_pickles_and_reads_the_same_in_any_order():
    queue = bq.Queue(bq.Poisson(2, stats.zipf(3.5)), UNIT, 4)
    first, second = bq.steady(queue).sojourn, pickle.loads(pickle.dumps(bq.steady(queue).sojourn))
    far, error, near = first.sf(100), first.error, first.sf(2.5)
    assert (second.sf(2.5), second.error, second.sf(100)) == (near, error, far)
    assert first.mean() < first.var() == math.inf


@pytest.mark.parametrize("arrivals", [bq.Poisson(10), bursty(10), erlang(3, 10)])
def test_far_more_servers_than_are_needed(arrivals):
    result = bq.steady(bq.Queue(arrivals, UNIT, 10**9))
    assert result.number.mean() == pytest.approx(10)
    assert (result.wait.sf(0), result.sojourn.ppf(0.99), result.sojourn.std(), result.waiting.mean()) == (0, 1, 0, 0)


@pytest.mark.parametrize("law", [bq.Empirical([2, 2, 5], [1, 1, 0]), stats.randint(2, 3), bq.BySize({1: 2.0})])
def test_any_law_with_one_atom_is_fixed(law):
    queue = bq.Queue(bq.Poisson(1), bq.Deterministic(2), 3)
    assert bq.steady(replace(queue, service=law)).wait.ppf(0.9) == bq.steady(queue).wait.ppf(0.9)


@pytest.mark.parametrize(
    "change", [{"service": bq.Empirical([1, 1.001])}, {"buffer": 3}, {"batching": bq.Batching(2)}, {"patience": 1}]
)
def test_what_breaks_the_rotation_is_refused(change):
    with pytest.raises(bq.UnsupportedError):
        bq.steady(replace(bq.Queue(bq.Poisson(1), UNIT, 3), **change), method="crommelin")


def test_the_fewest_servers():
    queue = bq.Queue(bq.Poisson(30), bq.Deterministic(0.1))
    assert bq.size(queue, "servers", "wait.p99 <= 0.19").value == 4
    assert bq.size(queue, "servers", "wait.p99 <= 0.18").value == 5
