"""Tells the switches at which a function jumps from those at which it only has a kink.

`where(x > m, x - m, 0)` is continuous whatever `m` is. That is tested as an identity: the other
inputs get random values, the switch is located, and the values on its two sides are compared.
Whatever cannot be shown to be continuous counts as a jump.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np

from spmjax._language.discontinuities.graph import SWITCHES, Node, ancestry
from spmjax._language.discontinuities.interpreter import REARRANGING, Values, in_numpy
from spmjax._numerics.arrays import Array


def is_jump(switch: Node, outputs: Sequence[Node]) -> bool:
    """Whether any of `outputs` may jump where `switch` is thrown."""
    if switch.is_kink or _guards_underflow(switch):
        return False
    jumping, sides = {switch}, None
    for node in ancestry(outputs):
        causes = [each for each in node.operands if each in jumping]
        if not causes:
            continue
        if switch.kind == "above" and node.kind in ("select_n", "mul") and node.smooth_in:
            sides = sides or _Sides(switch)
            if sides.agree(node, causes):
                continue
        jumping.add(node)
    return any(each in jumping for each in outputs)


def _guards_underflow(switch: Node) -> bool:
    """Whether it compares a value with a number whose square is too small to be stored."""
    if switch.kind != "above" or switch.argument.kind != "sub":
        return False
    numbers = (n for n in switch.argument.operands if n.is_known)
    least = 1.01 * jnp.finfo(switch.argument.dtype).tiny ** 0.5
    return any(0 < np.abs(each.compute()).max(initial=0) <= least for each in numbers)


class _Sides:
    """Values close to a comparison's root, in several trials."""

    # The sets of random inputs. A jump that shows for half of all inputs is missed once in 2^24.
    trials = 24
    # A change across the switch counts as none below this share of that over the nearest percent.
    negligible = 1e-5

    def __init__(self, switch: Node) -> None:
        self._random = np.random.default_rng(0)
        self._drawn: dict[Node, np.ndarray] = {}
        # The value to vary: the last on the way to the gap that is an input, or unknown to NumPy.
        behind = ancestry([switch.argument])
        self._pivot = [n for n in behind if n.smooth_in and not _on_one_element(n)][-1]
        with np.errstate(all="ignore"):
            self._locate(switch)

    def agree(self, node: Node, causes: list[Node]) -> bool:
        """Whether `node` is continuous, and not just constant, where its operands jump."""
        if not self._found.any():
            return False
        with np.errstate(all="ignore"):
            values = self._values(node, self._points)
            far_below, below, above, far_above = values[node]
            thrown = np.any([values[each][1] != values[each][2] for each in causes], 0)
            nearby = np.fmax(abs(far_below - below), abs(far_above - above))
            rounding = 8 * jnp.finfo(node.dtype).eps * abs(above)
            change = abs(above - below)
            same = np.isfinite(change) & (change <= self.negligible * nearby + rounding)
        telling = self._found & thrown & ~(np.isnan(below) & np.isnan(above))
        return bool(np.all(same[telling]) and np.any(nearby[telling] > 0))

    def _locate(self, switch: Node) -> None:
        side = lambda points: self._values(switch, points)[switch]
        reach = np.geomspace(1e-20, 1e20, 81)  # Forty decades of each sign suit any units.
        scan = np.concatenate([-reach[::-1], [0], reach])
        scanned = side(scan[:, None])
        changes = scanned[1:] != scanned[:-1]
        self._found = changes.any(0)
        cell = np.argmax(changes * self._random.uniform(1, 2, changes.shape), 0)
        low, high, first = scan[cell], scan[cell + 1], scanned[cell, range(self.trials)]
        for _ in range(54):
            middle = (low + high) / 2
            before = side(middle) == first
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        step = 0.01 * np.where((low == 0) | (high == 0), 1, abs(high))
        self._points = np.stack([low - step, low, high, high + step])

    def _values(self, node: Node, points: np.ndarray) -> Values:
        shape = np.broadcast_shapes(points.shape, (self.trials,))
        values: Values = {}
        moving = {self._pivot}
        for each in ancestry([node]):
            function = _on_one_element(each)
            if moving.intersection(each.operands):
                moving.add(each)
            if each is self._pivot:
                value: Array | float = points
            elif each.is_known and each.size:
                entries = each.compute().ravel().astype(float if each.is_float else each.dtype)
                value = entries[np.arange(self.trials) * each.size // self.trials]
            elif function and (each in moving or each.kind not in SWITCHES):
                value = function(*map(values.get, each.operands))
            elif each in moving and each.is_float:  # What NumPy cannot compute is unknown.
                value = np.nan
            else:  # Other switches are thrown at random, so that none hides this one.
                value = self._draw(each)
            values[each] = np.broadcast_to(value, shape)
        return values

    def _draw(self, node: Node) -> np.ndarray:
        if node not in self._drawn:
            sizes = np.exp(self._random.normal(size=self.trials))
            self._drawn[node] = sizes if node.is_float else (sizes > 1).astype(node.dtype)
        return self._drawn[node]


def _on_one_element(node: Node) -> Callable[..., np.ndarray] | None:
    """In each trial an array is represented by one element, so its shape plays no part."""
    return np.asarray if node.kind in REARRANGING else in_numpy(node)
