"""What a checkpoint of `fit_many` keeps of a scheme, and of the call that made it."""

import dataclasses

import pytest

import spmjax as spm
from spmjax._inference.checkpoint import _settings, _with_settings
from spmjax._inference.optimise.multistart import Options
from spmjax._results import archive


@pytest.mark.parametrize(
    "final",
    [
        spm.FiniteVolume(256, "geometric"),
        spm.FiniteVolume([0, 1, 2, 4, 8]),
        spm.FiniteVolume({"length": 192, "deviate": 32}),
        spm.ImplicitEnvironment(spm.FiniteVolume(64)),
        spm.ImplicitEnvironment(spm.Cohort(32)),
    ],
    ids=repr,
)
def test_any_scheme_that_a_search_ends_with_comes_back(final, tmp_path):
    archive.write(tmp_path / "scheme.spm", _settings(final))
    assert _with_settings(spm.FiniteVolume(128), archive.read(tmp_path / "scheme.spm")) == final


def test_the_options_are_those_whose_digest_released_checkpoints_hold():
    names = [field.name for field in dataclasses.fields(Options)]
    assert names == ["optimizer", "steps", "starts", "seed", "dt", "refine_grid"]
