"""What a recipe's first call on a public file costs, beside the README's main job.

Each runs in a new process with no compile cache, so its time includes imports and compiling.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.real_data.tables import data_folder

MAIN_JOB = Path(__file__).parents[2] / "examples" / "main_job.py"
START = "import sys, jax, spmjax as spm; jax.config.update('jax_enable_x64', True); "
CALLS = {
    "ecoli_trees_glu30_cycles.csv": (
        "size_control(spm.read_cycles("
        "sys.argv[1], 'birth_area_um2', 'division_area_um2', clusters='lineage'))"
    ),
    "iceplant_census.csv": (
        "integral_projection(spm.read_census(sys.argv[1], 'log_size', 'log_size_next', 'survival'))"
    ),
    "raw/LFreq_MultiYrHead.csv": (
        "spawning_potential(spm.read_histograms(sys.argv[1]), 100, 1.5, 66, 70)"
    ),
}


def report(name, *arguments):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as folder:
        began = os.times()
        subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
        _, _, user, system, wall = np.subtract(os.times(), began)
    print(f"{name}: {wall:.1f} s, {user + system:.1f} s of CPU", flush=True)


def main():
    folder = data_folder(__doc__).resolve()
    report("main job", MAIN_JOB)
    for file, call in CALLS.items():
        report(call.partition("(")[0], "-c", f"{START}print(spm.recipes.{call})", folder / file)


if __name__ == "__main__":
    main()
