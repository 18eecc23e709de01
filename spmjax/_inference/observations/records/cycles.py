"""The likelihood of cell cycles, given each cell's size at birth.

A cell that divides at the size s has the density B / g exp(-H), and one that is lost has the
chance exp(-H). If only cells that divided are in the table, each density is divided by the chance
of getting there: of escaping death, and of dividing before the film ends. In a tree that grows at
the rate λ, cycles of the length τ are instead weighted by exp(-λ τ) (Powell 1956).

A duration is the time that growth takes between the two sizes, times the cell's lognormal pace.
Errors of measurement are integrated over, at birth and at division.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp, ndtr

from spmjax._errors import ModelError
from spmjax._inference.generator import Generator
from spmjax._inference.observations.base import Remark, Solves, option
from spmjax._inference.observations.records.base import ObservedRecords, normal_nodes
from spmjax._inference.observations.records.cell_path import CellPath, Progress
from spmjax._language.context import Context, NotConstant
from spmjax._numerics.arrays import larger, pytree, smaller, static
from spmjax._numerics.quadrature import gauss_legendre
from spmjax._tracing import compiled


class _Selection(NamedTuple):
    """What decides whether a cycle is in the table, and how long it takes.

    Attributes:
        scatter: The standard deviation of the logarithm of a cell's pace.
        paces: Nodes of that distribution, which have the weights `shares`.
        growth_rate: That of the tree, or None if it is no tree.
    """

    scatter: jax.Array
    paces: jax.Array
    shares: np.ndarray
    growth_rate: jax.Array | None

    def in_tree(self, age: jax.Array) -> jax.Array | float:
        """The weight of cycles whose growth takes `age` at the average pace."""
        if self.growth_rate is None:
            return 1.0
        return jnp.sum(self.shares * jnp.exp(-self.growth_rate * age[..., None] * self.paces), -1)


@pytree
class ObservedCycles(ObservedRecords):
    """Its values are the sizes at division, and NaN for lost cells.

    Attributes:
        last: The size at which each cell was last seen; any size above its first if it has none.
        divided: Whether it divided there.
        sized: Whether it has a last size. If not, its duration says when it was lost.
        duration: 1 where `timed` is False. None if no cell has one.
        born: The times of birth, if they were given.
        left: The time from each birth to the end of the film, if that limits the table.
        competing: Whether the model's losses may have kept cells out of the table.
        tree: Whether cycles are weighted as in a growing tree.
        unsized: Whether any cell was lost with no last size.
    """

    last: np.ndarray
    divided: np.ndarray
    sized: np.ndarray
    duration: np.ndarray | None
    timed: np.ndarray
    born: np.ndarray | None
    left: np.ndarray | None
    competing: bool = static()
    tree: bool = static()
    unsized: bool = static()

    kind: ClassVar[str] = "cycles"
    # A division rate seldom has just the right shape, and the cells are many.
    always_robust: ClassVar[bool] = True

    def check(self, run: Solves) -> None:
        if self.feedback:
            return
        try:
            starts, speeds = jax.device_get(_ends(self, run))
        except NotConstant:
            raise ModelError(
                f"The rates of {self.population!r} read the time, so Cycles need born=."
            ) from None
        for axis, start in zip(run.model.populations[self.population].bounds, starts, strict=True):
            if np.isnan(start).any():
                raise ModelError(
                    f"Daughters get their {axis!r} from their mother, so their sizes do not say "
                    f"where they start. Give that as states={{{axis!r}: column}}."
                )
        for sizes, speed in zip((self.first, self.last), speeds, strict=True):
            for size in sizes[~(np.asarray(speed) > 0)][:1]:
                raise ModelError(
                    f"A cell has the {self.axis_name} {size:g}, but the model's growth is not "
                    "positive there, so none could pass it. Change the starts or the growth."
                )

    def remarks(self, mean: np.ndarray, noise: np.ndarray) -> Iterator[Remark]:
        yield from super().remarks(mean, noise)
        yield from self.ruled_out(mean)
        if self.feedback:
            yield Remark("Cycles: the environment and the integrals are taken at equilibrium.")
        if self.duration is not None and noise > 1:
            yield Remark(
                f"The durations differ by a factor of about {np.exp(noise):.2g} from the time that "
                "the model's growth takes. Give them in the model's unit, or estimate the growth.",
                is_alarm=True,
            )

    def moments(self, run: Solves) -> tuple[jax.Array, jax.Array]:
        own = self.on_device(run)
        (births, shares), selection = own.true_sizes(run, own.first), own._selection(run)

        def of_cell(row: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
            table = jax.vmap(lambda birth: own._table(run, selection, row, birth))
            ends, _, chances = table(births[row])
            sizes, chances = (ends[:, 1:] + ends[:, :-1]) / 2, shares[:, None] * chances
            mean = jnp.sum(chances * sizes)
            squares = (sizes - mean) ** 2 + own.error_at(sizes, run.context()) ** 2
            return mean, jnp.sum(chances * squares)

        return own.blocks.map(of_cell)

    def drawn(self, run: Solves, rng: Generator) -> dict[str, jax.Array]:
        """New cycles from the same births. A lost cell is lost again, unless it divides sooner."""
        own, c = self.on_device(run), run.context()
        (births, shares), selection = own.true_sizes(run, own.first), own._selection(run)
        uniform = rng.random((len(self.first), 3)).astype(births.dtype)
        deviates, odds = normal_nodes(128, births.dtype)

        def of_cell(row: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
            birth = births[row, jnp.searchsorted(np.cumsum(shares)[:-1], uniform[row, 0])]
            sizes, ages, chances = own._table(run, selection, row, birth)
            size = _quantile(uniform[row, 1], chances, sizes)
            sooner = own.divided[row] | ~own.sized[row] | (size < own.last[row])
            size = jnp.where(sooner, size, own.last[row])
            durations = jnp.interp(size, sizes, ages) * jnp.exp(selection.scatter * deviates)
            weights = odds[1:] + odds[:-1]
            if own.left is not None:
                weights *= (durations[1:] <= own.left[row]) + 1e-12
            if selection.growth_rate is not None:
                weights *= jnp.exp(-selection.growth_rate * durations[1:])
            duration = _quantile(uniform[row, 2], weights, durations)
            return size, duration if own.left is None else smaller(duration, own.left[row]), ~sooner

        sizes, durations, lost = own.blocks.map(of_cell)
        sizes = rng.normal(sizes, own.error_at(sizes, c))
        found = {"division": sizes, "lost": lost}
        if own.duration is not None:
            late = ~own.sized & (durations > own.duration)
            found["division"], found["lost"] = jnp.where(late, np.nan, sizes), lost | late
            found["duration"] = jnp.where(
                own.timed, jnp.where(late, own.duration, durations), np.nan
            )
        return self._in_columns(found)

    def _mean(self, run: Solves) -> jax.Array:
        own = self.on_device(run)
        (births, shares), selection = own.true_sizes(run, own.first), own._selection(run)

        def cost(row: jax.Array, _: jax.Array) -> jax.Array:
            of_birth = lambda birth: own._log_chances(run, selection, row, birth)
            chances, log_ages, by_time = jax.vmap(of_birth)(births[row])
            chances += np.log(shares)[:, None]
            total = chances[0, 0] if own.error is None else logsumexp(chances)
            if own.duration is not None:
                # The sizes say how long growth took, to within the errors of measuring them.
                posterior = jnp.exp(chances - total)
                mean = jnp.sum(posterior * log_ages)
                variance = jnp.sum(posterior * (log_ages - mean) ** 2) + selection.scatter**2
                duration = own.duration[row]
                timing = _log_normal(jnp.log(duration), mean, variance)
                timing -= jnp.where(own.divided[row], jnp.log(duration), 0)
                if selection.growth_rate is not None:
                    timing -= selection.growth_rate * duration
                total += jnp.where(own.timed[row], timing, 0)
            if by_time is not None:
                total = jnp.where(own.sized[row], total, logsumexp(by_time + np.log(shares)))
            return -total

        return own.blocks.map(cost)

    def _log_chances(
        self, run: Solves, selection: _Selection, row: jax.Array, birth: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array | None]:
        """For one true size at birth: the log-density of the record for each true last size, the
        logarithm of the age there, and the log-chance of lasting until its duration undivided.
        """
        path, start = self._path(run, row, birth)
        ends, log_weights = self._true_ends(run.context(), self.last[row], birth)
        at = self._reached(path, start, ends)
        rates = jax.vmap(path.rates)(at)
        speed = rates.x[self.axis]
        # The floor keeps the cost finite where the model lets nobody divide.
        dividing = rates.hazard / speed + 1e-12 / self.reach
        # A lost cell was seen at a given time, so its size and not its duration has the density.
        lasting = jnp.where(self.timed[row], 1 / (speed * at.age), 1)
        chances = log_weights + jnp.log(jnp.where(self.divided[row], dividing, lasting))
        chances, by_time = chances - at.hazard - at.losses, None
        if self.tree:
            chances += jnp.where(self.timed[row], 0, jnp.log(selection.in_tree(at.age)))
        selected = self.competing or self.tree or self.left is not None
        if selected or self.unsized:
            life = path.life(start, self.reach, self.resolution, selection.in_tree)
        if selected:
            recorded = life.change.divided.sum()
            if self.left is not None:
                recorded = selection.shares @ life.by_age(
                    "divided", self.left[row] / selection.paces
                )
            chances -= jnp.log(recorded + 1e-12)
        elif self.unsized and self.duration is not None:
            hazards = life.by_age("hazard", self.duration[row] / selection.paces)
            by_time = logsumexp(np.log(selection.shares) - hazards)
        return chances, jnp.log(at.age), by_time

    def _true_ends(
        self, c: Context, last: jax.Array, birth: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The true sizes that a last size may stand for, and the logarithms of their weights."""
        if self.error is None:
            return last[None], jnp.zeros_like(last)[None]
        error = lambda x: self.error_at(x, c) + 1e-6 * self.reach
        lower = larger(last - 4.5 * error(last), birth)
        width = larger(last + 4.5 * error(last) - lower, error(last))
        nodes, weights = gauss_legendre(14 * self.resolution, last.dtype)
        sizes = lower + width * nodes
        return sizes, jnp.log(width * weights) + _log_normal(last, sizes, error(sizes) ** 2)

    def _reached(self, path: CellPath, start: Progress, ends: jax.Array) -> Progress:
        shares = np.linspace(0, 1, 16 * self.resolution + 1, dtype=ends.dtype)[1:-1]
        birth = start.x[self.axis]
        found = path.through(start, jnp.append(birth + shares * (ends[0] - birth), ends))
        return jax.tree.map(lambda each: each[len(shares) :], found)

    def _table(
        self, run: Solves, selection: _Selection, row: jax.Array, birth: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Sizes and ages along a life, and the chance of a recorded division between each two."""
        path, start = self._path(run, row, birth)
        life = path.life(start, self.reach, 4 * self.resolution, selection.in_tree)
        sizes, ages = life.start.x[self.axis], life.start.age
        chances = life.change.divided[:-1]
        if self.left is not None:
            margins = jnp.log(self.left[row] / (ages + life.change.age / 2))[:-1]
            blur = jnp.hypot(selection.scatter, jnp.diff(ages) / ages[1:] / 12**0.5)
            chances *= ndtr(margins / blur)
        return sizes, ages, chances / chances.sum()

    def _selection(self, run: Solves) -> _Selection:
        dtype = run.system.dtype
        # The floor lets the search settle on durations that have no scatter at all.
        scatter = jnp.hypot(option(self.noise, None, run.context(), "noise"), 1e-3).astype(dtype)
        deviates, shares = normal_nodes(10 * self.resolution, dtype)
        if self.duration is None:
            deviates, shares = np.zeros(1, dtype), np.ones(1, dtype)
        rate = self._growth_rate(run) if self.tree else None
        return _Selection(scatter, jnp.exp(scatter * deviates), shares, rate)

    def _growth_rate(self, run: Solves) -> jax.Array:
        """The λ of a tree, from Euler and Lotka's equation looking back: over the cells that
        divide, the mean of exp(λ τ + L) is the number of daughters.
        """

        def cycle(row: jax.Array, _: jax.Array) -> Progress:
            last = larger(self.last[row], self.first[row])
            return self._reached(*self._path(run, row, self.first[row]), last[None])

        at = self.blocks.map(cycle)
        ages, losses = at.age[:, 0], at.losses[:, 0]
        ages = ages if self.duration is None else jnp.where(self.timed, self.duration, ages)
        flows = run.system.flows_from(self.population)
        target = np.log(max(f.copies for f in flows if f.is_division) * len(ages)).item()

        def newton(rate: jax.Array, _: None) -> tuple[jax.Array, None]:
            excess = logsumexp(rate * ages + losses)
            return rate - (excess - target) / (jnp.exp(rate * ages + losses - excess) @ ages), None

        return jax.lax.scan(newton, jnp.zeros_like(ages[0]), length=8)[0]

    def _path(self, run: Solves, row: jax.Array, birth: jax.Array) -> tuple[CellPath, Progress]:
        system, steady = run.system, run.stable if self.feedback else None
        held = () if steady is None else (steady.env, steady.integrals)  # type: ignore[union-attr]
        time = lambda age: None if self.born is None else self.born[row] + age
        context = lambda age: Context(run.params, time(age), *held)
        path = CellPath(system, self.population, self.axis, context, self.competing)
        return path, path.newborn(birth, {k: each[row] for k, each in self.states.items()})


@compiled
def _ends(cycles: ObservedCycles, run: Solves) -> tuple[tuple, tuple]:
    """Each cell's state at birth, and its growth there and at its last size."""
    own = cycles.on_device(run)

    def of_cell(row: jax.Array) -> tuple[tuple, tuple]:
        path, start = own._path(run, row, own.first[row])
        x = list(start.x)
        x[own.axis] = own.last[row]
        speeds = (path.rates(each).x[own.axis] for each in (start, start._replace(x=tuple(x))))
        return start.x, tuple(speeds)

    return jax.vmap(of_cell)(jnp.arange(len(own.first)))


def _log_normal(y: jax.Array, mean: jax.Array, variance: jax.Array) -> jax.Array:
    return -((y - mean) ** 2 / variance + jnp.log(2 * np.pi * variance)) / 2


def _quantile(share: jax.Array, chances: jax.Array, edges: jax.Array) -> jax.Array:
    below = jnp.cumsum(jnp.pad(chances, (1, 0)))
    return jnp.interp(share * below[-1], below, edges)
