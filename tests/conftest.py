import os

os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

import jaxfilter as jf

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The tests' arrays are tiny, so nearly all of their time is compilation.
jax.config.update("jax_disable_most_optimizations", True)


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
