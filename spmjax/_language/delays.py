"""Mistakes in a model's delays."""

from __future__ import annotations

import math

import jax

from spmjax._errors import ModelError
from spmjax._language.context import Context, names_read
from spmjax._language.evaluation import Coordinates
from spmjax._language.model import delays
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import mesh
from spmjax._tracing import known_values


def checked_delay(system: System, name: str) -> float:
    """The length of a delay; NaN if it is not known, as under `jit`."""
    with jax.ensure_compile_time_eval():
        by = known_values(system.delay(name))
    if by is not None and not 0 <= float(by) < math.inf:
        raise ModelError(
            f"The Delay {name!r} is by {float(by):g}, but a delay cannot be negative, infinite or "
            "NaN. Give the time since the value held."
        )
    return math.nan if by is None else float(by)


def require_undelayed_values(
    system: System, x: dict[str, Coordinates], c: Context, integrals: Values
) -> None:
    """Raises if the value of a delay reads a delay, even through the weight of an integral."""
    model = system.model
    fresh = lambda: system.context(c._t, dict(c._env or {}), integrals)
    tainted = {f"env.{name}": name for name in delays(model)}
    for name, integral in model.integrals.items() if tainted else ():
        system.weight(name, mesh(x[integral.population]), reader := fresh())
        for read in names_read(reader) & tainted.keys():
            tainted[f"integrals.{name}"] = tainted[read]
    for name in delays(model):
        system.undelayed(name, reader := fresh())
        for read in sorted(names_read(reader) & tainted.keys()):
            through = f" through {read}" * read.startswith("integrals.")
            raise ModelError(
                f"The value of Delay {name!r} reads the Delay {tainted[read]!r}{through}. Delay "
                "the quantity that both come from, by the sum of the two delays."
            )
