"""Populations and their environment as labelled arrays."""

from __future__ import annotations

import collections
from typing import Any

import jax
import numpy as np

from spmjax._results.report import Contents, Variables


class _Names:
    """Hands out each name once, since users' names may clash with each other or with ours."""

    def __init__(self, *taken: str) -> None:
        self.taken = set(taken)

    def claim(self, name: str, kind: str) -> str:
        # NetCDF reads a slash as a group.
        name, kind = name.replace("/", "_"), kind.replace("/", "_")
        while name in self.taken:
            name = f"{kind}_{name}"
        self.taken.add(name)
        return name


def census_contents(
    result: Any, leading: tuple[str, ...], own: Contents, saved: Any = None
) -> Contents:
    """`own`, with the totals, environment, integrals and densities of a `Census` added to it.

    Args:
        result: The result.
        leading: The names of its leading axes, such as ("member", "time").
        own: What the result holds besides. These names are kept in any clash.
        saved: A pytree of further arrays with the same leading axes.
    """
    names = _Names(*leading, *own.variables, *own.coordinates)
    variables: Variables = {}
    coordinates = dict(own.coordinates)

    def add(name: str, kind: str, values: Any, dims: tuple[str, ...] = ()) -> None:
        name = names.claim(name, kind)
        more = range(len(leading) + len(dims), np.ndim(values))
        dims += tuple(names.claim(f"{name}_{k - len(leading)}", "index") for k in more)
        variables[name] = (leading + dims, values)

    # What the user named comes first, so that it keeps its name where it can.
    for kind, group in (("env", "env"), ("integral", "integrals")):
        for name, values in getattr(result, group, {}).items():
            add(name, kind, values)
    for kind, group in (("total", "_totals"), ("lost", "lost")):
        for pop, values in getattr(result, group, {}).items():
            add(f"{kind}_{pop}", "population", values)
    for path, values in jax.tree_util.tree_leaves_with_path(saved):
        add(jax.tree_util.keystr(path, simple=True, separator="_") or "saved", "saved", values)

    axes = {pop: list(result.model.populations[pop].axes) for pop in result._distributions}
    uses = collections.Counter(axis for each in axes.values() for axis in each)
    for pop in filter(axes.get, axes):
        dims = []
        for axis in axes[pop]:
            name = names.claim(axis if uses[axis] == 1 else f"{pop}_{axis}", pop)
            centres = result.centres(pop, axis)
            # Points that move need an index of their own.
            dims.append(name if centres.ndim == 1 else names.claim(f"{name}_point", "index"))
            coordinates[name] = ((*leading[: centres.ndim - 1], dims[-1]), centres)
        add(f"density_{pop}", "population", result.density(pop), tuple(dims))
    return Contents(variables | own.variables, coordinates, own.attributes, own.rows)
