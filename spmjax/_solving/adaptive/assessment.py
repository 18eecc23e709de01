"""The errors of a finished run, from its distance to the runs beside it."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from spmjax._numerics.arrays import Flag, ratio
from spmjax._results.distribution import Distribution
from spmjax._results.status import is_fatal
from spmjax._solving.adaptive.control import Diagnosis, Effort, Verdict, next_effort
from spmjax._solving.adaptive.errors import FLOOR, series_scales, shape_changes
from spmjax._solving.adaptive.loop import Progress, last_state
from spmjax._solving.adaptive.peaks import Peaks, unresolved_peaks
from spmjax._solving.adaptive.runs import Runs, quantity_names

# Runs of second order differ by 3 times the finer one's error, and by as much at first order.
_GAIN = 1.5


def main_shapes(stacks: list[dict[str, Distribution]]) -> dict[str, Distribution]:
    return jax.tree.map(lambda leaf: leaf[:, 0], stacks[0])


def compared_values(run: Progress) -> Float[Array, "times runs quantities"]:
    """The values whose derivatives are compared."""
    assert run.between is not None
    return jnp.concatenate([run.values, run.between])


def assessed(
    runs: Runs, peaks: Peaks, effort: Effort, done: Progress, slopes: Array | None = None
) -> tuple[Diagnosis, Effort, Flag]:
    """How a run went, the effort of the next, and whether to make that.

    `slopes` are the derivatives of its `compared_values`, in a direction that changes each
    parameter in proportion to its size.
    """
    control, position, main = runs.control, done.position, last_state(runs, done)
    unknown = jnp.where(is_fatal(main.status), np.nan, 0 * done.outer)
    taped, approach = done.tape is not None, position.approach
    resting = approach and taped * jnp.max(approach.resting) / control.span
    course = resting, position.steps, position.extremes
    if control.estimates == "nothing":
        found = unknown + np.nan, unknown, unknown, unknown
        return Diagnosis(*found, *course, jnp.zeros(2, np.int32), ()), effort, jnp.asarray(False)

    named = quantity_names(runs.main, main)
    # The sums of the states only steer the steps. Means are compared with the distributions.
    counted = np.flatnonzero([kind != "the summed state of" for kind, _ in named])
    is_total = np.array([named[k][0] == "the total of" for k in counted], bool)
    rows = jnp.minimum(np.arange(len(done.values)), control.rows - 1)  # Not the padding.
    values, sizes = done.values[rows][..., counted], position.sizes[counted]

    def relative(other: Array, dwindling: float = FLOOR) -> Float[Array, " quantities"]:
        changes = other - values[:, 0]
        scales = series_scales(values[:, 0], changes, sizes, is_total, dwindling)
        return ratio(jnp.abs(changes), scales).max(0)

    stacks = runs.distributions(done.stored) if done.stored else []
    shapes = shape_changes(runs.simulation.model, stacks) if stacks else {}
    names = [*("{} {!r}".format(*named[k]) for k in counted), *shapes]
    changes = jnp.column_stack([jax.vmap(relative, 1)(values[:, 1:]), *shapes.values()])
    # Where the other run has the shorter steps, the difference is most of the error.
    gains = jnp.where(control.parts[1 : len(changes) + 1] > control.parts[0], 0.75, _GAIN)
    failed = is_fatal(jnp.concatenate([each.status for each in position.states])[1:])
    errors = jnp.where(failed[:, None], np.inf, changes / gains[:, None].astype(changes.dtype))
    # The model or the scheme may allow no coarser grid.
    step, grid = errors[0], errors[1] if len(errors) > 1 else jnp.zeros_like(errors[0])
    if done.damped is not None:
        step, grid = jnp.append(step, done.damped), jnp.append(grid, 0)
        names.append("a cycle that the steps damp")
    if runs.compares_grids:
        missed = unresolved_peaks(runs.main.system, peaks, main_shapes(stacks))
        grid = jnp.hstack([grid + (0 if len(errors) > 1 else np.nan), *missed.values()])
        names += missed

    in_slopes = jnp.zeros(2, unknown.dtype)
    if slopes is not None:
        every = compared_values(done)[:, 0][:, counted]
        scales = series_scales(every, 0 * every, sizes, is_total)
        elasticities = ratio(slopes[..., counted], scales[:, None])
        # Where the parameters hardly matter, or their effects cancel, so does the error.
        greatest = jnp.maximum(jnp.abs(elasticities[:, 0]).max(0), 0.03)
        in_slopes = (jnp.abs(elasticities[:, 1:] - elasticities[:, :1]) / greatest).max((0, 2)) / 10
    failed_late = is_fatal(main.status) & (main.failed_at > control.knots.ends[0])
    verdict = Verdict(
        jnp.maximum(
            _GAIN * step.max(),
            in_slopes[0] * ~control.needs_finer_grid(in_slopes[0], in_slopes[-1]),
        ),
        _GAIN * grid.max(),
        # A total that has dwindled is followed further, since shorter steps alone make it right.
        relative(values[:, 1], 1e-6).max(),
        position.sizes,
        position.steps,
        failed_late,
    )
    later, again = next_effort(control, runs.simulation.scheme.order, effort, verdict)
    # Changes that outlast several runs are noise, as from merging cohorts. Two runs may then agree
    # by chance, so the pair before counts too, and no order of convergence is assumed.
    noise = jnp.where(effort.runs > 2, jnp.maximum(effort.from_grid, later.from_grid), 0)
    grid, open_end = jnp.append(grid, noise), 30 * done.outer
    in_grid = jnp.maximum(grid.max(), open_end)
    found = step.max() + unknown, in_grid + unknown, open_end + unknown, in_slopes.max() + unknown
    worst = jnp.stack([step.argmax(), grid.argmax()]).astype(np.int32)
    names.append("the results of nearby grids")
    diagnosis = Diagnosis(*found, *course, worst, tuple(names))
    return diagnosis, later, again & (failed_late | ~is_fatal(main.status))
