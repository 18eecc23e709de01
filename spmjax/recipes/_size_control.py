"""Whether cells divide at a size, after adding a size, or after a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jax.typing import ArrayLike

import spmjax as spm
from spmjax.recipes._cell_division import growth_parameter

_RULES = {"sizer": 0, "adder": 1, "timer": 2}


def size_control(
    cycles: spm.Cycles,
    growth: float | Callable[[np.ndarray], ArrayLike] | None = None,
    *,
    progress: bool | None = None,
) -> spm.Fit:
    """How the size at which a cell divides depends on its size at birth.

    A cell born at the size b divides on reaching a normal threshold, with the mean
    `intercept + slope * b` and the standard deviation `sd * (b / typical_birth) ** sd_power`. The
    slope is 0 for a sizer, 1 for an adder and 2 for a timer, and the summary ranks the three.

    The result's `model` has the population "cells" on the axes "size" and "birth_size". It starts
    from one cell in all, spread over the cycle, and cells divide in halves.

    Args:
        cycles: The tracked cells. Give their lineages as `clusters`.
        growth: As for `cell_division`. By default it is exponential, at a rate that is estimated
            from the durations, or without those at the rate 1.
        progress: As for `fit`.
    """
    if not isinstance(cycles, spm.Cycles):
        raise TypeError("size_control takes Cycles, as from read_cycles.")
    complete = (cycles.division > cycles.birth) & (cycles.lost is None or cycles.lost != 1)
    birth, division = cycles.birth[complete], cycles.division[complete]
    if len(birth) < 5 or not np.ptp(birth):
        raise ValueError("size_control needs five or more cells, which differ in size at birth.")
    if not np.nanmin(cycles.birth) > 0:
        raise ValueError("size_control needs positive sizes. Undo any logarithm first.")
    typical, (slope, intercept) = float(np.median(birth)), np.polyfit(birth, division, 1)
    scatter = max(np.std(division - intercept - slope * birth), 1e-3 * typical)
    # A round bound lets similar sets of cells share one compiled model.
    powers = np.ceil(2 * np.log2(1.15 * np.nanmax([cycles.birth, cycles.division]))) / 2
    top = float(f"{2**powers:.2g}")
    # A Free start is also its scale, so it must not be next to zero.
    away = lambda value, least: spm.Free(float(np.copysign(max(abs(value), least), value)))
    params = {
        "slope": away(slope, 0.1),
        "intercept": away(intercept, 0.1 * typical),
        "sd": spm.Positive(float(scatter)),
        "sd_power": spm.Free(0.5),
        "typical_birth": typical,
        "initial_sd": float(np.std(np.log(birth))),
    }
    if growth is not None:
        params |= growth_parameter(growth, top, birth.min(), division.max())[0]
    elif cycles.duration is not None and np.any(timed := cycles.duration[complete] > 0):
        rates = np.log(division / birth)[timed] / cycles.duration[complete][timed]
        params["growth"] = spm.Positive(float(np.median(rates)))
    else:
        params["growth"] = 1.0
    data = dataclasses.replace(cycles, states=None, axis=None, population=None)
    result = spm.fit(_culture(top), params, data, starts=1, progress=progress)
    if result.converged:
        result.notes += _verdict(result, cycles, slope)
    return result


def _culture(top: float) -> spm.Model:
    def speed(x: tuple[jax.Array, jax.Array], c: spm.Context) -> jax.Array:
        return c.p["growth"](x[0]) if callable(c.p["growth"]) else c.p["growth"] * x[0]

    def relative(birth: jax.Array, c: spm.Context) -> jax.Array:
        return jnp.log(jnp.maximum(birth / c.p["typical_birth"], 1e-3))

    def dividing(x: tuple[jax.Array, jax.Array], c: spm.Context) -> jax.Array:
        sd = c.p["sd"] * jnp.exp(c.p["sd_power"] * relative(x[1], c))
        z = (x[0] - c.p["intercept"] - c.p["slope"] * x[1]) / sd
        return speed(x, c) * _normal_hazard(z) / sd

    def young(x: tuple[jax.Array, jax.Array], c: spm.Context) -> jax.Array:
        """Lognormal sizes at birth, and ages spread over one doubling as in balanced growth."""
        size, sd = jnp.maximum(x[0], 1e-3 * c.p["typical_birth"]), c.p["initial_sd"]
        births = jnp.exp(-((relative(x[1], c) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        return jnp.where((x[1] <= x[0]) & (x[0] < 2 * x[1]), 2 * births / size**2, 0)

    cells = spm.Population(
        {"size": (0, top), "birth_size": (0, top)}, growth=(speed, 0), initial=young
    )
    halves = lambda x, c: (x[0] / 2, x[0] / 2)
    division = spm.Division("cells", dividing, land=halves, name="division")
    biomass = spm.Integral("cells", lambda x, c: x[0])
    return spm.Model({"cells": cells}, [division], {"biomass": biomass})


def _normal_hazard(z: jax.Array) -> jax.Array:
    """Past 5, where the tail would soon underflow, it is Laplace's continued fraction."""
    near, far = jnp.minimum(z, 5), jnp.maximum(z, 5)
    tail = lambda z: z + 1 / (z + 2 / (z + 3 / (z + 4 / (z + 0.8))))
    return np.sqrt(2 / np.pi) * jnp.exp(-(near**2) / 2) / erfc(near / np.sqrt(2)) + (
        tail(far) - tail(5)
    )


def _verdict(result: spm.Fit, cycles: spm.Cycles, least_squares: float) -> list[str]:
    slope, (low, high) = result.params["slope"], result.interval("slope")
    ranked = sorted(_RULES, key=lambda name: abs(_RULES[name] - slope))
    within = lambda name: "within" if low <= _RULES[name] <= high else "outside"
    order = ", ".join(f"{name} ({_RULES[name]}, {within(name)} the interval)" for name in ranked)
    notes = [f"The rules, from the nearest slope to the farthest: {order}."]
    if abs(slope - least_squares) > (high - low) / 8:
        reasons = {
            "cells that were lost": np.isnan(cycles.division).any() or cycles.lost is not None,
            "the slow cells that are missing": cycles.tree or cycles.ended is not None,
            "errors of measurement": cycles.error is not None,
        }
        allowed = " and ".join(text for text, holds in reasons.items() if holds)
        notes.append(
            f"Least squares gives the slope {least_squares:.3f}. This fit weights cells by the "
            "scatter at their size, and lets none divide below its size at birth."
            + f" It also allows for {allowed}."
            * bool(allowed)
        )
    return notes
