"""Times the growth rate, and its gradient, for many medfly parameter sets under jit and vmap.

python -m experiments.analysis.benchmark [sets]
"""

import sys
import time

import jax
import numpy as np

import spmjax as spm

jax.config.update("jax_enable_x64", True)

BLOCK = 64


def timed(function, rows):
    """The result, then seconds of wall time and of processor time."""
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function(rows))
    return result, time.perf_counter() - wall, time.process_time() - processor


def main(sets=10_000):
    model, params = spm.models.medfly()
    random = np.random.default_rng(0)
    rows = {name: value * random.lognormal(0, 0.2, sets) for name, value in params.items()}
    rate = lambda params: spm.growth_rate(model, params)
    print(f"{sets} parameter sets, float64, in blocks of {BLOCK}")
    print(f"{'':14}{'compile s':>10}{'wall s':>10}{'CPU s':>10}{'ms a set':>10}{'failed':>8}")
    for label, function in {"r": rate, "r and dr/dp": jax.value_and_grad(rate)}.items():
        batched = jax.jit(lambda rows, f=function: jax.lax.map(f, rows, batch_size=BLOCK))
        compiled, compiling, _ = timed(lambda rows, f=batched: f.lower(rows).compile(), rows)
        result, wall, processor = timed(compiled, rows)
        failed = np.isnan(jax.tree.leaves(result)[0]).sum()
        times = f"{compiling:10.1f}{wall:10.2f}{processor:10.2f}{1e3 * wall / sets:10.3f}"
        print(f"{label:14}{times}{failed:8}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
