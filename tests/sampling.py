"""Compares replicates with exact values, allowing for their own sampling error and no more."""

import numpy as np


def assert_mean(replicates, exact):
    """Within four standard errors, which a right value misses once in 16,000 times."""
    replicates = np.asarray(replicates, float)
    error = replicates.std(0, ddof=1) / np.sqrt(len(replicates))
    difference = np.abs(replicates.mean(0) - exact)
    assert np.all(difference <= 4 * error + 1e-12 * np.abs(exact)), (
        replicates.mean(0),
        exact,
        error,
    )


def assert_variance(replicates, exact):
    replicates = np.asarray(replicates, float)
    count = len(replicates)
    assert_mean((replicates - replicates.mean(0)) ** 2 * count / (count - 1), exact)
