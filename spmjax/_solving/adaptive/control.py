"""What is asked of the steps, and how a run that misses it is repeated more finely.

A small error in each step does not bound the error of a run, so that is measured too, by a run
with longer steps beside it. This is the global extrapolation check of ODE solvers.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from spmjax._numerics.arrays import Scalar, pytree, static
from spmjax._solving.schedule import Schedule

# Which errors a run estimates: none, that of its steps, or that of its steps and its grid.
Estimates = Literal["nothing", "step", "grid"]


@pytree
class Control:
    """How the steps of a run are chosen.

    Attributes:
        knots: One block for each stretch between requested times, pulses and jumps in time.
        rows: How many of the requested times count. The rest is padding.
        rtol: The relative error allowed.
        longest: The longest step.
        adapts: Whether steps follow the error and the stability limits. Otherwise they are
            `longest`, and shorter only at a jump that the environment sets off.
        parts: Into how many steps the run itself, the one that checks its steps and the one on a
            coarser grid each divide the same stretch of time.
        grid_is_free: Whether the grid is not the user's.
        affordable: The steps that may be spent on accuracy.
        most_steps: The steps after which a run fails. Stability may need more than `affordable`.
        estimates: Which runs go beside the main one.
        slows_environment: Whether a stiff environment is slowed down to suit the step.
        capacity: The most steps that a derivative can pass through.
    """

    knots: Schedule
    rows: Int[Array, ""]
    rtol: Scalar
    longest: Scalar
    adapts: Bool[Array, ""]
    parts: Int[Array, 3]
    grid_is_free: Bool[Array, ""]
    affordable: Scalar
    most_steps: Scalar
    estimates: Estimates = static()
    slows_environment: bool = static()
    capacity: int = static()

    @property
    def observed(self) -> Int[Array, " times"]:
        """The block that ends at each requested time."""
        return jnp.asarray(self.knots.observed_blocks)

    @property
    def span(self) -> Scalar:
        return self.knots.ends[-1] - self.knots.ends[0]

    def needs_finer_grid(self, from_steps: Scalar, from_grid: Scalar) -> Bool[Array, ""]:
        """Whether the grid's error is so large that there is no use in shorter steps."""
        return self.grid_is_free & (from_grid > jnp.maximum(4 * self.rtol, 2 * from_steps))


@pytree
class Diagnosis:
    """How a run went. Its errors are relative.

    Attributes:
        step: The error of its steps.
        grid: That of its grid, which has most of the former in it too; NaN if it is not known.
        open_end: The part of that which comes from ending the grid of an unbounded axis.
        derivative: A tenth of the error of its derivative, if one was taken.
        resting: The share of the run that it spent on a threshold of the environment, if it has
            any and a derivative was taken.
        steps: How many steps it took.
        extremes: The shortest and the longest.
        worst: Which of `quantities` have the greatest errors, of the steps and of the grid.
        coinciding: 1 if two thresholds lie too close together for the derivative that was taken.
    """

    step: Scalar
    grid: Scalar
    open_end: Scalar
    derivative: Scalar
    resting: Scalar | None
    steps: Scalar
    extremes: Float[Array, 2]
    worst: Int[Array, 2]
    quantities: tuple[str, ...] = static()
    coinciding: Scalar | None = None


class Effort(NamedTuple):
    """How finely one run goes. The first takes the longest steps that are stable.

    Attributes:
        runs: How many came before it.
        scale: The share of the longest stable step that it may take.
        tolerance: The relative error allowed in one step.
        sizes: The greatest size that each quantity had in the run before.
        spare: After this many steps, errors may no longer make steps shorter than `span / spare`.
        first_steps: The steps that the first run took.
        excess: By what factor the run before missed its aim.
        from_grid: How far the run before was from that on a coarser grid; 0 if its steps may be
            the cause.
    """

    runs: Int[Array, ""]
    scale: Scalar
    tolerance: Scalar
    sizes: Float[Array, " quantities"]
    spare: Scalar
    first_steps: Scalar
    excess: Scalar
    from_grid: Scalar

    @classmethod
    def first(cls, control: Control, sizes: Float[Array, " quantities"]) -> Effort:
        one = jnp.ones_like(control.rtol)
        # A given step may be divided in 64 throughout, where a switch is thrown to and fro.
        wanted = jnp.where(control.adapts, 1024, 64 * control.span / control.longest + 256)
        spare = jnp.minimum(wanted, control.affordable / 3) * one
        return cls(
            jnp.int32(0), one, one * np.inf, 0 * sizes, spare, 0 * one, one * np.inf, 0 * one
        )


class Verdict(NamedTuple):
    """What a finished run shows of its steps.

    Attributes:
        change: How far it is from the run with other steps, at the most.
        from_grid: How far it is from the run on a coarser grid.
        in_series: The first for totals, integrals and the environment alone.
        sizes: The greatest size of each quantity.
        steps: How many it took.
        failed_late: Whether it failed after the start, as a run may that has drifted off.
    """

    change: Scalar
    from_grid: Scalar
    in_series: Scalar
    sizes: Float[Array, " quantities"]
    steps: Scalar
    failed_late: Bool[Array, ""]


def next_effort(
    control: Control, order: int, effort: Effort, verdict: Verdict
) -> tuple[Effort, Bool[Array, ""]]:
    """The effort of another run, and whether there is any need or use for one.

    Half of `rtol` is left to the grid. A method of high order gains two more digits for a few more
    steps, so it is asked for them as long as its steps are few. A second run that meets `rtol` is
    enough, though. Where a third is needed, runs converge unevenly and may agree by chance.
    """
    rtol = control.rtol
    is_cheap = (verdict.steps < 2000) & (order > 2)
    aim = rtol / jnp.where(is_cheap, 10 if rtol.dtype == np.float32 else 50, 2)
    excess = jnp.maximum(verdict.change / (rtol / 2), verdict.in_series / aim)
    excess = jnp.where(jnp.isnan(excess), np.inf, excess)
    # What shorter steps do not reduce comes from the grid, or from rounding.
    stalled = (excess > effort.excess / 2) & (effort.runs > jnp.where(verdict.change < rtol, 0, 2))
    stalled |= control.needs_finer_grid(verdict.change, verdict.from_grid)
    enough = (effort.runs == 1) & (jnp.maximum(verdict.change, verdict.in_series) <= rtol / 2)
    wanted = jnp.where(verdict.failed_late, effort.runs == 0, (excess > 1) & ~stalled & ~enough)
    again = wanted & control.adapts & (verdict.steps < control.affordable / 2.5) & (effort.runs < 8)

    first_steps = jnp.where(effort.runs == 0, verdict.steps, effort.first_steps)
    shrinking = jnp.clip(0.8 * excess ** (-1 / order), 1 / 4, 1 / 2)
    scale = jnp.maximum(effort.scale * shrinking, 1.5 * first_steps / control.affordable)
    tolerance = jnp.minimum(aim / 8, effort.tolerance / jnp.clip(4 * excess, 4, 1000))
    room = control.affordable - first_steps / scale
    spare = jnp.minimum(jnp.maximum(4 * verdict.steps, effort.spare), room / 2.5)
    sizes = jnp.where(jnp.isfinite(verdict.sizes), verdict.sizes, 0)
    history = first_steps, excess, jnp.where(verdict.change < rtol / 2, verdict.from_grid, 0)
    return Effort(effort.runs + 1, scale, tolerance, sizes, spare, *history), again
