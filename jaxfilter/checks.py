"""Checks of the plain numbers that public calls take. `what` begins the error's message."""

import contextlib
import math
import operator
from typing import Any

import numpy as np

from jaxfilter.errors import JaxfilterError
from jaxfilter.tracing import is_traced


def _as_float(value: Any) -> float:
    """NaN for anything but one real number."""
    if not (is_traced(value) or isinstance(value, str | bytes | list | tuple)):
        array = np.asarray(value)
        if array.ndim == 0 and array.dtype.kind in "iuf":
            return float(array)
    return math.nan


def positive(value: Any, what: str) -> float:
    if not 0 < (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one positive number, not {value!r}.")
    return number


def not_negative(value: Any, what: str) -> float:
    if not 0 <= (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one number, 0 or more, not {value!r}.")
    return number


def whole_number(value: Any, what: str, least: int = 1) -> int:
    with contextlib.suppress(TypeError):
        if (number := operator.index(value)) >= least:
            return number
    raise JaxfilterError(f"{what} must be a whole number, {least} or more, not {value!r}.")


def as_seed(value: Any) -> int:
    if (seed := whole_number(value, "The seed", 0)) >= 2**63:
        raise JaxfilterError(f"The seed {seed} is too large. Choose one below 2^63.")
    return seed


def as_bounds(pair: Any, name: str, hint: str = "") -> tuple[float, float]:
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(_as_float, pair)
        if -math.inf < low < high < math.inf:
            return low, high
    raise JaxfilterError(
        f"The bounds {pair!r} of {name} are empty, or not two finite numbers. Give (low, high) "
        f"with low < high{hint}."
    )
