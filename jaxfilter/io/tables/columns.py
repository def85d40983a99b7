"""Recognize what a table's columns mean from the names that imaging programs give them."""

import contextlib
import math
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxfilter.errors import join_names, match_name, warn
from jaxfilter.io.tables.records import normalize_entry
from jaxfilter.io.tables.sheet import Row, Sheet, is_name
from jaxfilter.io.tables.writing import escape_formula

# Names of id columns, the likeliest first: a cell's own number, its label, its name, its track.
_IDS = (
    r"(cell |object |node |spot |roi |region |nucleus |vertex )?id|cellid|local id cells"
    r"|(number )?object number|cell (number|no|index)",
    r"(cell |object |node |spot |roi |region |nucleus )?label|cell|node",
    r"name",
    r"track (id|label)",
)
# Words in the name of any column that may identify a cell.
_KEY = re.compile(r"\b(barcode|spot|key|nucleus|object|roi|vertex|number|no|index|id|label|code)\b")
# The columns of a 10x Visium file of spot positions.
VISIUM_PIXELS = ("pxl_row_in_fullres", "pxl_col_in_fullres")
VISIUM = ("barcode", "in_tissue", "array_row", "array_col", *VISIUM_PIXELS)
# Names of columns that tell specimens apart. A tissue is one image of one embryo at one time.
_GROUP = re.compile(
    r"((first|second|metadata) )?(image|frame|embryo|sample|slice|timepoint|well|site|position t)"
    r"( (number|id|nb|name|index))?|(first|second) object name|relationship|module( number)?"
)
# Names of columns that may tell specimens apart, or may be a property of each cell.
_TIME = re.compile(r"t|(time|fov|stage|z slice)( \w+)?|field of view")


def words(name: str) -> list[str]:
    """Split a name into lower-case words: "AreaShape_Center_X" gives area, shape, center, x."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_fractional(cell: str) -> bool:
    """Return whether an entry is a number that is not whole."""
    return bool(re.fullmatch(r"[-+]?[0-9]*[.,][0-9]*[1-9][0-9]*([eE][-+]?[0-9]+)?", cell)) and (
        not re.fullmatch(r"[-+]?[0-9][.,][0-9]{1,9}0{9,}[eE]\+?[0-9]+", cell)
        or float(cell.replace(",", ".")) % 1 != 0
    )


def column_index(sheet: Sheet, names: Sequence[str], name: str | int) -> int:
    """Return the index of the column with this name, in any case, or with this number from 0."""
    text, width = normalize_entry(str(name)), len(sheet.rows[-1].cells)
    if not names or (text not in names and text.isdecimal()):
        if text.isdecimal() and int(text) < (len(names) or width):
            return int(text)
        if not names:
            raise sheet.fail(f"it has no header, so give {name!r} as a number, 0 to {width - 1}.")
    escaped = escape_formula(str(name))
    written = [other for other in names if getattr(other, "verbatim", other) == escaped]
    alike = written or [other for other in names if other.casefold() == text.casefold()]
    found = match_name(alike[0] if len(alike) == 1 else text, names, "column", f" in {sheet.path}")
    if names.count(found) > 1:
        raise sheet.fail(f"two columns are named {found!r}. Rename one.")
    return names.index(found)


def normalized_id(cell: str) -> str:
    """Strip zero decimals from a whole number, so that the id "7.0" equals "7"."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", cell) if cell.endswith((".0", ",0", "00")) else cell


def ids_in(rows: Sequence[Row], column: int) -> list[str]:
    """Return a column's entries as ids: strings, with whole numbers written without decimals."""
    return [str(normalized_id(row.cells[column])) for row in rows]


def _id_rank(name: str) -> int:
    """Return the index of the first pattern in `_IDS` that a name matches, or their number."""
    spaced = " ".join(words(name))
    return next((i for i, names in enumerate(_IDS) if re.fullmatch(names, spaced)), len(_IDS))


def names_an_id(name: str) -> bool:
    """Return whether a heading is one of the usual names for cell ids."""
    return _id_rank(name) < len(_IDS)


def names_a_key(name: str) -> bool:
    """Return whether whole numbers under this heading would be ids, and not counts or sizes."""
    return names_an_id(name) or bool(_KEY.search(" ".join(words(name))))


def is_image_label(entry: str) -> bool:
    """Return whether an entry is a file name, as ImageJ writes in its Label column."""
    return bool(re.search(r"\.[A-Za-z]\w{2,3}(:|$)", entry))


def id_columns(sheet: Sheet, names: Sequence[str], given: str | int | None) -> list[int]:
    """Return the columns that are named as ids, the likeliest first.

    `given` is the user's id_column and overrides the names. False means none, and True the first.
    """
    if isinstance(given, bool):
        return [0] * given
    if given is not None:
        return [column_index(sheet, names, given)]
    found = [i for i, name in enumerate(names) if names_an_id(name)]
    found = [i for i in found if names[i] == "id" or not is_image_label(sheet.rows[-1].cells[i])]
    return sorted(found, key=lambda i: _id_rank(names[i]))


def filter_rows(sheet: Sheet, wanted: Mapping[str, str | float]) -> Sheet:
    """Keep the header and the rows that have the wanted value in each named column."""
    header, *rows = sheet.rows
    if not isinstance(wanted, Mapping) or not any(map(is_name, header.cells)):
        raise sheet.fail(
            "rows= takes a value for each of some named columns, such as {'frame': 0}."
        )
    sheet.require_rectangle()
    for name, value in wanted.items():
        present = ids_in(rows, column_index(sheet, header.cells, name))
        options = dict.fromkeys(present)
        spelled = _as_in_file(normalized_id(str(value)), options)
        chosen = match_name(spelled, options, name, f" in {sheet.path}")
        rows = [row for row, cell in zip(rows, present, strict=True) if cell == chosen]
    return sheet._replace(rows=[header, *rows])


def _as_in_file(value: str, options: Collection[str]) -> str:
    """Return a number as the file writes it, such as 0.30000000000000004 for 0.3."""
    for option in () if value in options else options:
        with contextlib.suppress(ValueError):
            if math.isclose(float(option.replace(",", ".")), float(value)):
                return option
    return value


def _rows_hint(name: str, values: Sequence[str]) -> str:
    """Return the sentence of a message that suggests filtering by this column."""
    value = next(iter(values))
    return f"Choose one, as with rows={{{name!r}: {value!r}}}."


def require_one_group(sheet: Sheet, names: Sequence[str], rows: Sequence[Row]) -> list[int]:
    """Refuse a table that mixes several images. Return the columns that identify the image."""
    groups = [i for i, name in enumerate(names) if _GROUP.fullmatch(" ".join(words(name)))]
    for i in groups:
        if len(values := list(dict.fromkeys(ids_in(rows, i)))) > 1:
            raise sheet.fail(
                f"it holds several values of {names[i]} ({join_names(values, 6)}). "
                + _rows_hint(names[i], values)
            )
    return groups


def warn_if_superimposed(
    sheet: Sheet, names: Sequence[str], rows: Sequence[Row], points: np.ndarray
) -> None:
    """Warn if cells of different times or fields of view overlap in space.

    It is no error, because such a column may also be a property of the cells of one tissue.
    """
    for i in (i for i, name in enumerate(names) if _TIME.fullmatch(" ".join(words(name)))):
        values, group, sizes = np.unique(ids_in(rows, i), return_inverse=True, return_counts=True)
        if len(values) < 2 or sizes.min() < max(3, sizes.max() / 5):
            continue
        first, second = (points[group == k, :2] for k in (0, 1))
        common = np.minimum(first.max(0), second.max(0)) - np.maximum(first.min(0), second.min(0))
        if (common > np.ptp(first, axis=0) / 2).all():
            warn(
                f"{sheet.path}: the cells of {len(values)} values of {names[i]} lie over each "
                f"other, and are taken as one tissue. {_rows_hint(names[i], values.tolist())}"
            )


def require_distinct(
    sheet: Sheet, names: Sequence[str], rows: Sequence[Row], ids: list[str]
) -> None:
    """Raise an error if ids repeat, naming a column that tells the rows apart if there is one."""
    if not (repeated := [key for key, count in Counter(ids).items() if count > 1]):
        return
    remedy = "Keep one for each cell, or name the ids with id_column=."
    for i, name in enumerate(names):
        values = ids_in(rows, i)
        if len(set(zip(ids, values, strict=True))) == len(rows) >= 2 * len(set(values)):
            remedy = f"They differ in {name}. {_rows_hint(name, values)}"
            break
    raise sheet.fail(f"several rows have the same id: {join_names(repeated, 6)}. {remedy}")
