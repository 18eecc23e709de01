"""Turns each `Random` and `Fluctuating` of a fit into unknown values with a normal distribution."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from spmjax._errors import ModelError
from spmjax._inference.parameters.marks import Bounded, Free, Mark, Positive, Random, Scaled
from spmjax._inference.parameters.trees import Slot, at_start, map_marks, marks_in
from spmjax._inference.penalties import RandomEffect
from spmjax._language.fluctuation import Fluctuating, Path, fluctuating, interval_of
from spmjax._language.listings import all_values
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, flatten, replaced, updated
from spmjax._language.system import System
from spmjax._solving.randomness import LAGS

# Each value is a column of a dense Jacobian, and choosing an sd factors a matrix of their number.
_MOST_VALUES = 1000


class VarianceMark(NamedTuple):
    """The mark on an effect's `part`, which is "sd" or "correlation"."""

    effect: str
    part: str
    mark: Mark


class Effects(NamedTuple):
    """Random effects by name, and the marks that are chosen between searches by theirs."""

    random: dict[str, RandomEffect]
    marks: dict[str, VarianceMark]


def between_experiments(params: Params, experiments: list[str]) -> tuple[Params, Effects]:
    """`params` with each `Random` replaced by its mean and by an unknown in every experiment."""
    effects, entries = Effects({}, {}), flatten(params)
    for name, mark in marks_in(params).items():
        if not isinstance(mark, Random):
            continue
        members = tuple(f"{each}.{name}" for each in experiments if f"{each}.{name}" not in entries)
        if name not in entries or name.partition(".")[0] in experiments or len(members) < 2:
            raise ModelError(
                f"The Random {name!r} differs between experiments. It needs two or more, given as "
                "a dict of data by name, and must stand among the parameters that they share."
            )
        if f"{name}_sd" in entries:
            raise ModelError(f"'{name}_sd' is the name of the sd of {name!r}. Rename that one.")
        mean, (centre, sd) = mark.mean, (float(_start(v)) for v in (mark.mean, mark.sd))
        own: Mark = Scaled(centre, max(abs(centre), sd))
        if isinstance(mean, Mark) and not isinstance(mean, Free):
            own = dataclasses.replace(mean, prior=None)
        params = updated(params, {name: mean} | dict.fromkeys(members, own))
        around = Slot(name) if isinstance(mean, Mark) else np.array(centre)
        effects.random[name] = RandomEffect(around, sd, 0.0, members, (1,) * len(members))
        if isinstance(mark.sd, Mark):
            effects.marks[f"{name}_sd"] = VarianceMark(name, "sd", mark.sd)
    return params, effects


def with_unknown_paths(
    model: Model, params: Params, times: np.ndarray | None
) -> tuple[Params, dict[str, Mark]]:
    """One experiment's `params` with a path for each `Fluctuating`, and the marks of its slots."""
    marks, paths, found = dict[str, Mark](), {}, fluctuating(params)
    checked = {name: _checked(name, each, times) for name, each in found.items()}
    lagged = _read_with_a_lag(model, params, checked) if checked else ()
    for name, each in checked.items():
        assert times is not None
        first, last = map(int, np.asarray(interval_of(times[[0, -1]], each.every)))
        if name in lagged:
            first, last = first - LAGS * (each.start is None), last + 1
        if each.start is not None:
            first = min(first, each.first)
        if (count := last - first + 1) * np.size(each.mean) > _MOST_VALUES:
            raise ModelError(
                f"{name!r} would have {count * np.size(each.mean)} values to estimate between the "
                f"times {times[0]:g} and {times[-1]:g}, and the limit is {_MOST_VALUES}. Give it "
                "a longer `every`, check that this is in the unit of the data's times, or pass t0."
            )
        scale = max(np.abs(each.mean).max(), np.max(each.sd))
        marks[f"{name}.values"] = Scaled(np.stack([each.mean] * count), float(scale))
        paths[name] = Path(Slot(f"{name}.values"), np.array(float(first)), each.every)
    return replaced(params, paths), marks


def in_time(params: Params, members: Mapping[str, Mapping[str, int]]) -> Effects:
    """Given, by the name of each `Fluctuating`, the names and lengths of its paths."""
    effects, found = Effects({}, {}), fluctuating(params)
    for name, lengths in members.items():
        each = found[name]
        assert isinstance(each, Fluctuating)
        mean, sd, correlation = map(_start, (each.mean, each.sd, each.correlation))
        effects.random[name] = RandomEffect(
            Slot(f"{name}.mean") if isinstance(each.mean, Mark) else mean,
            sd,
            correlation,
            tuple(lengths),
            tuple(lengths.values()),
            np.broadcast_shapes(mean.shape, sd.shape, correlation.shape),
            each.every,
        )
        for part in "sd", "correlation":
            if isinstance(mark := getattr(each, part), Mark):
                effects.marks[f"{name}.{part}"] = VarianceMark(name, part, mark)
    return effects


def _start(part: object) -> np.ndarray:
    return np.asarray(getattr(part, "start", part), float)


def _checked(name: str, given: object, times: np.ndarray | None) -> Fluctuating:
    """With the starts of its marks, and a mean in the shape of one value."""
    if not isinstance(given, Fluctuating):
        raise ModelError(
            f"A fit cannot tell which rows the Resampled {name!r} took. Use Fluctuating to "
            "estimate each interval's value, or a Forcing if the values are known."
        )
    if times is None:
        raise ModelError(
            f"The Fluctuating {name!r} changes in time, but these data have no times, so no run "
            "is made. Give them times, or use Random for what differs between experiments."
        )
    parts = given.mean, given.sd, given.correlation
    if any(isinstance(v, Mark) and not isinstance(v, Positive | Bounded | Free) for v in parts):
        raise ModelError(f"The parts of {name!r} must be numbers, Positive, Bounded or Free.")
    mean, sd, correlation = np.broadcast_arrays(*map(_start, parts))
    if not np.all(sd > 0):
        raise ModelError(f"In a fit the sd of {name!r} must be above 0. Try Positive(start).")
    if not np.all(np.abs(correlation) < 1):
        raise ModelError(f"The correlation of {name!r} must start between -1 and 1, exclusive.")
    return Fluctuating(mean, sd, given.every, correlation, start=given.start)


def _read_with_a_lag(model: Model, params: Params, found: Mapping[str, Fluctuating]) -> set[str]:
    """Those that the model calls with anything but `c.t` itself."""
    probes = {name: _Probe(np.shape(each.mean), []) for name, each in found.items()}
    lagged = set[str]()

    def call(params: Params) -> None:
        now = {id(c.t) for c in all_values(System(model, params))[1]}
        lagged.update(name for name, probe in probes.items() if {*map(id, probe.times)} - now)

    starts = map_marks(lambda _, mark: at_start(mark), replaced(params, probes))
    jax.eval_shape(call, as_arrays(starts))
    return lagged


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Probe:
    """Stands for a path, and lists the `times` that it is called with."""

    shape: tuple[int, ...]
    times: list[ArrayLike]

    def __call__(self, t: ArrayLike) -> jax.Array:
        self.times.append(t)
        return jnp.ones(jnp.shape(t) + self.shape, jnp.result_type(t, 1.0))
