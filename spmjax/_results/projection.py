"""A model over one period as a matrix, which `projection` gives and `matrices` takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import numpy as np

from spmjax._errors import unknown_name
from spmjax._numerics.arrays import pytree, static
from spmjax._results.contents import Contents, member_dims
from spmjax._results.report import Report
from spmjax._results.text import is_printable, shown


class Block(NamedTuple):
    """One population's part of the matrix."""

    rows: slice
    axes: tuple[str, ...]
    shape: tuple[int, ...]


@pytree
class Projection(Report):
    """A projection matrix. Entry (i, j) is the number that one individual in cell j leaves in i.

    The cells of the populations follow each other in the model's order, and a population without
    an axis has one. The functions of `spmjax.matrices` take it in the place of a matrix.

    Attributes:
        matrix: `survival` plus `fertility`.
        survival: The chance of being alive in cell i a period later.
        fertility: The descendants, born within the period, who are then alive in cell i.
        centres: The state in the middle of each cell; NaN without an axis. If a population has
            two axes, there is a column for each.
        widths: The size of each cell; 1 without an axis, and for a class of one age. The kernel,
            which is a density, is `matrix / widths[:, None]`.
        period: The time that one step takes.
        error: The estimate of the relative error in λ that the grid leaves; NaN if none was made.
        scheme: The resolution that was used. Pass it as `scheme` to get the same under `jit`.
    """

    matrix: jax.Array
    survival: jax.Array
    fertility: jax.Array
    centres: jax.Array
    widths: jax.Array
    period: jax.Array
    error: jax.Array
    # For each population, its name, the names of its axes and its cells along each.
    _layout: tuple[tuple[str, tuple[str, ...], tuple[int, ...]], ...] = static()
    scheme: object = static(default=None)

    def rows(self, pop: str) -> slice:
        """The rows, and the columns, of one population."""
        blocks = self._blocks()
        if pop not in blocks:
            raise ValueError(unknown_name("population", pop, blocks))
        return blocks[pop].rows

    def _blocks(self) -> dict[str, Block]:
        blocks, start = {}, 0
        for name, axes, shape in self._layout:
            blocks[name] = Block(slice(start, start := start + math.prod(shape)), axes, shape)
        return blocks

    def _states(self) -> jax.Array:
        """`centres`, with a last axis for the populations' axes even if they have only one."""
        return self.centres.reshape(*self.widths.shape, -1)

    def __repr__(self) -> str:
        if not is_printable(self):
            return "Projection(traced)"
        size, period = self.matrix.shape[-1], shown(self.period)
        lines = [f"Projection: {size} x {size}, over a period of {period}"]
        for name, (rows, axes, shape) in self._blocks().items():
            cells = f"{' by '.join(map(str, shape))} classes" + f" of {' and '.join(axes)}" * bool(
                axes
            )
            place = (
                f"rows {rows.start} to {rows.stop - 1}, {cells}" if shape else f"row {rows.start}"
            )
            lines.append(f"{name}: {place}")
        if self.matrix.ndim == 2 and np.isfinite(self.matrix).all():
            lines.append(f"lambda: {shown(abs(np.linalg.eigvals(self.matrix)).max(), 5)}")
        return "\n  ".join(lines)

    def _contents(self) -> Contents:
        members = member_dims(self.period.ndim)
        contents = Contents((*members, "to", "from"))
        names = [name for name, _, shape in self._layout for _ in range(math.prod(shape))]
        states = np.moveaxis(np.asarray(self._states()), -1, 0)
        for end in "to", "from":
            contents.coordinates((end,), **{f"{end}_population": names})
            cells = {f"{end}_centre" + f"_{k}" * (len(states) > 1): x for k, x in enumerate(states)}
            contents.coordinates((*members, end), **cells, **{f"{end}_width": self.widths})
        parts = {"matrix": self.matrix, "survival": self.survival, "fertility": self.fertility}
        contents.variables(contents.rows, **parts)
        return contents.variables(members, period=self.period, error=self.error)
