"""The likelihood of a census, given each individual's first size.

A marked individual dies, or survives and has the density of its last size. Its offspring are a
Poisson count. Recruits are a Poisson process in size, whose intensity is summed over the parents
of their year. For an integral projection model these are the usual regressions (Ellner, Childs
and Rees 2016), but the parts may share parameters, and any flow may come between the censuses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from spmjax._errors import ModelError
from spmjax._inference.generator import Generator
from spmjax._inference.observations.base import Option, Remark, Solves, option
from spmjax._inference.observations.records.base import Blocks, ObservedRecords
from spmjax._inference.observations.records.kernels import negligible, normal_density
from spmjax._inference.observations.records.period import Group, Period
from spmjax._inference.observations.records.schedule import Instant
from spmjax._language.context import Context, NotConstant
from spmjax._numerics.arrays import larger, pytree, ratio, rounding, static
from spmjax._tracing import compiled

T = TypeVar("T")


@pytree
class Recruits:
    """The recruits of a census, and who may have been their parents.

    Attributes:
        rows: A mask of them among the records.
        parents: For each group, of one time and class, sizes that stand for all its marked
            individuals, of which there are `numbers`.
        group: Each record's index among those groups.
        mean: Their mean size.
        counted: Whether their number is part of the likelihood, or only their sizes.
        pooled: Whether all marked rows bear an equal share of the number expected. Robust errors
            would otherwise take the differences between parents for scatter in the data.
    """

    rows: np.ndarray
    blocks: Blocks
    parents: np.ndarray
    numbers: np.ndarray
    group: np.ndarray
    mean: np.ndarray
    counted: bool = static()
    pooled: bool = static()


@pytree
class ObservedCensus(ObservedRecords):
    """Its `first` holds the marked individuals' sizes, in turn, where a record is a recruit's.

    Attributes:
        fates: 1, 0, or NaN where that is not known.
        offspring: Their numbers, with NaN for a gap.
        times: Of the first census, if they were given.
        instants: The pulses of one period, which has the given `length`.
        scatters: Whether last sizes have an error or a noise.
    """

    fates: np.ndarray
    offspring: np.ndarray | None
    establishment: Option | None
    times: np.ndarray | None
    recruits: Recruits | None
    instants: tuple[Instant, ...] = static()
    length: float = static()
    scatters: bool = static()

    kind: ClassVar[str] = "census"

    @property
    def always_robust(self) -> bool:  # type: ignore[override]
        """Counts of offspring nearly always scatter more than Poisson's do."""
        return self.offspring is not None

    def read_options(self, run: Solves, c: Context) -> list[object]:
        return [super().read_options(run, c), self._establishment(c)]

    def times_followed(self) -> np.ndarray:
        return (
            np.zeros(0) if self.times is None else np.append(self.times, self.times + self.length)
        )

    def check(self, run: Solves) -> None:
        if self.feedback:
            return
        for size in self.first[np.isnan(_alive(self, run))][:1]:
            raise ModelError(
                f"At the {self.axis_name} {size:g} the rates of {self.population!r} are NaN, or "
                "the shares of its pulses are negative or add up to more than 1. Pulses of one "
                "instant all read the state before it, so a Jump beside a Removal takes only the "
                "share that survives."
            )

    def remarks(self, mean: np.ndarray, noise: np.ndarray) -> Iterator[Remark]:
        yield from super().remarks(mean, noise)
        new = np.zeros(len(mean), bool) if self.recruits is None else self.recruits.rows
        if self.offspring is None:
            # A parent's cost includes the recruits expected of it, which may be many.
            many = self.recruits is not None and self.recruits.counted and new.mean() > 0.5
            yield from () if many else self.ruled_out(mean)
        elif gaps := np.sum(np.isnan(self.offspring) & ~new):
            yield Remark(
                f"Census: {gaps} individuals have no number of offspring, which is taken as not "
                "known. If they had none, give them 0."
            )

    def picture(self, expected: np.ndarray) -> dict[str, object]:
        new = False if self.recruits is None else self.recruits.rows
        return super().picture(expected) | {"first": np.where(new, np.nan, self.first)}

    def moments(self, run: Solves) -> tuple[jax.Array, jax.Array]:
        own = self.on_device(run)

        def of_group(period: Period, group: Group, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            sizes, numbers = period.points(group)
            mean = numbers @ sizes / numbers.sum()
            squares = (sizes - mean) ** 2 + own._scatter(sizes, run.context()) ** 2
            return mean, numbers @ squares / numbers.sum()

        marked = lambda period, group, young, row: of_group(period, group, row)
        return own._each(run, marked, of_group)

    def drawn(self, run: Solves, rng: Generator) -> dict[str, jax.Array]:
        """New fates for the same individuals, and new sizes for as many recruits."""
        own, c = self.refined().refined().on_device(run), run.context()
        uniform = rng.random((len(self.first), 3)).astype(run.system.dtype)

        def size(period: Period, group: Group, row: jax.Array) -> jax.Array:
            sizes, numbers, widths = group.sizes, group.numbers, jnp.zeros_like(group.sizes)
            if group.densities:
                y, cells = period.nodes(group.density, group.near, own.reach)
                sizes, widths = jnp.append(sizes, y), jnp.append(widths, cells)
                numbers = jnp.append(numbers, cells * group.density(y))
            through = jnp.cumsum(numbers)
            k = jnp.searchsorted(through[:-1], uniform[row, 0] * through[-1])
            return sizes[k] + (uniform[row, 1] - 0.5) * widths[k]

        def marked(period: Period, group: Group, _: Group | None, row: jax.Array) -> jax.Array:
            return jnp.stack(
                [size(period, group, row), uniform[row, 2] < group.alive, group.births]
            )

        recruit = lambda *arguments: jnp.array([0, 1, 0]) + size(*arguments) * np.array([1, 0, 0])
        sizes, alive, births = own._each(run, marked, recruit).T
        unmeasured = jnp.isnan(own.values) & (own.fates != 0)
        sizes = rng.normal(sizes, own._scatter(sizes, c))
        found = {
            "last": jnp.where(unmeasured | (alive == 0), np.nan, sizes),
            "survived": alive + 0 * own.fates,
        }
        if own.offspring is not None:
            found["offspring"] = rng.poisson(births / own._establishment(c)) + 0 * own.offspring
        return self._in_columns(found)

    def _mean(self, run: Solves) -> jax.Array:
        own, c = self.on_device(run), run.context()
        log = lambda chance: jnp.log(chance + negligible(chance.dtype))
        measured = ~jnp.isnan(own.values)
        last = jnp.where(measured, own.values, own.first)

        def marked(period: Period, group: Group, young: Group | None, row: jax.Array) -> tuple:
            seen, unit = own._seen(period, group, last[row], c)
            fate = jnp.where(own.fates[row] == 0, group.dead, larger(group.alive, 0))
            cost = -log(jnp.where(measured[row], seen, fate)) + measured[row] * jnp.log(unit)
            # Shares that add up to more than 1 have made `alive` NaN, which must spread.
            cost = jnp.where(jnp.isnan(own.fates[row]), 0, cost) + 0 * group.alive
            if own.offspring is not None:
                mean, count = (
                    group.births / own._establishment(c),
                    jnp.nan_to_num(own.offspring[row]),
                )
                poisson = mean - count * log(mean) + gammaln(count + 1)
                cost += jnp.where(jnp.isnan(own.offspring[row]), 0, poisson)
            return cost, jnp.zeros_like(cost) if young is None else young.alive

        def recruit(period: Period, young: Group, row: jax.Array) -> tuple:
            assert own.recruits is not None
            seen, unit = own._seen(period, young, last[row], c)
            cost = jnp.log(unit) - log(seen if own.recruits.counted else ratio(seen, young.alive))
            return cost, jnp.zeros_like(cost)

        costs, expected = own._each(run, marked, recruit, near=last)
        if own.recruits is not None and own.recruits.pooled:
            parents = ~own.recruits.rows
            expected = parents * expected.sum() / parents.sum()
        return costs + expected

    def _each(
        self,
        run: Solves,
        marked: Callable[[Period, Group, Group | None, jax.Array], T],
        recruit: Callable[[Period, Group, jax.Array], T],
        near: jax.Array | None = None,
    ) -> T:
        """For each record, one of the two functions of what is expected at the next census.

        A narrow kernel is sought `near` the given sizes, or else the first ones.
        """
        guesses = self.first if near is None else near
        (sizes, shares), recruits = self.true_sizes(run, self.first), self.recruits
        none = sizes[0, :0]
        nobody = None if recruits is None else Group.at(none, none, jnp.asarray(recruits.mean))

        def of_marked(row: jax.Array, leader: jax.Array) -> T:
            period = self._period(run, row, leader)
            start = Group.at(sizes[row], jnp.asarray(shares), guesses[row])
            young = nobody if recruits and recruits.counted else None
            return marked(period, *period.passed(start, young), row)

        def of_recruit(row: jax.Array, leader: jax.Array) -> T:
            assert recruits is not None
            period, group = self._period(run, leader, leader), recruits.group[leader]
            parents = self.true_sizes(run, recruits.parents[group])[0]
            numbers = recruits.numbers[group][:, None] * shares
            start = Group.at(parents.ravel(), numbers.ravel(), parents.mean())
            young = period.passed(start, nobody)[1]
            assert young is not None
            return recruit(period, young, row)

        try:
            found = self.blocks.map(of_marked)
            if recruits is None:
                return found
            arrived = recruits.blocks.map(of_recruit)
        except NotConstant:
            raise ModelError(
                f"The rates of {self.population!r} read the time, the environment or an integral, "
                "so a Census needs times=. It can read integrals only if the model changes by "
                "nothing but the pulses of one instant in each period. Otherwise put what was "
                "measured in params, as a Forcing."
            ) from None
        merged = lambda new, old: jnp.where(recruits.rows, new.T, old.T).T
        return jax.tree.map(merged, arrived, found)

    def _period(self, run: Solves, row: jax.Array, leader: jax.Array) -> Period:
        integrals = None
        if self.feedback:
            assert run.solution is not None and self.rows is not None
            integrals = {name: v[self.rows[leader]] for name, v in run.solution.integrals.items()}
        time = lambda since: None if self.times is None else self.times[leader] + since
        return Period(
            run.system,
            self.population,
            self.instants,
            self.length,
            lambda since: Context(run.params, time(since), None, integrals),
            {k: each[row] for k, each in self.states.items()},
            jnp.asarray(self.reach),
            self.resolution,
            counts_births=self.offspring is not None,
        )

    def _seen(
        self, period: Period, group: Group, size: jax.Array, c: Context
    ) -> tuple[jax.Array, jax.Array]:
        """The number that are measured at `size`, as a multiple of one in the unit returned."""
        if self.scatters:
            blurred = lambda y: normal_density(size, y, self._scatter(y, c))
            seen = group.numbers @ blurred(group.sizes)
            if group.densities:
                both = lambda y: group.density(y) * blurred(y)
                y, widths = period.nodes(both, size, 4 * self._scatter(size, c))
                seen += widths @ both(y)
            return seen * period.reach, period.reach
        if not group.densities:  # The model leaves sizes no freedom, so they say nothing.
            return larger(group.alive, 0), jnp.ones_like(size)
        # Whoever has exactly a size that the model gives to many is one of those.
        exact = group.numbers @ (jnp.abs(group.sizes - size) <= rounding(size))
        is_exact = exact > 1e-5 * group.alive
        seen = jnp.where(is_exact, exact, group.density(size[None])[0] * period.reach)
        return seen, jnp.where(is_exact, 1, period.reach)

    def _scatter(self, sizes: jax.Array, c: Context) -> jax.Array:
        if not self.scatters:
            return jnp.zeros_like(sizes)
        # The floor lets the search settle on sizes that have no scatter at all.
        variance = option(self.noise, None, c, "noise") ** 2 + (1e-3 * self.reach) ** 2
        return jnp.sqrt(variance + self.error_at(sizes, c) ** 2).astype(sizes.dtype)

    def _establishment(self, c: Context) -> jax.Array | np.ndarray | float:
        given = self.establishment
        return 1.0 if given is None else option(given, None, c, "establishment")


@compiled
def _alive(census: ObservedCensus, run: Solves) -> jax.Array:
    """Each individual's chance to survive, which is NaN where the model is impossible."""
    marked = lambda period, group, young, row: group.alive
    return census.on_device(run)._each(run, marked, lambda period, young, row: young.alive)
