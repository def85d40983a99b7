"""Small helpers for code that runs both plainly and under JAX's transformations."""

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
from jaxfilter.runtime.caching.programs import PersistentJit, persistent_jit
from jaxfilter.runtime.caching.recent import ProgramCache

T = TypeVar("T")
P = ParamSpec("P")

Numeric = Array | np.ndarray  # on the device, or still on the host
Scalar = Numeric | float

_JOBS = {
    "steady": "the search for the steady state",
    "nonlinear": "the nonlinear tissue",
    "fitting": "the fit",
    "bifurcation": "the search for the onset",
}


def real_dtype() -> np.dtype:
    """float64 if JAX's x64 flag is on, float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def concrete_value(value: ArrayLike) -> np.ndarray | None:
    """The value on the host, or None under `jit` and `vmap`. Under `grad` it is known."""
    concrete = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return None if concrete is None else np.asarray(concrete)


def as_real(value: ArrayLike | Sequence[ArrayLike | Sequence[ArrayLike]]) -> Array:
    """One strong type for every number, so that a new value never recompiles.

    What is on the host stays there, since compiled code fetches it sooner than JAX would here.
    """
    convert: Callable = jnp.asarray if isinstance(value, jax.Array) else np.asarray
    return convert(value, real_dtype())


def on_device(tree: T) -> T:
    """NumPy leaves as device arrays that may be cached, even when called inside a trace."""
    with jax.core.eval_context():
        return jax.tree.map(jax.device_put, tree)


def with_standard_numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` with NumPy's promotion and full-precision products, whatever is set."""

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
    """A core's programs for one set of static arguments. They are freed with this object."""

    def __init__(self, function: Callable, names: Sequence[str], note: Callable[[], None]) -> None:
        @functools.wraps(function)
        def noted(*args: object, **kwargs: object) -> object:
            note()
            return function(*args, **kwargs)

        ruled = with_standard_numerics(noted)

        @functools.cache
        def outermost(amount: xla.Work) -> PersistentJit:
            options = xla.compiler_options(amount)
            kept = persistent_jit(ruled, function, static_argnames=names, compiler_options=options)
            kept.on_load = note
            return kept

        # JAX takes compiler options only outside every transformation.
        self.nested, self.outermost = jax.jit(ruled, static_argnames=names), outermost


def compiled(
    *names: str, work: xla.Work | Callable[..., xla.Work] = xla.Work.HEAVY
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` for the package's cores, with the named arguments static, and kept on disk.

    `work` may be a function of the arguments.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        recent = ProgramCache(functools.partial(_Jitted, function, names))
        parameters = list(inspect.signature(function).parameters)
        places = [(parameters.index(name), name) for name in names]
        folder = [*function.__module__.split("."), ""][1]
        label = f"Compiling and running {_JOBS.get(folder, 'the filter')}"

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            static: tuple = ()
            for i, name in places:
                static += (args[i] if i < len(args) else kwargs.get(name),)
            jitted = recent[static]
            if not xla.is_eager():
                return jitted.nested(*args, **kwargs)
            amount = work(*args) if callable(work) else work
            with wait_notice(label):
                if amount != xla.Work.DENSE:
                    return jitted.outermost(amount)(*args, **kwargs)
                with xla.blas_threads():
                    return jax.block_until_ready(jitted.outermost(amount)(*args, **kwargs))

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
    """`tree`, with no derivative where not `ok`: a bad point's NaN cannot flow back."""
    return jax.tree.map(
        lambda leaf: leaf if jnp.result_type(leaf).kind == "b" else _mask_gradient(ok, leaf), tree
    )
