"""A series of what a flow took, and histograms in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm

M, F = 0.2, 0.5
FISHING = lambda x, c: c.p["F"]
# One year class of 1000, whose weight is 1 + t.
FISH = spm.Population({"weight": (0, 20)}, 1, M, spm.Points(1.0, 1000))
BIOMASS = {"biomass": spm.Integral("fish", lambda x, c: x)}
STEADY = spm.Model({"fish": FISH}, [spm.Removal("fish", FISHING, name="catch")], BIOMASS)
PLAIN = spm.Model(
    {"fish": spm.Population(mortality=M, initial=1000)},
    [spm.Removal("fish", FISHING, name="catch")],
)


def numbers(a, b):
    """Baranov's catch equation."""
    return 1000 * F / (F + M) * (np.exp(-(F + M) * np.array(a)) - np.exp(-(F + M) * np.array(b)))


def weights(a, b):
    left = lambda t: np.exp(-(F + M) * np.array(t)) * (1 + np.array(t) + 1 / (F + M))
    return 1000 * F / (F + M) * (left(a) - left(b))


def fitted(model, values, times, t0=None, **options):
    data = spm.Series("catch", values, times, noise=0.01, **options)
    result = spm.fit(model, {"F": spm.Positive(0.4)}, data, t0=t0, starts=1, dt=0.1)
    assert result.params["F"] == pytest.approx(F, rel=1e-3)
    assert result.expected == pytest.approx(values[~np.isnan(values)], rel=1e-3)
    return result


@pytest.mark.parametrize(
    ("starts", "ends", "options"),
    [
        ([0, 1, 2], [1, 2, 3], {}),
        ([4, 5, 6], [5, 6, 7], {}),
        ([0, 2, 3], [2, 3, 5], {}),
        ([0, 0.5, 1.5], [0.5, 1.5, 2.5], {}),
        ([0.5, 2, 4], [1, 3, 5], {"period": [0.5, 1, 1]}),
    ],
)
def test_the_catch_of_each_interval_is_baranovs(starts, ends, options):
    fitted(PLAIN, numbers(starts, ends), ends, **options)


@pytest.mark.slow
def test_a_forecast_is_drawn_as_catches_beside_the_data_for_an_effort_of_one():
    result = fitted(PLAIN, 2 * numbers([0, 1, 2], [1, 2, 3]), [1, 2, 3], effort=2)
    median, data = spm.plot.forecast(result.predict([3, 4, 5], draws=50), result).lines
    assert median.get_ydata() == pytest.approx(numbers([3, 4], [4, 5]), rel=0.01)
    assert data.get_ydata() == pytest.approx(numbers([0, 1, 2], [1, 2, 3]))


def test_calendar_years_begin_a_year_before_the_first_value_and_may_have_gaps():
    values = numbers([0, 1, 2, 3], [1, 2, 3, 4]) * [1, np.nan, 1, 1]
    assert "from t = 2000" in fitted(PLAIN, values, [2001, 2002, 2003, 2004]).summary()


@pytest.mark.slow
def test_a_catch_in_weight():
    fitted(STEADY, weights([0, 1, 2], [1, 2, 3]), [1, 2, 3], weight="biomass")


@pytest.mark.slow
def test_the_weight_that_a_pulse_takes_is_that_at_its_instant():
    model = STEADY.replace(flows=[spm.Removal("fish", FISHING, [0, 1, 1.5], name="catch")])
    at = np.array([0, 1, 1.5])
    taken = 1000 * F * (1 - F) ** np.arange(3) * np.exp(-M * at) * (1 + at)
    fitted(model, taken, [0, 1, 2], weight=lambda x, c: x)


def test_any_named_flow_can_be_counted():
    moving = spm.Jump("fish", FISHING, to="pond", name="catch")
    model = spm.Model({**PLAIN.populations, "pond": spm.Population()}, [moving])
    fitted(model, numbers([0, 1, 2], [1, 2, 3]), [1, 2, 3])


@pytest.mark.parametrize(
    ("message", "name", "times", "options"),
    [
        ("Did you mean 'catch'", "cach", [1, 2], {}),
        ("the run only begins", "catch", [0, 1], {}),
        ("'fish' is none", "fish", [1, 2], {"weight": "biomass"}),
        ("Did you mean 'biomass'", "catch", [1, 2], {"weight": "mass"}),
        ("period must be one positive", "catch", [1, 2], {"period": [1, 1, 1]}),
    ],
)
def test_mistake(message, name, times, options):
    with pytest.raises(ValueError, match=message):
        spm.fit(STEADY, {"F": spm.Positive(0.4)}, spm.Series(name, [3, 2], times, **options))


def test_a_formula_is_fitted_at_each_samples_time_and_a_derived_value_has_its_interval():
    edges, times = np.linspace(0, 5, 11), np.array([1, 1, 2.0])
    formula = lambda edges, c: -jnp.diff(jnp.exp(-c.p["F"] * c.t * edges))
    counts = -1000 * np.diff(np.exp(-F * times[:, None] * edges))
    data = spm.Histograms(edges, counts, times, formula=formula)
    half_life = {"half": lambda p: np.log(2) / p["F"]}
    result = spm.fit(STEADY, {"F": spm.Positive(0.3)}, data, derived=half_life, starts=1)
    assert result.params["half"] == pytest.approx(np.log(2) / F, rel=1e-4) and result.dt is None
    assert result.interval("half") == pytest.approx(np.log(2) / np.flip(result.interval("F")))
    with pytest.raises(spm.ModelError, match="one count for each bin"):
        spm.fit(STEADY, {"F": spm.Positive(0.3)}, data.replace(formula=lambda edges, c: edges))
