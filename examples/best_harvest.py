"""Which harvest share and minimum size give a fishery its greatest yield in the long run?

Fishing hard with a small mesh takes fish before they have grown or spawned. A large mesh lets many
die of other causes, and harms more of those that it releases. We follow the gradient of the yield
through sixty years of spawning and fishing to the best compromise. The rates are illustrative.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import spmjax as spm

jax.config.update("jax_enable_x64", True)

model, params = spm.models.harvested_fishery()
YEARS = np.arange(61)


def fishery(plan):
    """A plan is the share and the minimum size in metres, so that both are of one magnitude."""
    rules = {"share": plan[0], "minimum": 100 * plan[1]}
    return spm.solve(model, params | rules, YEARS, spm.Cohort(64), dt=0.25)


def yearly_yield(plan):
    landed = fishery(plan).env["yield"]
    return landed[1:] - landed[:-1]


loss = jax.jit(jax.value_and_grad(lambda plan: -yearly_yield(plan)[-1]))
today = np.array([0.3, 0.3])
best = minimize(loss, today, jac=True, method="L-BFGS-B", bounds=[(0, 1), (0.1, 1)])
if not best.success:
    raise SystemExit(f"The search failed: {best.message}")

for name, plan in {"today": today, "best": best.x}.items():
    landed = yearly_yield(plan)
    print(
        f"{name:6} share {plan[0]:.3f}, minimum {100 * plan[1]:.1f} cm: {landed[-1]:.1f} kg a year"
    )
    plt.plot(YEARS[1:], landed, label=name)
plt.gca().set(xlabel="year", ylabel="yield (kg)")
plt.legend()
plt.show()
