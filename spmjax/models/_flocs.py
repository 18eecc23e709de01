"""Particles that stick together and break apart."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from spmjax import Aggregation, Context, Division, Integral, Model, Population
from spmjax.models._entry import entry


@entry(brownian=0.5, shear=0.05, breakage=0.1, N0=1.0)
def flocculation(largest: float = 100.0) -> Model:
    """Flocs of algae or sludge in a stirred tank. **The rates are illustrative.**

        n_t = ½ ∫ K(y, x - y) n(y) n(x - y) dy - n ∫ K(x, y) n(y) dy
              + 2 breakage ∫_x n(y) dy - breakage x n

        K(x, y) = brownian + shear (x^⅓ + y^⅓)³

    The population "flocs" has a "volume" x from 0 to `largest`, in units of the mean at the start,
    when the density is `N0` exp(-x). Flocs collide by Brownian motion, at a rate that hardly
    depends on their sizes, and by shear, which sweeps up whatever passes within their summed
    radii. A floc breaks in two, anywhere, at a rate in proportion to its volume.

    The integral "solids" is the total volume, which never changes. The flocs coarsen until
    breakage balances collisions. Without shear the number follows
    N' = breakage solids - brownian N² / 2.

    Source: Smoluchowski's coagulation equation, with his kernel for laminar shear.
    """

    def collisions(x: jax.Array, y: jax.Array, c: Context) -> jax.Array:
        return c.p["brownian"] + c.p["shear"] * (jnp.cbrt(x) + jnp.cbrt(y)) ** 3

    flocs = Population({"volume": (0, largest)}, initial=lambda x, c: c.p["N0"] * jnp.exp(-x))
    flows = (
        Aggregation("flocs", collisions),
        Division("flocs", lambda x, c: c.p["breakage"] * x, fraction=lambda q, c: 1),
    )
    return Model({"flocs": flocs}, flows, {"solids": Integral("flocs", lambda x, c: x)})
