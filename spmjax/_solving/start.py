"""An earlier result as the initial state of a run."""

from __future__ import annotations

import collections
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._errors import ModelError
from spmjax._language.axes import Classes
from spmjax._language.model import Model, delays, pulses
from spmjax._numerics.arrays import pytree
from spmjax._results.distribution import Distribution
from spmjax._results.populations import PopulationQueries
from spmjax._results.solution import Snapshot, Solution
from spmjax._tracing import is_traced


@pytree
class Start:
    """A result at one time.

    Attributes:
        env: Its environment variables.
        distributions: Its populations.
        fired: For each pulse of the model to be run, whether it has acted at that instant.
        past: What each of its delays remembers.
    """

    env: dict[str, jax.Array]
    distributions: dict[str, Distribution]
    fired: jax.Array
    past: dict[str, dict[str, jax.Array]]

    @property
    def is_ensemble(self) -> bool:
        """Whether it holds one start for each member."""
        return self.fired.ndim > 1


def pulse_labels(model: Model) -> list[str]:
    """Names for the pulses that hold for any model with the same flows."""
    seen: collections.Counter[str] = collections.Counter()
    labels = []
    for flow in pulses(model):
        label = flow.name or flow.label
        seen[label] += 1
        labels.append(f"{label} {seen[label]}")
    return labels


def _check_classes(name: str, axis: str, *both: Mapping[str, Classes]) -> None:
    """Individuals keep the position of their class, so that must mean the same as before."""
    before, now = (classes.get(axis) for classes in both)
    if before and now and len(before) == len(now) and Classes(len(now)) in (before, now):
        return
    if before != now:
        raise ModelError(
            f"In start, axis {axis!r} of {name!r} is {before or 'continuous'}, but here it is "
            f"{now or 'continuous'}."
        )


def checked_start(
    model: Model, result: PopulationQueries | None, dtype: np.dtype, members: int | None = None
) -> Start | None:
    """The end of `result`, if `model` can go on from it. It may be an ensemble of `members`."""
    if result is None:
        return None
    if not isinstance(result, PopulationQueries):
        raise ModelError(
            "start must be a Solution, an Equilibrium or a StableDistribution, not a "
            f"{type(result).__name__}. For numbers of your own, use a population's `initial`."
        )
    ok = getattr(result, "ok", True)
    if np.ndim(ok) and np.shape(ok) != (members,):
        raise ModelError(
            f"start is an ensemble of {np.size(ok)} members. Go on from one with start=sweep[i], "
            "or from all of them with an ensemble of as many members."
        )
    if not is_traced(ok) and not np.any(ok):
        raise ModelError(f"start holds no numbers to go on from. {getattr(result, 'message', '')}")
    for name, population in model.populations.items():
        if name not in result.model.populations:
            raise ModelError(f"start has no population {name!r}, which this model has.")
        if name not in result._distributions:
            raise ModelError("start did not keep its populations. Solve it with save='last'.")
        before, now = list(result.model.populations[name].axes), list(population.axes)
        if before != now:
            raise ModelError(f"In start, {name!r} has the axes {before}, but here it has {now}.")
        for axis in now:
            _check_classes(name, axis, result.model.populations[name].classes, population.classes)
    env = {k: v for k, v in dict(getattr(result, "env", {})).items() if k in model.environment}
    state = env, {name: result._distributions[name] for name in model.populations}
    if isinstance(result, Solution):
        state = jax.tree.map(lambda leaf: leaf[:, -1] if np.ndim(ok) else leaf[-1], state)
    cast = lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf
    fired = getattr(result, "_fired", {})
    acted = [
        jnp.broadcast_to(fired.get(label, False), np.shape(ok)) for label in pulse_labels(model)
    ]
    past = {k: v for k, v in getattr(result, "_past", {}).items() if k in delays(model)}
    for name in (delays(model).keys() & env.keys()) - past.keys():
        if isinstance(result, Solution | Snapshot):
            raise ModelError(
                f"start does not hold the past of the Delay {name!r}. Go on from a Solution of a "
                "model with that Delay, or from an Equilibrium."
            )
    (env, distributions), past = jax.tree.map(lambda leaf: cast(jnp.asarray(leaf)), (state, past))
    return Start(
        env,
        distributions,
        jnp.moveaxis(jnp.array(acted, bool).reshape(len(acted), *np.shape(ok)), 0, -1),
        past,
    )
