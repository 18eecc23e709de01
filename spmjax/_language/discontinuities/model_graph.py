"""All the functions of a model as one graph, read once for each shape of its parameters."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Collection, Hashable, Iterable, Mapping

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._language.context import Context
from spmjax._language.discontinuities.continuity import is_jump
from spmjax._language.discontinuities.graph import CAPTURED, Node, read_function, switches_in
from spmjax._language.discontinuities.roots import Line
from spmjax._language.listings import listing
from spmjax._language.model import Model, delays, integral_shape, without_kernels
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array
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


def switches_along(nodes: Iterable[Node], label: Hashable) -> list[Node]:
    """The switches behind `nodes` that have fixed places along one input, given the parameters."""
    return [each for each in switches_in(nodes, label) if only_parameters(each.reads - {label})]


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
        growth: By population, its speed along each axis.
        losses: By population, its mortality and then the rates of its removals.
        declared: By the label of an axis, the breaks that are declared as functions.
        of_environment: By variable, its initial value, its rate and its value after the pulses.
        of_delays: By delay, its value and the weights of the integrals that this reads.
        continuous: Everything that acts all the time.
        outputs: The same, the pulses and the initial densities.
        initial: By population, the initial density. It reads time and environment as `CAPTURED`.
        is_jump: Whether some function of the model may jump where a switch is thrown.
    """

    def __init__(self, model: Model, params: Params) -> None:
        self._model, scalar = model, jax.ShapeDtypeStruct((), float_dtype(params))
        env = jax.eval_shape(lambda params, t: System(model, params).start(t)[0], params, scalar)
        self._unread = {name: np.ones(env[name].shape) for name in delays(model)}
        whole = jax.ShapeDtypeStruct((), np.int32)
        x = {
            name: (scalar,) * len(each.continuous) + (whole,) * len(each.classes)
            for name, each in model.populations.items()
        }
        totals = {k: scalar.update(shape=integral_shape(model, k)) for k in model.integrals}
        arguments = params, (scalar, env), (scalar, env, totals), x, (scalar, scalar)
        labels: list[Hashable] = [f"p.{name}" for name in parameter_names(params)]
        labels += [CAPTURED] * (1 + len(env)) + [*_by_label(scalar, env, totals)]
        labels += [
            axis_label(name, a) for name in sorted(x) for a in model.populations[name].bounds
        ]
        labels += OTHER, OTHER
        inputs, results = read_function(functools.partial(_listed, model), arguments, labels)
        found, self.growth, self.losses, self.declared, weights = results
        self._constants = inputs[: labels.index(TIME)]
        self._inputs = dict(zip(labels, inputs, strict=True))
        self.of_individuals, self.of_pulses, self.initial, self.of_environment = found
        self.continuous: list[Node] = jax.tree.leaves(found.continuous)
        self.outputs: list[Node] = jax.tree.leaves((self.continuous, found.pulsed, found.initial))
        values = {name: self.of_environment[name][1] for name in delays(model)}
        self.of_delays = {name: _with_weights(node, weights) for name, node in values.items()}
        self.is_jump = functools.cache(functools.partial(is_jump, outputs=self.outputs))

    def line(self, label: Hashable, values: Iterable[Array | None] = ()) -> Line:
        """The graph along one input, with `given(values)` for the others."""
        return Line(self._inputs[label], self.given(values))

    def class_labels(self, population: str) -> list[Hashable]:
        """The labels of a population's discrete axes."""
        return [axis_label(population, k) for k in self._model.populations[population].classes]

    def given(self, values: Iterable[Array | None]) -> dict[Node, Array]:
        """Inputs from the leaves of the parameters, or from `at_start`. None is unknown."""
        pairs = zip(self._constants, values, strict=False)
        return {node: value for node, value in pairs if value is not None}

    def at(self, params: Params, t: ArrayLike, env: Values, integrals: Values) -> dict[Node, Array]:
        """The inputs that everybody shares at one moment. An integral with a kernel counts as 0."""
        shapes = {name: integral_shape(self._model, name) for name in self._model.integrals}
        totals = {name: 0 * t * np.ones(shape, bool) for name, shape in shapes.items()}
        totals |= without_kernels(self._model, integrals)
        return self.given(jax.tree.leaves(params)) | self.inputs(_by_label(t, env, totals))

    def inputs(self, named: Mapping[Hashable, Array]) -> dict[Node, Array]:
        """Values by input, from values by label."""
        return {self._inputs[label]: value for label, value in named.items()}

    def at_start(self, params: Params, c: Context) -> list[Array]:
        """All that an initial density may read, where `c` is the context at the start."""
        env = self._unread | dict(c.env)
        pairs = zip(self._constants, jax.tree.leaves((params, c.t, env)), strict=True)
        return [v if isinstance(v, jax.Array) else np.asarray(v, node.dtype) for node, v in pairs]


model_graph = cached_by_shape(ModelGraph)


def _by_label(t: object, env: Values, integrals: Values) -> dict:
    """The inputs that change with time, in the order in which JAX flattens them."""
    named = {TIME: t} | {f"env.{name}": env[name] for name in sorted(env)}
    return named | {f"integrals.{name}": integrals[name] for name in sorted(integrals)}


def _with_weights(node: Node, weights: Mapping[str, Node]) -> list[Node]:
    """`node`, and the weights of the integrals that it reads, directly or not."""
    read = [weights[name] for name in weights if f"integrals.{name}" in node.reads]
    return [node, *(each for weight in read for each in _with_weights(weight, weights))]


def _listed(model: Model, params: Params, start: tuple, now: tuple, x: Values, y: tuple) -> tuple:
    system = System(model, params)
    c = system.context(*now)
    found = listing(system, x, y[0], [c, c, c, system.context(start[0], start[1], {})])

    # Each kernel is read for every kind of reader that it accepts.
    def states(name: str, size: Array) -> tuple[Array, ...]:
        count = len(model.populations[name].continuous)
        return (size,) * count + tuple(each.reshape(size.shape) for each in x[name][count:])

    for name, integral in model.integrals.items():
        for reader in x if callable(integral.kernel) else ():
            own = system.as_written(reader, states(reader, y[1]))
            others = states(integral.population, y[0][None])
            with contextlib.suppress(ModelError):
                found.continuous[""].append(system.kernel(name, own, others, c))
    growth = {name: system.growth(name, x[name], c) for name in x}
    losses = {name: system.losses(name, x[name], c) for name in x}
    axes = [axis_label(name, axis) for name in x for axis in model.populations[name].bounds]
    breaks = {label: system.declared_breaks(*label) for label in axes}
    summed = model.integrals.items() if delays(model) else ()
    weights = {name: system.weight(name, x[each.population], c) for name, each in summed}
    return found, growth, losses, breaks, weights
