"""How strongly do large trees shade small ones? An estimate from stem diameters.

We simulate three surveys of a young forest, with 500 stems in each, and fit the strength of shading
and the rate of growth in full light to them. The true values are known, so the fit can be judged.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import spmjax as spm

jax.config.update("jax_enable_x64", True)

model, truth = spm.models.light_limited_forest()
years, edges = [4, 8, 12], np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 10])

expected = np.asarray(spm.solve(model, truth, [0, *years]).counts("trees", edges)[1:])
stems = np.random.default_rng(0).multinomial(500, expected / expected.sum(1, keepdims=True))
surveys = spm.Histograms(edges, stems, years)

unknown = {"shading": spm.Positive(0.02), "growth": spm.Positive(1.5)}
fit = spm.fit(model, truth | unknown, surveys)
print(fit)
print({name: truth[name] for name in unknown}, "are the true values.")

spm.plot.fit(fit)
plt.show()
