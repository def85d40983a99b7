"""A pytest plugin that bounds the memory of a run.

JAX and the package keep traces and executables for reuse, which over the whole suite would add up
to more than 10 GB, so they are freed between tests. Files that start large subprocesses take turns.
"""

import contextlib
import ctypes
import gc
import sys

import jax
import pytest
from xdist.scheduler import LoadFileScheduling

from jaxfilter.validation import limits

# Compiled code is freed once a worker has grown by this many bytes. The tests of one file share the
# most code, so more is allowed within a file.
GROWTH_BETWEEN_FILES = 200 * 2**20
GROWTH_WITHIN_A_FILE = 400 * 2**20
# These start a browser, or processes that compile, which take up to 1 GB beside the worker.
WITH_LARGE_SUBPROCESSES = (
    "tests/cli/test_environment.py",
    "tests/cli/test_interrupts.py",
    "tests/explorer/test_page.py",
    "tests/runtime/caching/test_second_process.py",
    "tests/sweeping/test_stores_and_processes.py",
    "tests/test_docs.py",
)
_RESIDENT_AFTER_FREEING = pytest.StashKey[int]()


class SubprocessesTakeTurns(LoadFileScheduling):
    """Give each file to one worker, and all the files with large subprocesses to the same one."""

    def _split_scope(self, nodeid):
        file = super()._split_scope(nodeid)
        return "large subprocesses" if file in WITH_LARGE_SUBPROCESSES else file


def pytest_xdist_make_scheduler(config, log):
    # With the slow tests, those files would keep one worker busy long after the other has finished.
    if config.getoption("--no-slow") and config.getoption("dist") == "loadfile":
        return SubprocessesTakeTurns(config, log)
    return None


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
    gc.collect()
    gc.freeze()  # what the imports made stays, so later collections need not walk it
    session.stash[_RESIDENT_AFTER_FREEING] = limits._resident_bytes()


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    if nextitem is None:
        return
    stash, file_ends = item.session.stash, nextitem.path != item.path
    if resident := limits._resident_bytes():
        allowed = GROWTH_BETWEEN_FILES if file_ends else GROWTH_WITHIN_A_FILE
        is_due = resident > stash[_RESIDENT_AFTER_FREEING] + allowed
    else:  # the system does not say
        is_due = file_ends
    if is_due:
        free_compiled_code()
        stash[_RESIDENT_AFTER_FREEING] = limits._resident_bytes()
