"""What 40 classes take to compile, beside 3, under each scheme.

The model is a fish stock in so many lakes, with migration, shared food, and a minimum landing size
for each lake. Times are of the processor, for the first call less a second one.
"""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from timing import Row

import spmjax as spm

COUNTS, ROUNDS = (3, 40), 2
SCHEMES = spm.FiniteVolume(64), spm.Cohort(32), spm.Individuals(1024, scale=10)


def lakes(count: int) -> tuple[spm.Model, dict]:
    fish = spm.Population(
        {"length": (0, 1), "lake": spm.Classes(count)},
        growth=lambda x, c: c.env["food"] * (1 - x[0]),
        mortality=lambda x, c: 0.2 + 0.5 * (x[0] > c.p["landed"][x[1]]),
        initial=lambda x, c: c.p["stock"][x[1]] * jnp.exp(-((x[0] - 0.3) ** 2) / 0.02),
    )
    flows = [
        spm.Birth("fish", lambda x, c: x[0] ** 2),
        spm.Transition("fish", "lake", lambda x, to, c: c.p["moves"][x[1], to]),
    ]
    area = spm.Integral("fish", lambda x, c: x[0] ** 2, by="lake")
    food = spm.ODE(lambda c: 1 - c.env["food"] * (1 + c.integrals["area"].mean()), 1)
    random = np.random.default_rng(0)
    params = {
        "landed": random.uniform(0.4, 0.8, count),
        "stock": random.uniform(1, 2, count),
        "moves": random.uniform(0, 1 / count, (count, count)),
    }
    return spm.Model({"fish": fish}, flows, {"area": area}, {"food": food}), params


def compiling(scheme: spm.FiniteVolume | spm.Cohort | spm.Individuals, count: int) -> float:
    jax.clear_caches()
    (model, params), seconds = lakes(count), []
    key = jax.random.key(0) if scheme.stochastic else None
    for _ in range(2):
        start = time.process_time()
        spm.solve(model, params, [0, 0.02], scheme, 0.01, key=key).check()
        seconds.append(time.process_time() - start)
    return seconds[0] - seconds[1]


def rows() -> Iterator[Row]:
    for scheme in SCHEMES:
        rounds = [[compiling(scheme, count) for count in COUNTS] for _ in range(ROUNDS)]
        few, many = np.min(rounds, 0)
        yield Row(
            f"Compiling {COUNTS[1]} classes under `{type(scheme).__name__}`",
            f"{many / few:.2f}× {COUNTS[0]} classes",
            f"{many:.1f} s against {few:.1f} s",
        )
