"""Errors of the box and characteristics schemes on the Gurtin-MacCamy problem.

They are set against those in O. Angulo's lectures, "Numerical integration of PDEs". Each is the
largest error in the density over all points and steps up to t = 10.

    python -m experiments.schemes.tables [--levels 5]
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm

RESOLUTIONS = 32, 64, 128, 256, 512  # 1 / k and 1 / h.
# A row for each k, a column for each h. In the scan, 2.020 and 5.005 may have a 0 for a 9.
PUBLISHED_BOX = np.array(
    [
        [8.170e-4, 2.020e-4, 5.064e-5, 1.266e-5, 5.005e-6],
        [8.192e-4, 2.044e-4, 5.073e-5, 1.266e-5, 3.165e-6],
        [8.198e-4, 2.049e-4, 5.110e-5, 1.268e-5, 3.165e-6],
        [8.200e-4, 2.051e-4, 5.124e-5, 1.278e-5, 3.171e-6],
        [8.201e-4, 2.051e-4, 5.128e-5, 1.281e-5, 3.194e-6],
    ]
)
PUBLISHED_CHARACTERISTICS = np.array([4.445e-4, 1.120e-4, 2.811e-5, 7.042e-6, 1.762e-6])
MODEL, _ = spm.models.gurtin_maccamy()


def largest_error(scheme, steps_per_unit):
    loop, dt = spm.stepper(MODEL, scheme), 1 / steps_per_unit
    return float(_largest_error(loop, dt, 10 * steps_per_unit))


@functools.partial(jax.jit, static_argnums=0)
def _largest_error(loop, dt, steps):
    def step(_, carry):
        state, _ = loop.step({}, carry[0], dt)
        now = loop.observe({}, state)
        exact = spm.models.formulas.gurtin_maccamy_density(now.centres(), now.t)
        return state, jnp.maximum(carry[1], jnp.max(jnp.abs(now.density() - exact)))

    return jax.lax.fori_loop(0, steps, step, (loop.init({}), 0.0))[1]


def main(levels):
    resolutions = RESOLUTIONS[:levels]
    print("Box: found (published)\n k \\ h " + "".join(f"{f'1/{n}':>24}" for n in resolutions))
    for steps, published in zip(resolutions, PUBLISHED_BOX, strict=False):
        errors = [largest_error(spm.Box(5 * n), steps) for n in resolutions]
        entries = (f"   {e:.3e} ({p:.3e})" for e, p in zip(errors, published, strict=False))
        print(f" 1/{steps:<4}" + "".join(entries), flush=True)

    for method in "integral", "runge-kutta":
        print(f"\nCharacteristics, {method}\n k = h      found  published  order")
        previous = np.nan
        for n, published in zip(resolutions, PUBLISHED_CHARACTERISTICS, strict=False):
            error = largest_error(spm.Characteristics(5 * n, method=method), n)
            print(f" 1/{n:<4} {error:.3e}  {published:.3e}  {np.log2(previous / error):.3f}")
            previous = error


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=5, help="how many resolutions to run")
    main(parser.parse_args().levels)
