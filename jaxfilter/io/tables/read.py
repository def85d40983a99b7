"""Read one table from a file, and remove its titles, summary rows and unwanted rows."""

import re
from collections import Counter
from collections.abc import Container
from pathlib import Path

from jaxfilter.errors import JaxfilterError, match_name, warn
from jaxfilter.io.files import existing
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns, text
from jaxfilter.io.tables.sheet import Row, Sheet, has_number, is_name, is_quoted, is_value
from jaxfilter.io.units import unit_symbol
from jaxfilter.validation import limits

_SUMMARY = ["Mean", "SD", "Min", "Max"]  # the rows that ImageJ's Summarize adds
_TOTAL = re.compile("(grand )?total:?|sum:?|mean:?|average:?", re.IGNORECASE)
_BARCODE = re.compile(r"[ACGT]{2}\w*-[0-9]+")
_UNIT = re.compile(r"\(.*\)|\[.*\]")


def read_sheet(
    path: Path, kind: str, options: Options, least_columns: int = 1, ids: Container[str] = ()
) -> Sheet:
    """Read the table that the options select from a text or Excel file.

    `least_columns` helps to choose the delimiter. A row that starts with one of `ids` is always
    data, even if it looks like a comment or a summary.
    """
    existing(path, limits.TABLE_BYTES)
    if (decimal := options.use("decimal")) is not None:
        match_name(decimal, ".,", "decimal mark")
    if kind == "Excel":
        from jaxfilter.io.tables.excel import read_rows

        rows, delimiter = read_rows(path, options.use("table")), ","
    else:
        rows, delimiter = text.read_rows(path, options, least_columns, ids)
    if not rows:
        raise JaxfilterError(f"{path} has no rows of data.")
    rows = _without_titles(rows, delimiter)
    rows = rows if rows[-1].cells[0] in ids else _without_summary(path, rows)
    rows = _without_empty_columns(rows)
    sheet = _with_one_header(Sheet(path, _with_visium_header(rows), delimiter, decimal))
    if not rows[-1].cells:
        raise sheet.fail("there are no rows of data.")
    return sheet if options.use("rows") is None else columns.filter_rows(sheet, options.use("rows"))


def _with_visium_header(rows: list[Row]) -> list[Row]:
    """Add the header to a Visium file of positions, which Space Ranger 1 writes without one."""

    def is_spot(cells: list[str]) -> bool:
        return len(cells) == len(columns.VISIUM) and all(map(is_value, cells[1:]))

    if is_spot(rows[0].cells) and _BARCODE.fullmatch(rows[len(rows) // 2].cells[0]):
        return [Row(rows[0].line, list(columns.VISIUM)), *rows]
    return rows


def _with_one_header(sheet: Sheet) -> Sheet:
    """Remove extra header rows, and record the units if one of them holds units.

    TrackMate writes two more rows of names before its row of units.
    """
    top, *below = sheet.rows[:5]
    is_trackmate = {"POSITION_X", "TRACK_ID", "SPOT_SOURCE_ID"} & set(top.cells)
    extra, units = 0, {}
    for count, row in enumerate(
        below[:-1] if all(map(is_name, filter(None, top.cells))) else (), 1
    ):
        if has_number(row.cells):
            break
        if (
            all(_UNIT.fullmatch(cell) or unit_symbol(cell) for cell in row.cells if cell)
            and count != 2
        ):
            units = {name: c.strip("()[]") for name, c in zip(top.cells, row.cells, strict=False)}
            extra = count
        elif is_trackmate:
            extra = count
    return sheet._replace(rows=[top, *sheet.rows[1 + extra :]], units=units)


def _without_summary(path: Path, rows: list[Row]) -> list[Row]:
    """Drop the summary rows that ImageJ appends, or a last row such as "Total"."""
    last = zip(_SUMMARY, rows[-4:], strict=False)
    if len(rows) > 5 and all(word in row.cells[:2] for word, row in last):
        return rows[:-4]
    first, *rest = rows[-1].cells
    if len(rows) > 3 and rest and _TOTAL.fullmatch(first) and all(map(is_value, rest)):
        warn(f"{path}: line {rows[-1].line}, {first}, is left out as a summary of the rows above.")
        return rows[:-1]
    return rows


def _without_titles(rows: list[Row], delimiter: str) -> list[Row]:
    """Drop leading rows of words that do not fit the table's width."""

    def width(row: Row) -> int:
        return max((i + 1 for i, cell in enumerate(row.cells) if cell), default=0)

    usual = Counter(map(width, rows[len(rows) // 2 :])).most_common(1)[0][0]

    def is_title(row: Row, following: Row) -> bool:
        first, *rest = [cell for cell in row.cells if cell] or [""]
        if is_value(first) or re.match("[-+.]?[0-9]", first):
            return False
        if first.endswith(":") and not is_quoted(first):
            return True
        # A short row that names a cell of the rows below is a faulty edge, not a title.
        names = {cell for cell in (first, *rest[:1]) if not is_value(cell)}
        if rest and any(names & {*other.cells[:2]} for other in rows if other.line > row.line):
            return False
        # R leaves out the name of the index column, so its header is one cell short.
        is_short_header = width(row) == usual - 1 > 1 and following.cells[0] == "1"
        is_header = width(row) == usual or is_short_header
        # A column may be empty under its name.
        is_header |= width(row) == len(following.cells) > usual and all(map(is_name, row.cells))
        return not is_header and (delimiter == " " or not any(map(is_value, rest)))

    for first, row in enumerate(rows[:-1]):
        if not is_title(row, rows[first + 1]):
            return rows[first:]
    return rows[-1:]


def _without_empty_columns(rows: list[Row]) -> list[Row]:
    """Drop empty columns from the left and right edges."""
    if rows[-1].cells[0] and rows[-1].cells[-1] and len({len(row.cells) for row in rows}) == 1:
        return rows
    used = {i for row in rows for i, cell in enumerate(row.cells) if cell or is_quoted(cell)}
    first, last = min(used, default=0), max(used, default=-1)
    return [Row(row.line, row.cells[first : last + 1]) for row in rows]
