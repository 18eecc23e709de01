"""At the defaults, random models in random units are right and say how right they are."""

import pytest

from experiments.accuracy.known_answers import FAMILIES
from experiments.accuracy.random_models import outcome


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(FAMILIES)))
def test_a_default_answer_is_within_its_tolerance_or_warns(seed):
    found = outcome(seed)
    assert not found.is_silently_wrong, found
    assert not found.is_underestimated, found
