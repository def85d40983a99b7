"""Cache keys: digests of everything that an entry's content depends on.

Named tuples, enums and frozen dataclasses are described by their fields. Any other class of the
package needs a method `cache_key`, which returns its content, or None if that cannot be described.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable

import jax
import numpy as np

from jaxfilter.runtime.caching import environment, folder

_LITERALS = {type(None), bool, int, float, complex, str, bytes, range, type(...)}
_BUILT_IN = {*_LITERALS, tuple, list, dict, set, frozenset, jax.tree_util.Partial}


class NoKeyError(Exception):
    """An object, such as a closure, cannot be identified by its content."""


class Description:
    """A serializer of objects to canonical text, which differs whenever their content does."""

    def __init__(self) -> None:
        self.objects: dict[str, object] = {}  # those with a `cache_key`, by their description

    def key(self, parts: object) -> str | None:
        """Return a key that is equal in all processes with the same parts and environment.

        Return None if the cache is off, or if a part cannot be described by its content.
        """
        if folder.current() is None or (installation := environment.installation()) is None:
            return None
        try:
            return _digest(self.of((parts, installation, environment.settings())))
        except NoKeyError:
            return None

    def of(self, part: object) -> str:
        """Return the canonical text of `part`, or raise `NoKeyError`."""
        if type(part) in _LITERALS:
            return repr(part)
        if isinstance(part, type):
            return _class_name(part)
        if (described := self._of_library_object(part)) is not None:
            return described
        name = _class_name(type(part))
        if hasattr(part, "cache_key"):
            if (content := part.cache_key()) is None:
                raise NoKeyError
            self.objects[described := f"{name}({_digest(self.of(content))})"] = part
            return described
        if isinstance(part, enum.Enum):
            return f"{name}.{part.name}"
        if isinstance(part, tuple | list):
            return self._call(name, part)
        if isinstance(part, dict):
            return self._call(name, part.items())
        if isinstance(part, set | frozenset):
            return f"{name}({','.join(sorted(map(self.of, part)))})"
        if dataclasses.is_dataclass(part) and part.__dataclass_params__.frozen:  # type: ignore[union-attr]
            return self._call(name, (getattr(part, f.name) for f in dataclasses.fields(part)))
        raise NoKeyError

    def _of_library_object(self, part: object) -> str | None:
        """Describe a function, or a NumPy or JAX object. Return None for anything else."""
        match part:
            case types.FunctionType():
                return _function_name(part)
            case types.MethodType():
                return self._call("method", (part.__func__, part.__self__))
            case functools.partial() if type(part) in (functools.partial, jax.tree_util.Partial):
                return self._call("partial", (part.func, part.args, part.keywords))
            case np.dtype():
                return repr(part)
            case np.ndarray() | np.generic() if not part.dtype.hasobject:
                content = hashlib.sha256(part.tobytes()).digest()
                return self._call(type(part).__name__, (part.dtype, part.shape, content))
            case jax.tree_util.PyTreeDef():
                return self._call("tree", (part.node_data(), *part.children()))
            case jax.ShapeDtypeStruct():
                facts = part.shape, str(part.dtype), part.weak_type, part.sharding
                return self._call("shape", facts)
            case jax.Device():
                return self._call("device", (part.platform, part.id, part.device_kind))
            case jax.sharding.NamedSharding():
                if not isinstance(part.mesh, jax.sharding.Mesh):  # an abstract one has no devices
                    raise NoKeyError
                return self._call("over", (repr(part), *part.mesh.devices.flat))
            case jax.sharding.Sharding() if part.num_devices == 1:
                return self._call("on", (*part.device_set, part.memory_kind))
        return None

    def _call(self, name: str, parts: Iterable[object]) -> str:
        return f"{name}({','.join(map(self.of, parts))})"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _own_name(module: str, name: str) -> str:
    """Return the qualified name of one of the package's definitions, or raise `NoKeyError`.

    A name identifies code only if its source is in the key, and only the package's source is.
    """
    if not module.startswith("jaxfilter.") or "<" in name:
        raise NoKeyError
    return f"{module}.{name}"


def _class_name(kind: type) -> str:
    return kind.__name__ if kind in _BUILT_IN else _own_name(kind.__module__, kind.__qualname__)


def _function_name(function: types.FunctionType) -> str:
    if function.__closure__ is None:
        code = function.__code__
        name = _own_name(function.__globals__.get("__name__", ""), code.co_qualname)
        return f"{name}:{code.co_firstlineno}"
    if getattr(sys.modules.get(function.__module__), function.__qualname__, None) is not function:
        raise NoKeyError
    return _own_name(function.__module__, function.__qualname__)  # a decorated one
