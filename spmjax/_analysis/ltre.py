"""Life table response experiments: which parameters make two results differ.

A parameter's part is the integral of its derivative along the line from control to treatment. The
line is walked in stairs, one parameter at a time, first in one order and then in the reverse. The
differences then add up to the whole change exactly, even where the result jumps, and their error
falls with the square of the stairs' size, which is extrapolated.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._analysis.accuracy import TOLERANCE, limit
from spmjax._errors import ModelError, unknown_name
from spmjax._language.model import Model, require_model
from spmjax._language.parameters import (
    STRUCTURE,
    Params,
    as_arrays,
    as_given,
    flatten,
    unwrapped,
    updated,
)
from spmjax._numerics.arrays import Array, pytree, ratio
from spmjax._progress import progress_bar
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import element_names, is_printable, shown, table
from spmjax._solving.refine import checked_tolerance, refine
from spmjax._tracing import is_traced, warn_when_run, yields_tracers


@pytree
class Contributions(Report, Mapping[str, jax.Array]):
    """Each parameter's part in a change. It can be read as the dict `contributions`.

    Attributes:
        control: The result with the control's parameters.
        treated: That with the treatment's.
        contributions: The parts by dotted name. The result's own axes come first.
    """

    control: jax.Array
    treated: jax.Array
    contributions: dict[str, jax.Array]

    @property
    def change(self) -> jax.Array:
        """`treated - control`, which is the sum of the parts."""
        return self.treated - self.control

    def __getitem__(self, name: str) -> jax.Array:
        return self.contributions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.contributions)

    def __len__(self) -> int:
        return len(self.contributions)

    def __repr__(self) -> str:
        if not is_printable(self):
            return "Contributions(traced)"
        names, parts = self._columns()
        rows = [row for row in zip(names, np.moveaxis(parts, -1, 0), strict=True) if np.any(row[1])]
        ends = f"from {shown(self.control, 5)} to {shown(self.treated, 5)}"
        lines = table(("parameter", "contribution"), [*rows, ("all", self.change)])
        return "\n".join([f"Contributions to the change {ends}", *lines])

    def _columns(self) -> tuple[list[str], np.ndarray]:
        """The name and the part of each number in the parameters."""
        own, parts = self.control.shape, self.contributions
        names = [each for k, v in parts.items() for each in element_names(k, v.shape[len(own) :])]
        return names, np.concatenate([np.reshape(v, (*own, -1)) for v in parts.values()], -1)

    def _contents(self) -> Contents:
        own, (names, parts) = tuple(f"value_{k}" for k in range(self.control.ndim)), self._columns()
        contents = Contents((*own, "parameter")).coordinates(("parameter",), parameter=names)
        contents.variables(own, control=self.control, treated=self.treated)
        return contents.variables(contents.rows, contribution=parts)


class _Stairs(NamedTuple):
    parts: jax.Array
    error: jax.Array


def ltre(
    function: Callable[..., jax.Array],
    model: Model,
    control: Params,
    treated: Params,
    *,
    rtol: float = TOLERANCE,
    **options: object,
) -> Contributions:
    """Each parameter's part in the change of a result, from a control to a treatment.

    The parts add up to the change. It works inside `jit`, `vmap` and `grad` if `function` does.

    Args:
        function: A function of `(model, params)` that gives a number or an array, such as
            `growth_rate`, `life_expectancy` or one of your own.
        model: The model.
        control: Its parameters in the control.
        treated: Those in the treatment. Any that are left out are the control's.
        rtol: The error to reach in the parts, relative to the sum of their sizes.
        **options: Passed on to `function`, such as `period=1`.

    Example:
        >>> import spmjax as spm
        >>> voles = spm.Population(mortality=lambda x, c: c.p["mu"])
        >>> model = spm.Model({"voles": voles}, [spm.Birth("voles", lambda x, c: c.p["b"])])
        >>> found = spm.ltre(spm.growth_rate, model, {"b": 3, "mu": 1}, {"b": 4, "mu": 1.5})
        >>> round(float(found["b"]), 4), round(float(found["mu"]), 4)
        (1.0, -0.5)
    """
    if not callable(function):
        raise ModelError(
            "The first argument must be a function, as in ltre(r0, model, control, treated)."
        )
    require_model(model)
    rtol, control = checked_tolerance(rtol), as_arrays(control)
    structure, names, first, last = _ends(control, as_arrays(treated))
    # Each number that differs is a step of the stairs. One that is traced may differ.
    differs = [
        np.ones(a.shape, bool) if is_traced((a, b)) else np.asarray(a) != np.asarray(b)
        for a, b in zip(first, last, strict=True)
    ]
    flat = np.concatenate([each.ravel() for each in differs])
    cuts, moved = np.cumsum([each.size for each in differs])[:-1], np.flatnonzero(flat)
    places = np.split(np.maximum(np.cumsum(flat) - 1, 0), cuts)

    def value(shares: Array) -> jax.Array:
        """The result with each of those numbers a share of its way."""
        between = lambda a, b, s: ((1 - s) * a + s * b).astype(a.dtype)
        leaves = [
            between(a, b, shares[k].reshape(a.shape) * mask) if mask.any() else a
            for a, b, k, mask in zip(first, last, places, differs, strict=True)
        ]
        params = jax.tree.unflatten(structure, leaves)
        given = as_given(params) if STRUCTURE in params else unwrapped(params)
        found = function(model, given, **options)
        if not isinstance(found, jax.Array | np.ndarray | np.number | float):
            raise ModelError(
                f"The function gave a {type(found).__name__}, but must give a number or an array. "
                "Pick one out, as in lambda model, params: equilibrium(model, params).total()."
            )
        return jnp.asarray(found)

    # A trace is slow, so under any transformation all the points share one.
    traced, count = yields_tracers((first, last)), len(moved)
    with progress_bar(0, "evaluations", None) as bar:

        @functools.cache
        def once(shares: tuple[float, ...]) -> jax.Array:
            bar.update()
            return value(np.array(shares))

        def values(counts: list[int]) -> list[jax.Array]:
            """By number of stairs, the results at the corners of both ways."""
            corners = [_corners(stairs, count) for stairs in counts]
            points, rows = np.unique(np.vstack(corners), axis=0, return_inverse=True)
            if traced:
                found = jax.lax.map(value, points.astype(jnp.result_type(float)))
            else:
                found = jnp.stack([once(tuple(point)) for point in points])
            return jnp.split(found[rows.ravel()], np.cumsum(list(map(len, corners)))[:-1])

        ends: list[jax.Array] = []

        def attempt(most: int) -> _Stairs:
            counts = [stairs for stairs in (most // 4, most // 2, most) if stairs]
            found = values(counts)
            ends[:] = found[0][0], found[0][-1]
            parts = [
                _parts(each, stairs, count) for each, stairs in zip(found, counts, strict=True)
            ]
            best, before = limit(parts[-2:]), limit(parts[:2]) if len(parts) > 2 else parts[-1]
            rounding = 1e3 * jnp.finfo(best.dtype).eps * abs(ends[0]) / rtol
            size = abs(best).sum(0) + rounding
            return _Stairs(best, jnp.max(ratio(abs(best - before).max(0, initial=0), size)))

        finer = lambda most, _: 2 * most if most < 32 else None
        best = refine(attempt, 8 if traced else 2, finer, rtol)
    message = "The parts have an error of about {error:.1g} of their sizes. The result may jump."
    warn_when_run(best.error, rtol, message)
    every = jnp.zeros((len(flat), *ends[0].shape), best.parts.dtype).at[moved].set(best.parts)
    by_leaf = zip(names, first, jnp.split(jnp.moveaxis(every, 0, -1), cuts, -1), strict=True)
    parts = {k: v.reshape(ends[0].shape + a.shape) for k, a, v in by_leaf if a.dtype.kind == "f"}
    return Contributions(ends[0], ends[1], parts)


def _ends(control: Params, treated: Params) -> tuple[object, list[str], list, list]:
    """The parameters' structure, the names of its leaves, and those leaves in both cases."""
    known = flatten(control)
    for name in flatten(treated).keys() - known.keys():
        raise ModelError(f"treated: {unknown_name('parameter', name, known)}")
    paths, structure = jax.tree.flatten_with_path(control)
    last, other = jax.tree.flatten(updated(control, treated))
    names = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
    first = [leaf for _, leaf in paths]
    if not first or other != structure:  # type: ignore[operator]
        raise ModelError("control and treated must hold parameters, and differ only in numbers.")
    for k, (name, a, b) in enumerate(zip(names, first, last, strict=True)):
        if a.shape != b.shape:
            raise ModelError(
                f"{name!r} has the shape {a.shape} in control but {b.shape} in treated."
            )
        if a.dtype.kind != "f" and not is_traced((a, b)) and np.any(a != b):
            if "f" not in b.dtype.kind:
                raise ModelError(
                    f"{name!r} differs, but holds whole numbers or flags, which have no values in "
                    "between. Write them as floats."
                )
            first[k] = a.astype(b.dtype)
    return structure, names, first, last


def _corners(stairs: int, count: int) -> np.ndarray:
    """The shares of their way that `count` numbers have gone, at each corner of both ways."""
    within = np.tri(count + 1, max(count, 1), -1)
    both = np.stack([within, within[:, ::-1]])
    return ((np.arange(stairs)[:, None, None, None] + both) / stairs).reshape(-1, max(count, 1))


def _parts(values: jax.Array, stairs: int, count: int) -> jax.Array:
    """By number, the mean of its differences on both ways, from the `values` at the corners."""
    changes = jnp.diff(values.reshape(stairs, 2, count + 1, *values.shape[1:]), axis=2).sum(0)
    return (changes[0] + changes[1, ::-1]) / 2
