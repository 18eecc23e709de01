"""Runs a fitted model forward, over the uncertainty of its estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name, warn
from spmjax._inference.arguments import Start, for_experiment
from spmjax._inference.uncertainty.wald import Wald
from spmjax._language.dependencies import dependencies
from spmjax._language.fluctuation import fluctuating
from spmjax._language.forcing import Forcing
from spmjax._language.parameters import Params, as_mapping, flatten, updated
from spmjax._results.solution import Solution
from spmjax._schemes.environment import is_stochastic
from spmjax._solving.ensemble import ensemble
from spmjax._solving.randomness import typed_key
from spmjax._solving.schedule import checked_times


def forecast(
    wald: Wald,
    fitted: Params,
    t0: Start,
    ts: ArrayLike | Sequence[float],
    scenario: Params | Callable[[Params], Params],
    draws: int,
    key: jax.Array | None,
    experiment: str | None,
    options: dict[str, Any],
) -> Solution:
    """Each member first repeats the fitted past up to `ts[0]`, and goes on from there."""
    experiments, ts = wald.problem.experiments, checked_times(ts)
    name = chosen_experiment(experiments, experiment)
    model, times = experiments[name].model.as_written(), experiments[name].times
    t0 = t0.get(name) if isinstance(t0, Mapping) else t0
    t0 = t0 if times is None else times[0]  # Data in closed form need no run, but may have a t0.
    key = typed_key(jax.random.key(0) if key is None else key, "predict")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    count = checked_count("draws", draws, 2)
    rows = parameter_draws(wald, rng, count)
    fitted = for_experiment(fitted, name, experiments)
    rows = flatten(for_experiment(updated({}, rows), name, experiments))
    whole = experiments[name].params(wald.best.u[experiments[name].columns])
    read = dependencies(experiments[name].model, whole).parameters
    own = flatten(options.pop("vary", None) or {})
    if callable(scenario):
        shared, own = {}, _by_member(scenario, fitted, rows, count) | own
    else:
        shared = flatten(as_mapping(scenario))
    for each in shared | own:
        if not _is_among(each, read):
            hint = unknown_name("parameter", each, read)
            raise ModelError(f"The scenario changes {each!r}, which the model never reads. {hint}")
    shared, own = _with_drivers(flatten(fitted), shared, own, read, ts)

    def run(shared: Params, own: Params, ts: ArrayLike | Sequence[float], **more: Any) -> Solution:
        kept = lambda name: _is_among(name, read) and not _is_among(name, [*shared, *own])
        params, vary = updated(fitted, shared), {n: v for n, v in rows.items() if kept(n)}
        scheme = options.get("scheme")
        if fluctuating(params) or (scheme and is_stochastic(scheme)):
            more["key"] = key
        return ensemble(model, params, ts, {**vary, **own}, members=count, **options | more)

    if t0 is None or "start" in options or ts[0] == t0:
        return run(shared, own, ts)
    if ts[0] < t0:
        raise ValueError(
            f"The fitted run begins at t = {t0:g}, so it cannot be given at t = {ts[0]:g}. "
            "Times are those of the data, and do not count from their end."
        )
    past = run({}, {}, [t0, ts[0]], save="last", checkpoint=None)
    return run(shared, own, ts, start=replace(past, varied={}))


def _by_member(
    scenario: Callable[[Params], Params], fitted: Params, rows: Params, count: int
) -> dict[str, Any]:
    """What a scenario makes of each member's own parameters."""
    members = (jax.tree.map(lambda row, k=k: row[k], rows) for k in range(count))
    changes = [scenario(updated(fitted, member)) for member in members]
    if not isinstance(changes[0], Mapping):
        raise TypeError("A scenario must return a dict, as in lambda p: {'F': p['F'] / 2}.")
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(flatten, changes))


def _with_drivers(
    fitted: Params, shared: Params, own: Params, read: Iterable[str], ts: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scenario, with a function that is constant wherever a number stands for one."""
    shared, own = dict(shared), dict(own)
    constant = lambda value: Forcing(np.arange(2), np.full(2, value))
    for name, was in fitted.items():
        if name in own and callable(was) and isinstance(own[name], np.ndarray | jax.Array | list):
            own[name] = jax.tree.map(lambda *rows: np.stack(rows), *map(constant, own[name]))
            shared[name] = constant(0)
        elif name in shared and callable(was) and not callable(shared[name]):
            if np.ndim(shared[name]):
                raise ValueError(f"Give {name!r} as one number, or as Forcing(times, values).")
            shared[name] = constant(shared[name])
        elif _has_ended(was, ts) and name not in shared | own and _is_among(name, read):
            # A run would blame the unit of time, which the fit has shown to be right.
            shared[name] = constant(was.values[-1])
            warn(
                f"The Forcing {name!r} ends at t = {was.times[-1]:g}, so the forecast keeps its "
                f"last value, {was.values[-1]:g}. Give its future in params, as a number or a "
                "Forcing."
            )
    return shared, own


def _has_ended(driver: object, ts: Any) -> bool:
    if not isinstance(driver, Forcing):
        return False
    return bool(np.ptp(driver.values) and driver.times[-1] <= ts[0] < ts[-1])


def _is_among(name: str, others: Iterable[str]) -> bool:
    """Whether a dotted name is one of the others, or a part of one."""
    return any(f"{name}.".startswith(f"{each}.") for each in others)


def chosen_experiment(experiments: Mapping[str, object], name: str | None) -> str:
    if name is None and len(experiments) > 1:
        raise ValueError(f"Name one of the experiments {list(experiments)} as experiment=.")
    if name is not None and name not in experiments:
        raise ValueError(unknown_name("experiment", name, experiments))
    return next(iter(experiments)) if name is None else name


def parameter_draws(wald: Wald, rng: np.random.Generator, count: int) -> dict[str, Any]:
    unknowns, laplace = wald.problem.unknowns, wald.laplace
    if laplace is None or not laplace.components:
        values = list(map(unknowns.values, wald.draws(rng, count + 1)[1][:count]))
    else:
        xs, changes = zip(*laplace.draws(rng, count), strict=True)
        z = np.linalg.solve(wald.root, np.transpose(changes)).T * wald.determined
        us = wald.coordinates(z @ wald.widening * wald.determined)
        values = [unknowns.values(u) | laplace.values(x) for u, x in zip(us, xs, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *values)
