"""Notices when implicit steps, and not the model, have brought a cycle to rest.

Two runs that have both come to rest agree, though the model may cycle for ever. But the run with
steps half as long then takes far longer over it. Long steps add to the rate of decay in proportion
to their length. So with the motions m and M that are left in the two runs, steps of no length would
leave about m² / M (Richardson's extrapolation, in the logarithm).
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._numerics.arrays import Flag, ratio
from spmjax._solving.adaptive.controller import Position
from spmjax._solving.adaptive.errors import FLOOR
from spmjax._solving.adaptive.runs import Runs, quantity_names

# A relative change below this is rounding, from which no rate of decay can be told.
_AT_REST = 1e-13
# The extrapolation is only good to a factor of several, so it must pass any real motion by this.
_MARGIN = 10


def is_damped(runs: Runs, before: Position, after: Position, so_far: Flag) -> Flag:
    """Whether the motion during a try would have grown but for the steps; at rest, `so_far`."""
    can_rest = np.array(
        ["removed" not in kind for kind, _ in quantity_names(runs.main, runs.first)]
    )
    first, last, sizes = jax.lax.stop_gradient(
        (before.states[0].values[:2], after.states[0].values[:2], after.sizes)
    )
    changes = ratio(jnp.abs(last - first), jnp.maximum(jnp.abs(last[0]), FLOOR * sizes))
    motion = jnp.minimum(jnp.max(changes * can_rest, 1), 1)
    shorter, longer = jnp.where(runs.control.parts[0] > runs.control.parts[1], motion, motion[::-1])
    return jnp.where(longer > _AT_REST, shorter**2 > _MARGIN * longer, so_far)
