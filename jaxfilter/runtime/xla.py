"""Workarounds for XLA and JAX, each with its reason and a test in tests/runtime/test_xla.py.

Every use of a private JAX name is here, and has a fallback for when the name changes.

One workaround needs no code: XLA's `max` on the CPU may skip NaN, so convergence is tested with
`all` or a sum.
"""

import contextlib
import enum
import functools
import os
import secrets
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching, mlir
from jaxtyping import Array

T = TypeVar("T")


with jax.core.eval_context():
    _EAGER_TRACE = jax.extend.core.find_top_trace(())  # one object, shared by all threads


def is_eager() -> bool:
    """Return whether the caller runs outside `jit`, `vmap`, `grad` and every other trace."""
    return jax.extend.core.find_top_trace(()) is _EAGER_TRACE


# On the CPU these compile many small kernels two to three times faster, at no cost in run time.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}
# LLVM's input is copied for each part, so there should be no more parts than cores.
_PARTS: dict = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32)}
DENSE_ROWS = 64  # BLAS keeps smaller matrices on one thread by itself


class Work(enum.IntEnum):
    """The size and kind of a compiled computation, which selects XLA's compiler options."""

    HEAVY = 0
    MODERATE = 1  # waking a second thread for a kernel would take longer than the kernel
    LIGHT = 2  # the whole call takes less time than LLVM's optimization would
    ITERATIVE = 3  # long kernels update arrays in place, which the older emitter does not vectorize
    DENSE = 4  # many LAPACK calls, on matrices of `DENSE_ROWS` or more

    def with_rows(self, rows: int) -> "Work":
        """Return the workload of a call that also factors matrices with this many rows."""
        return Work.DENSE if rows >= DENSE_ROWS else self

    @staticmethod
    def on(entries: int) -> "Work":
        """Return the workload of a few passes over arrays with this many entries."""
        if entries <= 2**12:
            return Work.LIGHT
        return Work.MODERATE if entries <= 2**16 else Work.HEAVY


_PROBE = jax.jit(lambda x: x)
_THREADING_PASS = "cpu-parallel-task-assigner"
# These passes only simplify, and each change that they make runs them all over the program again.
_SIMPLIFICATION_PASSES = (
    "post_scatter_expansion_simplification,reshape-mover,simplify-while-loops,"
    "while-loop-constant-sinking,while-loop-invariant-code-motion"
)
_ONE_THREAD: dict = {"xla_disable_hlo_passes": _THREADING_PASS}
_UNOPTIMIZED: dict = {
    "xla_disable_hlo_passes": f"{_THREADING_PASS},{_SIMPLIFICATION_PASSES}",
    "xla_backend_optimization_level": 0,
}
_OPTIONS_BY_WORK: tuple[dict, ...] = ({}, _ONE_THREAD, _UNOPTIMIZED, _ONE_THREAD, _ONE_THREAD)


def compiler_options(work: Work = Work.HEAVY) -> dict[str, str | bool]:
    """Return the `compiler_options` of a top-level `jax.jit` for this workload."""
    if jax.default_backend() != "cpu":
        return {}
    known = _known_options()
    if work == Work.ITERATIVE:
        known = {name: known[name] for name in _PARTS if name in known}
    return known | _OPTIONS_BY_WORK[work]


@functools.cache
def _known_options() -> dict[str, str | bool]:
    """Return the CPU options that this XLA accepts, dropping the least stable ones first."""
    with jax.core.eval_context():
        probe = _PROBE.lower(np.float32(0))
    wanted = list((_CPU_OPTIONS | _PARTS).items())
    for count in range(len(wanted)):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile(options := dict(wanted[count:]))
            return options
    return {}


def computed_once(value: Array) -> Array:
    """Return `value` unchanged, in a form that XLA's fusion does not duplicate.

    XLA copies cheap arithmetic into every kernel that reads it, which makes a long expression slow
    to compile. It never copies a division, so the value is divided by a one that XLA cannot fold.
    """
    return value / (1 + jnp.isnan(value).astype(jnp.result_type(value)))


def scan_layout(params: dict) -> tuple[int, int]:
    """Return the numbers of constant and carried operands of a scan. JAX 0.12 stores a tree."""
    if "ft_in" in params:
        constants, carried, _ = map(len, params["ft_in"].unpack())
        return constants, carried
    return params["num_consts"], params["num_carry"]


def on_host(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arrays: Array) -> Array:
    """Call a NumPy function through `jax.pure_callback`, keeping the dtype of its real arguments.

    XLA calls back on its own threads, where a scoped x64 setting does not hold and JAX would round
    to float32. The arguments and the result therefore cross as bytes.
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


def with_x64(function: Callable[..., T], *args: object) -> T:
    """Evaluate `function(*args)` in float64 inside a float32 trace, without a derivative.

    JAX batches and lowers a traced call later, when a scoped x64 flag has ended, and some of its
    rules then mix precisions. The call is therefore one primitive, whose rules set the flag again.
    """
    leaves, tree = jax.tree.flatten(args)
    traced = {
        i: jax.lax.stop_gradient(jnp.asarray(x, x.dtype))
        for i, x in enumerate(leaves)
        if isinstance(x, jax.core.Tracer)
    }

    def flat(*operands: Array) -> T:
        given = dict(zip(traced, operands, strict=True))
        return function(*jax.tree.unflatten(tree, (given.get(i, x) for i, x in enumerate(leaves))))

    types = [jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in traced.values()]
    with jax.enable_x64(True):
        closed, results = jax.make_jaxpr(flat, return_shape=True)(*types)
    outputs = _WITH_X64.bind(*traced.values(), closed=closed)
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def _run_with_x64(*operands: Array, closed: jax.extend.core.ClosedJaxpr) -> list[Array]:
    with jax.enable_x64(True):
        return jax.extend.core.jaxpr_as_fun(closed)(*operands)


def _lower_with_x64(*given: Any, **params: Any) -> Any:  # noqa: ANN401
    with jax.enable_x64(True):
        return mlir.lower_fun(_run_with_x64, multiple_results=True)(*given, **params)


def _batch_with_x64(operands: tuple, axes: tuple, *, closed: jax.extend.core.ClosedJaxpr) -> tuple:
    results = with_x64(jax.vmap(jax.extend.core.jaxpr_as_fun(closed), tuple(axes)), *operands)
    return results, [0] * len(results)


_WITH_X64 = jax.extend.core.Primitive("with_x64")
_WITH_X64.multiple_results = True
_WITH_X64.def_impl(_run_with_x64)
_WITH_X64.def_abstract_eval(lambda *_, closed: closed.out_avals)
mlir.register_lowering(_WITH_X64, _lower_with_x64)
batching.primitive_batchers[_WITH_X64] = _batch_with_x64


class Call(NamedTuple):
    """A compiled executable with the non-static arguments to call it with."""

    program: jax.stages.Compiled
    args: tuple
    kwargs: dict


_Chooser = Callable[[tuple, dict], Call | None]  # given a call's args and kwargs


def dispatcher(jitted: Callable, positions: tuple, names: tuple, choose: _Chooser) -> Callable:
    """Wrap `jitted` so that `choose` can supply the executable for each new argument signature.

    `positions` and `names` identify the static arguments. Comparing signatures in Python would take
    longer than a small program runs, so this uses JAX's private C++ dispatch. If that has changed,
    `jitted` itself is returned, which traces in every process but gives the same results.
    """
    try:
        return _dispatcher(jitted, positions, names, choose) if _can_dispatch() else jitted
    except Exception:
        return jitted


def _dispatcher(jitted: Callable, positions: tuple, names: tuple, choose: _Chooser) -> Callable:
    from jax._src import tree_util
    from jax._src.interpreters import pxla
    from jaxlib import _jax

    def miss(*args: object, **kwargs: object) -> tuple:
        """Handle a new signature: return the results, and the data for C++'s fast path."""
        if (call := choose(args, kwargs)) is not None:
            program: Any = call.program
            if (fast := program._executable.create_cpp_call(program._params)) is not None:  # noqa: SLF001
                return fast._cache_miss(*call.args, **call.kwargs)  # noqa: SLF001
        return jitted._cache_miss(*args, **kwargs)  # type: ignore[attr-defined]  # noqa: SLF001

    rest = pxla.JitGlobalCppCacheKeys(), tree_util.dispatch_registry, pxla.cc_shard_arg
    return _jax.pjit("kept", None, miss, positions, names, *rest)


@functools.cache
def _can_dispatch() -> bool:
    """Return whether the private dispatch gives right answers, on its slow and its fast path."""
    one = np.float32(1)
    program = _PROBE.lower(one).compile()
    chosen = _dispatcher(_PROBE, (0,), (), lambda args, _: Call(program, args[1:], {}))
    left = _dispatcher(_PROBE, (), (), lambda *_: None)
    return all(np.asarray(x) == one for _ in range(2) for x in (chosen("static", one), left(one)))


def never_cached(function: Callable) -> Callable:
    """Give `function` a random name, so that it misses JAX's disk cache and is really compiled.

    An executable that was loaded from that cache loses its machine code when it is serialized
    again.
    """

    @functools.wraps(function, updated=())
    def renamed(*args: object, **kwargs: object) -> object:
        return function(*args, **kwargs)

    renamed.__name__ += f"_{secrets.token_hex(8)}"
    return renamed


def without_writing_to_cache() -> contextlib.AbstractContextManager:
    """Return a context in which this thread writes nothing to JAX's disk cache.

    JAX's public setting would affect all threads. Without the private one, entries that are never
    read are written, and pruned later.
    """
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs
    except ImportError:
        return contextlib.nullcontext()
    return persistent_cache_min_compile_time_secs(float("inf"))


def needs_its_process(jaxpr: jax.extend.core.Jaxpr) -> bool:
    """Return whether a program cannot be loaded by another process.

    That is so if it calls back to Python, or uses a GPU solver that is set up during lowering.
    """
    waiting, seen, names = [jaxpr], set(), set[str]()
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            names.update(equation.primitive.name for equation in part.eqns)
            waiting += jax.extend.core.subjaxprs(part)
    hybrid = jax.default_backend() != "cpu" and not names.isdisjoint(("eig", "geqp3"))
    return hybrid or any("callback" in name or "debug" in name for name in names)


def forget_traces() -> None:
    """Release the static arguments that JAX keeps for its last few thousand traces.

    They keep each model's own traces alive. JAX's public `clear_caches` would drop all compiled
    code too. If the private cache has moved, nothing is released and only memory is lost.
    """
    with contextlib.suppress(ImportError, AttributeError):
        from jax._src import pjit

        pjit._process_in_axis_resources.cache_clear()  # noqa: SLF001


def initialize_lapack() -> None:
    """Load the LAPACK kernels, without which a deserialized program that calls them would crash.

    JAX loads them only when it lowers a LAPACK call. If this raises, the program must not be
    loaded.
    """
    from jaxlib import lapack

    lapack.prepare_lapack_call("getrf_ffi", np.dtype(np.float32))


def blas_threads(rows: int = DENSE_ROWS) -> contextlib.AbstractContextManager:
    """Return a context that limits BLAS to one thread, if `rows` is at least `DENSE_ROWS`.

    XLA already divides a batch among the cores. OpenBLAS's threads spin while they wait, which made
    an inverse 30 times slower on busy cores.
    """
    return _thread_pools().limit(limits=1) if rows >= DENSE_ROWS else contextlib.nullcontext()


@functools.cache
def _thread_pools() -> Any:  # noqa: ANN401
    import threadpoolctl

    with contextlib.suppress(ImportError, AttributeError, TypeError):  # then it is only slower
        initialize_lapack()  # threadpoolctl finds only the libraries that are loaded
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def wait_for_all_processes(name: str) -> None:
    """Block until every process of a distributed run has reached the barrier `name`.

    JAX's public barrier is a collective, which gives up after 30 s. It is used only if the private
    client, which takes a timeout, has changed.
    """
    try:
        from jax._src.distributed import global_state

        global_state.client.wait_at_barrier(name, 2**31 - 1)  # type: ignore[union-attr]
    except (ImportError, AttributeError, TypeError):
        from jax.experimental import multihost_utils

        multihost_utils.sync_global_devices(name)
