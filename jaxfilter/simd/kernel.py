"""Compilation of a JAX function to a SIMD kernel with LLVM, and its execution on all cores.

A point is one set of arguments, usually a parameter set. XLA's CPU code passes each intermediate
array through memory, and cannot skip a branch or leave a loop for part of a batch. A kernel keeps a
few points in registers from their first step to their last. For the small iterations of a cell that
is some ten times faster, and it also compiles faster.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import llvmlite.binding as llvm
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxfilter.reporting.notice import wait_notice
from jaxfilter.runtime.caching.entries import cached_result
from jaxfilter.runtime.tracing import real_dtype, with_standard_numerics
from jaxfilter.simd import arrays, codegen, scalarize
from jaxfilter.simd.codegen import ArraySlot
from jaxfilter.simd.ssa import SsaGraph, UnsupportedError
from jaxfilter.validation import limits

_VECTOR_BYTES = 32  # wider ones took twice as long to compile, and ran no faster
_C_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
_POINTS_PER_THREAD = 4 * codegen.CHUNK_POINTS  # fewer are done before a second thread has woken


class _ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class _Signature(NamedTuple):
    """The pytree structure and leaf types of the arguments (shared, point), and the precision."""

    tree: PyTreeDef
    types: tuple[_ArrayType, ...]
    real: np.dtype

    @property
    def shared(self) -> int:
        """The number of leading leaves that all points share."""
        return self.tree.children()[0].num_leaves


class _ObjectCode(NamedTuple):
    """A kernel's machine code and the types of its results, as stored in the disk cache."""

    machine_code: bytes
    tree: PyTreeDef  # of the results
    types: tuple[_ArrayType, ...]


class Kernel:
    """A compiled function that evaluates many points at once. `kernel_for` makes one."""

    def __init__(self, signature: _Signature, program: _ObjectCode) -> None:
        self._signature, self._program, self._shared = signature, program, signature.shared
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(program.machine_code))
        self._engine.finalize_object()
        self._function = _C_FUNCTION(self._engine.get_function_address(codegen.SYMBOL))

    @property
    def results(self) -> Any:  # noqa: ANN401
        """The shapes and dtypes of the results at one point."""
        return self._program.tree.unflatten(jax.ShapeDtypeStruct(*t) for t in self._program.types)

    def __call__(self, shared: object, points: object, count: int | None = None) -> Any:  # noqa: ANN401
        """Evaluate `count` points, giving results with a leading axis, or one point if None.

        Each array in `points` either has a row for each point, or applies to all of them.
        """
        rows, given, steps = () if count is None else (count,), [], []
        leaves = self._signature.tree.flatten_up_to((shared, points))
        for index, (shape, dtype) in enumerate(self._signature.types):
            given.append(array := np.asarray(leaves[index], dtype, order="C"))
            has_rows = array.shape != shape
            if has_rows and (index < self._shared or array.shape != (*rows, *shape)):
                raise ValueError(f"A kernel for the shape {shape} was given {array.shape}.")
            steps.append(has_rows)
        results = [np.empty((*rows, *shape), dtype) for shape, dtype in self._program.types]
        addresses = [array.__array_interface__["data"][0] for array in given + results]
        table = np.array([addresses, steps + [True] * len(results)], np.int64).T.copy()
        self._run(table, 1 if count is None else count)
        return self._program.tree.unflatten(results)

    def _run(self, table: np.ndarray, count: int) -> None:
        """Call the machine code from this thread and from as many others as the work justifies."""
        claimed = ctypes.c_int64(0)
        arguments = table.ctypes.data, count, ctypes.addressof(claimed)
        workers = min(limits.usable_cores() - 1, count // _POINTS_PER_THREAD)
        others = [_threads(os.getpid()).submit(self._function, *arguments) for _ in range(workers)]
        try:
            self._function(*arguments)
        finally:
            _join(others)


def _join(running: list) -> None:
    """Wait for the threads, even after Ctrl-C: they write to arrays that the caller will free."""
    try:
        for future in running:
            if not future.cancel():
                future.result()
    except KeyboardInterrupt:
        _join(running)
        raise


@functools.lru_cache(maxsize=1)
def _threads(process: int) -> ThreadPoolExecutor:
    """Return the thread pool. It is keyed by process id, since threads do not survive a fork."""
    return ThreadPoolExecutor(limits.usable_cores())


def kernel_for(
    function: Callable, static: tuple[Hashable, ...], shared: object, point: object
) -> Kernel | None:
    """Compile `function(*static, shared, point)` for arguments of these shapes and dtypes.

    Return None, so that the caller falls back to XLA, if the function has large arrays or calls
    LAPACK, an FFT or Python.
    """
    # On Windows a large stack frame calls a routine that the loader here does not provide.
    if os.name != "posix" or jax.config.values["jax_disable_jit"]:
        return None
    leaves, tree = jax.tree.flatten((shared, point))
    types = tuple(_ArrayType(np.shape(leaf), _dtype(leaf)) for leaf in leaves)
    return _kernel(function, static, _Signature(tree, types, real_dtype()))


def _dtype(leaf: Any) -> np.dtype:  # noqa: ANN401
    return jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", type(leaf)))


@functools.lru_cache(maxsize=64)
def _kernel(function: Callable, static: tuple, signature: _Signature) -> Kernel | None:
    with wait_notice("Compiling the model"):
        program = cached_result(_compile, function, static, signature, _processor())
    return program and Kernel(signature, program)


def _compile(
    function: Callable, static: tuple, signature: _Signature, processor: tuple[str, ...]
) -> _ObjectCode | None:
    """Trace and compile the function, or return None. `processor` only enters the cache key."""
    examples = signature.tree.unflatten(jax.ShapeDtypeStruct(*t) for t in signature.types)
    traced = with_standard_numerics(functools.partial(function, *static))
    closed, results = jax.make_jaxpr(traced, return_shape=True)(*examples)
    try:
        source = _source(closed, signature)
    # A later JAX may rename what its primitives hold. XLA is then slower, but right.
    except (UnsupportedError, KeyError, TypeError, AttributeError):
        return None
    context = llvm.create_context()  # the global one would keep every constant for good
    machine, module = _machine(), llvm.parse_assembly(source, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    types = tuple(_ArrayType(aval.shape, aval.dtype) for aval in closed.out_avals)  # type: ignore[attr-defined]
    return _ObjectCode(machine.emit_object(module), jax.tree.structure(results), types)


def _source(closed: ClosedJaxpr, signature: _Signature) -> str:
    """Translate a jaxpr to LLVM IR."""
    g, arguments, outputs = SsaGraph(), [], []
    for index, (shape, dtype) in enumerate(signature.types):
        scalarize.require_real(dtype)
        stored = arrays.SharedArray(("shared", index), shape, dtype)
        arguments.append(stored if index < signature.shared else _inputs(g, index, shape, dtype))
    with np.errstate(all="ignore"):
        for index, value in enumerate(scalarize.evaluate(g, closed, arguments), len(arguments)):
            nodes = scalarize.flatten_nodes(g, [value])
            outputs += [(ArraySlot(index, i, len(nodes)), node) for i, node in enumerate(nodes)]
    size = signature.real.itemsize
    return codegen.llvm_source(g, outputs, _VECTOR_BYTES // size, 8 * size)


def _inputs(g: SsaGraph, index: int, shape: tuple[int, ...], dtype: np.dtype) -> scalarize.Value:
    """Return the input nodes of the per-point argument number `index`."""
    scalarize.require_small(shape, dtype)
    size = int(np.prod(shape))
    nodes = [g.node("input", (), dtype, ArraySlot(index, i, size)) for i in range(size)]
    return arrays.entries(nodes, shape)


@functools.cache
def _processor() -> tuple[str, ...]:
    """Initialize LLVM, and return the host's target triple, CPU name and features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> llvm.TargetMachine:
    triple, cpu, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)
