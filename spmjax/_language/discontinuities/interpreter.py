"""Evaluates a graph: in NumPy while the numbers are known, which needs no compilation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping

import jax
import numpy as np
import scipy.special

from spmjax._language.discontinuities.graph import Node, ancestry, read_function
from spmjax._numerics.arrays import Array

Values = dict[Node, Array]

ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "pow": np.power,
    "square": np.square,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "cbrt": np.cbrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "logistic": scipy.special.expit,
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "lgamma": scipy.special.gammaln,
    "floor": np.floor,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "not": np.invert,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "is_finite": np.isfinite,
    "stop_gradient": np.asarray,
}
REARRANGING = frozenset({"broadcast_in_dim", "reshape", "squeeze"})
_ADDITIVE = REARRANGING | {"add", "sub", "neg", "concatenate", "slice", "rev", "reduce_sum"}


def evaluate(
    nodes: Iterable[Node],
    given: Mapping[Node, Array],
    instead: Callable[[Node, list[Array]], Array | None] | None = None,
) -> Values:
    """The values of `nodes` and of what lies between them and `given`.

    `instead(node, operands)` may give a node another value than its own, or None.
    """
    values = dict(given)
    for node in ancestry(nodes, given):
        operands = [values[each] for each in node.operands]
        value = instead(node, operands) if instead else None
        values[node] = apply(node, operands) if value is None else value
    return values


def apply(node: Node, operands: list[Array]) -> Array:
    """The value of one node."""
    if not any(isinstance(each, jax.Array) for each in operands):
        function = in_numpy(node) or _rearrangement(node)
        if function:
            with np.errstate(all="ignore"):
                return np.asarray(function(*operands), node.dtype)
    return node.compute(*operands)


def in_numpy(node: Node) -> Callable[..., np.ndarray] | None:
    """NumPy's version of an elementwise node, for operands of any shape; None if it has none."""
    if node.kind == "above":
        return node.compute
    if node.kind == "integer_pow":
        return lambda a: np.asarray(a) ** node.options["y"]
    if node.kind == "div" and node.is_float:
        return np.divide
    if node.kind == "select_n":
        return lambda which, *cases: np.choose(np.asarray(which, int), cases, mode="clip")
    if node.kind == "convert_element_type":
        return lambda a: np.asarray(a, float if node.is_float else node.dtype)
    return ELEMENTWISE.get(node.kind)


def _rearrangement(node: Node) -> Callable[..., np.ndarray] | None:
    if node.kind == "broadcast_in_dim":
        kept = node.options["broadcast_dimensions"]
        added = [axis for axis in range(len(node.shape)) if axis not in kept]
        return lambda a: np.broadcast_to(np.expand_dims(a, added), node.shape)
    if node.kind == "squeeze" or (node.kind == "reshape" and not node.options.get("dimensions")):
        return lambda a: np.reshape(a, node.shape)
    if node.kind == "slice":
        starts, stops = node.options["start_indices"], node.options["limit_indices"]
        steps = node.options["strides"] or [1] * len(starts)
        return lambda a: a[tuple(map(slice, starts, stops, steps))]
    if node.kind == "dynamic_slice":

        def sliced(a: np.ndarray, *starts: np.ndarray) -> np.ndarray:
            first = np.clip(starts, 0, np.subtract(a.shape, node.shape))
            return a[tuple(map(slice, first, first + node.shape))]

        return sliced
    return None


def is_affine(node: Node, variable: Hashable) -> bool:
    """Whether `node` is written as a multiple of `variable` plus a constant."""
    between = (each for each in ancestry([node]) if variable in each.reads)
    return all(each.kind == "input" or keeps_affine(each, variable) for each in between)


def is_proportional(rate: Callable[[jax.Array], object], dtype: np.dtype) -> bool:
    """Whether `rate(x)` is written as `x` times something that does not depend on it."""
    _, result = read_function(rate, [jax.ShapeDtypeStruct((), dtype)], ["x"])
    sums = (n for n in ancestry([result]) if "x" in n.reads and n.kind not in ("mul", "div"))
    has_offset = any("x" not in term.reads for each in sums for term in each.operands)
    return "x" in result.reads and is_affine(result, "x") and not has_offset


def keeps_affine(node: Node, variable: Hashable) -> bool:
    """Whether `node` is affine in those of its operands that follow `variable`."""
    moving = [variable in each.smooth_in for each in node.operands]
    if node.kind in ("mul", "div"):
        return moving == [True, False] or (node.kind == "mul" and moving == [False, True])
    return node.is_float and node.kind in _ADDITIVE | {"convert_element_type"}


def slope_of(node: Node, variable: Node, given: Mapping[Node, Array]) -> Array:
    """The slope of an affine node. A difference of two values could lose all of its digits."""
    (label,) = variable.reads
    slopes: Values = {variable: np.ones((), variable.dtype)}

    def term(of: Node, operand: Node) -> Array:
        if operand in slopes:
            return slopes[operand]
        if of.kind in ("mul", "div"):
            return evaluate([operand], given)[operand]
        return np.zeros(operand.shape, operand.dtype)

    for each in ancestry([node], [variable]):
        if label in each.reads:
            slopes[each] = apply(each, [term(each, operand) for operand in each.operands])
    return slopes[node]
