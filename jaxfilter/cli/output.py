"""What commands print and draw."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import typer

from jaxfilter.io.files import writing
from jaxfilter.io.results import checked_suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_OPTION = re.compile(
    r"\b(channel|frame|column|decimal|header|index|resample|kind|directed|edge_type|store|modes|readout|input|steady|time)=(?:'([^']*)'|(True|False))?"
)


def _as_flag(match: re.Match[str]) -> str:
    name = match[1].replace("_", "-").replace("store", "output").replace("time", "at-time")
    return (
        f"--no-{name}"
        if match[3] == "False"
        else f"--{name}" + (f" {match[2]}" if match[2] else "")
    )


def printable(text: str, *, as_flags: bool = False) -> str:
    """Control characters are shown, not obeyed. `as_flags` spells keyword options as flags."""
    text = _OPTION.sub(_as_flag, text) if as_flags else text
    return "".join(
        c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text
    )


def _plain(value: Any) -> Any:
    """As JSON holds it. It has no NaN or inf, so they become null and "inf"."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_cell(item)}" for key, item in value.items())
    if isinstance(value, list):
        return ("\n" if any(isinstance(item, dict) for item in value) else ", ").join(
            map(_cell, value)
        )
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def report(summary: Mapping[str, Any], as_json: bool) -> None:
    """A table of the entries that have a value, or all of them as JSON."""
    entries = _plain(summary)
    if as_json:
        typer.echo(json.dumps(entries, indent=2))
        return
    rows = {
        key.replace("_", " "): _cell(value)
        for key, value in entries.items()
        if value not in (None, [], {}, "")
    }
    width = max(map(len, rows)) + 2
    for key, text in rows.items():
        typer.echo(printable(key.ljust(width) + text.replace("\n", "\n" + " " * width)))


def warn(message: str) -> None:
    typer.echo(f"Warning: {printable(message)}", err=True)


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.3, 3.6), title: str = ""
) -> tuple["Figure", Any]:
    """A figure that needs no screen, and its axes in an array of rows and columns."""
    from matplotlib.figure import Figure

    from jaxfilter.plot.style import plain

    figure = Figure((size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    if title:
        figure.suptitle(plain(printable(title)))
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: "Figure", path: Path, dpi: int = 110) -> Path:
    checked_suffix(path, PICTURES)
    with writing(path) as partial:
        figure.savefig(partial, dpi=dpi, bbox_inches="tight", pad_inches=0.15)
    return path
