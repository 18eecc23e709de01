"""Solves random models with known answers at the defaults, and counts how many are wrong.

An answer should be within three times `rtol`, or come with a warning. Where its error is above a
tenth of `rtol`, `Solution.error` should be at least a third of it.

    python -m experiments.accuracy.random_models [--count 500] [--first 0] [--every 1]
"""

import argparse
import warnings
from typing import NamedTuple

import jax

import spmjax as spm
from experiments.accuracy.known_answers import draw, true_error

RTOL = 1e-3


class Outcome(NamedTuple):
    family: str
    scheme: str
    error: float
    estimate: float
    warning: str

    @property
    def is_silently_wrong(self):
        return not self.warning and not self.error <= 3 * RTOL

    @property
    def is_underestimated(self):
        return self.error > RTOL / 10 and not self.estimate >= self.error / 3


def outcome(seed):
    case = draw(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", spm.AccuracyWarning)
        solution = spm.solve(case.model, case.params, case.ts)
    warning = " ".join(str(each.message) for each in caught if each.category is spm.AccuracyWarning)
    errors = true_error(case, solution), float(solution.error)
    return Outcome(case.family, repr(solution.scheme), *errors, warning)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in ("count", 500), ("first", 0), ("every", 1):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for k in range(options.count):
        seed = options.first + k * options.every
        outcomes.append(found := outcome(seed))
        marks = "WRONG " * found.is_silently_wrong + "UNDERESTIMATED " * found.is_underestimated
        print(
            f"{seed:4} {found.family:17} {found.scheme[:40]:40} error {found.error:.1e}, "
            f"estimated {found.estimate:.1e} {marks}{found.warning}",
            flush=True,
        )
        if k % 50 == 49:  # Hundreds of compiled programs would fill the memory.
            jax.clear_caches()
    print(
        f"wrong in silence: {sum(each.is_silently_wrong for each in outcomes)} of {len(outcomes)}"
    )
    print(f"warned: {sum(bool(each.warning) for each in outcomes)}")
    print(f"error underestimated: {sum(each.is_underestimated for each in outcomes)}")


if __name__ == "__main__":
    main()
