"""Finds the marks in parameters of any structure, and puts values in their places."""

from __future__ import annotations

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from spmjax._errors import ModelError
from spmjax._inference.parameters.marks import Free, Mark, Scaled, is_weight
from spmjax._language.parameters import Params, updated


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """Stands for an unknown in a tree that passes through compiled code."""

    name: str


def map_marks(change: Callable[[str, Mark], object], tree: PyTree, name: str = "") -> PyTree:
    """A copy of `tree` in which `change(dotted name, mark)` stands for each mark."""
    if isinstance(tree, Mark):
        return change(name, tree)
    prefix = f"{name}." if name else ""
    if isinstance(tree, Mapping):
        return {key: map_marks(change, part, f"{prefix}{key}") for key, part in tree.items()}
    if not any(isinstance(leaf, Mark) for leaf in jax.tree.leaves(tree)):
        return tree

    def visit(path: jax.tree_util.KeyPath, leaf: object) -> object:
        dotted = prefix + jax.tree_util.keystr(path, simple=True, separator=".")
        return change(dotted, leaf) if isinstance(leaf, Mark) else leaf

    return jax.tree_util.tree_map_with_path(visit, tree)


def marks_in(params: Params) -> dict[str, Mark]:
    """Every mark by its dotted name."""
    marks: dict[str, Mark] = {}
    map_marks(marks.__setitem__, params)
    return marks


def with_values(params: Params, values: Mapping[str, object]) -> dict[str, PyTree]:
    """`params` with `values` in the place of its marks. Values without a mark are added."""
    left = dict(values)
    return updated(map_marks(lambda name, _: left.pop(name), params), left)


def for_experiment(params: Params, name: str, experiments: Container[str]) -> Params:
    """The parameters that all experiments share, with those particular to one of them."""
    shared = {key: value for key, value in params.items() if key not in experiments}
    return updated(shared, params.get(name, {}))


def with_starts(params: Params) -> dict[str, PyTree]:
    """`params` with its start in the place of each mark. None may be `Random`."""
    return map_marks(
        lambda _, mark: at_start(mark), map_marks(lambda _, mark: marked_leaves(mark), params)
    )


def filled(tree: PyTree, values: Mapping[str, object]) -> PyTree:
    """`tree` with `values` in its slots."""
    is_slot = lambda node: isinstance(node, Slot)
    return jax.tree.map(lambda v: values[v.name] if is_slot(v) else v, tree, is_leaf=is_slot)


def at_start(mark: Mark) -> PyTree:
    """The value that a mark's start stands for."""
    transform, u = mark._transformed()
    return transform.value(u)


def marked_leaves(mark: Mark) -> PyTree:
    """For a `Free` tree, that tree with a mark on each weight. Any other mark stays as it is."""
    if not (isinstance(mark, Free) and mark._is_tree()):
        return mark
    count = sum(np.size(leaf) for leaf in jax.tree.leaves(mark.start) if is_weight(leaf))
    network = count > 20  # More than a table could usefully list.

    def marked(leaf: object) -> object:
        if isinstance(leaf, Mark):
            raise ModelError("Free(tree) marks the whole tree. Take out the marks inside it.")
        if not is_weight(leaf):
            return leaf
        # Networks are initialised so that their weights work best unscaled.
        return Scaled(leaf, 1.0 if network else float(np.abs(leaf).max()) or 1.0, network)

    return jax.tree.map(marked, mark.start)
