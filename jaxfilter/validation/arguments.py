"""Checks of the numbers and fields that public calls take. `what` begins the error's message."""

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
    """NaN for anything but one real number."""
    if not (is_traced(value) or isinstance(value, str | bytes | list | tuple)):
        with contextlib.suppress(TypeError, ValueError):
            array = np.asarray(unmasked(value))
            if array.ndim == 0 and array.dtype.kind in "iuf":
                return float(array)
    return math.nan


def positive(value: ArrayLike, what: str) -> float:
    if not 0 < (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one positive number, not {short_repr(value)}.")
    return number


def finite(value: ArrayLike, what: str) -> float:
    if not math.isfinite(number := _as_float(value)):
        raise JaxfilterError(f"{what} must be one finite number, not {short_repr(value)}.")
    return number


def as_tolerance(value: float | None, in_float64: float, in_float32: float) -> Array:
    default = in_float64 if real_dtype() == np.float64 else in_float32
    return as_real(default if value is None else positive(value, "The tolerance"))


def not_negative(value: ArrayLike, what: str) -> float:
    if not 0 <= (number := _as_float(value)) < math.inf:
        raise JaxfilterError(f"{what} must be one number, 0 or more, not {short_repr(value)}.")
    return number


def whole_number(value: SupportsIndex | str | None, what: str, least: int = 1) -> int:
    with contextlib.suppress(TypeError):
        is_count = not isinstance(value, bool) and not np.ma.is_masked(value)
        if (
            is_count
            and not isinstance(value, str | None)
            and (number := operator.index(value)) >= least
        ):
            return number
    raise JaxfilterError(
        f"{what} must be a whole number, {least} or more, not {short_repr(value)}."
    )


def as_flag(value: object, name: str) -> bool:
    """0 and 1 will do. Text will not, since "no" is true."""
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
    """One name stands for a list of it."""
    if isinstance(value, str):
        return [value]
    with contextlib.suppress(TypeError):
        names = list(value)
        if not isinstance(value, Mapping) and all(isinstance(name, str) for name in names):
            return names
    raise JaxfilterError(f"{what} must be a list of strings, not {short_repr(value)}.")


def as_numbers(values: object, what: str) -> Any:  # noqa: ANN401
    """A number or a regular array of them, with NaN where it is masked. Tracers may be in it."""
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
    """As floats on the host, with NaN where it is masked. True and False count as 1 and 0."""
    with contextlib.suppress(TypeError, ValueError):
        if (array := np.asarray(unmasked(values))).dtype.kind != "c":
            return array.astype(float)
    raise JaxfilterError(f"{what} must be an array of real numbers, not {short_repr(values)}.")


def as_seed(value: int) -> int:
    if (seed := whole_number(value, "The seed", 0)) >= 2**63:
        raise JaxfilterError(f"The seed {seed} is too large. Choose one below 2^63.")
    return seed


def as_bounds(pair: Sequence[float], name: str, hint: str = "") -> tuple[float, float]:
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(_as_float, () if isinstance(pair, Mapping | bytes) else pair)
        if -math.inf < low < high < math.inf:
            return low, high
    raise JaxfilterError(
        f"The bounds {short_repr(pair)} of {name} are empty, or not two finite numbers. Give "
        f"(low, high) with low < high{hint}."
    )


def unmasked(values: Any) -> Any:  # noqa: ANN401
    """A masked array with NaN in its masked entries, which `np.asarray` would uncover."""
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
    """`values` as floats whose last axes are the tissue's. `scan` refuses NaN and inf too."""
    try:
        field: Any = values if isinstance(values, jax.Array) else np.asarray(unmasked(values))
    except (TypeError, ValueError) as error:
        raise JaxfilterError(f"{what} is not a regular array of numbers.") from error
    if field.dtype.kind not in ("biufc" if complex_allowed else "biuf"):
        given = field.dtype if hasattr(values, "dtype") else short_repr(values)
        raise JaxfilterError(f"{what} must hold real numbers, not {given}.")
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


def as_field_or_number(shape: tuple[int, ...], values: ArrayLike, what: str) -> Array:
    """As `as_field`. One number holds for every cell."""
    field = as_field((), values, what)
    if field.ndim:
        return as_field(shape, field, what, scan=False)
    return (jnp if is_traced(field) else np).full(shape, field)


def require_finite(field: ArrayLike, what: str) -> None:
    values = concrete_value(field)
    if values is not None and not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        raise JaxfilterError(
            f"{what} has {len(bad):,} masked, NaN or infinite value(s), the first at "
            f"{tuple(bad[0].tolist())}. Replace them with numbers, such as the mean of the rest."
        )


class _NoSuchEntryError(JaxfilterError, IndexError):
    """An IndexError too, since that is what ends a loop over a sequence."""


def as_position(index: SupportsIndex, count: int, what: str) -> int:
    """In a sequence. A negative index counts from the end."""
    with contextlib.suppress(TypeError, IndexError):
        if not isinstance(index, bool):
            return range(count)[operator.index(index)]
    raise _NoSuchEntryError(
        f"There is no {what} {short_repr(index)}. Give a whole number from 0 to {count - 1:,}."
    )


def as_index(shape: tuple[int, ...], index: int | Sequence[int], what: str) -> tuple[int, ...]:
    place: tuple = ()
    with contextlib.suppress(TypeError, ValueError):
        place = tuple(np.atleast_1d(unmasked(index)).tolist())
    if len(place) != len(shape) or not all(
        type(i) is int and -n <= i < n for i, n in zip(place, shape, strict=True)
    ):
        raise JaxfilterError(
            f"There is no {what} {short_repr(index)} in a tissue of shape {shape}. "
            "Give a whole number for each axis."
        )
    return place
