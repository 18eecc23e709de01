"""What the gradient of a fit with a network costs, in solves. Run it alone.

The model and the data are those of examples/learn_rates_with_a_network.py. Both sides run
under `jit`.
"""

import time

import jax
import numpy as np

import spmjax as spm
from examples.learn_rates_with_a_network import GRID, MODEL, TIMES, study


def fastest(function, repeats=50):
    """The least time of a call in milliseconds, after one that compiles."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return 1e3 * min(seconds[1:])


def main():
    jax.config.update("jax_enable_x64", True)
    params, data = study()
    objective = spm.objective(MODEL, params, data, **GRID)
    values, times = objective.params(objective.start), np.append(0, TIMES)
    cultures = jax.device_put([{"network": values["network"], **values[name]} for name in data])
    solve = jax.jit(lambda each: spm.solve(MODEL, each, times, **GRID).density())
    gradient = jax.jit(jax.value_and_grad(objective))
    solves = fastest(lambda: [solve(each) for each in cultures])
    backwards = fastest(lambda: gradient(objective.start))
    print(f"JAX {jax.__version__} on {jax.devices()}, {len(objective.start)} weights")
    print(f"One solve of each culture: {solves:.2f} ms")
    print(
        f"The objective with its gradient: {backwards:.2f} ms, or {backwards / solves:.1f} solves"
    )


if __name__ == "__main__":
    main()
