"""Keeping the processes of a distributed sweep in step."""

import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxfilter.errors import JaxfilterError
from jaxfilter.runtime.xla import wait_for_all_processes

T = TypeVar("T")

_meetings = itertools.count()


def together(step: Callable[[], T]) -> T:
    """Run `step`, then wait for every process. If one fails they all stop, instead of hanging."""
    if jax.process_count() == 1:
        return step()
    try:
        result = step()
    except Exception:
        _any_failed(True)
        raise
    if _any_failed(False):
        raise JaxfilterError("The sweep failed in another process, whose error says why.")
    return result


def _any_failed(failed: bool) -> bool:
    wait_for_all_processes(f"jaxfilter sweep {next(_meetings)}")
    return bool(multihost_utils.process_allgather(np.array(failed)).any())
