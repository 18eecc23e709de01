"""What all kinds of data need in order to be bound to a model: options, populations and times."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from spmjax._checks import checked_floats
from spmjax._data.histograms import Histograms
from spmjax._data.series import Series
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.likelihoods import Likelihood
from spmjax._inference.observations.base import Observation, Option, for_samples
from spmjax._inference.parameters.marks import Bounded, Free, Mark, Positive
from spmjax._inference.parameters.trees import with_starts
from spmjax._language.context import Context
from spmjax._language.fluctuation import Path, fluctuating
from spmjax._language.model import Model
from spmjax._language.parameters import Params, as_arrays, replaced
from spmjax._language.system import System


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """An option that is estimated, as `f(c)` or `f(x, c)`."""

    name: str

    def __call__(self, *arguments: Context) -> jax.Array:
        return arguments[-1].p[self.name]


class Binder:
    """Checks the options of one experiment's data, and collects the marks among them.

    Attributes:
        marks: By the name that each is given among the parameters, such as "noise_counts".
    """

    def __init__(self, model: Model, params: Params) -> None:
        self.model, self.params = model, params
        self.marks: dict[str, Mark] = {}

    @functools.cached_property
    def system(self) -> System:
        """The model at the marks' starts. Random years have no span yet, so one stands for all."""
        starts = as_arrays(with_starts(self.params))
        one_year = lambda each: jax.tree.map(lambda v: np.asarray(v)[None], each.example)
        paths = {
            n: Path(one_year(v), np.zeros(()), v.every) for n, v in fluctuating(starts).items()
        }
        return System(self.model, replaced(starts, paths))

    def option(
        self, given: object, kind: str, label: str, columns: tuple[int, ...] = ()
    ) -> Option | None:
        """Numbers, a mark or a function, as a field of an `Observation`.

        A mark may have the shape of `columns`.
        """
        if isinstance(given, Mark):
            is_plain = isinstance(given, Positive | Bounded | Free)
            if not is_plain or np.shape(given.start) not in ((), columns):
                each = f", or have the shape {columns} of the columns" * bool(columns)
                raise ValueError(
                    f"A mark for {kind} must be one number{each}. Otherwise use a function."
                )
            name = f"{kind}_{label}".replace(".", "_")
            while name in self.marks:
                name += "'"
            self.marks[name], given = given, _Parameter(name)
        if given is None or callable(given):
            return None if given is None else jax.tree_util.Partial(given)
        values = checked_floats(kind, given)
        if not np.all(np.isfinite(values) & (values > 0 if kind == "noise" else values >= 0)):
            raise ValueError(f"{kind} must be positive and finite, not {values}.")
        return values

    def scatter(
        self,
        data: Histograms | Series,
        values: np.ndarray,
        used: np.ndarray,
        likelihood: Likelihood,
        label: str,
    ) -> dict[str, object]:
        """The likelihood, effort and noise, as fields. `used` has a flag for each sample."""
        noise, first = data.noise, likelihood.first_noise(values)
        if first is None and noise is not None:
            raise ValueError(
                f"The {data.likelihood} likelihood has no noise to set. For individuals that were "
                "sampled in groups, pass clusters. For counts that scatter bin by bin, use "
                "'dirichlet-multinomial' or 'negative-binomial'."
            )
        if noise is None:
            noise = 1.0 if first is None else Positive(first)
        rows, columns = len(used), used.shape[1:]
        effort = self.option(data.effort, "effort", label, columns)
        if isinstance(effort, np.ndarray):
            shapes = used.shape, columns, (rows, *(1 for _ in columns))
            if effort.shape not in ((), *shapes):
                each = f"have one of the shapes {shapes}" * bool(columns)
                raise ValueError(
                    f"effort must be one number, or {each or f'one for each of {rows} samples'}."
                )
            effort = np.broadcast_to(effort, used.shape)[used]
        noise = self.option(noise, "noise", label, columns)
        return {"likelihood": likelihood, "effort": effort, "noise": noise}


def named_likelihood(name: str, allowed: Mapping[str, Likelihood]) -> Likelihood:
    if name not in allowed:
        raise ValueError(unknown_name("likelihood", name, allowed))
    return allowed[name]


def sampled_population(model: Model, name: object, kind: str) -> str:
    """The population that is named, or else the only one that has an axis."""
    structured = [name for name, population in model.populations.items() if population.axes]
    if name is None:
        structured = [k for k in structured if model.populations[k].continuous] or structured
    if name is None and len(structured) != 1:
        raise ModelError(
            f"{kind} need one population with an axis, and the model has {structured or 'none'}"
            ". Name it with population=, or fit totals as a Series."
        )
    if name is not None and name not in structured:
        raise ModelError(f"{kind}: {unknown_name('population', name, structured)}")
    return structured[0] if name is None else str(name)


def scheduled(
    model: Model, observations: Sequence[Observation], t0: float | None, dtype: np.dtype
) -> tuple[np.ndarray | None, list[Observation]]:
    """The start and every time at which the model is read, and observations with their `rows`."""
    given = {each: getattr(each.source.data, "times", None) for each in observations}
    timed = {each: times for each, times in given.items() if times is not None and each.needs_solve}
    if not timed:
        return None, list(observations)
    observed = np.concatenate(list(timed.values()))
    earlier = np.concatenate([each.earlier_times() for each in timed])
    ends = np.array([_start(observed, earlier, t0), observed.max()])
    # So short that nothing else happens in it, but longer than the rounding of a time.
    instant = max(1e-7 * (np.ptp(ends) or 1), 8 * float(np.finfo(dtype).eps) * np.abs(ends).max())
    read = {each: times - instant * each.precedes_pulse(model) for each, times in timed.items()}
    times = np.unique(np.concatenate([ends, np.maximum(earlier, ends[0]), *read.values()]))
    rows = lambda o: for_samples(np.searchsorted(times, read[o]), o.source.used).astype(np.int32)
    return times, [dataclasses.replace(o, rows=rows(o)) if o in read else o for o in observations]


def _start(observed: np.ndarray, earlier: np.ndarray, t0: float | None) -> float:
    first, last = observed.min(), observed.max()
    if t0 is None:
        calendar = first >= 1000 and first > 5 * (last - first)
        return float(earlier.min(initial=first)) if calendar or first < 0 else 0.0
    if not -np.inf < t0 <= first:
        raise ValueError(f"t0 = {t0:g} must not be later than the first sample, at {first:g}.")
    return t0
