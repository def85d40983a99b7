"""Read the rows of one worksheet of an xlsx file."""

import warnings
import zipfile
from pathlib import Path

import openpyxl

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.io.files import reading
from jaxfilter.io.tables.records import is_comment, normalize_typography
from jaxfilter.io.tables.sheet import Row, has_number
from jaxfilter.validation import limits


def read_rows(path: Path, table: str | int | None) -> list[Row]:
    """Read the worksheet with this name or number. A formula gives its last computed value."""
    with reading(path, "an Excel file"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > limits.TABLE_BYTES:
                raise JaxfilterError(
                    f"{path} unpacks to over {limits.TABLE_BYTES:,} bytes, the limit for a table."
                )
        limits.require_memory(8 * size, f"Reading {path}", "Save the sheet that is needed as CSV.")
        with path.open("rb") as file:  # given a path, openpyxl insists on its suffix
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {sheet.title: rows for sheet in book.worksheets if (rows := _rows(sheet))}
    names = list(sheets)
    if table is None and len(names) > 1:
        raise JaxfilterError(
            f"{path} has several sheets. Choose one with table=: {join_names(names)}."
        )
    if table is None or not names:
        return next(iter(sheets.values()), [])
    if str(table) not in names and str(table).isdecimal() and int(table) < len(names):
        return sheets[names[int(table)]]
    return sheets[match_name(str(table), names, "sheet", f" in {path}")]


def _is_comment_row(cells: list[str]) -> bool:
    """Return whether a row is a comment. "#7" beside a number is data, and "#" is a heading."""
    is_heading = cells[0] == "#" and any(cells[1:])
    is_row = cells[0][1:2] != " " and (has_number(cells[1:]) or is_heading)
    return is_comment(cells[0]) and not is_row


def _rows(worksheet: openpyxl.worksheet.worksheet.Worksheet) -> list[Row]:
    """Return a worksheet's rows as strings, padded to one width, without blanks and comments."""
    worksheet.reset_dimensions()  # some programs state them wrongly
    rows = [
        Row(number, ["" if v is None else normalize_typography(str(v)).strip() for v in values])
        for number, values in enumerate(worksheet.iter_rows(values_only=True), 1)
    ]
    rows = [row for row in rows if any(row.cells) and not _is_comment_row(row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
