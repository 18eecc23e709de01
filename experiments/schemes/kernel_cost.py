"""The time for one step with a running sum and with a full kernel, as cells or cohorts grow."""

import jax

import spmjax as spm
from experiments.speed.timing import timed

SIZES = 200, 2000
# The model, and the steps of the shorter of two runs whose difference is timed.
MODELS = {"larger": (spm.models.light_limited_forest, 400), "full": (spm.models.cannibalism, 10)}


def seconds_per_step(entry, scheme, steps, dt):
    """The difference between two runs leaves out the work that is done once."""
    model, params = entry()

    def seconds(count):
        run = lambda params: spm.solve(model, params, [0, count * dt], scheme, dt, "totals").total()
        compiled = jax.jit(run)
        return timed(lambda: compiled(params), repeats=3).seconds

    return (seconds(5 * steps) - seconds(steps)) / (4 * steps)


def main():
    print(f"| Kernel | Scheme | µs a step, n = {SIZES[0]} | n = {SIZES[1]} | Ratio |")
    print("|---|---|---|---|---|")
    for kernel, (entry, steps) in MODELS.items():
        for scheme in spm.FiniteVolume, spm.Cohort:
            # Under Cohort a full kernel is slow enough to time in a few steps.
            count = 2 if (kernel, scheme) == ("full", spm.Cohort) else steps
            few, many = (1e6 * seconds_per_step(entry, scheme(n), count, 2 / n) for n in SIZES)
            print(f"| {kernel} | {scheme.__name__} | {few:.0f} | {many:.0f} | {many / few:.1f} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
