"""Nicholson's blowflies against the method of steps, their gradient, and a fit of the delay."""

import time

import jax
import numpy as np
from scipy.integrate import solve_ivp

import spmjax as spm

MODEL, PARAMS = spm.models.blowflies()


def by_steps(tau, ts):
    """One delay at a time, each by DOP853 on the dense output of the one before."""
    past, n, pieces = lambda t: 1.0, [1.0], []
    while (start := len(pieces) * tau) <= max(ts):
        rate = lambda t, n, past=past: 8 * past(t - tau) * np.exp(-past(t - tau)) - 0.175 * n
        span = start, start + tau
        run = solve_ivp(rate, span, n, "DOP853", rtol=1e-12, atol=1e-14, dense_output=True)
        past, n = run.sol, run.y[:, -1]
        pieces.append(past)
    return np.array([pieces[int(t // tau)](t)[0] for t in ts])


def timed(function):
    """The result, and the CPU seconds of the first call and of the second."""
    seconds = []
    for _ in range(2):
        start = time.process_time()
        result = jax.block_until_ready(function())
        seconds.append(time.process_time() - start)
    return result, "first {:.1f} s, again {:.3f} s".format(*seconds)


def main():
    ts = np.array([0, 10, 25, 50, 100])
    sol, cost = timed(lambda: spm.solve(MODEL, PARAMS, ts))
    print(f"solve: error {abs(sol.total() / by_steps(15, ts) - 1).max():.0e}, {cost}")

    end = lambda tau: spm.solve(MODEL, PARAMS | {"tau": tau}, [0, 50]).total()[-1]
    gradient = jax.jit(jax.grad(end))
    slope, cost = timed(lambda: gradient(15.0))
    [exact] = (by_steps(15 + 1e-4, [50]) - by_steps(15 - 1e-4, [50])) / 2e-4
    print(f"dN(50)/dtau: {slope:.6f}, by differences {exact:.6f}, {cost}")
    print(spm.continuation(MODEL, PARAMS, "tau", (0, 20)))

    ts = np.arange(0, 60, 3.0)
    counts = by_steps(15, ts) * np.exp(np.random.default_rng(0).normal(0, 0.05, len(ts)))
    marks = {"tau": spm.Positive(13), "P": spm.Positive(6)}
    result = spm.fit(MODEL, PARAMS | marks, spm.Series("adults", counts, ts))
    print(result)
    forecast = np.quantile(result.predict([57, 100], draws=64).total()[:, -1], [0.05, 0.95])
    print(f"N(100): 90% within {forecast.round(2)}, true {by_steps(15, [100])[0]:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
