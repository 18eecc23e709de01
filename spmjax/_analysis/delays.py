"""Delays in a linearisation.

`System.env_rates` has z' = v - z for a variable z that is v delayed. That has the right rest, but
not the right eigenvalues. Here z becomes the outflow of a pipe that v takes the delay
to cross, whose contents are a sum of Legendre polynomials. With n of them, the factor exp(-λτ)
of the characteristic equation becomes its Padé approximant of degrees n - 1 and n.
"""

from __future__ import annotations

import math

import numpy as np

from spmjax._analysis.eigenvalues import StateSpace
from spmjax._errors import ModelError, SolverError
from spmjax._language.delays import checked_delay
from spmjax._language.model import Model, delays
from spmjax._language.system import System, Values

# The polynomials that every pipe has. They resolve about four waves.
_FEWEST = 20
# The greatest phase, frequency times delay, that is resolved.
_MOST_PHASE = 600


def refuse_delays(model: Model) -> None:
    for name in delays(model):
        raise ModelError(
            f"With seasons or pulses, the Delay {name!r} cannot be analysed. Use solve, and read "
            "the last periods of a long run."
        )


class Pipes:
    """The delays of a linearisation whose `first` or last states are those of `env`, in order."""

    def __init__(self, system: System, env: Values, *, first: bool) -> None:
        lags = {name: checked_delay(system, name) for name in delays(system.model)}
        by_entry = np.array([lags.get(name, np.nan) for name in env for _ in np.ravel(env[name])])
        [entries] = np.nonzero(~np.isnan(by_entry))
        self._lags, self._states = by_entry[entries], entries - (not first) * len(by_entry)
        self._frequency: float | None = None

    def __bool__(self) -> bool:
        return bool(len(self._lags))

    def within(self, matrix: np.ndarray, level: int) -> np.ndarray:
        """The Jacobian with a pipe in the place of each delayed variable."""
        if not self:
            return matrix
        from scipy.linalg import block_diag

        z, rest = self._states, np.delete(np.arange(len(matrix)), self._states)
        a, b = matrix[rest][:, rest], matrix[rest][:, z]
        c, d = matrix[z][:, rest], matrix[z][:, z] + np.eye(len(z))
        if self._frequency is None:
            # The eigenvalues of a pipe so short would drown the others in rounding.
            pace = abs(np.linalg.eigvals(a + b @ c)).max(initial=0)
            self._lags = np.where(self._lags * pace < 1e-7, 0, self._lags)
            self._frequency = _frequency_to_resolve(StateSpace(a, b, c, d), self._lags.max())
        counts = np.ceil((_FEWEST + 0.6 * self._frequency * self._lags) * 1.3**level).astype(int)
        pipes = list(map(_pipe, counts, self._lags))
        own, inlet, outlet = (block_diag(*each) for each in zip(*pipes, strict=True))
        whole = np.block([[a, b @ outlet], [inlet @ c, own + inlet @ d @ outlet]])
        instant = np.repeat(self._lags == 0, [len(pipe[0]) for pipe in pipes])
        return np.asarray(StateSpace.reduced(whole, np.pad(instant, (len(a), 0))).a)


def _pipe(count: int, lag: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Upwind Galerkin transport: the matrix of the coefficients, the inflow and the outflow."""
    if lag == 0:
        count, lag = 1, 1
    i, j = np.indices((count, count))
    speeds = (2 * i[:, :1] + 1) / lag
    own = -speeds * np.where(i <= j, 1, (-1.0) ** (i - j))
    return own, speeds * (-1.0) ** i[:, :1], np.ones((1, count))


def _frequency_to_resolve(loop: StateSpace, lag: float) -> float:
    """From the gain of the loop that the delays close: only above 1 can it keep a wave going.

    With a long delay, the leading eigenvalues lie near the frequency of the greatest gain.
    """
    from scipy.linalg import schur, solve_triangular

    if lag == 0 or not len(loop.a):
        return 0.0
    triangle, basis = schur(loop.a, "complex")
    b, c, poles = basis.conj().T @ loop.b, loop.c @ basis, np.diag(triangle)
    poles = poles[poles.imag * lag > 1]
    resonances = poles.imag[np.argsort(-poles.real / poles.imag)[:8]] * (1 + 1e-6)
    frequencies = np.append(np.geomspace(1, _MOST_PHASE, 36) / lag, resonances)

    def gain(frequency: float) -> float:
        response = solve_triangular(1j * frequency * np.eye(len(triangle)) - triangle, b)
        return abs(np.linalg.eigvals(c @ response + loop.d)).max()

    gains = np.array(list(map(gain, frequencies)))
    within_reach = frequencies * lag <= _MOST_PHASE * 1.001
    if gains[within_reach].max() < 1 <= gains.max():
        raise SolverError(
            f"The delay of {lag:g} lasts over {_MOST_PHASE / math.tau:.0f} periods of an "
            "oscillation that it may excite, which is too many for eigenvalues. Use solve."
        )
    peak = frequencies[np.argmax(gains * within_reach)]
    # Waves that grow besides the leading ones are only followed while they are few.
    return max(peak, min(frequencies[gains >= 1].max(initial=0), 100 / lag))
