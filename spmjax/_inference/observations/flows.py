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
from spmjax._inference.observations.base import Observation, Solves, Source
from spmjax._inference.observations.binding import Binder
from spmjax._language.flows import Reset
from spmjax._language.model import ODE, Integral, Model
from spmjax._language.rates import Rate
from spmjax._language.records import FlowRecord
from spmjax._numerics.arrays import pytree, static
from spmjax._results.solution import Solution


def named_flows(model: Model) -> dict[str, FlowRecord]:
    return {each.name: each for each in model.records if each.name is not None}


def bind_flow(data: Series, binder: Binder, used: np.ndarray, scatter: dict) -> ObservedFlow:
    flow, total = named_flows(binder.model)[data.name], None
    if not flow.per_capita:
        raise ModelError(
            f"A Series can count those who undergo a Removal, Division, Jump or Birth, but "
            f"{data.name!r} is {flow.label}."
        )
    if data.weight is not None or not flow.counted_as:
        binder.model, total = _with_running_total(binder.model, data, flow)
    values, starts = data.values[used], _interval_starts(data)[used]
    return ObservedFlow.of(
        data, values, used, starts=starts, name=data.name, total=total, **scatter
    )


@pytree
class ObservedFlow(Observation):
    """Its rows are the ends of the intervals.

    Attributes:
        starts: Of the intervals. Any may lie before the run, in which nothing was taken yet.
        total: The environment variable that holds the running total, unless `removed` does.
    """

    source: Source[Series]
    starts: np.ndarray
    name: str = static()
    total: str | None = static()

    def earlier_times(self) -> np.ndarray:
        return self.starts[np.isfinite(self.starts)]

    def check(self, run: Solves) -> None:
        assert run.times is not None
        ends = self.source.data.times[self.source.used]
        if ends[0] <= run.times[0] and not named_flows(run.model)[self.name].is_pulse:
            raise ModelError(
                f"The first value of {self.name!r} is what was taken up to t = {ends[0]:g}, where "
                "the run only begins. Date each value by the end of its interval, or pass an "
                "earlier t0."
            )

    def so_far(self, solution: Solution) -> jax.Array:
        """What the flow has taken since the run began."""
        return solution.removed(self.name) if self.total is None else solution.env[self.total]

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        return {"kind": "series", "name": self.name}

    def _mean(self, run: Solves) -> jax.Array:
        assert run.solution is not None
        so_far, times = self.so_far(run.solution), jnp.asarray(run.times)
        first = jnp.searchsorted(times, self.starts.astype(times.dtype), method="compare_all")
        return so_far[self.rows] - jnp.where(self.starts < times[0], 0, so_far[first])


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


def _with_running_total(model: Model, data: Series, flow: FlowRecord) -> tuple[Model, str]:
    """`model` with an environment variable that adds up what the flow takes, and its name."""
    weight: Rate | str = 1 if data.weight is None else data.weight
    if isinstance(weight, str):
        sums = model.integrals.items()
        weights = {n: i.weight for n, i in sums if i.population == flow.source and not i.kernel}
        if weight not in weights:
            hint = unknown_name("Integral", weight, weights)
            raise ModelError(f"The weight of {data.name!r} must sum over {flow.source!r}. {hint}")
        weight = weights[weight]
    total, rate = f"{data.name}_so_far", f"{data.name}_rate"
    while total in model.environment or rate in model.integrals:
        total, rate = total + "'", rate + "'"
    at = lambda f, x, c: f(x, c) if callable(f) else f
    taken = Integral(flow.source, lambda x, c: at(flow.rate, x, c) * at(weight, x, c))
    flows, slope = list(model.flows), ODE(lambda c: c.integrals[rate], 0)
    if flow.times is not None:
        flows.append(Reset(total, lambda c: c.env[total] + c.integrals[rate], flow.times))
        slope = ODE(0, 0)
    integrals, environment = {**model.integrals, rate: taken}, {**model.environment, total: slope}
    return model.replace(flows=flows, integrals=integrals, environment=environment), total
