"""The options that a reader was given, so that none of them is passed over in silence."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError, UnusedOptionWarning, short_repr, warn

Frame = int | Sequence[int] | str | None

_LIST, _WHOLE = (list, tuple, np.ndarray), (int, np.integer)
_TYPES: dict[str, tuple[tuple[type, ...], str]] = {
    **dict.fromkeys(("background", "gap"), (_WHOLE, "a whole number")),
    **dict.fromkeys(
        ("boundary", "decimal", "edge_type", "encoding", "parallel_edges"), ((str,), "a string")
    ),
    **dict.fromkeys(
        ("channel", "column", "id_column", "table"), ((str, *_WHOLE), "a name or a number")
    ),
    **dict.fromkeys(
        ("contact_weights", "directed", "header", "index", "transpose", "weighted"),
        ((bool, np.bool_, int), "True or False"),
    ),
    "coordinates": ((str, Collection), "the names or numbers of columns"),
    "frame": ((str, *_WHOLE, *_LIST), 'a number, a tuple of them or "all"'),
    "missing": ((Real,), "a number, or NaN"),
    "rows": ((Mapping,), "a value for each of some named columns, such as {'frame': 0}"),
}


@dataclasses.dataclass
class Options:
    """None means that it is worked out, or asked for. Reading an option marks it as used."""

    background: int | None = None
    boundary: str | None = None
    channel: str | int | None = None
    column: str | int | None = None
    contact_weights: bool | None = None
    coordinates: Sequence[str | int] | None = None
    decimal: str | None = None
    directed: bool | None = None
    edge_type: str | None = None
    encoding: str | None = None
    frame: Frame = None
    gap: int | None = None
    header: bool | None = None
    id_column: str | int | None = None
    index: bool | None = None
    missing: float | None = None
    parallel_edges: str | None = None
    rows: Mapping[str, str | float] | None = None
    table: str | int | None = None
    transpose: bool | None = None
    weighted: bool | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            kinds, wanted = _TYPES[name]
            is_stray_truth = isinstance(value, bool) and bool not in kinds and name != "id_column"
            is_nested = isinstance(value, list | tuple) and any(isinstance(v, _LIST) for v in value)
            if value is not None and (not isinstance(value, kinds) or is_stray_truth or is_nested):
                raise JaxfilterError(f"{name}= takes {wanted}, not {short_repr(value)}.")
        self.used: set[str] = set()

    def __getattribute__(self, name: str) -> object:
        vars_ = object.__getattribute__(self, "__dict__")
        vars_.get("used", set()).add(name)
        return object.__getattribute__(self, name)

    def report_unused(self, path: Path, read_as: str) -> None:
        for name, value in vars(self).items():
            if value is not None and name not in self.used:
                message = f"{name}= does not apply to {path}, which was read as {read_as}."
                warn(UnusedOptionWarning(f"{message} It was not used."))
