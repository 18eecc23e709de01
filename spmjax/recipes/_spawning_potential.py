"""Fishing pressure and the spawning potential ratio from the lengths of a catch."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.stats import norm

import spmjax as spm
from spmjax.recipes._fishery import Values, check_lengths
from spmjax.recipes._per_recruit import STEEPEST, catch, eggs, logistic

Known: TypeAlias = float | spm.Positive | spm.Bounded
_BY_SAMPLE = "FM", "SL50", "SL95_less_SL50"


def spawning_potential(
    data: spm.Histograms,
    Linf: Known,
    MK: Known,
    L50: Known,
    L95: Known,
    cv_Linf: Known = 0.1,
    *,
    progress: bool | None = None,
) -> spm.Fit:
    """How depleted a stock is, from the lengths of its catch and its life history.

    It is the length-based spawning potential ratio of Hordyk et al. (2016). Each sample is taken to
    come from a steady stock with a logistic gear. SPR is the share of a recruit's lifetime egg
    output that fishing leaves.

    The result's `params` have one entry a sample in "SPR", "FM" (fishing over natural mortality),
    "SL50" and "SL95" (the lengths at which the gear takes 50% and 95%). Its `model` is the stock
    under the fishing of `params["sample"]`, at first the last one. `predict` goes on from that
    steady stock at time 0, and counts time in units of 1 / K unless its scenario gives "K".

    Args:
        data: Length histograms of the catch, such as one for each year. If they have `clusters`,
            the rows of one time are the hauls of one sample.
        Linf: The mean asymptotic length, in the unit of the data. This and the next four may be
            marks with priors, whose uncertainty then enters the intervals.
        MK: Natural mortality over von Bertalanffy's K.
        L50: The length at which half of the fish with the mean Linf are mature.
        L95: That at which 95% are.
        cv_Linf: The coefficient of variation of Linf between individuals, who keep theirs for life.
        progress: As for `fit`.
    """
    given = {"Linf": Linf, "MK": MK, "L50": L50, "L95": L95, "cv_Linf": cv_Linf}
    life = _checked_life_history(given)
    data = _by_sample(data, life)
    counts = (data.times == np.unique(data.times)[:, None]) @ data.counts
    FM, SL50, rise = _starts(data.edges, counts, life)
    params = given | {
        "FM": spm.Positive(FM),
        "SL50": spm.Bounded(SL50, 0, 1.2 * life["Linf"]),
        "SL95_less_SL50": spm.Bounded(rise, STEEPEST * life["Linf"], life["Linf"]),
        "K": 1.0,
        "sample": len(counts) - 1,
    }
    return spm.fit(
        _stock(life),
        params,
        data.replace(formula=SteadyCatch()),
        derived={"SL95": FullySelected(), "SPR": SpawningPotential()},
        t0=-10 / life["MK"],  # Long enough for a forecast to start from a steady stock.
        starts=1,
        progress=progress,
    )


@dataclass(frozen=True)
class SteadyCatch:
    """The lengths of one sample. Like the next two, it is a class so that a fit can be saved."""

    def __call__(self, edges: jax.Array, c: spm.Context) -> jax.Array:
        own = {name: jnp.asarray(c.p[name])[c.t.astype(int)] for name in _BY_SAMPLE}
        return _catch(edges, own | {name: c.p[name] for name in ("Linf", "MK", "cv_Linf")})


@jax.custom_jvp
def _catch(edges: jax.Array, p: Values) -> jax.Array:
    return catch(edges, p, jnp)


@functools.partial(_catch.defjvp, symbolic_zeros=True)
def _catch_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """A sample reads few of the unknowns, so its own Jacobian is cheaper than one in them all."""
    (edges, p), (_, changes) = primals, tangents
    moved = {name: p[name] for name in p if not isinstance(changes[name], SymbolicZero)}
    slopes, value = jax.jacfwd(lambda q: (catch(edges, p | q, jnp),) * 2, has_aux=True)(moved)
    return value, sum((slopes[name] * changes[name] for name in moved), 0 * value)


@dataclass(frozen=True)
class FullySelected:
    """SL95 for each sample."""

    def __call__(self, p: Mapping[str, np.ndarray]) -> np.ndarray:
        return p["SL50"] + p["SL95_less_SL50"]


@dataclass(frozen=True)
class SpawningPotential:
    """SPR for each sample."""

    def __call__(self, p: Mapping[str, np.ndarray]) -> np.ndarray:
        life = [float(p[name]) for name in ("Linf", "MK", "L50", "L95", "cv_Linf")]
        rounded = np.vectorize(lambda value: float(f"{value:.12g}"))
        samples = rounded(np.transpose([p[name] for name in _BY_SAMPLE])).tolist()
        return np.array([_eggs(*life, *each) for each in samples]) / _eggs(*life, 0.0, 1.0, 1.0)


# An interval moves one sample's values at a time, so most of the others are known already.
@functools.lru_cache(maxsize=1024)
def _eggs(*values: float) -> float:
    names = "Linf", "MK", "L50", "L95", "cv_Linf", *_BY_SAMPLE
    return eggs(dict(zip(names, values, strict=True)))


def _stock(life: Values) -> spm.Model:
    """Times are in units of 1 / K until `params` has the true K. It starts empty."""

    def of_sample(name: str, c: spm.Context) -> jax.Array:
        value, sample = jnp.asarray(c.p[name]), jnp.asarray(c.p["sample"], int)
        return value.at[sample].get(mode="fill") if value.ndim else value

    def fishing(x: tuple[jax.Array, jax.Array], c: spm.Context) -> jax.Array:
        FM, SL50, rise = (of_sample(name, c) for name in _BY_SAMPLE)
        return FM * c.p["MK"] * c.p["K"] * logistic(x[0], SL50, rise, jnp)

    def fecundity(x: tuple[jax.Array, jax.Array], c: spm.Context) -> jax.Array:
        mature = logistic(x[0] / relative(x, c), c.p["L50"], c.p["L95"] - c.p["L50"], jnp)
        return mature * (x[0] / c.p["Linf"]) ** 3

    relative = lambda x, c: jnp.maximum(1 + c.p["cv_Linf"] * x[1], 0.01)  # One's own Linf.
    top = float(f"{life['Linf'] * (1.1 + 4 * life['cv_Linf']):.2g}")
    fish = spm.Population(
        {"length": (0, top), "deviate": (-4, 4)},
        growth=(lambda x, c: c.p["K"] * (c.p["Linf"] * relative(x, c) - x[0]), 0),
        mortality=lambda x, c: c.p["MK"] * c.p["K"],
    )
    # At the rate K, the steady stock is the same in any unit of time.
    types = spm.Spread(lambda y, c: norm.pdf(y))
    recruits = spm.Inflow("fish", lambda c: c.p["K"], (0, types), name="recruitment")
    flows = [recruits, spm.Removal("fish", fishing, name="catch")]
    return spm.Model({"fish": fish}, flows, {"eggs": spm.Integral("fish", fecundity)})


def _checked_life_history(given: dict[str, Known]) -> dict[str, float]:
    """Each number, or the start of its mark."""
    life = {}
    for name, value in given.items():
        start = np.asarray(getattr(value, "start", value))
        is_number = start.dtype.kind in "fiu" and not start.ndim and np.isfinite(start)
        if not is_number or start < 0 or (start == 0 and name != "cv_Linf"):
            raise ValueError(f"{name} must be one positive number, or a mark, not {value!r}.")
        if hasattr(value, "start") and getattr(value, "prior", None) is None and name[:2] != "cv":
            raise ValueError(
                f"The lengths of a catch cannot tell {name} from fishing. Give it as a number, or "
                "give its mark a prior."
            )
        life[name] = float(start)
    if not life["L50"] < life["L95"] or life["L50"] >= life["Linf"]:
        raise ValueError(
            f"L50 = {life['L50']:g} must be below both L95 = {life['L95']:g} and Linf = "
            f"{life['Linf']:g}. The order is spawning_potential(data, Linf, MK, L50, L95)."
        )
    if life["cv_Linf"] > 0.3:
        raise ValueError(
            f"cv_Linf is a share of at most 0.3, such as 0.1, not {life['cv_Linf']:g}."
        )
    return life


def _by_sample(data: spm.Histograms, life: Values) -> spm.Histograms:
    """The data with the number of each row's sample as its time."""
    check_lengths(data, "spawning_potential")
    times = np.zeros(len(data.counts)) if data.times is None else data.times
    labels = data.labels or (() if data.times is None else tuple(f"{t:g}" for t in times))
    samples = np.arange(len(times))
    if data.clusters is not None:
        samples = np.unique(times, return_inverse=True)[1]
    for row in np.flatnonzero(np.bincount(samples, data.counts.sum(1))[samples] == 0)[:1]:
        raise ValueError(f"Sample {labels[row] if labels else row} has no fish. Leave it out.")
    counts = data.counts.sum(0) / data.counts.sum()
    too_long = counts[data.edges[:-1] >= life["Linf"] * (1 + 3.5 * life["cv_Linf"])].sum()
    too_short = counts[data.edges[1:] <= 0.2 * life["Linf"]].sum()
    if too_long > 0.02 or too_short > 0.98:
        where = "longer than it allows" if too_long > 0.02 else "below a fifth of it"
        raise ValueError(
            f"Linf = {life['Linf']:g} does not suit these lengths: {max(too_long, too_short):.0%} "
            f"of the fish are {where}. Check it, and that it has the unit of the data."
        )
    return data.replace(times=samples, labels=labels, population=None, axis=None)


def _starts(edges: np.ndarray, counts: np.ndarray, life: Values) -> np.ndarray:
    """For each sample, the likeliest FM, SL50 and rise to SL95 on a grid."""
    Linf = life["Linf"]
    grid = np.array(
        list(itertools.product([0.3, 1, 3], Linf * np.arange(1, 13) / 13, [Linf / 25, Linf / 7]))
    )
    caught = np.array(
        [catch(edges, life | dict(zip(_BY_SAMPLE, at, strict=True)), np) for at in grid]
    )
    shares = caught / caught.sum(1, keepdims=True)
    return grid[np.argmax(counts @ np.log(shares + 1e-6).T, axis=1)].T
