"""What a checkpoint of `fit_many` keeps of a scheme, and of the call that made it."""

import pytest

import spmjax as spm
from spmjax._fingerprint import digest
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


def test_the_default_options_have_the_digest_that_released_checkpoints_hold():
    assert digest(Options(None, None, None, 0, None, True))[:16] == "DIGEST"
