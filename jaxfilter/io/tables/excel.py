"""The rows of one sheet of an xlsx file."""

import warnings
import zipfile
from pathlib import Path

import openpyxl

from jaxfilter.errors import JaxfilterError, join_names, match_name
from jaxfilter.io.files import reading
from jaxfilter.io.tables.records import is_comment, tidied
from jaxfilter.io.tables.sheet import Row, has_number
from jaxfilter.validation import limits


def read_rows(path: Path, table: str | int | None) -> list[Row]:
    """A formula gives the value that the spreadsheet last computed."""
    with reading(path, "an Excel file"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive:
            if (size := sum(entry.file_size for entry in archive.infolist())) > limits.TABLE_BYTES:
                raise JaxfilterError(
                    f"{path} unpacks to over {limits.TABLE_BYTES:,} bytes, the limit for a table."
                )
        limits.require_memory(8 * size, f"Reading {path}", "Save the sheet that is needed as CSV.")
        with path.open("rb") as file:  # given a path, openpyxl insists on its suffix
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {page.title: rows for page in book.worksheets if (rows := _rows(page))}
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


def _is_note(cells: list[str]) -> bool:
    """A name such as #7 beside a number is data, and # alone heads a column."""
    is_row = cells[0][1:2] != " " and (
        has_number(cells[1:]) or (cells[0] == "#" and any(cells[1:]))
    )
    return is_comment(cells[0]) and not is_row


def _rows(page: openpyxl.worksheet.worksheet.Worksheet) -> list[Row]:
    page.reset_dimensions()  # some programs state them wrongly
    rows = [
        Row(number, ["" if value is None else tidied(str(value)).strip() for value in values])
        for number, values in enumerate(page.iter_rows(values_only=True), 1)
    ]
    rows = [row for row in rows if any(row.cells) and not _is_note(row.cells)]
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
