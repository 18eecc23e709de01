"""Runs a fitted model forward, over the uncertainty of its estimates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from spmjax._checks import checked_count
from spmjax._errors import ModelError, unknown_name
from spmjax._inference.arguments import for_experiment
from spmjax._inference.uncertainty.wald import Wald
from spmjax._language.dependencies import dependencies
from spmjax._language.fluctuation import fluctuating
from spmjax._language.parameters import Params, flatten, updated
from spmjax._results.solution import Solution
from spmjax._schemes.environment import is_stochastic
from spmjax._solving.ensemble import ensemble
from spmjax._solving.randomness import typed_key
from spmjax._solving.schedule import checked_times


def forecast(
    wald: Wald,
    fitted: Params,
    ts: ArrayLike | Sequence[float],
    scenario: Params,
    draws: int,
    key: jax.Array | None,
    experiment: str | None,
    options: dict[str, Any],
) -> Solution:
    """Each member first repeats the fitted past up to `ts[0]`, and goes on from there."""
    experiments, ts = wald.problem.experiments, checked_times(ts)
    name = chosen_experiment(experiments, experiment)
    model, times = experiments[name].model.as_written(), experiments[name].times
    key = typed_key(jax.random.key(0) if key is None else key, "predict")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    count = checked_count("draws", draws, 2)
    rows = parameter_draws(wald, rng, count)
    fitted = for_experiment(fitted, name, experiments)
    rows = flatten(for_experiment(updated({}, rows), name, experiments))
    whole = experiments[name].params(wald.best.u[experiments[name].columns])
    read = dependencies(experiments[name].model, whole).parameters
    for each in flatten(scenario):
        if not _is_among(each, read):
            hint = unknown_name("parameter", each, read)
            raise ModelError(f"The scenario changes {each!r}, which the model never reads. {hint}")

    def run(changes: Params, ts: ArrayLike | Sequence[float], **more: Any) -> Solution:
        kept = lambda name: _is_among(name, read) and not _is_among(name, flatten(changes))
        params, vary = updated(fitted, changes), {n: v for n, v in rows.items() if kept(n)}
        scheme = options.get("scheme")
        if fluctuating(params) or (scheme and is_stochastic(scheme)):
            more["key"] = key
        return ensemble(model, params, ts, vary, members=count, **options | more)

    if times is None or "start" in options or ts[0] == times[0]:
        return run(scenario, ts)
    if ts[0] < times[0]:
        raise ValueError(
            f"The fitted run begins at t = {times[0]:g}, so it cannot be given at t = {ts[0]:g}. "
            "Times are those of the data, and do not count from their end."
        )
    past = run({}, [times[0], ts[0]], save="last", checkpoint=None)
    return run(scenario, ts, start=replace(past, varied={}))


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
