"""What a user of the length-frequency recipe knows beside the lengths, as its search needs it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

import spmjax as spm
from spmjax._errors import unknown_name
from spmjax.recipes._fishery import Values

Mark: TypeAlias = spm.Positive | spm.Bounded | spm.Free
DATES = "pulse_time", "second_pulse_time", "season_peak"
OF_AGES = "t0", "cv_age"
# Every parameter, and the greatest value that makes sense for it.
_GREATEST = {"cv_Linf": 1.0, "cv_K": 1.0, "season_amplitude": 1.0, "cv_age": 1.0} | dict.fromkeys(
    [
        *("Linf", "K", "Z", "L50", "L95_less_L50", "pulse_width", "second_pulse_size"),
        *(*DATES, "year_classes", "t0"),
    ],
    np.inf,
)
_MAY_BE_ZERO = "cv_K", "cv_age", "season_amplitude", "second_pulse_size", "year_classes"


class Knowledge:
    """Fixed values, marks, and growth that was seen in single fish. Times are in years.

    Attributes:
        params: The numbers and marks as they were given.
        starts: Each number, or the start of its mark.
        fixed: The numbers alone.
    """

    def __init__(
        self,
        params: Mapping[str, float | Mark] | None = None,
        tags: spm.Increments | None = None,
        ages: np.ndarray | None = None,
    ) -> None:
        if not (params is None or isinstance(params, Mapping)):
            raise TypeError(f"params must be a dict such as {{'Linf': 80}}, not {params!r}.")
        self.params = dict(params or {})
        self.starts = {name: _checked(name, value) for name, value in self.params.items()}
        self.fixed = {n: v for n, v in self.starts.items() if not isinstance(self.params[n], Mark)}
        for name in self.params.keys() & OF_AGES if ages is None else ():
            raise ValueError(f"Lengths alone say nothing of {name}. Leave it out, or pass ages.")
        self._curves = []
        if tags is not None:
            rows = np.array([tags.first, tags.elapsed, tags.last])
            self._curves.append(_SeenGrowth(rows[:, ~np.isnan(rows).any(0)], any_origin=False))
        if ages is not None:
            self._curves.append(_SeenGrowth(np.vstack([0 * ages[0], ages]), any_origin=True))

    @property
    def sets_the_pace(self) -> bool:
        """Whether anything but moving modes tells K. Z does, since lengths show Z over K."""
        return bool(self._curves) or self.informs("K") or self.informs("Z")

    @property
    def describes_pulses(self) -> bool:
        return self.sets_the_pace and any("pulse" in n and self.starts[n] for n in self.params)

    def informs(self, name: str) -> bool:
        """Whether more than a start is given for a parameter."""
        is_bounded = isinstance(self.params.get(name), spm.Bounded)
        return name in self.fixed or self.has_prior(name) or is_bounded

    def has_prior(self, name: str) -> bool:
        return getattr(self.params.get(name), "prior", None) is not None

    def parts(self, seasons: bool | None, pulses: int | None) -> tuple[bool | None, int | None]:
        """`seasons` and `pulses`, as far as they follow from the parameters that are given."""
        if pulses not in (None, 1, 2):
            raise ValueError(f"pulses must be 1, 2 or None, not {pulses!r}.")

        def has(size: str, date: str, asked: bool | None) -> bool | None:
            if not self.params.keys() & {size, date}:
                return asked
            implied = self.fixed.get(size) != 0
            if asked not in (None, implied):
                raise ValueError(f"{size} or {date} in params contradicts seasons= or pulses=.")
            return implied

        two = has("second_pulse_size", "second_pulse_time", None if pulses is None else pulses == 2)
        return has("season_amplitude", "season_peak", seasons), None if two is None else 1 + two

    def check_unit(self, longest: float) -> None:
        for name, least, most in ("Linf", 0.4, 5), ("L50", 0, 1):
            if name in self.starts and not least < self.starts[name] / longest < most:
                raise ValueError(
                    f"{name} = {self.starts[name]:g} does not suit fish that reach about "
                    f"{longest:.3g}. Give it in the unit of the data."
                )

    def marks(self, among: Collection[str]) -> dict[str, Mark]:
        return {n: v for n, v in self.params.items() if n in among and isinstance(v, Mark)}

    def bounds(self, name: str, lower: float, upper: float) -> tuple[float, float]:
        """The search's own bounds for a mark, widened to hold its start and cut to its bounds."""
        start, mark = self.starts[name], self.params[name]
        if name in DATES:
            lower, upper = start - 0.5, start + 0.5
        else:
            lower, upper = min(lower, start / 2), max(upper, min(2 * start, _GREATEST[name]))
        return max(lower, getattr(mark, "lo", lower)), min(upper, getattr(mark, "hi", upper))

    def prior_residual(self, name: str, lower: float, upper: float) -> Callable[[float], float]:
        """The signed root of a prior's deviance, from a table, since JAX is slow on one number."""
        grid = (np.linspace if name in DATES else np.geomspace)(lower, upper, 4001)
        prior: Any = self.marks([name])[name].prior
        density = np.asarray(jax.vmap(prior)(grid), float).ravel()
        density = np.where(np.isfinite(density), density, -1e12)
        roots = np.sign(grid - grid[density.argmax()]) * np.sqrt(2 * (density.max() - density))
        return lambda value: float(np.interp(value, grid, roots))

    def residuals(self, p: Values) -> np.ndarray:
        """Of the tags and ages."""
        return np.concatenate([[], *(each.residuals(p) for each in self._curves)])


class _SeenGrowth:
    """Tags, or ages counted from length 0, against the curve of the average fish.

    That leaves out the gear and the differences between fish. It is only to lead the search to the
    right modes, so all these fish together weigh no more than 30 would.
    """

    def __init__(self, rows: np.ndarray, any_origin: bool) -> None:
        first, elapsed, last = rows
        spaced = np.argsort(first + last)[:: -(-len(last) // 300)]
        self._first, self._elapsed, self._last = first[spaced], elapsed[spaced], last[spaced]
        self._any_origin = any_origin
        curves = [
            {"Linf": Linf, "K": K}
            for Linf in last.max() * np.geomspace(0.7, 3, 25)
            for K in np.geomspace(0.01, 20, 50)
        ]
        sd = max(min(np.mean(self._misfit(p) ** 2) for p in curves) ** 0.5, 0.02 * last.max())
        self._scale = sd * max(len(spaced) / 30, 1) ** 0.5

    def residuals(self, p: Values) -> np.ndarray:
        return self._misfit(p) / self._scale

    def _misfit(self, p: Values) -> np.ndarray:
        to_grow = (p["Linf"] - self._first) * np.exp(-p["K"] * self._elapsed)
        if self._any_origin:  # Another t0 multiplies what is still to grow.
            to_grow *= to_grow @ (p["Linf"] - self._last) / (to_grow @ to_grow + 1e-300)
        return self._last - p["Linf"] + to_grow


def _checked(name: str, value: object) -> float:
    if name not in _GREATEST:
        raise ValueError(f"params: {unknown_name('parameter', name, _GREATEST)}")
    start = np.asarray(value.start if isinstance(value, Mark) else value)
    if start.dtype.kind not in "fiu" or start.ndim or not np.isfinite(start):
        raise ValueError(f"{name} must be one number, or a mark of one number, not {value!r}.")
    if name == "year_classes" and value != 0:
        raise ValueError("year_classes can only be fixed at 0, for year classes that are equal.")
    is_zero = name in _MAY_BE_ZERO and value == 0
    if not (name in (*DATES, "t0") or is_zero or 0 < start <= _GREATEST[name]):
        limit = " share of at most 1" if _GREATEST[name] == 1 else " number"
        raise ValueError(f"{name} must be a positive{limit}, not {start:g}.")
    return float(start)
