"""What the columns of a table mean, by the names that imaging programs give them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from jaxfilter.errors import listing, resolve
from jaxfilter.io.tables.sheet import Row, Sheet, is_name

_ID = re.compile(
    r"(cell |object |node |track |spot |roi |region |nucleus )?(id|label)|cell|name|node|cellid"
    r"|(number )?object number|cell (number|no|index)|local id cells"
)
# A tissue is one image of one embryo at one time.
_GROUP = re.compile(
    r"((first|second|metadata) )?(image|frame|embryo|sample|slice|timepoint|well|site|position t)"
    r"( (number|id|nb|name|index))?|(first|second) object name|relationship|module( number)?"
)


def words(name: str) -> list[str]:
    """ "AreaShape_Center_X" as area, shape, center, x."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_fractional(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[0-9]*[.,][0-9]*[1-9][0-9]*([eE][-+]?[0-9]+)?", cell)) and (
        not re.fullmatch(r"[-+]?[0-9][.,][0-9]{1,9}0{9,}[eE]\+?[0-9]+", cell)
        or float(cell.replace(",", ".")) % 1 != 0
    )


def named(sheet: Sheet, names: Sequence[str], name: str) -> int:
    """The place of a column. Its name may be in another case."""
    alike = [other for other in names if other.casefold() == str(name).casefold()]
    found = resolve(alike[0] if len(alike) == 1 else name, names, "column", f" in {sheet.path}")
    if names.count(found) > 1:
        raise sheet.fail(f"two columns are named {found!r}. Rename one.")
    return names.index(found)


def _plain(cell: str) -> str:
    """A whole number that was written with decimals, without them."""
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", cell)


def ids_in(rows: Sequence[Row], column: int) -> list[str]:
    return [_plain(row.cells[column]) for row in rows]


def id_columns(sheet: Sheet, names: Sequence[str], given: str | bool | None) -> list[int]:
    """Those that may hold the cells' ids. False says that there are none, and True the first."""
    if isinstance(given, bool):
        return [0] * given
    if given is not None:
        return [named(sheet, names, given)]
    found = [i for i, name in enumerate(names) if _ID.fullmatch(" ".join(words(name)))]
    # ImageJ's Label is the name of the image.
    return [i for i in found if not re.search(r"\.\w{3,4}(:|$)", sheet.rows[-1].cells[i])]


def with_rows(sheet: Sheet, wanted: Mapping[str, str | float]) -> Sheet:
    """The header, and the rows that have these values in these columns."""
    header, *rows = sheet.rows
    if not isinstance(wanted, Mapping) or not any(map(is_name, header.cells)):
        raise sheet.fail(
            "rows= takes a value for each of some named columns, such as {'frame': 0}."
        )
    sheet.require_rectangle()
    for name, value in wanted.items():
        present = ids_in(rows, named(sheet, header.cells, name))
        chosen = resolve(_plain(str(value)), dict.fromkeys(present), name, f" in {sheet.path}")
        rows = [row for row, cell in zip(rows, present, strict=True) if cell == chosen]
    return sheet._replace(rows=[header, *rows])


def _choose_rows(name: str, values: Sequence[str]) -> str:
    value = next(iter(values))
    return f"Choose one, as with rows={{{name!r}: {value!r}}}."


def require_one_group(sheet: Sheet, names: Sequence[str], rows: Sequence[Row]) -> list[int]:
    """Refuse the cells of several images at once. Returns the columns that say which image."""
    groups = [i for i, name in enumerate(names) if _GROUP.fullmatch(" ".join(words(name)))]
    for i in groups:
        if len(values := list(dict.fromkeys(ids_in(rows, i)))) > 1:
            raise sheet.fail(
                f"it holds several values of {names[i]} ({listing(values, 6)}). "
                + _choose_rows(names[i], values)
            )
    return groups


def require_distinct(
    sheet: Sheet, names: Sequence[str], rows: Sequence[Row], ids: list[str]
) -> None:
    if not (repeated := [key for key, count in Counter(ids).items() if count > 1]):
        return
    remedy = "Keep one for each cell, or name the ids with id_column=."
    for i, name in enumerate(names):
        values = ids_in(rows, i)
        if len(set(zip(ids, values, strict=True))) == len(rows) >= 2 * len(set(values)):
            remedy = f"They differ in {name}. {_choose_rows(name, values)}"
            break
    raise sheet.fail(f"several rows have the same id: {listing(repeated, 6)}. {remedy}")
