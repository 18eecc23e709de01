"""The Lotka-Volterra posterior for lynx and hare pelts, with the priors of Carpenter 2018.

Data: the Hudson's Bay Company, 1900 to 1920.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import spmjax as spm
from experiments.figures import save
from experiments.real_data.tables import data_folder, read_table

PUBLISHED = {
    "growth": 0.55,
    "predation": 0.028,
    "death": 0.80,
    "conversion": 0.024,
    "noise_hare": 0.25,
    "noise_lynx": 0.25,
}
MODEL = spm.Model(
    {},
    environment={
        "hare": spm.ODE(
            lambda c: c.env["hare"] * (c.p["growth"] - c.p["predation"] * c.env["lynx"]),
            initial=lambda c: c.p["first_hare"],
        ),
        "lynx": spm.ODE(
            lambda c: c.env["lynx"] * (c.p["conversion"] * c.env["hare"] - c.p["death"]),
            initial=lambda c: c.p["first_lynx"],
        ),
    },
)


def normal(mean, sd):
    return spm.Positive(mean, prior=lambda value: norm.logpdf(value, mean, sd))


def lognormal(median):
    prior = lambda value: norm.logpdf(jnp.log(value), np.log(median)) - jnp.log(value)
    return spm.Positive(median, prior=prior)


def fit_pelts(folder):
    """From the centres of the priors."""
    table = read_table(folder / "lynx_hare.csv")
    data = [
        spm.Series(
            name, table[f"{name}_thousand_pelts"], table["year"], noise=lognormal(np.exp(-1))
        )
        for name in ("hare", "lynx")
    ]
    params = {
        "growth": normal(1, 0.5),
        "predation": normal(0.05, 0.05),
        "death": normal(1, 0.5),
        "conversion": normal(0.05, 0.05),
        "first_hare": lognormal(10),
        "first_lynx": lognormal(10),
    }
    return spm.fit(MODEL, params, data)


def main():
    import arviz

    result = fit_pelts(data_folder(__doc__))
    print(result)
    draws = result.sample()
    table = arviz.summary(draws, var_names=list(PUBLISHED), round_to=4)
    table = table[["mean", "sd", "ess_bulk", "r_hat"]].assign(published=list(PUBLISHED.values()))
    print(table.assign(error=(table["mean"] / table["published"] - 1).map("{:+.1%}".format)))

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    for which in range(2):
        spm.plot.fit(result, which=which, ax=axes[which]).locator_params("x", integer=True, nbins=5)
    axes[2].plot(*(np.ravel(draws.posterior[n]) for n in ("growth", "death")), ".", markersize=1)
    axes[2].plot(PUBLISHED["growth"], PUBLISHED["death"], "k+", markersize=14, label="published")
    axes[2].set(xlabel="hare growth", ylabel="lynx death", title="posterior")
    axes[2].legend()
    save(figure, "fit_lynx_hare")


if __name__ == "__main__":
    main()
