"""Read networks from GraphML, and from JSON as neighbour lists or in node-link form."""

import contextlib
import json
import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from jaxfilter.errors import JaxfilterError, join_names, match_name, short_repr, warn
from jaxfilter.io.files import existing, read_text, reading, refuse_entities
from jaxfilter.io.options import Options
from jaxfilter.io.tables.keys import could_be_key
from jaxfilter.io.tables.records import normalize_typography
from jaxfilter.io.tissues.data import (
    TissueData,
    Weights,
    adjacency_matrix,
    merge_parallel_edges,
    ordered_ids,
    symmetrize,
)
from jaxfilter.io.tissues.edges import is_distance
from jaxfilter.tissue.geometry import Anatomy, TableKeys
from jaxfilter.validation import limits

# Attributes of an edge that are never its weight, even if they are numbers.
_NO_WEIGHTS = ("source", "target", "id", "key", "label", "name", "edge id", "suid")
_MEMORY = 60  # bytes of memory needed for each byte of a file
_NO_NEIGHBOURS = 'Write each cell with its neighbours, as in {"a": ["b", "c"]}.'


class _ListedGraph(NamedTuple):
    """A graph as its file lists it, before weights are chosen and parallel edges are merged."""

    nodes: dict[str, Mapping]  # with their attributes
    edges: list[tuple[str, str, Mapping]]
    directed: bool | None
    is_multigraph: bool = False  # whether every edge that it lists is one more


def _text(path: Path, options: Options) -> str:
    """Read the file's text, after checking its size against the limit and the memory."""
    size = existing(path, limits.TABLE_BYTES).stat().st_size
    limits.require_memory(_MEMORY * size, f"Reading {path}", "Save it as a sparse NPZ matrix.")
    return read_text(path, options.use("encoding"))


def read_graphml(path: Path, options: Options) -> TissueData:
    """Read a GraphML file that holds one graph, with NetworkX."""
    import networkx

    text = _text(path, options).lstrip()
    refuse_entities(path, text)
    with reading(path, "GraphML"), warnings.catch_warnings(action="ignore"):
        root = ElementTree.fromstring(text)
        if len(graphs := root.findall("{*}graph")) > 1:
            raise JaxfilterError(f"{path} holds {len(graphs)} graphs. Save the one that you want.")
        # NetworkX would take edges with one id, or with one attribute "key", for the same edge.
        for number, edge in enumerate(root.iterfind(".//{*}edge")):
            edge.set("id", f"e{number}")
        graph = networkx.parse_graphml(ElementTree.tostring(root, "unicode"), force_multigraph=True)
    for_nodes, for_edges = (_defaults(root, kind) for kind in ("node", "edge"))
    nodes = {name: for_nodes | data for name, data in graph.nodes(data=True)}
    edges = [(a, b, for_edges | data) for a, b, data in graph.edges(data=True)]
    network = _ListedGraph(nodes, edges, graph.is_directed(), is_multigraph=True)
    return _from_network(path, "GraphML", network, options)


def _defaults(root: ElementTree.Element, kind: str) -> dict[str, str]:
    """Return the default attributes of nodes or edges. NetworkX omits those declared for "all"."""
    return {
        key.get("attr.name", ""): default
        for key in root.findall("{*}key")
        if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default"))
    }


def read_json(path: Path, options: Options) -> TissueData:
    """Read a JSON file of neighbour lists or node-link data."""
    text = _text(path, options)
    with reading(path, "JSON"):
        content = json.loads(text, object_pairs_hook=_unique_keys)
    try:
        network = _from_json(content)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        reason = f"{error} " if isinstance(error, JaxfilterError) else ""
        raise JaxfilterError(
            f"{path} is JSON, but no neighbour list. {reason}{_NO_NEIGHBOURS}"
        ) from None
    return _from_network(path, "a JSON neighbour list", network, options)


def _unique_keys(pairs: list[tuple[str, list | dict | float]]) -> dict:
    """Build a JSON object, refusing duplicate keys, of which `json` would keep only the last."""
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("one name is listed twice. Put all of its neighbours in one list.")
    return found


def _id(value: str | float) -> str:
    """Return a JSON string or whole number as a cell's id."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise JaxfilterError(f"{str(value)[:40]} is not a valid cell id.")
    return str(value)


def _from_json(content: dict | list) -> _ListedGraph:
    """Interpret JSON as node-link data, or as the neighbours of each cell."""
    if isinstance(content, dict) and "nodes" in content:  # node-link, as NetworkX and D3 write it
        nodes = {_id(n.get("id", i)): n for i, n in enumerate(content["nodes"])}
        links = content["links" if "links" in content else "edges"]
        edges = [(_id(link["source"]), _id(link["target"]), link) for link in links]
        if not nodes.keys() >= {end for edge in edges for end in edge[:2]}:
            raise JaxfilterError("Some links end at no node.")
        return _ListedGraph(nodes, edges, content.get("directed"), bool(content.get("multigraph")))
    if isinstance(content, list):
        content = _numbered(content)
    edges = []
    for cell, neighbours in content.items():
        if not isinstance(neighbours, list | dict):
            raise JaxfilterError(f"The entry for {cell} is not a list.")
        for other in neighbours:
            data = neighbours[other] if isinstance(neighbours, dict) else {}
            edges.append((cell, _id(other), data if isinstance(data, dict) else {"weight": data}))
    return _ListedGraph({cell: {} for cell in content}, edges, None)


def _numbered(lists: list[list[int]]) -> dict:
    """Number neighbour lists from 0 or from 1, whichever makes all neighbours mutual."""
    for first in (0, 1):
        pairs = {(cell, other) for cell, row in enumerate(lists, first) for other in row}
        if all(a != b and (b, a) in pairs for a, b in pairs):
            return {str(cell): row for cell, row in enumerate(lists, first)}
    raise JaxfilterError("Its lists have no ids, and their neighbours are not mutual.")


def _number(value: object) -> float | None:
    """Return an attribute as a finite number, or None. GraphML stores it as text by default."""
    with contextlib.suppress(ValueError):
        if isinstance(value, int | float | str) and not isinstance(value, bool):
            number = float(normalize_typography(value) if isinstance(value, str) else value)
            return number if math.isfinite(number) else None
    return None


def _weight_key(path: Path, attributes: Iterable[Mapping], options: Options) -> str | None:
    """Return the name of the attribute that holds the weights, or None if there is none."""
    if options.use("weighted") is False:
        return None
    keys = {
        key: None
        for data in attributes
        for key, value in data.items()
        if key.lower() == "weight" or _number(value) is not None
    }
    names = [key for key in keys if key.lower() not in _NO_WEIGHTS]
    if (column := options.use("column")) is not None:
        return match_name(column, names, "attribute of the edges", f" in {path}")
    if named := [key for key in names if key.lower() == "weight"]:
        return named[0]
    if options.use("weighted") or not all(map(is_distance, names)):
        raise JaxfilterError(
            f"{path}: no attribute of its edges is named weight. Choose one with column= "
            f"({join_names(names)}), or none with weighted=False."
        )
    return None


def _weights(path: Path, network: _ListedGraph, options: Options) -> Weights:
    """Return the weight of each edge, with parallel edges merged."""
    key = _weight_key(path, [data for _, _, data in network.edges], options)
    edges, lacking = [], []
    for sender, receiver, data in network.edges:
        if (value := 1.0 if key is None else _number(data.get(key, 1.0))) is None:
            raise JaxfilterError(
                f"{path}: the edge {sender} - {receiver} needs one number as its weight, not "
                f"{short_repr(data[key])}. Give it one, or pass weighted=False."
            )
        lacking += [f"{sender} - {receiver}"] * (key is not None and key not in data)
        is_reversed = network.is_multigraph and network.directed is False and sender > receiver
        is_reversed &= not options.use("directed")
        edges.append((receiver, sender, value) if is_reversed else (sender, receiver, value))
    if lacking and len(lacking) < len(edges) and key != "weight":
        warn(f"{path}: the edges {join_names(lacking, 3)} have no {key}, and get the weight 1.")
    usual = "sum" if network.is_multigraph or key is not None else "once"
    rule = options.use("parallel_edges") or ("once" if options.use("weighted") is False else None)
    return merge_parallel_edges(path, edges, rule, usual)


def _from_network(path: Path, read_as: str, network: _ListedGraph, options: Options) -> TissueData:
    """Convert a network, taking positions and keys from the attributes of its nodes."""
    weights = _weights(path, network, options)
    directed = network.directed if options.use("directed") is None else options.use("directed")
    ids = ordered_ids(path, [*network.nodes, *(end for pair in weights for end in pair)])
    if not ids:
        raise JaxfilterError(f"{path} lists no cells.")
    nodes = [network.nodes.get(name, {}) for name in ids]
    along = [[_number(node.get(axis)) for node in nodes] for axis in "xyz"]
    axes = [values for values in along if None not in values]
    positions = np.array(axes).T.copy() if len(axes) > 1 else None
    named = {name: tuple(str(node.get(name, "")) for node in nodes) for name in nodes[0]}
    keys = {name: v for name, v in named.items() if name not in ("x", "y", "z") and could_be_key(v)}
    adjacency = adjacency_matrix(ids, [symmetrize(path, weights, directed)])
    return TissueData(read_as, adjacency, Anatomy(positions, tuple(ids), keys=TableKeys(keys)))
