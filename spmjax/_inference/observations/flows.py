"""What a model expects of a series of catches: all that a flow took in each interval.

A solution counts the individuals that a `Removal` takes. For weights and for other flows, the model
gets a running total as a further environment variable.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._data.series import Series
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.observations.base import Solves, for_samples
from spmjax._inference.observations.binding import Binder
from spmjax._inference.observations.columns import Columns, picked_columns
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.flows import Reset
from spmjax._language.model import ODE, Integral, Model
from spmjax._language.rates import Rate
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.entries import split_entry, where_labelled
from spmjax._results.solution import Solution


def named_flows(model: Model) -> dict[str, FlowRecord]:
    return {each.name: each for each in model.records if each.name is not None}


def bind_flow(data: Series, binder: Binder, used: np.ndarray, scatter: dict) -> ObservedFlow:
    name, label = split_entry(data.name, named_flows(binder.model))
    flow, total = named_flows(binder.model)[name], None
    if not flow.per_capita:
        raise ModelError(
            f"A Series can count those who undergo a Removal, Division, Jump, Transition or Birth, "
            f"but {name!r} is {flow.label}."
        )
    by_class = label or data.where or data.by or data.values.ndim > 1
    axes = binder.model.populations[flow.source].classes if by_class else {}
    where = {**(data.where or {}), **(where_labelled(name, label, axes) if label else {})}
    fields = picked_columns(data, name, axes, where) | scatter
    if axes or data.weight is not None or not flow.counted_as:
        binder.model, total = _with_running_total(binder.model, data, flow, tuple(axes))
    values, starts = data.values[used], for_samples(_interval_starts(data), used)
    return ObservedFlow.of(data, values, used, starts=starts, total=total, **fields)


@pytree
class ObservedFlow(Columns):
    """Its rows are the ends of the intervals.

    Attributes:
        starts: Of the intervals. Any may lie before the run, in which nothing was taken yet.
        total: The environment variable that holds the running total, unless `removed` does.
    """

    starts: np.ndarray
    total: str | None = static()

    def earlier_times(self) -> np.ndarray:
        return self.starts[np.isfinite(self.starts)]

    def check(self, run: Solves) -> None:
        assert run.times is not None
        ends = for_samples(self.source.data.times, self.source.used)
        if ends[0] <= run.times[0] and not named_flows(run.model)[self.name].is_pulse:
            raise ModelError(
                f"The first value of {self.name!r} is what was taken up to t = {ends[0]:g}, where "
                "the run only begins. Date each value by the end of its interval, or pass an "
                "earlier t0."
            )

    def whole(self, solution: Solution) -> jax.Array:
        """What the flow has taken since the run began."""
        return solution.removed(self.name) if self.total is None else solution.env[self.total]

    def _mean(self, run: Solves) -> jax.Array:
        assert run.solution is not None
        so_far, times = self.modelled(run.solution), jnp.asarray(run.times)
        first = jnp.searchsorted(times, self.starts.astype(times.dtype), method="compare_all")
        before = jnp.where(self.starts < times[0], 0, so_far[first, self.column])
        return so_far[self.rows, self.column] - before


def _interval_starts(data: Series) -> np.ndarray:
    """Values of one time share an interval. A start of minus infinity is that of the run."""
    times, index = np.unique(data.times, return_inverse=True)
    if data.period is None:
        gaps = np.diff(times)
        is_even = len(gaps) and gaps.max() < 1.2 * gaps.min()  # As the months of a calendar are.
        starts = np.append(times[0] - gaps[0] if is_even else -np.inf, times[:-1])[index]
    else:
        starts = data.times - data.period
    # Rounding must not move a start to the other side of a pulse, at time 0 or at another's end.
    known = np.append(0, times)
    nearest = known[np.abs(starts[:, None] - known).argmin(1)]
    return np.where(np.abs(nearest - starts) < 1e-12 * np.abs(times).max(), nearest, starts)


def _with_running_total(
    model: Model, data: Series, flow: FlowRecord, by: tuple[str, ...]
) -> tuple[Model, str]:
    """`model` with an environment variable that adds up what the flow takes, and its name."""
    weight: Rate | str = 1 if data.weight is None else data.weight
    if isinstance(weight, str):
        sums = model.integrals.items()
        weights = {n: i.weight for n, i in sums if i.population == flow.source and not i.kernel}
        if weight not in weights:
            hint = unknown_name("Integral", weight, weights)
            raise ModelError(f"The weight of {data.name!r} must sum over {flow.source!r}. {hint}")
        weight = weights[weight]
    total, rate = f"{flow.name}_so_far", f"{flow.name}_rate"
    while total in model.environment or rate in model.integrals:
        total, rate = total + "'", rate + "'"
    population = model.populations[flow.source]
    weighing = model.replace(integrals={total: Integral(flow.source, weight)})

    def taking(x: Array | Coordinates, c: Context) -> Array:
        own = dict(zip(population.axes, x if isinstance(x, tuple) else (x,), strict=True))
        system, x = System(weighing, c._params), tuple(own[axis] for axis in population.bounds)
        return system.rate(flow, x, c) * system.weight(total, x, c)

    taken = Integral(flow.source, taking, by=by or None)
    nothing = np.zeros(population.class_shape) if by else 0
    flows, slope = list(model.flows), ODE(lambda c: c.integrals[rate], nothing)
    if flow.times is not None:
        flows.append(Reset(total, lambda c: c.env[total] + c.integrals[rate], flow.times))
        slope = ODE(0, nothing)
    integrals, environment = {**model.integrals, rate: taken}, {**model.environment, total: slope}
    return model.replace(flows=flows, integrals=integrals, environment=environment), total
