"""Limit cycles, by running a model until its oscillation repeats."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import jax
import numpy as np

from spmjax._analysis.continuation.curves import quantities
from spmjax._analysis.equilibrium.solve import find_equilibrium
from spmjax._analysis.failures import required
from spmjax._errors import SolverError, unknown_name, warn
from spmjax._language.dependencies import dependencies
from spmjax._language.identity import identifying
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays
from spmjax._progress import progress_bar
from spmjax._results.contents import Contents
from spmjax._results.report import Report
from spmjax._results.text import table
from spmjax._schemes.base import Scheme
from spmjax._schemes.choice import checked_scheme
from spmjax._solving.job import Job
from spmjax._solving.plans import Method
from spmjax._solving.refine import checked_tolerance, refine
from spmjax._solving.schedule import checked_step
from spmjax._tracing import require_numbers

# The environment, the integrals and the totals, by name and step.
Series = tuple[dict[str, np.ndarray], ...]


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


@identifying
def limit_cycle(
    model: Model,
    params: Params,
    guess: Params | None = None,
    *,
    scheme: Scheme | None = None,
    dt: float | None = None,
    rtol: float = 1e-2,
) -> LimitCycle:
    """The period and the amplitudes of the cycle that a model settles on from its initial state.

    The equilibrium's eigenvalues give the time scale. The model is then run until it repeats
    itself, and again at twice the resolution until two in a row agree.
    It runs on the host, outside `jit`.

    Args:
        model: The model.
        params: Its parameters.
        guess: As for `equilibrium`.
        scheme: As for `solve`.
        dt: The longest step of the first run; by default 1/400 of the period.
        rtol: The relative change in the period and the amplitudes at which refining stops. There
            is a warning if three doublings leave over twice as much.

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
    step = period / 400 if dt is None else checked_step(dt)
    cycles: list[LimitCycle] = []

    def attempt(method: Method) -> LimitCycle:
        cycles.append(_settled(Job(model, params, np.zeros(1)), method, period))
        bar.update()
        error = _change(*cycles[-2:]) if len(cycles) > 1 else np.inf
        return dataclasses.replace(cycles[-1], error=error)

    def finer(method: Method, _: LimitCycle) -> Method | None:
        halved = method._replace(scheme=method.scheme.refined(), longest=method.longest / 2)
        return halved if len(cycles) < 4 else None

    with progress_bar(4, "resolutions", None) as bar:
        cycle = refine(attempt, Method(scheme, longest=step), finer, checked_tolerance(rtol))
    if cycle.error > 2 * rtol:
        warn(f"The cycle changed by {cycle.error:.1%} at twice the resolution. Use a finer scheme.")
    return cycle


def _settled(job: Job, method: Method, period: float) -> LimitCycle:
    """Runs twice as long each time, until the last cycle is the same as that of the run before.

    The end of a run is recorded: at first 7 times the expected `period`, at 200 times in each.
    """
    length, count, end, last, widest = 7 * period, 7 * 200, 14 * period, None, 0.0
    for _ in range(8):
        ts = np.linspace(end - length, end, count)
        run = dataclasses.replace(job, times=np.append(0, ts)).run(method).solution
        if not run.ok:
            raise SolverError(run.message)
        whole: Series = jax.tree.map(np.asarray, (run.env, run.integrals, run._totals))
        series = jax.tree.map(lambda each: each[1:], whole)
        widths = np.ptp(_columns(series), axis=0)
        widest = np.maximum(widest, np.ptp(_columns(whole), axis=0))
        if np.all(widths <= 1e-3 * widest):
            raise SolverError(
                "The oscillation dies out. If the equilibrium is unstable, the scheme damps it: "
                "use a finer one."
            )
        orbit = _last_period(series, ts[1] - ts[0])
        if orbit is None:  # A cycle may be far slower than the eigenvalues say.
            length, count = 2 * length, min(2 * count, 2**14)
        elif last is not None and _change(last, orbit) < 5e-4:
            return orbit
        last, end = orbit, 2 * end
    raise SolverError(
        f"The oscillation had not come to repeat itself by t = {end / 2:.6g}. It may be irregular, "
        "or very near a Hopf point."
    )


def _columns(series: Series) -> np.ndarray:
    return np.column_stack(
        [np.reshape(each, (len(each), -1)) for each in jax.tree.leaves(series)]
    ).astype(float)


def _scales(columns: np.ndarray) -> np.ndarray:
    """The range of each column, or a share of its size if it hardly moves."""
    return np.maximum(np.ptp(columns, axis=0), 1e-3 * abs(columns).max(0)) + np.finfo(float).tiny


def _change(before: LimitCycle, after: LimitCycle) -> float:
    """The largest relative change in the period, which is the range of `ts`, or in an amplitude."""
    old, new = (_columns(({"": c.ts}, c.env, c.integrals, c.totals)) for c in (before, after))
    return float(np.max(abs(np.ptp(new, axis=0) - np.ptp(old, axis=0)) / _scales(new)))


def _last_period(series: Series, dt: float) -> LimitCycle | None:
    """From the last time that the record passed through the state of its last upward crossing."""
    from scipy.interpolate import CubicSpline

    columns = _columns(series)
    ts, widths, sizes = dt * np.arange(len(columns)), np.ptp(columns, axis=0), abs(columns).max(0)
    lead = columns[:, np.argmax(widths / np.where(sizes == 0, 1, sizes))]
    signal = CubicSpline(ts, lead - (lead.max() + lead.min()) / 2)
    rises = signal.roots(extrapolate=False)
    rises = rises[signal(rises, 1) > 0]
    if len(rises) < 3:
        return None
    states = CubicSpline(ts, columns)(rises)
    returns = np.flatnonzero(np.max(abs(states[:-1] - states[-1]) / _scales(columns), 1) < 0.01)
    if not len(returns):
        return None
    times = np.linspace(rises[returns[-1]], rises[-1], 2001)
    env, integrals, totals = jax.tree.map(lambda each: CubicSpline(ts, each)(times), series)
    return LimitCycle(float(times[-1] - times[0]), times - times[0], env, integrals, totals, np.inf)
