"""Joining a table to a tissue's cells, by a column that names them, whatever it is called."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxfilter.errors import join_names, warn
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.places import by_shared_columns
from jaxfilter.io.tables.records import as_read
from jaxfilter.io.tables.sheet import Row, Written, is_value
from jaxfilter.io.tables.table import Table, counts
from jaxfilter.io.tables.writing import guarded
from jaxfilter.tissue.geometry import Keys

ROW_NUMBERS = ""  # the key that holds each cell's row in the tissue's own table, from 1
_FEW = 8  # cells, whose numbers a column of counts may have by chance
_WHOLE = re.compile("-?[0-9]+")


class Join(NamedTuple):
    rows: list[Row]  # one for each cell
    columns: list[int]  # those that hold ids


class _Match(NamedTuple):
    """A column of the table against a key of the tissue. A greater one is better evidence."""

    is_whole: bool
    evidence: int
    found: int
    column: int
    key: Sequence[str]


# The evidence for a key, from the weakest: numbers that count the rows; other numbers; those under
# the same heading in both tables; under an id's heading; under the same key's; words.
_BY_COUNT, _BY_NUMBERS, _BY_HEADING, _BY_ID, _BY_NAME, _BY_WORDS = range(6)


def could_be_key(entries: Sequence[str]) -> bool:
    """Whether they are all different, and words or whole numbers."""
    is_distinct = all(entries) and len(set(entries)) == len(entries)
    return is_distinct and (_are_words(entries) or all(map(_WHOLE.fullmatch, entries)))


def _are_words(entries: Sequence[str]) -> bool:
    return 2 * sum(map(is_value, entries[:200])) < len(entries[:200])


def _cells(rows: Sequence[Row], column: int, key: Sequence[str]) -> list[int | None]:
    """The cell that each row names: as it was written, or failing that in a plain spelling."""
    exact = {name: i for i, name in enumerate(key)}
    if all(name.isascii() and name.isalnum() for name in key):
        written = loose = exact
    else:
        written = {_newlines(guarded(name)): i for i, name in enumerate(key)}
        loose = {as_read(_newlines(name)): i for i, name in enumerate(key)} | exact
    entries = [row.cells[column] for row in rows]
    found = [written.get(e.verbatim if isinstance(e, Written) else e) for e in entries]
    return [
        loose.get(entry, loose.get(columns.plain(entry))) if cell is None else cell
        for entry, cell in zip(entries, found, strict=True)
    ]


def _newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def joined(
    table: Table, ids: Sequence[str], keys: Keys, given: str | int | None, value: int | None
) -> Join:
    """`given` is the user's id_column, and `value` the column that is wanted, if known."""
    sheet, names = table.sheet, table.names or []
    named = columns.id_columns(sheet, names, given)
    if given is None:
        named = [i for i in named if i != value or len(named) == 1]
    usable = named if given is not None else [i for i in table.columns if i != value or i in named]
    matches = _matches(table, usable, named, ids, keys) if len(table.columns) > 1 or named else []
    # Until the values are chosen, later columns of numbers may be they.
    matches = [m for m in matches if value is not None or m.evidence > _BY_NUMBERS or not m.column]
    if given is None and all(match.evidence == _BY_COUNT for match in matches):
        rows = by_shared_columns(table, keys.others, value)
        if rows is not None:
            return Join(rows, [])
    if not matches:
        return _in_order(table, ids, keys, given is False, value)
    # A chance match of numbers must not hide that the real key lacks some cells.
    least = min(max(match.evidence for match in matches), _BY_NAME)
    likely = {match.column for match in matches if match.evidence >= least}
    best = max((match for match in matches if match.column in likely), key=lambda match: match[:3])
    rows = _rows(table, best)
    for other in matches:
        if other is not best and _is_rival(table, other, best) and _rows(table, other) != rows:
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
    beside = {m.column for m in matches if m.is_whole and m.evidence > _BY_HEADING} | {*named}
    return Join(rows, [best.column, *(beside if len(beside | {best.column}) < len(names) else ())])


def _is_rival(table: Table, other: _Match, best: _Match) -> bool:
    """Whether it is as good; or a real key, where the best may only count the rows."""
    if other[:3] == best[:3]:
        return True
    if not (other.is_whole and table.names and other.column != best.column):
        return False
    is_key = other.evidence in (_BY_HEADING, _BY_NAME) or (
        columns.names_a_key(table.names[other.column]) and best.evidence < _BY_NAME
    )
    ours, theirs = (counts(columns.ids_in(table.rows, m.column)) for m in (best, other))
    return is_key and not theirs and (ours or other.evidence == _BY_NAME)


def _may_be_chance(heading: str, ids: Sequence[str]) -> bool:
    is_rank = bool({"rank", "order"} & set(columns.words(heading)))
    return is_rank or (len(ids) < _FEW and not columns.names_a_key(heading))


def _matches(
    table: Table, usable: list[int], named: list[int], ids: Sequence[str], keys: Keys
) -> list[_Match]:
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
            found = len(set(_cells(table.rows, column, key)) - {None})
            if is_words and found:
                evidence = _BY_WORDS
            elif evidence < _BY_ID and found < len(ids):
                if not _is_near(entries, found, len(ids), is_first=column == 0):
                    continue
            elif evidence == _BY_NUMBERS and counts(entries):
                evidence = _BY_COUNT
            matches.append(_Match(found == len(ids), evidence, found, column, key))
    return matches


def _candidates(
    heading: str, is_id: bool, is_words: bool, ids: Sequence[str], keys: Keys
) -> Iterator[tuple[Sequence[str], int]]:
    """The tissue's keys that a column may hold, and what its heading says for each."""
    yield ids, _BY_ID if is_id else _BY_NUMBERS
    for name, key in keys.distinct.items():
        if name == ROW_NUMBERS:
            if _has_no_ids(keys):
                yield key, _BY_ID if is_id else _BY_NUMBERS
        elif heading and columns.words(heading) == columns.words(name):
            yield key, _BY_NAME if is_words or columns.names_a_key(name) else _BY_HEADING
        elif is_words or is_id:
            yield key, _BY_NUMBERS


def _is_near(entries: Sequence[str], found: int, cells: int, is_first: bool) -> bool:
    """Whether numbers that name only some of the cells are a faulty key, and no measurement."""
    if is_first and found and len(entries) != cells:
        return True
    return found > (0.5 if is_first else 0.8) * cells and not counts(entries)


def _has_no_ids(keys: Keys) -> bool:
    return ROW_NUMBERS in keys.distinct and not any(map(columns.names_an_id, keys.distinct))


def _rows(table: Table, match: _Match) -> list[Row]:
    names, cells = table.names or [], _cells(table.rows, match.column, match.key)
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


def _in_order(
    table: Table, ids: Sequence[str], keys: Keys, is_meant: bool, value: int | None
) -> Join:
    """Labels have an order of their own, which programs that measure them keep. Names have none."""
    sheet, rows, names = table.sheet, table.rows, table.names or []
    if len(rows) != len(ids):
        raise sheet.fail(
            f"it has {len(rows)} rows and no ids, but the tissue has {len(ids)} cells. Give a row "
            "for each cell, or a column of their ids."
        )
    first = columns.ids_in(rows, 0)
    join = Join(rows, [0] * (len(table.columns) > 1 and value != 0 and counts(first)))
    if is_meant:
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
    if clue or not are_numbers or not counts(keys.distinct.get(ROW_NUMBERS, ())):
        order = "of the cells' numbers" if are_numbers else "of the tissue's own table"
        warn(
            f"{sheet.path}: {clue or 'it has no ids'}, so it is read in the order {order}. {settle}"
        )
    return join
