"""A community of fish species that eat each other and a resource, by size."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spmjax import Classes, Context, Inflow, Integral, Model, ModelError, Population, Removal

if TYPE_CHECKING:
    import pandas as pd

Table: TypeAlias = "pd.DataFrame | Mapping[str, Any] | str | os.PathLike"
Fish = tuple[Array, Array]

_NEEDED = "w_max", "w_mat", "beta", "sigma", "R_max", "h", "ks", "gamma", "z0"
_POSITIVE = "w_max", "w_mat", "beta", "sigma", "R_max", "h", "gamma"
_OPTIONAL = {"alpha": 0.6, "erepro": 1.0, "catchability": 1.0, "interaction_resource": 1.0}
_SHARED = {"n": 2 / 3, "p": 0.7, "lambda": 2.05, "kappa": 1e11, "r_pp": 10.0}


def multispecies(
    species: Table,
    interaction: Table | np.ndarray | None = None,
    *,
    effort: Any = 0.5,
    gears: bool = False,
    w_min: float = 0.001,
    resource: tuple[float, float] = (1e-12, 10.0),
) -> tuple[Model, dict[str, Any]]:
    """A multispecies size spectrum from a table of species. Grams and years.

    "fish" has the axes "weight" w and "species" i. With N their density, R that of the resource,
    q = lambda - 2 + n, and φ = exp(-ln²(w / (beta v)) / (2 sigma²)) for prey of a weight v < w:

        E = gamma w^q ∫ φ v (interaction_resource R + Σ_j interaction_ij N_j) dv
        f = E / (E + h w^n),    e = max(alpha f h w^n - ks w^p, 0)
        ψ = (w / w_max)^(1 - n) / (1 + (w / w_mat)^-10),    growth = e (1 - ψ)
        P_j(v) = ∫ φ (1 - f) gamma w^q N_j dw
        mortality = z0 + Σ_j interaction_ji P_j + catchability effort [w > knife_edge_size]
        eggs = erepro ∫ e ψ N dw / (2 w_min), of which eggs / (1 + eggs / R_max) enter at w_min
        R' = r_pp w^(n - 1) (kappa w^-lambda - R) - R Σ_j interaction_resource P_j

    The population "resource" counts grams, so its density is w R. The integrals "biomass",
    "spawning_biomass" and "yield" are by species, and the removal "fishing" counts the fish caught.
    At the start the resource is full, and the species share a spectrum of the same height.

    Args:
        species: A table or a CSV file with a row for each species, and the columns species, w_max,
            w_mat, beta, sigma, R_max, h, ks, gamma and z0. It may have alpha (0.6), erepro (1),
            interaction_resource (1), catchability (1), knife_edge_size (w_mat) and gear. Each
            column of numbers becomes a parameter.
        interaction: How much each predator (row) meets each prey (column); by default 1. A table
            or a file that names the species may have them in any order.
        effort: One number, or one for each species. In `params` it may also be a `Forcing`, a
            `Fluctuating` or a function of time, or a list of those and of numbers.
        gears: Whether there is one effort for each gear instead, in the order in which the column
            gear first names them.
        w_min: The weight of an egg.
        resource: The least and the greatest weight in the resource.

    Source: Blanchard et al. 2014, J. Appl. Ecol. 51:612, with the names of the R package mizer.
    """
    table = _read(species)
    for column in "species", *_NEEDED, *["gear"] * gears:
        if column not in table:
            found = ", ".join(map(str, table.columns))
            raise ModelError(f"The table of species has no column {column!r}. It has {found}.")
    names = Classes([str(name) for name in table["species"]])
    defaults = _OPTIONAL | {"knife_edge_size": table["w_mat"]}
    table = table.assign(
        **{k: table[k].fillna(v) if k in table else v for k, v in defaults.items()}
    )
    params: dict[str, Any] = {k: _column(table, k) for k in (*_NEEDED, *defaults)}
    if np.any(wrong := (params["w_mat"] <= w_min) | (params["w_mat"] >= params["w_max"])):
        name = names.names[wrong.argmax()]
        raise ModelError(f"w_mat of {name!r} must lie between w_min = {w_min:g} and its w_max.")
    gear = table["gear"].factorize()[0] if gears else np.arange(len(names))
    if gear.min() < 0:
        raise ModelError(f"The column 'gear' is empty for {names.names[gear.argmin()]!r}.")
    if np.ndim(effort) == 0 and not callable(effort):
        effort = np.full(gear.max() + 1, effort, float)
    params |= _SHARED | {"interaction": _interaction(interaction, names), "effort": effort}
    weights = float(w_min), float(params["w_max"].max())
    return _model(names, weights, tuple(resource), tuple(gear.tolist())), params


def _read(table: Table) -> pd.DataFrame:
    import pandas as pd  # It is slow to import, and no other model needs it.

    return pd.read_csv(table) if isinstance(table, str | os.PathLike) else pd.DataFrame(table)


def _numbers(table: pd.DataFrame) -> np.ndarray:
    import pandas as pd

    return table.apply(pd.to_numeric, errors="coerce").to_numpy(float, copy=True)


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    values = _numbers(table[[name]])[:, 0]
    is_sound = (values > 0 if name in _POSITIVE else values >= 0) & (
        np.isfinite(values) | (name == "R_max")
    )
    if not is_sound.all():
        row = table.iloc[is_sound.argmin()]
        needed = "a positive number" if name in _POSITIVE else "a number from 0 up"
        raise ModelError(f"{name} of {row['species']!r} must be {needed}, not {row[name]}.")
    return values


def _interaction(given: Table | np.ndarray | None, classes: Classes) -> np.ndarray:
    names, count = list(classes), len(classes)
    if given is None:
        return np.ones((count, count))
    table = _read(given).rename(columns=str)
    if table.shape[1] and table.dtypes.iloc[0].kind not in "biuf":
        table = table.set_index(table.columns[0])
    for axis, kind in enumerate(("row", "column")):
        labels = [str(label) for label in table.axes[axis]]
        if labels != [str(k) for k in range(len(labels))]:
            if missing := [name for name in names if name not in labels]:
                raise ModelError(f"The interaction has no {kind} for {missing[0]!r}.")
            table = table.take([labels.index(str(name)) for name in names], axis)
    if table.shape != (count, count):
        raise ModelError(
            f"The interaction has the shape {table.shape}, but {count} species need a row and a "
            "column each."
        )
    matrix = _numbers(table)
    if not np.all(is_sound := np.isfinite(matrix) & (matrix >= 0)):
        predator, prey = (names[k] for k in np.argwhere(~is_sound)[0])
        raise ModelError(
            f"The interaction of {predator!r} with {prey!r} must be a number from 0 up."
        )
    return matrix


def _preference(predator: Fish, prey: Array, c: Context) -> Array:
    w, i = predator
    return _log_normal(w, i, prey, c.p["beta"], c.p["sigma"])


@jax.jit  # Every call of `solve` reads the rates again, and they come here many times.
def _log_normal(w: Array, i: Array, prey: Array, beta: Array, sigma: Array) -> Array:
    distance = (jnp.log(w / prey) - jnp.log(beta[i])) / sigma[i]
    return jnp.where(prey < w, jnp.exp(-(distance**2) / 2), 0)


def _search(x: Fish, c: Context) -> Array:
    return c.p["gamma"][x[1]] * x[0] ** (c.p["lambda"] - 2 + c.p["n"])


def _feeding(x: Fish, c: Context) -> tuple[Array, Array]:
    """The feeding level, and the greatest intake."""
    encountered = _search(x, c) * (c.integrals["plankton"](x) + c.integrals["prey"](x))
    most = c.p["h"][x[1]] * x[0] ** c.p["n"]
    return encountered / (encountered + most), most


def _surplus(x: Fish, c: Context) -> Array:
    (level, most), (w, i) = _feeding(x, c), x
    return jnp.maximum(c.p["alpha"][i] * level * most - c.p["ks"][i] * w ** c.p["p"], 0)


def _mature(x: Fish, c: Context) -> Array:
    return (1 + jnp.tanh(5 * jnp.log(x[0] / c.p["w_mat"][x[1]]))) / 2


def _to_eggs(x: Fish, c: Context) -> Array:
    return _mature(x, c) * (x[0] / c.p["w_max"][x[1]]) ** (1 - c.p["n"])


def _efforts(count: int, c: Context) -> Array:
    now = lambda effort: effort(c.t) if callable(effort) else effort
    given = c.p["effort"]
    efforts = jnp.asarray([*map(now, given)] if isinstance(given, list | tuple) else now(given))
    if efforts.shape not in ((), (count,)):
        raise ModelError(f"effort has the shape {efforts.shape}, but needs {count} entries or one.")
    return jnp.broadcast_to(efforts, count)


@functools.cache
def _model(
    names: Classes, weights: tuple[float, float], resource: tuple[float, float], gear: tuple
) -> Model:
    def fishing(x: Fish, c: Context) -> Array:
        (w, i), effort = x, _efforts(max(gear) + 1, c)[np.array(gear)]
        return jnp.where(w > c.p["knife_edge_size"][i], (c.p["catchability"] * effort)[i], 0)

    def recruits(c: Context) -> Array:
        eggs = c.p["erepro"] * c.integrals["spawn"] / (2 * weights[0])
        return eggs / (1 + eggs / c.p["R_max"])

    def first_fish(x: Fish, c: Context) -> Array:
        tapering = jnp.maximum(1 - x[0] / c.p["w_max"][x[1]], 0)
        return c.p["kappa"] / len(names) * x[0] ** -c.p["lambda"] * tapering

    full = lambda v, c: c.p["kappa"] * v ** (1 - c.p["lambda"])
    regrowth = lambda v, c: c.p["r_pp"] * v ** (c.p["n"] - 1)
    weight = lambda x, c: x[0]
    hunger = lambda x, c: (1 - _feeding(x, c)[0]) * _search(x, c)
    eats_fish = lambda x, y, c: c.p["interaction"][x[1], y[1]] * _preference(x, y[0], c)
    eats_plankton = lambda x, v, c: c.p["interaction_resource"][x[1]] * _preference(x, v, c)
    fish = Population(
        {"weight": weights, "species": names},
        growth=lambda x, c: _surplus(x, c) * jnp.maximum(1 - _to_eggs(x, c), 0),
        mortality=lambda x, c: c.p["z0"][x[1]] + c.integrals["predation"](x),
        initial=first_fish,
    )
    plankton = Population(
        {"weight": resource},
        mortality=lambda v, c: regrowth(v, c) + c.integrals["grazing"](v),
        initial=full,
    )
    by_species = functools.partial(Integral, "fish", by="species")
    return Model(
        {"fish": fish, "resource": plankton},
        [
            Inflow("fish", recruits),
            Inflow("resource", lambda v, c: regrowth(v, c) * full(v, c)),
            Removal("fish", fishing, name="fishing"),
        ],
        {
            "plankton": Integral("resource", kernel=eats_plankton),
            "prey": Integral("fish", weight, eats_fish),
            "grazing": Integral("fish", hunger, lambda v, y, c: eats_plankton(y, v, c)),
            "predation": Integral("fish", hunger, lambda x, y, c: eats_fish(y, x, c)),
            "spawn": by_species(lambda x, c: _surplus(x, c) * jnp.minimum(_to_eggs(x, c), 1)),
            "biomass": by_species(weight),
            "spawning_biomass": by_species(lambda x, c: x[0] * _mature(x, c)),
            "yield": by_species(lambda x, c: x[0] * fishing(x, c)),
        },
    )
