"""Tags and ages as data for the length-frequency recipe's model.

Both are taken given the fish's length, so it does not matter which lengths the gear or the
sampler preferred. The fish of one length are those of a steady stock, averaged over the year.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from numpy.typing import ArrayLike

import spmjax as spm
from spmjax._checks import checked_floats
from spmjax.recipes._fishery import Values, WeakPrior, growing_time, share_below


def checked_tags(tags: spm.Increments, lengths: spm.Histograms, year: float) -> spm.Increments:
    """With times in years, and the recipe's formula."""
    if not isinstance(tags, spm.Increments):
        raise TypeError("tags must be Increments(first, elapsed, last).")
    _check_unit("tagged", tags.first, lengths)
    if (typical := np.nanmedian(tags.elapsed) / year) > 15:
        raise ValueError(
            f"The tags were at large for about {typical:g} years. Give their times in the unit of "
            "the histograms' times."
        )
    released = None if tags.released is None else tags.released / year
    changes = {"elapsed": tags.elapsed / year, "released": released, "population": None}
    if tags.error is None and tags.noise is None:
        # The prior keeps it from vanishing where the differences between fish explain the scatter.
        error = 0.02 * float(np.nanmedian(tags.first))
        changes["error"] = spm.Positive(error, prior=WeakPrior(1.0, error))
    formula = tags.formula or TaggedGrowth(released is not None)
    return dataclasses.replace(tags, formula=formula, **changes)


def checked_ages(ages: tuple[ArrayLike, ArrayLike], lengths: spm.Histograms) -> np.ndarray:
    """A row of ages and one of lengths, without the fish that lack either."""
    if not isinstance(ages, tuple | list) or len(ages) != 2:
        raise TypeError("ages must be a pair: the ages of some fish in years, and their lengths.")
    age, length = (checked_floats("ages", each) for each in ages)
    if age.ndim != 1 or age.shape != length.shape:
        raise ValueError(f"ages needs one length for each age, not {length.size} for {age.size}.")
    rows = np.array([age, length])[:, ~np.isnan(age + length)]
    if not np.all(np.isfinite(rows) & (rows[0] >= 0) & (rows[1] > 0)):
        raise ValueError("ages needs ages of 0 or more and positive lengths, or NaN if missing.")
    if len(np.unique(rows[0])) < 2 or not np.cov(rows)[0, 1] > 0:
        raise ValueError("ages needs fish of two or more ages, of which the older are longer.")
    if np.median(rows[0]) > 100:
        raise ValueError(f"ages must be in years, but half are above {np.median(rows[0]):g}.")
    _check_unit("aged", rows[1], lengths, " The order is ages=(ages, lengths).")
    return rows


def _check_unit(kind: str, sizes: np.ndarray, lengths: spm.Histograms, hint: str = "") -> None:
    middle = np.searchsorted(np.cumsum(lengths.counts.sum(0)), lengths.counts.sum() / 2)
    own, caught = np.nanmedian(sizes), lengths.edges[middle + 1]
    if np.isfinite(caught) and not caught / 5 < own < 5 * caught:
        raise ValueError(
            f"The {kind} fish have a median length of {own:g}, and the histograms one of "
            f"{caught:g}. Give both in one unit.{hint}"
        )


def age_table(age: np.ndarray, length: np.ndarray) -> spm.Histograms:
    """A histogram of ages for each of at most 40 groups, whose mean length stands as its time."""
    position = np.log(length / length.min()) / np.ptp(np.log(length))
    groups = np.unique(np.round(39 * position), return_inverse=True)[1]
    step = np.diff(np.unique(age)).min()
    width = step * np.ceil(np.ptp(age) / step / 30)
    bins = ((age - age.min() + step / 2) // width).astype(int)
    counts = np.zeros((groups.max() + 1, bins.max() + 1))
    np.add.at(counts, (groups, bins), 1)
    edges = age.min() - step / 2 + width * np.arange(bins.max() + 2)
    # The youngest and oldest ages are often lumped, as in a plus group.
    edges[[0, -1]] = -np.inf, np.inf
    means = np.bincount(groups, length) / np.bincount(groups)
    labels = tuple(f"length {each:.3g}" for each in means)
    return spm.Histograms(edges, counts, means, labels=labels, formula=AgesAtLength())


def age_marks(ages: np.ndarray, p: Values) -> Values:
    """The unknowns that readings of age add, for the growth curve `p`."""
    age, length = ages[:, ages[1] <= np.median(ages[1])]
    t0 = float(np.median(age + np.log1p(-np.minimum(length / p["Linf"], 0.9)) / p["K"]))
    reach = 3 / p["K"] + 1
    cv_age = spm.Bounded(0.1, 0.005, 1, prior=WeakPrior(0.7, 0.1))
    return {"t0": spm.Bounded(t0, t0 - reach, t0 + reach), "cv_age": cv_age}


@dataclass(frozen=True)
class AgesAtLength:
    """The ages that are read from fish of the length `c.t`.

    A reading is the time since length 0, plus `t0`, with an error of `cv_age` times that time.
    """

    def __call__(self, edges: jax.Array, c: spm.Context) -> jax.Array:
        p = c.p
        # Classes of age that are narrow for the young, who grow fast, and reach the oldest fish.
        oldest = 10 / p["Z"] + 3 / p["K"]
        ends = oldest * np.linspace(0, 1, 121) ** 2
        age, width = (ends[1:] + ends[:-1]) / 2, jnp.diff(ends)
        remaining = jnp.maximum(jnp.exp(-p["K"] * age), 1e-12)
        below = share_below(c.t * np.array([[0.98], [1.02]]), remaining[None], p, jnp, ndtr)
        # The floor makes a fish that is longer than the model allows old, and not impossible.
        of_length = below[1] - below[0] + 1e-12 * (1 - remaining) ** 20
        sd = jnp.hypot(p["cv_age"] * age, width / 2)
        younger = ndtr((jnp.clip(edges, -1e6, 1e6)[:, None] - p["t0"] - age) / sd)
        return jnp.diff(younger, axis=0) @ (of_length * jnp.exp(-p["Z"] * age) * width)


@dataclass(frozen=True)
class TaggedGrowth:
    """The mean and variance of a tagged fish's last length, over its own Linf and K.

    Long fish are those with a great Linf, so the average curve would overstate Linf. See Wang,
    Thomas and Somers (1995), Can. J. Fish. Aquat. Sci. 52:252.

    Attributes:
        dated: Whether the times of release are known, so that seasons can be followed.
    """

    dated: bool

    def __call__(
        self, first: jax.Array, elapsed: jax.Array, c: spm.Context
    ) -> tuple[jax.Array, jax.Array]:
        if self.dated:
            elapsed = growing_time(c.t + elapsed, c.p, jnp) - growing_time(c.t, c.p, jnp)
        to_grow, K, shares = _fish_of_length(first, c.p)
        grown = -to_grow * jnp.expm1(-K * elapsed)
        mean = (shares * grown).sum()
        return first + mean, (shares * (grown - mean) ** 2).sum()


def _fish_of_length(length: jax.Array, p: Values) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A quadrature over such fish: what they have still to grow, their K, and their shares."""
    sd_Linf, sd_K = (jnp.sqrt(jnp.log1p(p[name] ** 2) + 1e-12) for name in ("cv_Linf", "cv_K"))
    deviates, weights = np.polynomial.hermite_e.hermegauss(5)
    K = p["K"] * jnp.exp(sd_K * deviates - sd_K**2 / 2)[:, None]
    # The logarithm of Linf over the length. Nodes crowd towards 0, where old fish pile up.
    centre = jnp.log(p["Linf"] / length) - sd_Linf**2 / 2
    low, high = jnp.maximum(centre - 6 * sd_Linf, 0), jnp.maximum(centre, 0) + 6 * sd_Linf
    nodes, widths = np.polynomial.legendre.leggauss(32)
    excess = low + (high - low) * ((1 + nodes) / 2) ** 2
    to_grow, age = length * jnp.expm1(excess), -jnp.log(-jnp.expm1(-excess)) / K
    # Their number is that of their recruits, times survival, over the speed of their growth.
    recruits = np.log(weights[:, None] * widths * (1 + nodes))
    recruits = recruits - ((excess - centre) / sd_Linf) ** 2 / 2
    return to_grow, K, jax.nn.softmax(recruits - p["Z"] * age - jnp.log(K * to_grow), axis=None)
