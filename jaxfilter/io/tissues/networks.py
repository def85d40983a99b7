"""Files that say that they hold a network: GraphML, and neighbour lists in JSON."""

import json
import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfilter import limits
from jaxfilter.errors import JaxfilterError, listing, resolve
from jaxfilter.io.files import existing, read_text, reading
from jaxfilter.io.options import Options
from jaxfilter.io.tissues.cells import Cells, Weights, adjacency_of, both_ways, in_order
from jaxfilter.io.tissues.edges import is_distance
from jaxfilter.tissue.geometry import Anatomy

_NO_NEIGHBOURS = 'Write each cell with its neighbours, as in {"a": ["b", "c"]}.'


class _Network(NamedTuple):
    nodes: dict[str, Mapping]  # with their attributes
    edges: list[tuple[str, str, Mapping]]
    directed: bool | None


def read_graphml(path: Path, options: Options) -> Cells:
    import networkx

    text = read_text(existing(path, limits.TABLE_BYTES), options.encoding).lstrip()
    if "<!ENTITY" in text:
        raise JaxfilterError(f"{path} defines XML entities, which are never expanded. Remove them.")
    with reading(path, "GraphML"), warnings.catch_warnings(action="ignore"):
        graph = networkx.parse_graphml(text)
    default = graph.graph.get("edge_default", {})
    edges = [(a, b, default | data) for a, b, data in graph.edges(data=True)]
    network = _Network(dict(graph.nodes(data=True)), edges, graph.is_directed())
    return _cells(path, "GraphML", network, options)


def read_json(path: Path, options: Options) -> Cells:
    text = read_text(existing(path, limits.TABLE_BYTES), options.encoding)
    with reading(path, "JSON"):
        content = json.loads(text, object_pairs_hook=_once_each)
    try:
        network = _from_json(content)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        reason = f"{error} " if isinstance(error, JaxfilterError) else ""
        raise JaxfilterError(
            f"{path} is JSON, but no neighbour list. {reason}{_NO_NEIGHBOURS}"
        ) from None
    return _cells(path, "a JSON neighbour list", network, options)


def _once_each(pairs: list[tuple[str, list | dict | float]]) -> dict:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("one name is listed twice. Put all of its neighbours in one list.")
    return found


def _id(value: str | float) -> str:
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise JaxfilterError(f"{str(value)[:40]} is no cell's id.")
    return str(value)


def _from_json(content: dict | list) -> _Network:
    if isinstance(content, dict) and "nodes" in content:  # node-link, as NetworkX and D3 write it
        nodes = {_id(n.get("id", i)): n for i, n in enumerate(content["nodes"])}
        links = content["links" if "links" in content else "edges"]
        edges = [(_id(link["source"]), _id(link["target"]), link) for link in links]
        if not nodes.keys() >= {end for edge in edges for end in edge[:2]}:
            raise JaxfilterError("Some links end at no node.")
        return _Network(nodes, edges, content.get("directed"))
    if isinstance(content, list):
        content = _numbered(content)
    edges = []
    for cell, neighbours in content.items():
        if not isinstance(neighbours, list | dict):
            raise JaxfilterError(f"The entry for {cell} is no list.")
        for other in neighbours:
            data = neighbours[other] if isinstance(neighbours, dict) else {}
            edges.append((cell, _id(other), data if isinstance(data, dict) else {"weight": data}))
    return _Network({cell: {} for cell in content}, edges, None)


def _numbered(lists: list[list[int]]) -> dict:
    """Lists without ids are counted from 0 or 1, whichever makes all neighbours mutual."""
    for first in (0, 1):
        pairs = {(cell, other) for cell, row in enumerate(lists, first) for other in row}
        if all(a != b and (b, a) in pairs for a, b in pairs):
            return {str(cell): row for cell, row in enumerate(lists, first)}
    raise JaxfilterError("Its lists have no ids, and their neighbours are not mutual.")


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _weight_key(path: Path, attributes: Iterable[Mapping], options: Options) -> str | None:
    if options.weighted is False:
        return None
    keys = {key: None for data in attributes for key, value in data.items() if _is_number(value)}
    names = [key for key in keys if key not in ("source", "target", "id", "key")]
    if options.column is not None:
        return resolve(options.column, names, "attribute of the edges", f" in {path}")
    if named := [key for key in names if key.lower() == "weight"]:
        return named[0]
    if options.weighted or not all(map(is_distance, names)):
        raise JaxfilterError(
            f"{path}: no attribute of its edges is named weight. Choose one with column= "
            f"({listing(names)}), or none with weighted=False."
        )
    return None


def _cells(path: Path, read_as: str, network: _Network, options: Options) -> Cells:
    key = _weight_key(path, [data for _, _, data in network.edges], options)
    weights: Weights = {}
    for sender, receiver, data in network.edges:
        value = 1.0 if key is None else data.get(key, 1.0)
        if not _is_number(value) or weights.setdefault((sender, receiver), value) != value:
            raise JaxfilterError(
                f"{path}: the edge {sender} - {receiver} needs one number as its weight. Give it "
                "one, or pass weighted=False."
            )
    directed = network.directed if options.directed is None else options.directed
    ids = in_order(path, [*network.nodes, *(end for pair in weights for end in pair)])
    if not ids:
        raise JaxfilterError(f"{path} lists no cells.")
    nodes = [network.nodes.get(name, {}) for name in ids]
    axes = [axis for axis in "xyz" if all(_is_number(node.get(axis)) for node in nodes)]
    places = np.array([[node[a] for a in axes] for node in nodes]) if len(axes) > 1 else None
    adjacency = adjacency_of(ids, [both_ways(path, weights, directed)])
    return Cells(read_as, adjacency, Anatomy(places, tuple(ids)))
