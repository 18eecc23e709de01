"""Initial densities against their closed forms, in any units and on any grid."""

import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import spmjax as spm
from spmjax._language.parameters import as_arrays
from spmjax._language.system import System
from spmjax._results.distribution import Cells
from spmjax._schemes.cohort.seeding import seeded
from spmjax._schemes.initial.density import InitialDensity, initial_numbers
from spmjax._schemes.initial.reference import initial_reference

INF = np.inf
STEPS = jnp.arange(1.0, 51)
# The bounds, the density given a parameter `a` of 1, its integral and its mean.
CASES = {
    "power law": ((1e-3, 1e4), lambda x, a: x ** (-2 * a), 1e3 - 1e-4, np.log(1e7) / (1e3 - 1e-4)),
    "larvae": ((1e-3, 1e4), lambda x, a: norm.pdf(x, 0.1 * a, 0.01), 1, 0.1),
    "needle on a floor": ((0, 100), lambda x, a: 0.01 + norm.pdf(x, 37 * a, 1e-6), 2, 43.5),
    "narrow gamma": ((0, INF), lambda x, a: jax.scipy.stats.gamma.pdf(x, 1e5 * a), 1, 1e5),
    "lognormal": ((0, INF), lambda x, a: norm.pdf(jnp.log(x), a, 1e-5) / x, 1, np.e),
    "two poles": ((0, 1), lambda x, a: (x * (1 - x)) ** (-a / 2), np.pi, 0.5),
    "pole inside": ((-1, 3), lambda x, a: jnp.abs(x - 1) ** (-a / 2), 4 * 2**0.5, 1),
    "long tail": ((1, INF), lambda x, a: 2 * x ** (-3 * a), 1, 2),
    "narrow box": ((-INF, INF), lambda x, a: 1.0 * (abs(x + 7 * a) < 1e-4), 2e-4, -7),
    "table": ((0, 50), lambda x, a: STEPS[x.astype(int)] ** a, 1275, 42925 / 1275 - 0.5),
}


def model_of(density, *bounds):
    axes = dict(zip("xyz", bounds, strict=False))
    return spm.Model({"u": spm.Population(axes, initial=lambda x, c: density(x, c.p["a"]))})


def at_start(model, function):
    def compute(a):
        system = System(model, {"a": a})
        return function(system, system.start(0.0)[1])

    return compute


def moments(system, c):
    cohorts = seeded(system, "u", 32, c)
    total = cohorts.numbers.sum()
    return total, jnp.sum(cohorts.numbers * cohorts.x[0]) / total


@pytest.mark.parametrize("name", CASES)
def test_the_host_integrates_hard_densities(name):
    bounds, density, total, _ = CASES[name]
    found = initial_reference(System(model_of(density, bounds), as_arrays({"a": 1.0})), "u", 0)
    assert found.total == pytest.approx(total, rel=1e-6) and found.error < 1e-6 * total


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_cohorts_start_with_the_number_and_mean_of_hard_densities(name):
    bounds, density, *right = CASES[name]
    found = jax.jit(at_start(model_of(density, bounds), moments))(1.0)
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_an_unbounded_axis_takes_any_units(dtype, rtol):
    model = model_of(lambda x, a: (x / a) ** 2 * jnp.exp(-x / a) / (2 * a), (0, INF))
    start = jax.jit(at_start(model, moments))
    for unit in 1e-15, 1e-9, 1.0, 1e12:
        np.testing.assert_allclose(start(dtype(unit)), [1, 3 * unit], rtol=rtol)


def test_coarse_cells_get_their_exact_numbers():
    edges = np.linspace(1e-3, 1e4, 5)
    model = model_of(lambda x, a: a * x**-2.0, (1e-3, 1e4))
    found = at_start(model, lambda system, c: initial_numbers(system, "u", [edges], c))
    np.testing.assert_allclose(jax.jit(found)(3.0), -3 * np.diff(1 / edges), rtol=1e-6)


@pytest.mark.parametrize("moving", [False, True])
def test_derivatives_follow_a_jump_that_lies_on_an_edge(moving):
    model = model_of(lambda x, a: jnp.where(x < a, x, 0) * (2 * x < 2 * a), (0, 1))

    def numbers(system, c):
        middle = system.params["a"] if moving else 0.1 + 0.2
        return initial_numbers(system, "u", [jnp.array([0, middle, 1])], c)

    slopes = jax.jacfwd(at_start(model, numbers))
    first, second = jax.jit(lambda a: jax.jvp(slopes, (a,), (1.0,)))(0.3)
    np.testing.assert_allclose([first.sum(), second.sum()], [0.3, 1], rtol=1e-9)
    assert first[0 if moving else 1] == pytest.approx(0.3)


def test_derivatives_hold_where_an_unbounded_density_ends_and_where_it_is_zero():
    box = lambda x, a: a[0] * jnp.where((x > a[1]) & (x < a[2]), x, 0)
    total = at_start(model_of(box, (-INF, INF)), lambda *start: moments(*start)[0])
    slopes = jax.jit(jax.grad(total))
    np.testing.assert_allclose(slopes(np.array([2.0, 5, 7])), [12, -10, 14], rtol=1e-9)
    np.testing.assert_allclose(slopes(np.array([0.0, 5, 7])), [12, 0, 0], rtol=1e-9)


def test_the_host_gives_quantiles_and_owns_up_to_an_infinite_total():
    params = as_arrays({"a": 1e-12})
    ridge = lambda x, a: norm.pdf(x[0], 5 * a, a / 10) * norm.pdf(x[1], x[0] / a, 0.05)
    found = initial_reference(System(model_of(ridge, (0, INF), (0, 10)), params), "u", 0)
    assert found.total == pytest.approx(1, rel=1e-6)
    right = stats.norm.ppf([0.1, 0.9], 5, np.hypot(0.1, 0.05))
    np.testing.assert_allclose(found.quantiles(1, [0.1, 0.9]), right, rtol=1e-4)
    endless = initial_reference(System(model_of(lambda x, a: a + 0 * x, (0, INF)), params), "u", 0)
    assert endless.error > endless.total / 2


@pytest.mark.slow
def test_three_axes_in_different_units_keep_their_total():
    def density(x, a):
        return norm.pdf(x[0], a, a / 100) * jnp.exp(-x[1] / 1e9) / 1e9 * (abs(x[2] - 3) < 0.5)

    model = model_of(density, (0, INF), (0, INF), (0, 100))
    total = at_start(model, lambda system, c: InitialDensity(system, "u", c).sample()[1].sum())
    assert float(jax.jit(total)(1e-12)) == pytest.approx(1, rel=1e-5)


@pytest.mark.slow
def test_cohorts_on_two_axes_converge_in_the_cumulative_distributions_of_both():
    fish = spm.Population(
        {"L": (0, 1), "K": (0, 1)},
        growth=lambda x, c: (x[1] * (1 - x[0]), 0),
        initial=lambda x, c: norm.pdf(x[0], 0.1, 0.02) * norm.pdf(x[1], 0.5, 0.1),
    )
    model, edges = spm.Model({"u": fish}), np.linspace(0, 1, 201)
    first, weights = special.roots_hermitenorm(40)
    needed = np.log((0.9 - 0.02 * first) / (1 - edges[1:-1, None])) / 2
    right = {
        "K": stats.norm.cdf(edges[1:-1], 0.5, 0.1),
        "L": stats.norm.cdf(needed, 0.5, 0.1) @ weights / weights.sum(),
    }
    for cohorts, tolerance in (128, 1e-3), (512, 2e-4):
        solution = spm.solve(model, {}, [0, 2], spm.Cohort(cohorts), 0.25)
        for axis, shares in right.items():
            found = np.cumsum(solution.counts("u", edges, axis)[-1])[:-1]
            assert np.abs(found - shares).max() < tolerance


def growing(initial):
    cells = spm.Population({"x": (0, 4)}, lambda x, c: 0.1 * x, 0.2, initial)
    return spm.Model({"u": cells})


@pytest.mark.slow
@pytest.mark.parametrize(
    "scheme",
    [spm.Cohort(32), spm.GrowingGrid(32), spm.Upwind(50), spm.Box(50), spm.Characteristics(50)],
    ids=str,
)
def test_every_scheme_starts_with_all_of_a_narrow_peak_or_of_an_earlier_result(scheme):
    narrow = growing(lambda x, c: 7 * norm.pdf(x, 1.01, 1e-4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spm.AccuracyWarning)
        assert spm.solve(narrow, {}, [0, 0.1], scheme, 0.1).total()[0] == pytest.approx(7)
    earlier = spm.solve(WIDE, {}, [0, 1], spm.FiniteVolume(100), 0.1)
    later = spm.solve(WIDE, {}, [1, 1.1], scheme, 0.1, start=earlier)
    assert later.total()[0] == pytest.approx(np.exp(-0.2), rel=1e-4)
    assert later.mean()[0] == pytest.approx(1.5 * np.exp(0.1), rel=0.03)


WIDE = growing(lambda x, c: norm.pdf(x, 1.5, 0.25))


def test_cohorts_keep_the_moments_and_the_correlation_of_an_earlier_grid():
    edges, random = [np.linspace(0, 1e-9, 31), np.linspace(0, 5, 21)], np.random.default_rng(0)
    numbers = random.uniform(size=(30, 20)) * np.tri(30, 20)
    earlier = Cells.on(edges, numbers)
    start = types.SimpleNamespace(env={}, distributions={"u": earlier})
    system = System(model_of(lambda x, a: a, (0, 1e-9), (0, 5)), as_arrays({"a": 1.0}), start)
    cohorts = jax.jit(lambda: seeded(system, "u", 16, system.start(0.0)[1]))()
    (x, y), weights = earlier.sample()
    # In a block of few cells the correlation may be more than four corners can have.
    for i, j in (0, 0), (1, 0), (0, 3), (3, 0), (1, 1):
        found = np.sum(cohorts.numbers * cohorts.x[0] ** i * cohorts.x[1] ** j)
        np.testing.assert_allclose(
            found, np.sum(weights * x**i * y**j), rtol=1e-4 if i * j else 1e-9
        )


def test_cohorts_resolve_an_equilibrium_on_both_sides_of_a_break():
    # Recruits arrive at rate 1 and die at rate 0.06, so exp(-0.06 * 20) / 0.06 are older than 20.
    fish = spm.Population({"age": (0, INF)}, growth=1, mortality=0.06)
    old = spm.Integral("fish", lambda x, c: 1.0 * (x > 20))
    model = spm.Model({"fish": fish}, [spm.Inflow("fish", 1)], {"old": old})
    start = spm.equilibrium(model, {})
    run = spm.solve(model, {}, [0, 0.1, 2, 3], spm.Cohort(), 0.1, start=start)
    np.testing.assert_allclose(run.integrals["old"], np.exp(-1.2) / 0.06, rtol=1e-3)
