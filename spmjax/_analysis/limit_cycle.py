"""Limit cycles, by running a model until its oscillation repeats."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from spmjax._analysis.continuation.curves import quantities
from spmjax._analysis.equilibrium.solve import find_equilibrium
from spmjax._analysis.failures import required
from spmjax._analysis.refinement import counted
from spmjax._errors import SolverError, unknown_name, warn
from spmjax._language.dependencies import dependencies
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays
from spmjax._numerics.trees import chained
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.status import FATAL, explain
from spmjax._results.text import table
from spmjax._schemes.base import Scheme, State
from spmjax._schemes.choice import checked_scheme
from spmjax._solving.schedule import checked_step
from spmjax._solving.stepper import Run
from spmjax._tracing import compiled, require_numbers

# The environment, the integrals and the totals, by name and step.
Series = tuple[dict[str, np.ndarray], ...]

_STEPS_IN_STRETCH = 400
_PERIODS_IN_RECORD = 7
_MOST_HALVINGS = 10
_MOST_RECORDS = 200
_STEPS_IN_PERIOD = 200
# The relative change, still to come, at which an oscillation has settled.
_SETTLED = 5e-4
_INACCURATE = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class LimitCycle(Report):
    """One period of a sustained oscillation.

    Attributes:
        period: Its length.
        ts: Times from 0 to `period`.
        env: The environment variables at those times.
        integrals: The weighted totals at those times.
        totals: The size of each population at those times.
        error: The largest relative change in the period or an amplitude when the resolution was
            doubled to give this result.
    """

    period: float
    ts: np.ndarray
    env: dict[str, np.ndarray]
    integrals: dict[str, np.ndarray]
    totals: dict[str, np.ndarray]
    error: float

    def extremes(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of a variable, an integral or a population's total."""
        series = quantities(self)
        if name not in series:
            raise ValueError(unknown_name("quantity", name, series))
        return series[name].min(0), series[name].max(0)

    def amplitude(self, name: str) -> np.ndarray:
        """Half the distance between the `extremes`."""
        least, greatest = self.extremes(name)
        return (greatest - least) / 2

    def __repr__(self) -> str:
        heading = f"Limit cycle of period {self.period:.6g}, error {self.error:.1g}"
        rows = ((name, *self.extremes(name)) for name in quantities(self))
        return "\n".join([heading, *table(("", "least", "greatest"), rows)])

    def _contents(self) -> Contents:
        contents = Contents(("time",), period=self.period, error=self.error)
        contents.coordinates(("time",), time=self.ts)
        return contents.state(("time",), self.env, self.integrals, self.totals)


class _Orbit(NamedTuple):
    ts: np.ndarray
    series: Series
    measures: np.ndarray  # The period, then the range of each series.
    scales: np.ndarray

    def change_from(self, other: _Orbit) -> float:
        return float(np.max(abs(self.measures - other.measures) / self.scales))


def limit_cycle(
    model: Model,
    params: Params,
    guess: Params | None = None,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
) -> LimitCycle:
    """The period and the amplitudes of the cycle that a model settles on from its initial state.

    The equilibrium's eigenvalues give the time scale. The model is then run until it repeats
    itself, and again at twice the resolution; there is a warning if the two differ by over 2%.
    It runs on the host, outside `jit`.

    Args:
        model: The model.
        params: Its parameters.
        guess: As for `equilibrium`.
        scheme: As for `solve`.
        dt: The step of the first run; by default 1/200 of the period, or what is stable.

    Raises:
        SolverError: If the oscillation dies out, or does not come to repeat itself.
    """
    params = as_arrays(params)
    require_numbers(params, "limit_cycle")
    rest = find_equilibrium(model, params, guess, None)
    eigenvalues = required("equilibrium", rest, rest.status).eigenvalues()
    waves = eigenvalues[eigenvalues.imag > 0]
    rates = waves.imag if len(waves) else eigenvalues.real[eigenvalues.real > 0]
    if not len(rates):
        raise SolverError(
            "There is no cycle nearby: the equilibrium is stable, and nothing oscillates."
        )
    period = 2 * np.pi / rates[0]
    scheme = checked_scheme(model, scheme, dependencies(model, params))
    step = _safe_step(model, scheme, params, period) if dt is None else checked_step(dt)
    coarse = _settled(model, scheme, params, step, period)
    fine = _settled(model, scheme.refined(), params, step / 2, period)
    error = fine.change_from(coarse)
    if error > _INACCURATE:
        warn(f"The cycle changed by {error:.0%} at twice the resolution. Use a finer scheme.")
    env, integrals, totals = fine.series
    return LimitCycle(float(fine.ts[-1]), fine.ts, env, integrals, totals, error)


def _safe_step(model: Model, scheme: Scheme, params: Params, period: float) -> float:
    """A step that resolves the period, halved until a few periods pass without a failure."""
    dt = float(period) / _STEPS_IN_PERIOD
    for _ in range(_MOST_HALVINGS):
        state = _start(model, scheme, params)
        while state.t < _PERIODS_IN_RECORD * period and not state.status & FATAL:
            state = _stretch(model, scheme, params, state, dt)[0]
        if not state.status & FATAL:
            break
        dt /= 2
    return dt


def _settled(model: Model, scheme: Scheme, params: Params, dt: float, period: float) -> _Orbit:
    state, stretches = (
        _start(model, scheme, params),
        int(_PERIODS_IN_RECORD * period / dt / _STEPS_IN_STRETCH) + 1,
    )
    last, before, widest, record = None, np.inf, 0.0, None
    for _ in counted(range(_MOST_RECORDS), "records"):
        parts = []
        for _ in range(stretches):
            state, part = _stretch(model, scheme, params, state, dt)
            parts.append(part)
        if state.status & FATAL:
            raise SolverError(
                f"The run failed at t = {state.failed_at:.6g}: "
                f"{explain(int(state.status) & FATAL)}."
            )
        series = chained(parts)
        widths = np.ptp(_columns(series), axis=0)
        widest = np.maximum(widest, widths)
        if np.all(widths <= 1e-3 * widest):
            raise SolverError(
                "The oscillation dies out. If the equilibrium is unstable, the scheme damps it: "
                "use a finer one."
            )
        # A cycle may be far slower than the eigenvalues say, so the record grows to hold one.
        record = series if record is None else chained([record, series])
        orbit = _last_period(record, dt)
        if orbit is None:
            continue
        change, record = np.inf if last is None else orbit.change_from(last), None
        shrinking = min(change / before, 0.9) if np.isfinite(before) and before else 0.9
        if change < _SETTLED * (1 - shrinking):
            return orbit
        last, before = orbit, change
    raise SolverError(
        f"The oscillation had not come to repeat itself by t = {state.t:.6g}. It may be irregular, "
        "or very near a Hopf point."
    )


def _columns(series: Series) -> np.ndarray:
    return np.column_stack(
        [np.reshape(each, (len(each), -1)) for each in jax.tree.leaves(series)]
    ).astype(float)


def _last_period(series: Series, dt: float) -> _Orbit | None:
    """From the last time that the record passed through the state of its last upward crossing."""
    from scipy.interpolate import CubicSpline

    columns = _columns(series)
    ts, widths, sizes = dt * np.arange(len(columns)), np.ptp(columns, axis=0), abs(columns).max(0)
    lead = columns[:, np.argmax(widths / np.where(sizes == 0, 1, sizes))]
    signal = CubicSpline(ts, lead - (lead.max() + lead.min()) / 2)
    rises = signal.roots(extrapolate=False)
    rises = rises[signal(rises, 1) > 0]
    scales = np.maximum(widths, 1e-3 * sizes) + np.finfo(float).tiny
    if len(rises) < 3:
        return None
    states = CubicSpline(ts, columns)(rises)
    returns = np.flatnonzero(np.max(abs(states[:-1] - states[-1]) / scales, 1) < 0.01)
    if not len(returns):
        return None
    times = np.linspace(rises[returns[-1]], rises[-1], 2001)
    orbit = jax.tree.map(lambda each: CubicSpline(ts, each)(times), series)
    period = times[-1] - times[0]
    measures = np.append(period, np.ptp(_columns(orbit), axis=0))
    return _Orbit(times - times[0], orbit, measures, np.append(period, scales))


@functools.partial(compiled, static=(0, 1))
def _start(model: Model, scheme: Scheme, params: Params) -> State:
    return Run(model, scheme, params).start(0.0)


@functools.partial(compiled, static=(0, 1))
def _stretch(
    model: Model, scheme: Scheme, params: Params, state: State, dt: float
) -> tuple[State, Series]:
    run = Run(model, scheme, params)
    advance = run.stepping(dt)

    def step(state: State, _: None) -> tuple[State, tuple]:
        seen = run.observe(state)
        return advance(state), (seen.env, seen.integrals, seen._totals)

    state, series = jax.lax.scan(step, state, length=_STEPS_IN_STRETCH)
    return run.inspected(state, dt), series
