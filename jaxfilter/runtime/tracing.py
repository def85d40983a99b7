"""The `compiled` decorator, and helpers for code that runs both eagerly and under a trace."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from jaxfilter.reporting.notice import wait_notice
from jaxfilter.runtime import xla
from jaxfilter.runtime.caching.in_memory import ProgramCache
from jaxfilter.runtime.caching.programs import PersistentJit, persistent_jit

T = TypeVar("T")
P = ParamSpec("P")

Numeric = Array | np.ndarray  # on the device, or still on the host
Scalar = Numeric | float

# What the wait notice says is being compiled, by subpackage.
_WAIT_LABELS = {
    "steady": "the search for the steady state",
    "nonlinear": "the nonlinear tissue",
    "fitting": "the fit",
    "bifurcation": "the search for the onset",
}


def real_dtype() -> np.dtype:
    """Return float64 if JAX's x64 flag is on, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete_value(value: ArrayLike) -> np.ndarray | None:
    """Return `value` as a NumPy array, or None under `jit` and `vmap`. `grad` keeps it known."""
    concrete = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return None if concrete is None else np.asarray(concrete)


def as_real(value: ArrayLike | Sequence[ArrayLike | Sequence[ArrayLike]]) -> Array:
    """Convert to a strongly typed array of `real_dtype`, so that a new value never recompiles.

    Host values stay NumPy arrays, which compiled code transfers faster than `jnp.asarray` does.
    """
    convert: Callable = jnp.asarray if isinstance(value, jax.Array) else np.asarray
    return convert(value, real_dtype())


def on_device(tree: T) -> T:
    """Copy the leaves to the device as concrete arrays that can be cached, even in a trace."""
    with jax.core.eval_context():
        return jax.tree.map(jax.device_put, tree)


def with_standard_numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap `function` to use standard promotion and full-precision products, whatever is set."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return wrapped


class _Jitted:
    """The jitted forms of one function for one set of static arguments.

    `nested` is called under a trace, and `outermost(work)` in an eager call. `count` is called for
    each new program. The programs are freed with this object.
    """

    def __init__(self, function: Callable, names: Sequence[str], count: Callable[[], None]) -> None:
        @functools.wraps(function)
        def counted(*args: object, **kwargs: object) -> object:
            count()
            return function(*args, **kwargs)

        wrapped = with_standard_numerics(counted)

        @functools.cache
        def outermost(workload: xla.Work) -> PersistentJit:
            options = xla.compiler_options(workload)
            jitted = persistent_jit(
                wrapped, function, static_argnames=names, compiler_options=options
            )
            jitted.on_load = count
            return jitted

        # JAX takes compiler options only outside every transformation.
        self.nested, self.outermost = jax.jit(wrapped, static_argnames=names), outermost


def compiled(
    *names: str, work: xla.Work | Callable[..., xla.Work] = xla.Work.HEAVY
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Return a decorator like `jax.jit` that also caches programs on disk and bounds their memory.

    Args:
        *names: the static arguments.
        work: the size of the computation, which selects XLA's options, or a function that returns
            it from the positional arguments.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        programs = ProgramCache(functools.partial(_Jitted, function, names))
        parameters = list(inspect.signature(function).parameters)
        positions = [(parameters.index(name), name) for name in names]
        folder = [*function.__module__.split("."), ""][1]
        label = f"Compiling and running {_WAIT_LABELS.get(folder, 'the filter')}"

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            static: tuple = ()
            for i, name in positions:
                static += (args[i] if i < len(args) else kwargs.get(name),)
            jitted = programs[static]
            if not xla.is_eager():
                return jitted.nested(*args, **kwargs)
            workload = work(*args) if callable(work) else work
            with wait_notice(label):
                if workload != xla.Work.DENSE:
                    return jitted.outermost(workload)(*args, **kwargs)
                with xla.blas_threads():
                    return jax.block_until_ready(jitted.outermost(workload)(*args, **kwargs))

        return call

    return decorate


@jax.custom_jvp
def _mask_gradient(ok: Bool[Array, ""], value: Array) -> Array:
    return value


@_mask_gradient.defjvp
def _mask_gradient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    ok, value = primals
    return _mask_gradient(ok, value), jnp.where(ok, tangents[1], 0)


def mask_gradient(ok: Bool[Array, ""], tree: T) -> T:
    """Return `tree` with a zero derivative where `ok` is false, to keep NaN out of gradients."""
    return jax.tree.map(
        lambda leaf: leaf if jnp.result_type(leaf).kind == "b" else _mask_gradient(ok, leaf), tree
    )
