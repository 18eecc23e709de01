"""A thousand replicates of about a thousand dividing cells, beside Numba, on all cores.

    python -m experiments.individuals.benchmark

Divisions and deaths balance. The exact mean of the total comes from `FiniteVolume`, so that each
loop's bias can be read beside its time. The second table gives the cost of a step against capacity.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm
from experiments.individuals import numba_cells
from experiments.speed.timing import timed

jax.config.update("jax_enable_x64", True)

MEMBERS, CELLS, CAPACITY, END = 1000, 1000, 1700, 10.0
KEY = jax.random.key(0)
MODEL = spm.Model(
    {
        "cells": spm.Population(
            {"size": (0, 8)},
            growth=lambda x, c: x,
            mortality=1,
            initial=lambda x, c: jnp.where((x > 0.7) & (x < 1.4), CELLS / 0.7, 0),
        )
    },
    [spm.Division("cells", lambda x, c: x**2)],
)


def ours(members, dt, scale=1):
    scheme = spm.Individuals(CAPACITY * scale, scale)
    runs = spm.ensemble(
        MODEL, {}, [0, END], {}, scheme, dt, "totals", key=KEY, members=members, progress=False
    )
    return runs.check().total()[:, -1]


def numba(loop, dt):
    return loop(MEMBERS, CELLS, CAPACITY, round(END / dt), dt)


def main():
    exact = spm.solve(MODEL, {}, [0, END], spm.FiniteVolume(1600)).total()[-1]
    print("| Loop | dt | Seconds | Bias of the mean |\n|---|---|---|---|")
    for name, loop, steps in (
        ("Individuals", lambda dt: ours(MEMBERS, dt), (0.25, 0.1, 0.05)),
        ("Numba, clocks", functools.partial(numba, numba_cells.clocks), (0.25, 0.1, 0.05)),
        ("Numba, coins", functools.partial(numba, numba_cells.coin_each_step), (0.05, 0.005)),
    ):
        for dt in steps:
            timing = timed(functools.partial(loop, dt), repeats=3)
            errors = np.asarray(timing.value) / exact - 1
            bias = f"{errors.mean():.1%} ± {errors.std() / np.sqrt(MEMBERS):.1%}"
            print(f"| {name} | {dt} | {timing.seconds:.2f} | {bias} |", flush=True)

    print("\n| Capacity | Nanoseconds for a slot and step |\n|---|---|")
    for scale in 1, 10, 100:
        members = 200 // scale
        seconds = timed(lambda m=members, s=scale: ours(m, 0.2, s), repeats=2).seconds
        work = members * CAPACITY * scale * END / 0.2
        print(f"| {CAPACITY * scale:,} | {1e9 * seconds / work:.1f} |", flush=True)


if __name__ == "__main__":
    main()
