"""The likelihood of the standard deviations of random effects, by Laplace's approximation.

Around an optimum the objective f is taken to be quadratic, with the curvature H, and every other
unknown is integrated out. For q effects that leaves the cost min f + q log sd + log det H / 2.
It is restricted maximum likelihood (REML; Patterson and Thompson 1971, Biometrika 58:545) for the
linearised model, which does not understate a standard deviation when the experiments are few.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from spmjax._inference.evaluation import Evaluation


class Laplace:
    """The random effects of a problem, linearised at an evaluation.

    Attributes:
        deviations: By effect, each experiment's difference from the mean.
        designs: By effect, the derivatives of those differences in the coordinates.
        least_errors: By effect, the standard error in the experiment that determines it best.
    """

    def __init__(self, at: Evaluation) -> None:
        self._at, self._effects, self._marks = at, at.problem.random, at.problem.sd_marks
        self.deviations, self.designs, self.least_errors = {}, {}, {}
        self._gradient, self._curvature, unknowns = at.gradient, at.curvature, at.problem.unknowns
        slopes = np.diag(unknowns.slope(at.u))
        for name, effect in self._effects.items():
            columns = unknowns.columns(effect.members)
            errors = slopes[columns, columns] / np.sqrt(at.information[columns, columns] + 1e-6)
            of_mean = slopes[unknowns.columns([name])] if name in unknowns.names else 0
            design, deviations = slopes[columns] - of_mean, effect.deviations(unknowns.values(at.u))
            self.deviations[name], self.designs[name] = np.asarray(deviations), design
            self.least_errors[name] = float(errors.min())
            self._gradient = self._gradient - design.T @ deviations / effect.sd**2
            self._curvature = self._curvature - design.T @ design / effect.sd**2
        # Rounding in that subtraction, or an undetermined unknown, must not leave it singular.
        ridge = 1e-11 * np.diag(at.curvature) + 1e-6 / at.scale**2
        self._curvature = self._curvature + np.diag(ridge)

    def cost(self, sds: Mapping[str, float]) -> float:
        """The negative log-likelihood less a constant, with priors, if some sds were changed."""
        gradient, curvature, cost = self._gradient, self._curvature, 0.0
        for name, design in self.designs.items():
            sd, deviations = sds.get(name, self._effects[name].sd), self.deviations[name]
            gradient = gradient + design.T @ deviations / sd**2
            curvature = curvature + design.T @ design / sd**2
            cost += np.sum((deviations / sd) ** 2) / 2 + len(deviations) * np.log(sd)
            prior = getattr(self._marks.get(name), "prior", None)
            cost -= 0 if prior is None else float(prior(sd))
        fall = gradient @ np.linalg.solve(curvature, gradient) / 2
        return float(cost - fall + np.linalg.slogdet(curvature)[1] / 2)

    def candidates(self, name: str) -> np.ndarray:
        """Values of one sd, from as good as zero to far beyond the deviations."""
        mark, error = self._marks[name], self.least_errors[name]
        greatest = 1e3 * max(self._effects[name].sd, np.abs(self.deviations[name]).max(), error)
        upper = min(getattr(mark, "hi", np.inf), greatest)
        return np.geomspace(min(max(getattr(mark, "lo", 0), 0.01 * error), upper / 2), upper, 60)

    def best(self, name: str, others: Mapping[str, float]) -> float:
        """The sd of one effect that minimises the cost, given those of the others."""
        cost = lambda log_sd: self.cost({**others, name: np.exp(log_sd)})
        grid = np.log(self.candidates(name))
        k = int(np.nanargmin([cost(each) for each in grid]))
        around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
        return float(np.exp(scipy.optimize.minimize_scalar(cost, bounds=around).x))

    def marginal_cost(self) -> float:
        """The negative log-likelihood of the other unknowns, with the effects integrated out."""
        at, effects = self._at, self._effects
        columns = at.problem.unknowns.columns(m for e in effects.values() for m in e.members)
        scaled = np.vstack([self.designs[name][:, columns] / e.sd for name, e in effects.items()])
        squares = sum(np.sum((self.deviations[n] / e.sd) ** 2) for n, e in effects.items())
        slopes = np.diag(scaled)
        relative = at.information[np.ix_(columns, columns)] / np.outer(slopes, slopes)
        return float(at.cost + (squares + np.linalg.slogdet(np.eye(len(slopes)) + relative)[1]) / 2)

    def variance_of_variances(self, root: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """How uncertain the sds leave the variance of each contrast (row) of z, where u = root z.

        It is the delta method in the logarithms of the squared sds, with their REML information.
        """
        scaled = [self.designs[name] @ root / self._effects[name].sd for name in self._marks]
        residual = lambda a, b: np.eye(len(a), len(b)) * (a is b) - a @ b.T
        information = np.array([[np.sum(residual(a, b) ** 2) / 2 for b in scaled] for a in scaled])
        slopes = np.array([np.sum((contrasts @ each.T) ** 2, 1) for each in scaled])
        size = np.sqrt(np.maximum(np.diag(information), 1e-300))
        inverse = np.linalg.pinv(information / np.outer(size, size), hermitian=True)
        return np.einsum("jc,jk,kc->c", slopes / size[:, None], inverse, slopes / size[:, None])
