"""What stored fits and checkpoints of `fit_many` rely on."""

from pathlib import Path

import pytest
import stored_results as stored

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
    # As `digest` gave it in commit 5253787.
    assert digest(Options(None, None, None, 0, None, True)).startswith("e1a52625baa7b2de")


def test_a_fit_from_the_first_file_format_compares_with_a_new_one():
    old = spm.load(Path(__file__).parents[1] / "io" / "format_1.spm")["results"]["fit"]
    new = spm.fit(stored.DECAY, stored.MARKS, stored.COUNTS, dt=0.125)
    assert spm.compare({"old": old, "new": new}).weights == pytest.approx([0.5, 0.5], abs=1e-3)
