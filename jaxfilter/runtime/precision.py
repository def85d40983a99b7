"""The choice between float32 and float64.

Ill-conditioned steps run in float64 whatever JAX's x64 flag says, and results are converted to the
flag's precision. Arrays over modes and cells stay in float32, which is faster, as long as products
of the model's numbers cannot overflow or underflow.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxfilter.errors import warn
from jaxfilter.runtime.tracing import is_traced, real_dtype
from jaxfilter.runtime.xla import is_eager, with_x64

T = TypeVar("T")
P = ParamSpec("P")

# Magnitudes between this and its reciprocal are safe: a variance holds their fourth power.
_FLOAT32_SAFE_MAGNITUDE = 1e5
_SINGLE_PRECISION: dict[Any, type] = {
    np.dtype(np.float64): np.float32,
    np.dtype(np.complex128): np.complex64,
}


def is_float32() -> bool:
    return real_dtype() == np.float32


def float64_scope(wanted: bool = True) -> contextlib.AbstractContextManager:
    """Return a context in which JAX computes in float64, or a null context if not `wanted`.

    Use it for eager calls only. Under a JAX transformation, use `call_in_float64`.
    """
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def is_safe_in_float32(*arrays: Any, exponent: float = 1.0) -> bool:  # noqa: ANN401
    """Return whether float32 can hold the entries' fourth power, and their power `exponent`."""
    limit = _FLOAT32_SAFE_MAGNITUDE ** (4 / max(exponent, 4))
    sizes = np.abs(np.concatenate([np.ravel(array) for array in arrays]))
    return not ((sizes > limit) | ((sizes > 0) & (sizes < 1 / limit))).any()


def to_float64(tree: T) -> T:
    """Cast the float32 leaves of `tree` to float64. Call this inside `float64_scope`."""

    def cast(leaf: ArrayLike) -> ArrayLike:
        if getattr(leaf, "dtype", None) != np.float32:
            return leaf
        return jnp.asarray(leaf, np.float64) if is_traced(leaf) else np.asarray(leaf, np.float64)

    return jax.tree.map(cast, tree)


def to_default_precision(tree: T, *, check: bool = True) -> T:
    """Cast the arrays in `tree` to float32 or complex64 if JAX's x64 flag is off.

    With `check`, warn of values that overflow or underflow.
    """

    def cast(leaf: Any) -> Any:  # noqa: ANN401
        if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):  # one that is no pytree
            public = {k: to_default_precision(v) for k, v in vars(leaf).items() if k[0] != "_"}
            return dataclasses.replace(leaf, **public)
        if (
            not isinstance(leaf, jax.Array | np.ndarray | np.generic)
            or leaf.dtype not in _SINGLE_PRECISION
        ):
            return leaf
        wide = np.asarray(leaf)
        if check:
            warn_if_beyond_float32(wide)
        with np.errstate(over="ignore", under="ignore"):
            narrow: np.ndarray = wide.astype(_SINGLE_PRECISION[leaf.dtype])
        return jnp.asarray(narrow) if isinstance(leaf, jax.Array) else narrow[()]

    if not is_float32():
        return tree
    if isinstance(tree, dict):  # JAX would sort its keys
        return {key: to_default_precision(value, check=check) for key, value in tree.items()}  # type: ignore[return-value]
    if isinstance(tree, list | tuple):
        items = [to_default_precision(item, check=check) for item in tree]
        return getattr(tree, "_make", type(tree))(items)
    return jax.tree.map(cast, tree)


def warn_if_beyond_float32(values: np.ndarray) -> None:
    """Warn if the largest finite value overflows float32, or is close to underflowing it."""
    info, sizes = np.finfo(np.float32), np.abs(values)
    largest = sizes.max(initial=0, where=np.isfinite(sizes))
    if largest > info.max or 0 < largest < info.tiny / info.eps**0.5:
        warn(
            f"A result of size {largest:.3g} is beyond the range of float32, and is given as "
            f"{'infinity' if largest > 1 else 'zero or nearly so'}. Call jf.configure() for "
            "float64, or use other units."
        )


def call_in_float64(function: Callable[..., T], *args: object) -> T:
    """Evaluate `function(*args)` in float64, without a derivative.

    If the x64 flag is off, an eager call returns float64 arrays on the host, and a traced call
    returns float32.
    """
    if not is_float32():
        return function(*(args if is_eager() else jax.tree.map(_stop_gradient, args)))
    if is_eager():
        with float64_scope():
            return jax.device_get(function(*to_float64(args)))

    def narrow(*args: object) -> T:
        results = jax.tree.map(jnp.asarray, function(*to_float64(args)))
        return jax.tree.map(lambda r: r.astype(_SINGLE_PRECISION.get(r.dtype, r.dtype)), results)

    return with_x64(narrow, *args)


def _stop_gradient(leaf: Any) -> Any:  # noqa: ANN401
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def runs_in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that eager calls run in float64 and return the default precision.

    Under a JAX transformation the function runs in the caller's precision.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with float64_scope(is_eager()):
            result = function(*args, **kwargs)
        return to_default_precision(result)

    return call
