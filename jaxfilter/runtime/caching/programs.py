"""A `jax.jit` that loads its executables from disk without tracing.

JAX's own cache is keyed by the lowered program, so it saves compilation but not tracing. This one
is keyed by the function's identity and its arguments.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxfilter.runtime import xla
from jaxfilter.runtime.caching import folder
from jaxfilter.runtime.caching.entries import load_object, store_object
from jaxfilter.runtime.caching.keys import Description

# With any of these on, JAX must run the Python function itself.
_DEBUG_OPTIONS = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_enable_pgle")


class _SerializedProgram(NamedTuple):
    """An executable, with what is needed to load it in another process."""

    executable: bytes
    results: jax.tree_util.PyTreeDef
    devices: list[int]
    uses_lapack: bool


class PersistentJit:
    """The function that `persistent_jit` returns. Attributes such as `lower` are `jax.jit`'s."""

    def __init__(
        self, function: Callable, identity: object, names: Sequence[str], options: dict
    ) -> None:
        self._jitted = jax.jit(function, static_argnames=names, **options)
        self._function, self._identity = function, identity
        self._names, self._options = tuple(names), options
        parameters = inspect.signature(function).parameters if names else ()
        self._positions = tuple(i for i, name in enumerate(parameters) if name in names)
        self.on_load: Callable[[], None] = lambda: None  # called for each program loaded from disk
        self._programs: dict[str, jax.stages.Compiled | None] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:  # noqa: ANN401
        if folder.current() is None or not xla.is_eager():
            return self._jitted(*args, **kwargs)
        return self._dispatch(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        return getattr(self._jitted, name)

    @functools.cached_property
    def _dispatch(self) -> Callable:
        return xla.dispatcher(self._jitted, self._positions, self._names, self._choose)

    def _choose(self, args: tuple, kwargs: dict) -> xla.Call | None:
        """Load or compile the executable for these arguments. None leaves the call to `jax.jit`."""
        static = [args[i] for i in self._positions if i < len(args)]
        static += [(name, kwargs[name]) for name in self._names if name in kwargs]
        dynamic = (
            tuple(value for i, value in enumerate(args) if i not in self._positions),
            {name: value for name, value in kwargs.items() if name not in self._names},
        )
        leaves, tree = jax.tree.flatten(dynamic)
        try:
            types = list(map(_type_of, leaves))
        except (TypeError, ValueError, OverflowError):  # `jax.jit` has the better message
            return None
        values = jax.config.values
        if any(map(values.get, _DEBUG_OPTIONS)) or jax.process_count() > 1:
            return None
        description = Description()
        if (key := description.key((self._identity, self._options, static, tree, types))) is None:
            return None
        if key not in self._programs:
            program = _deserialize(load_object(key, description), tree)
            if program is not None:
                self.on_load()
            elif (program := self._compile(args, kwargs)) is not None:
                store_object(key, description, _serialize(program))
            self._programs[key] = program
        return None if (found := self._programs[key]) is None else xla.Call(found, *dynamic)

    def _compile(self, args: tuple, kwargs: dict) -> jax.stages.Compiled | None:
        """Compile the function, or return None if another process could not load the result."""
        traced = self._renamed.trace(*args, **kwargs)
        if xla.needs_its_process(traced.jaxpr.jaxpr):
            return None
        with xla.without_writing_to_cache():
            return traced.lower().compile()

    @functools.cached_property
    def _renamed(self) -> Any:  # noqa: ANN401
        inner = jax.jit(self._function, static_argnames=self._names)  # shares its traces
        return jax.jit(xla.never_cached(inner), static_argnames=self._names, **self._options)


def persistent_jit(
    function: Callable,
    identity: object,
    *,
    static_argnames: Sequence[str] = (),
    **options: object,
) -> PersistentJit:
    """Return `jax.jit(function, ...)`, with its executables kept on disk if the cache is on.

    `identity` goes into the cache key, so it must determine the function and all that it closes
    over.
    """
    return PersistentJit(function, identity, static_argnames, options)


def _type_of(leaf: object) -> tuple:
    """Return the shape, dtype, weak type and sharding by which JAX specializes on an argument."""
    aval = jax.typeof(leaf)
    is_committed = isinstance(leaf, jax.Array) and leaf.committed
    return aval.shape, str(aval.dtype), aval.weak_type, leaf.sharding if is_committed else None  # type: ignore[attr-defined]


def _serialize(program: jax.stages.Compiled) -> _SerializedProgram | None:
    with contextlib.suppress(Exception):  # the interface is experimental
        from jax.experimental.serialize_executable import serialize

        executable, _, results = serialize(program)
        devices = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
        uses_lapack = "lapack_" in (program.as_text() or "lapack_")  # assumed, if there is no text
        return _SerializedProgram(executable, results, devices, uses_lapack)
    return None


def _deserialize(
    entry: _SerializedProgram | None, arguments: jax.tree_util.PyTreeDef
) -> jax.stages.Compiled | None:
    if entry is None:
        return None
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import deserialize_and_load

        if entry.uses_lapack:
            xla.initialize_lapack()
        by_id = {device.id: device for device in jax.devices()}
        devices = [by_id[number] for number in entry.devices]
        return deserialize_and_load(entry.executable, arguments, entry.results, None, devices)
    return None
