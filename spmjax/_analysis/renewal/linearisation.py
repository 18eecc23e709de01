"""How life histories answer small changes in their conditions, as linear equations in time.

With n(a) the steady density over age, the unknowns are the change in n, and n times the change in
each coordinate. Both move along age, so the discontinuous Galerkin method on the life history's
own panels carries them with no numerical diffusion. At a switch, a change in the age of crossing
acts as a point source.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from spmjax._analysis.eigenvalues import StateSpace
from spmjax._analysis.renewal.birth_states import Routes
from spmjax._analysis.renewal.individual import Individual
from spmjax._analysis.renewal.life_history import NO_SWITCH, NODES, Life, Mesh
from spmjax._numerics.arrays import Array, pytree
from spmjax._numerics.panels import Panel, panel

# The nodes on a panel at each resolution. Eigenvalues count once two in a row agree on them.
_NODES_BY_LEVEL = (8, 12, 16, 24, 32)


class LifeSlopes(NamedTuple):
    """A life's rates, as rows of `Individual.table`, and their derivatives.

    The inputs of a derivative are the coordinates, followed by the conditions.
    """

    life: Life
    used: Int[Array, ""]  # How many panels matter.
    at_switch: Bool[Array, " panels"]  # Whether each ends on a switch.
    birth: Float[Array, "axes conditions"]  # The slopes of the state at birth.
    values: Float[Array, "panels nodes rates"]
    slopes: Float[Array, "panels nodes rates inputs"]
    before: Float[Array, "panels rates"]  # The values on either side of each panel's end.
    after: Float[Array, "panels rates"]
    switch: Float[Array, "panels inputs"]  # The slopes of the gap to the switch there.


def life_slopes(
    newborn: Callable[[jax.Array], tuple[Individual, jax.Array]],
    conditions: jax.Array,
    life: Life,
    mesh: Mesh,
    discount: jax.Array,
) -> LifeSlopes:
    def slopes(function: Callable[..., jax.Array], x: jax.Array, *rest: jax.Array) -> jax.Array:
        at = lambda joint: function(newborn(joint[len(x) :])[0], joint[: len(x)], *rest)
        return jax.jacfwd(at)(jnp.append(x, conditions))

    gap = lambda individual, x, branches, switch: individual.gaps(x, branches)[switch]
    at_ends = jax.vmap(newborn(conditions)[0].table)
    at_nodes = jax.vmap(jax.vmap(lambda *row: slopes(Individual.table, *row), (0, None)))
    # The far tail changes no eigenvalue near the imaginary axis, and its rounding hides others.
    # So a life is cut where less than this share of every output is still to come.
    negligible = 1e-6
    yields = jnp.sum(abs(life.lived(jnp.minimum(discount, 0))[None] * life.rates.outputs), -1)
    ahead = jax.lax.cumsum(yields, 1, reverse=True)
    count = jnp.sum(jnp.any(ahead > negligible * ahead[:, :1], 0))
    whole = life.final_hazard < -np.log(negligible)
    matters = whole | (jnp.arange(len(mesh.switches)) + 1 < count)
    growth, exit, outputs = life.rates
    return LifeSlopes(
        life,
        jnp.where(whole, mesh.used, count),
        matters & (mesh.switches != NO_SWITCH),
        jax.jacfwd(lambda e: newborn(e)[1])(conditions),
        jnp.moveaxis(jnp.concatenate([growth, exit[None], outputs]), 0, -1),
        at_nodes(life.states, mesh.branches),
        at_ends(life.ends, mesh.branches),
        at_ends(life.ends, jnp.roll(mesh.branches, -1, 0)),
        jax.vmap(lambda *row: slopes(gap, *row))(life.ends, mesh.branches, mesh.switches),
    )


@pytree
class LinearisedRenewal(Sequence[StateSpace]):
    """A group's equations at rising resolutions, which are built on the host.

    Each source is a system whose inputs are its rate of entry and the conditions.
    """

    sources: list[LifeSlopes | StateSpace]
    routes: list[Routes]
    entering: Float[Array, " sources"]  # The steady rates.
    inflow: Float[Array, "sources conditions"]  # Its slopes.

    def __len__(self) -> int:
        return len(_NODES_BY_LEVEL)

    def __getitem__(self, level: int) -> StateSpace:  # type: ignore[override]
        (count, conditions), nodes = self.inflow.shape, _NODES_BY_LEVEL[level]
        parts: list[StateSpace] = []
        for each, entering, routes in zip(self.sources, self.entering, self.routes, strict=True):
            a, b, c, d = each if isinstance(each, StateSpace) else _life(each, entering, nodes)
            inputs = np.eye(count + conditions)[[len(parts), *range(count, count + conditions)]]
            outputs = np.vstack([routes.entering, routes.measured])
            parts.append(StateSpace(a, b @ inputs, outputs @ c, outputs @ d @ inputs))
        parts[0].d[:count, count:] += self.inflow
        return StateSpace.connected(parts, count)


class _LifeRows:
    """Builds the rows of one life history, panel by panel.

    A row is a linear form in the states, the rate of entry and the conditions. At each node the
    state holds the coordinates, then the density.

    Attributes:
        rates: The rate of change of each state.
        outputs: The change in each of `Rates.outputs`, summed over the population.
        carried: The state that enters the next panel.
    """

    def __init__(self, birth: Array, entering: float, nodes: int, outputs: int) -> None:
        self.axes, self.states, self._filled = len(birth), nodes * (len(birth) + 1), 0
        self.rates, self.outputs, self.carried = (
            np.zeros((rows, self.states + 1 + birth.shape[1]))
            for rows in (self.states, outputs, self.axes + 1)
        )
        self._conditions = slice(self.states + 1, None)
        self.carried[:-1, self._conditions], self.carried[-1, self.states] = entering * birth, 1
        self._changing = np.zeros_like(self.carried)

    def live(
        self,
        rule: Panel,
        length: Array | float,
        density: Array,
        values: Array,
        slopes: Array,
        leaves: bool = True,
    ) -> None:
        """A panel. Unless anybody `leaves` it, it is one compartment that holds all the rest."""
        axes, nodes, width = self.axes, len(rule.nodes), self.axes + 1
        # By node, the change in n times each of growth, exit and the outputs.
        local = np.concatenate([slopes[..., :axes], values[..., None]], -1)
        driven = density[:, None, None] * slopes[..., axes:]
        sign = np.append(np.ones(axes), -1)[:, None]
        own = sign * local[:, :width]
        own[:, :axes, :axes] -= values[:, axes, None, None] * np.eye(axes)
        own[:, :axes, axes] = 0
        block = slice(self._filled, self._filled + nodes * width)
        advect = np.linalg.inv(rule.stages) / length  # The upwind derivative in age.
        rates = self.rates[block]
        rates += np.kron(advect.sum(1)[:, None], self.carried)
        rates[:, block] += np.einsum("ij,iab->iajb", np.eye(nodes), own).reshape(len(rates), -1)
        rates[:, block] -= leaves * np.kron(advect, np.eye(width))
        rates[:, self._conditions] += np.vstack(list(sign * driven[:, :width]))
        weights = length * rule.weights[:, None, None]
        self.outputs[:, block] += np.hstack(list(weights * local[:, width:]))
        self.outputs[:, self._conditions] += np.sum(weights * driven[:, width:], 0)
        self.carried = np.zeros_like(self.carried)
        self.carried[:, block] = np.kron(rule.end, np.eye(width))
        self._changing, self._filled = self.carried[:, block] @ rates, block.stop

    def cross(self, switch: Array, density: float, before: Array, after: Array | int) -> np.ndarray:
        """Passes a switch, at which the rates jump. It returns the row of the flux through it."""
        axes = self.axes
        normal = switch / (switch[:axes] @ before[:axes])
        delay = -normal[:axes] @ self.carried[:axes]  # In the age of crossing, times n.
        delay[self._conditions] -= density * normal[axes:]
        jump = np.outer(np.nan_to_num(before - after, posinf=0, neginf=0), delay)
        self.carried[:axes] += jump[:axes]
        self.carried[axes] -= jump[axes]
        self.outputs += jump[axes + 1 :]
        # While the delay grows, fewer arrive.
        return self.carried[axes] + normal[:axes] @ self._changing[:axes]

    def disturbed(self) -> np.ndarray:
        """Which columns matter. A coordinate that nothing disturbs, such as age, does not."""
        columns = np.arange(self.rates.shape[1])
        coordinate = columns % (self.axes + 1)
        kept = (coordinate == self.axes) | (columns >= self.states)
        for _ in range(self.axes):
            kept |= np.isin(coordinate, coordinate[: self.states][np.any(self.rates[:, kept], 1)])
        return kept


def _life(each: LifeSlopes, entering: float, nodes: int) -> StateSpace:
    """With `nodes` on each panel."""
    life, count, given = each.life, int(each.used), panel(NODES, float)
    lengths, switches = life.lengths[:count], each.at_switch[:count]
    hazards = np.cumsum(lengths * (life.rates.exit[:count] @ given.weights))
    density = lambda hazard: entering * np.exp(-hazard) if entering else np.zeros_like(hazard)
    # Waves must be resolved on their way to a switch; beyond the last, only their sum matters.
    # Past a cumulative hazard of 12, too few are left for a wave among them to matter.
    ahead = np.cumsum((switches & (hazards < 12))[::-1])[::-1] > 0
    # Switches that coincide leave panels of no length between them.
    real = lengths > 1e3 * np.finfo(lengths.dtype).eps * life.ages[:count, -1]
    # Panels far shorter than the mean life, as near a singularity, are taken to be quasi-steady,
    # since the rounding in their eigenvalues would hide the others.
    instant = lengths < 1e-5 * np.sum(lengths * (np.exp(-life.hazards[:count]) @ given.weights))
    points = np.where(instant, _NODES_BY_LEVEL[0], np.where(ahead, 3 * nodes // 2, nodes)) * real
    # A life that merely fades goes on in a compartment, since an abrupt end would ring.
    fades = not switches[-1]
    cohort = _LifeRows(each.birth, entering, points.sum() + fades, len(life.rates.outputs))
    flux = np.zeros(cohort.rates.shape[1])
    for k in range(count):
        if points[k]:
            rule = panel(int(points[k]), float)
            known = life.hazards[k], each.values[k], each.slopes[k]
            to_nodes = given.interpolation(rule.nodes)
            hazard, here, changes = (np.tensordot(to_nodes, v, 1) for v in known)
            cohort.live(rule, lengths[k], density(hazard), here, changes)
        if switches[k]:
            after = each.after[k] if k + 1 < count else 0
            flux = cohort.cross(each.switch[k], density(hazards[k]), each.before[k], after)
    if fades:
        values, slopes = each.values[count - 1, -1:], each.slopes[count - 1, -1:]
        number = density(hazards[-1:]) / values[:, cohort.axes] if entering else np.zeros(1)
        cohort.live(panel(1, float), 1, number, values, slopes, leaves=False)
    kept = cohort.disturbed()
    outputs = np.vstack([cohort.outputs, np.outer(life.left_by & (not fades), flux)])
    fast = np.repeat(np.append(instant, False), np.append(points, fades) * (cohort.axes + 1))
    rows = kept[: cohort.states]
    return StateSpace.reduced(np.vstack([cohort.rates[rows], outputs])[:, kept], fast[rows])
