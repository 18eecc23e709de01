"""Measures speed and memory beside other solvers, and draws error against time.

    python experiments/speed [--libpspm EXECUTABLE] [--only PART ...]

Run it on an idle machine. Every figure is a ratio from this one run, with compilation apart. It
needs the `benchmark` extra and gcc. docs/speed.md says what the executable must do.
"""

import argparse
import platform
from pathlib import Path

import accuracy
import compiling
import ensembles
import jax
import scaling

PARTS = {
    "accuracy": lambda options: accuracy.rows(options.libpspm, options.output),
    "diffrax": lambda options: accuracy.gradient_rows(options.output),
    "daphnia": lambda options: ensembles.beside_c(),
    "numba": lambda options: ensembles.beside_numba(),
    "gradient": lambda options: scaling.gradient_rows(),
    "scaling": lambda options: scaling.tenfold_rows(),
    "million": lambda options: scaling.million_rows(),
    "compile": lambda options: compiling.rows(),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--libpspm", type=Path, help="runs unit Daphnia by libpspm's EBT")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()}, {platform.machine()}, float64\n")
    print("| Measure | Result | Target | Met | Detail |\n|---|---|---|---|---|")
    for part in options.only:
        for row in PARTS[part](options):
            print(row, flush=True)


if __name__ == "__main__":
    main()
