"""Delicate steps run in float64 whatever JAX's flag says. Results have the flag's dtype.

float32 is left for arrays of modes and cells, where it is faster, and only while the model's
numbers are so moderate that their products stay in its range.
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
from jaxfilter.tracing import is_traced, real_dtype
from jaxfilter.xla import is_plain, with_x64

T = TypeVar("T")
P = ParamSpec("P")

MODERATE = 1e5  # and its reciprocal. A variance holds the fourth power of such a number.
_NARROWER: dict[Any, type] = {
    np.dtype(np.float64): np.float32,
    np.dtype(np.complex128): np.complex64,
}


def is_single() -> bool:
    return real_dtype() == np.float32


def double(wanted: bool = True) -> contextlib.AbstractContextManager:
    """For plain calls. Under a transformation, use `searched_in_double`."""
    return jax.enable_x64(True) if wanted else contextlib.nullcontext()


def are_moderate(*arrays: Any, exponent: float = 1.0) -> bool:  # noqa: ANN401
    """Also when they are raised to this exponent."""
    most = MODERATE ** (4 / max(exponent, 4))
    sizes = np.abs(np.concatenate([np.ravel(array) for array in arrays]))
    return not ((sizes > most) | ((sizes > 0) & (sizes < 1 / most))).any()


def widened(tree: T) -> T:
    """Within `double`."""

    def cast(leaf: ArrayLike) -> ArrayLike:
        if getattr(leaf, "dtype", None) != np.float32:
            return leaf
        return jnp.asarray(leaf, np.float64) if is_traced(leaf) else np.asarray(leaf, np.float64)

    return jax.tree.map(cast, tree)


def narrowed(tree: T, *, check: bool = True) -> T:
    """In the flag's precision. With `check`, it warns of numbers that do not fit."""

    def cast(leaf: Any) -> Any:  # noqa: ANN401
        if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):  # one that is no pytree
            public = {name: value for name, value in vars(leaf).items() if name[0] != "_"}
            return dataclasses.replace(leaf, **{k: narrowed(v) for k, v in public.items()})
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic) or leaf.dtype not in _NARROWER:
            return leaf
        wide = np.asarray(leaf)
        if check:
            warn_if_beyond_float32(wide)
        with np.errstate(over="ignore", under="ignore"):
            narrow: np.ndarray = wide.astype(_NARROWER[leaf.dtype])
        return jnp.asarray(narrow) if isinstance(leaf, jax.Array) else narrow[()]

    if not is_single():
        return tree
    if isinstance(tree, dict):  # JAX would sort its keys
        return {key: narrowed(value, check=check) for key, value in tree.items()}  # type: ignore[return-value]
    if isinstance(tree, list | tuple):
        items = [narrowed(item, check=check) for item in tree]
        return getattr(tree, "_make", type(tree))(items)
    return jax.tree.map(cast, tree)


def warn_if_beyond_float32(values: np.ndarray) -> None:
    info, sizes = np.finfo(np.float32), np.abs(values)
    largest = sizes.max(initial=0, where=np.isfinite(sizes))
    if largest > info.max or 0 < largest < info.tiny / info.eps**0.5:
        warn(
            f"A result of size {largest:.3g} is beyond the range of float32, and is given as "
            f"{'infinity' if largest > 1 else 'zero or nearly so'}. Call jf.configure() for "
            "float64, or use other units."
        )


def searched_in_double(function: Callable[..., T], *args: object) -> T:
    """`function(*args)` in float64, for results that need no derivative.

    If the flag is off, they stay in float64 on the host; under a transformation they are float32.
    """
    if not is_single():
        return function(*(args if is_plain() else jax.tree.map(_held_still, args)))
    if is_plain():
        with double():
            return jax.device_get(function(*widened(args)))

    def narrow(*args: object) -> T:
        results = jax.tree.map(jnp.asarray, function(*widened(args)))
        return jax.tree.map(lambda r: r.astype(_NARROWER.get(r.dtype, r.dtype)), results)

    return with_x64(narrow, *args)


def _held_still(leaf: Any) -> Any:  # noqa: ANN401
    return jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf


def in_double(function: Callable[P, T]) -> Callable[P, T]:
    """For a job that is delicate throughout. Under a transformation it is left as it is."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with double(is_plain()):
            result = function(*args, **kwargs)
        return narrowed(result)

    return call
