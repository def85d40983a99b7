"""Delimited text as people and spreadsheets save it: split into cells, and its numbers read."""

import csv
import dataclasses
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.io.files import existing, read_text, reading

_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009", "--   ", "\u200b\ufeff")
# Full-width digits and signs.
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)")
_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|null|none|-|\?|#.*", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?(?=[.,]?[0-9])[0-9.,]+([ '][0-9]{3}[0-9.,]*)*([eE][-+]?[0-9]+)?")
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WITH_COMMA = re.compile(r"[-+]?[0-9]+(,[0-9]+)?([eE][-+]?[0-9]+)?")


@dataclasses.dataclass(frozen=True)
class TextOptions:
    """What a text table may leave open. None means that it is worked out, or asked for."""

    header: bool | None = None
    index: bool | None = None
    decimal: str | None = None
    encoding: str | None = None


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """Rows of trimmed cells, with blank, comment and title rows left out."""

    path: Path
    rows: list[Row]
    delimiter: str
    decimal: str | None

    def fail(self, problem: str, row: Row | None = None) -> JaxfilterError:
        return JaxfilterError(f"{self.path}{f', line {row.line}' if row else ''}: {problem}")

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[list[float]]:
        """The values in these columns."""
        mark = self.decimal or self._decimal_mark(row.cells[i] for row in rows for i in columns)
        return [[self._number(row, i, mark) for i in columns] for row in rows]

    def _decimal_mark(self, cells: Iterable[str]) -> str:
        doubtful: dict[str, str] = {}
        for cell in filter(_NUMERIC.fullmatch, cells):
            marks = re.findall("[.,]", cell)
            if len(set(marks)) == 2:
                return marks[-1]
            if len(marks) > 1:
                return "." if marks[0] == "," else ","
            if marks and not re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
                return marks[0]
            if marks:
                doubtful.setdefault(marks[0], cell)
        # Semicolons come from locales in which a point may group thousands.
        if cell := doubtful.get(",") or (doubtful.get(".", "") if self.delimiter == ";" else ""):
            raise self.fail(
                f"{cell!r} may be a decimal or a number of thousands. "
                "Say which mark is the decimal one, with decimal='.' or decimal=','."
            )
        return "."

    def _number(self, row: Row, column: int, mark: str) -> float:
        cell = text = row.cells[column]
        if mark != "." or not _PLAIN.fullmatch(cell):
            group = "[, ']" if mark == "." else "[. ']"
            if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+(\{mark}[0-9]*)?", cell):
                text = re.sub(group, "", cell)
            text = "" if mark == "," and "." in text else text.replace(mark, ".")
        if _PLAIN.fullmatch(text) and abs(value := float(text)) < float("inf"):
            return value
        if _MISSING.fullmatch(cell):
            raise self.fail(f"column {column + 1} has no value ({cell!r}). Fill it in.", row)
        raise self.fail(
            f"{cell[:40]!r} in column {column + 1} is not a number with decimal mark {mark!r}.", row
        )


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a number, even a missing one."""
    return bool(_NUMERIC.fullmatch(cell) or _MISSING.fullmatch(cell))


def read_sheet(path: Path, options: TextOptions, least_columns: int = 1) -> Sheet:
    if options.decimal is not None:
        resolve(options.decimal, ".,", "decimal mark")
    text = read_text(existing(path, limits.TABLE_BYTES), options.encoding)
    text = unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,;|") and not _COMMENT.match(line)
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    lines = lines[1:] if declared else lines
    if not lines:
        raise JaxfilterError(f"{path} has no rows of data.")
    delimiter = (
        declared[1]
        if declared
        else _delimiter(path, [line for _, line in lines], options, least_columns)
    )
    with reading(path, "a table"):
        rows = [Row(number, _split(line, delimiter)) for number, line in lines]
    sheet = Sheet(
        path, _without_empty_columns(_without_titles(rows, delimiter)), delimiter, options.decimal
    )
    if not sheet.rows or not sheet.rows[-1].cells:
        raise sheet.fail("there are no rows of data.")
    return sheet


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        cells = next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
    # A leading apostrophe is how a spreadsheet keeps a cell as text.
    return [cell[1:] if re.match("'[-+=@0-9]", cell) else cell for cell in map(str.strip, cells)]


def _delimiter(path: Path, lines: list[str], options: TextOptions, least_columns: int) -> str:
    bare = [re.sub('"[^"]*"', "x", line) for line in lines[-200:]]

    def is_common(mark: str) -> bool:
        return mark in bare[-1].strip(" ") and 2 * sum(mark in line for line in bare) >= len(bare)

    for mark in ";|\t":
        if is_common(mark) and not (mark == "\t" and is_common(",\t")):
            return mark
    if not any("," in line for line in bare if re.search("[0-9]", line)) and not is_common(","):
        return " "
    data = [line.split() for line in lines if all(map(_WITH_COMMA.fullmatch, line.split()))]
    if not all(map(_WITH_COMMA.fullmatch, lines[-1].split())) or 2 * len(data) < len(lines):
        spaced = re.search(r"\S \S", bare[-1]) and not re.search(",(?![0-9])|(?<![0-9]),", bare[-1])
        counts = {len(line.split()) for line in bare[len(bare) // 2 :]}
        decimals = all(_WITH_COMMA.fullmatch(word) for word in bare[-1].split() if "," in word)
        return " " if not is_common(",") or (spaced and decimals and len(counts) == 1) else ","
    if any(len(words) > 1 for words in data) or options.decimal == ",":
        return " "
    # What is left is "1,5" on each line: one decimal, or two whole numbers.
    values = [words[0] for words in data]
    if (
        least_columns > 1
        or options.decimal == "."
        or len(data) < sum(bool(re.match("[-+]?[0-9]", x)) for x in lines)
    ):
        return ","
    if any("," not in value or re.search(",0[0-9]", value) for value in values):
        return " "
    if len(data) < len(lines) and re.fullmatch(r"[^,]*,[^, ][^,]*", lines[-len(data) - 1]):
        return ","
    raise JaxfilterError(
        f"{path}: {values[0]!r} may be one number with a decimal comma, or two whole numbers. "
        "Say which, with decimal=',' or decimal='.'."
    )


def _without_titles(rows: list[Row], delimiter: str) -> list[Row]:
    """Drop leading rows of words that do not fit the table's width."""

    def width(row: Row) -> int:
        return max((i + 1 for i, cell in enumerate(row.cells) if cell), default=0)

    usual = Counter(map(width, rows[len(rows) // 2 :])).most_common(1)[0][0]

    def is_title(row: Row, following: Row) -> bool:
        first, *rest = [cell for cell in row.cells if cell] or [""]
        if is_value(first) or re.match("[-+.]?[0-9]", first):
            return False
        if first.endswith(":"):
            return True
        # A short row that names a cell of the rows below is a faulty edge, not a title.
        names = {cell for cell in (first, *rest[:1]) if not is_value(cell)}
        if rest and any(names & {*other.cells[:2]} for other in rows if other.line > row.line):
            return False
        # R leaves out the name of the index column, so its header is one cell short.
        is_header = width(row) == usual or (
            width(row) == usual - 1 > 1 and following.cells[0] == "1"
        )
        return not is_header and (delimiter == " " or not any(map(is_value, rest)))

    for first, row in enumerate(rows[:-1]):
        if not is_title(row, rows[first + 1]):
            return rows[first:]
    return rows[-1:]


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = [i for row in rows for i, cell in enumerate(row.cells) if cell]
    first, last = min(used, default=0), max(used, default=-1)
    return [Row(row.line, row.cells[first : last + 1]) for row in rows]
