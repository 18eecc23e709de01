"""The description of a model. It holds no parameter values and no grid."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._fingerprint import Identifiable
from spmjax._language.axes import Bounds, Classes, HasAxes, class_positions
from spmjax._language.flows import Flow, lowered
from spmjax._language.rates import Points, Rate, Rates, is_number, required_arguments
from spmjax._language.records import FlowRecord

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Population(HasAxes):
    """Individuals who differ along `axes`.

    Each rate is a number or an elementwise function `f(x, c)`. With one axis `x` is an array,
    with several a tuple of arrays in axis order, and with none `()`. With `Classes`, a rate may
    also be an array with a number for each class.

    Args:
        axes: Bounds or `Classes` by axis name. Whoever grows past a bound is lost, unless an
            `Outflow` takes them. Empty for a plain compartment.
        growth: The speed along each continuous axis, of either sign; a tuple for several.
        mortality: Deaths per individual and unit of time.
        initial: The density at the start, or `Points`; for a compartment, the number.
        diffusion: D in the flux -D du/dx; a tuple for several axes. Nobody diffuses past a bound.
        breaks: By axis name, the points where a rate jumps: numbers, or `f(c)` of the parameters.
    """

    axes: Mapping[str, Bounds | Classes] = field(default_factory=dict)
    growth: Rates = 0
    mortality: Rate = 0
    initial: Rate | Points = 0
    diffusion: Rates = 0
    breaks: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.axes and not isinstance(self.axes, Mapping):
            raise ModelError("axes maps names to bounds, as in axes={'size': (0.0, 1.0)}.")
        axes = {name: _checked_bounds(name, span) for name, span in dict(self.axes or {}).items()}
        object.__setattr__(self, "axes", axes)
        if not self.continuous and not (is_zero(self.growth) and is_zero(self.diffusion)):
            raise ModelError(
                f"A population without {'continuous ' * bool(axes)}axes has no growth or "
                "diffusion. Give it an axis, or change its number with mortality and a Birth."
            )
        if not axes and isinstance(self.initial, Points):
            raise ModelError("A population without axes has no Points. Give initial its number.")
        if not isinstance(self.breaks, Mapping):
            raise ModelError("breaks maps an axis to points, as in breaks={'size': [0.5]}.")
        breaks = {k: _checked_breaks(k, at, self.continuous) for k, at in self.breaks.items()}
        object.__setattr__(self, "breaks", breaks)
        # With one continuous axis, a list of numbers can only mean one for each class.
        for name in ("growth", "diffusion") if self.classes and len(self.continuous) == 1 else ():
            rate = getattr(self, name)
            if isinstance(rate, tuple | list) and len(rate) > 1 and all(map(is_number, rate)):
                object.__setattr__(self, name, np.array(rate))

    def replace(self, **changes: Any) -> Population:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, eq=False)
class OneClass(Population):
    """A population without some of its axes of `Classes`, on each of which it is in one class.

    Attributes:
        whole: The population as the user wrote it.
        fixed: For each axis that is left out, where its class is among the captured parameters.
    """

    whole: Population = field(default_factory=Population)
    fixed: Mapping[str, int] = field(default_factory=dict)

    @property
    def written(self) -> Population:
        return self.whole


@dataclass(frozen=True, eq=False)
class Integral:
    """The sum of `weight(x, c)` over a population. It may read integrals listed before it.

    With a kernel it differs between those who read it, and is read as `c.integrals[name](x)`:
    the integral of `kernel(x, y, c) * weight(y, c) * n(y)` over y.

    Args:
        population: The population that is summed over.
        weight: What one of its individuals counts for, `f(x, c)`.
        kernel: The effect of an individual at y on one at x, `f(x, y, c)`. "larger" and
            "smaller" sum over those who are strictly beyond x on the first continuous axis.
        by: An axis of `Classes`, or a tuple of them. There is then one total for each class, along
            a last axis.
    """

    population: str
    weight: Rate = 1
    kernel: Callable[..., ArrayLike] | str | None = None
    by: str | tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if callable(self.kernel):
            usable = required_arguments(self.kernel) in (None, 3)
        else:
            usable = self.kernel is None or str(self.kernel) in ("larger", "smaller")
        if not usable:
            raise ModelError(
                f"The kernel of an Integral over {self.population!r} must be a function "
                f"f(x, y, c), 'larger' or 'smaller', not {self.kernel!r}."
            )


@dataclass(frozen=True, eq=False)
class PartOfIntegral(Integral):
    """What a part of a model adds to an integral. It keeps the shape that the whole gives it."""

    classes: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class ODE:
    """An environment variable with derivative `rate(c)`, starting at `initial` (or `f(c)`)."""

    rate: Rate
    initial: Rate


@dataclass(frozen=True, eq=False)
class Delay:
    """An environment variable that is `value(c)` as it was `by` earlier.

    Args:
        value: A number or an array, `f(c)`. It may not depend on a `Delay`.
        by: The delay, 0 or more: a number, or `f(c)` of the parameters.
        history: The value before the start: a number, or `f(c)` of the parameters and of that
            earlier time `c.t`. By default it is the first value.
        memory: In how many pieces a run remembers one delay. Where it takes more steps than that,
            those that differ least are merged.

    Example:
        >>> import spmjax as spm
        >>> x = spm.ODE(lambda c: -c.env["x_before"], initial=1)
        >>> before = spm.Delay(lambda c: c.env["x"], by=1)
        >>> model = spm.Model({}, environment={"x": x, "x_before": before})
        >>> round(float(spm.solve(model, {}, [0, 2]).env["x"][-1]), 3)
        -0.5
    """

    value: Rate
    by: Rate
    history: Rate | None = None
    memory: int = field(default=256, kw_only=True)

    def __post_init__(self) -> None:
        checked_count("memory", self.memory, 16)


@dataclass(frozen=True, eq=False, repr=False)
class Model(Identifiable):
    """Populations, the flows between them, and the environment that they share.

    Compiled code is kept for each model, and shared by those that compute the same. A number
    written into a rate is part of that code, so pass whatever varies as a parameter.

    Args:
        populations: `Population` by name.
        flows: Any number of `Birth`, `Inflow`, `Jump`, `Transition`, `Division`, `Outflow`,
            `Removal`, `Reset` and `Aggregation`.
        integrals: `Integral` by name, read as `c.integrals[name]`.
        environment: `ODE` or `Delay` by name, read as `c.env[name]`.
    """

    populations: Mapping[str, Population]
    flows: Sequence[Flow] = ()
    integrals: Mapping[str, Integral] = field(default_factory=dict)
    environment: Mapping[str, ODE | Delay] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, kinds in (
            ("populations", (Population,)),
            ("integrals", (Integral,)),
            ("environment", (ODE, Delay)),
        ):
            entries = getattr(self, name)
            if not isinstance(entries, Mapping) or not all(
                isinstance(entry, kinds) for entry in entries.values()
            ):
                wanted = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
                raise ModelError(f"{name} must be a dict of {wanted} by name.")
            object.__setattr__(self, name, dict(entries))
        flows = (self.flows,) if isinstance(self.flows, Flow) else tuple(self.flows)
        object.__setattr__(self, "flows", flows)
        if not self.populations and not self.environment:
            raise ModelError("The model is empty: give it a population or an environment variable.")
        for name, integral in self.integrals.items():
            summed = self._population(integral.population, f"Integral {name!r}")
            if isinstance(integral.kernel, str) and not summed.continuous:
                raise ModelError(
                    f"Integral {name!r}: {integral.population!r} has no axis, so none of it is "
                    f"{integral.kernel}. Leave kernel out."
                )
            try:
                class_positions(summed, integral.by)
            except ModelError as error:
                raise ModelError(f"Integral {name!r}: by: {error}") from None
        for flow in self.records:
            self._check_flow(flow)
        names = [flow.name for flow in flows if flow.name is not None]
        for name in names:
            if not isinstance(name, str) or names.count(name) > 1:
                raise ModelError(f"Each flow's name must be a string of its own; {name!r} is not.")

    @functools.cached_property
    def records(self) -> tuple[FlowRecord, ...]:
        """The flows in the form that schemes and analyses read."""
        return tuple(lowered(flow, k, self.populations) for k, flow in enumerate(self.flows))

    def replace(self, **changes: Any) -> Model:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def replace_population(self, name: str, **changes: Any) -> Model:
        """A copy in which one population has some fields changed."""
        changed = self._population(name, "replace_population").replace(**changes)
        return self.replace(populations={**self.populations, name: changed})

    def __repr__(self) -> str:
        lines = ["Model"]
        for name, population in self.populations.items():
            axes = [f"{axis} {lo:g} to {hi:g}" for axis, (lo, hi) in population.continuous.items()]
            axes += [f"{axis} in {len(each)} classes" for axis, each in population.classes.items()]
            lines.append(f"  population {name}: {', '.join(axes) or 'no axis'}")
        parts = {
            "flows": [flow.label for flow in self.records],
            "integrals": list(self.integrals),
            "environment": list(self.environment),
        }
        lines += [f"  {title}: {', '.join(names)}" for title, names in parts.items() if names]
        return "\n".join(lines)

    def _population(self, name: str, user: str) -> Population:
        if not isinstance(name, str) or name not in self.populations:
            raise ModelError(f"{user}: {unknown_name('population', name, self.populations)}")
        return self.populations[name]

    def _check_flow(self, flow: FlowRecord) -> None:
        if flow.variable is not None and flow.variable not in self.environment:
            hint = unknown_name("environment variable", flow.variable, self.environment)
            raise ModelError(f"{flow.label}: {hint}")
        if flow.variable in delays(self):
            raise ModelError(
                f"{flow.label}: {flow.variable!r} is a Delay, which only repeats the past. Reset "
                "the variable that it reads."
            )
        exits = [(each.source, each.exit_axis) for each in self.records]
        if flow.exit_axis is not None and exits.count((flow.source, flow.exit_axis)) > 1:
            axis = list(self.populations[flow.source].bounds)[flow.exit_axis]
            raise ModelError(f"{flow.label}: axis {axis!r} has two Outflows. Keep one.")


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a Model, not a {type(model).__name__}.")


def pulses(model: Model) -> list[FlowRecord]:
    """The flows that act at instants, in order."""
    return [flow for flow in model.records if flow.is_pulse]


def continuous_flows(model: Model) -> list[FlowRecord]:
    """The flows that act all the time, in order."""
    return [flow for flow in model.records if not flow.is_pulse]


def delays(model: Model) -> dict[str, Delay]:
    """The environment variables that are delays."""
    return {name: each for name, each in model.environment.items() if isinstance(each, Delay)}


def odes(model: Model) -> dict[str, ODE]:
    """The other environment variables."""
    return {name: each for name, each in model.environment.items() if isinstance(each, ODE)}


def removal_names(model: Model) -> list[str]:
    """The names under which removals are counted."""
    return list(dict.fromkeys(f.counted_as for f in model.records if f.counted_as))


def integral_classes(model: Model, name: str) -> dict[str, int]:
    """The axes of `Classes` that an integral keeps apart, each with its length."""
    integral = model.integrals[name]
    if isinstance(integral, PartOfIntegral):
        return dict(integral.classes)
    by = [integral.by] if isinstance(integral.by, str) else integral.by or ()
    return {axis: len(model.populations[integral.population].classes[axis]) for axis in by}


def integral_shape(model: Model, name: str) -> tuple[int, ...]:
    """The shape of an integral for one reader: empty, unless it is by class."""
    return tuple(integral_classes(model, name).values())


def without_kernels(model: Model, integrals: Mapping[str, T]) -> dict[str, T]:
    """Those of `integrals` that are plain numbers, as results show them."""
    return {k: value for k, value in integrals.items() if model.integrals[k].kernel is None}


def is_zero(rate: object) -> bool:
    """Whether `rate` is written as the number 0."""
    if isinstance(rate, tuple | list):
        return all(is_zero(part) for part in rate)
    return isinstance(rate, int | float) and rate == 0


def _checked_bounds(name: str, span: Bounds | Classes) -> Bounds | Classes:
    if isinstance(span, Classes):
        return span
    try:
        lower, upper = (float(bound) for bound in span)
    except (TypeError, ValueError):
        raise ModelError(
            f"Axis {name!r} needs two numbers as bounds, (lower, upper), not {span!r}. For a "
            "bound that is a parameter, rescale the axis to (0, 1) and divide growth by it. "
            "For a discrete axis, use Classes."
        ) from None
    if not lower < upper:
        raise ModelError(
            f"Axis {name!r} has bounds ({lower:g}, {upper:g}), which are reversed or empty. "
            "Give the lower bound first."
        )
    return lower, upper


def _checked_breaks(name: str, points: Any, axes: Mapping[str, Bounds]) -> tuple:
    if name not in axes:
        raise ModelError(f"breaks: {unknown_name('axis', name, axes)}")
    points = [points] if callable(points) or isinstance(points, int | float) else list(points)
    lower, upper = axes[name]
    fixed = sorted({float(point) for point in points if not callable(point)})
    for point in fixed:
        if not lower <= point <= upper:
            raise ModelError(
                f"The break at {point:g} lies outside axis {name!r} ({lower:g} to {upper:g}). "
                "Move it, or widen the axis."
            )
    return (*(point for point in fixed if lower < point < upper), *filter(callable, points))
