"""Decides how a run takes its steps, and runs it inside a compiled program."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import numpy as np

from spmjax._language.discontinuities.state_events import state_switches
from spmjax._language.model import Model
from spmjax._language.parameters import Params, float_dtype
from spmjax._numerics.arrays import Array
from spmjax._results.solution import Solution
from spmjax._results.varying_step import VaryingStep
from spmjax._schemes.base import Scheme
from spmjax._schemes.environment import ImplicitEnvironment, follows_state_events
from spmjax._schemes.resolution import work_of
from spmjax._solving.adaptive.control import Control, Diagnosis, Estimates
from spmjax._solving.adaptive.program import solved
from spmjax._solving.adaptive.runs import Inputs
from spmjax._solving.events import events_of, has_only_pulses
from spmjax._solving.limits import MOST_WORK
from spmjax._solving.loop import Simulation
from spmjax._solving.schedule import Schedule, schedule, steps_between
from spmjax._solving.start import Start
from spmjax._tracing import is_traced

Plan = Schedule | Control


class Method(NamedTuple):
    """A scheme, and what is asked of its steps.

    Attributes:
        dt: The longest step; None to choose the steps.
        estimates: Which errors to estimate.
        max_steps: The steps after which the run fails.
        capacity: The most steps that a derivative follows. A 32nd of it is the room for events
            whose number is not known.
        is_final: Whether no other scheme can be tried afterwards, as under `jit`.
        grid_is_free: Whether the scheme was left to spmjax.
        whole_cells: Whether the coarser grid takes steps twice as long, to keep its Courant number.
        longest: The limit on steps that are chosen.
    """

    scheme: Scheme
    dt: float | None = None
    rtol: float = 1e-3
    estimates: Estimates = "nothing"
    max_steps: int | None = None
    capacity: int | None = None
    is_final: bool = True
    grid_is_free: bool = False
    whole_cells: bool = False
    longest: float = math.inf

    @property
    def adapts(self) -> bool:
        return self.dt is None or isinstance(self.dt, VaryingStep)

    @property
    def step_is_free(self) -> bool:
        """Whether the step was left to spmjax."""
        return self.dt is None or self.whole_cells


def planned(
    model: Model,
    method: Method,
    params: Params,
    times: Array,
    *,
    reversible: bool = False,
    varying: Collection[str] = (),
    longest_block: int | None = None,
) -> Plan:
    """Equal steps if they are known in advance, and otherwise the control that chooses them.

    The plan serves for any values of the parameters that are traced or named in `varying`. The
    other options are those of `schedule`.
    """
    dtype, only_pulses, dt = float_dtype(params), has_only_pulses(model, params), method.dt
    steps = 0
    if dt is not None and not method.adapts and not is_traced(times):
        steps = int(steps_between(np.asarray(times), math.inf if only_pulses else dt)[0].sum())
        switched = follows_state_events(method.scheme) and state_switches(model, params)
        if method.estimates == "nothing" and not switched:
            return schedule(
                np.asarray(times),
                dt,
                dtype,
                reversible=reversible,
                events=events_of(model, params, times, steps, varying),
                only_pulses=only_pulses,
                longest_block=longest_block,
            )
    # The memory of a derivative grows as the root of its capacity, whatever the steps taken.
    capacity = method.capacity or 2 ** max(15, (8 * steps).bit_length())
    events = events_of(model, params, times, steps or capacity // 32, varying)
    knots = schedule(times, math.inf, dtype, events=events, only_pulses=only_pulses)
    # A compiled program cannot be interrupted, so it gives up sooner than a plain call does.
    most = method.max_steps or max(4e6, 256 * steps)
    affordable = min(most, 5e5, max(MOST_WORK / work_of(model, method.scheme), 4096))
    if not method.adapts:
        parts, affordable = (2, 2, 1) if method.whole_cells else (1, 2, 1), most
    else:
        parts = 2, 1, 1
    is_explicit = model.environment and not isinstance(method.scheme, ImplicitEnvironment)
    unchecked = isinstance(dt, VaryingStep) and method.estimates == "nothing"
    control: Callable[..., Control] = Control  # NumPy's scalars stand for JAX's.
    return control(
        knots,
        rows=np.int32(len(times)),
        rtol=dtype.type(dt.rtol if isinstance(dt, VaryingStep) else method.rtol),
        longest=dtype.type(method.longest if dt is None else dt),
        adapts=np.bool_(method.adapts),
        parts=np.array(parts, np.int32),
        grid_is_free=np.bool_(method.grid_is_free),
        affordable=dtype.type(affordable),
        most_steps=dtype.type(most),
        estimates="step" if unchecked else method.estimates,
        slows_environment=bool(method.is_final and method.adapts and is_explicit),
        capacity=capacity,
    )


def simulate(
    simulation: Simulation,
    params: Params,
    plan: Plan,
    start: Start | None = None,
    key: jax.Array | None = None,
) -> tuple[Solution, Diagnosis | None]:
    """The solution without its times, and how the choice of its steps went, if they were chosen."""
    if isinstance(plan, Schedule):
        return simulation(params, plan, start, key), None
    return solved(simulation, jax.tree.map(jax.numpy.asarray, Inputs(params, plan, start, key)))
