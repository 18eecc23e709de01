"""The equilibrium of the twelve-species North Sea, and its slopes in the fishing of cod.

The argument is the folder that holds north_sea_species.csv and north_sea_interaction.csv.
"""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import spmjax as spm

# Biomass, yield, and the slope of biomass in cod's effort, with every effort at 0.5. They come from
# integrating survival along 640 cells a decade.
STEADY = {
    "Sprat": (5.14159e10, 6.9517e9, -2.060e10),
    "Sandeel": (1.70949e12, 7.8728e11, -2.663e11),
    "N.pout": (2.69741e11, 3.4540e10, -7.327e9),
    "Herring": (6.24089e11, 9.5380e10, -1.487e11),
    "Dab": (7.00810e9, 2.5334e9, -2.274e9),
    "Whiting": (1.71160e11, 4.6743e10, 2.161e10),
    "Sole": (9.90936e10, 2.6976e10, -1.451e10),
    "Gurnard": (1.07000e11, 1.2192e10, -2.429e10),
    "Plaice": (1.78679e12, 2.3415e11, 4.343e11),
    "Haddock": (6.85005e11, 1.3266e11, 8.984e10),
    "Cod": (8.43086e11, 3.9021e11, -7.359e11),
    "Saithe": (7.84070e11, 2.7181e11, 1.062e11),
}


def timed(name, function):
    start = time.process_time()
    value = jax.block_until_ready(function())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name}: {time.process_time() - start:.1f} s of CPU, {memory:.1f} GB so far", flush=True)
    return value


def main(folder):
    jax.config.update("jax_enable_x64", True)
    tables = (folder / f"north_sea_{name}.csv" for name in ("species", "interaction"))
    model, params = spm.models.multispecies(*tables)
    biomass, catch, slopes = np.transpose([*STEADY.values()])
    off = lambda found, known: f"{np.abs(found / known - 1).max():.3%}"
    for rtol in 1e-2, 1e-3:
        solve = lambda rtol=rtol: spm.equilibrium(model, params, rtol=rtol)
        timed(f"rtol={rtol}", solve)
        rest = timed("  repeated", solve)
        print(f"  {rest.scheme}, estimated error {rest.error:.3%}")
        print(f"  biomass within {off(rest.integrals['biomass'], biomass)}")
        print(f"  yield within {off(rest.integrals['yield'], catch)}")

    def at(effort):
        return spm.equilibrium(model, params | {"effort": effort}).integrals["biomass"]

    cod = np.eye(12)[list(STEADY).index("Cod")]
    found = timed("slopes", lambda: jax.jvp(at, (params["effort"],), (cod,))[1])
    print(f"  within {off(found, slopes)}")
    print("  stable:", timed("eigenvalues", lambda: rest.stable))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
