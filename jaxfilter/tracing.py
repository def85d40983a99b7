"""Small helpers for code that runs both plainly and under JAX's transformations."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def real_dtype() -> np.dtype:
    """float64 if JAX's x64 flag is on, float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def is_plain() -> bool:
    """Whether this call is outside every JAX transformation."""
    return type(jax.extend.core.find_top_trace(())).__name__ == "EvalTrace"


def known(value: Any) -> np.ndarray | None:
    """The value on the host, or None under `jit` and `vmap`. Under `grad` it is known."""
    if is_traced(value):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def as_real(value: Any) -> Any:
    """One strong type for every number, so that a new value never recompiles."""
    if isinstance(value, jax.Array):
        return jnp.asarray(value, real_dtype())
    return np.asarray(value, real_dtype())


def on_device(tree: Any) -> Any:
    """NumPy leaves as device arrays that may be cached, even when called inside a trace."""
    with jax.core.eval_context():
        return jax.tree.map(jax.device_put, tree)


def with_own_rules(function: F) -> F:
    """Trace `function` with NumPy's promotion and full-precision products, whatever is set."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with (
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.default_matmul_precision("highest"),
        ):
            return function(*args, **kwargs)

    return cast(F, wrapped)


# On the CPU these compile our many small kernels two to three times sooner, and run as fast.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """For a top-level `jax.jit`: those of our options that this version of XLA knows."""
    if jax.default_backend() != "cpu":
        return {}
    with jax.core.eval_context():
        probe = jax.jit(lambda x: x).lower(np.float32(0))
    for count in range(len(_CPU_OPTIONS)):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile(options := dict(list(_CPU_OPTIONS.items())[count:]))
            return options
    return {}


def compiled(*static: str) -> Callable[[F], F]:
    """`jax.jit` for the package's cores, with the named arguments static."""

    def decorate(function: F) -> F:
        jit = functools.partial(jax.jit, with_own_rules(function), static_argnames=static)
        # JAX takes compiler options only outside every transformation.
        nested, outermost = jit(), functools.cache(lambda: jit(compiler_options=compiler_options()))

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return (outermost() if is_plain() else nested)(*args, **kwargs)

        return cast(F, call)

    return decorate


def computed_once(value: Array) -> Array:
    """`value`, exactly. XLA copies cheap arithmetic into every kernel that reads it, which makes
    a long expression slow to compile. It never copies a division.
    """
    return value / (1 + jnp.isnan(value).astype(jnp.result_type(value)))


@jax.custom_jvp
def _gate(ok: Bool[Array, ""], value: Array) -> Array:
    return value


@_gate.defjvp
def _gate_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    ok, value = primals
    return _gate(ok, value), jnp.where(ok, tangents[1], 0)


def gate(ok: Bool[Array, ""], tree: T) -> T:
    """`tree`, with no derivative where not `ok`: a bad point's NaN cannot flow back."""
    return jax.tree.map(lambda leaf: _gate(ok, leaf), tree)


def on_host(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arrays: Array) -> Array:
    """`jax.pure_callback` for real arrays of one dtype, which the result has too.

    XLA calls back on threads of its own, where a scoped x64 setting does not hold, and JAX would
    round to float32 there. So the numbers cross as bytes.
    """
    dtype = arrays[0].dtype

    def call(*raw: Array) -> np.ndarray:
        given = (np.ascontiguousarray(array).view(dtype)[..., 0] for array in raw)
        return np.array(function(*given), dtype, order="C")[..., None].view(np.uint8)

    result = jax.pure_callback(
        call,
        jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8),
        *(jax.lax.bitcast_convert_type(array, np.uint8) for array in arrays),
        vmap_method="sequential",
    )
    return jax.lax.bitcast_convert_type(result, dtype)


def wait_for_all_processes(name: str) -> None:
    """A barrier without a deadline. JAX's public ones are collectives, which give up after 30 s."""
    from jax._src.distributed import global_state

    assert global_state.client is not None
    global_state.client.wait_at_barrier(name, 2**31 - 1)
