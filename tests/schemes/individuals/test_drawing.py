"""Random numbers, the search for slots, and draws from densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from spmjax._schemes.individuals.densities import tabulated, uniform_for
from spmjax._schemes.individuals.random import Draws, Stream, threefry
from spmjax._schemes.individuals.slots import PackedMask

COUNT = 40_000


def test_the_generator_is_threefry():
    key, counters = np.array([123, 2**32 - 5], np.uint32), np.arange(20, dtype=np.uint32)
    ours = np.concatenate(jax.jit(threefry)(key, counters[:10], counters[10:]))
    np.testing.assert_array_equal(ours, threefry_2x32(key, counters))


@pytest.mark.parametrize("capacity", [1, 5, 13, 1700, 9001])
def test_marked_slots_are_each_found_once(capacity):
    mask = np.random.default_rng(1).random(capacity) < 0.6
    found = np.asarray(jax.jit(lambda mask: PackedMask.of(mask).first(capacity))(mask))
    np.testing.assert_array_equal(np.sort(found[: mask.sum()]), np.flatnonzero(mask))
    assert np.all(found[mask.sum() :] >= capacity)


def normal(x, mean, sd):
    return jnp.exp(-(((x - mean) / sd) ** 2) / 2)


@pytest.mark.parametrize(
    ("density", "bounds", "near", "exact"),
    [
        (lambda y: normal(y, 3.001e-9, 1e-13), (0, 1e-7), 3e-9, stats.norm(3.001e-9, 1e-13).cdf),
        (
            lambda y: normal(jnp.log(y), 14, 2) / y,
            (0, np.inf),
            None,
            stats.lognorm(2, 0, np.e**14).cdf,
        ),
        (
            lambda y: 1.0 * ((abs(y - 1) < 0.1) | (abs(y - 8) < 0.1)),
            (0, 10),
            None,
            lambda y: np.interp(y, [0.9, 1.1, 7.9, 8.1], [0, 0.5, 0.5, 1]),
        ),
    ],
    ids=["narrow", "heavy tail", "two blocks"],
)
def test_draws_follow_a_density_from_a_coarse_table(density, bounds, near, exact):
    @jax.jit
    def draw(key):
        draws, dtype = Draws(Stream.of(key), np.dtype(float)), np.dtype(float)
        table = tabulated(lambda y: density(*y), [bounds], [near], 100, dtype)
        uniform = uniform_for(draws, COUNT, 1, 3)
        return table.corrected(lambda y: density(*y), uniform)[0]

    assert stats.kstest(draw(jax.random.key(0)), exact).pvalue > 1e-3
