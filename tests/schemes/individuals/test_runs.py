"""Keys, members, failures, starts and tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sampling import assert_mean

import spmjax as spm
from experiments.individuals import gallery

KEY, TS, SCHEME = jax.random.key(2), [0, 1, 2], spm.Individuals(64)
MODEL = spm.Model(
    {
        "fish": spm.Population(
            {"size": (0, 10)},
            growth=1,
            mortality=lambda x, c: c.p["mu"] + jnp.where(c.t > 1, jnp.log(c.p["later"]), 0),
            initial=spm.Points(1.0, lambda c: c.p["N0"]),
        )
    },
    [spm.Birth("fish", lambda x, c: c.p["b"])],
)
PARAMS = {"mu": 0.5, "later": 1.0, "b": 0.5, "N0": 10.0}


def solve(key=KEY, start=None, ts=TS, **changes):
    return spm.solve(MODEL, PARAMS | changes, ts, SCHEME, 0.5, key=key, start=start)


def test_a_member_depends_on_the_key_and_its_index_alone():
    many = spm.ensemble(MODEL, PARAMS, TS, {}, SCHEME, 0.5, key=KEY, members=9)
    assert len(np.unique(many.mean()[:, -1])) == 9
    for member in 0, 7:
        alone = solve(jax.random.fold_in(KEY, member)).individuals()
        among = many.individuals().loc[member]
        assert alone.index.equals(among.index)
        np.testing.assert_allclose(alone, among, rtol=1e-12)


@pytest.mark.slow
def test_jit_and_vmap_give_the_same_run():
    keys, births = jax.random.split(KEY, 3), np.array([0.1, 0.5, 0.7])
    mapped = jax.jit(jax.vmap(lambda key, b: solve(key, b=b).total()))(keys, births)
    np.testing.assert_array_equal(
        mapped, [solve(k, b=b).total() for k, b in zip(keys, births, strict=True)]
    )


def test_the_table_follows_each_individual():
    run = solve()
    table = run.individuals()
    assert table.index.names == ["time", "id"]
    np.testing.assert_array_equal(table.groupby("time").size(), run.total())
    assert table.loc[0.0].index.tolist() == list(range(1, 11))
    increments = (table.loc[2.0, "size"] - table.loc[1.0, "size"]).dropna()
    assert len(increments) > 2
    np.testing.assert_allclose(increments, 1)
    edges = [0, 0.5, 2, 10]
    np.testing.assert_array_equal(run.counts(edges)[-1], np.histogram(table.loc[2.0], edges)[0])


def test_extinction_is_no_failure():
    run = solve(mu=20.0).check()
    assert run.total().tolist() == [10, 0, 0]
    assert 0 < run.extinct_at["fish"] < 1
    assert solve(N0=0.0).extinct_at["fish"] == 0


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        ({"b": 4.0}, spm.Status.CAPACITY, "capacity"),
        ({"later": 0.1}, spm.Status.NEGATIVE, "negative"),
        ({"later": -1.0}, spm.Status.NON_FINITE, "NaN"),
    ],
)
def test_a_failure_is_named_and_leaves_no_numbers(changes, status, words):
    with pytest.warns(spm.AccuracyWarning, match=words):
        run = solve(**changes)
    assert run.status == status
    assert np.isnan(run.total()[-1])
    assert 2.0 not in run.individuals().index


def test_mistakes_are_explained():
    with pytest.raises(spm.ModelError, match="more than capacity=64"):
        solve(N0=65.0)
    with pytest.raises(spm.ModelError, match="as a Birth"):
        solve(mu=-1.0)
    with pytest.warns(spm.AccuracyWarning, match="less than one individual"):
        solve(N0=0.01)
    with pytest.raises(spm.SolverError, match="key"):
        solve(key=None)
    with pytest.raises(spm.SolverError, match="no derivative"):
        jax.grad(lambda b: solve(b=b).total()[-1])(0.5)
    with pytest.raises(spm.ModelError, match="scale"):
        spm.Individuals(10, scale=0)
    with pytest.raises(spm.ModelError, match="capacity"):
        spm.Individuals(0)


@pytest.mark.slow
def test_a_density_that_is_zero_everywhere_is_refused():
    model = MODEL.replace(
        flows=[spm.Birth("fish", 1, at=spm.Spread(lambda y, x, c: 1.0 * (y > 20 * x)))]
    )
    with pytest.raises(spm.ModelError, match="zero everywhere"):
        spm.solve(model, PARAMS, TS, SCHEME, 0.5, key=KEY)


@pytest.mark.slow
def test_a_run_goes_on_with_the_same_individuals():
    first = solve()
    second = solve(start=first, ts=[2, 3])
    sizes = [np.sort(run.individuals().loc[2.0, "size"]) for run in (first, second)]
    np.testing.assert_array_equal(*sizes)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [spm.Cohort(), spm.FiniteVolume(100)], ids=repr)
def test_a_start_is_drawn_from_a_deterministic_result(scheme):
    smooth = spm.solve(MODEL, PARAMS, TS, scheme, 0.05)
    run = spm.solve(
        MODEL, PARAMS, [2, 2.1], spm.Individuals(12_000, 1000), 0.1, key=KEY, start=smooth
    )
    assert run.total()[0] == pytest.approx(float(smooth.total()[-1]), abs=1e-3)
    assert_mean(run.individuals().loc[2.0, "size"], smooth.mean()[-1])
    with pytest.raises(ValueError, match="not individuals"):
        smooth.individuals()


@pytest.mark.slow
def test_single_precision():
    params = {name: np.float32(value) for name, value in PARAMS.items()}
    runs = spm.ensemble(MODEL, params, TS, {}, SCHEME, 0.5, key=KEY, members=500).check()
    assert runs.total().dtype == np.float32
    assert_mean(runs.total()[:, -1], 10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lotka_volterra", "fixed_handling_predator"])
def test_large_numbers_agree_with_the_deterministic_solution(name):
    assert gallery.compared(name, individuals=600, members=16).deviation < 4


def test_each_individual_knows_its_parent():
    # The axis "label" is inherited, and "born" is set to the time, so both can be checked.
    start = spm.Points((np.arange(4.0), 0.0))
    cells = spm.Population({"label": (-1, 5), "born": (-1, 9)}, initial=start)
    young = lambda x, c: (x[0], c.t + 0 * x[1])
    flows = [
        spm.Division("cells", 0.6, land=young),
        spm.Birth("cells", 0.5, at=young, times=[1.0]),
        spm.Jump("cells", 1.0),
    ]
    model, ts = spm.Model({"cells": cells}, flows), np.linspace(0, 2, 5)
    runs = spm.ensemble(model, {}, ts, {}, spm.Individuals(128), 0.25, key=KEY, members=3)
    table, pairs = runs.individuals(parents=True), 0
    assert (table.groupby(["member", "id"])["parent"].nunique() == 1).all()
    for _, member in table.groupby("member"):
        everyone = member.groupby("id").first()
        assert everyone.index[everyone["parent"] == 0].tolist() == [1, 2, 3, 4]
        daughters = everyone[everyone["parent"].isin(everyone.index)]
        mothers, pairs = everyone.loc[daughters["parent"]], pairs + len(daughters)
        np.testing.assert_allclose(daughters["label"], mothers["label"])
        assert np.all(daughters["born"].to_numpy() >= mothers["born"].to_numpy())
        sisters = everyone[everyone["parent"] > 0].groupby("parent")["label"]
        assert (sisters.max() - sisters.min()).max() < 1e-9
    assert pairs > 20
