"""Learns how cells grow and divide, as one neural network, from histograms of their sizes.

The cells are simulated one by one, so the solver had no part in the data. Nothing is assumed about
the form of either rate.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm

TIMES, EDGES, WIDTH = np.linspace(0.25, 3, 12), np.linspace(0, 4, 61), 44
# Two cultures, started from small and from large cells, see the rates over all sizes.
FIRST_SIZES = {"small": 0.8, "large": 1.6}
GRID = {"scheme": spm.FiniteVolume(128), "dt": 0.015}


def true_growth(x):
    return 1.2 * x / (1 + 0.25 * x**2)


def true_division(x):
    return 3 * x**4 / (2**4 + x**4)


def simulated(rng, first_size, founders=40_000, dt=0.005):
    """The counts at each time, in which every cell of the culture is measured."""
    x, counts = rng.normal(first_size, 0.15, founders), []
    for step in range(1, round(TIMES[-1] / dt) + 1):
        x = x + dt / 2 * true_growth(x + dt / 4 * true_growth(x))
        divides = rng.uniform(size=len(x)) < -np.expm1(-dt * true_division(x))
        x = np.concatenate([x[~divides], x[divides] / 2, x[divides] / 2])
        x = x + dt / 2 * true_growth(x + dt / 4 * true_growth(x))
        if np.isclose(TIMES, step * dt).any():
            counts.append(np.histogram(x, EDGES)[0])
    return spm.Histograms(EDGES, counts, TIMES)


def new_network(rng):
    """Two hidden layers, as a list of weights and biases. Any pytree of arrays would do."""
    shapes = [(1, WIDTH, 1.0), (WIDTH, WIDTH, WIDTH**-0.5), (WIDTH, 2, 0.01)]
    return [(rng.normal(0, sd, (m, n)), rng.normal(0, sd, n)) for m, n, sd in shapes]


def rates(layers, x):
    """Growth and division, along a new last axis."""
    hidden = (x[..., None] - 1.5) / 0.8
    for weights, biases in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + biases)
    # Bounded rates keep the time step stable whatever the weights become.
    return jnp.array([1.6, 8.0]) * jax.nn.sigmoid(hidden @ layers[-1][0] + layers[-1][1] - 1)


CELLS = spm.Population(
    {"size": (0, 5)},
    growth=lambda x, c: rates(c.p["network"], x)[..., 0],
    initial=lambda x, c: jnp.exp(-(((x - c.p["first_size"]) / 0.15) ** 2) / 2),
)
MODEL = spm.Model(
    {"cells": CELLS}, [spm.Division("cells", lambda x, c: rates(c.p["network"], x)[..., 1])]
)


def study(seed=0):
    """The parameters to start from, and the data."""
    rng = np.random.default_rng(seed)
    data = {name: simulated(rng, size) for name, size in FIRST_SIZES.items()}
    cultures = {name: {"first_size": size} for name, size in FIRST_SIZES.items()}
    return {"network": spm.Free(new_network(rng)), **cultures}, data


def main():
    jax.config.update("jax_enable_x64", True)
    params, data = study()
    result = spm.fit(MODEL, params, data, **GRID)
    print(result)

    x, counts = (EDGES[1:] + EDGES[:-1]) / 2, sum(each.counts.sum(0) for each in data.values())
    learnt = np.asarray(rates(result.params["network"], x)).T
    _, axes = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    # Growth shows wherever there are cells, and division wherever they divide.
    seen = {"growth": counts, "division": counts * true_division(x)}
    truths = true_growth(x), true_division(x)
    for ax, (name, events), found, truth in zip(axes, seen.items(), learnt, truths, strict=True):
        below = (np.cumsum(events) - events / 2) / events.sum()
        central = (below > 0.025) & (below < 0.975)
        low, high, error = *x[central][[0, -1]], np.abs(found / truth - 1)[central].max()
        print(f"{name}: within {error:.1%} from size {low:.2f} to {high:.2f} (95% of the data)")
        ax.axvspan(low, high, color="0.92")
        ax.plot(x, truth, "k--", label="true")
        ax.plot(x, found, label="learnt")
        ax.set(xlabel="size", ylabel=f"{name} rate")
    axes[0].legend()
    plt.show()


if __name__ == "__main__":
    main()
