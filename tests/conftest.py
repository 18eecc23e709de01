import gc
import os
from pathlib import Path

import jax
import pytest

from spmjax._tracing import make_room

jax.config.update("jax_enable_x64", True)
# Searching the many cached traces for garbage would take a tenth of the time.
gc.set_threshold(100_000, 50, 100)

# Nearly all of the tests' time is compilation, which these options cut to a third. XLA stops at an
# option that it does not know. The documents and experiments run with its defaults.
quick = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    quick += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", quick)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public measurements, which is read in place and is not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data is not in ../shared/data")
    return folder


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Some modules compile a great deal for few models."""
    make_room()


@pytest.fixture(scope="session")
def compilations():
    """For each event that JAX reports, whether it is a compilation. Clear it before counting."""
    seen = []
    listener = lambda name, seconds, **_: seen.append(name.endswith("backend_compile_duration"))
    jax.monitoring.register_event_duration_secs_listener(listener)
    return seen


def pytest_sessionfinish():
    # Collecting all the compiled code takes so long that xdist would interrupt its workers.
    gc.freeze()
