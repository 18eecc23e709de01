"""Populations with Classes, against closed forms and against separate populations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

import spmjax as spm

LAKES = spm.Classes(["north", "middle", "south"])
MOVES = np.array([[9.0, 0.5, 0.0], [0.1, 9.0, 0.2], [0.3, 0.0, 9.0]])
DEATHS = np.array([0.2, 0.8, 0.1])


def generator(moves):
    moves = moves * (1 - np.eye(3))
    return moves.T - jnp.diag(moves.sum(1) + DEATHS)


def lakes():
    """The class comes first, to show that any order serves."""
    fish = spm.Population(
        {"lake": LAKES, "length": (0, 10)},
        growth=0.5,
        mortality=DEATHS,
        initial=lambda x, c: c.p["first"][x[0]] * jax.scipy.stats.norm.pdf(x[1], 3, 0.5),
    )
    moving = spm.Transition("fish", "lake", lambda x, to, c: c.p["moves"][x[0], to])
    model = spm.Model({"fish": fish}, [moving], {"N": spm.Integral("fish", by="lake")})
    return model, {"moves": MOVES, "first": np.array([10.0, 0, 5])}


def test_migration_follows_the_matrix_exponential():
    model, params = lakes()
    sol = spm.solve(model, params, [0, 2], spm.FiniteVolume(120), 0.02)
    right = expm(2 * np.asarray(generator(MOVES))) @ params["first"]
    np.testing.assert_allclose(sol.integrals["N"][-1], right, rtol=1e-4)
    np.testing.assert_allclose(sol.total(by="lake")[-1], right, rtol=1e-4)
    np.testing.assert_allclose(sol.total(where={"lake": ["north", 2]})[-1], right[::2].sum(), 1e-4)
    np.testing.assert_allclose(sol.mean(by="lake")[-1], 4, rtol=1e-4)
    np.testing.assert_allclose(sol.std(where={"lake": "south"})[-1], 0.5, rtol=1e-2)
    np.testing.assert_allclose(sol.counts([0, 4], by="lake")[-1, 0], right / 2, rtol=1e-3)
    np.testing.assert_allclose(sol.density(by="lake").sum(-1), sol.density())
    assert list(sol.to_xarray()["density_fish"]["lake"]) == list(LAKES)


@pytest.mark.slow
@pytest.mark.parametrize("implicit", [False, True])
def test_migration_among_many_lakes_and_its_gradient(implicit):
    random, count = np.random.default_rng(0), 40
    moves, first = random.uniform(0, 0.05, (count, count)), random.uniform(0, 1, count) ** 4
    fish = spm.Population(
        {"length": (0, 1), "lake": spm.Classes(count)},
        initial=lambda x, c: jnp.asarray(first)[x[1]],
    )
    moving = spm.Transition("fish", "lake", lambda x, to, c: c.p["moves"][x[1], to])
    model, scheme = spm.Model({"fish": fish}, [moving]), spm.FiniteVolume(8, implicit=implicit)

    def exact(moves):
        return (jax.scipy.linalg.expm(moves.T - jnp.diag(moves.sum(1))) @ first)[0]

    solved = lambda m: spm.solve(model, {"moves": m}, [0, 1], scheme, 0.005).total(by="lake")[-1, 0]
    for pair in zip(*(jax.value_and_grad(f)(moves) for f in (solved, exact)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_a_move_that_nobody_makes_has_its_derivative():
    model, params = lakes()
    south = lambda moves: (jax.scipy.linalg.expm(2 * generator(moves)) @ params["first"])[2]
    solved = lambda moves: spm.solve(model, params | {"moves": moves}, [0, 2]).integrals["N"][-1, 2]
    still = np.zeros((3, 3))
    np.testing.assert_allclose(jax.grad(solved)(still), jax.grad(south)(still), 3e-3, 1e-9)


def test_generations_are_poisson():
    cells = spm.Population({"generation": spm.Classes(14)}, initial=spm.Points(0))
    dividing = spm.Division("cells", 0.5, into={"generation": lambda x, c: x + 1})
    sol = spm.solve(spm.Model({"cells": cells}, [dividing]), {}, [0, 2])
    np.testing.assert_allclose(sol.total()[-1], np.e, rtol=1e-3)
    right = np.e * poisson.pmf(np.arange(8), 2)
    np.testing.assert_allclose(sol.total(by="generation")[-1, :8], right, rtol=3e-3)


def two_sexes(axes, of):
    """Every kind of flow, for one population of two sexes or for each sex."""
    return {
        "population": spm.Population(
            axes,
            growth=lambda x, c: of(x, (0.3, 0.5)) * (1.1 - size(x)),
            mortality=lambda x, c: of(x, (0.1, 0.3)) + 0.1 * c.integrals["shade"](x),
            initial=lambda x, c: jnp.exp(-((size(x) - of(x, (0.3, 0.5))) ** 2) / 0.02),
            diffusion=lambda x, c: of(x, (1e-3, 2e-3)),
        ),
        "births": lambda x, c: of(x, (2.0, 0.0)) * size(x),
        "division": lambda x, c: of(x, (0.5, 1.0)) * size(x) ** 2,
        "spread": spm.Spread(lambda y, x, c: jnp.exp(-((y - of(x, (0.2, 0.6))) ** 2) / 0.01)),
    }


def size(x):
    return x[0] if isinstance(x, tuple) else x


@pytest.mark.slow
def test_classes_do_what_separate_populations_do():
    both = two_sexes({"s": (0, 1), "sex": spm.Classes(["f", "m"])}, lambda x, v: jnp.array(v)[x[1]])
    flows = [
        spm.Birth("p", both["births"], into={"sex": "f"}),
        spm.Birth("p", both["births"], into={"sex": "m"}, at=0.25),
        spm.Division("p", both["division"]),
        spm.Jump("p", 0.2, land=both["spread"], into={"sex": lambda x, c: 1 - x[1]}),
        spm.Outflow("p", "s", "p", into={"sex": 0}),
        spm.Inflow("p", [0.1, 0.4], at=spm.Spread(lambda y, c: y)),
        spm.Inflow("p", lambda x, c: x[0] * (1 + x[1])),
        spm.Inflow("p", 0.5, at=0.4, times=[1], into={"sex": "m"}),
        spm.Transition("p", "sex", [[0, 0.3], [0, 0]], times=[0.5]),
    ]
    one = spm.Model({"p": both["population"]}, flows, {"shade": spm.Integral("p", kernel="larger")})

    parts = {n: two_sexes({"s": (0, 1)}, lambda x, v, k=k: v[k]) for k, n in enumerate("fm")}
    flows = [
        spm.Birth("f", parts["f"]["births"]),
        spm.Birth("f", parts["f"]["births"], to="m", at=0.25),
        spm.Birth("f", 0.0, at=0.25),  # The same edge on both grids.
        spm.Inflow("m", 0.5, at=0.4, times=[1]),
        spm.Jump("f", 0.3, to="m", times=[0.5]),
    ]
    for k, (own, other) in enumerate(["fm", "mf"]):
        flows += [
            spm.Division(own, parts[own]["division"]),
            spm.Jump(own, 0.2, land=parts[own]["spread"], to=other),
            spm.Outflow(own, "s", "f", land=0),
            spm.Inflow(own, [0.1, 0.4][k], at=spm.Spread(lambda y, c: y)),
            spm.Inflow(own, lambda x, c, k=k: x * (1 + k)),
        ]
    shaded = lambda death: (
        lambda x, c: death + 0.1 * (c.integrals["by f"](x) + c.integrals["by m"](x))
    )
    populations = {
        name: parts[name]["population"].replace(mortality=shaded(death))
        for name, death in zip("fm", (0.1, 0.3), strict=True)
    }
    two = spm.Model(populations, flows, {f"by {n}": spm.Integral(n, kernel="larger") for n in "fm"})
    first, second = (spm.solve(m, {}, [0, 2], spm.FiniteVolume(40), 0.02) for m in (one, two))
    for name in "fm":
        np.testing.assert_allclose(first.density(where={"sex": name}), second.density(name), 1e-9)


@pytest.mark.slow
def test_each_class_has_its_own_threshold_and_derivative():
    """Both thresholds lie on one edge of the grid, and the third inside a cell."""
    fish = spm.Population(
        {"age": (0, 8), "kind": spm.Classes(3)},
        growth=1,
        mortality=lambda x, c: 0.2 + 0.5 * (x[0] > c.p["caught"][x[1]]),
    )
    model = spm.Model({"fish": fish}, [spm.Inflow("fish", 1.0)])
    totals = lambda caught: spm.solve(model, {"caught": caught}, [0, 9]).total(by="kind")[-1]
    exact = lambda a: (
        -jnp.expm1(-0.2 * a) / 0.2 - jnp.exp(-0.2 * a) * jnp.expm1(0.7 * (a - 8)) / 0.7
    )
    caught = np.array([2.0, 2.0, 3.333])
    np.testing.assert_allclose(totals(caught), exact(caught), rtol=1e-3)
    np.testing.assert_allclose(jax.jacfwd(totals)(caught), jax.jacfwd(exact)(caught), 1e-2, 1e-12)


def test_a_kernel_by_class_sums_each_class_apart():
    def crowding(x, c):
        return jnp.take_along_axis(c.integrals["shade"](x), x[1][..., None], -1)[..., 0]

    trees = spm.Population({"h": (0, 1), "plot": spm.Classes(2)}, initial=[1.0, 3.0])
    integrals = {
        "shade": spm.Integral("trees", kernel="larger", by="plot"),
        "felt": spm.Integral("trees", crowding, by="plot"),
    }
    sol = spm.solve(spm.Model({"trees": trees}, [], integrals), {}, [0], spm.FiniteVolume(8), 1)
    np.testing.assert_allclose(sol.integrals["felt"][0], [1 / 2, 9 / 2])


def solved(flow=(), params=None, **changes):
    fish = spm.Population({"length": (0, 10), "lake": LAKES}, initial=1).replace(**changes)
    return spm.solve(spm.Model({"fish": fish, "eggs": spm.Population()}, flow), params, [0, 1])


LOOKED_UP = spm.Transition("fish", "lake", lambda x, to, c: c.p["moves"][x[1], to])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda: spm.Classes(["a", "a"]), "'a' is repeated"),
        (lambda: spm.Classes([1, 2]), "must be text"),
        (lambda: solved(spm.Birth("fish", 1, into={"lake": "nort"})), "'nort'.*north"),
        (lambda: solved(spm.Birth("fish", 1, into={"lake": 3})), "no class 3"),
        (lambda: solved(spm.Birth("fish", 1, into={"length": 0})), "'length' is not"),
        (lambda: solved(spm.Birth("eggs", 1, to="fish")), "say which class"),
        (lambda: solved(spm.Inflow("fish", [1, 2])), r"Inflow.*\(2,\).*\(3,\)"),
        (lambda: solved(spm.Transition("fish", "lake", np.ones((2, 2)))), r"\(2, 2\).*\(3, 3\)"),
        (lambda: solved(LOOKED_UP, {"moves": np.ones((3, 2))}), r"'moves'.*\(3, 2\)"),
        (lambda: solved((), {"K": np.ones(4)}, growth=lambda x, c: c.p["K"][x[1]]), "'K'.*'lake'"),
        (lambda: solved(mortality=[1, 2]), r"mortality.*\(2,\)"),
        (lambda: solved(initial=spm.Points((1.0, "east"))), "'east'"),
        (
            lambda: spm.Model(lakes()[0].populations, [], {"N": spm.Integral("fish", by="lak")}),
            "lak",
        ),
    ],
)
def test_a_mistake_is_named(mistake, words):
    with pytest.raises(spm.ModelError, match=words):
        mistake()
