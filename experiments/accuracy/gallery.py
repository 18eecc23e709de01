"""Every gallery model at the defaults, beside a run with a grid and a step 2 to 4 times as fine.

python -m experiments.accuracy.gallery [--traced] [NAME ...]

With `--traced` each runs under `jit(vmap(grad(...)))` instead, for two sets of parameters.
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm
from experiments.accuracy.random_models import listened
from spmjax._schemes.resolution import pairs_of

# Long enough for a few generations or cycles, by the start of a model's name.
ENDS = {"food": 300, "gambusia": 365, "kooijman": 60, "medfly": 30, "rotifers": 20, "unit": 50}
ENDS |= {"adder": 3, "chemostat": 10, "sinko": 2}
USUAL_END = 5
ENTRIES = [name for name in spm.models.__all__ if name != "multispecies"]  # That needs a table.


def largest_error(sol, fine):
    """Of each series beside its greatest value, and of the shares below 19 sizes."""
    pairs = [(sol.total(name), fine.total(name)) for name in sol.model.populations]
    pairs += [(sol.env[name], fine.env[name]) for name in sol.env]
    pairs += [(sol.integrals[name], fine.integrals[name]) for name in sol.integrals]
    errors = [np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs]
    for name, population in sol.model.populations.items():
        for axis in population.continuous:
            mean, spread = fine.mean(name, axis), fine.std(name, axis)
            ends = np.nanmin(mean - 2.1 * spread), np.nanmax(mean + 2.2 * spread)
            edges = np.append(-np.inf, np.linspace(*ends, 19))
            present = np.asarray(fine.total(name) > 0.01 * fine.total(name).max())
            shares = [
                np.cumsum(each.counts(name, edges, axis), 1)[present]
                / each.total(name)[present, None]
                for each in (sol, fine)
            ]
            errors.append(np.abs(shares[0] - shares[1]).max())
    return max(errors)


def traced(name, model, params, ts):
    def log_size(p):
        sol = spm.solve(model, p, ts)
        ends = [each[-1].sum() for each in (*map(sol.total, model.populations), *sol.env.values())]
        ends += [each[-1].sum() for each in sol.integrals.values()]
        return jnp.log(sum(ends)), sol.error

    batch = jax.tree.map(lambda value: np.stack([1.0 * value, 0.98 * np.asarray(value)]), params)
    run = jax.jit(jax.vmap(jax.grad(log_size, has_aux=True), axis_size=2))
    (slopes, error), warning = listened(lambda: run(batch))
    finite = all(np.isfinite(each).all() for each in jax.tree.leaves(slopes))
    print(f"{name:30} finite: {finite}, error {error.max():.1e} {warning}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=ENTRIES)
    parser.add_argument("--traced", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.names:
        model, params = getattr(spm.models, name)()
        ts = np.linspace(0, ENDS.get(name.split("_")[0], USUAL_END), 11)
        if options.traced:
            traced(name, model, params, ts)
            continue
        start = time.process_time()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            sol = spm.solve(model, params, ts)
        seconds = time.process_time() - start
        # On two axes, or where all cells act on each other, four times as fine would take hours.
        two = any(len(p.axes) > 1 for p in model.populations.values())
        factor = 2 if two or pairs_of(model, sol.scheme) else 4
        scheme = sol.scheme.refined() if factor == 2 else sol.scheme.refined().refined()
        fine = spm.solve(model, params, ts, scheme, sol.dt / factor)
        print(
            f"{name:30} error {largest_error(sol, fine):.1e}, estimated {sol.error:.1e}, "
            f"{seconds:3.0f} CPU s, {sol.scheme!r}",
            *(f"WARNS: {each.message}" for each in caught),
            flush=True,
        )


if __name__ == "__main__":
    main()
