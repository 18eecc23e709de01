"""All the functions of a model as one graph, read once for each shape of its parameters."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.discontinuities.continuity import is_jump
from spmjax._language.discontinuities.graph import CAPTURED, Node, read_function
from spmjax._language.discontinuities.roots import Line
from spmjax._language.model import Model
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.system import System, Values
from spmjax._tracing import cached_by_shape

TIME = "t"
# The state of a second individual in a kernel, a place of arrival, or a daughter's share.
OTHER = "y"


def axis_label(population: str, axis: str) -> tuple[str, str]:
    return population, axis


def parameters_among(labels: Iterable[object]) -> frozenset[str]:
    """The dotted names of the parameters among the labels of inputs."""
    return frozenset(each[2:] for each in labels if isinstance(each, str) and each[:2] == "p.")


def only_parameters(labels: Collection[object]) -> bool:
    """Whether these inputs stay the same for everybody and throughout a run."""
    return len(parameters_among(labels)) + (CAPTURED in labels) == len(labels)


def parameter_names(params: Params) -> list[str]:
    """For each leaf of `params`, the dotted name of the parameter that holds it."""
    paths = (path for path, _ in jax.tree.leaves_with_path(params))
    is_name = lambda key: isinstance(key, jax.tree_util.DictKey)
    return [".".join(str(key.key) for key in itertools.takewhile(is_name, path)) for path in paths]


class ModelGraph:
    """A model's functions at one time, in one environment and for one individual of each kind.

    Inputs are labelled `TIME`, `OTHER`, by `axis_label`, and "p.mu", "env.food", "integrals.area".

    Attributes:
        of_individuals: By population, the rates, weights and landings that act all the time.
        of_pulses: By population, those of its pulses.
        mortality: By population, its mortality.
        of_environment: By variable, its initial value and its rate.
        continuous: Everything that acts all the time.
        outputs: The same, the pulses and the initial densities.
        initial: By population, the initial density. It reads time and environment as `CAPTURED`.
    """

    def __init__(self, model: Model, params: Params) -> None:
        scalar = jax.ShapeDtypeStruct((), float_dtype(params))
        start = lambda params, t: System(model, params).start(t)[0]
        env = jax.eval_shape(start, params, scalar)
        x = {name: (scalar,) * len(each.axes) for name, each in model.populations.items()}
        totals = dict.fromkeys(model.integrals, scalar)
        arguments = params, (scalar, env), scalar, env, totals, x, (scalar, scalar)
        labels = [
            *(f"p.{name}" for name in parameter_names(params)),
            *[CAPTURED] * (1 + len(env)),
            TIME,
            *(f"env.{name}" for name in sorted(env)),
            *(f"integrals.{name}" for name in sorted(model.integrals)),
            *(
                axis_label(name, axis)
                for name in sorted(x)
                for axis in model.populations[name].axes
            ),
            OTHER,
            OTHER,
        ]
        inputs, parts = read_function(functools.partial(_everything, model), arguments, labels)
        self._constants = inputs[: labels.index(TIME)]
        self._inputs: dict[object, Node] = dict(zip(labels, inputs, strict=True))
        self.of_individuals: dict[str, list[Node]] = parts["individuals"]
        self.of_pulses: dict[str, list[Node]] = parts["pulsed"]
        self.mortality: dict[str, Node] = parts["mortality"]
        self.initial: dict[str, Node] = parts["initial"]
        self.of_environment: dict[str, list[Node]] = parts["environment"]
        self.continuous: list[Node] = parts["continuous"]
        self.outputs: list[Node] = [*self.continuous, *parts["pulses"], *self.initial.values()]
        self._jumps: dict[Node, bool] = {}

    def is_jump(self, switch: Node) -> bool:
        """Whether some function of the model may jump where `switch` is thrown."""
        if switch not in self._jumps:
            self._jumps[switch] = is_jump(switch, self.outputs)
        return self._jumps[switch]

    def line(self, label: object, values: Iterable[Array | np.ndarray | None] = ()) -> Line:
        """The graph along one input, with `given(values)` for the others."""
        return Line(self._inputs[label], self.given(values))

    def given(self, values: Iterable[Array | np.ndarray | None]) -> dict[Node, Any]:
        """Inputs from the leaves of the parameters, or from `at_start`. None is unknown."""
        pairs = zip(self._constants, values, strict=False)
        return {node: value for node, value in pairs if value is not None}

    def at(self, params: Params, t: Array, env: Values, integrals: Values) -> dict[Node, Any]:
        """The inputs that everybody shares at one moment."""
        named = {TIME: t} | {f"env.{name}": value for name, value in env.items()}
        named |= {f"integrals.{name}": value for name, value in integrals.items()}
        return self.given(jax.tree.leaves(params)) | self.inputs(named)

    def inputs(self, named: Mapping[Any, Array]) -> dict[Node, Array]:
        """Values by input, from values by label."""
        return {self._inputs[label]: value for label, value in named.items()}

    def at_start(self, params: Params, c: Context) -> list[Any]:
        """All that an initial density may read, where `c` is the context at the start."""
        values = jax.tree.leaves((params, c.t, dict(c.env)))
        pairs = zip(self._constants, values, strict=True)
        return [v if isinstance(v, Array) else np.asarray(v, node.dtype) for node, v in pairs]


model_graph = cached_by_shape(ModelGraph)


def _everything(
    model: Model,
    params: Params,
    start: tuple[Array, Values],
    t: Array,
    env: Values,
    integrals: Values,
    x: Values,
    y: tuple[Array, Array],
) -> dict[str, Any]:
    system = System(model, params)
    c = system.context(t, env, integrals)
    initial, rates, at_start = (
        system.start(start[0])[0],
        system.env_rates(c),
        system.context(*start, {}),
    )
    individuals: Values = {}
    pulsed: Values = {name: [] for name in x}
    continuous: list[Any] = [rates]
    pulses: list[Any] = [system.reset(env, c, [True] * len(system.pulses))]
    for name, at in x.items():
        continuous += [system.vital_rates(name, at, c), system.weights(name, at, c)]
        individuals[name] = continuous[-2:]
    for flow in model.records:
        values = system.flow_values(flow, x.get(flow.source, ()), y[0], c)
        (pulses if flow.is_pulse else continuous).append(values)
        (pulsed if flow.is_pulse else individuals).get(flow.source, []).append(values)
        if flow.is_density and flow.is_pulse:
            pulsed[flow.target].append(system.spread_density(flow, x[flow.target], (), c))
            pulses.append(pulsed[flow.target][-1])
    for name, integral in model.integrals.items():
        if callable(integral.kernel):
            continuous.append(_of_kernel(system, name, y, c))
    return {
        "individuals": {name: jax.tree.leaves(values) for name, values in individuals.items()},
        "pulsed": {name: jax.tree.leaves(values) for name, values in pulsed.items()},
        "mortality": {name: system.mortality(name, at, c) for name, at in x.items()},
        "initial": {name: system.initial(name, at, at_start) for name, at in x.items()},
        "environment": {name: [initial[name], rates[name], pulses[0][name]] for name in env},
        "continuous": jax.tree.leaves(continuous),
        "pulses": jax.tree.leaves(pulses),
    }


def _of_kernel(system: System, name: str, y: tuple, c: Context) -> list[Any]:
    """A kernel, for readers with each number of axes that it accepts."""
    populations, values = system.model.populations, []
    others = (y[0][None],) * len(populations[system.model.integrals[name].population].axes)
    for count in sorted({len(each.axes) for each in populations.values()}):
        with contextlib.suppress(ModelError):
            values.append(system.kernel(name, y[1:] * count, others, c))
    return values
