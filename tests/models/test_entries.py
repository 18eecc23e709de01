import ast
import inspect
from pathlib import Path

import jax
import pytest

import spmjax as spm
from spmjax import models
from spmjax._language.dependencies import dependencies
from spmjax._language.parameters import as_arrays


@pytest.mark.parametrize("name", [name for name in models.__all__ if name != "multispecies"])
def test_an_entry_is_documented_reused_and_reads_every_parameter(name):
    entry = getattr(models, name)
    model, params = entry()
    assert "Source:" in entry.__doc__
    assert set(params) <= set(inspect.signature(entry).parameters)
    assert entry(**params)[0] is model
    assert dependencies(model, as_arrays(params)).parameters == sorted(params)


def test_changes_reach_the_parameters_and_leave_the_defaults():
    model, params = models.unit_daphnia(mu=0.2)
    assert params == {"a": 0.75, "mu": 0.2}
    params["a"] = 0
    assert models.unit_daphnia() == (model, {"a": 0.75, "mu": 0.1})
    assert jax.grad(lambda mu: models.unit_daphnia(mu=mu)[1]["mu"])(0.2) == 1


def test_an_axis_follows_the_values_that_bound_it():
    model, params = models.kooijman_metz_flow(lb=0.5, lm=8)
    assert model.populations["daphnia"].axes == {"length": (0.5, 8.0)}
    assert params["lm"] == 8
    assert "lb" not in params
    assert models.several_prey_predator(prey=[1, 2])[0] is models.several_prey_predator()[0]


def test_mistakes_are_explained():
    with pytest.raises(spm.ModelError, match="Did you mean 'Rmax'"):
        models.food_chain(rmax=1e-4)
    with pytest.raises(spm.ModelError, match="one number for each type"):
        models.several_prey_predator(prey=[1, 2, 3])
    with pytest.raises(spm.ModelError, match="two densities"):
        models.switching_predator(prey=[1, 2, 3])
    with pytest.raises(spm.ModelError, match="parameters that are returned"):
        jax.grad(lambda lm: models.food_chain(lm=lm)[1]["lm"])(300.0)


def test_models_use_only_the_public_api():
    for path in Path(models.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        private = [module for module in modules if module.startswith("spmjax._")]
        assert not private or path.name == "_entry.py"
