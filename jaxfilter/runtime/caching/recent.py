"""Compiled code in memory, kept for the models and tissues that were used last.

JAX holds a function's programs for as long as the function lives, up to thousands of them. So each
set of static arguments gets a function of its own, which can be dropped.
"""

import collections
import dataclasses
import enum
import functools
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

import numpy as np

from jaxfilter.runtime.xla import forget_traces

T = TypeVar("T")

MODELS = 16
_SHAPES = 64  # programs for one set of static arguments
_PLAIN = (str, bytes, int, float, complex, type(None), enum.Enum, np.dtype, np.generic, frozenset)


def _objects(part: object) -> Iterator[Hashable]:
    """The cells, tissues and Python functions in it."""
    if isinstance(part, tuple):
        yield from itertools.chain.from_iterable(map(_objects, part))
    elif dataclasses.is_dataclass(part):
        yield from _objects(tuple(getattr(part, f.name) for f in dataclasses.fields(part)))
    elif isinstance(part, Hashable) and not isinstance(part, _PLAIN):
        yield part


@dataclasses.dataclass(slots=True)
class _Group:
    """The static arguments that differ only in names and numbers, such as a model's readouts."""

    keys: set[tuple] = dataclasses.field(default_factory=set)
    used: int = 0


class ProgramCache(Generic[T]):
    """`make(note)` for each set of static arguments. It calls `note` for each new program."""

    def __init__(self, make: Callable[[Callable[[], None]], T]) -> None:
        self._make, self._clock, self._lock = make, itertools.count(), threading.Lock()
        self._entries: dict[tuple, tuple[T, _Group]] = {}
        self._groups: dict[tuple, _Group] = collections.defaultdict(_Group)
        self._last: tuple[tuple, T] | None = None

    def __getitem__(self, static: tuple) -> T:
        # Comparing the same objects again takes far less time than hashing them.
        if (last := self._last) is None or last[0] != static:
            value, group = self._entries.get(static) or self._added(static)
            group.used = next(self._clock)
            last = self._last = static, value
        return last[1]

    def _added(self, static: tuple) -> tuple[T, _Group]:
        with self._lock:
            group = self._groups[tuple(_objects(static))]
            group.used = next(self._clock)
            group.keys.add(static)
            note = functools.partial(self._note, static, itertools.count(1))
            entry = self._entries.setdefault(static, (self._make(note), group))
            if len(self._groups) > MODELS:
                oldest = min(self._groups, key=lambda key: self._groups[key].used)
                for key in self._groups.pop(oldest).keys:
                    self._entries.pop(key, None)
                forget_traces()
            return entry

    def _note(self, static: tuple, programs: Iterator[int]) -> None:
        if next(programs) > _SHAPES:
            self._entries.pop(static, None)
            self._last = None
