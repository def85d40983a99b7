"""A pytest plugin that frees compiled code between tests, to bound each worker's memory.

JAX and the package keep traces and executables for reuse, and over the whole suite they would add
up to more than 10 GB.
"""

import contextlib
import ctypes
import gc
import sys

import jax
import pytest

from jaxfilter.validation import limits

# Neighbouring tests share much compiled code, so it is freed only after this much growth.
ALLOWED_GROWTH = 300 * 2**20
_RESIDENT_AFTER_FREEING = pytest.StashKey[int]()


def free_compiled_code():
    """Empty JAX's caches and the package's, and return the memory to the system."""
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxfilter."):
            for value in list(vars(module).values()):
                if hasattr(value, "cache_parameters") and value.cache_parameters()["maxsize"]:
                    value.cache_clear()
    jax.clear_caches()
    gc.collect()
    with contextlib.suppress(AttributeError, OSError, TypeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)


def pytest_collection_finish(session):
    session.stash[_RESIDENT_AFTER_FREEING] = limits._resident_bytes()


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    if nextitem is None:
        return
    stash = item.session.stash
    if resident := limits._resident_bytes():
        is_due = resident > stash[_RESIDENT_AFTER_FREEING] + ALLOWED_GROWTH
    else:  # the system does not say, so free after each file
        is_due = nextitem.path != item.path
    if is_due:
        free_compiled_code()
        stash[_RESIDENT_AFTER_FREEING] = limits._resident_bytes()
