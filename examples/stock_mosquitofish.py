"""How many mosquitofish should a rice paddy be stocked with, and when?

Fish eat mosquito larvae, which abound in midsummer. Fish stocked early have time to breed, but
many die in the cold; fish stocked late eat little before the season ends. We price fish and
escaped larvae, and follow the gradient of the cost through the solver to the cheapest plan.
The rates and prices are illustrative.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from scipy.optimize import minimize

import spmjax as spm

jax.config.update("jax_enable_x64", True)

DELIVERIES = np.arange(30, 240, 20)  # Days of the year on which fish can be released.
DAYS = np.linspace(0, 300, 61)
FISH_PRICE = 0.05  # In thousands of larvae that escape.


def stocking(c):
    """Each delivery is released over about a week."""
    return jnp.sum(c.p["stock"] * norm.pdf(c.t, DELIVERIES, 3))


def escaping(c):
    """Thousands of larvae a day that hatch and are not eaten."""
    hatching = 100 * norm.pdf(c.t, 200, 25)
    return hatching * jnp.exp(-c.integrals["biomass"] / 100)


# A paddy with five wild fish. Stocked fish are 30 mm long.
gambusia, params = spm.models.gambusia(N0=5)
paddy = gambusia.replace(
    flows=[*gambusia.flows, spm.Inflow("fish", stocking, at=30)],
    environment={"escaped": spm.ODE(escaping, initial=0)},
)


def season(stock):
    return spm.solve(paddy, params | {"stock": stock}, DAYS, spm.FiniteVolume(90), dt=0.5)


@jax.jit
@jax.value_and_grad
def cost(stock):
    return FISH_PRICE * stock.sum() + season(stock).env["escaped"][-1]


nothing = np.zeros(len(DELIVERIES))
best = minimize(cost, nothing + 20, jac=True, method="L-BFGS-B", bounds=[(0, None)] * len(nothing))
if not best.success:
    raise SystemExit(f"The search failed: {best.message}")

plans = {
    "no fish": nothing,
    "as many, all on the first day": np.append(best.x.sum(), nothing[1:]),
    "as many, spread evenly": nothing + best.x.mean(),
    "the best plan": best.x,
}
figure, (fish, larvae) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for name, stock in plans.items():
    solution = season(stock).check()
    escaped = solution.env["escaped"]
    outcome = f"{escaped[-1]:4.1f} thousand larvae escape, cost {cost(stock)[0]:.1f}"
    print(f"{name:30} {stock.sum():4.0f} fish, {outcome}")
    fish.plot(DAYS, solution.integrals["biomass"])
    larvae.plot(DAYS, escaped, label=name)
for day, number in zip(DELIVERIES, best.x, strict=True):
    if number >= 0.5:
        print(f"Release {number:.0f} fish on day {day}.")

fish.set(xlabel="day", ylabel="fish (g)")
larvae.legend()
larvae.set(xlabel="day", ylabel="larvae escaped (thousands)")
plt.show()
