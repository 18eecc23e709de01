"""The pulses that a marked individual meets between two measurements."""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spmjax._errors import ModelError
from spmjax._inference.observations.binding import Binder
from spmjax._inference.parameters.trees import marks_in
from spmjax._language.context import names_read
from spmjax._language.system import Periodic, System
from spmjax._numerics.arrays import Array


class Instant(NamedTuple):
    """The time since the first measurement, and the positions in `Model.flows` of its pulses."""

    time: float
    flows: tuple[int, ...]


def fixed_pulse_times(binder: Binder, name: str) -> dict[int, Periodic | Array]:
    """The times of the population's pulses, by their positions in `Model.flows`."""
    system = System(binder.model, binder.system.params)
    times = {flow.index: system.pulse_times(flow) for flow in system.pulses_from(name)}
    read = {each[2:] for each in names_read(system.constants)}
    for unknown in read & marks_in(binder.params).keys():
        raise ModelError(
            f"Marked individuals cannot estimate {unknown!r}, which sets the time of a pulse."
        )
    return times


def instants_within(
    times: Mapping[int, Periodic | Array], start: float, length: float
) -> tuple[Instant, ...]:
    """Those after `start`, up to and including `start + length`."""
    acting = collections.defaultdict(list)
    for index, given in times.items():
        if isinstance(given, Periodic):
            step, first = map(float, given)
            given = (first - start) % step + step * np.arange(-1, length / step + 1) + start
        shares = np.round((np.asarray(given, float) - start) / length, 6)
        repeats: collections.Counter[float] = collections.Counter()
        for share in shares[(shares > 0) & (shares <= 1)].tolist():
            acting[share, repeats[share]].append(index)
            repeats[share] += 1
    return tuple(Instant(key[0] * length, tuple(acting[key])) for key in sorted(acting))
