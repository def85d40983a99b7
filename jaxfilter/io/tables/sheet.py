"""A table as rows of strings, and the parsing of its numbers in any locale's notation."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxfilter.errors import JaxfilterError

_MISSING = re.compile(r"|[-+]?(nan|inf|infinity)|na|n/a|null|none|-|\?|#.*", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?(?=[.,]?[0-9])[0-9.,]+([ '][0-9]{3}[0-9.,]*)*([eE][-+]?[0-9]+)?")
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")


class VerbatimEntry(str):
    """A normalized entry that also keeps its text in the file, and whether that was quoted."""

    verbatim: str
    is_quoted: bool

    def __new__(cls, plain: str, verbatim: str, is_quoted: bool) -> "VerbatimEntry":
        cell = super().__new__(cls, plain)
        cell.verbatim, cell.is_quoted = verbatim, is_quoted
        return cell


class Row(NamedTuple):
    """The entries of one row, and its line number in the file."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A table's rows of trimmed entries, without blank, comment and title rows."""

    path: Path
    rows: list[Row]
    delimiter: str
    decimal: str | None
    units: Mapping[str, str] = {}  # by column, from a row under the header
    missing: float | None = None  # stands for a missing value, which is otherwise an error

    def fail(self, problem: str, row: Row | None = None) -> JaxfilterError:
        """Return an error to raise, which names the file and the row's line."""
        return JaxfilterError(f"{self.path}{f', line {row.line}' if row else ''}: {problem}")

    def require_rectangle(self) -> None:
        """Raise an error unless all rows have the same number of entries."""
        last = self.rows[-1]
        for row in self.rows:
            if len(row.cells) != len(last.cells):
                raise self.fail(
                    f"it has {len(row.cells)} cell(s), but line {last.line} has {len(last.cells)}. "
                    "Give every row the same number, and put # before any note.",
                    row,
                )

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> list[list[float]]:
        """Parse these columns of these rows as numbers."""
        mark = self.decimal or self._decimal_mark(row.cells[i] for row in rows for i in columns)
        return [[self._number(row, i, mark) for i in columns] for row in rows]

    def _decimal_mark(self, cells: Iterable[str]) -> str:
        """Infer the decimal mark from the first entry that shows it, or raise an error."""
        ambiguous: dict[str, str] = {}
        for cell in filter(_NUMERIC.fullmatch, cells):
            marks = re.findall("[.,]", cell)
            if len(set(marks)) == 2:
                return marks[-1]
            if len(marks) > 1:
                return "." if marks[0] == "," else ","
            if marks and not re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell):
                return marks[0]
            if marks:
                ambiguous.setdefault(marks[0], cell)
        # Semicolons come from locales in which a point may group thousands.
        if cell := ambiguous.get(",") or (ambiguous.get(".", "") if self.delimiter == ";" else ""):
            raise self.fail(
                f"{cell!r} may be a decimal or a number of thousands. "
                "Say which mark is the decimal one, with decimal='.' or decimal=','."
            )
        return "."

    def _number(self, row: Row, column: int, mark: str) -> float:
        """Parse one entry, which may have thousands separators or be a missing value."""
        cell = text = row.cells[column]
        if mark != "." or not _PLAIN.fullmatch(cell):
            group = "[, ']" if mark == "." else "[. ']"
            if re.fullmatch(rf"[-+]?[1-9][0-9]{{0,2}}({group}[0-9]{{3}})+(\{mark}[0-9]*)?", cell):
                text = re.sub(group, "", cell)
            text = "" if mark == "," and "." in text else text.replace(mark, ".")
        if _PLAIN.fullmatch(text) and abs(value := float(text)) < float("inf"):
            return value
        if _MISSING.fullmatch(cell):
            if self.missing is None:
                raise self.fail(f"column {column + 1} has no value ({cell!r}). Fill it in.", row)
            return float(cell) if "inf" in cell.lower() and "#" not in cell else self.missing
        raise self.fail(
            f"{cell[:40]!r} in column {column + 1} is not a number with decimal mark {mark!r}.", row
        )


def is_value(cell: str) -> bool:
    """Return whether an entry is a number or a marker of a missing number, such as "NA"."""
    return bool(_NUMERIC.fullmatch(cell) or _MISSING.fullmatch(cell))


def is_quoted(cell: str) -> bool:
    return isinstance(cell, VerbatimEntry) and cell.is_quoted


def has_number(cells: Iterable[str]) -> bool:
    return any(map(_NUMERIC.fullmatch, cells))


def is_name(cell: str) -> bool:
    """Return whether an entry is text that does not start like a number."""
    return not is_value(cell) and not re.match("[-+.]?[0-9]", cell)
