"""The two ways in which the tests compile.

The tests' arrays are tiny, so nearly all of their time is compilation, and by default XLA's
optimizer is off. With `JAXFILTER_TEST_OPTIMIZED=1` in the environment, which pytest's workers and
the tests' subprocesses inherit, the compiler is left as users have it.
"""

import os
from importlib.metadata import version

import jax

OPTIMIZED = os.environ.get("JAXFILTER_TEST_OPTIMIZED", "0") not in ("", "0")
# These compile twice as fast. Versions of jaxlib after 0.10 lack the first.
FAST_FLAGS = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def choose_optimization():
    """Set up this process's compiler. Call this before JAX computes anything."""
    if OPTIMIZED:
        return
    jax.config.update("jax_disable_most_optimizations", True)
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", FAST_FLAGS)
