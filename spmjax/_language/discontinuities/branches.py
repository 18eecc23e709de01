"""Evaluates a function with its switches held on given branches.

Held like that, a rate is smooth, so it can be integrated at high order up to the point where a
branch changes. Locating that point gives the derivative that autodiff cannot see in a comparison.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.graph import Node, centres_in, read_function, switches_in
from spmjax._language.discontinuities.interpreter import Values, apply, evaluate, is_affine
from spmjax._numerics.arrays import Array

_X = "x"
# `floor` is held within this many whole numbers of its value at the first `x`.
_LEVELS = 128


class Switched(NamedTuple):
    """A branch is right while it equals `gap > 0`. `affine` says whether every gap is, in `x`."""

    values: list[Array]
    varying: list[bool]
    gaps: Array
    branches: Array
    affine: bool


def switched(
    function: Callable[[Array], Any], x: Array, *, peaks: bool = False
) -> Callable[..., Switched]:
    """`function` as one of `x` and `branches`; without `branches` it takes those that are right.

    With `peaks`, the zero of every single number that is squared is also reported as a switch.
    """
    (variable,), results = read_function(function, [x], [_X])
    outputs = jax.tree.leaves(results)
    switches = [each for each in switches_in(outputs, _X) if each.kind != "argmax"]
    if peaks:
        compared = {variable} | {each.argument for each in switches if each.kind == "above"}
        switches += [
            s for s in centres_in(outputs, _X) if s.size == 1 and s.argument not in compared
        ]
    floors = [each for each in switches if each.kind == "floor"]
    first = evaluate(floors, {variable: x})
    lowest = {
        each: jax.lax.stop_gradient(jnp.where(jnp.isfinite(first[each]), first[each], 0)) - _LEVELS
        for each in floors
    }
    varying = [_X in each.smooth_in or bool(_unheld(each, switches)) for each in outputs]
    affine = all(is_affine(operand, _X) for each in switches for operand in each.operands)

    def held(x: Array, branches: Array | None = None) -> Switched:
        hold = _Hold(set(switches), lowest, branches)
        values = evaluate([*outputs, *switches], {variable: x}, hold)
        return Switched(
            [jnp.asarray(values[each]) for each in outputs],
            varying,
            jnp.concatenate([x[:0], *hold.gaps]),
            jnp.concatenate([x[:0] > 0, *hold.taken]),
            affine,
        )

    return held


def _unheld(output: Node, switches: list[Node]) -> list[Node]:
    return [each for each in switches_in([output], _X) if each not in switches]


class _Hold:
    """Gives each switch the value that its branches call for, and collects the gaps."""

    def __init__(self, switches: set[Node], lowest: Values, branches: Array | None) -> None:
        self._switches, self._lowest, self._branches = switches, lowest, branches
        self.gaps: list[Array] = []
        self.taken: list[Array] = []

    def __call__(self, node: Node, operands: list[Array]) -> Array | None:
        if node not in self._switches:
            return None
        argument, right = jnp.asarray(operands[0]), jnp.asarray(apply(node, operands))
        if node.kind == "above":
            return self._take(argument, right)
        if node.kind == "floor":
            lowest = self._lowest[node]
            levels = lowest[..., None] + np.arange(1, 2 * _LEVELS + 1, dtype=argument.dtype)
            passed, sign = jnp.clip(right - lowest, 0, 2 * _LEVELS), jnp.array(1)
        else:
            knots = jnp.asarray(operands[1])
            rising = knots[-1] >= knots[0]
            levels, sign = jnp.where(rising, knots, knots[::-1]), jnp.where(rising, 1, -1)
            passed = jnp.where(rising, right, len(knots) - right)
        rightly = passed[..., None] > jnp.arange(levels.shape[-1])
        taken = self._take(argument[..., None] - levels, rightly)
        return (right + sign * (taken.sum(-1) - passed)).astype(node.dtype)

    def _take(self, gaps: Array, rightly: Array) -> Array:
        branch, done = rightly, sum(map(len, self.gaps))
        if self._branches is not None:
            branch = self._branches[done : done + branch.size].reshape(branch.shape)
        self.gaps.append(gaps.ravel())
        self.taken.append(branch.ravel())
        return branch
