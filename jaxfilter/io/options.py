"""The options that a reader was given, so that none of them is passed over in silence."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxfilter.errors import UnusedOptionWarning, warn

Frame = int | Sequence[int] | str | None


@dataclasses.dataclass
class Options:
    """None means that it is worked out, or asked for. Reading an option marks it as used."""

    background: int | None = None
    boundary: str | None = None
    channel: str | int | None = None
    column: str | int | None = None
    contact_weights: bool | None = None
    coordinates: Sequence[str] | None = None
    decimal: str | None = None
    directed: bool | None = None
    edge_type: str | None = None
    encoding: str | None = None
    frame: Frame = None
    gap: int | None = None
    header: bool | None = None
    id_column: str | bool | None = None
    index: bool | None = None
    rows: Mapping[str, str | float] | None = None
    table: str | int | None = None
    transpose: bool | None = None
    weighted: bool | None = None

    def __post_init__(self) -> None:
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
