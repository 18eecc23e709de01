import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    DAPHNIA,
    DAPHNIA_PARAMS,
    GURTIN,
    HANDLING,
    PULSE,
    SATIATION,
    SATIATION_AND_HANDLING,
    cells,
    gurtin_denominator,
    observed_order,
    steep_division,
)
from scipy.special import erf

import spmjax as spm
from spmjax import FiniteVolume


def bell(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2))


def bell_counts(edges, centre, width):
    return np.diff(erf((edges - centre) / width)) * width * np.sqrt(np.pi) / 2


def alone(bounds=(0, 1), **rates):
    return spm.Model({"all": spm.Population({"x": bounds}, **rates)})


def test_recruitment_pulse_and_its_gradient():
    def totals(p, n):
        return spm.solve(PULSE, p, [0, 1, 2], FiniteVolume(n), 1 / n).total()

    params = {"g": 0.185, "mu": 0.9}
    # tests/models/test_fish.py says where these values come from.
    np.testing.assert_allclose(totals(params, 200)[1:], [0.0946349619, 0.0384757043], rtol=1e-5)
    # Once the pulse is over, the total falls by exp(-mu) in a unit of time.
    slopes = jax.grad(lambda p: (lambda n: n[2] / n[1])(totals(p, 200)))(params)
    assert slopes["mu"] == pytest.approx(-np.exp(-0.9), rel=1e-8)
    assert abs(slopes["g"]) < 1e-12


def test_pulse_shape_converges_at_second_order():
    edges, errors = np.linspace(0, 1, 101), []
    fine = np.linspace(0, 1, 100_001)
    age = (fine[1:] + fine[:-1]) / 2 / 0.185
    born = np.asarray(PULSE.flows[0].rate(spm.Context({}, 1 - age)))
    exact = (born * np.exp(-0.9 * age) / 0.185 * 1e-5).reshape(100, -1).sum(1)
    for n in 800, 1600:
        sol = spm.solve(PULSE, {"g": 0.185, "mu": 0.9}, [0, 1], FiniteVolume(n), 4 / n)
        errors.append(np.abs(sol.counts("fish", edges)[-1] - exact).sum())
    assert observed_order(errors) > 1.75
    assert errors[-1] < 1e-4


def test_gurtin_maccamy_density_converges_at_second_order():
    ts, errors = np.arange(11.0), []
    for n in 80, 160:
        exact = (
            -np.diff(np.exp(-np.linspace(0, 5, n + 1))) * n / 5 / gurtin_denominator(ts)[:, None]
        )
        errors.append(
            np.abs(spm.solve(GURTIN, {}, ts, FiniteVolume(n), 4 / n).density() - exact).max()
        )
    assert observed_order(errors) == pytest.approx(2, abs=0.25)
    assert errors[-1] < 6e-4


def test_unit_daphnia():
    sol = spm.solve(DAPHNIA, DAPHNIA_PARAMS, [0, 2], FiniteVolume(256), 0.002)
    # tests/models/test_daphnia.py says where these values come from.
    assert sol.env["food"][-1] == pytest.approx(2.867408376, abs=4e-5)
    assert sol.integrals["biomass"][-1] == pytest.approx(0.2947926794, abs=6e-5)


def test_satiation():
    sol = spm.solve(SATIATION, {"prey": 10, "meal": 0.1}, [0, 30], FiniteVolume(256), 1 / 256)
    # tests/models/test_predators.py says where these values come from.
    assert sol.integrals["intake"][-1] == pytest.approx(2.857393, abs=3e-5)
    assert sol.mean()[-1] == pytest.approx(0.571479, abs=3e-5)
    assert sol.std()[-1] == pytest.approx(0.090427, abs=3e-5)
    np.testing.assert_allclose(sol.total(), 1, atol=1e-12)


def test_gradient_in_the_size_of_a_jump():
    # Jumps of w at rate 2 against digestion at rate 1/2 give a mean of 4 w.
    model = SATIATION.replace(flows=[spm.Jump("predators", 2, lambda s, c: s + c.p["meal"])])
    mean = lambda w: spm.solve(
        model, {"prey": 0, "meal": w}, [0, 30], FiniteVolume(100), 0.01
    ).mean()[-1]
    assert jax.jacfwd(mean)(0.05) == pytest.approx(4, rel=1e-3)


def test_handling_time():
    sol = spm.solve(HANDLING, {"rate": 0.9}, [0, 0.5, 2, 3], FiniteVolume(200), 0.004)
    # tests/models/test_predators.py says where these values come from.
    np.testing.assert_allclose(sol.total("searching")[1:], [40.475030, 38.235469, 38.231528], 3e-6)
    np.testing.assert_allclose(sol.total("searching") + sol.total("handling"), 72.5, 1e-13)


@pytest.mark.slow
def test_satiation_and_handling_time_on_two_axes():
    scheme = FiniteVolume({"satiation": 128, "time": 64})
    sol = spm.solve(SATIATION_AND_HANDLING, {"prey": 10}, [0, 80], scheme, 0.008)
    # tests/models/test_predators.py says where these values come from.
    assert sol.total("handling")[-1] == pytest.approx(0.664936, abs=3e-4)
    assert sol.mean("searching")[-1] == pytest.approx(0.641597, abs=3e-4)
    np.testing.assert_allclose(sol.total("searching") + sol.total("handling"), 1, 1e-12)
    joint = sol.counts("handling", ([0, 0.6, 1], [0, 0.5, 1]))
    np.testing.assert_allclose(
        joint.sum(1), sol.counts("handling", [0, 0.5, 1], "time"), atol=1e-14
    )


def test_an_infinite_division_rate_does_not_limit_the_step():
    sol = spm.solve(cells(1, steep_division, 1), {}, [0, 39, 40], FiniteVolume(400), 0.002)
    # tests/models/test_cells.py says where these values come from.
    assert np.log(sol.total()[2] / sol.total()[1]) == pytest.approx(1.794063970, rel=3e-5)
    assert sol.mean()[-1] == pytest.approx(0.557394, abs=3e-5)
    assert sol.density().min() >= 0


def test_division_at_a_constant_rate_and_its_gradient():
    model = cells(1, lambda x, c: c.p["b"], 12)
    mean = lambda b: spm.solve(model, {"b": b}, [0, 15], FiniteVolume(800), 0.01).mean()[-1]
    value, slope = jax.value_and_grad(mean)(1.0)
    assert (value, slope) == pytest.approx((1, -1), abs=3e-4)  # The mean is 1 / b.


def test_division_into_uniform_shares():
    model = cells(lambda x, c: x, lambda x, c: x**2, 6, fraction=lambda q, c: 1)
    sol, edges = spm.solve(model, {}, [0, 10], FiniteVolume(400), 0.002), np.linspace(0, 4, 14)
    shares = sol.counts("cells", edges)[-1] / sol.total()[-1]
    np.testing.assert_allclose(shares, np.diff(erf(edges / np.sqrt(2))), atol=1e-4)


@pytest.mark.parametrize("fraction", [0.5, 0.3, lambda q, c: q**2 * (1 - q), lambda c: c.p["q"]])
def test_division_conserves_size_and_adds_one_cell(fraction):
    rate = lambda x, c: jnp.where(x > 0.4, 2.0, 0)
    model = cells(0, rate, 1, fraction, initial=lambda x, c: (x > 0.4) * (x < 0.5) * 10.0)
    model = model.replace(integrals={"size": spm.Integral("cells", lambda x, c: x)})
    sol = spm.solve(model, {"q": 0.42}, [0, 20], FiniteVolume(100), 0.05)
    assert sol.integrals["size"][-1] == pytest.approx(0.45, rel=1e-12)
    if not callable(fraction):  # No daughter is large enough to divide again.
        assert sol.total()[-1] == pytest.approx(2, rel=1e-12)


@pytest.mark.parametrize(
    "scheme",
    [
        lambda n: FiniteVolume(n, "geometric"),
        lambda n: FiniteVolume(1 + 4 * np.linspace(0, 1, n + 1) * np.linspace(0.5, 1, n + 1)),
    ],
)
def test_growth_of_both_signs_on_uneven_grids(scheme):
    model = alone((1, 5), growth=lambda x, c: 3 - x, initial=lambda x, c: bell(x, 2.8, 0.5))
    edges, shrink = np.linspace(1, 5, 21), np.exp(-0.5)
    exact = bell_counts(edges, 3 - 0.2 * shrink, 0.5 * shrink) / shrink
    errors = [
        np.abs(
            spm.solve(model, {}, [0, 0.5], scheme(n), 0.5 / n).counts("all", edges)[-1] - exact
        ).max()
        for n in (160, 320)
    ]
    assert observed_order(errors) > 1.75
    assert errors[-1] < 2e-5


def test_a_square_pulse_stays_positive_and_does_not_overshoot_with_the_limiter():
    model = alone(growth=1, initial=lambda x, c: (x > 0.1) * (x < 0.3) * 1.0)
    density = spm.solve(model, {}, [0, 0.5], FiniteVolume(200, limiter=True), 0.003).density()
    assert density.min() >= 0 and density.max() < 1 + 1e-9


@pytest.mark.parametrize("breaks", [{}, {"x": [0.4]}, {"x": lambda c: c.p["at"]}])
def test_the_gradient_in_a_threshold_is_found_however_it_is_declared(breaks):
    rate = lambda x, c: jnp.where(x > c.p["at"], 2.0, 0.0)
    model = alone(growth=1, mortality=rate, breaks=breaks).replace(flows=[spm.Inflow("all", 1)])
    total = lambda at: spm.solve(model, {"at": at}, [0, 2], FiniteVolume(101), 0.005).total()[-1]
    value, slope = jax.jvp(total, (0.4,), (1.0,))
    assert value == pytest.approx(0.4 + (1 - np.exp(-1.2)) / 2, rel=1e-4)
    assert slope == pytest.approx(1 - np.exp(-1.2), rel=2e-3)


def test_growth_that_jumps_at_a_break_keeps_the_flux():
    model = alone(growth=lambda x, c: jnp.where(x < 1 / 3, 1, 0.25), breaks={"x": [1 / 3]})
    sol = spm.solve(model.replace(flows=[spm.Inflow("all", 1)]), {}, [0, 8], FiniteVolume(50), 0.01)
    np.testing.assert_allclose(sol.density()[-1], np.where(sol.centres() < 1 / 3, 1, 4), 1e-6)
    assert sol.lost["all"][-1] + sol.total()[-1] == pytest.approx(8, rel=1e-12)
    assert sol.ok and sol.status == spm.Status.LOST


def test_diffusion_is_second_order_with_steps_far_past_the_explicit_limit():
    model = alone((-4, 5), growth=1, diffusion=0.2, initial=lambda x, c: bell(x, 0, 0.4))
    edges, width = np.linspace(-4, 5, 31), np.sqrt(0.16 + 0.8)
    exact = bell_counts(edges, 1, width) * 0.4 / width
    runs = [spm.solve(model, {}, [0, 1], FiniteVolume(n), 7.5 / n) for n in (300, 600)]
    errors = [np.abs(sol.counts("all", edges)[-1] - exact).max() for sol in runs]
    assert observed_order(errors) == pytest.approx(2, abs=0.25)
    assert errors[-1] < 1e-5 and runs[-1].density().min() >= 0


def test_births_inside_the_axis_and_their_gradient():
    model = alone(growth=0.1).replace(flows=[spm.Inflow("all", 1, at=lambda c: c.p["at"])])
    mean = lambda at: spm.solve(model, {"at": at}, [0, 2], FiniteVolume(200), 0.02).mean()[-1]
    assert jax.jvp(mean, (0.333,), (1.0,)) == pytest.approx((0.433, 1), abs=1e-2)
    assert mean(0.333) == pytest.approx(0.433, abs=2e-4)


def test_daughters_below_the_axis_are_reported():
    population = spm.Population({"x": (0.8, 2)}, initial=1)
    model = spm.Model({"cells": population}, [spm.Division("cells", 1)])
    with pytest.warns(spm.AccuracyWarning, match="lower bound"):
        spm.solve(model, {}, [0, 1], FiniteVolume(20), 0.1).check()


def test_an_axis_that_is_swept_twice_may_be_crossed_by_two_cells_in_a_step():
    """Recruits enter along the side of that axis too, and their mean there is exact."""
    bump = lambda x, c: jnp.exp(-(((x - 0.25) / 0.06) ** 2))
    old = spm.Population({"a": (0, 1)}, initial=bump)
    young = spm.Population({"a": (0, 1), "b": (0, 1)}, lambda x, c: (1, 0.2))
    model = spm.Model({"old": old, "young": young}, [spm.Jump("old", 1e-6, to="young")])
    sol = spm.solve(model, {}, [0, 0.4], spm.FiniteVolume(40), 1.9 / 40).check()
    assert sol.mean("young", "a")[-1] == pytest.approx(0.25 + 0.2, abs=1e-3)
    assert sol.total("young")[-1] == pytest.approx(4e-7 * sol.total("old")[0], rel=1e-5)
