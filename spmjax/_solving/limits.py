"""Refuses a run that would not fit in memory or would not end, before any of it is begun."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path

from spmjax._errors import SolverError
from spmjax._language.model import Model
from spmjax._schemes.base import Scheme
from spmjax._schemes.resolution import cells_of, pairs_of
from spmjax._solving.schedule import Times

MOST_CELLS = 2 * 10**7
# For kernels, spreads, random shares and aggregation, which couple every cell with every other.
MOST_PAIRS = 2 * 10**8
MOST_DEFAULT_STEPS = 10**8
# The longest run that refinement may start, in steps of one cell: some tens of seconds.
MOST_WORK = 2e9


def require_room(model: Model, scheme: Scheme, copies: int) -> None:
    """Raises unless the grid fits, with `copies` of it kept in the result."""
    cells, pairs = cells_of(model, scheme), pairs_of(model, scheme)
    if cells > MOST_CELLS:
        raise SolverError(
            f"{scheme!r} has {cells:.3g} cells, cohorts or individuals in one population, and the "
            f"limit is {MOST_CELLS:.0e}. Use fewer, or leave the scheme out. On two axes, the "
            "number of cells counts for each of them."
        )
    if pairs > MOST_PAIRS:
        raise SolverError(
            f"In this model every one of the {cells} cells or cohorts of {scheme!r} acts on every "
            f"other, and the limit is {MOST_PAIRS:.0e} pairs. Use fewer, or leave the scheme out."
        )
    # Finding the limit reads files, which a small run would notice.
    if cells * copies > 1e6 and 8 * cells * copies > (memory := memory_limit()):
        raise SolverError(
            f"Keeping {cells} cells {copies} times takes {8e-9 * cells * copies:.3g} GB, more than "
            f"the {1e-9 * memory:.3g} GB that this process may use. Pass save='totals', "
            "save='last' or a function, or use fewer cells."
        )


def require_an_end(times: Times, step: float) -> None:
    """Raises if a model that needs steps as short as `step` cannot get through `times`."""
    if (times[-1] - times[0]) / step > MOST_DEFAULT_STEPS:
        raise SolverError(
            f"ts runs from {times[0]:g} to {times[-1]:g}, but the model changes within {step:.2g}. "
            f"That takes {(times[-1] - times[0]) / step:.2g} steps, and the limit is "
            f"{MOST_DEFAULT_STEPS:.0e}. Check that ts is in the same unit as the rates. For the "
            "long run, use equilibrium or stable_distribution."
        )


def memory_limit(root: Path = Path("/")) -> float:
    """The bytes that this process may use: the machine's, or less in a container or a batch job."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):  # Windows has no such call.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    groups = [Path()]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers:
                # The limit of every control group above this process's own holds too.
                own = Path(group.lstrip("/"))
                groups += [own, *own.parents]
    for folder, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):  # cgroup v2, v1
        for each in groups:
            with contextlib.suppress(OSError, ValueError):  # "max" means that there is none.
                limits.append(int((root / "sys/fs/cgroup" / folder / each / name).read_text()))
    return min(limits)
