"""Properties that hold for any model, checked on seeded random ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spmjax as spm


def random_closed_model(rng):
    """Populations with no, one and two axes whose flows only move individuals about."""
    unit = (0.0, 1.0)
    axes = {
        "a": {"s": unit},
        "b": {},
        "c": {"s": unit, "t": unit} if rng.random() < 0.5 else {"s": unit},
    }

    def first(x):
        return x[0] if isinstance(x, tuple) and x else 0.5 if isinstance(x, tuple) else x

    def rate():
        size, wave, phase = rng.uniform(0, 3, 3)
        return lambda x, c: (
            c.p["scale"] * size * jnp.maximum(jnp.sin(3 * wave * first(x) + phase + c.t), 0)
        )

    def population(own):
        pull, edge = rng.uniform(-1, 1), rng.uniform(0.2, 0.8)
        speed = lambda x, c: c.p["scale"] * pull * first(x) * (1 - first(x)) * (first(x) - edge)
        growth = {0: 0, 1: speed, 2: lambda x, c: (speed(x, c), 1 - x[0] / 2)}[len(own)]
        diffusion = rng.choice([0, 0.01]).item() if own else 0
        breaks = {"s": [edge]} if own and rng.random() < 0.5 else {}
        return spm.Population(
            own, growth, 0, lambda x, c: 1.0 * (first(x) < edge + 0.3), diffusion, breaks
        )

    shift, share = rng.uniform(-0.4, 0.4), rng.uniform(0.3, 0.7)
    flows = [spm.Jump(source, rate(), to=to) for source, to in zip("abc", "bca", strict=True)]
    flows += [
        spm.Jump("a", rate(), lambda x, c: x + shift * c.p["scale"]),
        spm.Division(str(rng.choice(["a", "c"])), rate(), share, copies=1),
    ]
    if len(axes["c"]) == 2:
        flows.append(spm.Outflow("c", "t", str(rng.choice(list(axes)))))
    return spm.Model({name: population(own) for name, own in axes.items()}, flows)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in (2, 3))])
def test_conservation_positivity_and_finite_gradients(seed):
    model = random_closed_model(np.random.default_rng(seed))

    def outcome(scale):
        sol = spm.solve(model, {"scale": scale}, [0, 2], spm.FiniteVolume(12), 0.04)
        total = sum(map(sol.total, "abc"))
        return sol.mean("a")[-1], (total, jnp.min(jnp.stack([sol.density(n).min() for n in "abc"])))

    (mean, (total, least)), slope = jax.jit(jax.value_and_grad(outcome, has_aux=True))(1.0)
    assert 0 < mean < 1 and np.isfinite(slope)
    np.testing.assert_allclose(total[1], total[0], rtol=1e-12)
    assert least >= 0
