"""Narrow peaks of the rates, in time and along the axes.

Two runs agree if both step over a peak, so the rates are sampled far more finely than any run
does. Steps and cells are then kept narrower than what this finds.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spmjax._language.model import Model
from spmjax._language.parameters import Params
from spmjax._language.system import System, Values
from spmjax._numerics.arrays import Array, along
from spmjax._results.varying_step import piecewise, shortest
from spmjax._schemes.base import Scheme, State
from spmjax._solving.error_control.differences import Floats
from spmjax._solving.trials import Trials
from spmjax._tracing import compiled

_TIMES = 2**16
_POINTS = 2**13
# At which shares of an axis the rates are read while time or another axis varies.
_SHARES = np.array([0.02, 0.3, 0.7])
# The distances from its bound at which an unbounded axis is searched, in any units.
_NEAREST, _FARTHEST = 1e-18, 1e15
_STEPS_IN_A_PEAK = 2
# Up to this many steps, those of a brief pulse serve for the whole run.
_FEW_STEPS = 2_000
_MOST_STEPS = 20_000
# More peaks than this, each a single sample wide, are rounding noise.
_MOST_SPIKES = 30


class Peak(NamedTuple):
    """A peak or a dip.

    Attributes:
        rate: The name of the rate that has it.
        place: The state or time of its top.
        width: Its width at half its height.
    """

    rate: str
    place: float
    width: float


class Peaks:
    """Those of all the members of `trials`, in the conditions of the start.

    Attributes:
        longest_step: The step that lets nobody pass a peak unnoticed.
    """

    def __init__(self, trials: Trials, scheme: Scheme) -> None:
        model, span = trials.model, trials.times[-1] - trials.times[0]
        self._along: dict[tuple[str, str], list[Peak]] = {}
        steps, in_time = [math.inf], []
        points = {
            name: [_points(bounds).astype(trials.dtype) for bounds in population.axes.values()]
            for name, population in model.populations.items()
        }
        times = (
            trials.times[0] + span * np.linspace(0, 1, _TIMES) if trials.reads.reads_time else None
        )
        for params, state, events in zip(
            trials.members, trials.states(scheme), trials.events, strict=True
        ):
            if not trials.has_axes and times is None:
                break
            now = state.replace(inner=None)
            clock = None if times is None else times.astype(trials.dtype)
            by_axis, by_time = jax.device_get(_sampled(model, params, now, points, clock))
            for (name, axis), rates in by_axis.items():
                x = points[name][list(model.populations[name].axes).index(axis)].astype(float)
                peaks = list(_peaks(x, rates))
                self._along.setdefault((name, axis), []).extend(peaks)
                speed = np.abs(rates[f"growth of {name!r} along {axis!r}"]).max(1)
                for peak in peaks:
                    near = np.abs(x - peak.place) <= peak.width
                    passage = peak.width / max(np.nan_to_num(speed[near]).max(), 1e-300)
                    steps.append(max(passage / _STEPS_IN_A_PEAK, span / _MOST_STEPS))
            if times is not None and span:
                located = np.zeros(0) if events is None else np.sort(events.times)
                in_time.append(_step_through(list(_peaks(times, by_time)), located, span))
        self.longest_step = shortest(*steps, trials.serving_all(in_time or [math.inf]))

    def along(self, name: str, axis: str) -> list[Peak]:
        return self._along.get((name, axis), [])


def _points(bounds: tuple[float, float]) -> Floats:
    lower, upper = bounds
    if math.isfinite(upper - lower):
        even = np.linspace(0, 1, _POINTS)[_POINTS // 64 : -1]
        shares = np.append(np.geomspace(1e-10, even[0], _POINTS // 2, endpoint=False), even)
        return lower + (upper - lower) * shares
    reach = np.geomspace(_NEAREST, _FARTHEST, 4 * _POINTS)
    sides = [-reach[::-1]] * (not math.isfinite(lower)) + [reach] * (not math.isfinite(upper))
    return next(filter(math.isfinite, (lower, upper, 0.0))) + np.concatenate(sides)


@functools.partial(compiled, static=(0,), brief=True)
def _sampled(
    model: Model, params: Params, state: State, points: dict[str, list[Array]], times: Array | None
) -> tuple[dict[tuple[str, str], Values], Values]:
    """Every rate along each axis and over time, with a column for each of a few states."""
    system = System(model, params)
    few = {name: [x[(_SHARES * len(x)).astype(int)] for x in axes] for name, axes in points.items()}
    by_axis, c = {}, system.at(state)
    for name, population in model.populations.items():
        for k, axis in enumerate(population.axes):
            x = tuple(
                along(points[name][k], 0, 2) if other == k else along(each, 1, 2)
                for other, each in enumerate(few[name])
            )
            rates = system.vital_rates(name, x, c, pulses=True)
            rates |= {f"weight of {key!r}": w for key, w in system.weights(name, x, c).items()}
            by_axis[name, axis] = {key: rate + 0 * x[k] for key, rate in rates.items()}

    def at_time(t: jax.Array) -> Values:
        c = system.at(state.replace(t=t))
        rates = {f"rate of {name!r}": rate for name, rate in system.env_rates(c).items()}
        for name in model.populations:
            rates |= system.vital_rates(name, tuple(few[name]), c)
        for flow in system.flows:
            if flow.is_inflow:
                rates[f"rate of {flow.label} in flows[{flow.index}]"] = system.rate(flow, (), c)
        return {label: jnp.ravel(jnp.asarray(rate))[:16] for label, rate in rates.items()}

    return by_axis, {} if times is None else jax.vmap(at_time)(jnp.asarray(times))


def _peaks(x: Floats, rates: Values) -> Iterator[Peak]:
    distinct = np.append(True, np.diff(x) > 0)
    x, index = x[distinct], np.arange(distinct.sum())
    for label, table in rates.items():
        rounding = 1000 * np.finfo(table.dtype).eps
        for values in table[distinct].T:
            finite = np.isfinite(values)
            rise = np.diff(values[finite])
            if not (np.any(rise > 0) and np.any(rise < 0)):
                continue
            from scipy.signal import find_peaks  # It is slow to import, and rarely needed.

            for signed in values[finite], -values[finite]:
                # A peak of a few rounding errors has no width, and SciPy would warn of that.
                least = rounding * np.abs(signed) + np.finfo(float).tiny
                tops, found = find_peaks(signed, prominence=(least, None), width=0)
                spikes = found["widths"] < 2
                kept = ~spikes if spikes.sum() > _MOST_SPIKES else np.ones_like(spikes)
                left, right = (
                    np.interp(found[side][kept], index[: finite.sum()], x[finite])
                    for side in ("left_ips", "right_ips")
                )
                for top, width in zip(x[finite][tops[kept]], right - left, strict=True):
                    yield Peak(label, top, width)


def _step_through(peaks: list[Peak], located: Floats, span: float) -> float:
    """A step that resolves peaks in time, apart from those on whose edges steps end anyway."""
    places, widths = np.array([peak[1:] for peak in peaks]).reshape(-1, 2).T
    reach = widths / 2 + 2 * span / _TIMES
    smooth = np.searchsorted(located, places - reach) == np.searchsorted(located, places + reach)
    places, widths = places[smooth], widths[smooth]
    if not len(places) or span * _STEPS_IN_A_PEAK / widths.min() <= _FEW_STEPS:
        return float(widths.min(initial=math.inf) / _STEPS_IN_A_PEAK)
    starts, stops = places - 4 * widths, places + 4 * widths
    changes = np.union1d(starts, stops)
    lengths = np.full(len(changes) + 1, math.inf)
    for start, stop, width in zip(*np.searchsorted(changes, [starts, stops]), widths, strict=True):
        lengths[start + 1 : stop + 1] = np.minimum(lengths[start + 1 : stop + 1], width)
    return piecewise(changes, lengths / _STEPS_IN_A_PEAK)
