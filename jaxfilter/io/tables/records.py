"""Delimited text as records and cells. Quotes come first, as in RFC 4180: a line break or a
comment's mark inside them is part of the cell.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxfilter.io.tables.sheet import Written

_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009", "--   ", "\u200b\ufeff")
# Full-width digits and signs.
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)")
# A quote opens a cell only where one begins, and closes it only where one ends.
QUOTED = re.compile(r'((?<![^,;|\t\n]) *"[^"]*(?:""[^"]*)*"(?= *(?:[,;|\t\n]|\Z))|"[^"\n]*")')
_RECORD = re.compile(rf"(?:{QUOTED.pattern}|[^\n])*")


class Record(NamedTuple):
    line: int
    text: str


def tidied(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def is_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def records(text: str) -> Iterator[Record]:
    """Typography is made plain outside quotes."""
    if '"' not in text:
        yield from map(Record._make, enumerate(tidied(text).split("\n"), 1))
        return
    line, start = 1, 0
    while start < len(text):
        end = text.find("\n", start) % (len(text) + 1)
        if '"' in (found := text[start:end]) and not re.match(r"\s*(#|%|//) ", found):
            found = _RECORD.match(text, start)[0]  # type: ignore[index]
        parts = QUOTED.split(found)
        parts[::2] = map(tidied, parts[::2])
        yield Record(line, "".join(parts))
        line, start = line + 1 + found.count("\n"), start + len(found) + 1


def cells_of(record: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        record = record.strip().replace("\t", " ")
    if '"' not in record:
        cells = record.split() if delimiter == " " else record.split(delimiter)
        return (
            [_cell(c.strip(), False) for c in cells] if "'" in record else [*map(str.strip, cells)]
        )
    cells = next(csv.reader(io.StringIO(record), delimiter=delimiter, skipinitialspace=True))
    return [_cell(cell, '"' + cell.replace('"', '""') + '"' in record) for cell in cells]


def _cell(text: str, is_quoted: bool) -> str:
    plain = as_read(text)
    return Written(plain, text, is_quoted) if is_quoted or plain != text else plain


def as_read(text: str) -> str:
    """A leading apostrophe is how a spreadsheet keeps a cell as text."""
    if "'" in (text := tidied(text)):
        text = re.sub(r"""^\s*'(?=[0-9])|(?:^\s*|(?<=[;\t\n]))'(?='*[\s"]*[-+=@])""", "", text)
    return text.strip()
