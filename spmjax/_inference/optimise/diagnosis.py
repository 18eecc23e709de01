"""Tells a search that failed by the model's fault from one that only did not converge."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from spmjax._errors import SolverError
from spmjax._inference.optimise.trust_region import SearchResult
from spmjax._inference.problem import Problem
from spmjax._language.system import System
from spmjax._numerics.arrays import mesh
from spmjax._results.status import FATAL, explain
from spmjax._results.text import shown


def check_solvable(search: SearchResult) -> None:
    problem = search.evaluation.problem
    if search.unsolvable is not None and (rate := _undefined_rate(problem, search.unsolvable)):
        values = problem.unknowns.values(search.unsolvable)
        names = [name for name, _, _ in problem.unknowns.plain_blocks()][:8]
        at = ", ".join(f"{name} = {shown(values[name], 3)}" for name in names)
        raise SolverError(
            f"The fit cannot go on: {rate}{f' for {at}' * bool(at)}. Write the rate so that it is "
            "defined there, move the bound of the axis, or limit the parameter with Bounded."
        )
    if not search.evaluation.ok:
        cause = explain(search.evaluation.status & FATAL) or (
            "the likelihood or its gradient is NaN or infinite. Check the priors, and that no rate "
            "takes a root, power or logarithm of zero in a way that depends on an unknown"
        )
        raise SolverError(f"The fit cannot begin from these starts: {cause}.")


def _undefined_rate(problem: Problem, u: np.ndarray) -> str | None:
    """Which rate is NaN at the start of a run for the coordinates `u`, and where; else None."""
    for experiment in problem.experiments.values():
        system = System(experiment.model, experiment.params(u[experiment.columns]))
        t = jnp.asarray(0 if experiment.times is None else experiment.times[0], system.dtype)
        c = system.context(t, system.start(t)[0], dict.fromkeys(system.model.integrals, 1 + 0 * t))
        for name, population in system.model.populations.items():
            if not population.axes or not np.isfinite([*population.bounds.values()]).all():
                continue
            lines = [jnp.linspace(*bounds, 33) for bounds in population.continuous.values()]
            lines += [jnp.arange(count, dtype=system.dtype) for count in population.class_shape]
            for label, rate in system.vital_rates(name, mesh(lines), c).items():
                undefined = np.broadcast_to(np.isnan(rate), list(map(len, lines)))
                for index in np.argwhere(undefined)[:1]:
                    places = zip(population.bounds, lines, index, strict=True)
                    where = " and ".join(f"{axis} {line[k]:g}" for axis, line, k in places)
                    return f"the {label} is NaN at {where}"
    return None
