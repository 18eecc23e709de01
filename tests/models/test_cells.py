import jax
import numpy as np
from models.refinement import assert_converges, run
from numpy.testing import assert_allclose
from scipy import stats

import spmjax as spm
from spmjax import models
from spmjax.models import formulas

# The growth rate, mean and spread of the stable distribution in section 4 of Metz and Diekmann's
# chapter 1, computed apart from this package and without a grid.
LINEAR_GROWTH = [1.794063970, 0.557394, 0.117181]


def rate_mean_and_spread(solution):
    (before, after), length = np.array(solution.total())[-2:], np.diff(solution.ts)[-1]
    return np.log(after / before) / length, solution.mean()[-1], solution.std()[-1]


def test_equal_division():
    measure = lambda cells: rate_mean_and_spread(
        run(models.equal_division(), [0, 39, 40], cells, 0.8)
    )
    assert_converges(measure, LINEAR_GROWTH, cells=50, tolerance=4e-3)


def test_fission_yeast_averages_to_its_stable_distribution_over_a_period():
    ts = np.append(0, 3 + np.log(2) * np.arange(64) / 64)

    def measure(cells):
        solution = run(models.fission_yeast(), ts, cells, 0.8)
        x, density = (
            np.array(solution.centres()),
            np.exp(-ts[1:]) @ np.array(solution.density())[1:],
        )
        shares = density / density.sum()
        mean = shares @ x
        rate = np.log(solution.integrals["biomass"][1] / 0.5) / 3
        heights = np.interp([0.4, 0.5, 0.7, 0.8], x, shares * cells)
        return rate, mean, np.sqrt(shares @ (x - mean) ** 2), *heights

    # The same for exponential growth, followed by the stable density at four sizes.
    expected = [1, 0.523930, 0.112144, 3.612612, 3.023487, 1.324624, 0.277897]
    assert_converges(measure, expected, cells=100, tolerance=1.2e-2)


def test_fission_yeast_never_settles_but_unequal_division_does():
    ts = np.append(0, 6 + np.log(2) * np.arange(17) / 8)
    equal = np.array(run(models.fission_yeast(), ts, 200, 0.8).mean())[1:]
    unequal = np.array(run(models.unequal_division(spread=0.1), ts, 100, 0.8).mean())[1:]
    assert np.ptp(equal) > 0.05 > 1e-3 > np.ptp(unequal)
    assert_allclose(equal[8:], equal[:9], rtol=2e-3)


def test_spread_is_the_standard_deviation_of_a_daughters_share():
    model, params = models.unequal_division(spread=0.07)
    shares = np.linspace(0, 1, 1001)
    density = model.flows[0].fraction(shares, spm.Context(params))
    assert_allclose(np.average((shares - 0.5) ** 2, weights=density), 0.07**2)


def test_division_at_a_constant_rate():
    def measure(cells):
        rate, mean, spread = rate_mean_and_spread(
            run(models.constant_rate_division(), [0, 14, 15], cells, 6)
        )
        return rate, mean, mean**2 + spread**2

    assert_converges(measure, [1, 1, 4 / 3], cells=100, tolerance=5e-3)


def test_uniform_shares_give_half_a_bell():
    edges = np.array([0, 0.5, 1, 1.5, 2, 7])

    def measure(cells):
        solution = run(models.uniform_division(), [0, 9, 10], cells, 0.8)
        shares = solution.counts("cells", edges)[-1] / solution.total()[-1]
        return rate_mean_and_spread(solution)[0], *shares

    assert_converges(measure, [1, *np.diff(stats.halfnorm.cdf(edges))], cells=50, tolerance=1.2e-2)


def test_the_chemostat_balances_its_feed_and_keeps_one_shape():
    def measure(cells):
        found = []
        for dilution in 0.5, 1.0:
            solution = run(models.chemostat(D=dilution, alpha=2), [0, 2, 120], cells, 0.8)
            substrate = 2 * solution.integrals["biomass"] + solution.env["nutrient"]
            assert_allclose(substrate, 5 + np.exp(-dilution * solution.ts), rtol=5 / cells**2)
            nutrient = solution.env["nutrient"][-1]
            rate = dilution * (1 + nutrient) / nutrient
            found.append([rate, solution.mean()[-1], solution.std()[-1]])
        return found

    assert_converges(measure, [LINEAR_GROWTH] * 2, cells=50, tolerance=4e-3)


def test_a_threshold_fixes_the_size_at_division_whatever_the_speed():
    for speed in 0.5, 1.0:
        model, params = models.threshold_division(v=speed, sd=0.05, mean=0.7)
        solution = run((model, params), [0, 60], 50, 0.8)
        x, density = np.array(solution.centres()), np.array(solution.density())[-1]
        dividing = np.array(model.flows[0].rate(x, spm.Context(params))) * density
        # A growing culture holds fewer slow dividers than a lineage does, by exp(-r x / v).
        weights = dividing * np.exp(dividing.sum() / density.sum() * x / speed)
        assert_allclose(np.average(x, weights=weights), 0.7, rtol=5e-4)


def test_rate_and_threshold_convert_into_each_other():
    c, x = spm.Context({"scale": 0.7}), np.linspace(0.2, 0.9, 8)
    growth = lambda x, c: 2 * x
    rate = lambda x, c: 2 * x * 6 * x**5 / c.p["scale"] ** 6
    density = formulas.threshold_from_rate(rate, growth, lower=0)
    assert_allclose(jax.jit(lambda: density(x, c))(), stats.weibull_min.pdf(x, 6, scale=0.7))

    def recovered(scale):
        return formulas.rate_from_threshold(density, growth, upper=1.5)(
            x, spm.Context({"scale": scale})
        )

    values, slopes = jax.jit(lambda: jax.jvp(recovered, (0.7,), (1.0,)))()
    assert_allclose(values, rate(x, c), rtol=1e-8)
    assert_allclose(slopes, -6 / 0.7 * rate(x, c), rtol=1e-7)


def test_the_adder_divides_at_twice_the_size_that_it_adds():
    model, params = models.adder(delta=2, spread=0.06)
    rate = model.flows[0].rate
    model = model.replace(
        integrals={
            "divisions": spm.Integral("cells", rate),
            "size": spm.Integral("cells", lambda x, c: x[0] * rate(x, c)),
            "added": spm.Integral("cells", lambda x, c: x[1] * rate(x, c)),
        },
        flows=[spm.Division("cells", rate, model.flows[0].fraction, copies=1)],
    )

    integrals = run((model, params), [0, 20], 32, 0.5).integrals
    means = [integrals[name][-1] / integrals["divisions"][-1] for name in ("size", "added")]
    assert_allclose(means, [4, 2], rtol=2e-3)
