"""What every kind of data shares, and checks on what it says about its samples."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from spmjax._checks import checked_floats

if TYPE_CHECKING:
    from spmjax._inference.parameters.marks import Mark

# How the data came about, such as their noise: known, to be estimated, or a function.
Setting: TypeAlias = "ArrayLike | Mark | Callable[..., ArrayLike]"


class Data:
    """The base of every kind of data. Each is a frozen dataclass that checks its own fields.

    Observed numbers and labels may be given as lists or columns, and are kept as arrays. A field
    has one type for both uses, so those are annotated `Any`.

    Attributes:
        observed: The fields that `simulate` draws anew. The others are the design.
    """

    observed: ClassVar[tuple[str, ...]] = ()

    def _set(self, **checked: object) -> None:
        """Replaces fields with their checked form, in `__post_init__`."""
        vars(self).update(checked)


def checked_sample_times(times: ArrayLike, samples: int) -> np.ndarray:
    times = np.atleast_1d(checked_floats("times", times))
    if times.shape != (samples,) or not np.all(np.isfinite(times)):
        raise ValueError(f"times needs one finite number for each of the {samples} samples.")
    if np.any(np.diff(times) < 0):
        raise ValueError("times must be in increasing order. Sort them, and the counts with them.")
    return times


def checked_where(where: object) -> dict | None:
    """A copy in plain values, which a file can hold."""
    if where is None:
        return None
    if not isinstance(where, Mapping):
        raise ValueError(f"where maps an axis to a class, as in {{'sex': 0}}, not {where!r}.")
    plain = lambda v: v.item() if isinstance(v, np.generic) else v
    several = lambda v: isinstance(v, Iterable) and not isinstance(v, str)
    return {k: list(map(plain, v)) if several(v) else plain(v) for k, v in where.items()}


def checked_clusters(clusters: ArrayLike | None, rows: int) -> np.ndarray | None:
    """The labels as an array of numbers or of strings."""
    if clusters is None:
        return None
    labels = np.array(clusters)
    if labels.shape != (rows,):
        raise ValueError(
            f"clusters needs one label for each of the {rows} rows, such as the number of its "
            f"haul, but has shape {labels.shape}."
        )
    masked = np.ma.getmaskarray(np.ma.asarray(clusters))
    for row, label in enumerate(labels.astype(str)):
        if masked[row] or label in ("nan", "None", "NaT", "<NA>"):
            raise ValueError(f"clusters[{row}] is missing. Give every row a label.")
    return labels if labels.dtype.kind in "iuf" else labels.astype(str)
