"""A mistake in a call gets a message with its cause and remedy."""

import jax.numpy as jnp
import numpy as np
import pytest
from inference.known import DECAY, DECAY_MARKS, FISH, FISH_MARKS, GRID, decay_series, fish_sample

import spmjax as spm

DATA = fish_sample()
TWO = FISH.replace(populations=dict.fromkeys("ab", FISH.populations["fish"]))
fitting = lambda data=DATA, model=FISH, marks=FISH_MARKS, **options: (
    lambda: spm.fit(model, marks, data, **options)
)
CASES = {
    "strictly between 0 and inf": lambda: spm.Positive(-1),
    "strictly between 0 and 1": lambda: spm.Bounded(2, 0, 1),
    "reversed": lambda: spm.Bounded(0.5, 1, 0),
    "not nan": lambda: spm.Free(np.nan),
    "log-density": lambda: spm.Free(0, prior=(0, 1)),
    "positive=False": lambda: spm.Smooth(0, (0, 1)),
    "Did you mean 'increasing'": lambda: spm.Smooth(1, (0, 1), monotone="increase"),
    "cannot be negative": lambda: DATA.replace(counts=-DATA.counts),
    "is nan": lambda: DATA.replace(counts=np.nan * DATA.counts),
    "increasing order": lambda: DATA.replace(times=DATA.times[::-1]),
    "increasing times": lambda: spm.Forcing([1, 0], [1, 2]),
    "positive standard error": lambda: spm.GrowthRate(1, 0),
    "belong in a call to fit": lambda: spm.solve(FISH, FISH_MARKS, [0, 1]),
    "Nothing is marked": fitting(marks={"K": 1, "L": 8, "mu": 1}),
    "'Mu', which the model never reads": fitting(marks=FISH_MARKS | {"Mu": spm.Positive(1)}),
    "Unknown parameter 'mu'": fitting(marks={"K": spm.Positive(1), "L": 8}),
    "as a whole": fitting(marks=FISH_MARKS | {"mu": [spm.Positive(1)]}),
    r"Histograms\(edges, counts, times\)": fitting(DATA.counts),
    "Every sample is empty": fitting(DATA.replace(counts=0 * DATA.counts)),
    "Check the units": fitting(DATA.replace(edges=10 * DATA.edges)),
    "Name it with": fitting(model=TWO),
    "Did you mean 'fish'": fitting(DATA.replace(population="fishes")),
    "Did you mean 'poisson'": fitting(DATA.replace(likelihood="poison")),
    "has no noise": fitting(DATA.replace(noise=0.1)),
    "effort has no effect": fitting(DATA.replace(effort=0.1)),
    "has no total": fitting(DATA.replace(times=None, likelihood="poisson")),
    "In the selectivity": fitting(DATA.replace(selectivity=lambda x, c: c.p["gear"])),
    "Unknown quantity": fitting(spm.Series("food", [1], [1])),
    "rules out": fitting(spm.Series("fish", [0], [1])),
    "not be later than the first sample": fitting(t0=1),
    "two samples or more": fitting(DATA.replace(times=None), initial="first sample"),
    "optax.adam": fitting(optimizer="adam"),
    "starts must be": fitting(starts=0),
    "Unknown experiment 'wram'": fitting({"warm": DATA}, t0={"wram": 0}),
    "cannot begin from these starts": fitting(
        decay_series(), DECAY, DECAY_MARKS | {"mu": spm.Positive(1, prior=lambda v: jnp.nan * v)}
    ),
}


@pytest.mark.parametrize("message", CASES)
def test_mistake(message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def test_an_interval_needs_an_estimated_name_and_a_level():
    result = spm.fit(DECAY, DECAY_MARKS, decay_series())
    with pytest.raises(ValueError, match="Did you mean 'mu'"):
        result.interval("muu")
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval("mu", 95)


def test_a_data_set_that_is_refused_leaves_the_others_intact():
    sets = [DATA, DATA.replace(counts=0 * DATA.counts)]
    with pytest.warns(spm.FitWarning, match="Fit 1: .*Every sample is empty"):
        fits = spm.fit_many(FISH, FISH_MARKS, sets, scheme=GRID)
    assert fits.converged.tolist() == [True, False] and "NOT CONVERGED" in repr(fits[1])
    assert fits.estimates("K") == pytest.approx([0.25, np.nan], rel=0.1, nan_ok=True)
    assert len(fits.to_pandas()) == 4


def test_a_rate_that_stops_the_search_by_being_nan_is_named():
    growth = lambda x, c: 0.25 * jnp.sqrt(x - c.p["least"]) * 8
    model, marks = (
        FISH.replace_population("fish", growth=growth),
        {"least": spm.Free(0.05), "mu": 0},
    )
    with pytest.raises(spm.SolverError, match="growth of 'fish' along 'length' is NaN at length 0"):
        spm.fit(model, marks, DATA, scheme=GRID, starts=1)
