"""Whether a graph stays the same when some of its inputs are scaled or shifted together.

Each node is followed through that change. With s the shift, or the logarithm of the scale, it is
either multiplied by exp(power s) or has slope s added to it. The answer is a proof, so a function
that is invariant but written in another way counts as not being so.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Set
from typing import Literal

import numpy as np

from spmjax._language.discontinuities.graph import Node, ancestry
from spmjax._language.discontinuities.interpreter import REARRANGING, evaluate

# The power and the slope, of which one at least is 0. NaN stands for any other change.
Change = tuple[float, float]
_NONE, _OTHER = (0.0, 0.0), (math.nan, math.nan)
_POWERS = {"square": 2, "sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3, "abs": 1}


def is_invariant(nodes: Iterable[Node], labels: Set[str], under: Literal["scale", "shift"]) -> bool:
    """Whether `nodes` read the inputs `labels` through their ratios or their differences alone."""
    nodes, changes = list(nodes), dict[Node, Change]()
    for node in ancestry(nodes):
        operands = [changes[each] for each in node.operands]
        if node.kind == "input" and node.reads & labels:
            changes[node] = (1, 0) if under == "scale" else (0, 1)
        else:
            changes[node] = _change(node, operands) if set(operands) - {_NONE} else _NONE
    return all(changes[node] == _NONE for node in nodes)


def _change(node: Node, operands: list[Change]) -> Change:
    kind, (power, slope), (other_power, other_slope) = node.kind, operands[0], operands[-1]
    sign = -1 if kind in ("sub", "div") else 1
    if kind in REARRANGING or (kind == "convert_element_type" and node.is_float):
        return power, slope
    if kind == "neg":
        return power, -slope
    if kind in ("add", "sub") and power == other_power:
        return power, slope + sign * other_slope
    if kind == "select_n" and operands[0] == _NONE and len(set(operands[1:])) == 1:
        return operands[-1]
    if kind in ("mul", "div") and slope == other_slope == 0:
        return power + sign * other_power, 0
    if kind in ("mul", "div") and operands[1] == _NONE:
        factor = _number(node.operands[1])
        return 0, slope * factor**sign if factor else math.nan
    if kind == "mul" and operands[0] == _NONE:
        return 0, other_slope * _number(node.operands[0])
    if kind == "exp" and power == 0:
        return slope, 0
    if slope != 0:
        return _OTHER
    if kind == "pow" and operands[1] == _NONE:
        return power * _number(node.operands[1]), 0
    if kind == "integer_pow" or kind in _POWERS:
        return power * node.options.get("y", _POWERS.get(kind)), 0
    return {"log": (0.0, power), "above": _NONE}.get(kind, _OTHER)


def _number(node: Node) -> float:
    """The value of a constant; NaN for anything that reads an input."""
    if node.reads or node.size != 1:
        return math.nan
    value = evaluate([node], {})[node]
    return float(value.item()) if isinstance(value, np.ndarray) else math.nan
