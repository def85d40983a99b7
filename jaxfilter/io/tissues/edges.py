"""Read an edge list: pairs of ids, with optional weights and edge types."""

import re
from collections import defaultdict

from jaxfilter.errors import join_names, match_name, warn
from jaxfilter.io.options import Options
from jaxfilter.io.tables import columns
from jaxfilter.io.tables.sheet import Row, Sheet, is_value
from jaxfilter.io.tissues import data
from jaxfilter.io.tissues.data import TissueData
from jaxfilter.tissue.geometry import Anatomy

# The headings of the senders' column, and of the receivers'.
_ENDS = (
    re.compile(r"(source|from|src|pre|sender)( (cell|node|id|label))*|first object number"),
    re.compile(r"(target|to|dst|dest|post|receiver)( (cell|node|id|label))*|second object number"),
)
_HEADING = re.compile(r"weight|(node|cell|id|label|vertex|neighbou?r)s?( id)?")
_DISTANCE = re.compile(r"\b(dist(ances?)?|separation|angle|orientation)\b")
_MEASURE = re.compile(r"area|volume|perimeter|intensity|mean|value|signal|radius|diameter")


def endpoint_columns(names: list[str]) -> list[int]:
    """Return the columns of the senders and the receivers, or none unless both are named so."""
    spaced = [" ".join(columns.words(name)) for name in names]
    ends = [[i for i, name in enumerate(spaced) if end.fullmatch(name)] for end in _ENDS]
    return [found[0] for found in ends] if all(ends) else []


def is_edge_header(row: Row) -> bool:
    """Return whether a row has any heading that is typical of an edge list."""
    spaced = [" ".join(columns.words(name)) for name in row.cells]
    return any(pattern.fullmatch(name) for name in spaced for pattern in (*_ENDS, _HEADING))


def read_edges(sheet: Sheet, options: Options) -> TissueData:
    """Read an edge list. Edges are undirected unless an option or their type says otherwise."""
    top, width = sheet.rows[0], len(sheet.rows[-1].cells)
    for row in sheet.rows:
        if len(row.cells) != width or width < 2:
            raise sheet.fail(
                f"it has {len(row.cells)} cell(s). Edges need two ids, and all as many cells.",
                row,
            )
    if (header := options.use("header")) is None:
        header = _has_header(sheet)
    rows, names = sheet.rows[header:], top.cells if header else [str(i) for i in range(width)]
    if not rows:
        raise sheet.fail("it has no edges under its header.")
    ends, others = _ends_and_others(sheet, names, rows)
    weight = _weight_column(sheet, names if header else None, rows, others, options)
    values = [1.0] * len(rows) if weight is None else [v[0] for v in sheet.numbers(rows, [weight])]
    kinds = [
        i for i in others if names[i].lower() in ("type", "kind", "interaction") and i != weight
    ]
    by_kind: dict[str, list[tuple[str, str, float]]] = defaultdict(list)
    for row, value in zip(rows, values, strict=True):
        pair = (row.cells[ends[0]], row.cells[ends[1]])
        if not all(pair) or value < 0:
            raise sheet.fail("an edge needs two ids, and a weight of 0 or more.", row)
        by_kind[row.cells[kinds[0]] if kinds else ""].append((*pair, value))
    ids = data.ordered_ids(sheet.path, [row.cells[i] for row in rows for i in ends])
    # CellProfiler may list a neighbour from one side only.
    usual = False if "First Object Number" in names else None
    directed, directions = options.use("directed"), {"directed": True, "undirected": False}
    groups = [
        data.symmetrize(
            sheet.path,
            data.merge_parallel_edges(
                sheet.path, by_kind[kind], options.use("parallel_edges"), "once"
            ),
            directions.get(kind.lower(), usual) if directed is None else directed,
        )
        for kind in _chosen_kinds(sheet, list(by_kind), options.use("edge_type"))
    ]
    return TissueData("an edge list", data.adjacency_matrix(ids, groups), Anatomy(ids=tuple(ids)))


def _ends_and_others(
    sheet: Sheet, names: list[str], rows: list[Row]
) -> tuple[list[int], list[int]]:
    """Return the two columns of the edges' ends, and the columns that may be their attributes."""
    groups = columns.require_one_group(sheet, names, rows)
    lower = [name.lower() for name in names]
    usable = [i for i, name in enumerate(lower) if name not in ("", "unnamed: 0", "index")]
    usable = [i for i in usable if i not in groups] or [0]
    ends = endpoint_columns(names) or (usable * 2)[:2]
    if "weight" in (lower[ends[0]], lower[ends[1]]):
        raise sheet.fail("it has only one column of ids beside the weights. An edge needs two.")
    if measures := [names[i] for i in ends if _MEASURE.search(lower[i])]:
        raise sheet.fail(
            f"{measures[0]} is a measurement, so this is no edge list. For centroids, name their "
            "columns with coordinates=."
        )
    odd = [row for row in rows if columns.is_fractional(row.cells[ends[1]])]
    if 2 * len(odd) > len(rows) and not endpoint_columns(names):
        raise sheet.fail(
            f"{odd[0].cells[ends[1]]} is unlikely to be a cell's id. If these are centroids, name "
            "their columns with coordinates=.",
            odd[0],
        )
    return ends, [i for i in usable if i not in ends and lower[i] != "id"]


def _weight_column(
    sheet: Sheet, names: list[str] | None, rows: list[Row], others: list[int], options: Options
) -> int | None:
    """Return the column of the weights, or None if every edge has weight 1."""
    if options.use("weighted") is False:
        return None
    shown = names or [str(i) for i in range(len(rows[0].cells))]
    if (column := options.use("column")) is not None:
        return shown.index(match_name(str(column), [shown[i] for i in others], "column"))
    if named := [i for i in others if shown[i].lower() == "weight"]:
        return named[0]
    numeric = [i for i in others if any(row.cells[i] and is_value(row.cells[i]) for row in rows)]
    if len(numeric) > 1:
        raise sheet.fail(
            f"several columns may be weights. Choose one with column= "
            f"({join_names(shown[i] for i in numeric)}), or none with weighted=False."
        )
    if not names and any(re.search("[0-9]", rows[0].cells[i]) for i in others if i not in numeric):
        raise sheet.fail("only a number, the weight, may follow the two ids.", rows[0])
    for i in () if numeric else others:
        if all(re.match(r"[0-9.,]+ *[^\W\d]+$", row.cells[i]) for row in rows):
            warn(
                f"{sheet.path}: {shown[i]} holds text such as {rows[0].cells[i]!r}, so every edge "
                "has weight 1. Write plain numbers there, or say so with weighted=False."
            )
    if numeric and not options.use("weighted") and is_distance(shown[numeric[0]]):
        warn(
            f"{sheet.path}: {shown[numeric[0]]} is not a coupling strength, so every edge has "
            "weight 1. Say so with weighted=False, or take it as the weight with column=."
        )
        return None
    if options.use("weighted") and not numeric:
        raise sheet.fail("it has no column of weights. Leave weighted=True out.")
    return numeric[0] if numeric else None


def is_distance(name: str) -> bool:
    """Return whether a heading names a distance or an angle, which is no coupling strength."""
    return bool(_DISTANCE.search(" ".join(columns.words(name))))


def _chosen_kinds(sheet: Sheet, kinds: list[str], edge_type: str | None) -> list[str]:
    """Return the edge types to keep. If there are several, the user must choose."""
    if edge_type is None and len(kinds) > 1:
        raise sheet.fail(
            f"it mixes kinds of edge. Choose with edge_type=: {join_names([*kinds, 'all'])}."
        )
    return kinds if edge_type in (None, "all") else [match_name(edge_type, kinds, "edge type")]


def _has_header(sheet: Sheet) -> bool:
    """Infer whether the first row is a header or an edge. Raise an error if that is ambiguous."""
    top, body = sheet.rows[0], sheet.rows[1:]
    seen = {cell for row in body for cell in row.cells[:2]}
    if any(cell in seen for cell in top.cells[:2]) and top.cells[0]:
        return False
    if is_edge_header(top) or not top.cells[0]:
        return True
    numeric = [
        i for i in range(len(top.cells)) if body and all(is_value(row.cells[i]) for row in body)
    ]
    if numeric or not body:
        return any(not is_value(top.cells[i]) for i in numeric)
    raise sheet.fail(
        f"{join_names(top.cells[:2])} may be names of columns, or an edge between cells that have "
        "no other. Say which, with header=True or header=False.",
        top,
    )
