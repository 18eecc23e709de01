"""Results convert to xarray and pandas, and survive being stored."""

import sys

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


def test_histograms_keep_their_labels_unit_and_assumptions(tmp_path):
    data = spm.Histograms([0, 1, 3], [[1, 2], [3, 4]], [0, 5], unit="mm", labels=("May", "June"))
    data.replace(assumed=("one", "two")).to_xarray().to_netcdf(tmp_path / "data.nc")
    stored = xr.load_dataset(tmp_path / "data.nc")
    assert stored.attrs == {"unit": "mm", "assumed": "one\ntwo"}
    assert stored["label"].values.tolist() == ["May", "June"]
    assert data.to_pandas().loc[(1, 1)].tolist() == [4, 1, 3, 5, "June"]
    with pytest.raises(ValueError, match="1 names for 2 samples"):
        data.replace(labels=("May",))


def test_analyses_keep_quantities_whose_names_clash(tmp_path):
    # The parameter, the variable and the integral share a name that the results also use.
    model = spm.Model(
        {"fish": spm.Population(mortality=1)},
        [spm.Inflow("fish", 3)],
        {"stable": spm.Integral("fish", 5), "status": spm.Integral("fish", 7)},
        {"stable": spm.ODE(lambda c: 2 * c.p["stable"] - c.env["stable"], 1)},
    )
    rest = spm.equilibrium(model, {"stable": 1})
    row = rest.to_pandas().loc[0]
    names = ["stable", "integral_stable", "integral_status", "total_fish", "status"]
    assert row[names].tolist() == pytest.approx([2, 15, 21, 3, 0])
    assert "\n  stable: 2\n  integral stable: 15\n" in repr(rest)

    diagram = spm.continuation(model, {"stable": 1}, "stable", (1, 2))
    diagram.to_xarray().to_netcdf(tmp_path / "diagram.nc")
    for table in xr.load_dataset(tmp_path / "diagram.nc"), diagram.branches[0].to_pandas():
        assert np.all(table["stable"]) and np.ptp(np.array(table["parameter_stable"])) == 1
        np.testing.assert_allclose(table["env_stable"], 2 * table["parameter_stable"])
        np.testing.assert_allclose(table["integral_stable"], 15)


def test_a_stable_distribution_is_named_as_a_solution_is():
    cells = spm.Population({"size": (0, 12)}, growth=1)
    model = spm.Model({"cells": cells}, [spm.Division("cells", 1)])
    dataset = spm.stable_distribution(model, {}, spm.FiniteVolume(48)).to_xarray()
    assert dataset["density_cells"].dims == ("size",)
    assert float(dataset["density_cells"].sum()) * 12 / 48 == pytest.approx(1)


@pytest.mark.parametrize(("sign", "verdict"), [(-1, "stable"), (1, "unstable")])
def test_a_printed_equilibrium_says_whether_it_is_stable(sign, verdict):
    model = spm.Model({}, environment={"x": spm.ODE(lambda c: c.p["s"] * (c.env["x"] - 2), 1)})
    assert repr(spm.equilibrium(model, {"s": sign})).startswith(f"Equilibrium: {verdict}\n")


def test_a_table_needs_no_xarray_and_is_the_one_that_xarray_gives(solution, monkeypatch):
    dataset = solution.to_xarray()
    expected = dataset.drop_dims(set(dataset.dims) - {"time"}).to_dataframe()
    monkeypatch.setitem(sys.modules, "xarray", None)
    pd.testing.assert_frame_equal(solution.to_pandas(), expected, check_index_type=False)


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    data = spm.Histograms([-1, 1], [[1], [2], [3]], labels=("=1+1", "+Fe", "May"))
    data.to_csv(tmp_path / "data.csv")
    stored = pd.read_csv(tmp_path / "data.csv")
    assert stored["label"].tolist() == ["'=1+1", "'+Fe", "May"]
    assert stored["lower"].tolist() == [-1, -1, -1]


def test_an_ensembles_table_has_its_parameters_and_every_entry_of_an_array(tmp_path):
    food = spm.ODE(lambda c: c.p["food"] * c.p["by"]["pond"], np.zeros(2))
    vary = {"food": [1, 2], "by.pond": [[1, 10], [100, 1000]]}
    sweep = spm.ensemble(spm.Model({}, environment={"food": food}), {}, [0, 1], vary)
    spm.save(tmp_path / "sweep.spm", sweep)
    for result in sweep, spm.load(tmp_path / "sweep.spm"):
        row = result.to_pandas().loc[(1, 1.0)]
        names = ["parameter_food", "by.pond[0]", "by.pond[1]", "food[0]", "food[1]"]
        assert row[names].tolist() == pytest.approx([2, 100, 1000, 200, 2000])
        assert result.to_xarray()["by.pond"].shape == (2, 2)


def test_a_table_names_what_it_leaves_out(solution):
    frame, dataset = solution.to_pandas(), solution.to_xarray()
    assert {*frame, *frame.attrs["left_out"], "time"} == set(dataset.variables)
    assert "density_fish" in frame.attrs["left_out"]


def test_a_file_has_the_format_that_its_name_says(tmp_path):
    data = spm.Histograms([0, 1, 2], [3, 4], labels=("=1+1",))
    for name, read in ("a.xlsx", pd.read_excel), ("a.tsv", pd.read_table):
        data.to_csv(tmp_path / name)
        assert read(tmp_path / name)[["count", "label"]].values[1].tolist() == [4, "'=1+1"]
    with pytest.raises(ValueError, match="to_netcdf"):
        data.to_csv(tmp_path / "a.nc")
    assert not (tmp_path / "a.nc").exists()
