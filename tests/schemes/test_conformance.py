"""What every scheme owes on every model that it claims."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import observed_order
from schemes.conformance_cases import CASES, USUAL

import spmjax as spm

SCHEMES = {
    "finite-volume": spm.FiniteVolume,
    "cohort": lambda cells: spm.Cohort(),
    "growing-grid": lambda cells: spm.GrowingGrid(cells // 4),
    "upwind": spm.Upwind,
    "lax-wendroff": spm.LaxWendroff,
    "box": spm.Box,
    "characteristics": spm.Characteristics,
}
VARIANTS = {
    "upwind-extrapolated": functools.partial(spm.Upwind, extrapolated=True),
    "box-extrapolated": functools.partial(spm.Box, extrapolated=True),
    "finite-volume-limited": functools.partial(spm.FiniteVolume, limiter=True),
    "finite-volume-implicit": functools.partial(spm.FiniteVolume, implicit=True),
    "characteristics-rk-agn": functools.partial(
        spm.Characteristics, method="runge-kutta", nodes="aggregation"
    ),
}
# Compiling derivatives is most of the cost, so only these are among the quick tests.
DIFFERENTIATED = {"finite-volume": "maturation", "cohort": "crowded_growth"}
# These take long to compile, so they are slow tests and the variants leave them out.
COSTLY = {"pulses", "encounters"}
LENGTHY = {"two_axes", "unbounded_age"}
CLASSICAL = "upwind", "lax-wendroff", "box", "characteristics"
TS = np.array([0, 0.25, 1])
BINS = np.concatenate([[-np.inf], np.linspace(0.03, 0.97, 40), [np.inf]])

quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def scheme_for(name, case):
    return (SCHEMES | VARIANTS)[name](CASES[case].cells)


def is_quick(name, case):
    is_hard = name in CLASSICAL and case in ("maturation", "crowded_growth")
    return name in SCHEMES and case not in COSTLY | LENGTHY and not is_hard


def every_pair(quick=is_quick):
    """Each scheme with each model that it claims."""
    pairs = [
        pytest.param(name, case, marks=[] if quick(name, case) else [pytest.mark.slow])
        for name in SCHEMES | VARIANTS
        for case in CASES
        if scheme_for(name, case).handles(CASES[case].model)
        if name in SCHEMES or case not in COSTLY
    ]
    return pytest.mark.parametrize(("name", "case"), pairs)


def solved(name, case, halvings, changes):
    scheme, model = scheme_for(name, case), CASES[case].model
    dt = 0.5 / CASES[case].cells if hasattr(scheme, "cells") else 1 / 16
    for _ in range(halvings):
        scheme, dt = scheme.refined(), dt / 2
    solution = spm.solve(model, USUAL | changes, TS, scheme, dt)
    return solution, jnp.stack(
        [solution.integrals[k] for k in model.integrals if k in solution.integrals]
    )


@functools.cache
def runner(name, case, halvings):
    """One compiled run, which all the checks on values share."""

    @quick_jit
    def run(params):
        solution, integrals = solved(name, case, halvings, params)
        found = {"integrals": integrals, "ok": solution.ok}
        if not halvings:
            found["counts"] = solution.counts("all", BINS)
            found["total"], found["lost"] = solution.total("all"), solution.lost["all"]
        return found

    usual = USUAL | CASES[case].params
    return lambda **changes: jax.device_get(run(usual | changes))


@functools.cache
def closed_form(case):
    """The integrals over time, and their derivatives in each parameter."""
    exact = lambda params: jnp.stack(CASES[case].exact(params, TS))
    return jax.device_get(quick_jit(lambda p: (exact(p), jax.jacfwd(exact)(p)))(CASES[case].params))


def relative_error(found, exact):
    return np.max(np.abs(found - exact).max(-1) / np.abs(exact).max(-1))


@every_pair()
def test_the_observed_order_is_the_declared_one(name, case):
    declared, spec = scheme_for(name, case).order, CASES[case]
    # At a break the error depends on where in a cell or cohort it falls, so take many places.
    changes = (
        [{"size": size} for size in np.linspace(0.41, 0.6, 12)] if case == "maturation" else [{}]
    )

    def error(halvings, change):
        exact = np.stack(spec.exact(spec.params | change, TS))
        return relative_error(runner(name, case, halvings)(**change)["integrals"], exact)

    errors = [np.mean([error(halvings, change) for change in changes]) for halvings in (0, 1)]
    # Implicit transport is of third order in the cells, and that shows on coarse grids.
    if spec.smooth and name != "finite-volume-implicit":
        assert observed_order(errors) == pytest.approx(declared, abs=0.25)
    else:
        assert observed_order(errors) > min(declared, 2) - 0.25


@pytest.mark.slow
@pytest.mark.parametrize("name", ["finite-volume", "cohort", "upwind", "lax-wendroff", "box"])
def test_convergence_where_growth_itself_jumps(name):
    # Characteristics is first order at best here, and warns of it.
    case = CASES["maturation"]
    exact = np.stack(case.exact(case.params | {"slow": 2.0}, TS))
    runs = [runner(name, "maturation", halvings)(slow=2.0) for halvings in (0, 1)]
    errors = [relative_error(run["integrals"], exact) for run in runs]
    assert observed_order(errors) > min(scheme_for(name, "maturation").order, 2) - 0.25


@every_pair()
def test_every_individual_is_accounted_for(name, case):
    run = runner(name, case, 0)(rough=1.0, **CASES[case].quiet)
    # The first step is left out: in it the box scheme lets in the flux of the initial density.
    start, end = (run["total"] + run["lost"] - CASES[case].inflow * TS)[1:]
    assert end == pytest.approx(start, rel=1e-10)
    np.testing.assert_allclose(run["counts"].sum(-1), run["total"], rtol=1e-10)


@every_pair()
def test_a_rough_start_runs_and_stays_positive_where_claimed(name, case):
    run = runner(name, case, 0)(rough=1.0)
    assert run["ok"]
    assert run["counts"].min() >= 0 or not scheme_for(name, case).positive


@every_pair(quick=lambda name, case: case == DIFFERENTIATED.get(name))
def test_vmap_equals_a_loop_and_both_modes_give_the_true_derivative(name, case):
    params, (_, slopes) = CASES[case].params, closed_form(case)
    first = next(iter(params))
    # A first-order scheme needs a far finer grid to meet the same tolerance.
    halvings = 6 if scheme_for(name, case).order == 1 else 0
    if (name, case) == ("cohort", "maturation"):  # So does its derivative in the place of a break.
        halvings = 3
    final = lambda p: solved(name, case, halvings, p)[1][-1, -1]
    others = params | {first: 0.97 * params[first]}
    members = {key: np.array([params[key], others[key]]) for key in params}
    along_first = {key: float(key == first) for key in params}

    values, forward = quick_jit(jax.vmap(lambda p: jax.jvp(final, (p,), (along_first,))))(members)
    looped = [
        runner(name, case, halvings)(**each)["integrals"][-1, -1] for each in (params, others)
    ]
    np.testing.assert_allclose(values, looped, rtol=1e-10)

    reverse = quick_jit(jax.grad(final))(params)
    assert reverse[first] == pytest.approx(np.asarray(forward)[0], rel=1e-9)
    for key in params:
        assert reverse[key] == pytest.approx(slopes[key][-1, -1], rel=5e-3)


@pytest.mark.parametrize("name", SCHEMES | VARIANTS)
def test_a_refusal_names_a_scheme_that_fits(name):
    refused = [case for case in CASES if not scheme_for(name, case).handles(CASES[case].model)]
    assert refused
    for case in refused:
        scheme = scheme_for(name, case)
        with pytest.raises(spm.ModelError, match=f"{type(scheme).__name__} cannot") as error:
            spm.solve(CASES[case].model, USUAL | CASES[case].params, TS, scheme)
        suggested = re.search(r"scheme=(\w+)", str(error.value))[1]
        assert getattr(spm, suggested)().handles(CASES[case].model)
