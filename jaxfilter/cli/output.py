"""The output of commands: reports, warnings and figures."""

import contextlib
import json
import math
import re
import shlex
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import typer

from jaxfilter.errors import InputWarning
from jaxfilter.io.files import checked_suffix, writing
from jaxfilter.io.options import OPTIONS
from jaxfilter.reporting.notice import wait_notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Json = dict | list | str | float | None
Entry = Json | Mapping | tuple | Path | np.ndarray

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# The library's keywords that its messages mention and that have a flag.
_KEYWORDS = (
    *(name for name in OPTIONS if name != "missing"),
    *("kind", "modes", "physical", "resample", "threshold", "value", "along", "edges", "forbid"),
    *("held", "input", "peak_ratio", "readout", "require", "steady", "store", "time"),
)
_OPTION = re.compile(
    rf"(?<!rows )\b({'|'.join(_KEYWORDS)})="
    r"(?:'([^']*)'|(True|False)|(\d+)|{'([^']*)': '([^']*)'})?"
)
_OTHER_SPELLINGS = {"store": "output", "time": "at-time"}


def with_flags(text: str, spellings: Mapping[str, str] = _OTHER_SPELLINGS) -> str:
    """Rewrite the keywords in a library message as flags, so that "gap=2" becomes "--gap 2"."""

    def flag(match: re.Match[str]) -> str:
        name = spellings.get(match[1], match[1].replace("_", "-"))
        if match[3] == "False":
            return f"--{name} none" if match[1] == "id_column" else f"--no-{name}"
        value = match[2] or match[4] or (match[5] and f"{match[5]}={match[6]}")
        return f"--{name}" + (f" {shlex.quote(value)}" if value else "")

    return _OPTION.sub(flag, text)


def printable(text: str, *, as_flags: bool = False) -> str:
    """Escape control characters for the terminal. With `as_flags`, also apply `with_flags`."""
    text = with_flags(text) if as_flags else text
    return "".join(
        c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text
    )


def _to_json(value: Entry) -> Json:
    """Convert a value to JSON types. NaN becomes null, and an infinity becomes a string."""
    if isinstance(value, Mapping):
        return {str(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if hasattr(value, "dtype"):
        return _to_json(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return str(value) if isinstance(value, Path) else value


def _format_value(value: Json) -> str:
    """Format a JSON value for the text report."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_format_value(item)}" for key, item in value.items())
    if isinstance(value, list):
        separator = "\n" if any(isinstance(item, dict) for item in value) else ", "
        return separator.join(map(_format_value, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def report(summary: Mapping[str, Any], as_json: bool) -> None:
    """Print the entries that have a value as a table, or all entries as JSON."""
    entries = {key: _to_json(value) for key, value in summary.items()}
    if as_json:
        typer.echo(json.dumps(entries, indent=2))
        return
    rows = {
        key.replace("_", " "): _format_value(value)
        for key, value in entries.items()
        if value not in (None, [], {}, "")
    }
    width = max(map(len, rows)) + 2
    for key, text in rows.items():
        typer.echo(printable(key.ljust(width) + text.replace("\n", "\n" + " " * width)))


@contextlib.contextmanager
def warnings_as_messages() -> Iterator[None]:
    """Print each `InputWarning` at once, without its source line and with keywords as flags.

    Assigning `warnings.showwarning` inside `catch_warnings`, which restores it, is the hook that
    Python documents for this. Recording the warnings instead would hold them back until a long
    command ends, and `logging.captureWarnings` uses the same hook but drops the category. Any
    other warning goes to the previous handler.
    """
    with warnings.catch_warnings():
        show = warnings.showwarning
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, category, *where, **more: (
            warn(with_flags(str(message)))
            if issubclass(category, InputWarning)
            else show(message, category, *where, **more)
        )
        yield


def warn(message: str) -> None:
    """Print a warning to standard error."""
    typer.echo(f"Warning: {printable(message)}", err=True)


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4.3, 3.9), title: str = ""
) -> tuple["Figure", Any]:
    """Return a figure that needs no display, and its grid of axes, each of `size` in inches."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    from jaxfilter.plot.style import PrintFigure

    layout = ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06)
    figure = PrintFigure((size[0] * columns, size[1] * rows + 0.3), layout=layout)
    if title:
        figure.headline(printable(title))
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: "Figure", path: Path, dpi: int | None = None) -> Path:
    """Write a figure atomically, by default at print resolution, and return its path."""
    checked_suffix(path, PICTURES)
    with wait_notice("Drawing the picture"), writing(path) as partial:
        figure.savefig(partial, dpi=dpi, bbox_inches="tight", pad_inches=0.15)
    return path
