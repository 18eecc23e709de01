import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import spmjax as spm
from spmjax import matrices as m

PRACTICE = [
    (
        [0, 0, 0.35, 0.35, 0.35, 0.1],
        [0.8] * 5,
        0.8734116701,
        [0.20525842, 0.18800611, 0.17220389, 0.15772988, 0.14447242, 0.13232928],
    ),
    (
        [0, 4, 20, 60],
        [0.05, 0.3, 0.6],
        1.0118714794,
        [0.93218327, 0.04606234, 0.01365658, 0.00809781],
    ),
    (
        [0, 1, 1.5, 1.2],
        [0.8, 0.5, 0.25],
        1.1807682861,
        [0.49378586, 0.33455225, 0.14166719, 0.02999471],
    ),
]
LESLIE = np.array([[0, 1, 1.5, 1.2], [0.8, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 0.25, 0]])


@pytest.fixture(scope="module")
def published(shared_data):
    with open(shared_data / "projection_matrices.csv") as file:
        rows = list(csv.DictReader(file))

    def matrix(name):
        values = [float(row["value_per_year"]) for row in rows if row["matrix"] == name]
        return np.reshape(values, (round(len(values) ** 0.5), -1))

    return matrix


@pytest.mark.parametrize(("fertility", "survival", "growth", "shares"), PRACTICE)
def test_leslie_matrices_of_the_practice(fertility, survival, growth, shares):
    matrix = m.leslie(fertility, survival)
    assert_allclose(m.growth_rate(matrix), growth, atol=1e-10, rtol=0)
    assert_allclose(m.stable_distribution(matrix), shares, atol=1e-8, rtol=0)
    assert_allclose(m.r0(matrix), np.dot(fertility, np.cumprod([1, *survival])), rtol=1e-13)


def test_projection():
    numbers = m.project(m.leslie(*PRACTICE[0][:2]), [10] * 6, 10)
    assert numbers.shape == (11, 6)
    assert_allclose(numbers[0], 10)
    expected = [3.02882816, 2.75827917, 2.48853299, 2.30870221, 2.16006656, 1.95454566]
    assert_allclose(numbers[-1], expected, atol=1e-8, rtol=0)


def test_stages_and_an_open_oldest_class():
    assert_allclose(m.lefkovitch([0.1, 2], [0.3, 0.9], [0.5]), [[0.4, 2], [0.5, 0.9]])
    assert_allclose(m.leslie([0, 2], [0.5, 0.9]), [[0, 2], [0.5, 0.9]])
    assert_allclose(m.growth_rate(m.leslie([0.5], [0.7])), 1.2)


def test_published_stage_matrices(published):
    whale, teasel, tortoise = map(published, ["whale", "teasel", "tortoise_med.high"])
    assert_allclose(m.growth_rate(whale), 1.02544133, rtol=1e-8)
    assert_allclose(m.r0(whale), 2.01314402, rtol=1e-8)
    # popbio's 1.04594043 is this quotient with both eigenvalues rounded to five places.
    assert_allclose(m.damping_ratio(whale), 1.02544133 / 0.9804, rtol=1e-8)
    assert_allclose(m.generation_time(whale), np.log(2.01314402) / np.log(1.02544133), rtol=1e-6)
    assert_allclose(m.elasticities(whale)[1, 1], 0.336326, atol=1e-6)
    assert m.reproductive_value(whale)[-1] == 0
    assert_allclose(m.growth_rate(teasel), 2.3340059, rtol=1e-7)
    assert_allclose(m.elasticities(teasel)[5, 4], 0.292837, atol=1e-6)
    assert_allclose(m.growth_rate(tortoise), 0.958059212, rtol=1e-9)
    assert_allclose(m.elasticities(tortoise)[6, 6], 0.279375, atol=1e-6)


def test_a_batch_of_sparse_matrices_agrees_with_lapack():
    rng = np.random.default_rng(0)
    batch = rng.lognormal(size=(20, 25, 6, 6)) * (rng.random((20, 25, 6, 6)) < 0.25)
    growth, shares, values = (
        np.asarray(f(batch)) for f in (m.growth_rate, m.stable_distribution, m.reproductive_value)
    )
    assert_allclose(growth, np.abs(np.linalg.eigvals(batch)).max(-1), rtol=1e-11)
    assert (shares >= 0).all()
    assert_allclose(shares.sum(-1), 1)
    assert_allclose(np.einsum("...ij,...j", batch, shares), growth[..., None] * shares, rtol=1e-12)
    assert_allclose(np.einsum("...ij,...i", batch, values), growth[..., None] * values, rtol=1e-12)
    assert_allclose(m.elasticities(batch).sum((-2, -1))[growth > 0], 1)


def test_batch_axes_broadcast():
    scales = np.array([[1.0], [2.0], [3.0]])
    with jax.numpy_rank_promotion("raise"):
        batch = m.leslie(scales * LESLIE[0], [0.8, 0.5, 0.25])
        assert_allclose(m.r0(batch), 1.52 * scales[:, 0])
        assert m.damping_ratio(batch).shape == m.generation_time(batch).shape == (3,)
    assert_allclose(m.project(batch, [1, 0, 0, 0], 2)[:, 2, 0], 0.8 * scales[:, 0])


@pytest.mark.parametrize("ages", [4, 17])
def test_a_periodic_matrix(ages):
    matrix = m.leslie([0] * (ages - 1) + [3 * 4.0 ** (ages - 1)], [0.25] * (ages - 1))
    growth = 3 ** (1 / ages)
    shares = (0.25 / growth) ** np.arange(ages)
    assert_allclose(m.growth_rate(matrix), growth, rtol=1e-13)
    assert_allclose(m.stable_distribution(matrix), shares / shares.sum(), rtol=1e-12)
    assert_allclose(m.reproductive_value(matrix), 1 / shares, rtol=1e-12)
    assert_allclose(m.damping_ratio(matrix), 1)
    assert_allclose(m.generation_time(matrix), ages)
    assert_allclose(m.elasticities(matrix), (matrix > 0) / ages)


def test_elders_that_outlast_a_declining_population():
    matrix = np.array([[0, 0.5, 0, 0], [0.5, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 0.5, 1]])
    assert_allclose(m.growth_rate(matrix), 1)
    assert_allclose(m.stable_distribution(matrix), [0, 0, 0, 1])
    assert_allclose(m.r0(matrix), 0.25)
    assert_allclose(m.generation_time(matrix), 2)
    matrix[0, 3] = 0.1
    assert m.r0(matrix) == np.inf


def test_a_repeated_root_has_a_distribution_but_no_derivative():
    chain = 0.5 * np.eye(4) + 0.3 * np.eye(4, k=-1)
    assert_allclose(m.growth_rate(chain), 0.5, rtol=1e-15)
    assert_allclose(m.stable_distribution(chain), [0, 0, 0, 1])
    assert_allclose(m.reproductive_value(chain), [1, 0, 0, 0])
    assert_allclose(m.stable_distribution(np.eye(4)), 0.25)
    for matrix in chain, np.eye(4):
        assert np.isnan(m.sensitivities(matrix)).all()
        assert np.isnan(jax.grad(m.growth_rate)(matrix)).all()


def test_a_population_that_never_breeds():
    matrix = m.leslie([0] * 4, [0.5] * 3)
    assert m.growth_rate(matrix) == m.r0(matrix) == 0
    assert np.isnan(m.generation_time(matrix))


@pytest.mark.parametrize("excess", [0, 1e-12, 1e-6, 1e-5])
def test_generation_time_is_continuous_at_replacement(excess):
    births = np.array([0, 0.8, 0.6, 0.12]) / 1.52
    ages = np.arange(1, 5)
    mean = births @ ages
    expected = mean - births @ (ages - mean) ** 2 * excess / mean / 2
    matrix = m.leslie(LESLIE[0] / 1.52 * (1 + excess), [0.8, 0.5, 0.25])
    assert_allclose(m.generation_time(matrix), expected, rtol=1e-9)


def test_births_outside_the_first_row():
    births, survival = np.zeros((4, 4)), np.tril(np.full((4, 4), 0.2))
    births[:2, 3] = 5, 3
    expected = np.abs(np.linalg.eigvals(births @ np.linalg.inv(np.eye(4) - survival))).max()
    assert_allclose(m.r0(births + survival, fertility=births), expected)
    assert_allclose(m.r0(births + survival, fertility=births > 0), expected)
    with pytest.raises(spm.ModelError, match="Pass fertility"):
        m.r0(births + survival)


@pytest.mark.parametrize(
    "quantity",
    [
        m.growth_rate,
        m.stable_distribution,
        m.reproductive_value,
        m.r0,
        m.generation_time,
        m.damping_ratio,
        m.sensitivities,
    ],
)
def test_derivatives_match_differences(quantity):
    direction = np.random.default_rng(1).normal(size=(4, 4)) * LESLIE
    along = lambda step: jnp.sum(quantity(LESLIE + step * direction) ** 2)
    assert_allclose(jax.grad(along)(0.0), (along(1e-5) - along(-1e-5)) / 2e-5, rtol=1e-6)


def test_sensitivities_are_the_gradient_of_growth():
    assert_allclose(m.sensitivities(LESLIE), jax.jacfwd(m.growth_rate)(LESLIE))


def test_single_precision():
    single = LESLIE.astype(np.float32)
    for quantity in m.growth_rate, m.stable_distribution, m.generation_time, m.elasticities:
        assert quantity(single).dtype == np.float32
        assert_allclose(quantity(single), quantity(LESLIE), rtol=1e-5)


def test_analysis_exports_for_accelerators():
    both = lambda matrix: (m.generation_time(matrix), jax.grad(m.growth_rate)(matrix))
    exported = jax.export.export(jax.jit(both), platforms=["cuda", "tpu"])(jnp.asarray(LESLIE))
    assert "eig" not in exported.mlir_module().replace("weight", "")


def test_a_bad_traced_member_is_nan_and_spares_the_rest():
    growth = jax.jit(m.growth_rate)(np.stack([LESLIE, -LESLIE, LESLIE * np.nan]))
    assert_allclose(growth, [1.1807682861, np.nan, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: m.growth_rate([[1, -1], [0, 1]]), "negative"),
        (lambda: m.growth_rate([[np.nan]]), "finite"),
        (lambda: m.growth_rate([[1, 2, 3], [4, 5, 6]]), "square"),
        (lambda: m.leslie([0, 1, 2], [0.5]), "need 2 survivals"),
        (lambda: m.leslie([0, 1], [80]), "percentages"),
        (lambda: m.leslie([0, 1], 0.8), "each class"),
        (lambda: m.lefkovitch([0, 1], [0.5], [0.5]), "2 values of stay"),
        (lambda: m.project(LESLIE, [1, 2], 3), "4 numbers"),
        (lambda: m.project(LESLIE, [1, 2, 3, 4], 2.5), "whole number"),
        (lambda: m.r0(LESLIE, fertility=2 * LESLIE), "exceeds"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(spm.ModelError, match=message):
        call()


def test_staying_in_the_first_stage_is_no_birth():
    r0 = lambda stay: m.r0(m.lefkovitch([0, 3], jnp.array([stay, 0.8]), [0.2]))
    assert_allclose([r0(0.5), jax.jit(r0)(0.5), jax.grad(r0)(0.5)], [6, 6, 12])
    assert_allclose(m.r0(m.leslie([0.3, 2], [0.5])), 1.3)
    with pytest.warns(spm.AccuracyWarning, match="stay in the first class"):
        m.r0([[0.5, 3], [0.2, 0.8]])


def test_a_traced_matrix_warns_when_it_runs_if_its_births_are_in_doubt():
    r0 = jax.jit(m.r0)
    assert_allclose(r0(m.leslie([0, 3], [0.5])), 1.5)
    with pytest.warns(spm.AccuracyWarning, match="Pass fertility"):
        r0(m.lefkovitch([0, 3], [0.5, 0.8], [0.2]))
        jax.effects_barrier()
