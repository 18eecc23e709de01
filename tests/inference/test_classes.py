"""Data on some classes, or on each, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import spmjax as spm

LAKES = ["north", "middle", "south"]
FIRST, DEATHS, SPEEDS = np.array([[900.0, 600, 300], [0.2, 0.5, 0.1], [0.5, 1.0, 1.5]])
TIMES, EDGES, KEY = np.arange(1.0, 4), np.arange(11.0), jax.random.key(0)
NUMBERS = FIRST * np.exp(-np.outer(TIMES, DEATHS))

# The class comes first, to show that any order serves.
FISH = spm.Model(
    {
        "fish": spm.Population(
            {"lake": spm.Classes(LAKES), "length": (0, 10)},
            growth=lambda x, c: c.p["speed"][x[0]],
            initial=lambda x, c: jnp.array(FIRST)[x[0]] * jax.scipy.stats.norm.pdf(x[1], 2.5, 0.5),
        )
    },
    [spm.Removal("fish", DEATHS, name="catch")],
    {"N": spm.Integral("fish", by="lake"), "all": spm.Integral("fish")},
    {"food": spm.ODE(lambda c: -DEATHS * c.env["food"], FIRST)},
)
PARAMS = {"speed": SPEEDS}


def below(sizes, lake):
    """The number below each size at each time."""
    return NUMBERS[:, lake, None] * norm.cdf(sizes, 2.5 + SPEEDS[lake] * TIMES[:, None], 0.5)


def expected(*data):
    """What the model expects of each set of data, which next to no noise leaves as it is."""
    drawn = spm.simulate(FISH, PARAMS, list(data), KEY, scheme=spm.FiniteVolume(150), dt=0.02)
    return [each.values if isinstance(each, spm.Series) else each.counts / 1e9 for each in drawn]


def series(name, columns=(), **options):
    return spm.Series(name, np.ones((3, *columns)), TIMES, **{"noise": 1e-9} | options)


def histograms(edges=EDGES, shape=(10,), **options):
    counts = np.ones((3, *shape))
    return spm.Histograms(edges, counts, TIMES, likelihood="poisson", effort=1e9, **options)


def test_each_kind_of_data_reads_its_classes():
    caught, limits = -np.diff(np.vstack([FIRST, NUMBERS]), axis=0), np.array([3.3, 4.3, 5.3])
    frame = pd.DataFrame(np.ones((3, 2)), columns=["south", "north"])
    large = lambda x, c: x[1] > jnp.array(limits)[x[0]]
    bins = np.stack([np.diff(below(EDGES, k)) for k in range(3)], 1)
    cases = [
        (series("fish"), NUMBERS.sum(1)),
        (series("fish", where={"lake": ["north", 2]}), NUMBERS[:, ::2].sum(1)),
        (series("fish", (3,), effort=[1, 2, 3]), NUMBERS * [1, 2, 3]),
        (series("N[middle]"), NUMBERS[:, 1]),
        (series("N", (3,), effort=lambda c: c.t * c.p["speed"]), NUMBERS * np.outer(TIMES, SPEEDS)),
        (spm.Series("N", frame, TIMES, noise=1e-9), NUMBERS[:, [2, 0]]),
        (series("food", (3,)), NUMBERS),
        (series("food[2]"), NUMBERS[:, 2]),
        (series("catch", (2,), where={"lake": ["south", "north"]}), caught[:, [2, 0]]),
        (histograms(), bins.sum(1)),
        (histograms(where={"lake": "south"}), bins[:, 2]),
        (histograms(flow="catch", where={"lake": 1}), DEATHS[1] * bins[:, 1]),
        (histograms(np.arange(4), (3,), axis="lake"), NUMBERS),
        (histograms((np.arange(4), EDGES), (3, 10)), bins),
        (
            histograms(selectivity=large),
            sum(np.diff(below(np.maximum(EDGES, limits[k]), k)) for k in range(3)),
        ),
    ]
    data, right = zip(*cases, strict=True)
    for found, values in zip(expected(*data), right, strict=True):
        np.testing.assert_allclose(found, values, atol=2e-3 * values.max())


@pytest.mark.slow
def test_a_knife_edge_has_its_derivative_in_each_class():
    """The two limits are equal, as they often are at the start of a search."""
    large = lambda x, c: x[1] > c.p["limit"][x[0]]
    data = histograms(selectivity=large, where={"lake": [0, 1]})
    data = data.replace(counts=np.diff(below(EDGES + 0.3, 0)).round(), effort=1.0)
    params = PARAMS | {"limit": spm.Free(np.full(3, 3.6))}
    cost = spm.objective(FISH, params, data, scheme=spm.FiniteVolume(60), dt=0.05)
    slopes = jax.jacfwd(cost)(cost.start)
    steps = 1e-2 * np.eye(3)
    differences = [(cost(cost.start + h) - cost(cost.start - h)) / 2e-2 for h in steps]
    np.testing.assert_allclose(slopes, differences, rtol=2e-2)
    assert np.all(slopes[:2] != 0)


def test_a_table_with_gaps_is_fitted_drawn_and_saved(tmp_path):
    times = np.arange(1.0, 9)
    values = FIRST * np.exp(-np.outer(times, DEATHS))
    values *= np.random.default_rng(0).lognormal(0, [0.01, 0.03, 0.1], values.shape)
    values[2, 1] = np.nan
    fish = spm.Population({"lake": spm.Classes(LAKES)}, 0, lambda x, c: c.p["mu"][x], FIRST)
    data = spm.Series("fish", values, times, noise=spm.Positive(np.full(3, 0.1)))
    result = spm.fit(spm.Model({"fish": fish}), {"mu": spm.Positive(np.full(3, 0.3))}, data)
    # Each column is a regression through the origin.
    logs, used = np.nan_to_num(np.log(FIRST / values)), ~np.isnan(values)
    slopes = times @ logs / (times**2 @ used)
    noises = np.sqrt(np.sum((logs - np.outer(times, slopes) * used) ** 2, 0) / used.sum(0))
    np.testing.assert_allclose(result.params["mu"], slopes, rtol=1e-3)
    np.testing.assert_allclose(result.params["noise_fish"], noises, rtol=1e-2)
    np.testing.assert_array_equal(np.isnan(result.expected), ~used)
    spm.save(tmp_path / "fit.spm", result)
    for ax in spm.plot.fit(spm.load(tmp_path / "fit.spm")), spm.plot.residuals(result):
        assert [text.get_text() for text in ax.get_legend().texts] == LAKES


def tags(**states):
    return spm.Increments(np.ones(4), 2, [2, 3, 4, 5], noise=1e-9, states=states)


def test_tagged_fish_grow_as_their_class_does():
    drawn = spm.simulate(FISH, PARAMS, tags(lake=["south", "north", None, "middle"]), KEY)
    np.testing.assert_allclose(drawn.last[np.array([0, 1, 3])], 1 + 2 * SPEEDS[[2, 0, 1]], 1e-4)
    moving = FISH.replace(flows=[spm.Transition("fish", "lake", np.ones((3, 3)))])
    with pytest.raises(spm.ModelError, match="Transition.* changes it"):
        spm.simulate(moving, PARAMS, drawn, KEY)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (series("fish", where={"lake": "nort"}), "'nort'.*north"),
        (series("N[east]"), "'east'"),
        (series("N", (2,)), r"\(3, 2\).*\(3, 3\)"),
        (series("all", where={"lake": 0}), "not by 'lake'"),
        (series("food"), r"\(3,\).*'food\[0\]'"),
        (series("food[3]"), r"no food\[3\]"),
        (series("fish", (3,), effort=[1, 2]), "shapes"),
        (spm.Series("N", pd.DataFrame({"north": [1], "suth": [1]}), [1], noise=1), "'suth'"),
        (tags(), "states={'lake'"),
        (tags(lake="nort"), "'nort'"),
        (histograms(where={"lak": 0}), "'lak'"),
        (histograms(where={"lake": "nort"}), "'nort'"),
    ],
)
def test_a_mistake_is_named(data, words):
    with pytest.raises(ValueError, match=words):
        expected(data)
