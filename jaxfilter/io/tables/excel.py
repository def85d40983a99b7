"""The rows of one sheet of an xlsx file."""

import warnings
import zipfile
from pathlib import Path

import openpyxl

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.io.files import reading
from jaxfilter.io.tables.sheet import Row
from jaxfilter.io.tables.text import is_comment, tidied


def read_rows(path: Path, table: str | int | None) -> list[Row]:
    """A formula gives the value that the spreadsheet last computed."""
    with reading(path, "an Excel file"), warnings.catch_warnings(action="ignore"):
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.TABLE_BYTES:
                raise JaxfilterError(
                    f"{path} unpacks to over {limits.TABLE_BYTES:,} bytes, the limit for a table."
                )
        with path.open("rb") as file:  # given a path, openpyxl insists on its suffix
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = {page.title: rows for page in book.worksheets if (rows := _rows(page))}
    names = list(sheets)
    if table is None and len(names) > 1:
        raise JaxfilterError(
            f"{path} has several sheets. Choose one with table=: {listing(names)}."
        )
    if table is None or not names:
        return next(iter(sheets.values()), [])
    if str(table) not in names and str(table).isdecimal() and int(table) < len(names):
        return sheets[names[int(table)]]
    return sheets[resolve(str(table), names, "sheet", f" in {path}")]


def _rows(page: openpyxl.worksheet.worksheet.Worksheet) -> list[Row]:
    page.reset_dimensions()  # some programs state them wrongly
    rows = [
        Row(number, ["" if value is None else tidied(str(value)).strip() for value in values])
        for number, values in enumerate(page.iter_rows(values_only=True), 1)
    ]
    rows = [row for row in rows if any(row.cells) and not is_comment(row.cells[0])]
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]
