"""The rotifers' limit cycle, whose published period is 3.9857, by two schemes."""

import jax
import numpy as np

import spmjax as spm
from experiments.figures import panels, save


def graded(cells):
    """That many cells up to maturity at age 1, and then ever wider ones to 39."""
    stretch = np.expm1(np.log(153) * np.linspace(0, 1, round(1.25 * cells) + 1))
    return spm.FiniteVolume(np.append(np.arange(cells) / cells, 1 + stretch / 4))


def cycle(ts, values):
    """The period, least value and greatest value of a sustained oscillation."""
    excess = np.asarray(values) - np.mean(np.asarray(values))
    rising = np.flatnonzero((excess[:-1] < 0) & (excess[1:] >= 0))
    crossings = ts[rising] - excess[rising] * np.diff(ts)[rising] / np.diff(excess)[rising]
    return np.diff(crossings).mean(), np.min(values), np.max(values)


def main():
    model, params = spm.models.rotifers()
    ts = np.append(0, np.linspace(150, 190, 2001))
    print(f"{'scheme':28} {'dt':>7} {'period':>9} {'least H':>9} {'most H':>9}")
    for scheme, dt in (graded(100), 0.005), (graded(200), 0.0025), (spm.Cohort(), 0.02):
        solution = spm.solve(model, params, ts, scheme, dt, save="totals").check()
        period, least, most = cycle(ts[1:], solution.integrals["H"][1:])
        print(f"{scheme!r:28} {dt:7} {period:9.5f} {least:9.6f} {most:9.6f}")

    ts = np.linspace(0, 160, 3201)
    males, females = map(
        spm.solve(model, params | {"H0": 0.0114}, ts, graded(100), 0.005).integrals.get, "HV"
    )
    figure, (history, orbit) = panels(1, 2)
    figure.set_figwidth(10.5)
    history.plot(ts, males, linewidth=0.8)
    history.set(title="From near the unstable equilibrium", xlabel="time", ylabel="males H")
    orbit.plot(females, males, linewidth=0.4)
    orbit.plot(solution.integrals["V"][1:], solution.integrals["H"][1:], "C1")
    orbit.set(title=f"The limit cycle, of period {period:.4f}", xlabel="virgin females V")
    save(figure, "gallery_rotifers")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
