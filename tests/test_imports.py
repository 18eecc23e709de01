"""Importing spmjax is light and changes nothing, and extras are needed only where they are used."""

import io
import subprocess
import sys

import pytest

import spmjax as spm

FRESH_IMPORT = """
import sys
import jax
before = dict(jax.config.values)
import spmjax
spmjax.models, spmjax.matrices
print([name for name, value in before.items() if jax.config.values[name] != value])
print(sorted({"matplotlib", "pandas", "xarray", "openpyxl", "blackjax"} & set(sys.modules)))
"""


def test_importing_loads_no_heavy_package_and_leaves_jax_alone():
    run = subprocess.run([sys.executable, "-c", FRESH_IMPORT], capture_output=True, text=True)
    assert run.stdout.split() == ["[]", "[]"], run.stdout + run.stderr


@pytest.mark.parametrize(
    ("module", "use"),
    [
        ("xarray", lambda: spm.Histograms([0, 1], [3]).to_xarray()),
        ("openpyxl", lambda: spm.read_histograms(io.BytesIO(b"PK\x03\x04"))),
    ],
)
def test_a_missing_extra_says_what_to_install(monkeypatch, module, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install {module}.*\[io\]"):
        use()
