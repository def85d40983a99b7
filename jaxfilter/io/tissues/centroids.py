"""Read a table of cell centroids, and connect the cells by Delaunay triangulation."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfilter.errors import JaxfilterError, join_names, warn
from jaxfilter.io import units
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.keys import ROW_NUMBERS, could_be_key
from jaxfilter.io.tables.sheet import Row, Sheet, is_name, is_value
from jaxfilter.io.tissues.data import TissueData, ordered_ids
from jaxfilter.tissue.arrangement import arrange_cells
from jaxfilter.tissue.geometry import TableKeys

# Words that mark a heading as a position.
_POSITION_WORD = re.compile("cent(er|re|roid)|position|^pos$|^loc$|location|coord|^axis$")
# An axis letter joined to such a word, as in "xpos" or "cx".
_JOINED_AXIS = re.compile(
    "([xyz])(m|pos|loc|coord[a-z]*|cent[a-z]*)|(c|pos|loc|coord[a-z]*|cent[a-z]*)([xyz])", re.I
)
# Headings of columns that may identify a cell together with others.
_PARTIAL_KEY = re.compile(r"(\b|_)(row|col|column|barcode|spot|nucleus|track|label|id)(\b|_)")
_FALSE = re.compile("0([.,]0*)?(e[-+]?0+)?|false", re.IGNORECASE)
_UNIT_COLUMNS = ("unit", "length_unit")
# Words that may accompany an axis letter without changing its meaning.
_NEUTRAL_WORD = re.compile("|m|c|um|\u00b5m|\u03bcm|mm|nm|px|pixels?|microns?|cell|global|local")


def coordinate_columns(names: Sequence[str]) -> list[list[int]]:
    """Return the likeliest sets of columns whose names say x, y and perhaps z."""
    if set(columns.VISIUM_PIXELS) <= set(names):
        return [[names.index(name) for name in reversed(columns.VISIUM_PIXELS)]]
    found: dict[tuple[str, ...], dict[str, int]] = defaultdict(dict)
    for i, name in enumerate(names):
        words = [part for word in columns.words(name) for part in _split_axis(word)]
        words = words[:-1] if units.unit_in(name) else words
        axes = [word for word in words if word in ("x", "y", "z")]
        if words[:1] in (["centroid"], ["axis"]) and words[-1] in ("0", "1", "2"):
            axes = words[-1:]
        if len(axes) == 1:
            found[tuple(word for word in words if word != axes[0])][axes[0]] = i
    ranked: dict[int, list[list[int]]] = defaultdict(list)
    for stem, axes_at in found.items():
        # scikit-image and napari count their axes from the slowest; MATLAB from 1, and from x.
        order = "210" if "0" in axes_at else "xyz12"
        chosen = [axes_at[axis] for axis in order if axis in axes_at]
        is_neutral = all(map(_NEUTRAL_WORD.fullmatch, stem))
        is_position = is_neutral or any(map(_POSITION_WORD.search, stem))
        if len(chosen) > 1 and is_position:
            qualifiers = {"m", "mass", "weighted", "local", "intensity", "shape"} & set(stem)
            ranked[len(qualifiers)].append(chosen)  # a plain centroid is preferred
    # In a tidy table from `save_field`, columns named x and y are readouts.
    is_tidy = list(names[:3]) == ["id", "position_x", "position_y"]
    return ranked[min(ranked)][: 1 if is_tidy else None] if ranked else []


def _split_axis(word: str) -> list[str]:
    """Split a word such as "xpos" into its axis letter and the rest."""
    joined = _JOINED_AXIS.fullmatch(word)
    return [part for part in joined.groups() if part] if joined else [word]


def read_centroids(sheet: Sheet, options: Options, kind: str | None) -> TissueData:
    """Read a table of centroids, keeping the columns that can later join a field to the cells.

    `kind` may say that centroids in 3D form a "sheet" or a "solid".
    """
    if (header := options.use("header")) is None:
        header = _has_header(sheet)
    sheet.require_rectangle()
    names, rows = sheet.rows[0].cells if header else [], sheet.rows[header:]
    rows = _visium_spots_in_tissue(sheet, names, rows, options)
    columns.require_one_group(sheet, names, rows)
    axes, id_columns = _find_columns(sheet, names, rows, options)
    if len(axes) not in (2, 3) or len(rows) < 2:
        raise sheet.fail(
            "centroids need two or three columns of coordinates, and two rows or more. Choose "
            "the columns with coordinates=, by their names or their numbers from 0."
        )
    keys = {
        names[i] if names else f"column {i}": entries
        for i in range(len(rows[0].cells))
        if i not in axes and could_be_key(entries := columns.ids_in(rows, i))
    }
    keys[ROW_NUMBERS] = [str(i + 1) for i in range(len(rows))]
    if id_columns:
        ids = max((columns.ids_in(rows, i) for i in id_columns), key=lambda ids: len(set(ids)))
        columns.require_distinct(sheet, names, rows, ids)
        row_of = {name: i for i, name in enumerate(ids)}
        order = [row_of[name] for name in ordered_ids(sheet.path, ids)]
    else:
        ids = keys[ROW_NUMBERS if options.use("id_column") is False else _likeliest_key(keys)]
        order = list(range(len(rows)))
    points = np.array(sheet.numbers(rows, axes))
    columns.warn_if_superimposed(sheet, names, rows, points)
    points, unit = _in_one_unit(sheet, names, rows, axes, points[order])
    # These may name a cell only together, and can show that another table is in another order.
    partial_keys = (
        i for i, name in enumerate(names) if i in axes or _PARTIAL_KEY.search(name.lower())
    )
    others = {names[i]: columns.ids_in(rows, i) for i in partial_keys if names[i] not in keys}
    points = points[:, :2] if len(axes) == 3 and not np.ptp(points[:, 2]) else points
    try:
        cells = from_centroids(sheet.path, points, [ids[i] for i in order], kind)
    except JaxfilterError as error:
        raise sheet.fail(f"{error} If it holds several images, choose one with rows=.") from None
    kept = {name: tuple(entries[i] for i in order) for name, entries in keys.items()}
    beside = {name: tuple(entries[i] for i in order) for name, entries in others.items()}
    return cells._replace(anatomy=cells.anatomy._replace(keys=TableKeys(kept, beside)), unit=unit)


def from_centroids(
    path: Path, points: np.ndarray, ids: Sequence[str], kind: str | None
) -> TissueData:
    """Connect centroids to their neighbours, with a warning if their arrangement is unclear."""
    found = arrange_cells(points, ids, kind if kind in ("sheet", "solid") else None)
    read_as = f"centroids {found.name}"
    if found.is_doubtful:
        warn(
            f"{path} was read as {read_as}, but they could be one rough layer of cells or several. "
            "Say which, with kind='sheet' or kind='solid'."
        )
    if found.strays:
        warn(
            f"{path} was read as {read_as}, but {found.strays:,} of them lie apart from the rest, "
            "and each is joined only to the nearest. If they are no cells of it, delete their rows."
        )
    anatomy = found.anatomy._replace(ids=tuple(ids))
    return TissueData(read_as, found.links, anatomy, lambda: found.volumes(found.links))


def _has_header(sheet: Sheet) -> bool:
    """Infer whether the first row is a header: it has a word above a number, or no numbers."""
    pairs = zip(sheet.rows[0].cells[1:], sheet.rows[-1].cells[1:], strict=False)
    has_numbers = any(map(is_value, sheet.rows[0].cells))
    return not has_numbers or any(is_name(top) and is_value(last) for top, last in pairs)


def _visium_spots_in_tissue(
    sheet: Sheet, names: list[str], rows: list[Row], options: Options
) -> list[Row]:
    """Drop the Visium spots that are outside the section, unless the user chose the columns."""
    if "in_tissue" not in names or "in_tissue" in (options.use("rows") or ()):
        return rows
    marks = columns.ids_in(rows, names.index("in_tissue"))
    covered = [row for row, mark in zip(rows, marks, strict=True) if not _FALSE.fullmatch(mark)]
    if options.use("coordinates") is None:
        return covered
    if len(covered) < len(rows):
        warn(
            f"{sheet.path}: {len(rows) - len(covered):,} spots outside the tissue are taken as "
            "cells too. Leave them out with rows={'in_tissue': '1'}."
        )
    return rows


def _find_columns(
    sheet: Sheet, names: list[str], rows: list[Row], options: Options
) -> tuple[list[int], list[int]]:
    """Return the columns of the coordinates, and those that may be the ids."""
    given, width = options.use("coordinates"), len(rows[0].cells) if rows else 0
    axes = [columns.column_index(sheet, names, name) for name in _listed(given)]
    id_column = options.use("id_column")
    id_columns = columns.id_columns(sheet, names, id_column)
    if not names:
        firsts = [row.cells[0] for row in rows]
        is_id = width > 2 and len(set(firsts)) == len(rows) and 0 not in axes
        if id_column is None and is_id and not any(map(columns.is_fractional, firsts)):
            id_columns = [0]
        return axes or [i for i in range(width) if i not in id_columns], id_columns
    if not axes and len(found := coordinate_columns(names)) != 1:
        offered = [names[i] for axes in found for i in axes] or names
        raise sheet.fail(
            f"which columns hold the centroids? Name them with coordinates=: {join_names(offered)}."
        )
    return axes or found[0], id_columns


def _listed(given: Sequence[str | int] | None) -> Sequence[str | int]:
    """Return the `coordinates` option as a list. It may be a string with commas."""
    return () if given is None else given.split(",") if isinstance(given, str) else given


def _likeliest_key(keys: dict[str, list[str]]) -> str:
    """Choose the key to use as ids when no column is named as one.

    A column of words comes first, then numbers under a key's name, then the row numbers.
    """
    words = [
        name
        for name, entries in keys.items()
        if not is_value(entries[-1]) and not columns.is_image_label(entries[-1])
    ]
    return [*words, *filter(columns.names_a_key, keys), ROW_NUMBERS][0]


def _in_one_unit(
    sheet: Sheet, names: list[str], rows: list[Row], axes: list[int], points: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Convert all coordinates to the unit of x. Return them, and that unit if it is stated.

    Units may be in the headings, in a row under them, or in a column of their own.
    """
    column = next((i for i, name in enumerate(names) if name.lower() in _UNIT_COLUMNS), None)
    common = None if column is None else units.unit_symbol(rows[0].cells[column])
    stated = [
        units.unit_symbol(sheet.units.get(names[i], "")) or units.unit_in(names[i]) or common
        for i in (axes if names else ())
    ]
    if not (stated and all(stated)):
        return points, None
    factors = [units.convert_length(1, str(unit), str(stated[0])) for unit in stated]
    return points * np.array(factors), stated[0]
