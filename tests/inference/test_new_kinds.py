"""The recipe of docs/architecture.md, followed for two kinds of data that the package lacks."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest
from inference.known import DRIFT, DRIFT_GRID

import spmjax as spm
from spmjax._data.samples import Data
from spmjax._inference.likelihoods import FOR_SERIES, GIVEN
from spmjax._inference.observations.base import Observation
from spmjax._inference.observations.kinds import KINDS
from spmjax._numerics.arrays import pytree


@dataclass(frozen=True, eq=False)
class MeanSizes(Data):
    values: np.ndarray
    times: np.ndarray
    noise: object


@pytree
class ObservedMeans(Observation):
    def _mean(self, run):
        return run.solution.mean()[self.rows]


def bind_means(data, binder):
    noise = binder.option(data.noise, "noise", "means")
    return ObservedMeans.of(data, data.values, likelihood=FOR_SERIES["normal"], noise=noise)


@dataclass(frozen=True, eq=False)
class Lifespans(Data):
    values: np.ndarray


@pytree
class ObservedLifespans(Observation):
    """For a constant mortality."""

    needs_solve: ClassVar[bool] = False

    def _mean(self, run):
        rate = run.model.populations["all"].mortality((), run.context())
        return rate * self.values - jnp.log(rate)


def test_data_that_are_compared_with_the_solution(monkeypatch):
    monkeypatch.setitem(KINDS, MeanSizes, bind_means)
    times = np.linspace(0.2, 1.2, 6)
    sizes = 3 + times + np.random.default_rng(0).normal(0, 0.05, 6)
    data = MeanSizes(sizes, times, spm.Positive(0.1))
    result = spm.fit(DRIFT, {"g": spm.Positive(0.8)}, data, starts=1, **DRIFT_GRID)
    # A regression through the origin.
    [g], [squares], *_ = np.linalg.lstsq(times[:, None], sizes - 3)
    assert result.params == pytest.approx({"g": g, "noise_means": (squares / 6) ** 0.5}, rel=2e-3)
    assert result.expected == pytest.approx(3 + g * times, rel=1e-3)
    assert result.bootstrap(4).failed == 0


def test_data_that_give_their_own_likelihood_without_a_solve(monkeypatch):
    bind = lambda data, binder: ObservedLifespans.of(data, data.values, likelihood=GIVEN)
    monkeypatch.setitem(KINDS, Lifespans, bind)
    model = spm.Model({"all": spm.Population(mortality=lambda x, c: c.p["mu"])})
    spans = np.random.default_rng(0).exponential(2, 100)
    result = spm.fit(model, {"mu": spm.Positive(3.0)}, Lifespans(spans))
    # The logarithm of an exponential rate has the standard error 1 / sqrt(n).
    exact = np.exp(np.array([-0.196, 0.196])) / spans.mean()
    assert result.interval("mu") == pytest.approx(exact, rel=1e-3)
    with pytest.raises(spm.ModelError, match="No data can be drawn for a Lifespans"):
        result.bootstrap()
