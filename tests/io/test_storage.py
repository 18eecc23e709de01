"""Results and data are saved, and come back the same: here, elsewhere, and in later versions."""

import dataclasses
import importlib
import io
import json
import pickle
import pkgutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import stored_results as stored

import spmjax as spm
from spmjax._inference.parameters.marks import Mark
from spmjax._io.storage.kinds import KINDS
from spmjax._results.distribution import Distribution
from spmjax._results.report import Report

# Written once by stored_results.py. Never write it again: every later version must read it.
FORMAT_1 = Path(__file__).with_name("format_1.spm")
ROOT = Path(__file__).parents[2]


def assert_same_answers(result, expected, name=""):
    found = stored.answers(result)
    for path, value in jax.tree_util.tree_leaves_with_path(expected):
        mine = found
        for step in path:
            mine = mine[step.key]
        np.testing.assert_allclose(mine, value, rtol=1e-6, atol=1e-12, err_msg=f"{name} {path}")


def again(result, folder, *model, **keywords):
    spm.save(folder / "result.spm", result)
    return spm.load(folder / "result.spm", *model, **keywords)


@pytest.fixture(scope="module")
def fits():
    return stored.fits()


def test_every_class_of_result_scheme_and_data_has_a_kind():
    for module in pkgutil.walk_packages(spm.__path__, "spmjax."):
        importlib.import_module(module.name)

    def family(cls):
        return {cls}.union(*map(family, cls.__subclasses__()))

    public = {getattr(module, name) for module in (spm, spm.diffusion) for name in module.__all__}
    public = set(filter(lambda each: isinstance(each, type), public))
    needed = public & (family(Report) | family(spm.Scheme) | family(Mark))
    needed |= {cls for cls in public if cls.__module__.startswith("spmjax._data")}
    needed |= {cls for cls in family(Distribution) if dataclasses.is_dataclass(cls)}
    needed = {cls for cls in needed if cls.__module__.startswith("spmjax")} - {spm.Scheme}
    assert needed - {kind.cls for kind in KINDS.values()} == set(), "Add it to storage/kinds.py."


@pytest.mark.parametrize("name", [k for k in KINDS if dataclasses.is_dataclass(KINDS[k].cls)])
def test_every_field_has_a_stored_name(name):
    kind = KINDS[name]
    fields = {field.name for field in dataclasses.fields(kind.cls)}
    assert fields == {*kind.attributes.values(), *kind.left_out}, "Mend storage/kinds.py."


def test_every_kind_is_documented():
    page = (ROOT / "docs" / "saving.md").read_text(encoding="utf-8")
    assert [name for name in KINDS if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    "group",
    [
        stored.data,
        stored.simulations,
        pytest.param(stored.analyses, marks=pytest.mark.slow),
        pytest.param(stored.other_schemes, marks=pytest.mark.slow),
        pytest.param(stored.other_analyses, marks=pytest.mark.slow),
    ],
)
def test_results_come_back_the_same(group, tmp_path):
    results = group()
    for name, loaded in again(again(results, tmp_path), tmp_path).items():
        assert isinstance(loaded, type(results[name]))
        assert repr(loaded) == repr(results[name])
        assert_same_answers(loaded, stored.answers(results[name]), name)


def test_fits_answer_without_the_model(fits, tmp_path):
    loaded = again(again(fits, tmp_path), tmp_path)
    for name, result in fits.items():
        assert isinstance(loaded[name], type(result)) and repr(loaded[name]) == repr(result)
        assert_same_answers(loaded[name], stored.answers(result), name)
    fit, saved, half_life = fits["fit"], loaded["fit"], lambda p: np.log(2) / p["mu"]
    assert saved.interval("mu") == fit.interval("mu") and saved.params == fit.params
    assert saved.interval(half_life) == pytest.approx(fit.interval(half_life), rel=1e-3)
    assert spm.compare({"saved": saved, "live": fit}).weights == pytest.approx([0.5, 0.5])
    for name, member in vars(spm.Fit).items():
        if isinstance(member, property) and name != "objective":
            np.testing.assert_equal(getattr(saved, name), getattr(fit, name), name)
    for needs_rates in (lambda: saved.profile("mu"), lambda: saved.objective, saved.bootstrap):
        with pytest.raises(spm.ModelError, match=r"load\(path, model\)"):
            needs_rates()
    with pytest.raises((spm.ModelError, TypeError)):
        spm.solve(saved.model, saved.params, [0, 1])


def test_with_its_model_a_fit_goes_on(fits, tmp_path):
    loaded = again(fits, tmp_path, stored.DECAY)
    assert loaded["fit"].profile("mu").interval() == pytest.approx(fits["profile"].interval())
    assert loaded["fits"][1].objective is not None


def test_another_model_is_refused(fits, tmp_path):
    with pytest.raises(spm.ModelError, match="populations and axes"):
        again(fits["fit"], tmp_path, stored.FISH)
    faster = stored.DECAY.replace_population("all", mortality=lambda x, c: 1.1 * c.p["mu"])
    with pytest.raises(spm.ModelError, match="log-likelihood"):
        again(fits["fit"], tmp_path, faster)


@pytest.mark.slow
def test_a_prior_is_asked_for_and_a_posterior_is_kept(tmp_path):
    marks = stored.MARKS | {"mu": spm.Positive(1.0, prior=lambda mu: -50 * mu**2)}
    fit = spm.fit(stored.DECAY, marks, stored.COUNTS, dt=0.125)
    with pytest.raises(spm.ModelError, match="params="):
        again(fit, tmp_path, stored.DECAY)
    loaded = again(fit, tmp_path, stored.DECAY, params=marks)
    assert loaded.interval("mu") == pytest.approx(fit.interval("mu"))
    draws = loaded.sample(20, chains=1, warmup=100)
    assert again(draws, tmp_path).posterior.equals(draws.posterior)


def test_a_function_is_not_silently_dropped(tmp_path):
    data = again(spm.Histograms([0, 1], [3], selectivity=lambda x, c: x), tmp_path)
    with pytest.raises(spm.ModelError, match="not saved"):
        data.selectivity(0.5, None)
    with pytest.raises(TypeError, match="keep its script"):
        spm.save(tmp_path / "model.spm", {"model": stored.FISH})


def test_a_smooth_start_is_kept_as_its_values(tmp_path):
    mark = again(spm.Smooth(np.exp, (0, 1), knots=3), tmp_path)
    np.testing.assert_allclose(mark.start, np.exp([0, 0.5, 1]))


def test_a_grid_that_differs_by_axis_comes_back(tmp_path):
    schemes = [
        spm.FiniteVolume({"length": range(6), ("fish", "age"): 16}, spacing={"age": "geometric"}),
        spm.FiniteVolume((10, 20)),
        spm.FiniteVolume(range(6)),
    ]
    assert again(schemes, tmp_path) == schemes


def test_plain_values_come_back_exactly(tmp_path):
    values = {
        "a": [None, True, 2**70, 0.1, -np.inf, "é"],
        3: (np.float32(1.5), np.array(["x"]), 1j),
    }
    assert repr(again(values, tmp_path)).replace("np.complex128(1j)", "1j") == repr(values)


def test_format_1_is_read_for_good():
    content = spm.load(FORMAT_1)
    quick = ("finite volumes", "Cohort", "equilibrium", "diagram", "fit", "profile", "histograms")
    for name in quick:
        assert_same_answers(content["results"][name], content["answers"][name], name)


PRINT_AND_PLOT = """
import sys, jax, matplotlib.pyplot as plt, spmjax as spm
jax.config.update("jax_enable_x64", True)
pictures = {
    spm.Solution: spm.plot.totals, spm.Diagram: spm.plot.bifurcation, spm.Fit: spm.plot.fit,
    spm.Equilibrium: spm.plot.spectrum, spm.StableDistribution: spm.plot.distribution,
    spm.Sensitivities: spm.plot.sensitivities, spm.Band: spm.plot.band,
    spm.Profile: spm.plot.profile,
}
results = spm.load(sys.argv[1])["results"]
assert spm.plot.fan(results.pop("ensemble")).has_data()
for name, result in results.items():
    drawn = [draw(result).has_data() for cls, draw in pictures.items() if isinstance(result, cls)]
    assert repr(result) and all(drawn), name
    plt.close("all")
assert spm.plot.heatmap(results["Cohort"]).has_data()
assert spm.plot.residuals(results["fit"]).has_data()
"""


@pytest.mark.slow
def test_every_kind_prints_and_plots_in_a_process_without_the_model():
    content = spm.load(FORMAT_1)
    for name, result in content["results"].items():
        assert_same_answers(result, content["answers"][name], name)
    run = subprocess.run(
        [sys.executable, "-c", PRINT_AND_PLOT, FORMAT_1], capture_output=True, text=True, cwd=ROOT
    )
    assert run.returncode == 0, run.stderr


def rewritten(path, change=lambda document: None, members=None):
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(contents["spmjax.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (
            contents | {"spmjax.json": json.dumps(document)} | (members or {})
        ).items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def path(tmp_path):
    spm.save(tmp_path / "data.spm", spm.Histograms([0, 1, 2], [3, 4]))
    return tmp_path / "data.spm"


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document.update(format=2),
        lambda document: document["content"].update(kind="os.system"),
        lambda document: document["content"]["fields"].update(colour="red"),
    ],
)
def test_a_newer_file_says_so(path, change):
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        spm.load(rewritten(path, change))


def test_damage_never_gives_other_numbers(path):
    whole = path.read_bytes()
    cut = [whole[:length] for length in range(0, len(whole), 50)]
    flipped = [whole[:k] + bytes([whole[k] ^ 4]) + whole[k + 1 :] for k in range(0, len(whole), 3)]
    for content in cut + flipped:
        path.write_bytes(content)
        try:
            data = spm.load(path)
        except ValueError as error:
            assert "data.spm is damaged" in str(error)
        else:
            assert (data.edges.tolist(), data.counts.tolist()) == ([0, 1, 2], [[3, 4]])


def test_pickles_are_not_loaded(path):
    objects = io.BytesIO()
    np.save(objects, np.array([{}]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        spm.load(rewritten(path, members={"0.npy": objects.getvalue()}))
    path.write_bytes(pickle.dumps([1]))
    with pytest.raises(ValueError, match="not written by spmjax"):
        spm.load(path)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match="No space"):
        spm.save(path, spm.Histograms([0, 1], [9]))
    assert spm.load(path).counts.tolist() == [[3, 4]] and list(path.parent.iterdir()) == [path]


def test_a_save_removes_what_a_killed_one_left_but_not_what_a_running_one_writes(path, monkeypatch):
    killed = path.with_name(f".{path.name}.0123abcd.partial")
    other = path.with_name(f".{path.name}.x.0123abcd.partial")
    for partial in killed, other:
        partial.write_bytes(b"PK")
    write_array = np.lib.format.write_array

    def interrupted_by_another_save(*arguments, **keywords):
        spm.save(path, "no arrays")
        write_array(*arguments, **keywords)

    monkeypatch.setattr(np.lib.format, "write_array", interrupted_by_another_save)
    spm.save(path, np.arange(3))
    assert spm.load(path).tolist() == [0, 1, 2] and set(path.parent.iterdir()) == {path, other}
