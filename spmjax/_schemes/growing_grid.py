"""Division into halves under exponential growth, with no numerical diffusion."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from spmjax._checks import checked_count
from spmjax._language.context import Context
from spmjax._language.discontinuities.breaks import all_breaks
from spmjax._language.model import Model
from spmjax._language.system import Sample, System, Values
from spmjax._numerics.arrays import Array, pytree, smaller
from spmjax._numerics.decay import expected_events, share_lived
from spmjax._numerics.trees import advanced
from spmjax._results.distribution import Cells, Distribution, Known, ShownInBins
from spmjax._results.status import Status, flag
from spmjax._schemes.base import STEP_SLACK, Advance, Dynamics, Scheme, State
from spmjax._schemes.initial.density import initial_numbers

# An axis that starts at zero is followed down to its upper bound halved this often, and once more
# for each doubling of the cells beyond 32, so that refining shows whether that is far enough.
_HALVINGS = 14
# Any other axis is followed down to its lower bound, if that is within this many halvings.
_MOST_HALVINGS = 40
# The bins in which a density is reported: enough for a smooth plot.
_DENSITY_BINS = 200


@dataclass(frozen=True)
class GrowingGrid(Scheme):
    """A geometric grid that grows with the cells, for growth proportional to size.

    Its edges follow the characteristics x' = k x, and there is a whole number of cells to each
    doubling. Halving maps each cell exactly onto another and nobody crosses an edge, so nothing is
    smeared. A population that never settles to a stable distribution keeps oscillating for ever.
    It takes populations with one axis whose only flow is `Division` into halves; mortality and
    the factor of growth may depend on time and the environment.

    Args:
        cells: Cells in each doubling of size.
    """

    cells: int = 64

    order: ClassVar[int] = 2
    positive: ClassVar[bool] = True
    can_repeat_steps: ClassVar[bool] = True
    supports: ClassVar[frozenset[str]] = frozenset({"one axis", "Division"})

    def __post_init__(self) -> None:
        object.__setattr__(self, "cells", checked_count("cells", self.cells, 2))

    def refined(self) -> GrowingGrid:
        return GrowingGrid(2 * self.cells)

    def _refusal(self, model: Model) -> str | None:
        for flow in model.records:
            if flow.is_division and (flow.fraction != 0.5 or flow.target != flow.source):
                return "division other than into halves within one population"
        if any(lower < 0 for p in model.populations.values() for lower, _ in p.bounds.values()):
            return "negative sizes"
        return super()._refusal(model)

    def _bind(self, system: System) -> Dynamics:
        return _GrowingDynamics(system, self.cells)


class _Culture(NamedTuple):
    numbers: Float[jax.Array, " cells"]
    # How far the grid has grown, in cells. At 1 everybody moves up a cell.
    phase: Float[jax.Array, ""]


@pytree
class _GrownCells(ShownInBins, Cells):
    """Reports its density in fixed, even bins, which are easier to plot than growing ones."""

    shown: Known

    def shown_edges(self) -> Sequence[Array]:
        return (self.shown.array,)

    def sample(self) -> Sample:
        return Cells.centres(self), self.numbers


class _Grid:
    """The growing grid of one population."""

    def __init__(self, system: System, name: str, cells: int) -> None:
        ((axis, (lower, upper)),) = system.model.populations[name].bounds.items()
        self._system, self._name, self._cells, self._upper = system, name, cells, upper
        halvings = _HALVINGS + max(math.log2(cells / 32), 0)
        if lower > 0:
            halvings = min(math.log2(upper / lower), _MOST_HALVINGS)
        count = math.ceil(cells * halvings) + 1
        self._exponents = np.arange(-count, 1, dtype=system.dtype)
        self._lower = lower
        self._shown = Known(np.linspace(lower, upper, _DENSITY_BINS + 1, dtype=system.dtype))
        self._breaks = jnp.sort(jnp.array(all_breaks(system, name, axis), system.dtype))

    def edges(self, phase: Array | float) -> jax.Array:
        return self._upper * jnp.exp2((self._exponents + phase) / self._cells)

    def start(self, c: Context) -> _Culture:
        edges = jnp.maximum(self.edges(0).at[0].set(self._lower), self._lower)
        numbers = initial_numbers(self._system, self._name, [edges], c)
        return _Culture(numbers, jnp.zeros((), edges.dtype))

    def averaged(self, rate: Callable[..., Array], phase: Array, c: Context) -> jax.Array:
        """The mean of `rate(x, c)` over each cell's part within the axis, split at breaks."""
        edges = self.edges(phase)[None]
        high = jnp.minimum(edges[:, 1:], self._upper)
        low = jnp.minimum(edges[:, :-1], high * (1 - 1e-4 / self._cells))
        knots = jnp.concatenate([low, jnp.clip(self._breaks[:, None], low, high), high])
        shares = jnp.diff(knots, axis=0) / (high - low)
        middles = jnp.where(shares > 0, knots[1:] + knots[:-1], low + high) / 2
        middles = jnp.maximum(middles, self._lower)
        # An infinite rate is made finite, with a cap that is above any integral's weight too.
        return jnp.sum(smaller(1e30, rate((middles,), c)) * shares, 0)

    def inside(self, culture: _Culture) -> jax.Array:
        """The numbers without the part of the last cell that has passed the upper bound."""
        return culture.numbers.at[-1].multiply(1 - culture.phase)

    def distribution(self, culture: _Culture) -> Distribution:
        edges = jnp.minimum(self.edges(culture.phase), self._upper)
        return _GrownCells(self.inside(culture), (edges,), self._shown)

    def pace(self, c: Context) -> tuple[jax.Array, jax.Array]:
        """Cells crossed per unit of time, and whether growth fails to be k x with k >= 0."""
        x = np.linspace(self._lower, self._upper, 34, dtype=self._system.dtype)[1:-1]
        factors = jnp.asarray(self._system.growth(self._name, (x,), c)[0] / x)
        uneven = (jnp.ptp(factors) > 1e-5 * jnp.abs(factors[0])) | (factors[0] < 0)
        return factors[0] * (self._cells / math.log(2)), uneven

    def advanced(self, culture: _Culture, dt: Array, c: Context) -> tuple[_Culture, jax.Array]:
        """The culture after a step, and the number that has moved off the grid."""
        system, (numbers, phase) = self._system, culture
        travel = dt * self.pace(c)[0]
        expected = lambda method, key: expected_events(
            self.averaged(functools.partial(method, key), phase + travel / 2, c), dt / 2
        )
        flows = system.flows_from(self._name)
        divisions = [expected(system.rate, flow) for flow in flows]
        z = expected(system.mortality, self._name) + sum(divisions)
        lived = share_lived(z)
        young = lived * sum(flow.copies * each for flow, each in zip(flows, divisions, strict=True))
        survivors = lambda present: present - smaller(1, z * lived) * present
        # As in FiniteVolume, the daughters of the first half take part in the whole step.
        early = self._halved(young * numbers)
        middle = survivors(numbers + early)
        numbers = survivors(middle) + self._halved(young * (early + middle))
        passed = phase + travel >= 1
        gone = jnp.where(passed, numbers[-1], 0)
        numbers = jnp.where(passed, jnp.pad(numbers[:-1], (1, 0)), numbers)
        return _Culture(numbers, phase + travel - passed), gone

    def _halved(self, mothers: jax.Array) -> jax.Array:
        cells = min(self._cells, len(mothers) - 1)
        return jnp.pad(mothers[cells:], (0, cells)).at[0].add(mothers[:cells].sum())


class _GrowingDynamics(Dynamics):
    def __init__(self, system: System, cells: int) -> None:
        self.system = system
        self._grids = {name: _Grid(system, name, cells) for name in system.model.populations}

    def start(self, t: jax.Array) -> State:
        env, c = self.system.start(t)
        cultures = {name: grid.start(c) for name, grid in self._grids.items()}
        return self.first_state(t, env, self._integrals(t, env, cultures), cultures)

    def distributions(self, state: State) -> dict[str, Distribution]:
        return {name: each.distribution(state.inner[name]) for name, each in self._grids.items()}

    def stable_step(self, state: State) -> Array:
        paces = [each.pace(self.system.at(state))[0] for each in self._grids.values()]
        return 1 / jnp.max(jnp.abs(jnp.stack(paces)))

    def faults(self, state: State) -> dict[str, Array]:
        return {
            f"GrowingGrid needs growth proportional to size, which that of {name!r} is not. "
            "Use scheme=FiniteVolume(200).": grid.pace(self.system.at(state))[1]
            for name, grid in self._grids.items()
        }

    def stepping(self, dt: jax.Array) -> Advance:
        def advance(state: State) -> tuple[State, Array]:
            c = self.system.at(self._moved(state, dt / 2, self.system.at(state)))
            paces, uneven = zip(*(each.pace(c) for each in self._grids.values()), strict=True)
            too_long = dt * jnp.max(jnp.stack(paces)) > STEP_SLACK
            bits = flag(Status.COURANT, too_long) | flag(Status.GROWTH, jnp.stack(uneven).any())
            return self._moved(state, dt, c), bits

        return advance

    def _moved(self, state: State, dt: Array, c: Context) -> State:
        cultures, lost = {}, dict(state.lost)
        for name, grid in self._grids.items():
            old = state.inner[name]
            new, gone = grid.advanced(old, dt, c)
            # The last cell's share that has passed the bound, at its number in mid-step.
            ending = jnp.where(gone > 0, gone, new.numbers[-1])
            passing = jnp.where(gone > 0, 1, new.phase) - old.phase
            lost[name] += passing * (old.numbers[-1] + ending) / 2
            lost[name] += jnp.where(gone > 0, new.phase * new.numbers[-1], 0)
            cultures[name] = new
        t, env = state.t + dt, advanced(state.env, self.system.env_rates(c), dt)
        integrals = self._integrals(t, env, cultures)
        return state.replace(t=t, env=env, integrals=integrals, lost=lost, inner=cultures)

    def _integrals(self, t: Array, env: Values, cultures: dict[str, _Culture]) -> Values:
        def measure(name: str, c: Context) -> Array:
            population = self.system.model.integrals[name].population
            grid, culture = self._grids[population], cultures[population]
            weight = functools.partial(self.system.weight, name)
            return jnp.sum(grid.averaged(weight, culture.phase, c) * grid.inside(culture))

        return self.system.integrals(t, env, measure)
