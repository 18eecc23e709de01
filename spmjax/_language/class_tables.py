"""Finds an array that a rate looks up by class, but that has another length than the classes.

JAX answers an index beyond an array with its last entry, so such a model would run without a word.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
from jax.ad_checkpoint import checkpoint_name

from spmjax._errors import ModelError
from spmjax._language.discontinuities.graph import Node, ancestry, read_function
from spmjax._language.discontinuities.interpreter import REARRANGING
from spmjax._language.discontinuities.model_graph import parameter_names, parameters_among
from spmjax._language.evaluation import Coordinates
from spmjax._language.listings import all_values
from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System
from spmjax._numerics.arrays import Array
from spmjax._tracing import cached_by_shape


class _Marking(System):
    """Gives every class index that a function receives a name: its count, and its axis."""

    def as_written(self, name: str, x: Sequence[Array]) -> Coordinates:
        population = self.model.populations[name]
        return tuple(
            checkpoint_name(each, f"{len(population.classes[axis])} {axis!r}")
            if axis in population.classes
            else each
            for axis, each in zip(population.axes, super().as_written(name, x), strict=True)
        )


@cached_by_shape
def check_class_tables(model: Model, params: Params) -> bool:
    """Raises ModelError for such an array."""
    listed = lambda params: all_values(_Marking(model, params))[0]
    labels = [f"p.{name}" for name in parameter_names(params)]
    results = read_function(listed, [params], labels)[1]
    for node in ancestry(jax.tree.leaves(results)):
        if node.kind != "gather":
            continue
        table, index = node.operands
        columns = index.operands if index.kind == "concatenate" else [index]
        dimensions = node.options["dimension_numbers"].start_index_map
        for dimension, mark in zip(dimensions, map(_mark, columns), strict=False):
            count, _, axis = mark.partition(" ")
            if mark and table.shape[dimension] != int(count):
                read = sorted(parameters_among(table.reads))
                subject = f"The parameter {read[0]!r}" if len(read) == 1 else "An array"
                raise ModelError(
                    f"{subject} is looked up by the class on axis {axis} and has shape "
                    f"{table.shape}, but there are {count} classes. Give it one entry for each."
                )
    return True


def _mark(node: Node) -> str:
    """The name of the class index that `node` is, apart from its shape; empty if it is none."""
    if node.kind == "name":
        return str(node.options["name"])
    # JAX adds the length of the array to an index that is negative.
    wraps = node.kind == "select_n" and node.operands[0].kind == "lt"
    if wraps and node.operands[1] in node.operands[-1].operands:
        return _mark(node.operands[1])
    return _mark(node.argument) if node.kind in REARRANGING | {"convert_element_type"} else ""
