"""Spurious oscillations from initial data that break the compatibility condition.

The Gurtin-MacCamy problem starts from exp(-a), which is 11% below the birth rate at age 0. The
jump travels along a = t. Errors at t = 2 are measured against characteristics on a fine grid.

    python -m experiments.schemes.oscillations [--levels 4]
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm
from experiments.figures import save

MODEL = spm.models.gurtin_maccamy()[0].replace_population("all", initial=lambda a, c: jnp.exp(-a))
END = 2


def profile(scheme, dt):
    """The ages and the density at the end."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*compatibility condition")
        solution = spm.solve(MODEL, {}, [0, END], scheme, dt, save="last")
    return np.ravel(solution.centres()), np.ravel(solution.density())


def main(levels):
    fine = 32 * 2**levels
    ages, reference = profile(spm.Characteristics(5 * fine), 1 / fine)
    # Each with its step, in cell widths. The box scheme is exact for transport at 1.
    schemes = (spm.Box, 0.5), (spm.LaxWendroff, 0.5), (spm.Characteristics, 1)
    figure, panels = plt.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
    print("Largest error, leaving out the points on the jump")
    for (scheme, courant), ax in zip(schemes, panels, strict=True):
        errors = []
        for n in 8 * 2 ** np.arange(levels):
            x, density = profile(scheme(5 * n), courant / n)
            errors.append(
                np.abs(density - np.interp(x, ages, reference))[~np.isclose(x, END)].max()
            )
        print(f"{scheme.__name__:16} h = 1/8 and on:", *(f"{error:.2e}" for error in errors))
        ax.plot(ages, reference, color="0.7", linewidth=3)
        ax.plot(x, density, ".-", markersize=3, linewidth=0.8)
        ax.set(title=f"{scheme.__name__}({5 * n})", xlabel="age", xlim=(1.4, 2.4))
    panels[0].set(ylabel=f"density at t = {END}", ylim=np.interp([2.4, 1.4], ages, reference))
    save(figure, "schemes_oscillations")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, default=4, help="how many resolutions to run")
    main(parser.parse_args().levels)
