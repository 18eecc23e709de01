"""Mistakes in a model that show only once its parameters have values."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.context import Context
from spmjax._language.records import FlowRecord
from spmjax._language.system import Periodic, System
from spmjax._numerics.arrays import mesh, midpoints
from spmjax._numerics.quadrature import covering_edges


def model_faults(system: System, c: Context) -> dict[str, jax.Array]:
    """Reasons not to start in the context `c`: each message, with whether it applies."""
    found: dict[str, jax.Array] = {}
    for flow in system.model.records:
        if callable(flow.fraction):
            found |= _division_faults(system, flow, c)
    for flow in system.pulses:
        times = system.pulse_times(flow)
        if isinstance(times, Periodic):
            found[f"The period of {flow.label} must be above 0."] = ~jnp.asarray(times.period > 0)
        found[f"A time of {flow.label} is NaN."] = jnp.isnan(jnp.asarray(times)).any()
    for name, population in system.model.populations.items():
        if system.earlier is None and (points := system.points(name, c)) is not None:
            for (axis, (lower, upper)), x in zip(population.bounds.items(), points[0], strict=True):
                message = (
                    f"Some initial Points of {name!r} lie outside axis {axis!r} ({lower:g} to "
                    f"{upper:g}). Move them, or widen the axis."
                )
                found[message] = ~jnp.all((x >= lower) & (x <= upper))
    return found


def _division_faults(system: System, flow: FlowRecord, c: Context) -> dict[str, jax.Array]:
    label = f"The fraction of {flow.label}"
    found: dict[str, jax.Array] = {}
    if flow.has_random_shares:
        # The midpoint rule in an angle, whose nodes crowd towards a density's singular ends. The
        # last is left out, since float32 may round it to 1.
        angles = (np.arange(511) + 0.5) * np.pi / 1024
        shares, weights = np.array([np.sin(angles) ** 2, np.sin(2 * angles)], system.dtype)
        # A density that depends on the mother is refused only if it suits none of these.
        spans = system.model.populations[flow.source].bounds.values()
        edges = [covering_edges(span, system.dtype, even=8, per_decade=0.2) for span in spans]
        *mothers, q = mesh([*map(midpoints, edges), shares])
        density = system.share_density(flow, q, tuple(mothers), c) * weights
        share = jnp.nanmin(jnp.sum(density * q, -1) / jnp.sum(density, -1))
    else:
        share = jnp.asarray(system.shares(flow, c)[0][0])
        found[f"{label} must lie between 0 and 1."] = (share < 0) | (share > 1)
    if flow.copies > 2:
        message = (
            f"{label} makes {flow.copies} daughters more than their mother, so mass would grow. "
            f"Their mean share must be at most 1/{flow.copies}."
        )
        error = 0.01 if flow.has_random_shares else 1e-6  # That of the rule, or of rounding.
        found[message] = flow.copies * share > 1 + error
    return found
