"""What `stochastic_growth_rate` returns."""

from __future__ import annotations

import jax
import numpy as np

from spmjax._numerics.arrays import Array, pytree, static
from spmjax._results.contents import Contents, member_dims
from spmjax._results.report import Report
from spmjax._results.text import is_printable, shown


@pytree
class StochasticGrowth(Report):
    """The long-run growth of a population in a random environment, as a pytree.

    Attributes:
        rate: The rise in the logarithm of its number per unit of time, often written log λs.
        error: The standard error of `rate`.
        periods: How many simulated periods, such as years, were averaged over.
    """

    rate: jax.Array
    error: jax.Array
    periods: Array | None = None
    _scheme: object = static(default=None)

    @property
    def scheme(self) -> object:
        """The resolution that was used. Pass it as `scheme` to repeat that under `jit`."""
        return self._scheme

    def __repr__(self) -> str:
        if not is_printable(self):
            return "StochasticGrowth(traced)"
        lines = [f"rate: {shown(self.rate)}", f"standard error: {np.max(self.error):.2g}"]
        if self.periods is not None:
            lines.append(f"periods simulated: {np.max(self.periods):,.0f}")
        return "\n  ".join(["StochasticGrowth", *lines])

    def _contents(self) -> Contents:
        members = member_dims(np.ndim(self.rate))
        periods = {} if self.periods is None else {"periods": self.periods}
        return Contents(members).variables(members, rate=self.rate, error=self.error, **periods)
