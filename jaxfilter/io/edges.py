"""Edge lists: any ids, optional weights, and edges listed once or twice."""

import re
from collections import defaultdict

import scipy.sparse

from jaxfilter.errors import listing, resolve
from jaxfilter.io.text import Row, Sheet, is_value

_SOURCES = ("source", "from", "src", "pre", "sender")
_TARGETS = ("target", "to", "dst", "dest", "post", "receiver")
_HEADING = re.compile(
    rf"{'|'.join(_SOURCES + _TARGETS)}|weight|(node|cell|id|label|vertex|neighbou?r)s?(_id)?"
)

Weights = dict[tuple[str, str], float]


def names_its_ends(row: Row) -> bool:
    return any(_HEADING.fullmatch(cell.lower()) for cell in row.cells)


def read_edges(
    sheet: Sheet,
    header: bool | None,
    column: str | None,
    edge_type: str | None,
    directed: bool | None,
) -> tuple[scipy.sparse.csr_array, list[str]]:
    """The adjacency matrix, and the cells' ids: in numerical order, or else as first met."""
    top, width = sheet.rows[0], len(sheet.rows[-1].cells)
    for row in sheet.rows:
        if len(row.cells) != width or width < 2:
            raise sheet.fail(
                f"it has {len(row.cells)} cell(s). Every edge needs two ids, and all "
                "as many cells.",
                row,
            )
    header = _has_header(sheet) if header is None else header
    rows, names = sheet.rows[header:], top.cells if header else [str(i) for i in range(width)]
    if not rows:
        raise sheet.fail("it has no edges under its header.")
    lower = [name.lower() for name in names]
    usable = [i for i in range(width) if lower[i] not in ("", "unnamed: 0", "index")]
    ends = [next((i for i in usable if lower[i] in words), None) for words in (_SOURCES, _TARGETS)]
    source, target = [i for i in ends if i is not None] if None not in ends else (usable * 2)[:2]
    if "weight" in (lower[source], lower[target]):
        raise sheet.fail("it has only one column of ids beside the weights. An edge needs two.")
    others = [i for i in usable if i not in (source, target) and lower[i] != "id"]
    numeric = [
        i
        for i in others
        if lower[i] == "weight" or any(r.cells[i] and is_value(r.cells[i]) for r in rows)
    ]
    kinds = [i for i in others if i not in numeric and lower[i] in ("type", "kind", "interaction")]
    if column is not None:
        numeric = [names.index(resolve(column, [names[i] for i in others], "column"))]
    elif len(numeric) > 1:
        if "weight" not in lower:
            raise sheet.fail(
                "several columns may be weights. Choose one with column=: "
                f"{listing(names[i] for i in numeric)}."
            )
        numeric = [lower.index("weight")]
    elif (
        not header
        and len(others) > len(numeric)
        and any(re.search("[0-9]", rows[0].cells[i]) for i in others if i not in numeric)
    ):
        raise sheet.fail("only a number, the weight, may follow the two ids.", rows[0])
    values = [v[0] for v in sheet.numbers(rows, numeric)] if numeric else [1.0] * len(rows)

    by_kind: dict[str, Weights] = defaultdict(dict)
    for row, value in zip(rows, values, strict=True):
        pair = (row.cells[source], row.cells[target])
        if not all(pair) or value < 0:
            raise sheet.fail("an edge needs two ids, and a weight of 0 or more.", row)
        if by_kind[row.cells[kinds[0]] if kinds else ""].setdefault(pair, value) != value:
            raise sheet.fail(
                f"the edge {pair[0]} - {pair[1]} is listed again, with another weight. Keep one.",
                row,
            )
    if edge_type is None and len(by_kind) > 1:
        raise sheet.fail(
            f"it mixes kinds of edge. Choose with edge_type=: {listing([*by_kind, 'all'])}."
        )
    chosen = (
        list(by_kind) if edge_type in (None, "all") else [resolve(edge_type, by_kind, "edge type")]
    )

    ids = list(dict.fromkeys(row.cells[i] for row in rows for i in (source, target)))
    if all(re.fullmatch("-?[0-9]{1,18}", name) for name in ids):
        ids.sort(key=int)
    _refuse_twins(sheet, ids)
    place = {name: i for i, name in enumerate(ids)}
    entries = [
        (value, place[receiver], place[sender])
        for kind in chosen
        for (sender, receiver), value in _both_ways(sheet, by_kind[kind], kind, directed).items()
    ]
    data, *indices = zip(*entries, strict=True)
    return scipy.sparse.csr_array((data, tuple(indices)), (len(ids),) * 2), ids


def _refuse_twins(sheet: Sheet, ids: list[str]) -> None:
    for name in ids:
        if re.fullmatch(r"-?[0-9]+[.,]0+", name) and re.split("[.,]", name)[0] in ids:
            raise sheet.fail(
                f"the id {name} also occurs as a whole number. Write each id in one way."
            )


def _has_header(sheet: Sheet) -> bool:
    top, body = sheet.rows[0], sheet.rows[1:]
    seen = {cell for row in body for cell in row.cells[:2]}
    if any(cell in seen for cell in top.cells[:2]) and top.cells[0]:
        return False
    if names_its_ends(top) or not top.cells[0]:
        return True
    numeric = [
        i for i in range(len(top.cells)) if body and all(is_value(row.cells[i]) for row in body)
    ]
    if numeric or not body:
        return any(not is_value(top.cells[i]) for i in numeric)
    raise sheet.fail(
        f"{listing(top.cells[:2])} may be names of columns, or an edge between cells that have no "
        "other. Say which, with header=True or header=False.",
        top,
    )


def _both_ways(sheet: Sheet, weights: Weights, kind: str, directed: bool | None) -> Weights:
    if directed is None:
        directed = {"directed": True, "undirected": False}.get(kind.lower())
    if directed:
        return weights
    back = {pair: weights.get(pair[::-1]) for pair in weights if pair[0] != pair[1]}
    unequal = [pair for pair, value in back.items() if value not in (None, weights[pair])]
    once = [pair for pair, value in back.items() if value is None]
    if unequal:
        raise sheet.fail(
            f"the edge {' - '.join(unequal[0])} has another weight on its way back. If that is "
            "meant, pass directed=True."
        )
    if directed is None and 0 < len(once) < len(back):
        raise sheet.fail(
            f"some edges are listed both ways and some, such as {' - '.join(once[0])}, "
            "only one way. Say what is meant, with directed=True or directed=False."
        )
    return weights | {pair[::-1]: weights[pair] for pair in once}
