import jax
import numpy as np
import pandas as pd
import pytest

import spmjax as spm
from spmjax.models import multispecies

SPECIES = pd.DataFrame(
    {
        "species": ["minnow", "perch", "pike"],
        "w_max": [20.0, 800, 9000],
        "w_mat": [5.0, 100, 1200],
        "beta": [1000, 200, 50],
        "sigma": 1.5,
        "R_max": [1e11, 1e10, 1e9],
        "h": [20, 25, 35],
        "ks": [2.5, 3, 4],
        "gamma": 5e-11,
        "z0": [0.2, 0.07, 0.03],
        "gear": ["net", "line", "net"],
    }
)
# The steady state at an effort of 0.5, by integrating survival along 640 cells a decade.
BIOMASS = [5.14159e10, 1.70949e12, 2.69741e11, 6.24089e11, 7.00810e9, 1.71160e11]
BIOMASS += [9.90936e10, 1.07000e11, 1.78679e12, 6.85005e11, 8.43086e11, 7.84070e11]
YIELD = [6.9517e9, 7.8728e11, 3.4540e10, 9.5380e10, 2.5334e9, 4.6743e10]
YIELD += [2.6976e10, 1.2192e10, 2.3415e11, 1.3266e11, 3.9021e11, 2.7181e11]
BY_COD_EFFORT = [-2.060e10, -2.663e11, -7.327e9, -1.487e11, -2.274e9, 2.161e10]
BY_COD_EFFORT += [-1.451e10, -2.429e10, 4.343e11, 8.984e10, -7.359e11, 1.062e11]


@pytest.mark.slow
def test_the_north_sea_and_its_response_to_fishing_for_cod(shared_data):
    tables = (shared_data / f"north_sea_{name}.csv" for name in ("species", "interaction"))
    model, params = multispecies(*tables)

    def century(effort):
        scheme = spm.FiniteVolume(256, "geometric", implicit=True)
        found = spm.solve(model, params | {"effort": effort}, [0, 100], scheme, 0.5).integrals
        return found["biomass"][-1], found["yield"][-1]

    run = jax.jit(lambda: jax.jvp(century, (params["effort"],), (np.eye(12)[10],)))
    (biomass, caught), (slopes, _) = run()
    np.testing.assert_allclose(biomass, BIOMASS, rtol=3e-3)
    np.testing.assert_allclose(caught, YIELD, rtol=3e-3)
    np.testing.assert_allclose(slopes / biomass, np.divide(BY_COD_EFFORT, BIOMASS), atol=3e-3)


@pytest.mark.slow
def test_each_gear_has_its_effort_which_may_change_in_time():
    model, params = multispecies(SPECIES, gears=True)
    effort = [spm.Forcing([0, 1], [0, 1]), 0.0]
    scheme = spm.FiniteVolume(32, "geometric", implicit=True)
    found = spm.solve(model, params | {"effort": effort}, [0, 0.5, 1], scheme, 0.1).integrals
    assert np.all((found["yield"] > 0) == np.outer([0, 1, 1], [1, 0, 1]))
    # Half of those at the size of maturity are mature, and all above it are fished.
    shares = (found["yield"] / found["spawning_biomass"])[1:, 2]
    np.testing.assert_allclose(shares, [0.5, 1], rtol=0.1)


def test_an_interaction_that_names_the_species_may_have_any_order():
    matrix, names = np.arange(9.0).reshape(3, 3), SPECIES["species"]
    shuffled = pd.DataFrame(matrix, names, names).iloc[[2, 0, 1], [1, 0, 2]]
    model, params = multispecies(SPECIES, shuffled)
    np.testing.assert_array_equal(params["interaction"], matrix)
    assert multispecies(SPECIES, matrix)[0] is model


@pytest.mark.parametrize(
    ("species", "options", "message"),
    [
        (SPECIES.drop(columns="beta"), {}, "no column 'beta'"),
        (SPECIES.drop(columns="gear"), {"gears": True}, "no column 'gear'"),
        (SPECIES.assign(h=[20, None, 35]), {}, "h of 'perch' must be a positive number"),
        (SPECIES.assign(w_mat=900), {}, "w_mat of 'minnow' must lie between"),
        (SPECIES, {"interaction": np.ones((3, 2))}, r"shape \(3, 2\), but 3 species"),
        (SPECIES, {"interaction": -np.eye(3)}, "of 'minnow' with 'minnow'"),
        (
            SPECIES,
            {"interaction": pd.DataFrame(np.eye(3), columns=[*"abc"])},
            "column for 'minnow'",
        ),
        (SPECIES, {"effort": [0.1, 0.2]}, "effort has the shape"),
    ],
)
def test_mistakes_are_named(species, options, message):
    with pytest.raises(spm.ModelError, match=message):
        spm.solve(*multispecies(species, **options), [0, 1])
