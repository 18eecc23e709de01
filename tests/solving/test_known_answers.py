"""At the defaults, random models in random units are right and say how right they are."""

import pytest

from experiments.accuracy.known_answers import PLAIN
from experiments.accuracy.random_models import FAMILIES, outcome


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_a_default_answer_is_within_its_tolerance_or_warns(seed):
    found = outcome(seed)
    assert not found.is_silently_wrong, found
    assert not found.is_underestimated, found


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(55, id="halving the step only stirs the noise of merging"),
        pytest.param(219, id="halving the step gains little at first"),
    ],
)
def test_a_step_that_is_slow_to_settle_gives_neither_a_false_error_nor_a_warning(seed):
    found = outcome(seed, families=PLAIN)
    assert found.error < 1e-3 and not found.is_underestimated and not found.warning, found
