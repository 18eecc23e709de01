"""Solves random models with known answers at the defaults, and counts how many are wrong.

An answer should be within three times `rtol`, or come with a warning. Where its error is above a
tenth of `rtol`, `Solution.error` should be at least a third of it. With `--traced` the call is
under `jit(vmap(...))`, and a derivative should be within 10 `rtol` of the greatest elasticity too.

    python -m experiments.accuracy.random_models [--count 500] [--first 0] [--every 1] [--traced]
"""

import argparse
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm
from experiments.accuracy.further_answers import FURTHER
from experiments.accuracy.known_answers import PLAIN, SIZE_UNITS, between, true_error
from experiments.accuracy.mixed_answers import MIXED

RTOL = 1e-3
FAMILIES = *PLAIN, *MIXED
# The relative change in every drawn number, for the central differences of the right answers.
NUDGE = 1e-4


class Nudged:
    """A random generator whose real numbers are all moved a little, up or down."""

    def __init__(self, rng, by):
        self.integers, self.choice = rng.integers, rng.choice
        self._rng, self._by, self._signs = rng, by, np.random.default_rng(0)

    def uniform(self, *bounds):
        values = self._rng.uniform(*bounds)
        return values * (1 + self._by * self._signs.choice([-1, 1], np.shape(values)))


def draw(seed, nudge=0.0, families=FAMILIES, size=None):
    """The case of a seed. Consecutive seeds go through the families in turn."""
    rng = np.random.default_rng(seed)
    units = float(rng.choice(SIZE_UNITS)), between(rng, 1e-15, 1e12), between(rng, 1e-15, 1e12)
    return families[seed % len(families)](Nudged(rng, nudge), size or units[0], *units[1:])


class Outcome(NamedTuple):
    family: str
    scheme: str
    error: float
    estimate: float
    warning: str
    slope_error: float = 0.0

    @property
    def is_silently_wrong(self):
        return not self.warning and not (self.error <= 3 * RTOL and self.slope_error <= 10 * RTOL)

    @property
    def is_underestimated(self):
        return self.error > RTOL / 10 and not self.estimate >= self.error / 3


def listened(call):
    """The result of `call`, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spm.AccuracyWarning)
        result = jax.block_until_ready(call())
        jax.effects_barrier()
    return result, " ".join(str(w.message) for w in caught if w.category is spm.AccuracyWarning)


def outcome(seed, **options):
    case = draw(seed, **options)
    solution, warning = listened(lambda: spm.solve(case.model, case.params, case.ts))
    errors = true_error(case, solution), float(solution.error)
    return Outcome(case.family, repr(solution.scheme), *errors, warning)


def known_series(case):
    return np.array([*case.totals.values(), *case.integrals.values(), *case.env.values()])


@functools.cache
def differentiated(model, totals, integrals, env):
    """The derivatives of the last values in the parameters and the times, and the solution."""

    def last(params, ts):
        sol = spm.solve(model, params, ts)
        series = [
            *map(sol.total, totals),
            *map(sol.integrals.get, integrals),
            *map(sol.env.get, env),
        ]
        return jnp.stack(series)[:, -1], sol

    return jax.jit(jax.vmap(jax.jacrev(last, (0, 1), has_aux=True)))


def traced_outcome(seed, **options):
    case, up, down = (draw(seed, nudge, **options) for nudge in (0, NUDGE, -NUDGE))
    inputs = [jax.tree.map(np.float64, (each.params, each.ts)) for each in (case, up, down)]
    run = differentiated(case.model, *map(tuple, (case.totals, case.integrals, case.env)))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *inputs[:2])
    (slopes, sweep), warning = listened(lambda: run(*batch))
    moves = jax.tree.map(lambda a, b: (a - b) / (2 * NUDGE), *inputs[1:])
    each_effect = lambda slope, move: np.reshape(np.asarray(slope[0]) * move, (len(slope[0]), -1))
    effects = np.concatenate(jax.tree.leaves(jax.tree.map(each_effect, slopes, moves)), 1)
    right = (known_series(up) - known_series(down))[:, -1] / (2 * NUDGE)
    # As with values, what is below 1% of a series' greatest is measured against that.
    scale = np.maximum(np.abs(effects).max(1), known_series(case).max(1) / 100)
    slope_error = float(np.max(np.abs(effects.sum(1) - right) / scale))
    errors = true_error(case, sweep[0]), float(sweep.error[0])
    return Outcome(case.family, repr(sweep.scheme), *errors, warning, slope_error)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in ("count", 500), ("first", 0), ("every", 1):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--traced", action="store_true")
    parser.add_argument("--size", type=float, help="one unit of size, which compiles far less")
    parser.add_argument("--further", action="store_true", help="add four more kinds")
    options = parser.parse_args()
    families = FAMILIES + FURTHER * options.further
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for k in range(options.count):
        seed = options.first + k * options.every
        found = (traced_outcome if options.traced else outcome)(
            seed, families=families, size=options.size
        )
        outcomes.append(found)
        marks = "WRONG " * found.is_silently_wrong + "UNDERESTIMATED " * found.is_underestimated
        print(
            f"{seed:4} {found.family:17} {found.scheme[:24]:24} error {found.error:.1e}, estimated "
            f"{found.estimate:.1e}, in slopes {found.slope_error:.1e} {marks}{found.warning}",
            flush=True,
        )
    print(
        f"wrong in silence: {sum(each.is_silently_wrong for each in outcomes)} of {len(outcomes)}"
    )
    print(f"warned: {sum(bool(each.warning) for each in outcomes)}")
    print(f"error underestimated: {sum(each.is_underestimated for each in outcomes)}")


if __name__ == "__main__":
    main()
