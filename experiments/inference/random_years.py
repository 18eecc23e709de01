"""How often the 95% intervals of a fit with yearly recruitment cover the truth, and its forecasts.

Recruitment follows Beverton and Holt's curve, with lognormal years. Each study is simulated by a
plain loop. The fit sees thirty years of two surveys whose errors it must estimate too, and its
forecast is scored on the true number of adults ten years after the last of them.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import spmjax as spm

SEEN, AHEAD, YEARLY = 30, 10, spm.Every(1, first=1)
TRUTH = {"r.sd": 0.6, "r.mean": 0.8, "Z": 0.4}


def simulated(rng):
    """The surveys, and the adults at the end."""
    states = [(800, 1200)]
    for luck in rng.lognormal(TRUTH["r.mean"], TRUTH["r.sd"], SEEN + AHEAD):
        young, adults = states[-1]
        survivors = adults * np.exp(-TRUTH["Z"]) + young / 2
        states.append((luck * adults / (1 + adults / 500), survivors))
    young, adults = (states[1 : SEEN + 1] * rng.lognormal(0, [0.3, 0.15], (SEEN, 2))).T
    years = np.arange(1.0, SEEN + 1)
    return [spm.Series("young", young, years), spm.Series("adults", adults, years)], states[-1][1]


def recruits(x, c):
    return jnp.exp(c.p["r"](c.t)) / (1 + c.integrals["stock"] / 500)


MODEL = spm.Model(
    {"young": spm.Population(initial=800), "adults": spm.Population(initial=1200)},
    [
        spm.Birth("adults", recruits, to="young", times=YEARLY),
        spm.Jump("young", 0.5, to="adults", times=YEARLY),
        spm.Removal("young", 0.5, times=YEARLY),
        spm.Removal("adults", lambda x, c: 1 - jnp.exp(-c.p["Z"]), times=YEARLY),
    ],
    {"stock": spm.Integral("adults")},
)
MARKS = {"r": spm.Fluctuating(spm.Free(0.5), spm.Positive(0.4)), "Z": spm.Positive(0.3)}


def scored(seed):
    """Whether the fit converged, and whether each interval holds. A failed fit's hold nothing."""
    data, future = simulated(np.random.default_rng(seed))
    options = {"scheme": spm.FiniteVolume(4), "dt": 1, "progress": False}
    result = spm.fit(MODEL, MARKS, data, starts=1, **options)
    limits = [result.interval(name) for name in TRUTH] + [(np.nan, np.nan)]
    if result.converged and not result.undetermined:
        key = jax.random.key(seed)
        ahead = result.predict([0, SEEN + AHEAD], key=key, save="totals", **options)
        limits[-1] = np.quantile(ahead.total("adults")[:, -1], [0.025, 0.975])
    (low, high), truth = np.transpose(limits), [*TRUTH.values(), future]
    return [result.converged, *(low < truth) & (truth < high)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=500)
    studies, rows = parser.parse_args().studies, []
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("always", spm.FitWarning)
    for seed in range(studies):
        rows.append(scored(seed))
        if len(rows) % 25 == 0 or len(rows) == studies:
            shares = zip(["converged", *TRUTH, "forecast"], np.mean(rows, 0), strict=True)
            listed = ", ".join(f"{name} {share:.1%}" for name, share in shares)
            print(f"{len(rows)} studies: {listed}", flush=True)


if __name__ == "__main__":
    main()
