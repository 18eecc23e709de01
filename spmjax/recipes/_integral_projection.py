"""The vital rates of a census, as an integral projection model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.stats import norm

import spmjax as spm


def integral_projection(census: spm.Census, *, progress: bool | None = None) -> spm.Fit:
    """Survival, growth and fecundity as functions of size, from marked individuals.

    Survival is logistic in size, and the next size is normal around a line. The number of
    offspring is log-linear, and recruits' sizes are normal. See Ellner, Childs and Rees (2016).

    The result's `params` have "survival_intercept", "survival_slope", "growth_intercept",
    "growth_slope" and "growth_sd". Offspring or recruits add "fecundity_intercept",
    "fecundity_slope", "recruit_mean" and "recruit_sd", and both together add "establishment".
    Its `model` has the population "individuals" on the axis "size", and starts as the first
    census. Its pulses "deaths", "growth" and "births" act once a period, by default 1.

    Args:
        census: The records, with sizes on the scale on which the lines hold: often logarithms.
        progress: As for `fit`.
    """
    if not isinstance(census, spm.Census):
        raise TypeError("integral_projection takes a Census, as from read_census.")
    first, last = census.first, census.last
    marked, both = ~np.isnan(first), ~np.isnan(first + last)
    if both.sum() < 4 or not np.ptp(first[both]):
        raise ValueError("integral_projection needs four or more survivors of different sizes.")
    slope, intercept = np.polyfit(first[both], last[both], 1)
    spread = float(np.std(first[marked]))
    sd = max(float(np.std((last - intercept - slope * first)[both])), 1e-3 * spread)
    params: dict[str, object] = {}
    notes = _add_survival(params, census)
    params |= _line("growth", intercept, slope, sd / 10, spread) | {"growth_sd": spm.Positive(sd)}
    census, more = _add_births(params, census, sd)
    sizes = np.append(first, last)
    params |= {
        "largest": float(np.nanmax(first)),
        "initial_number": float(marked.sum() / len(np.unique(census.times))),
        "initial_mean": float(first[marked].mean()),
        "initial_sd": spread,
    }
    # So wide that the normal densities are not cut off for any individual that was seen.
    margin = 5 * max(sd, getattr(params.get("recruit_sd"), "start", 0))
    sizes = np.append(sizes, intercept + slope * first)
    # Round bounds let similar censuses share one compiled model.
    unit = 2 ** np.ceil(np.log2(margin))
    lower, upper = np.nanmin(sizes) - margin, np.nanmax(sizes) + margin
    span = float(unit * np.floor(lower / unit)), float(unit * np.ceil(upper / unit))
    model = _model(span, census.period or 1.0, births="fecundity_slope" in params)
    data = dataclasses.replace(census, states=None, population=None, times=None)
    result = spm.fit(model, params, data, starts=1, progress=progress)
    result.notes += notes + more
    return result


def _line(name: str, intercept: float, slope: float, least: float, spread: float) -> dict:
    """A Free start is also its scale, so it must not be next to zero."""
    away = lambda value, least: spm.Free(float(np.copysign(max(abs(value), least), value)))
    return {
        f"{name}_intercept": away(intercept, least),
        f"{name}_slope": away(slope, least / spread),
    }


def _regression(name: str, x: np.ndarray, y: np.ndarray, integral: Callable) -> dict:
    """Starts from a generalised linear model, whose mean is the derivative of `integral`."""
    mean, spread = x.mean(), x.std() or 1.0
    eta = lambda b: b[0] + b[1] * (x - mean) / spread
    # The penalty keeps the start finite where size separates the fates completely.
    cost = lambda b: np.mean(integral(eta(b)) - y * eta(b)) + 0.01 * b[1] ** 2 / len(x)
    level, slope = scipy.optimize.minimize(cost, np.zeros(2)).x
    return _line(name, level - slope * mean / spread, slope / spread, 0.1, spread)


def _add_survival(params: dict[str, object], census: spm.Census) -> list[str]:
    fates = np.where(np.isnan(census.last), 0 if census.survived is None else census.survived, 1)
    known = ~np.isnan(census.first + fates)
    if fates[known].all():
        params |= {"survival_intercept": 40.0, "survival_slope": 0.0}
        return ["Nobody died, so survival is fixed at 1."]
    logistic = lambda eta: np.logaddexp(0, eta)
    params |= _regression("survival", census.first[known], fates[known], logistic)
    return []


def _add_births(
    params: dict[str, object], census: spm.Census, growth_sd: float
) -> tuple[spm.Census, list[str]]:
    """The census as it is to be fitted, and what had to be assumed."""
    marked, notes = ~np.isnan(census.first), []
    recruits = census.last[~marked & ~np.isnan(census.last)]
    offspring = np.zeros(len(marked)) if census.offspring is None else census.offspring
    counted = marked & ~np.isnan(offspring)
    if offspring[counted].any():
        params |= _regression("fecundity", census.first[counted], offspring[counted], np.exp)
        if len(recruits) or census.establishment is not None:
            share = max(len(recruits), 1) / (offspring[counted].mean() * marked.sum())
            given = census.establishment
            params["establishment"] = spm.Positive(float(share)) if given is None else given
            if callable(given):
                raise ValueError("integral_projection takes a number or a mark as establishment.")
            census = dataclasses.replace(census, establishment=Establishment())
    else:
        census = dataclasses.replace(census, offspring=None, establishment=None)
        if not len(recruits):
            return census, ["The census has no offspring or recruits, so the model has no births."]
        level = np.log(len(recruits) / marked.sum())
        params |= _line("fecundity", level, 0, 0.1, 1) | {"fecundity_slope": 0.0}
        notes.append("Without numbers of offspring, every size is taken to be equally fecund.")
    if len(np.unique(recruits)) > 1:
        mean, sd = recruits.mean(), recruits.std()
        start = float(np.copysign(max(abs(mean), sd / 3), mean))
        params |= {"recruit_mean": spm.Free(start), "recruit_sd": spm.Positive(float(sd))}
    else:
        mean = recruits[0] if len(recruits) else np.nanquantile(census.first, 0.05)
        params |= {"recruit_mean": float(mean), "recruit_sd": growth_sd}
        notes.append(
            f"Too few recruits were measured, so their size is taken as {mean:.3g}, with the sd of "
            "growth. Change recruit_mean and recruit_sd before you project."
        )
    return census, notes


@dataclasses.dataclass(frozen=True)
class Establishment:
    """The parameter of that name. It is a class so that a fit can be saved."""

    def __call__(self, c: spm.Context) -> jax.Array:
        return c.p["establishment"]


def _model(span: tuple[float, float], period: float, *, births: bool) -> spm.Model:
    line = lambda name, z, c: c.p[f"{name}_intercept"] + c.p[f"{name}_slope"] * z
    chance = lambda sign: lambda z, c: jax.nn.sigmoid(sign * line("survival", z, c))
    grown = spm.Spread(lambda y, z, c: norm.pdf(y, line("growth", z, c), c.p["growth_sd"]))

    def young(z: jax.Array, c: spm.Context) -> jax.Array:
        """An exponential is not carried on beyond the largest individual that was seen."""
        fecundity = jnp.exp(line("fecundity", jnp.minimum(z, c.p["largest"]), c))
        return fecundity * c.p.get("establishment", 1)

    def initial(z: jax.Array, c: spm.Context) -> jax.Array:
        return c.p["initial_number"] * norm.pdf(z, c.p["initial_mean"], c.p["initial_sd"])

    times = spm.Every(period, first=period)
    flows = [
        spm.Removal("individuals", chance(-1), times=times, name="deaths"),
        spm.Jump("individuals", chance(1), land=grown, times=times, name="growth"),
    ]
    if births:
        sizes = spm.Spread(lambda y, c: norm.pdf(y, c.p["recruit_mean"], c.p["recruit_sd"]))
        flows.append(spm.Birth("individuals", young, at=sizes, times=times, name="births"))
    return spm.Model({"individuals": spm.Population({"size": span}, initial=initial)}, flows)
