"""Kernels as convolutions and as products of factors, beside quadrature by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import simpson

import spmjax as spm
from spmjax._language.kernel_factors import kernel_factors
from spmjax._language.parameters import as_arrays
from spmjax._numerics.convolution import convolution

PARAMS = {"width": np.array([0.5, 0.8]), "mixing": np.array([[1.0, 0.2], [0.6, 0.3]])}
# Each gives the factor that joins a reader's size to another's, what it reads, and the spacing.
PAIRS = {
    "ratio": (lambda x, y, s: jnp.exp(-((jnp.log(x / y) / s) ** 2)), "ratio", "geometric"),
    "logarithms": (lambda x, y, s: 1 / (s + (jnp.log(x) - jnp.log(y)) ** 2), "ratio", "uniform"),
    "difference": (lambda x, y, s: jnp.exp(-((x - y - 1) ** 2) * s), "difference", "uniform"),
    "neither": (lambda x, y, s: 1 / (s + x + y**2), None, "uniform"),
}
density = lambda y, j: (1 + j) * jnp.exp(-y / 2)


def kernel_of(pair):
    def kernel(x, y, c):
        joined = pair(x[0], y[0], c.p["width"][x[1]])
        return jnp.sqrt(x[0]) * c.p["mixing"][x[1], y[1]] * joined / (1 + y[0] + y[1])

    return kernel


def model_of(kernel):
    axes = {"size": (1, 5), "species": spm.Classes(["a", "b"])}
    integrals = {
        "met": spm.Integral("all", kernel=kernel),
        "felt": spm.Integral("all", lambda x, c: c.integrals["met"](x), by="species"),
    }
    population = spm.Population(axes, initial=lambda x, c: density(*x))
    return spm.Model({"all": population}, [], integrals)


def by_quadrature(kernel, params):
    x, c = np.linspace(1, 5, 201), type("Context", (), {"p": params})
    weights = lambda j: simpson(np.eye(len(x)), x=x) * density(x, j)
    term = lambda i, j: weights(i) @ kernel((x[:, None], i), (x[None], j), c) @ weights(j)
    return jnp.stack([term(i, 0) + term(i, 1) for i in (0, 1)])


@pytest.mark.parametrize("name", PAIRS)
def test_values_and_derivatives_agree_with_the_sum_over_all_pairs(name):
    pair, reads, spacing = PAIRS[name]
    model = model_of(kernel := kernel_of(pair))
    assert kernel_factors(model, "met", as_arrays(PARAMS)).depends_on == reads
    loop = spm.stepper(model, spm.FiniteVolume(100, spacing))
    both = lambda function: jax.jit(lambda: jax.jvp(function, (PARAMS,), (PARAMS,)))()
    found = both(lambda p: loop.init(p).integrals["felt"])
    np.testing.assert_allclose(found, both(lambda p: by_quadrature(kernel, p)), rtol=1e-3)


@pytest.mark.parametrize(
    "pair",
    [
        lambda x, y, s: jnp.exp(-((x / y**2) ** 2)),
        lambda x, y, s: jnp.exp(-((x - 2 * y) ** 2)),
        lambda x, y, s: jnp.exp(-((x - s * y) ** 2)),
        lambda x, y, s: 1 / (1 + (x - y) ** 2 + x / y),
    ],
)
def test_a_kernel_that_only_looks_like_a_convolution_is_none(pair):
    assert kernel_factors(model_of(kernel_of(pair)), "met", as_arrays(PARAMS)).depends_on is None


@pytest.mark.parametrize("inputs", [200, 400], ids=["term by term", "transformed"])
def test_a_convolution_keeps_its_digits_at_the_far_end_of_a_spectrum(inputs):
    amounts, kernel = np.geomspace(1, 1e-24, inputs), lambda lag: np.exp(-((lag + 3.0) ** 2) / 8)
    exact = kernel(np.arange(inputs - 10)[:, None] - np.arange(inputs)) @ amounts
    np.testing.assert_allclose(convolution(kernel, inputs, inputs - 10)(amounts), exact, rtol=1e-6)


@pytest.mark.parametrize(("inputs", "outputs"), [(5, 9), (37, 20), (300, 260)])
@pytest.mark.parametrize("pooled", [(), (1,)])
def test_a_convolution_and_its_second_derivatives_are_those_of_its_matrix(inputs, outputs, pooled):
    random = np.random.default_rng(0)
    widths, amounts = random.uniform(2, 9, (2, 1, 1)), random.uniform(size=(1, 3, inputs))
    lags = np.arange(outputs)[:, None] - np.arange(inputs)
    dense = lambda kernel, a: kernel(lags.ravel()).reshape(2, 1, *lags.shape) @ a[..., None]
    theirs = lambda kernel, a: dense(kernel, a)[..., 0].sum(pooled, keepdims=True)
    ours = lambda kernel, a: convolution(kernel, inputs, outputs, pooled)(a)

    def derivatives(convolve):
        kernel = lambda p: lambda lag: 1 / (1 + ((lag[None, None] - 3) / (p * widths)) ** 2)
        loss = lambda p: jnp.sum(convolve(kernel(p[0]), amounts ** p[1]) ** 2)
        every = lambda p: jnp.hstack([loss(p), jax.grad(loss)(p), *jax.hessian(loss)(p)])
        return jax.jit(jax.vmap(every))(np.array([[1.0, 2.0], [0.7, 0.5]]))

    np.testing.assert_allclose(derivatives(ours), derivatives(theirs), rtol=1e-10)
