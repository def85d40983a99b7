"""CSV files, as RFC 4180 has them."""

import itertools
import re
from collections.abc import Iterable, Sequence

from jaxfilter.io.files import PathLike, writing
from jaxfilter.io.tables.records import as_read
from jaxfilter.io.tables.sheet import is_name


def guarded(text: str) -> str:
    """A spreadsheet would run a name such as =1+1 as a formula; an apostrophe keeps it text.

    It is put wherever a cell could begin, as the reader's list separator may not be a comma.
    """
    if re.fullmatch(r"-[0-9]+|\w+", text):
        return text
    return re.sub(r"""(^|[;\t\r\n])(?='*[\s"]*[-+=@])|^(?='*[\t\r])""", r"\1'", text)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _field(cell: str | float) -> str:
    """In quotes wherever a reader could take it for a comment, or would trim or respell it."""
    if not isinstance(cell, str):
        return str(cell)
    if re.fullmatch(r"-[0-9]+|\w+", cell):
        return cell
    text = guarded(cell)
    is_plain = text.isascii() and not re.search(r'[",;|\t\r\n]|^[\s#%/`]|\s$|^$', text)
    return text if is_plain else _quoted(text)


def _heading(name: str, is_alone: bool) -> str:
    """In quotes if it looks like a number, or could be several headings."""
    is_clear = is_name(as_read(name)) and not (is_alone and " " in name)
    return _field(name) if is_clear else _quoted(guarded(name))


def write_csv(
    path: PathLike, header: Sequence[str] | None, rows: Iterable[Sequence[str | float]]
) -> None:
    names = [_heading(name, len(header) == 1) for name in header] if header else []
    lines = (map(_field, row) for row in rows)
    with writing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        for cells in lines if header is None else itertools.chain([names], lines):
            file.write(",".join(cells) + "\n")
