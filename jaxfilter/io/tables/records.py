"""Split delimited text into records, and records into entries.

As in RFC 4180, a line break or a comment character inside quotes is part of the entry.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxfilter.io.tables.sheet import VerbatimEntry

# Maps typographic minus signs and spaces to ASCII, and deletes zero-width characters.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009", "--   ", "\u200b\ufeff")
# Full-width digits and signs.
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)")
# A quote opens a cell only where one begins, and closes it only where one ends.
QUOTED = re.compile(r'((?<![^,;|\t\n]) *"[^"]*(?:""[^"]*)*"(?= *(?:[,;|\t\n]|\Z))|"[^"\n]*")')
_RECORD = re.compile(rf"(?:{QUOTED.pattern}|[^\n])*")


class Record(NamedTuple):
    """The text of one row, which may span lines, and the number of its first line."""

    line: int
    text: str


def normalize_typography(text: str) -> str:
    """Normalize Unicode, and replace typographic signs, spaces and digits by ASCII ones."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def records(text: str) -> Iterator[Record]:
    """Yield the records of a text, with typography normalized outside quotes."""
    if '"' not in text:
        yield from map(Record._make, enumerate(normalize_typography(text).split("\n"), 1))
        return
    line, start = 1, 0
    while start < len(text):
        end = text.find("\n", start) % (len(text) + 1)
        if '"' in (found := text[start:end]) and not re.match(r"\s*(#|%|//) ", found):
            found = _RECORD.match(text, start)[0]  # type: ignore[index]
        parts = QUOTED.split(found)
        parts[::2] = map(normalize_typography, parts[::2])
        yield Record(line, "".join(parts))
        line, start = line + 1 + found.count("\n"), start + len(found) + 1


def split_record(record: str, delimiter: str) -> list[str]:
    """Split a record into trimmed entries. The delimiter " " means any run of white space."""
    if delimiter == " ":
        record = record.strip().replace("\t", " ")
    if '"' not in record:
        cells = record.split() if delimiter == " " else record.split(delimiter)
        return (
            [_entry(c.strip(), False) for c in cells] if "'" in record else [*map(str.strip, cells)]
        )
    cells = next(csv.reader(io.StringIO(record), delimiter=delimiter, skipinitialspace=True))
    return [_entry(cell, '"' + cell.replace('"', '""') + '"' in record) for cell in cells]


def _entry(text: str, is_quoted: bool) -> str:
    """Return an entry normalized, keeping its original text if it was quoted or has changed."""
    plain = normalize_entry(text)
    return VerbatimEntry(plain, text, is_quoted) if is_quoted or plain != text else plain


def normalize_entry(text: str) -> str:
    """Normalize an entry's typography, trim it, and remove a spreadsheet's leading apostrophe."""
    if "'" in (text := normalize_typography(text)):
        text = re.sub(r"""^\s*'(?=[0-9])|(?:^\s*|(?<=[;\t\n]))'(?='*[\s"]*[-+=@])""", "", text)
    return text.strip()
