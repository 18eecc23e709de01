"""What the experiments on real data share."""

import argparse
from pathlib import Path

import jax
import numpy as np


def data_folder(description):
    """Reads the command line, and turns on double precision."""
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of public data")
    return parser.parse_args().data


def read_table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def save(figure, name):
    path = Path("output") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    print(f"The figure is in {path}.")
