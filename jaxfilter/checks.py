"""Checks of the numbers and fields that public calls take. `what` begins the error's message."""

import contextlib
import math
import operator
from collections.abc import Sequence
from typing import Any, SupportsIndex, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.errors import JaxfilterError
from jaxfilter.tracing import as_real, is_traced, known, real_dtype

T = TypeVar("T")


def _as_float(value: ArrayLike) -> float:
    """NaN for anything but one real number."""
    if not (is_traced(value) or isinstance(value, str | bytes | list | tuple)):
        array = np.asarray(unmasked(value))
        if array.ndim == 0 and array.dtype.kind in "iuf":
            return float(array)
    return math.nan


def positive(value: ArrayLike, what: str) -> float:
    if not 0 < (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one positive number, not {value!r}.")
    return number


def finite(value: ArrayLike, what: str) -> float:
    if not math.isfinite(number := _as_float(value)):
        raise JaxfilterError(f"{what} must be one finite number, not {value!r}.")
    return number


def as_tolerance(value: float | None, in_float64: float, in_float32: float) -> Array:
    default = in_float64 if real_dtype() == np.float64 else in_float32
    return as_real(default if value is None else positive(value, "The tolerance"))


def not_negative(value: ArrayLike, what: str) -> float:
    if not 0 <= (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one number, 0 or more, not {value!r}.")
    return number


def whole_number(value: SupportsIndex | str, what: str, least: int = 1) -> int:
    with contextlib.suppress(TypeError):
        if not isinstance(value, str) and (number := operator.index(value)) >= least:
            return number
    raise JaxfilterError(f"{what} must be a whole number, {least} or more, not {value!r}.")


def as_seed(value: int) -> int:
    if (seed := whole_number(value, "The seed", 0)) >= 2**63:
        raise JaxfilterError(f"The seed {seed} is too large. Choose one below 2^63.")
    return seed


def as_bounds(pair: Sequence[float], name: str, hint: str = "") -> tuple[float, float]:
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(_as_float, pair)
        if -math.inf < low < high < math.inf:
            return low, high
    raise JaxfilterError(
        f"The bounds {pair!r} of {name} are empty, or not two finite numbers. Give (low, high) "
        f"with low < high{hint}."
    )


def unmasked(values: T) -> T:
    """A masked array with NaN in its masked entries, which `np.asarray` would uncover."""
    if isinstance(values, np.ma.MaskedArray):
        is_numeric = values.dtype.kind in "biufc"
        if is_numeric and np.ma.is_masked(values):
            return values.astype(np.result_type(values.dtype, np.float32)).filled(np.nan)
        return values.data
    if isinstance(values, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in values):
        return list(map(unmasked, values))  # type: ignore[return-value]
    return values


def as_field(
    shape: tuple[int, ...],
    values: ArrayLike,
    what: str,
    *,
    complex_allowed: bool = False,
    scan: bool = True,
) -> Array:
    """`values` as floats whose last axes are the tissue's. `scan` refuses NaN and inf too."""
    try:
        field: Any = values if isinstance(values, jax.Array) else np.asarray(unmasked(values))
    except ValueError as error:
        raise JaxfilterError(f"{what} is not a regular array of numbers.") from error
    if field.dtype.kind not in ("biufc" if complex_allowed else "biuf"):
        raise JaxfilterError(f"{what} must hold real numbers, not {field.dtype}.")
    if field.shape[max(field.ndim - len(shape), 0) :] != shape:
        turned = " Transpose it." if field.shape == shape[::-1] else ""
        raise JaxfilterError(
            f"{what} has shape {field.shape}, but the tissue has shape {shape}. "
            f"Give one value for each cell, with any batch axes first.{turned}"
        )
    if scan:
        require_finite(field, what)
    dtype = (
        np.promote_types(real_dtype(), np.complex64) if field.dtype.kind == "c" else real_dtype()
    )
    return field if field.dtype == dtype else field.astype(dtype)


def require_finite(field: ArrayLike, what: str) -> None:
    values = known(field)
    if values is not None and not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        raise JaxfilterError(
            f"{what} has {len(bad):,} masked, NaN or infinite value(s), the first at "
            f"{tuple(bad[0].tolist())}. Replace them with numbers, such as the mean of the rest."
        )


def as_index(shape: tuple[int, ...], index: int | Sequence[int], what: str) -> tuple[int, ...]:
    place = tuple(np.atleast_1d(index).tolist())
    if len(place) != len(shape) or not all(
        isinstance(i, int) and -n <= i < n for i, n in zip(place, shape, strict=True)
    ):
        raise JaxfilterError(f"There is no {what} {index} in a tissue of shape {shape}.")
    return place
