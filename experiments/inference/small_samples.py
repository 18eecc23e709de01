"""When the length-frequency recipe gives up, on surveys as small and untidy as real ones.

Each survey has about 400 fish from eight months of one year, in samples of unequal size. Year
classes differ, and in half of the surveys the gear changes between the first and the last sample.
An estimate is close if L∞ is within 15% and K within 35% of the truth. `--tags` and `--ages` add so
many tagged or aged fish. `--reach 1.5` adds empty classes up to 1.5 times the longest fish.
"""

import argparse
import warnings
from dataclasses import replace

import jax
import numpy as np

import spmjax as spm
from experiments.inference.fisheries import Fishery

SPECIES = {
    "sardine": Fishery(18, 1.3, 3.0, 6, 0.5),
    "clam": Fishery(11, 1.5, 2.0, 1.5, 0.5, pulse_sd=0.1),
    "bream": Fishery(50, 0.5, 1.2, 12, 2, pulse_sd=0.1),
    "cod": Fishery(110, 0.17, 0.6, 22, 3),
    "no pulse": Fishery(50, 0.5, 1.2, 12, 2, pulse_sd=0.6),
}


def survey(fishery, rng, gear_changes, reach=1):
    """The mesh changes once, by a factor of 1.5 either way."""
    times = (np.sort(rng.choice(12, 8, replace=False)) + rng.random(8)) / 12
    fishery = replace(fishery, pulses=(rng.random(),))
    factor = 1.5 ** rng.choice([-1, 1]) if gear_changes else 1
    meshes = fishery.L50 * np.where(np.arange(8) < rng.integers(3, 6), 1, factor)
    sizes, strengths = 10 + rng.multinomial(320, rng.dirichlet([3] * 8)), rng.lognormal(0, 0.4, 100)
    samples = [
        replace(fishery, L50=mesh, fish=size).catch(rng, time, strengths)
        for time, mesh, size in zip(times, meshes, sizes, strict=True)
    ]
    bins = np.concatenate(samples) // fishery.width
    edges = fishery.width * np.arange(bins.min(), int(reach * bins.max()) + 2)
    return spm.Histograms(edges, [np.histogram(each, edges)[0] for each in samples], times)


def surveys(name, sets, seed, reach=1):
    rng = np.random.default_rng([seed, list(SPECIES).index(name)])
    return [survey(SPECIES[name], rng, gear_changes=k % 2, reach=reach) for k in range(sets)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SPECIES))
    parser.add_argument("--sets", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tags", type=int, default=0)
    parser.add_argument("--ages", type=int, default=0)
    parser.add_argument("--reach", type=float, default=1)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.names:
        fishery, rows, rng = SPECIES[name], [], np.random.default_rng(arguments.seed)
        for data in surveys(name, arguments.sets, arguments.seed, arguments.reach):
            tags = fishery.tags(rng, arguments.tags) if arguments.tags else None
            ages = fishery.ages(rng, arguments.ages) if arguments.ages else None
            jax.clear_caches()  # Each survey has shapes of its own, and compiled code adds up.
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = spm.recipes.length_frequency(data, tags=tags, ages=ages)
            errors = np.log([result.params["Linf"] / fishery.Linf, result.params["K"] / fishery.K])
            low, high = result.interval("K")
            is_close = np.all(np.abs(errors) < np.log([1.15, 1.35]))
            rows.append([bool(caught), is_close, low < fishery.K < high])
            print(
                f"  L∞ {np.expm1(errors[0]):+.0%}, K {np.expm1(errors[1]):+.0%} ({low:.3g} to "
                f"{high:.3g})",
                *(str(each.message).partition(". ")[0] for each in caught),
                sep="; ",
                flush=True,
            )
        warned, close, covered = np.transpose(rows)
        print(
            f"{name}: {warned.sum()} of {len(rows)} warned, {np.sum(warned & close)} of them "
            f"close. Of the others {np.sum(~warned & ~close)} are far off, and "
            f"{np.sum(~warned & covered)} of {np.sum(~warned)} intervals of K cover.",
            flush=True,
        )


if __name__ == "__main__":
    main()
