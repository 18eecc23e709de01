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
