"""Measures speed and memory beside other solvers, and draws error against time.

    python experiments/speed [--libpspm PROGRAM] [--mizer LIBRARY --data FOLDER] [--only PART ...]
    python experiments/speed --device-report

Run it on an idle machine. Every figure is a ratio from this one run, with compilation apart. It
needs the `benchmark` extra and gcc. docs/speed.md says what the program must do.
"""

import argparse
import os
import platform
from collections.abc import Callable, Iterator
from pathlib import Path

import compiling
import jax


def parts(options: argparse.Namespace | None) -> dict[str, Callable[[], Iterator]]:
    # The part `compile` starts processes that read this file, and must choose their own spmjax.
    import accuracy
    import classes
    import device
    import ensembles
    import north_sea
    import scaling

    return {
        "accuracy": lambda: accuracy.rows(options.libpspm, options.output),
        "diffrax": lambda: accuracy.gradient_rows(options.output),
        "daphnia": ensembles.beside_c,
        "numba": ensembles.beside_numba,
        "points": ensembles.from_points,
        "gradient": scaling.gradient_rows,
        "checks": scaling.plain_call_rows,
        "scaling": scaling.tenfold_rows,
        "million": scaling.million_rows,
        "mizer": lambda: north_sea.rows(options.data, options.mizer),
        "compile": lambda: compiling.rows(options.every, options.models),
        "main": compiling.main_job_rows,
        "classes": classes.rows,
        "device": device.rows,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--libpspm", type=Path, help="runs unit Daphnia by libpspm's EBT")
    parser.add_argument("--mizer", type=Path, help="the R library in which mizer is installed")
    parser.add_argument("--data", type=Path, help="the folder with the North Sea's two tables")
    parser.add_argument(
        "--only", nargs="+", choices=(names := list(parts(None))), default=names[:-1]
    )
    report = {"dest": "only", "action": "store_const", "const": ["device"]}
    parser.add_argument("--device-report", **report, help="compare the default device with the CPU")
    parser.add_argument("--every", type=int, default=1, help="compile only one model in so many")
    parser.add_argument("--models", nargs="+", help="compile only these models of the gallery")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # Workers need the GPU too.
    jax.config.update("jax_enable_x64", True)
    device, cores = jax.devices()[0].device_kind, f"{os.cpu_count()} {platform.machine()} cores"
    print(f"jax {jax.__version__} on {device}, beside {cores}\n")
    print("| Measure | Result | Detail |\n|---|---|---|")
    for part in options.only:
        for row in parts(options)[part]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
