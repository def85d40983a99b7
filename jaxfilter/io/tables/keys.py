"""Join a table's rows to a tissue's cells, by finding the column that identifies them.

Each candidate column is compared with each key of the tissue: its ids, and other columns of the
file that it came from. The match with the strongest evidence is used. Without one, rows are
matched by position, or else taken in the tissue's order.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxfilter.errors import join_names, warn
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.positions import match_by_shared_columns
from jaxfilter.io.tables.records import normalize_entry
from jaxfilter.io.tables.sheet import Row, VerbatimEntry, is_value
from jaxfilter.io.tables.table import Table, is_numbering
from jaxfilter.io.tables.writing import escape_formula
from jaxfilter.tissue.geometry import TableKeys

ROW_NUMBERS = ""  # the key that holds each cell's row in the tissue's own table, from 1
_FEW_CELLS = 8  # with fewer cells, a column of counts may equal their ids by chance
_WHOLE = re.compile("-?[0-9]+")


class Join(NamedTuple):
    """The result of matching a table to a tissue's cells."""

    rows: list[Row]  # one for each cell
    columns: list[int]  # those that hold ids


class _KeyMatch(NamedTuple):
    """A comparison of one column with one key of the tissue.

    Its first three fields rank it: whether every cell was found, the evidence, and how many were.
    """

    is_complete: bool
    evidence: int
    found: int
    column: int
    key: Sequence[str]


# The evidence that a column is a key, weakest first. Its matching entries are: row numbers; other
# numbers; numbers under the same heading in both tables; under an id's heading; under the same
# key's heading in both; words.
_BY_COUNT, _BY_NUMBERS, _BY_HEADING, _BY_ID, _BY_NAME, _BY_WORDS = range(6)


def could_be_key(entries: Sequence[str]) -> bool:
    """Return whether the entries are distinct and nonempty, and are words or whole numbers."""
    is_distinct = all(entries) and len(set(entries)) == len(entries)
    return is_distinct and (_are_words(entries) or all(map(_WHOLE.fullmatch, entries)))


def _are_words(entries: Sequence[str]) -> bool:
    """Return whether most of the first entries are not numbers."""
    return 2 * sum(map(is_value, entries[:200])) < len(entries[:200])


def _cell_indices(rows: Sequence[Row], column: int, key: Sequence[str]) -> list[int | None]:
    """Return the index of the cell that each row names, or None where it names none.

    An entry is looked up verbatim first, and then in its normalized spelling.
    """
    exact = {name: i for i, name in enumerate(key)}
    if all(name.isascii() and name.isalnum() for name in key):
        written = loose = exact
    else:
        written = {_unix_newlines(escape_formula(name)): i for i, name in enumerate(key)}
        loose = {normalize_entry(_unix_newlines(name)): i for i, name in enumerate(key)} | exact
    entries = [row.cells[column] for row in rows]
    found = [written.get(e.verbatim if isinstance(e, VerbatimEntry) else e) for e in entries]
    return [
        loose.get(entry, loose.get(columns.normalized_id(entry))) if cell is None else cell
        for entry, cell in zip(entries, found, strict=True)
    ]


def _unix_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def join_to_cells(
    table: Table, ids: Sequence[str], keys: TableKeys, given: str | int | None, value: int | None
) -> Join:
    """Return the table's row for each cell, and the columns that hold ids.

    `given` is the user's id_column, and `value` is the column of values, if that is known.
    """
    sheet, names = table.sheet, table.names or []
    named = columns.id_columns(sheet, names, given)
    if given is None:
        named = [i for i in named if i != value or len(named) == 1]
    usable = named if given is not None else [i for i in table.columns if i != value or i in named]
    matches = _matches(table, usable, named, ids, keys) if len(table.columns) > 1 or named else []
    # If the column of values is unknown, any numeric column but the first may be that one.
    matches = [m for m in matches if value is not None or m.evidence > _BY_NUMBERS or not m.column]
    if given is None and all(match.evidence == _BY_COUNT for match in matches):
        rows = match_by_shared_columns(table, keys.others, value)
        if rows is not None:
            return Join(rows, [])
    if not matches:
        return _join_by_order(table, ids, keys, given is False, value)
    # A chance match of numbers must not hide that the real key lacks some cells.
    least = min(max(match.evidence for match in matches), _BY_NAME)
    likely = {match.column for match in matches if match.evidence >= least}
    best = max((match for match in matches if match.column in likely), key=lambda match: match[:3])
    rows = _matched_rows(table, best)
    for other in matches:
        if (
            other is not best
            and _is_rival(table, other, best)
            and _matched_rows(table, other) != rows
        ):
            shown = names or [str(i) for i in table.columns]
            raise sheet.fail(
                f"the columns {shown[best.column]} and {shown[other.column]} could each name the "
                "cells, in different orders. Choose one with id_column=."
            )
    if best.evidence == _BY_NUMBERS and best.column and _may_be_chance(names[best.column], ids):
        warn(
            f"{sheet.path}: its column {names[best.column]} has the cells' numbers, and is taken "
            "as their ids. Say so with id_column=, or for the tissue's order id_column=False."
        )
    beside = {m.column for m in matches if m.is_complete and m.evidence > _BY_HEADING} | {*named}
    return Join(rows, [best.column, *(beside if len(beside | {best.column}) < len(names) else ())])


def _is_rival(table: Table, other: _KeyMatch, best: _KeyMatch) -> bool:
    """Return whether `other` ranks equal to `best`, or is a real key that `best` may hide."""
    if other[:3] == best[:3]:
        return True
    if not (other.is_complete and table.names and other.column != best.column):
        return False
    is_key = other.evidence in (_BY_HEADING, _BY_NAME) or (
        columns.names_a_key(table.names[other.column]) and best.evidence < _BY_NAME
    )
    ours, theirs = (is_numbering(columns.ids_in(table.rows, m.column)) for m in (best, other))
    return is_key and not theirs and (ours or other.evidence == _BY_NAME)


def _may_be_chance(heading: str, ids: Sequence[str]) -> bool:
    """Return whether a column's numbers may equal the ids without being ids, as ranks would."""
    is_rank = bool({"rank", "order"} & set(columns.words(heading)))
    return is_rank or (len(ids) < _FEW_CELLS and not columns.names_a_key(heading))


def _matches(
    table: Table, usable: list[int], named: list[int], ids: Sequence[str], keys: TableKeys
) -> list[_KeyMatch]:
    """Compare each usable column with each key of the tissue, and return the plausible pairs."""
    matches = []
    for column in usable:
        if columns.is_fractional(table.rows[0].cells[column]) and column not in (0, *named):
            continue
        entries = columns.ids_in(table.rows, column)
        is_words = _are_words(entries)
        if not (is_words or column in named or column == 0 or could_be_key(entries)):
            continue
        heading = table.names[column] if table.names else ""
        for key, evidence in _candidates(heading, column in named, is_words, ids, keys):
            found = len(set(_cell_indices(table.rows, column, key)) - {None})
            if is_words and found:
                evidence = _BY_WORDS
            elif evidence < _BY_ID and found < len(ids):
                if not _is_partial_key(entries, found, len(ids), is_first=column == 0):
                    continue
            elif evidence == _BY_NUMBERS and is_numbering(entries):
                evidence = _BY_COUNT
            matches.append(_KeyMatch(found == len(ids), evidence, found, column, key))
    return matches


def _candidates(
    heading: str, is_id: bool, is_words: bool, ids: Sequence[str], keys: TableKeys
) -> Iterator[tuple[Sequence[str], int]]:
    """Yield each key of the tissue that a column may hold, with the evidence of its heading."""
    yield ids, _BY_ID if is_id else _BY_NUMBERS
    for name, key in keys.distinct.items():
        if name == ROW_NUMBERS:
            if _has_no_ids(keys):
                yield key, _BY_ID if is_id else _BY_NUMBERS
        elif heading and columns.words(heading) == columns.words(name):
            yield key, _BY_NAME if is_words or columns.names_a_key(name) else _BY_HEADING
        elif is_words or is_id:
            yield key, _BY_NUMBERS


def _is_partial_key(entries: Sequence[str], found: int, cells: int, is_first: bool) -> bool:
    """Return whether numbers that name only some cells are a faulty key, and not a measurement."""
    if is_first and found and len(entries) != cells:
        return True
    return found > (0.5 if is_first else 0.8) * cells and not is_numbering(entries)


def _has_no_ids(keys: TableKeys) -> bool:
    """Return whether the tissue came from a table that had no column of ids."""
    return ROW_NUMBERS in keys.distinct and not any(map(columns.names_an_id, keys.distinct))


def _matched_rows(table: Table, match: _KeyMatch) -> list[Row]:
    """Return the row for each cell under a match. Raise an error if one is missing or repeated."""
    names, cells = table.names or [], _cell_indices(table.rows, match.column, match.key)
    entries = columns.ids_in(table.rows, match.column)
    ours = [(row, cell) for row, cell in zip(table.rows, cells, strict=True) if cell is not None]
    repeated = [match.key[cell] for _, cell in ours]
    columns.require_distinct(table.sheet, names, [row for row, _ in ours], repeated)
    place = {cell: row for row, cell in ours}
    if missing := [name for cell, name in enumerate(match.key) if cell not in place]:
        others = [entry for entry, cell in zip(entries, cells, strict=True) if cell is None]
        heading = names[match.column] if names and names[match.column] else match.column + 1
        raise table.sheet.fail(
            f"there is no row for {len(missing)} of the tissue's cells: {join_names(missing, 6)}. "
            + (f"Its column {heading} has {join_names(others, 3)}. " if others else "")
            + (
                "Add their rows, or leave those cells out of the tissue."
                if place or len(cells) != len(match.key)
                else "Spell the ids alike, or choose their column with id_column=. If the rows "
                "are in the tissue's order, pass id_column=False."
            )
        )
    return [place[cell] for cell in range(len(match.key))]


def _join_by_order(
    table: Table, ids: Sequence[str], keys: TableKeys, is_requested: bool, value: int | None
) -> Join:
    """Take the rows in the tissue's order, with a warning or an error where that is doubtful.

    Numeric labels have a natural order, which measuring programs keep, but names have none.
    `is_requested` says that the user passed id_column=False.
    """
    sheet, rows, names = table.sheet, table.rows, table.names or []
    if len(rows) != len(ids):
        raise sheet.fail(
            f"it has {len(rows)} rows and no ids, but the tissue has {len(ids)} cells. Give a row "
            "for each cell, or a column of their ids."
        )
    first = columns.ids_in(rows, 0)
    join = Join(rows, [0] * (len(table.columns) > 1 and value != 0 and is_numbering(first)))
    if is_requested:
        return join
    words = [
        (names[i] if names else i + 1, entries)
        for i in table.columns
        if could_be_key(entries := columns.ids_in(rows, i))
        and _are_words(entries)
        and not columns.is_image_label(entries[-1])
    ]
    settle = "If its rows are in the tissue's order, pass id_column=False."
    clue = f"its column {words[0][0]} ({join_names(words[0][1], 2)}) names no cell" if words else ""
    are_numbers = all(map(_WHOLE.fullmatch, ids))
    if not (are_numbers or (_has_no_ids(keys) and not words)):
        raise sheet.fail(
            f"{clue or 'it has no ids'}, and the tissue's cells have names ({join_names(ids, 2)}). "
            f"Add a column of those. {settle}"
        )
    if clue or not are_numbers or not is_numbering(keys.distinct.get(ROW_NUMBERS, ())):
        order = "of the cells' numbers" if are_numbers else "of the tissue's own table"
        warn(
            f"{sheet.path}: {clue or 'it has no ids'}, so it is read in the order {order}. {settle}"
        )
    return join
