"""Results convert to xarray and pandas, and survive being stored."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spmjax as spm

TS = np.array([0, 0.25, 1.0])
GRID = {"scheme": spm.FiniteVolume(8), "dt": 0.05}

# Each name collides with another one, or with what the conversion adds, or is markup.
MODEL = spm.Model(
    {
        "fish": spm.Population({"size": (0, 2)}, mortality=lambda x, c: c.p["mu"], initial=1),
        "<b>eggs</b>": spm.Population({"size": (0, 1), "time": (0, 3)}, initial=2),
        "nests": spm.Population(initial=5),
    },
    integrals={"status": spm.Integral("fish", 3), "total_fish": spm.Integral("fish", 4)},
    environment={"time": spm.ODE(2, 7), "mg/l": spm.ODE(0, 9)},
)


@pytest.fixture(scope="module")
def solution():
    return spm.solve(MODEL, {"mu": 0.5}, TS, **GRID)


def test_every_quantity_is_kept_under_a_name_of_its_own(solution):
    dataset, fish = solution.to_xarray(), 2 * np.exp(-0.5 * TS)
    expected = {
        "time": TS,
        "env_time": 7 + 2 * TS,
        "mg_l": 9,
        "status": 0,
        "integral_status": 3 * fish,
        "total_fish": 4 * fish,
        "population_total_fish": fish,
        "total_nests": 5,
        "fish_size": np.arange(0.125, 2, 0.25),
        "density_fish": np.outer(fish / 2, np.ones(8)),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(dataset[name], values, rtol=1e-3, err_msg=name)
    assert dataset["density_<b>eggs<_b>"].dims == ("time", "<b>eggs<_b>_size", "<b>eggs<_b>_time")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_round_trip(solution, engine, tmp_path):
    pytest.importorskip(engine)
    solution.to_xarray().to_netcdf(tmp_path / "run.nc", engine=engine)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "run.nc"), solution.to_xarray())


def test_csv_round_trip(solution, tmp_path):
    frame = solution.to_pandas()
    frame.to_csv(tmp_path / "run.csv")
    stored = pd.read_csv(tmp_path / "run.csv", index_col="time")
    pd.testing.assert_frame_equal(stored, frame, check_dtype=False)
    np.testing.assert_allclose(stored["env_time"], 7 + 2 * TS)


def test_an_ensemble_keeps_what_was_saved_and_who_failed():
    save = lambda now: {"fish": now.total("fish"), "bins": now.counts("fish", [0, 1, 2])}
    spoiling = lambda x, c: c.p["mu"] + 0 * jnp.sqrt(c.p["mu"] * c.t)
    model = spm.Model({"fish": MODEL.populations["fish"].replace(mortality=spoiling)})
    with pytest.warns(spm.AccuracyWarning):
        sweep = spm.ensemble(model, {"mu": 0}, TS, {"mu": [0.1, 0.2, -1]}, save=save, **GRID)
    frame = sweep.to_pandas()
    assert frame.index.names == ["member", "time"]
    assert frame.loc[(1, 1.0), "fish"] == pytest.approx(2 * np.exp(-0.2), rel=1e-4)
    assert frame["ok"].groupby("member").all().tolist() == [True, True, False]
    assert sweep.to_xarray()["bins"].dims == ("member", "time", "bins_0")


def test_a_moving_grid_has_coordinates_for_each_time():
    fish = spm.Population({"size": (0, 1)}, growth=lambda x, c: 1 - x, initial=1)
    solution = spm.solve(spm.Model({"fish": fish}), {}, TS, spm.Characteristics(8), dt=0.125)
    density = solution.to_xarray()["density_fish"]
    np.testing.assert_array_equal(density["size"], solution.centres())
    np.testing.assert_array_equal(density, solution.density())


def test_snapshots():
    fish = spm.Model({"fish": MODEL.populations["fish"]})
    stacked = spm.solve(fish, {"mu": 0.5}, TS, save=lambda now: now, **GRID).saved
    last = jax.tree.map(lambda leaf: leaf[-1], stacked)
    assert repr(last).startswith("Snapshot at t = 1\n  total fish: 1.213")
    assert last.to_pandas().loc[0, "time"] == 1
    assert last.to_xarray()["density_fish"].dims == ("size",)
    np.testing.assert_allclose(stacked.to_pandas()["time"], TS)
    assert repr(jax.eval_shape(lambda now: jax.tree.map(jnp.abs, now), last)) == "Snapshot(traced)"


def test_names_stay_plain_text_in_a_notebook(solution):
    data = spm.Histograms([0, 1], [3], unit="<i>mm", assumed=("<script>",))
    assert "total <b>eggs</b>" in repr(solution)
    for result in (solution, data):
        assert result._repr_html_().count("<") == 2
    assert "&lt;b&gt;eggs" in solution._repr_html_()
