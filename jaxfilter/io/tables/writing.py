"""Write CSV files that follow RFC 4180 and are safe to open in a spreadsheet."""

import itertools
import re
from collections.abc import Iterable, Sequence

from jaxfilter.io.files import PathLike, writing
from jaxfilter.io.tables.records import normalize_entry
from jaxfilter.io.tables.sheet import is_name


def escape_formula(text: str) -> str:
    """Put an apostrophe before text such as =1+1, which a spreadsheet would run as a formula.

    One is put wherever an entry could begin, as the reader's list separator may not be a comma.
    """
    if re.fullmatch(r"-[0-9]+|\w+", text):
        return text
    return re.sub(r"""(^|[;\t\r\n])(?='*[\s"]*[-+=@])|^(?='*[\t\r])""", r"\1'", text)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _field(cell: str | float) -> str:
    """Format an entry, in quotes if a reader could split, trim or alter it, or skip its row."""
    if not isinstance(cell, str):
        return str(cell)
    if re.fullmatch(r"-[0-9]+|\w+", cell):
        return cell
    text = escape_formula(cell)
    is_plain = text.isascii() and not re.search(r'[",;|\t\r\n]|^[\s#%/`]|\s$|^$', text)
    return text if is_plain else _quoted(text)


def _heading(name: str, is_alone: bool) -> str:
    """Format a heading, in quotes if it looks like a number or could be several headings."""
    is_clear = is_name(normalize_entry(name)) and not (is_alone and " " in name)
    return _field(name) if is_clear else _quoted(escape_formula(name))


def write_csv(
    path: PathLike, header: Sequence[str] | None, rows: Iterable[Sequence[str | float]]
) -> None:
    """Write rows, under a header if one is given, atomically and in UTF-8."""
    names = [_heading(name, len(header) == 1) for name in header] if header else []
    lines = (map(_field, row) for row in rows)
    with writing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        for cells in lines if header is None else itertools.chain([names], lines):
            file.write(",".join(cells) + "\n")
