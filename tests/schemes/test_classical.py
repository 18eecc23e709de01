"""What the textbook schemes owe beyond the conformance suite."""

import jax.numpy as jnp
import numpy as np
import pytest
from problems import DAPHNIA, DAPHNIA_PARAMS, GURTIN

import spmjax as spm
from experiments.schemes import tables as schemes_tables

DRIFT = spm.Model(
    {
        "all": spm.Population(
            {"size": (0, 1)},
            growth=lambda x, c: c.p["g"] - c.p["braking"] * c.t,
            mortality=lambda x, c: c.p["mu"],
            initial=1,
        )
    },
    [spm.Inflow("all", lambda c: c.p["inflow"])],
)
CALM = {"g": 1.0, "braking": 0.0, "mu": 0.0, "inflow": 1.0}


def test_the_box_scheme_gives_the_published_errors_for_equal_and_unequal_steps():
    errors = [schemes_tables.largest_error(spm.Box(160), steps) for steps in (32, 64, 128)]
    np.testing.assert_allclose(errors, schemes_tables.PUBLISHED_BOX[:3, 0], rtol=2e-4)


def test_characteristics_beat_the_published_error():
    error = schemes_tables.largest_error(spm.Characteristics(160), 32)
    assert error < schemes_tables.PUBLISHED_CHARACTERISTICS[0]


def test_characteristics_follow_a_pile_up_where_growth_stops_in_single_precision():
    params = {name: np.float32(value) for name, value in DAPHNIA_PARAMS.items()}
    solution = spm.solve(DAPHNIA, params, [0, 2, 150], spm.Characteristics(64), 0.02)
    biomass = np.asarray(solution.integrals["biomass"])
    assert biomass.dtype == np.float32
    # tests/models/test_daphnia.py says where these values come from.
    np.testing.assert_allclose(biomass[1:], [0.2947926794, 1.29807734794], rtol=1e-3)


def test_only_incompatible_initial_data_are_warned_of():
    scheme = spm.LaxWendroff(20)
    assert spm.solve(GURTIN, {}, [0, 0.1], scheme, 0.1).ok
    with pytest.warns(spm.AccuracyWarning, match="compatibility condition"):
        spm.solve(DRIFT, CALM | {"inflow": 0.9}, [0, 0.1], scheme, 0.01)


def test_negative_growth_is_refused_at_the_start():
    with pytest.raises(spm.ModelError, match="growth of 'all' is negative.*Use FiniteVolume"):
        spm.solve(DRIFT, CALM | {"g": -1.0}, [0, 1], spm.LaxWendroff(20), 0.01)


@pytest.mark.parametrize(
    ("changes", "bit"),
    [
        ({"braking": 4.0}, spm.Status.GROWTH),
        ({"braking": -10.0}, spm.Status.COURANT),
        ({"mu": 150.0}, spm.Status.STIFF),
    ],
)
def test_what_a_grid_cannot_follow_is_flagged(changes, bit):
    with pytest.warns(spm.AccuracyWarning, match="failed"):
        solution = spm.solve(DRIFT, CALM | changes, [0, 1], spm.LaxWendroff(20), 0.01)
    assert int(solution.status) & bit
    assert np.isnan(solution.total()[-1])


def test_extrapolated_upwind_takes_any_mortality():
    solution = spm.solve(
        DRIFT, CALM | {"mu": np.inf}, [0, 1], spm.Upwind(20, extrapolated=True), 0.05
    )
    assert 0 <= solution.total()[-1] < 1e-9


def test_aggregation_needs_room_for_each_step_and_takes_negative_growth():
    scheme = spm.Characteristics(10, nodes="aggregation", capacity=20)
    shrinking = spm.solve(DRIFT, CALM | {"g": -0.5, "inflow": 0.0}, [0, 1], scheme, 0.1)
    np.testing.assert_allclose(shrinking.counts("all", [0, 0.5, 1])[-1], [0.5, 0], atol=1e-12)
    assert shrinking.lost["all"][-1] == pytest.approx(0.5)
    with pytest.warns(spm.AccuracyWarning, match="capacity"):
        crowded = spm.solve(DRIFT, CALM | {"g": 0.01}, [0, 2], scheme, 0.1)
    assert crowded.failed_at == pytest.approx(1.1)


def test_characteristics_warn_of_growth_that_jumps():
    model = DRIFT.replace_population("all", growth=lambda x, c: jnp.where(x > 0.5, 0.5, 1.0))
    with pytest.raises(spm.AccuracyWarning, match="first order at best"):
        spm.solve(model, CALM, [0, 1], spm.Characteristics(10), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cells": 2}, "at least 4"),
        ({"method": "rungekutta"}, "Did you mean 'runge-kutta'"),
        ({"capacity": 500}, "needs nodes='aggregation'"),
        ({"nodes": "aggregation", "capacity": 100}, "at least 200"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.Characteristics(**options)
