"""The direct formulas, on cells that grow at speed 1 and divide at rate x² into halves."""

import numpy as np
import pytest

import spmjax as spm

EDGES = np.linspace(0, 4, 61)


def at_division(birth, rng):
    return np.cbrt(birth**3 + 3 * rng.exponential(size=len(birth)))


@pytest.fixture(scope="module")
def colony():
    """Simulated cell by cell: sizes at the end, sizes of recent divisions, and the growth rate."""
    rng, end = np.random.default_rng(0), 8.0
    size, born = rng.uniform(0.3, 1.2, 200), np.zeros(200)
    sizes, dividing, earlier = [], [], 0
    while len(size):
        last = at_division(size, rng)
        divided = born + last - size
        earlier += np.sum((born <= end - 2) & (divided > end - 2))
        sizes.append((size + end - born)[divided > end])
        dividing.append(last[(divided <= end) & (divided > end - 1)])
        size, born = (np.repeat(v[divided <= end], 2) for v in (last / 2, divided))
    sizes, dividing = np.concatenate(sizes), np.concatenate(dividing)
    sample = lambda x: spm.Histograms(EDGES, np.histogram(rng.choice(x, 20_000), EDGES)[0])
    return sample(sizes), sample(dividing), np.log(len(sizes) / earlier) / 2


def check(band, rate):
    """The typical error is small, and the band is both narrow and honest."""
    truth = rate(band.x)
    assert np.median(np.abs(band.estimate / truth - 1)) < 0.05
    assert np.median((band.upper - band.lower) / truth) < 0.25
    assert np.mean((band.lower < truth) & (truth < band.upper)) > 0.8


def test_collins_richmond(colony):
    sizes, dividing, k = colony
    check(spm.collins_richmond(sizes, dividing, k), np.ones_like)
    check(spm.collins_richmond(sizes, np.square), np.ones_like)
    with pytest.raises(ValueError, match="growth_rate"):
        spm.collins_richmond(sizes, dividing)


def test_division_rate_ignores_far_outliers(colony):
    counts = np.append(colony[0].counts, [0, 40])
    sizes = spm.Histograms(np.append(EDGES, [15, 16]), counts)
    check(spm.division_rate(sizes, 1.0), np.square)


def test_division_rate_along_a_lineage():
    rng = np.random.default_rng(0)
    size, time_left = np.ones(50_000), rng.uniform(8, 10, 50_000)
    while time_left.any():
        cycle = at_division(size, rng) - size
        step = np.minimum(cycle, time_left)
        size, time_left = (size + step) / np.where(cycle < time_left, 2, 1), time_left - step
    band = spm.division_rate(spm.Histograms.from_sizes(size), 1.0, copies=1)
    check(band, np.square)
