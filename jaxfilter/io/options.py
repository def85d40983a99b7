"""The keyword options that `load_tissue` and `load_field` pass to the file readers.

`OPTIONS` declares each option and the values that it accepts. The loaders take those of their
arguments that it names, and the command line derives from it which flags go to which loader.
"""

from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from jaxfilter.errors import JaxfilterError, UnusedOptionWarning, short_repr, warn

Frame = int | Sequence[int] | str | None

_LIST, _INTEGER = (list, tuple, np.ndarray), (int, np.integer)
_COUNT = _INTEGER, "a whole number"
_STRING = (str,), "a string"
_NAME = (str, *_INTEGER), "a name or a number"
_FLAG = (bool, np.bool_, int), "True or False"
# The accepted types of each option, and their description for an error message.
OPTIONS: dict[str, tuple[tuple[type, ...], str]] = {
    "background": _COUNT,
    "boundary": _STRING,
    "channel": _NAME,
    "column": _NAME,
    "contact_weights": _FLAG,
    "coordinates": ((str, Collection), "the names or numbers of columns"),
    "decimal": _STRING,
    "directed": _FLAG,
    "edge_type": _STRING,
    "encoding": _STRING,
    "frame": ((str, *_INTEGER, *_LIST), 'a number, a tuple of them or "all"'),
    "gap": _COUNT,
    "header": _FLAG,
    "id_column": _NAME,
    "index": _FLAG,
    "missing": ((Real,), "a number, or NaN"),
    "parallel_edges": _STRING,
    "rows": ((Mapping,), "a value for each of some named columns, such as {'frame': 0}"),
    "table": _NAME,
    "transpose": _FLAG,
    "weighted": _FLAG,
}


class Options:
    """The options of one call of a loader, and a record of which of them no reader has used.

    `arguments` are the loader's own, by name. Those that `OPTIONS` does not list are ignored.
    """

    def __init__(self, arguments: Mapping[str, object]) -> None:
        self._values = {name: arguments.get(name) for name in OPTIONS}
        self.unused = [name for name, value in self._values.items() if value is not None]
        for name in self.unused:
            value, (types, wanted) = self._values[name], OPTIONS[name]
            # A bool passes for an int, but only id_column takes both.
            is_stray_bool = isinstance(value, bool) and bool not in types and name != "id_column"
            is_nested = isinstance(value, list | tuple) and any(isinstance(v, _LIST) for v in value)
            if not isinstance(value, types) or is_stray_bool or is_nested:
                raise JaxfilterError(f"{name}= takes {wanted}, not {short_repr(value)}.")

    def use(self, name: str) -> Any:  # noqa: ANN401
        """Mark an option as used, and return its value, or None if it was not given."""
        if name in self.unused:
            self.unused.remove(name)
        return self._values[name]

    def warn_unused(self, path: Path, read_as: str) -> None:
        """Warn of each option that was given but not used."""
        for name in self.unused:
            message = f"{name}= does not apply to {path}, which was read as {read_as}."
            warn(UnusedOptionWarning(f"{message} It was not used.", name))
