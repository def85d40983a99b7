import gc
import os
from importlib.metadata import version

os.environ.setdefault("MPLBACKEND", "Agg")
if version("jaxlib").startswith("0.10."):  # compiles twice as fast; later versions lack a flag
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)

import jax
import pytest

import jaxfilter as jf

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The tests' arrays are tiny, so nearly all of their time is compilation.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections spend seconds walking JAX's caches


@pytest.fixture(scope="session")
def digits():
    return jf.load_model("sox9-bmp-wnt")


@pytest.fixture(scope="session")
def notch():
    return jf.load_model("notch-mi")


@pytest.fixture(scope="session")
def plate(digits):
    """The paper's digit filter."""
    return jf.analyze(digits, jf.grid((40, 40), boundary="no-flux"))


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def as_if_on_gpu(monkeypatch):
    """Sweeps and screens take the branches that are meant for other devices than a CPU."""
    from jaxfilter.screening import engine as screening
    from jaxfilter.sweeping import blocks, engine, scheduler

    for module in (blocks, engine, scheduler, screening):
        monkeypatch.setattr(module, "are_cpus", lambda _: False)
    blocks.block_runner.cache_clear()
    yield
    blocks.block_runner.cache_clear()
