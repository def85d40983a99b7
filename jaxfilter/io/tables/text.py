"""Delimited text as people and spreadsheets save it, split into tables, rows and cells."""

import csv
import io
import re
import unicodedata
from pathlib import Path

from jaxfilter.checks import whole_number
from jaxfilter.errors import JaxfilterError, listing
from jaxfilter.io.files import read_text, reading
from jaxfilter.io.options import Options
from jaxfilter.io.tables.sheet import Row, is_name

Lines = list[tuple[int, str]]  # with their numbers

_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009", "--   ", "\u200b\ufeff")
# Full-width digits and signs.
_TYPOGRAPHY |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}
_COMMENT = re.compile(r"\s*\"?(#(?!N/A|DIV/0|VALUE!|REF!|NUM!|NAME\?)|%|//|```)")
_WITH_COMMA = re.compile(r"[-+]?[0-9]+(,[0-9]+)?([eE][-+]?[0-9]+)?")


def tidied(text: str) -> str:
    return unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def read_rows(path: Path, options: Options, least_columns: int) -> tuple[list[Row], str]:
    """The rows of the chosen table, and their delimiter."""
    lines = [
        (number, line)
        for number, line in enumerate(tidied(read_text(path, options.encoding)).split("\n"), 1)
        if line.strip(" \t,;|") and not is_comment(line)
    ]
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0][1]) if lines else None
    if not (lines := lines[1:] if declared else lines):
        return [], ","
    lines = _chosen(path, _tables(lines), options.table)
    texts = [line for _, line in lines]
    delimiter = declared[1] if declared else _delimiter(path, texts, options.decimal, least_columns)
    with reading(path, "a table"):
        return [Row(number, _split(line, delimiter)) for number, line in lines], delimiter


def _fields(line: str) -> list[str]:
    """Roughly, as the delimiter is not yet known."""
    bare = re.sub('"[^"]*[,;|][^"]*"', "x", line).replace('"', "").strip(" \t,;|")
    return re.split(r"\s*[,;|\t]\s*" if re.search(r"[,;|\t]", bare) else r"\s+", bare)


def _is_data(line: str) -> bool:
    return bool(re.match(r'[\s"]*[-+.]?[0-9]', line))


def _tables(lines: Lines) -> list[Lines]:
    """After rows of numbers, words of another shape begin a new table, or else a footer."""
    starts, heading = [0], lines[0][1]
    for i in range(1, len(lines)):
        (before, above), (number, line) = lines[i - 1 : i + 1]
        if _is_data(line) or not _is_data(above):
            continue
        fields, apart = _fields(line), number > before + 1
        is_prose = " " in line.strip() and not any(
            mark in line for mark in set(above) & set(",;|\t")
        )
        other_shape = len(fields) != len(_fields(above)) and is_name(fields[0])
        is_header = all(map(is_name, fields)) and any(
            _is_data(text) for _, text in lines[i + 1 : i + 2]
        )
        unfinished = (
            len(fields) < 2 and not is_prose and len(line) < 24 and line.isascii()
        )  # an edge that has lost an end is no footer
        if (
            line == heading
            or (apart and is_header)
            or ((apart or is_prose) and other_shape and not unfinished)
        ):
            starts.append(i)
    first, *rest = (lines[a:b] for a, b in zip(starts, [*starts[1:], len(lines)], strict=True))
    return [first, *(part for part in rest if any(_is_data(line) for _, line in part))]


def _chosen(path: Path, tables: list[Lines], table: str | int | None) -> Lines:
    if table is None and len(tables) == 1:
        return tables[0]
    place = int(table) if isinstance(table, str) and table.isdecimal() else table
    if place is None or whole_number(place, "The table", 0) >= len(tables):
        firsts = listing((lines[0][0] for lines in tables), 6)
        raise JaxfilterError(
            f"{path} holds {len(tables)} tables, from the lines {firsts}. Choose one with table=, "
            f"from 0 to {len(tables) - 1}."
        )
    return tables[int(place)]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    if '"' not in line:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    else:
        cells = next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
    # A leading apostrophe is how a spreadsheet keeps a cell as text.
    if "'" in line:
        cells = [
            re.sub(r"""^\s*'(?=[-+=@0-9])|(?<=[;\t])'(?=[\s"]*[-+=@])""", "", c) for c in cells
        ]
    return [cell.strip() for cell in cells]


def _delimiter(path: Path, lines: list[str], decimal: str | None, least_columns: int) -> str:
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
    if any(len(words) > 1 for words in data) or decimal == ",":
        return " "
    # What is left is "1,5" on each line: one decimal, or two whole numbers.
    values = [words[0] for words in data]
    if (
        least_columns > 1
        or decimal == "."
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
