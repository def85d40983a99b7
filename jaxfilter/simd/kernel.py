"""Compiling a function of one point with LLVM, and running it over many points on every core.

XLA's CPU code passes each intermediate array through memory, and cannot skip a branch or leave a
loop for part of a batch. A kernel keeps a few points in registers from their first step to their
last, which is some ten times faster for the small iterations of a cell, and compiles sooner.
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
from jaxfilter.simd.codegen import Place
from jaxfilter.simd.graph import Graph, UnsupportedError
from jaxfilter.validation import limits

_VECTOR_BYTES = 32  # wider ones took twice as long to compile, and ran no faster
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
_SHARED_POINTS = 4 * codegen.CLAIM  # fewer are done before a second thread has woken


class _Type(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class _Signature(NamedTuple):
    """Of the arguments (shared, point)."""

    tree: PyTreeDef
    types: tuple[_Type, ...]
    real: np.dtype

    @property
    def shared(self) -> int:
        return self.tree.children()[0].num_leaves


class _Program(NamedTuple):
    machine_code: bytes
    tree: PyTreeDef  # of the results
    types: tuple[_Type, ...]


class Kernel:
    """Made by `kernel_for`."""

    def __init__(self, signature: _Signature, program: _Program) -> None:
        self._signature, self._program, self._shared = signature, program, signature.shared
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(program.machine_code))
        self._engine.finalize_object()
        self._function = _SIGNATURE(self._engine.get_function_address(codegen.NAME))

    @property
    def results(self) -> Any:  # noqa: ANN401
        """Their shapes and dtypes at one point."""
        return self._program.tree.unflatten(jax.ShapeDtypeStruct(*t) for t in self._program.types)

    def __call__(self, shared: object, points: object, count: int | None = None) -> Any:  # noqa: ANN401
        """The results for `count` points, with a row for each; or without it, for one.

        An array of `points` has a row for each point, or else holds for all.
        """
        rows, given, steps = () if count is None else (count,), [], []
        leaves = self._signature.tree.flatten_up_to((shared, points))
        for index, (leaf, (shape, dtype)) in enumerate(
            zip(leaves, self._signature.types, strict=True)
        ):
            given.append(array := np.asarray(leaf, dtype, order="C"))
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
        claimed = ctypes.c_int64(0)
        arguments = table.ctypes.data, count, ctypes.addressof(claimed)
        helpers = min(limits.usable_cores() - 1, count // _SHARED_POINTS)
        others = [_threads(os.getpid()).submit(self._function, *arguments) for _ in range(helpers)]
        try:
            self._function(*arguments)
        finally:
            _join(others)


def _join(running: list) -> None:
    """Even after Ctrl-C, since the threads write into arrays that the caller is about to free."""
    try:
        for future in running:
            if not future.cancel():
                future.result()
    except KeyboardInterrupt:
        _join(running)
        raise


@functools.lru_cache(maxsize=1)
def _threads(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's."""
    return ThreadPoolExecutor(limits.usable_cores())


def kernel_for(
    function: Callable, static: tuple[Hashable, ...], shared: object, point: object
) -> Kernel | None:
    """`function(*static, shared, point)` for arguments of these shapes, if it can be a kernel.

    It cannot if it has large arrays, or calls LAPACK, an FFT or Python.
    """
    # On Windows a large stack frame calls a routine that the loader here does not provide.
    if os.name != "posix" or jax.config.values["jax_disable_jit"]:
        return None
    leaves, tree = jax.tree.flatten((shared, point))
    types = tuple(_Type(np.shape(leaf), _dtype(leaf)) for leaf in leaves)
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
) -> _Program | None:
    """The processor is an argument so that it is part of the cache's key."""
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
    types = tuple(_Type(aval.shape, aval.dtype) for aval in closed.out_avals)  # type: ignore[attr-defined]
    return _Program(machine.emit_object(module), jax.tree.structure(results), types)


def _source(closed: ClosedJaxpr, signature: _Signature) -> str:
    g, arguments, outputs = Graph(), [], []
    for index, (shape, dtype) in enumerate(signature.types):
        scalarize.require_real(dtype)
        stored = arrays.Stored(("shared", index), shape, dtype)
        arguments.append(stored if index < signature.shared else _inputs(g, index, shape, dtype))
    with np.errstate(all="ignore"):
        for index, value in enumerate(scalarize.evaluate(g, closed, arguments), len(arguments)):
            nodes = scalarize.flattened(g, [value])
            outputs += [(Place(index, i, len(nodes)), node) for i, node in enumerate(nodes)]
    size = signature.real.itemsize
    return codegen.llvm_source(g, outputs, _VECTOR_BYTES // size, 8 * size)


def _inputs(g: Graph, index: int, shape: tuple[int, ...], dtype: np.dtype) -> scalarize.Value:
    scalarize.require_small(shape, dtype)
    size = int(np.prod(shape))
    return arrays.entries(
        [g.node("input", (), dtype, Place(index, i, size)) for i in range(size)], shape
    )


@functools.cache
def _processor() -> tuple[str, ...]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _machine() -> llvm.TargetMachine:
    triple, cpu, features = _processor()
    return llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)
