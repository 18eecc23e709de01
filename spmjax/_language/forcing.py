"""A measured driver of a model."""

from __future__ import annotations

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_floats
from spmjax._errors import warn
from spmjax._language.parameters import Params, parameters_of_kind
from spmjax._tracing import is_traced


class Forcing:
    """A measured series, such as light or temperature, as a function of time.

    Put it in `params` and call it in a rate: `c.p["light"](c.t)`. It is linear between the
    measurements and constant beyond them. Time steps end on the measurements, so a
    single spike is never skipped. New measurements of the same length cause no recompilation.
    A run that lies wholly outside the measurements warns.

    Args:
        times: Increasing times.
        values: One for each time. NaN or a mask marks a gap, which is bridged.

    Example:
        >>> import spmjax as spm
        >>> float(spm.Forcing([0, 2], [10, 20])(0.5))
        12.5
    """

    # A list only while a model is being inspected, to learn what the series is called with.
    _arguments: list[ArrayLike] | None = None

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        times, values = checked_floats("times", times), checked_floats("values", values)
        if times.ndim != 1 or times.shape != values.shape or not np.all(np.diff(times) > 0):
            raise ValueError("Forcing needs strictly increasing times, and one value for each.")
        measured = np.isfinite(values)
        if not measured.any():
            raise ValueError("Forcing needs at least one finite value.")
        self.times, self.values = times, np.interp(times, times[measured], values[measured])

    def __call__(self, t: ArrayLike) -> jax.Array:
        if self._arguments is not None:
            self._arguments.append(t)
        return jnp.interp(t, self.times, self.values)

    def __repr__(self) -> str:
        return f"Forcing({np.size(self.times)} measurements)"


def record_arguments(params: Params) -> dict[str, list[ArrayLike]]:
    """For each Forcing in a traced copy of the parameters, a list that its calls will fill."""
    calls: dict[str, list[ArrayLike]] = {}
    for name, forcing in parameters_of_kind(params, Forcing).items():
        calls[name] = forcing._arguments = []
    return calls


def warn_of_forcings_outside(names: Iterable[str], params: Params, times: ArrayLike) -> None:
    """Warns of each named Forcing that has no measurement within the run."""
    forcings = parameters_of_kind(params, Forcing)
    for name in sorted(forcings.keys() & names):  # One that an ensemble varies is not among them.
        forcing = forcings[name]
        if is_traced((forcing, times)) or not np.ptp(forcing.values):
            continue
        (start, end), (first, last) = (np.asarray(t)[[0, -1]] for t in (times, forcing.times))
        if start < end and (end <= first or last <= start):
            warn(
                f"The Forcing {name!r} is measured from {first:g} to {last:g}, but the run goes "
                f"from {start:g} to {end:g}, so one value is used throughout. Give its times in "
                "the same unit and from the same origin as those of the run."
            )


def _rebuilt(_: None, leaves: tuple[np.ndarray, np.ndarray]) -> Forcing:
    forcing = object.__new__(Forcing)
    forcing.times, forcing.values = leaves
    return forcing


jax.tree_util.register_pytree_node(
    Forcing, lambda each: ((each.times, each.values), None), _rebuilt
)
