"""A least-recently-used cache that bounds the compiled code held in memory.

JAX keeps up to thousands of a function's programs for as long as the function lives. Each set of
static arguments therefore gets a jitted function of its own, which can be evicted.
"""

import collections
import dataclasses
import enum
import functools
import itertools
import numbers
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxfilter.runtime.xla import forget_traces

T = TypeVar("T")

MODELS = 16  # combinations of model and tissue that each compiled function keeps
_SHAPES = 64  # programs for one set of static arguments
_VALUE_TYPES = (str, bytes, numbers.Number, type(None), enum.Enum, np.dtype, np.generic, frozenset)


def _objects(part: object) -> Iterator[Hashable]:
    """Yield the cells, tissues and Python functions inside a static argument."""
    if isinstance(part, tuple):
        yield from itertools.chain.from_iterable(map(_objects, part))
    elif dataclasses.is_dataclass(part):
        yield from _objects(tuple(getattr(part, f.name) for f in dataclasses.fields(part)))
    elif isinstance(part, Hashable) and not isinstance(part, _VALUE_TYPES):
        yield part


@dataclasses.dataclass(slots=True)
class _EvictionGroup:
    """Sets of static arguments that share their cells and tissues, and are evicted together."""

    keys: set[tuple] = dataclasses.field(default_factory=set)
    last_used: int = 0


class ProgramCache(Generic[T]):
    """A mapping from static arguments to the value `make(count_program)`, made on first use.

    The value must call `count_program` for each program that it compiles or loads, so that it can
    be evicted when it holds too many.
    """

    def __init__(self, make: Callable[[Callable[[], None]], T]) -> None:
        self._make, self._clock, self._lock = make, itertools.count(), threading.Lock()
        self._entries: dict[tuple, tuple[T, _EvictionGroup]] = {}
        self._groups: dict[tuple, _EvictionGroup] = collections.defaultdict(_EvictionGroup)
        self._last: tuple[tuple, T] | None = None

    def __getitem__(self, static: tuple) -> T:
        # Comparing the same objects again takes far less time than hashing them.
        if (last := self._last) is None or last[0] != static:
            value, group = self._entries.get(static) or self._insert(static)
            group.last_used = next(self._clock)
            last = self._last = static, value
        return last[1]

    def _insert(self, static: tuple) -> tuple[T, _EvictionGroup]:
        with self._lock:
            group = self._groups[tuple(_objects(static))]
            group.last_used = next(self._clock)
            group.keys.add(static)
            count_program = functools.partial(self._count_program, static, itertools.count(1))
            entry = self._entries.setdefault(static, (self._make(count_program), group))
            if len(self._groups) > MODELS:
                oldest = min(self._groups, key=lambda key: self._groups[key].last_used)
                for key in self._groups.pop(oldest).keys:
                    self._entries.pop(key, None)
                forget_traces()
            return entry

    def _count_program(self, static: tuple, programs: Iterator[int]) -> None:
        if next(programs) > _SHAPES:
            self._entries.pop(static, None)
            self._last = None
