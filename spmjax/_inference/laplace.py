"""The likelihood of the variance components of a fit with random effects.

They are the effects' sds and correlations, and any noise of the data. Around an optimum the
objective f is taken to be quadratic, with the curvature H, and every other unknown is integrated
out (Laplace's approximation). That leaves the cost min f + Σ log sd + log det H / 2, which needs no
solve. It is restricted maximum likelihood (REML; Patterson and Thompson 1971, Biometrika 58:545)
for the linearised model, which does not understate a standard deviation when the values are few.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import scipy

from spmjax._inference.curvature import Curvature
from spmjax._inference.evaluation import Evaluation, Term, prior_cost
from spmjax._inference.parameters.marks import Positive
from spmjax._inference.penalties import RandomEffect
from spmjax._inference.problem import Problem
from spmjax._results.text import element_names

# An sd or a noise this small beside what hides it is as good as zero.
_NEGLIGIBLE = 0.02
_GREATEST_CORRELATION = 0.995


def inverse(information: np.ndarray) -> np.ndarray:
    """A covariance, which is huge along any direction that has no information."""
    size = np.sqrt(np.maximum(np.diag(information), 1e-150))
    units = np.outer(size, size)
    return np.linalg.inv(information / units + 1e-9 * np.eye(len(size))) / units


def _with_noise(term: Term, change: tuple[float, ...]) -> Term:
    """`change` is that of its noise, to first order."""
    expected, size = term.expected.copy(), term.mean.size
    expected[size:] *= np.exp(np.divide(change, expected[size:]))
    return Term(term.experiment, term.observation, expected, term.jacobian)


class Component(NamedTuple):
    """One number among the variance components, and the coordinate x in which it is varied.

    For an sd or a noise, x = log(value² + offset²) / 2. Its likelihood is close to a parabola in
    that, and unlike in the logarithm it does not go flat towards zero.

    Attributes:
        name: The parameter's.
        index: The place in the flattened parameter.
        label: Both together, as tables show them.
        bounds: The values that it may have.
        reach: Those that are tried.
        offset: None if x is the value itself.
    """

    name: str
    index: int  # type: ignore[assignment]
    label: str
    bounds: tuple[float, float]
    reach: tuple[float, float]
    offset: float | None

    def coordinate(self, value: float) -> float:
        return value if self.offset is None else float(np.log(np.hypot(value, self.offset)))

    def value(self, x: float) -> float:
        if self.offset is None:
            return x
        return float(np.sqrt(max(np.exp(2 * x) - self.offset**2, self.reach[0] ** 2 / 4)))


class Laplace:
    """The random effects of a problem, linearised at an optimum for the present variances.

    Attributes:
        components: What can vary. A vector x has a coordinate for each.
        estimate: The present x.
        box: For each coordinate, the least and the greatest that is tried.
    """

    def __init__(self, at: Evaluation) -> None:
        self._at, problem = at, at.problem
        self._unknowns, self._free = problem.unknowns, np.flatnonzero(~at.noises)
        values = problem.unknowns.values(at.u)
        self._series = {
            name: (each.deviations(values), each.design(problem.unknowns, at.u)[self._free])
            for name, each in problem.random.items()
        }
        noisy = [t for t in at.terms if t.jacobian[:, at.noises].any()]
        self._terms = {term: term.jacobian[:, self._free] for term in noisy}
        self._root = Curvature(at).root
        # A difference in one coordinate leaves most terms as they were.
        self._with_noise = functools.lru_cache(64 * len(noisy))(_with_noise)
        plain = problem.unknowns.plain_blocks()
        noises = {name: values[name] for name, _, where in plain if at.noises[where].any()}
        marked = {name: problem.variances[name] for name in problem.variance_marks}
        self._values = {name: np.asarray(v, float) for name, v in {**noises, **marked}.items()}
        self.components = [each for name in self._values for each in self._components(name)]
        now = [self._values[each.name].flat[each.index] for each in self.components]
        self.estimate = np.array(
            [c.coordinate(v) for c, v in zip(self.components, now, strict=True)]
        )
        ends = [[each.coordinate(end) for end in each.reach] for each in self.components]
        self.box = np.reshape(ends, (-1, 2))
        # What does not change with x. A fixed unknown's gradient is balanced by the determinant's.
        _, gradient, curvature = self._changing(dict(problem.random), noisy)
        is_effect = np.isin(self._free, problem.effect_columns)
        self._gradient = is_effect * at.gradient[self._free] - gradient
        # Rounding in that subtraction, or an undetermined unknown, must not leave it singular.
        whole = at.curvature + np.diag(1e-11 * np.diag(at.curvature) + 1e-6 / at.scale**2)
        self._curvature = whole[np.ix_(self._free, self._free)] - curvature

    def values(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter that has a component."""
        values = {name: value.copy() for name, value in self._values.items()}
        for each, coordinate in zip(self.components, x, strict=True):
            values[each.name].flat[each.index] = each.value(coordinate)
        return values

    def applied(self, x: np.ndarray) -> tuple[Problem, np.ndarray]:
        """The problem and its coordinates with these variances."""
        values = self.values(x)
        return replace(self._at.problem, random=self._effects(values)), self._coordinates(values)

    def cost(self, x: np.ndarray) -> float:
        """The negative log-likelihood less a constant, with priors."""
        return self._integrated(x)[0]

    def best(self, *, widely: bool = False) -> np.ndarray:
        """The x of least cost nearby. To look `widely` is first to scan along each coordinate."""
        x = np.clip(self.estimate, *self.box.T)
        for k in range(len(x)) if widely else ():
            tried = np.linspace(self.box[k, 0], self.box[k, 1], 16)
            line = np.where(np.arange(len(x)) == k, tried[:, None], x)
            x = min([x, *line], key=self.cost)
        return self.lowest(x)[0]

    def lowest(self, x: np.ndarray, held: int | None = None) -> tuple[np.ndarray, float]:
        """The nearest minimum and its cost, with one coordinate `held`."""
        free, x, first = np.arange(len(x)) != held, x.copy(), self.cost(x)
        if not free.any():
            return x, first

        def gain(moving: np.ndarray) -> float:
            x[free] = moving
            return self.cost(x) - first

        step = float(np.finfo(self._at.problem.first.dtype).eps) ** 0.4
        options = {"eps": step, "ftol": 1e-7, "gtol": 1e-3}
        found = scipy.optimize.minimize(gain, x[free], bounds=self.box[free], options=options)
        return x, first + gain(found.x)

    def draws(
        self, rng: np.random.Generator, count: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Draws of x by Metropolis's method, each with a normal draw of the change in u.

        The prior is flat in x. In a balanced design that is close to Jeffreys's, which makes the
        draws of a mean or a forecast follow Student's t.
        """
        x, size = self.estimate, len(self.estimate)
        here, steps = self._integrated(x), 1000 * bool(size)
        # No proposal needs to be much longer than 1, however little the data say.
        root = np.linalg.cholesky(np.linalg.inv(self.information + np.eye(size)))
        # On a fine lattice each noise takes few values, whose terms are then computed once.
        spacing, place = np.diag(root) / 4, np.zeros(size)
        for turns in np.diff(np.linspace(0, steps, count + 1).astype(int)):
            for _ in range(turns):
                hop = np.round(2.4 / np.sqrt(size) * root @ rng.standard_normal(size) / spacing)
                trial = self.estimate + spacing * (place + hop)
                if np.all((self.box[:, 0] <= trial) & (trial <= self.box[:, 1])):
                    there = self._integrated(trial)
                    if there[0] - here[0] < rng.exponential():
                        x, here, place = trial, there, place + hop
            _, factor, pull = here
            change, z = np.zeros(len(self._at.u)), rng.standard_normal(len(pull))
            change[self._free] = scipy.linalg.solve_triangular(factor.T, z - pull)
            yield x, change

    @functools.cached_property
    def information(self) -> np.ndarray:
        """The expected information on x: tr(R Eⱼ R Eₖ) / 2.

        The rows B hold the whitened data and effects, in whitened unknowns. R = 1 - BBᵀ leaves
        their residuals, and Eⱼ is the relative change in their precision with coordinate j.
        """
        pairs = lambda parts: np.einsum("jab,kab->jk", parts, parts)
        found = pairs(self._curvature_slopes)
        for rows, changes in self._blocks:
            moved = changes @ rows if changes.shape[-1] > 1 else changes * rows
            found += pairs(changes) - 2 * pairs(moved)
        return found / 2

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """That of the estimate of x."""
        return inverse(self.information)

    @property
    def information_on_values(self) -> np.ndarray:
        pairs = zip(self.components, self.estimate, strict=True)
        slopes = [1 if each.offset is None else each.value(x) / np.exp(2 * x) for each, x in pairs]
        return self.information * np.outer(slopes, slopes)

    def degrees(self, k: int) -> float:
        """How many independent squares a variance rests on, by Satterthwaite's rule."""
        whole = sum(
            changes[k].trace() if changes.shape[-1] > 1 else changes[k].sum()
            for _, changes in self._blocks
        )
        left = whole - self._curvature_slopes[k].trace()
        return max(left**2 / max(2 * self.information[k, k], 1e-300), 1)

    def variance_of_variances(self, contrasts: np.ndarray) -> np.ndarray:
        """How uncertain x leaves the variance of each contrast, by the delta method."""
        slopes = np.sum(contrasts @ self._curvature_slopes * contrasts, -1)
        return np.einsum("jc,jk,kc->c", slopes, self.covariance, slopes)

    @functools.cached_property
    def _blocks(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each effect and noisy term, its rows of B and each E, as a column if diagonal."""
        step, blocks, root = 1e-4, [], self._root[self._free]
        if self._at.problem.first.dtype == np.float32:
            step = 1e-2
        shifted = [self.estimate + step * row for row in np.eye(len(self.estimate))]
        nearby = list(map(self.values, shifted))
        for name, effect in self._at.problem.random.items():
            design = self._series[name][1]
            whitening = effect.whitened(unit := np.eye(design.shape[1]))
            moved = [self._effects(values)[name].whitened(unit) for values in nearby]
            changes = (np.linalg.solve(whitening, moved) - unit) / step
            blocks.append(((root.T @ design @ whitening).T, changes + changes.mT))
        for term, *others in zip(self._terms, *map(self._noisy, nearby), strict=True):
            used = np.flatnonzero(term.precision[: term.mean.size] > 0)
            rows = np.sqrt(term.precision[used, None]) * self._terms[term][used] @ root
            changes = np.log([each.precision[used] / term.precision[used] for each in others])
            blocks.append((rows, changes[..., None] / step))
        return blocks

    @functools.cached_property
    def _curvature_slopes(self) -> np.ndarray:
        """Each BᵀEB, the derivative of the whitened curvature."""
        parts = [rows.T @ (e @ rows if e.shape[-1] > 1 else e * rows) for rows, e in self._blocks]
        return np.sum(parts, axis=0)

    def _integrated(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, the lower Cholesky factor of H, and the gradient divided by that factor."""
        values, problem = self.values(x), self._at.problem
        cost, gradient, curvature = self._changing(self._effects(values), self._noisy(values))
        for name, (_, _, mark) in problem.variance_marks.items():
            if mark.prior is not None:
                cost -= float(np.sum(mark.prior(jax.numpy.asarray(values[name]))))
        if problem.priors and self._terms:
            cost += float(prior_cost(problem.penalties, self._coordinates(values)))
        factor, failed = scipy.linalg.lapack.dpotrf(self._curvature + curvature, lower=True)
        if failed or not np.isfinite(cost):
            return 1e30, factor, gradient
        pull = scipy.linalg.lapack.dtrtrs(factor, self._gradient + gradient, lower=True)[0]
        return float(cost - pull @ pull / 2 + np.log(np.diag(factor)).sum()), factor, pull

    def _changing(
        self, effects: dict[str, RandomEffect], terms: list[Term]
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Their part of the cost, and of its gradient and curvature in all but the noises."""
        cost, gradient, curvature = 0.0, np.zeros(len(self._free)), np.zeros((len(self._free),) * 2)
        for name, effect in effects.items():
            z, slopes = map(effect.whitened, self._series[name])
            cost += z @ z / 2 + np.log(effect.step_sds).sum()
            gradient, curvature = gradient + slopes @ z, curvature + slopes @ slopes.T
        for term, jacobian in zip(terms, self._terms.values(), strict=True):
            cost, gradient = cost + float(term.cost), gradient + term.score @ jacobian
            curvature += jacobian.T @ (term.precision[:, None] * jacobian)
        return cost, gradient, curvature

    def _effects(self, values: dict[str, np.ndarray]) -> dict[str, RandomEffect]:
        effects = dict(self._at.problem.random)
        for name, (effect, part, _) in self._at.problem.variance_marks.items():
            effects[effect] = effects[effect].with_part(part, values[name][()])
        return effects

    def _coordinates(self, values: dict[str, np.ndarray]) -> np.ndarray:
        u = self._at.u.copy()
        for name in values.keys() - self._at.problem.variance_marks.keys():
            transform, where = self._unknowns.numbers(name)
            u[where] = np.where(
                self._at.noises[where], transform.coordinates(values[name]), u[where]
            )
        return u

    def _noisy(self, values: dict[str, np.ndarray]) -> list[Term]:
        """The terms with other noises, each of which is taken as a power of a positive unknown."""
        move = np.zeros(len(self._at.u))
        for each in self.components:
            if each.name not in self._at.problem.variance_marks:
                transform, where = self._unknowns.numbers(each.name)
                old, new = (np.ravel(v[each.name])[each.index] for v in (self._values, values))
                change = new - old if each.offset is None else old * np.log(new / old)
                slope = transform.slope(self._at.u[where])[each.index]
                move[where.start + each.index] = change / slope
        changes = [(term, term.jacobian[term.mean.size :] @ move) for term in self._terms]
        return [self._with_noise(term, tuple(change)) for term, change in changes]

    def _components(self, name: str) -> Iterator[Component]:
        values, marked = self._values[name], self._at.problem.variance_marks.get(name)
        for k, label in enumerate(element_names(name, values.shape)):
            value, offset = float(values.flat[k]), None
            if marked is None:
                transform, where = self._unknowns.numbers(name)
                if not self._at.noises[column := where.start + k]:
                    continue
                ends = [transform.value(self._at.u[where] + side * np.inf) for side in (-1, 1)]
                lo, hi = (float(end.ravel()[k]) for end in ends)
                size = self._noise_size(value, column)
                least, greatest = _NEGLIGIBLE * size, 1e3 * max(size, value)
                if lo < 0:  # It may be a noise's logarithm. Let it change that by a factor of 50.
                    slopes = [t.jacobian[-1, column] / t.expected[-1] for t in self._terms]
                    span = 4 * transform.slope(self._at.u[where])[k] / (np.abs(slopes).max() or 1)
                    least, greatest = value - span, value + span
            elif marked.part == "correlation":
                lo = getattr(marked.mark, "lo", 0 if isinstance(marked.mark, Positive) else -1)
                lo, hi = max(lo, -1), min(getattr(marked.mark, "hi", 1), 1)
                least, greatest = -_GREATEST_CORRELATION, _GREATEST_CORRELATION
            else:
                lo, hi = max(getattr(marked.mark, "lo", 0), 0), getattr(marked.mark, "hi", np.inf)
                error, largest = self._sizes(marked.effect, values.shape, k)
                least, greatest = _NEGLIGIBLE * error, 1e3 * max(value, largest, error)
            # A mark's bounds themselves have no coordinates.
            upper = min(greatest, hi - 1e-9 * abs(hi)) if hi < np.inf else greatest
            lower = max(least, lo + 1e-9 * abs(lo)) if lo > -np.inf else least
            if least > 0 and lo >= 0:
                lower = min(lower, (lo + upper) / 2)
                offset = min(20 * least, upper)
            yield Component(name, k, label, (lo, hi), (lower, upper), offset)

    def _sizes(self, name: str, shape: tuple[int, ...], k: int) -> tuple[float, float]:
        """Among the values that an sd governs, the least error and the greatest deviation."""
        at, effect = self._at, self._at.problem.random[name]
        own = effect.repeated(np.arange(np.prod(shape, dtype=int)).reshape(shape)) == k
        columns = self._unknowns.columns(effect.members)[own]
        errors = self._unknowns.slope(at.u)[columns] / np.sqrt(
            at.information[columns, columns] + 1e-6
        )
        return errors.min(), np.abs(self._series[name][0][own]).max()

    def _noise_size(self, value: float, column: int) -> float:
        """What hides a noise: the effects where they follow the data, or the chance in counts."""
        at, terms = self._at, [term for term in self._terms if term.jacobian[:, column].any()]
        rows = [
            t.precision[: t.mean.size] @ (t.jacobian[: t.mean.size] @ self._root) ** 2
            for t in terms
        ]
        residual_share = max(1 - np.sum(rows) / sum(term.mean.size for term in terms), 1e-6)
        error = self._unknowns.slope(at.u)[column] / np.sqrt(at.information[column, column] + 1e-12)
        return float(max(value / residual_share**0.5, error))
