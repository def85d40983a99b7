"""The settings and fixtures that all tests share."""

import gc
import os

import jax
import pytest

import jaxfilter as jf
from tests.compiler import OPTIMIZED, choose_optimization

pytest_plugins = ["tests.memory", "tests.selection"]

os.environ.setdefault("MPLBACKEND", "Agg")
choose_optimization()
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)


def pytest_report_header():
    return f"XLA's optimizer: {'on' if OPTIMIZED else 'off'}"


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
