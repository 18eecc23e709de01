"""The examples in the docstrings give what they show."""

import doctest
import importlib
import pkgutil

import pytest

import spmjax

NAMES = [module.name for module in pkgutil.walk_packages(spmjax.__path__, "spmjax.")]
FOUND = [doctest.DocTestFinder().find(importlib.import_module(name)) for name in NAMES]
EXAMPLES = [test for tests in FOUND for test in tests if test.examples]


def case(example):
    """Each analysis compiles a program of its own, and has quicker tests."""
    marks = [pytest.mark.slow] * ("._analysis." in example.name)
    return pytest.param(example, id=example.name, marks=marks)


@pytest.mark.parametrize("example", list(map(case, EXAMPLES)))
def test_example(example):
    example.globs = {}  # An example must stand on its own.
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
