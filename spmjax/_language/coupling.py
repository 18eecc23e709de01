"""Finds which entries of the environment affect each other, from how their rates are written."""

from __future__ import annotations

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.graph import Node, ancestry, read_function
from spmjax._language.discontinuities.interpreter import REARRANGING, apply, evaluate, in_numpy
from spmjax._language.model import Model
from spmjax._language.parameters import Params, float_dtype
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array, mesh
from spmjax._numerics.blocks import Blocks
from spmjax._tracing import cached_by_shape

# What stands in the place of the one entry of a variable that a number depends on.
_NONE, _SEVERAL = -1, -2
_MOVING = REARRANGING | {"slice", "transpose", "rev", "concatenate"}


def environment_blocks(system: System, env: Values, *, respond: bool = True) -> Blocks:
    """For the flattened `env`. If the integrals `respond`, their weights are read anew with it."""
    size = sum(each.size for each in env.values())
    if size <= max(len(env), 4):  # Too few to gain anything.
        return Blocks.dense(size)
    return _blocks(system.model, respond, (system.params, env))


@cached_by_shape
def _blocks(model: Model, respond: bool, shapes: tuple[Params, Values]) -> Blocks:
    params, env = shapes
    names, scalar = sorted(env), jax.ShapeDtypeStruct((), float_dtype(params))
    labels = [None] * (1 + len(jax.tree.leaves(params)) + len(env)) + names
    function = functools.partial(_rates, model, respond)
    inputs, rates = read_function(function, [params, scalar, env, env], labels)
    # By variable and then by rate, the entry that each number of the rate depends on.
    read = [_entries_read([rates[name] for name in names], each) for each in inputs[-len(env) :]]
    affects = np.array([[np.any(each != _NONE) for each in row] for row in read])
    reaches = np.linalg.matrix_power(affects | np.eye(len(env), dtype=bool), len(env))
    sizes = [env[name].size for name in names]
    entries, groups = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), []
    for members in map(np.flatnonzero, np.unique(reaches & reaches.T, axis=0)):
        own = [entries[k] for k in members]
        pairs = (read[j][k].ravel() for j in members for k in members)
        apart = len(set(map(len, own))) == 1 and all(
            np.all((each == _NONE) | (each == np.arange(len(each)))) for each in pairs
        )
        groups.append(np.stack(own, 1) if apart else np.concatenate(own)[None])
    if all(len(group) == 1 for group in groups):
        return Blocks.dense(sum(sizes))
    one_way = reaches & ~reaches.T
    depth = next(k for k in range(1, len(env) + 1) if not np.linalg.matrix_power(one_way, k).any())
    return Blocks(groups, depth)


def _rates(
    model: Model, respond: bool, params: Params, t: jax.Array, held: Values, env: Values
) -> Values:
    """The environment's rates, beside populations with two individuals in each class."""
    system, samples = System(model, params), {}
    for name, each in model.populations.items():
        classes = [np.arange(count, dtype=system.dtype) for count in each.class_shape]
        lines: list[Array] = [*(jnp.full(2, t) for _ in each.continuous), *classes]
        samples[name] = mesh(lines), t
    integrals = system.sample_integrals(t, env if respond else held, samples)
    return system.env_rates(system.context(t, env, integrals))


def _entries_read(results: list[Node], variable: Node) -> list[np.ndarray]:
    """For each number in each of `results`, the entry of the input `variable` that it reads."""
    label: Hashable = next(iter(variable.reads))
    found = {variable: np.arange(variable.size).reshape(variable.shape)}
    of = lambda node: found[node] if node in found else np.full(node.shape, _NONE)
    for node in ancestry(results, [variable]):
        if label in node.reads:
            with jax.ensure_compile_time_eval():
                found[node] = np.broadcast_to(_through(node, [*map(of, node.operands)]), node.shape)
    return list(map(of, results))


def _through(node: Node, operands: list[np.ndarray]) -> np.ndarray:
    """The entries that a node reads, given those of its operands."""
    if in_numpy(node) or node.kind in ("sign", "tan", "sinh", "cosh", "asinh", "copy"):
        return _merged(np.stack(np.broadcast_arrays(*operands)), (0,))
    if node.kind in ("reduce_sum", "reduce_max", "reduce_min", "reduce_prod"):
        return _merged(operands[0], tuple(node.options["axes"]))
    if node.is_float and node.kind in _MOVING:
        return np.asarray(apply(node, [each.astype(node.dtype) for each in operands]), int)
    indices = node.operands[1:]
    looks_up = node.is_float and node.kind in ("gather", "dynamic_slice")
    if looks_up and not any(each.reads for each in indices):
        known = evaluate(indices, {})
        picked = apply(node, [operands[0].astype(node.dtype), *(known[k] for k in indices)])
        return np.nan_to_num(np.asarray(picked), nan=_NONE).astype(int)
    return np.array(_SEVERAL)


def _merged(entries: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """What a number reads that is computed from all those along `axes`."""
    greatest = entries.max(axes, keepdims=True, initial=_NONE)
    agree = np.all((entries == greatest) | (entries == _NONE), axes)
    return np.where(agree, greatest.squeeze(axes), _SEVERAL)
