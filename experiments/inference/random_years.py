"""How often the 95% intervals of fits with a `Fluctuating` cover the truth, and their forecasts.

Each study is simulated by a plain loop over years. The fit sees the first thirty, and its forecast
is scored on the true population ten years after those.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm
from experiments.inference.coverage import Design

SEEN, AHEAD, YEARLY = 30, 10, spm.Every(1, first=1)
YEARS = np.arange(1.0, SEEN + 1)


def recruitment():
    """Beverton-Holt recruitment with lognormal years, and a survey each of recruits and adults."""

    def recruits(x, c):
        return jnp.exp(c.p["r"](c.t)) / (1 + c.integrals["stock"] / 500)

    flows = [
        spm.Birth("adults", recruits, to="young", times=YEARLY),
        spm.Jump("young", 0.5, to="adults", times=YEARLY),
        spm.Removal("young", 0.5, times=YEARLY),
        spm.Removal("adults", lambda x, c: 1 - jnp.exp(-c.p["Z"]), times=YEARLY),
    ]
    stages = {"young": spm.Population(initial=800), "adults": spm.Population(initial=1200)}
    model = spm.Model(stages, flows, {"stock": spm.Integral("adults")})

    def simulate(rng):
        states = [(800, 1200)]
        for luck in rng.lognormal(0.8, 0.6, SEEN + AHEAD):
            young, adults = states[-1]
            states.append((luck * adults / (1 + adults / 500), adults * np.exp(-0.4) + young / 2))
        young, adults = (states[1 : SEEN + 1] * rng.lognormal(0, [0.3, 0.15], (SEEN, 2))).T
        return [spm.Series("young", young, YEARS), spm.Series("adults", adults, YEARS)], states[-1][
            1
        ]

    params = {"r": spm.Fluctuating(spm.Free(0.5), spm.Positive(0.4)), "Z": spm.Positive(0.3)}
    truth = {"r.sd": 0.6, "r.mean": 0.8, "Z": 0.4, "noise_young": 0.3}
    return Design(model, params, truth, simulate, {})


def density_dependence():
    """Gompertz's model, with one count a year whose error is known."""

    def offspring(x, c):
        return jnp.exp(c.p["r"](c.t)) * (c.integrals["N"] / 100) ** (c.p["b"] - 1)

    flows = [spm.Removal("adults", 1, times=YEARLY), spm.Birth("adults", offspring, times=YEARLY)]
    model = spm.Model({"adults": spm.Population(initial=100)}, flows, {"N": spm.Integral("adults")})

    def simulate(rng):
        logs = [0.0]
        for luck in rng.normal(0.1, 0.3, SEEN + AHEAD):
            logs.append(0.5 * logs[-1] + luck)
        counts = 100 * rng.lognormal(logs[1 : SEEN + 1], 0.2)
        return spm.Series("adults", counts, YEARS, noise=0.2), 100 * np.exp(logs[-1])

    params = {"r": spm.Fluctuating(spm.Free(0.0), spm.Positive(0.2)), "b": spm.Free(0.7)}
    return Design(model, params, {"r.sd": 0.3, "r.mean": 0.1, "b": 0.5}, simulate, {})


DESIGNS = {each.__name__: each for each in (recruitment, density_dependence)}


def scored(design, seed):
    """For each truth and the forecast, whether the interval holds it. A failed fit holds none."""
    data, future = design.simulate(np.random.default_rng(seed))
    scheme = spm.FiniteVolume(4)
    options = {"scheme": scheme, "dt": 1, "progress": False}
    result = spm.fit(design.model, design.params, data, starts=1, **options)
    limits = [result.interval(name) for name in design.truth] + [(np.nan, np.nan)]
    if result.converged and not result.undetermined:
        ahead = result.predict(
            [0, SEEN + AHEAD], key=jax.random.key(seed), save="totals", **options
        )
        limits[-1] = np.quantile(ahead.total("adults")[:, -1], [0.025, 0.975])
    (low, high), truth = np.transpose(limits), [*design.truth.values(), future]
    return [result.converged, *(low < truth) & (truth < high)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--studies", type=int, default=500)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", spm.FitWarning)
    for name in arguments.designs:
        design, rows = DESIGNS[name](), []
        for seed in range(arguments.studies):
            rows.append(scored(design, seed))
            if len(rows) % 50 == 0 or len(rows) == arguments.studies:
                shares = zip(
                    ["converged", *design.truth, "forecast"], np.mean(rows, 0), strict=True
                )
                listed = ", ".join(f"{each} {share:.1%}" for each, share in shares)
                print(f"{name}, {len(rows)} studies: {listed}", flush=True)


if __name__ == "__main__":
    main()
