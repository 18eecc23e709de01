"""The models in which a cohort would not stay a few points."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import Model
from spmjax._language.rates import takes
from spmjax._language.records import FlowRecord
from spmjax._language.system import System
from spmjax._schemes.cohort.classes import mixed_axes, named_axes, sending_axes
from spmjax._schemes.cohort.queues import carries_cohorts, entries


def refusal(model: Model) -> str | None:
    """What rules cohorts out, whatever the model's functions read."""
    for flow in (flow for flow in model.records if flow.per_capita and flow.landing):
        source = model.populations[flow.source]
        leaves_axis = flow.removes and source.continuous and not flow.is_transition
        if leaves_axis and not flow.is_pulse:
            return f"{'Division' if flow.reproduces else 'Jump'} from a population with an axis"
        if leaves_axis and flow.has_random_shares:
            return "Division into random shares"
        steady = flow.is_birth and not flow.is_pulse
        if steady and carries_cohorts(model, flow) and not source.classes:
            return "a birth state that depends on the parent, except in a pulse"
    return None


def check_classes(system: System, c: Context) -> None:
    """Raises ModelError if classes would pull a cohort apart."""
    model, remedy = system.model, "Use scheme=FiniteVolume(cells) or Individuals(capacity)."
    for name, population in model.populations.items():
        for k in mixed_axes(model, name):
            if _reads(system, name, [k], lambda x, name=name: system.growth(name, x, c)):
                raise ModelError(
                    f"Cohort cannot handle a Transition on axis {list(population.bounds)[k]!r} of "
                    f"{name!r}, except in a pulse, since the growth reads that class. {remedy}"
                )
    for flow in placed_by_class(model):
        source, count = (
            model.populations[flow.source],
            len(model.populations[flow.target].continuous),
        )
        mixed = mixed_axes(model, flow.target).values()
        barred = [*range(len(source.continuous)), *sending_axes(model, flow)]
        barred += [k for k, axis in named_axes(source).items() if axis in mixed]
        place = lambda x, flow=flow, count=count: system.landings(flow, x, c)[0][0][:count]
        if barred and _reads(system, flow.source, barred, place):
            raise ModelError(
                f"Cohort cannot handle {flow.label}, since the state of its arrivals depends on "
                f"more than a class that they keep for life. {remedy}"
            )


def placed_by_class(model: Model) -> list[FlowRecord]:
    """The flows that must bring each class to one place, which they compute from their source."""
    ways = (w for n, p in model.populations.items() if p.continuous for w in entries(model, n))
    flows = (flow for way in ways if way.kind != "moved" for flow in way.flows)
    return [
        flow
        for flow in flows
        if flow.reads_source and model.populations[flow.source].classes
        if any(takes(part, 2) for part in flow.places)
    ]


def _reads(system: System, name: str, axes: Iterable[int], function: Callable) -> bool:
    """Whether a `function` of the state reads any of `axes`: `vmap` then maps its result."""
    zero, chosen = jnp.zeros((), system.dtype), set(axes)

    def at(value: jax.Array) -> Coordinates:
        count = len(system.model.populations[name].axes)
        return function(tuple(value if k in chosen else zero for k in range(count)))

    jax.eval_shape(at, zero)  # The function's own errors are raised here.
    try:
        jax.eval_shape(jax.vmap(at, out_axes=None), zero[None])
    except ValueError:
        return True
    return False
