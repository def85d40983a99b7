"""Validation and conversion of the arguments of public calls.

Each function returns the converted value or raises `JaxfilterError`. Its `what` or `name` is the
argument's name in the error message.
"""

import contextlib
import math
import numbers
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxfilter.errors import JaxfilterError, short_repr
from jaxfilter.runtime.tracing import as_real, concrete_value, is_traced, real_dtype


def _as_float(value: ArrayLike) -> float:
    """Return a concrete real scalar as a float, and NaN for anything else."""
    if not (is_traced(value) or isinstance(value, str | bytes | list | tuple)):
        with contextlib.suppress(TypeError, ValueError):
            array = np.asarray(unmasked(value))
            if array.ndim == 0 and array.dtype.kind in "iuf":
                return float(array)
    return math.nan


def positive(value: ArrayLike, what: str) -> float:
    """Return `value` as a finite float above zero."""
    if not 0 < (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one positive number, not {short_repr(value)}.")
    return number


def finite(value: ArrayLike, what: str) -> float:
    """Return `value` as a finite float."""
    if not math.isfinite(number := _as_float(value)):
        raise JaxfilterError(f"{what} must be one finite number, not {short_repr(value)}.")
    return number


def as_tolerance(value: float | None, in_float64: float, in_float32: float) -> Array:
    """Return a positive tolerance, or for None the default of the current precision."""
    default = in_float64 if real_dtype() == np.float64 else in_float32
    return as_real(default if value is None else positive(value, "The tolerance"))


def not_negative(value: ArrayLike, what: str) -> float:
    """Return `value` as a finite float of zero or more."""
    if not 0 <= (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one number, 0 or more, not {short_repr(value)}.")
    return number


def whole_number(value: SupportsIndex | str | None, what: str, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`. Booleans and floats are refused."""
    if not (isinstance(value, bool | str | None) or np.ma.is_masked(value)):
        with contextlib.suppress(TypeError):
            if (number := operator.index(value)) >= least:
                return number
    raise JaxfilterError(
        f"{what} must be a whole number, {least} or more, not {short_repr(value)}."
    )


def as_flag(value: object, name: str) -> bool:
    """Return a boolean, 0 or 1 as a bool. Strings are refused, since "no" would count as true."""
    if value is True or value is False:
        return value
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array) and not is_traced(value)
    number = value.tolist() if is_array else value  # type: ignore[attr-defined]
    if isinstance(number, int) and number in (0, 1):
        return bool(number)
    raise JaxfilterError(f"{name} must be True or False, not {short_repr(value)}.")


def optional_flag(value: object, name: str) -> bool | None:
    return None if value is None else as_flag(value, name)


def as_progress(value: bool | None) -> bool | None:
    return optional_flag(value, "progress")


def as_mapping(value: object, what: str, example: str) -> Mapping:
    if not isinstance(value, Mapping):
        raise JaxfilterError(
            f"{what} must be a mapping, such as {example}, not {short_repr(value)}."
        )
    return value


def as_names(value: str | Iterable[str], what: str) -> list[str]:
    """Return a list of strings. A single string becomes a list of one."""
    if isinstance(value, str):
        return [value]
    with contextlib.suppress(TypeError):
        names = list(value)
        if not isinstance(value, Mapping) and all(isinstance(name, str) for name in names):
            return names
    raise JaxfilterError(f"{what} must be a list of strings, not {short_repr(value)}.")


def as_numbers(values: object, what: str) -> Any:  # noqa: ANN401
    """Return a real array, which may be traced, with NaN in place of masked entries."""
    with contextlib.suppress(TypeError, ValueError):
        is_listed = isinstance(values, list | tuple) and any(map(is_traced, values))
        convert: Callable = jnp.asarray if is_listed else np.asarray
        array: Any = values if isinstance(values, jax.Array) else convert(unmasked(values))
        if array.dtype == object and all(isinstance(v, numbers.Real) for v in array.flat):
            return array.astype(float)  # fractions, or a column of a mixed table
        if array.dtype.kind in "iuf" or jnp.issubdtype(array.dtype, jnp.floating):
            return array
    raise JaxfilterError(
        f"{what} must be a real number or an array of them, not {short_repr(values)}."
    )


def real_array(values: object, what: str) -> np.ndarray:
    """Return a float64 NumPy array, with NaN for masked entries and 0 or 1 for booleans."""
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.asarray(unmasked(values))).dtype.kind != "c":
            return array.astype(float)
    raise JaxfilterError(f"{what} must be an array of real numbers, not {short_repr(values)}.")


def as_seed(value: int) -> int:
    if (seed := whole_number(value, "The seed", 0)) >= 2**63:
        raise JaxfilterError(f"The seed {seed} is too large. Choose one below 2^63.")
    return seed


def as_bounds(pair: Sequence[float], name: str, hint: str = "") -> tuple[float, float]:
    """Return finite bounds (low, high) with low < high. `hint` extends the error message."""
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(_as_float, () if isinstance(pair, Mapping | bytes) else pair)
        if -math.inf < low < high < math.inf:
            return low, high
    raise JaxfilterError(
        f"The bounds {short_repr(pair)} of {name} are empty, or not two finite numbers. Give "
        f"(low, high) with low < high{hint}."
    )


def unmasked(values: Any) -> Any:  # noqa: ANN401
    """Replace the masked entries of a masked array by NaN. `np.asarray` would expose their data."""
    if isinstance(values, np.ma.MaskedArray):
        is_numeric = values.dtype.kind in "biufc"
        if is_numeric and np.ma.is_masked(values):
            return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
        return values.data
    if isinstance(values, list | tuple) and any(isinstance(v, np.ma.MaskedArray) for v in values):
        return list(map(unmasked, values))
    return values


def as_field(
    shape: tuple[int, ...],
    values: ArrayLike,
    what: str,
    *,
    complex_allowed: bool = False,
    scan: bool = True,
) -> Array:
    """Return `values` as a floating-point array whose last axes have the tissue's `shape`.

    With `scan`, NaN and infinite values are refused too.
    """
    try:
        field: Any = values if isinstance(values, jax.Array) else np.asarray(unmasked(values))
    except (TypeError, ValueError) as error:
        raise JaxfilterError(f"{what} is not a regular array of numbers.") from error
    if field.dtype.kind not in ("biufc" if complex_allowed else "biuf"):
        given = field.dtype if hasattr(values, "dtype") else short_repr(values)
        raise JaxfilterError(f"{what} must hold real numbers, not {given}.")
    if field.shape[max(field.ndim - len(shape), 0) :] != shape:
        hint = " Transpose it." if field.shape == shape[::-1] else ""
        raise JaxfilterError(
            f"{what} has shape {field.shape}, but the tissue has shape {shape}. "
            f"Give one value for each cell, with any batch axes first.{hint}"
        )
    if scan:
        require_finite(field, what)
    real = real_dtype()
    dtype = np.promote_types(real, np.complex64) if field.dtype.kind == "c" else real
    return field if field.dtype == dtype else field.astype(dtype)


def as_field_or_number(shape: tuple[int, ...], values: ArrayLike, what: str) -> Array:
    """Return a field as `as_field` does, broadcasting a single number to every cell."""
    field = as_field((), values, what)
    if field.ndim:
        return as_field(shape, field, what, scan=False)
    return (jnp if is_traced(field) else np).full(shape, field)


def require_finite(field: ArrayLike, what: str) -> None:
    """Raise if `field` has NaN or infinite values. Under `jit` or `vmap` nothing is checked."""
    values = concrete_value(field)
    if values is not None and not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        raise JaxfilterError(
            f"{what} has {len(bad):,} masked, NaN or infinite value(s), the first at "
            f"{tuple(bad[0].tolist())}. Replace them with numbers, such as the mean of the rest."
        )


class _NoSuchEntryError(JaxfilterError, IndexError):
    """An index is out of range. As an `IndexError`, this also ends iteration over a sequence."""


def as_position(index: SupportsIndex, count: int, what: str) -> int:
    """Return a valid index into a sequence of `count` items. Negative ones count from the end."""
    with contextlib.suppress(TypeError, IndexError):
        if not isinstance(index, bool):
            return range(count)[operator.index(index)]
    raise _NoSuchEntryError(
        f"There is no {what} {short_repr(index)}. Give a whole number from 0 to {count - 1:,}."
    )


def as_index(shape: tuple[int, ...], index: int | Sequence[int], what: str) -> tuple[int, ...]:
    """Return a valid index into an array of this `shape`, with one integer for each axis."""
    indices: tuple = ()
    with contextlib.suppress(TypeError, ValueError):
        indices = tuple(np.atleast_1d(unmasked(index)).tolist())
    if len(indices) != len(shape) or not all(
        type(i) is int and -n <= i < n for i, n in zip(indices, shape, strict=True)
    ):
        raise JaxfilterError(
            f"There is no {what} {short_repr(index)} in a tissue of shape {shape}. "
            "Give a whole number for each axis."
        )
    return indices
