"""`jax.jit` whose executables are found on disk by the arguments, before anything is traced.

JAX's own cache is looked up by the lowered program, so it saves only the compiling.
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

# These need the Python function to run.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_enable_pgle")


class _Entry(NamedTuple):
    executable: bytes
    results: jax.tree_util.PyTreeDef
    devices: list[int]
    uses_lapack: bool


class PersistentJit:
    """See `persistent_jit`. Attributes such as `lower` are those of the jitted function."""

    def __init__(
        self, function: Callable, identity: object, names: Sequence[str], options: dict
    ) -> None:
        self._jitted = jax.jit(function, static_argnames=names, **options)
        self._function, self._identity = function, identity
        self._names, self._options = tuple(names), options
        parameters = inspect.signature(function).parameters if names else ()
        self._positions = tuple(i for i, name in enumerate(parameters) if name in names)
        self.on_load: Callable[[], None] = lambda: None  # for each program that the disk gives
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
        """The executable for these arguments, or None to leave them to `jax.jit`."""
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
        if any(map(values.get, _DEBUGGING)) or jax.process_count() > 1:
            return None
        description = Description()
        if (key := description.key((self._identity, self._options, static, tree, types))) is None:
            return None
        if key not in self._programs:
            program = _loaded(load_object(key, description), tree)
            if program is not None:
                self.on_load()
            elif (program := self._compile(args, kwargs)) is not None:
                store_object(key, description, _entry(program))
            self._programs[key] = program
        return None if (found := self._programs[key]) is None else xla.Call(found, *dynamic)

    def _compile(self, args: tuple, kwargs: dict) -> jax.stages.Compiled | None:
        """None if it could not run in another process."""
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
    """`jax.jit(function, static_argnames=..., **options)`, kept on disk if the cache is on.

    `identity` is as for `program_key`. It must name the function and all that it closes over.
    """
    return PersistentJit(function, identity, static_argnames, options)


def _type_of(leaf: object) -> tuple:
    aval = jax.typeof(leaf)
    placed = isinstance(leaf, jax.Array) and leaf.committed
    return aval.shape, str(aval.dtype), aval.weak_type, leaf.sharding if placed else None  # type: ignore[attr-defined]


def _entry(program: jax.stages.Compiled) -> _Entry | None:
    with contextlib.suppress(Exception):  # the interface is experimental
        from jax.experimental.serialize_executable import serialize

        executable, _, results = serialize(program)
        devices = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
        return _Entry(executable, results, devices, "lapack_" in (program.as_text() or "lapack_"))
    return None


def _loaded(entry: _Entry | None, arguments: jax.tree_util.PyTreeDef) -> jax.stages.Compiled | None:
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
