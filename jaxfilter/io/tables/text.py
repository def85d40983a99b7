"""Read delimited text: remove comments, separate several tables, and infer the delimiter."""

import re
from collections.abc import Container
from pathlib import Path

from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.io.files import read_text, reading
from jaxfilter.io.options import Options
from jaxfilter.io.tables.records import QUOTED, Record, is_comment, records, split_record
from jaxfilter.io.tables.sheet import Row, has_number, is_name, is_value
from jaxfilter.validation import limits
from jaxfilter.validation.arguments import whole_number

Lines = list[Record]

_SMALLER = "Keep only the rows and columns that are needed, or save it as NPY."
_WITH_COMMA = re.compile(r"[-+]?[0-9]+(,[0-9]+)?([eE][-+]?[0-9]+)?")
_CELL_BYTES, _ROW_BYTES = 110, 600  # memory for each entry and each row while reading


def read_rows(
    path: Path, options: Options, least_columns: int, ids: Container[str]
) -> tuple[list[Row], str]:
    """Return the rows of the selected table, and their delimiter.

    A row that starts with one of `ids` is never taken for a comment.
    """
    limits.require_memory(8 * path.stat().st_size, f"Reading {path}", _SMALLER)
    text = read_text(path, options.use("encoding"))
    cells = max(map(text.count, ",;|\t ")) + (rows := text.count("\n"))
    needed = 3 * len(text) + _CELL_BYTES * cells + _ROW_BYTES * rows
    limits.require_memory(needed, f"Reading the {rows:,} lines of {path}", _SMALLER)
    lines = _without_comments(path, [r for r in records(text) if r.text.strip(" \t,;|")], ids)
    declared = re.fullmatch(r'"?sep=([^\w.])"?', lines[0].text) if lines else None
    if not (lines := lines[1:] if declared else lines):
        return [], ","
    if re.search(r"\S \S+ \{.*\}$", lines[-1].text):
        lines = _without_attributes(lines)
    lines = _select_table(path, _split_tables(lines), options.use("table"))
    texts, decimal = [line for _, line in lines], options.use("decimal")
    delimiter = declared[1] if declared else _infer_delimiter(path, texts, decimal, least_columns)
    with reading(path, "a table"):
        return [Row(number, split_record(line, delimiter)) for number, line in lines], delimiter


def _without_comments(path: Path, lines: Lines, ids: Container[str]) -> Lines:
    """Drop comment lines, with a warning if one looks like a row of data."""
    kept, ambiguous = Lines(), Lines()
    for line in lines:
        if not is_comment(line.text.removeprefix('"')):
            kept.append(line)
        elif line.text.startswith('"'):
            # A spreadsheet saves a comment that has a comma in quotes, alone in its row.
            is_alone = QUOTED.fullmatch(line.text.rstrip(" \t,;|"))
            if not (is_alone and re.match(r'"[#%/`]+(\s|.*[,;|\t])', line.text)):
                kept.append(line)
        elif _fields(line.text)[0] in ids or re.match(r"[#%][,;\t]\w", line.text):
            kept.append(line)
        elif re.match(r"\s*[#%][^\s#%]", line.text):
            ambiguous.append(line)
    last = _fields(kept[-1].text) if kept else [""]
    for number, text in ambiguous if len(last) > 1 and not is_value(last[0]) else ():
        if len(fields := _fields(text)) == len(last) and number > kept[0].line:
            warn(
                f"{path}: line {number} looks like a row, but begins with {fields[0][0]}, and is "
                "left out as a comment. If it is a row, put its first cell in double quotes."
            )
            break
    return kept


def _without_attributes(lines: Lines) -> Lines:
    """Replace the dictionary that NetworkX writes after an edge by the weight in it, or by 1."""
    weight = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([^\s,()]+)\)?)?\}$")
    return [Record(line, weight.sub(lambda m: m[1] or "1", text)) for line, text in lines]


def _fields(line: str) -> list[str]:
    """Split a line at any common delimiter, for use before the real one is known."""
    bare = QUOTED.sub(lambda cell: "x" if re.search("[,;|\t\n]", cell[0]) else cell[0], line)
    bare = bare.replace('"', "").strip(" \t,;|")
    return re.split(r"\s*[,;|\t]\s*" if re.search(r"[,;|\t]", bare) else r"\s+", bare)


def _is_data(line: str) -> bool:
    """Return whether a line starts with a number."""
    return bool(re.match(r'[\s"]*[-+.]?[0-9]', line))


def _split_tables(lines: Lines) -> list[Lines]:
    """Split the lines into tables, and drop footers.

    After rows of numbers, a line of words with another shape starts a new table or a footer.
    """
    starts, heading = [0], lines[0][1]
    for i in range(1, len(lines)):
        (before, above), (number, line) = lines[i - 1 : i + 1]
        if _is_data(line):
            continue
        apart, marks = number > before + 1 + above.count("\n"), [m for m in ",;|\t" if m in above]
        is_prose = " " in line.strip() and not any(mark in line for mark in marks)
        # Rows that begin with a name can be followed by a footer too.
        is_note = bool(is_prose and marks and (apart or len(line.split()) > 2))
        if not (_is_data(above) or (is_note and i > 1 and has_number(_fields(above)))):
            continue
        fields = _fields(line)
        other_shape = (is_note or len(fields) != len(_fields(above))) and is_name(fields[0])
        precedes_data = i + 1 < len(lines) and _is_data(lines[i + 1].text)
        is_header = precedes_data and all(map(is_name, fields))
        # A short single word may be an edge that lacks an end, which must be reported.
        unfinished = len(fields) < 2 and not is_prose and len(line) < 24 and line.isascii()
        if (
            line == heading
            or (apart and is_header)
            or ((apart or is_prose) and other_shape and not unfinished)
        ):
            starts.append(i)
    first, *rest = (lines[a:b] for a, b in zip(starts, [*starts[1:], len(lines)], strict=True))
    return [first, *(part for part in rest if any(_is_data(line) for _, line in part))]


def _select_table(path: Path, tables: list[Lines], table: str | int | None) -> Lines:
    """Return the table with this number, which may be left out if there is only one."""
    if table is None and len(tables) == 1:
        return tables[0]
    place = int(table) if isinstance(table, str) and table.isdecimal() else table
    if place is None or whole_number(place, "The table", 0) >= len(tables):
        firsts = join_names((lines[0][0] for lines in tables), 6)
        raise JaxfilterError(
            f"{path} holds {len(tables)} tables, from the lines {firsts}. Choose one with table=, "
            f"from 0 to {len(tables) - 1}."
        )
    return tables[int(place)]


def _infer_delimiter(path: Path, lines: list[str], decimal: str | None, least_columns: int) -> str:
    """Infer the delimiter from the last lines. " " means white space, or a single column."""
    bare = [QUOTED.sub("x", line) for line in lines[-200:]]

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
