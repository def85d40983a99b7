"""The one table of a file that was asked for, without its titles, footers and unwanted rows."""

import re
from collections import Counter
from pathlib import Path

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, resolve
from jaxfilter.io.files import existing
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns, text
from jaxfilter.io.tables.sheet import Row, Sheet, is_name, is_value

_SUMMARY = ["Mean", "SD", "Min", "Max"]  # the rows that ImageJ's Summarize adds


def read_sheet(path: Path, kind: str, options: Options, least_columns: int = 1) -> Sheet:
    existing(path, limits.TABLE_BYTES)
    if options.decimal is not None:
        resolve(options.decimal, ".,", "decimal mark")
    if kind == "Excel":
        from jaxfilter.io.tables.excel import read_rows

        rows, delimiter = read_rows(path, options.table), ","
    else:
        rows, delimiter = text.read_rows(path, options, least_columns)
    if not rows:
        raise JaxfilterError(f"{path} has no rows of data.")
    rows = _without_empty_columns(_without_summary(_without_titles(rows, delimiter)))
    sheet = Sheet(path, rows, delimiter, options.decimal)
    if not rows[-1].cells:
        raise sheet.fail("there are no rows of data.")
    return sheet if options.rows is None else columns.with_rows(sheet, options.rows)


def _without_summary(rows: list[Row]) -> list[Row]:
    last = zip(_SUMMARY, rows[-4:], strict=False)
    return rows[:-4] if len(rows) > 5 and all(word in row.cells[:2] for word, row in last) else rows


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
        # A column may be empty under its name.
        is_header |= width(row) == len(following.cells) > usual and all(map(is_name, row.cells))
        return not is_header and (delimiter == " " or not any(map(is_value, rest)))

    for first, row in enumerate(rows[:-1]):
        if not is_title(row, rows[first + 1]):
            return rows[first:]
    return rows[-1:]


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    used = [i for row in rows for i, cell in enumerate(row.cells) if cell]
    first, last = min(used, default=0), max(used, default=-1)
    return [Row(row.line, row.cells[first : last + 1]) for row in rows]
