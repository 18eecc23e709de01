"""The stochastic growth rate of the Soay sheep to a standard error of 1e-4, beside plain NumPy.

The survival intercept is normal each year, with the sd 0.8. The NumPy version is what one would
write by hand: Gauss-Legendre nodes, a thousand populations side by side, and one product of
matrices a year. It gets the fewest nodes that keep its error below 1e-5.

Set OPENBLAS_NUM_THREADS=1. On a busy machine NumPy's threads wait for each other, which made it
over ten times slower.
"""

import argparse
import itertools
import resource
import time

import jax
import numpy as np
from scipy.special import expit
from scipy.stats import norm

import spmjax as spm

MODEL, PARAMS = spm.models.soay_sheep()


def kernel(nodes):
    """The sizes, and by size what a survivor leaves next year."""
    z, weights = np.polynomial.legendre.leggauss(nodes)
    z, weights = 2.5 + 2 * z, 2 * weights
    growth = norm.pdf(z[:, None], 1.41 + 0.557 * z, 0.0799)
    lambs = (
        expit(-7.23 + 2.6 * z) * expit(1.93) / 2 * norm.pdf(z[:, None], 0.362 + 0.709 * z, 0.159)
    )
    return z, weights[:, None] * (growth + lambs)


def fewest_nodes():
    for nodes in itertools.count(20, 5):
        z, matrix = kernel(nodes)
        factor = np.abs(np.linalg.eigvals(matrix * expit(-9.65 + 3.77 * z))).max()
        if abs(factor - 1.0202608805) < 1e-5:
            break
    return nodes


def by_hand(seed, nodes, error, mean=-9.65, sd=0.8, years=None):
    """The rate, its standard error, and the years that were averaged over."""
    rng, (z, matrix), chains = np.random.default_rng(seed), kernel(nodes), 1000
    numbers, growth, odds = np.ones((nodes, chains)), np.zeros(chains), np.exp(-3.77 * z)[:, None]
    for year in itertools.count(-20):
        numbers = matrix @ (numbers / (1 + odds * np.exp(-rng.normal(mean, sd, chains))))
        totals = numbers.sum(0)
        numbers /= totals
        if year > 0:
            growth += np.log(totals)
            reached = growth.std() / year / np.sqrt(chains)
            if year == years or (years is None and reached < error):
                break
    return growth.mean() / year, reached, year * chains


def by_spmjax(seed, error, **options):
    params = PARAMS | {"survival_intercept": spm.Fluctuating(-9.65, 0.8)}
    key = jax.random.key(seed)
    found = spm.stochastic_growth_rate(MODEL, params, key=key, rtol=error, **options)
    return float(found.rate), float(found.error), int(found.periods)


def timed(label, run, repeats):
    rows = []
    for seed in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        rows.append([*run(seed), time.perf_counter() - wall, time.process_time() - cpu])
    rate, error, years, wall, cpu = np.mean(rows, 0)
    scatter = f", scatter {np.std(rows, 0, ddof=1)[0]:.1e}" if repeats > 9 else ""
    print(
        f"{label}: {rate:.5f}, standard error {error:.1e}{scatter}, {years:,.0f} years, "
        f"{wall:.3f} s ({cpu:.3f} s of CPU)",
        flush=True,
    )
    return np.array([wall, cpu])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--error", type=float, default=1e-4)
    parser.add_argument("--slopes", action="store_true", help="also those of the NumPy version")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    error, nodes = arguments.error, fewest_nodes()
    timed("spmjax, with compilation", lambda seed: by_spmjax(seed, error), 1)
    ours = timed("spmjax", lambda seed: by_spmjax(seed, error), 50)
    theirs = timed(f"NumPy on {nodes} nodes", lambda seed: by_hand(seed, nodes, error), 3)
    print("spmjax is {:.1f} times as fast ({:.1f} in CPU time)".format(*theirs / ours))
    for years in 10**4, 10**5, 10**6:
        timed("spmjax", lambda seed, years=years: by_spmjax(seed, error, periods=years), 1)
        print(f"  peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    for mean, sd in [(0.01, 0), (0, 0.01)] * arguments.slopes:
        ends = (by_hand(0, nodes, 0, -9.65 + k * mean, 0.8 + k * sd, 4000)[0] for k in (-1, 1))
        print(f"slope in the {'sd' if sd else 'mean'}: {np.diff(list(ends))[0] / 0.02:.5f}")


if __name__ == "__main__":
    main()
