"""Joins the entries of several files, such as an instrument writes one for each sample."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from spmjax._io import vocabulary
from spmjax._io.entries import Entries
from spmjax._io.layouts.samples import Sample
from spmjax._io.options import Reading, listed
from spmjax._io.times import is_stamp

# A bare number in a name may be anything, so a time must be a date or a year, or have a unit.
_TIME_IN_NAME = re.compile(
    r"(?<![a-z\d])(?:(?:19|20)\d\d(?:[-_.]?\d\d[-_.]?\d\d|[-_]\d\d)?|\d\d?[-_.]\d\d?[-_.]\d{4}"
    rf"|\d+(?:\.\d+)? ?{vocabulary.TIME_UNIT}|(?:t|day|hour|week)[-_ ]?\d+(?:\.\d+)?)(?![a-z\d])",
    re.IGNORECASE,
)


def concatenated(files: Sequence[Entries], names: Sequence[str], reading: Reading) -> Entries:
    """The files' entries as if they were those of one table."""
    for field, what in (("individuals", "layout"), ("unit", "unit"), ("mark", "kind of class")):
        values = {getattr(each, field): name for each, name in zip(files, names, strict=True)}
        if len(values.keys() - {None}) > 1:
            raise ValueError(f"{listed(values.values())} differ in their {what}. Make them alike.")
    if not files[0].individuals and reading.edges is None:
        _require_same_classes(files, names)
    samples = []
    for each, name, time in zip(files, names, _times_in(names), strict=True):
        for label, stamp, cluster in each.samples:
            label = label if len(each.samples) > 1 or is_stamp(stamp) else ""
            stamp = stamp if is_stamp(stamp) else time or name
            samples.append(Sample(f"{name} {label}".strip(), stamp, cluster))
            if stamp == time:
                reading.assume(f"the times are in the files' names, as in {names[0]!r} (times=)")
    offsets = np.cumsum([0] + [len(each.samples) for each in files[:-1]])
    return dataclasses.replace(
        files[0],
        samples=samples,
        in_file_order=False,
        unit=next((each.unit for each in files if each.unit), None),
        mark=next((each.mark for each in files if each.mark), None),
        owners=np.concatenate([f.owners + k for f, k in zip(files, offsets, strict=True)]),
        low=np.concatenate([each.low for each in files]),
        high=np.concatenate([each.high for each in files]),
        counts=np.concatenate([each.counts for each in files]),
    )


def _times_in(names: Sequence[str]) -> list[str]:
    """The one time that differs among the names, or blanks if there is no such time."""
    found = [_TIME_IN_NAME.findall(name) for name in names]
    if len(set(map(len, found))) == 1:
        varied = [times for times in zip(*found, strict=True) if len(set(times)) > 1]
        if len(varied) == 1:
            return [re.sub(r"(?<=[^\W\d])-", " ", time) for time in varied[0]]
    return [""] * len(names)


def _require_same_classes(files: Sequence[Entries], names: Sequence[str]) -> None:
    """Files may cover different sizes, but the classes of one may not fall between another's."""
    together = np.unique(np.concatenate([each.low for each in files]))
    narrowest = min(np.diff(np.unique(each.low)).min(initial=np.inf) for each in files)
    for each, name in zip(files, names, strict=True):
        steps = np.diff(np.searchsorted(together, np.unique(each.low)))
        crowded = np.diff(together).min(initial=np.inf) < 0.9 * narrowest
        if crowded or (len(steps) > 2 and steps.min() > 1):
            raise ValueError(
                f"The classes of {name!r} differ from those of the other files. Pass edges= that "
                "suit them all, or read each file alone and give `fit` the list."
            )
