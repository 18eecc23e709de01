"""Measures speed and memory beside other solvers, and draws error against time.

    python experiments/speed [--libpspm EXECUTABLE] [--only PART ...]

Run it on an idle machine. Every figure is a ratio from this one run, with compilation apart. It
needs the `benchmark` extra and gcc. docs/speed.md says what the executable must do.
"""

import argparse
import platform
from collections.abc import Callable, Iterator
from pathlib import Path

import compiling
import jax


def parts(options: argparse.Namespace | None) -> dict[str, Callable[[], Iterator]]:
    # The part `compile` starts processes that read this file, and must choose their own spmjax.
    import accuracy
    import ensembles
    import scaling

    return {
        "accuracy": lambda: accuracy.rows(options.libpspm, options.output),
        "diffrax": lambda: accuracy.gradient_rows(options.output),
        "daphnia": ensembles.beside_c,
        "numba": ensembles.beside_numba,
        "gradient": scaling.gradient_rows,
        "checks": scaling.plain_call_rows,
        "scaling": scaling.tenfold_rows,
        "million": scaling.million_rows,
        "compile": lambda: compiling.rows(options.every),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--libpspm", type=Path, help="runs unit Daphnia by libpspm's EBT")
    parser.add_argument("--only", nargs="+", choices=(names := list(parts(None))), default=names)
    parser.add_argument("--every", type=int, default=1, help="compile only one model in so many")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__} on {jax.devices()}, {platform.machine()}, float64\n")
    print("| Measure | Result | Target | Met | Detail |\n|---|---|---|---|---|")
    for part in options.only:
        for row in parts(options)[part]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
