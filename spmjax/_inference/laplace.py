"""The likelihood of the standard deviations of random effects, by Laplace's approximation.

Around an optimum the objective is taken to be quadratic, and every other unknown is integrated out.
That is restricted maximum likelihood (REML) for the linearised model, which unlike plain maximum
likelihood does not understate a standard deviation when the experiments are few.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spmjax._inference.evaluation import Evaluation
from spmjax._inference.problem import Problem

# A standard deviation below this share of the best-known effect's error is as good as zero.
_NEGLIGIBLE = 0.01


class Laplace:
    """The random effects of a problem, linearised at an evaluation.

    Attributes:
        deviations: By effect, each experiment's difference from the mean.
        designs: By effect, the derivatives of those differences in the coordinates.
        least: By effect, the smallest standard deviation worth telling from zero.
    """

    def __init__(self, problem: Problem, at: Evaluation) -> None:
        self._problem, unknowns = problem, problem.unknowns
        self.deviations, self.designs, self.least = {}, {}, {}
        self._gradient, self._curvature = at.gradient, at.curvature
        for name, effect in problem.random.items():
            deviations = np.asarray(effect.deviations(unknowns.values(at.u)))
            design = np.zeros((len(deviations), len(at.u)))
            for row, member in enumerate(effect.members):
                design[row] = _slope(problem, member, at.u)
            errors = np.abs(design).sum(1) / np.sqrt(
                np.abs(np.sign(design)) @ np.diag(at.information) + 1e-6
            )
            if name in unknowns.names:
                design -= _slope(problem, name, at.u)
            self.deviations[name], self.designs[name] = deviations, design
            self.least[name] = _NEGLIGIBLE * float(errors.min())
            self._gradient = self._gradient - design.T @ deviations / effect.sd**2
            self._curvature = self._curvature - design.T @ design / effect.sd**2
        # Rounding in that subtraction, or an undetermined unknown, must not leave it singular.
        ridge = 1e-11 * np.diag(at.curvature) + 1e-6 / unknowns.step_scale(at.u) ** 2
        self._curvature = self._curvature + np.diag(ridge)

    def cost(self, sds: Mapping[str, float]) -> float:
        """The negative log-likelihood less a constant, with priors, if some sds were changed."""
        gradient, curvature, cost = self._gradient, self._curvature, 0.0
        for name, effect in self._problem.random.items():
            sd, design, deviations = (
                sds.get(name, effect.sd),
                self.designs[name],
                self.deviations[name],
            )
            gradient = gradient + design.T @ deviations / sd**2
            curvature = curvature + design.T @ design / sd**2
            cost += np.sum((deviations / sd) ** 2) / 2 + len(deviations) * np.log(sd)
            prior = getattr(self._problem.sd_marks.get(name), "prior", None)
            cost -= 0 if prior is None else float(prior(sd))
        fall = gradient @ np.linalg.solve(curvature, gradient) / 2
        return float(cost - fall + np.linalg.slogdet(curvature)[1] / 2)

    def candidates(self, name: str) -> np.ndarray:
        """Values of one sd, from next to nothing to far beyond the deviations."""
        mark, sd = self._problem.sd_marks[name], self._problem.random[name].sd
        greatest = 1e3 * max(
            sd, np.abs(self.deviations[name]).max(), self.least[name] / _NEGLIGIBLE
        )
        upper = min(getattr(mark, "hi", np.inf), greatest)
        return np.geomspace(
            min(max(getattr(mark, "lo", 0), self.least[name]), upper / 2), upper, 60
        )

    def best(self, name: str, others: Mapping[str, float]) -> float:
        """The sd of one effect that minimises the cost, given those of the others."""
        from scipy.optimize import minimize_scalar

        cost = lambda log_sd: self.cost({**others, name: np.exp(log_sd)})
        grid = np.log(self.candidates(name))
        k = int(np.nanargmin([cost(each) for each in grid]))
        around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        return float(np.exp(minimize_scalar(cost, bounds=around, method="bounded").x))

    def marginal_cost(self, at: Evaluation) -> float:
        """The negative log-likelihood of the other unknowns, with the effects integrated out."""
        effects = self._problem.random
        columns = self._problem.unknowns.columns(m for e in effects.values() for m in e.members)
        scaled = np.vstack([self.designs[name][:, columns] / e.sd for name, e in effects.items()])
        squares = sum(np.sum((self.deviations[n] / e.sd) ** 2) for n, e in effects.items())
        slopes = np.diag(scaled)
        relative = at.information[np.ix_(columns, columns)] / np.outer(slopes, slopes)
        return float(at.cost + (squares + np.linalg.slogdet(np.eye(len(slopes)) + relative)[1]) / 2)

    def variance_of_variances(self, covariance: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """How uncertain the sds leave the variance of each contrast (row) of the coordinates."""
        names = list(self._problem.sd_marks)
        scaled = [self.designs[name] / self._problem.random[name].sd for name in names]
        information = np.zeros((len(names),) * 2)  # On the logarithms of the squared sds.
        for j, k in np.ndindex(information.shape):
            left = (
                np.eye(len(scaled[j]), len(scaled[k])) * (j == k)
                - scaled[j] @ covariance @ scaled[k].T
            )
            information[j, k] = np.sum(left**2) / 2
        slopes = np.array([np.sum((contrasts @ covariance @ each.T) ** 2, 1) for each in scaled])
        size = np.sqrt(np.maximum(np.diag(information), 1e-300))
        inverse = np.linalg.pinv(information / np.outer(size, size), hermitian=True)
        return np.einsum("jc,jk,kc->c", slopes / size[:, None], inverse, slopes / size[:, None])


def _slope(problem: Problem, name: str, u: np.ndarray) -> np.ndarray:
    """The gradient of one estimated number in all coordinates."""
    transform, where = problem.unknowns.block(name)
    slope = np.zeros(len(u))
    slope[where] = transform.slope(u[where])
    return slope
