"""Integrates u' = f(t, u) so accurately that the derivatives of its end can be trusted too.

A step extrapolates linearly implicit Euler steps of several lengths (Deuflhard 1985, SIAM Review
27, 505), so no rate is too stiff. Its order does not depend on the matrix in those steps, which
therefore needs no derivative. Switches in f are held on their branches, and a step ends wherever
one is thrown. The loops have no fixed length, so only forward derivatives pass through them.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from spmjax._numerics.arrays import Flag, Scalar, Vector, product, ratio
from spmjax._numerics.implicit import factored
from spmjax._numerics.trees import tree_where

T = TypeVar("T")
A = TypeVar("A")
R = TypeVar("R")
_known = jax.lax.stop_gradient


class Slope(NamedTuple):
    """What f gives on some branches.

    Attributes:
        change: u'.
        gaps: For each switch, a number that is positive while its branch is right.
        decay: The rates at which the last entries of u decay. Only for the entries before those
            is the Jacobian formed.
    """

    change: Vector
    gaps: Vector
    decay: Vector


Field = Callable[[Scalar, Vector, jax.Array], Slope]


class Control(NamedTuple):
    """How steps are chosen.

    Attributes:
        tolerance: The error of a step, relative to the `sizes` of its entries.
        sizes: The scale of each entry of a state.
        floors: The least of those scales.
        span: The time beside which a step counts as short.
        longest: The longest step.
        most_steps: When to give up.
    """

    tolerance: float
    sizes: Callable[[Vector], Vector]
    floors: Vector
    span: Scalar
    longest: Scalar
    most_steps: int


class _Progress(NamedTuple):
    t: Scalar
    u: Vector
    branches: jax.Array
    probe: Vector  # A small disturbance. Without it, steps would grow long wherever u is at rest.
    peaks: Vector
    stride: Scalar
    on_switch: Flag
    tries: jax.Array
    done: Flag


def integrate(
    field: Field, u: Vector, branches: jax.Array, start: Scalar, end: Scalar, control: Control
) -> Vector:
    """The state at `end`, or NaN if it cannot be reached."""
    program, shapes = jax.make_jaxpr(field, return_shape=True)(start, u, branches)
    bound = lambda held: (
        lambda *at: jax.tree.unflatten(
            jax.tree.structure(shapes), jax.core.eval_jaxpr(program.jaxpr, held, *at)
        )
    )
    live, known, eps = bound(program.consts), bound(_known(program.consts)), np.finfo(u.dtype).eps
    span, longest, floors = _known((control.span, control.longest, control.floors))
    # Newton's step onto a switch from this near leaves an error below the tolerance.
    near, shortest = 0.1 * control.tolerance**0.5 * span, float(eps) ** 0.8 * span
    order = int(np.clip(-0.7 * math.log10(control.tolerance), 4, 6))

    def advance(now: _Progress) -> _Progress:
        t, u, branches = now[:3]
        arrives = _known(end - t) <= 1.01 * now.stride
        h, thrown, on_switch = jnp.where(arrives, end - t, now.stride), branches & False, now.done
        if len(branches):
            gaps, wait = _next_switches(live, t, u, branches, near)
            first = jnp.argmin(wait)
            meets = _known((wait[first] < h) & (t + wait[first] < end - near))
            h, arrives = jnp.where(meets, wait[first], h), arrives & ~meets
            # A second step of Newton's method gives the second derivatives.
            on_switch = meets & (abs(h) <= near)
            thrown = on_switch & now.on_switch & (np.arange(len(branches)) == first)
        scales = control.sizes(_known(u)) + floors + float(eps) ** 0.4 * now.peaks
        change, moved, errors = _step(live, known, now, h, scales, control.sizes, order)
        scales = _known(jnp.maximum(scales, control.sizes(u + change)))
        size = jnp.max(ratio(abs(now.probe + moved), scales), initial=1)
        error = jnp.max(ratio(abs(errors[0]) + abs(errors[1]) / (100 * size), scales))
        error = jnp.where(jnp.isfinite(jnp.sum(errors[0])), error / control.tolerance, np.inf)
        length = _known(abs(h))
        accepted = (error <= 1) | ((length <= shortest) & (error < np.inf))
        stride = length * jnp.clip(0.8 * error ** (-1 / order), 0.1, 5)
        stride = jnp.where(accepted & (length < now.stride), now.stride, stride)
        if len(branches):
            after = known(*_known((t + h, u + change)), branches).gaps
            share = jnp.min(jnp.where(after < 0, jnp.clip(ratio(gaps, gaps - after), 0, 1), 1))
            overshoots = accepted & ~on_switch & ((1 - share) * length > near)
            stride = jnp.where(overshoots, jnp.maximum(0.98 * share, 0.1) * length, stride)
            accepted &= ~overshoots
        later = t + h, u + change, branches ^ thrown, now.probe + moved
        peaks = jnp.where(accepted, jnp.maximum(now.peaks, scales), now.peaks)
        count = jnp.where((length <= shortest) & (error == np.inf), control.most_steps, now.tries)
        stride = jnp.clip(stride, 0.99 * shortest, longest)
        rest = peaks, stride, on_switch & ~thrown.any(), count + 1, accepted & arrives
        return _Progress._make([*tree_where(accepted, later, tuple(now[:4])), *rest])

    wave = np.cos(7 * np.arange(len(u)) / len(u)).astype(u.dtype)
    probe, no = _known((abs(u) + floors) * wave), jnp.array(False)
    first = _Progress(start, u, branches, probe, 0 * probe, longest, no, jnp.zeros((), int), no)
    going = lambda now: ~now.done & (now.tries < control.most_steps)
    last = jax.lax.while_loop(going, advance, first)
    return last.u * jnp.where(last.done, 1, np.nan).astype(u.dtype)


def _next_switches(
    field: Field, t: Scalar, u: Vector, branches: jax.Array, near: Scalar
) -> tuple[Vector, Vector]:
    """The gaps, and the time in which each would close; 0 for one that has jumped past."""
    along = jnp.ones_like(t), field(t, u, branches).change
    gaps, slopes = jax.jvp(lambda t, u: field(t, u, branches).gaps, (t, u), along)
    jumped = gaps < -2 * near * abs(slopes)
    closing = (slopes < 0) & ~jumped & jnp.isfinite(gaps + slopes)
    wait = jnp.where(closing, gaps, 0) / jnp.where(closing, -slopes, 1)
    return _known(gaps), jnp.where(closing | jumped, wait, np.inf)


def _step(
    live: Field,
    known: Field,
    now: _Progress,
    h: Scalar,
    scales: Vector,
    sizes: Callable[[Vector], Vector],
    order: int,
) -> tuple[Vector, Vector, tuple[Vector, Vector]]:
    """The changes in the state and in the probe, and the error of each."""
    t, u, branches, probe = now[:4]
    here = lambda y: known(_known(t), y, branches)
    slope, linear = jax.linearize(here, _known(u))
    dense = len(u) - len(slope.decay)
    jacobian = jax.vmap(lambda v: linear(v).change[:dense], 0, 1)(np.eye(dense, len(u), 0, u.dtype))
    # In these units, rounding in large entries cannot reach those that are only a trace.
    scales = scales + _known(abs(h)) * sizes(slope.change)
    scales = jnp.where(scales > 0, scales, jnp.min(scales, where=scales > 0, initial=1))[:dense]
    jacobian = jnp.nan_to_num(jacobian * scales[None] / scales[:, None], posinf=0, neginf=0)

    def column(_: None, count: jax.Array) -> tuple[None, tuple[Vector, Vector]]:
        short = h / count.astype(u.dtype)
        matrix = np.eye(dense, dtype=u.dtype) - _known(short) * jacobian
        inverse = factored(matrix) if dense else None

        def damped(change: Vector) -> Vector:
            head, tail = change[:dense], change[dense:] / (1 + _known(short) * slope.decay)
            if inverse is not None:
                head = scales * inverse.of(functools.partial(product, matrix), head / scales)
            return jnp.concatenate([head, tail])

        def euler(k: jax.Array, sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            when, y = t + k.astype(u.dtype) * short, u + sums[0]
            rates = lambda y: known(_known(when), y, branches).change
            turning = _known(short) * jax.jvp(rates, (_known(y),), (probe + sums[1],))[1]
            change = short * live(when, y, branches).change
            return sums[0] + damped(change), sums[1] + damped(jnp.nan_to_num(turning))

        return None, jax.lax.fori_loop(0 * count, count, euler, (jnp.zeros_like(u),) * 2)

    counts = np.arange(1, order + 1, dtype=np.int32)
    changes, moves = jax.lax.scan(column, None, jnp.asarray(counts))[1]
    weights, lower = _weights(counts), np.append(0, _weights(counts[1:]))
    weighed = lambda w, rows: product(w.astype(u.dtype), rows - rows[-1:])
    errors = _known((weighed(weights - lower, changes), weighed(weights - lower, moves)))
    return changes[-1] + weighed(weights, changes), moves[-1] + weighed(weights, moves), errors


def _weights(counts: np.ndarray) -> np.ndarray:
    """Those that take a polynomial in 1 / count to 0."""
    return np.array([math.prod(j / (j - k) for k in counts if k != j) for j in counts.tolist()])


def by_forward_derivatives(function: Callable[[A, T], R]) -> Callable[[A, T], R]:
    """`function(inputs, constants)`, with reverse derivatives made from its whole Jacobian.

    That takes one forward pass for each number in `inputs` that is being differentiated.
    """
    wrapped = jax.custom_jvp(function)

    def rule(primals: tuple, tangents: tuple) -> tuple:
        leaves, structure = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents[0])
        moving = [k for k, each in enumerate(changes) if not isinstance(each, SymbolicZero)]

        def jacobian(inputs: A, constants: T) -> tuple:
            given = jax.tree.leaves(inputs)
            flat, unravel = ravel_pytree([given[k] for k in moving])

            def twice(flat: Vector) -> tuple:
                new = dict(zip(moving, unravel(flat), strict=True))
                every = [new.get(k, leaf) for k, leaf in enumerate(given)]
                return (function(jax.tree.unflatten(structure, every), constants),) * 2

            return jax.jacfwd(twice, has_aux=True)(flat)

        slopes, values = by_forward_derivatives(jacobian)(*primals)
        change = ravel_pytree([changes[k] for k in moving])[0]
        return values, jax.tree.map(lambda each: jnp.sum(each * change, -1), slopes)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
