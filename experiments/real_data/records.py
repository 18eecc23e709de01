"""The rule of division in tracked E. coli, and the vital rates of a census of ice plants.

Data: Yamauchi, Nozoe, Okura, Kussell and Wakamoto 2022; S. Levin and the authors of ipmr.
"""

import numpy as np

import spmjax as spm
from experiments.real_data.tables import data_folder


def main():
    folder = data_folder(__doc__)
    path = folder / "ecoli_trees_glu30_cycles.csv"
    cycles = spm.read_cycles(path, "birth_area_um2", "division_area_um2", clusters="lineage")
    result = spm.recipes.size_control(cycles)
    print(result)
    for power in 0, result.params["sd_power"]:
        slope, _ = np.polyfit(cycles.birth, cycles.division, 1, w=cycles.birth**-power)
        print(f"Least squares, if the sd goes as birth size to the {power:.2f}: {slope:.3f}")
    census = spm.read_census(
        folder / "iceplant_census.csv", "log_size", "log_size_next", "survival"
    )
    print(spm.recipes.integral_projection(census))


if __name__ == "__main__":
    main()
