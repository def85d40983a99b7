"""The result of every tissue reader, and the handling of ids and edges that readers share."""

import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxfilter.errors import JaxfilterError, join_names, match_name, warn
from jaxfilter.tissue.geometry import Anatomy, CellVolumes

Weights = dict[tuple[str, str], float]  # by sender and receiver


class TissueData(NamedTuple):
    """A tissue as read from a file. Entry [i, j] of `adjacency` is what cell i gets from cell j.

    `read_as` describes the kind of file for messages, as in "an edge list".
    """

    read_as: str
    adjacency: np.ndarray | scipy.sparse.sparray
    anatomy: Anatomy = Anatomy()
    volumes: Callable[[], CellVolumes] | None = None  # if the file tells the cells' shapes
    unit: str | None = None  # of the positions, if the file states it


def ordered_ids(path: Path, ids: Sequence[str]) -> list[str]:
    """Return the distinct ids: sorted if all are integers, and otherwise in order of appearance.

    Ids that look like two spellings of one cell get a warning or an error.
    """
    distinct = dict.fromkeys(map(str, ids))
    folded: dict[str, str] = {}
    for name in distinct:
        if re.fullmatch(r"-?[0-9]+[.,]0+", name) and re.split("[.,]", name)[0] in distinct:
            raise JaxfilterError(
                f"{path}: the id {name} also occurs as a whole number. Write each id in one way."
            )
        folded.setdefault(name.casefold(), name)
    if twin := next((name for name in distinct if folded[name.casefold()] != name), None):
        warn(
            f"{path}: the ids {folded[twin.casefold()]} and {twin} differ only in case, and are "
            "taken as two cells. If they are one, spell it in one way."
        )
    words = [name for name in distinct if not re.fullmatch("-?[0-9]{1,18}", name)]
    if 0 < len(words) < len(distinct) / 3:  # more than that is a naming scheme, not a slip
        warn(
            f"{path}: most ids are numbers, but {join_names(words, 4)} is taken as a cell too. If "
            "that is a unit or a missing value, delete its row."
        )
    return list(distinct) if words else sorted(distinct, key=int)


def merge_parallel_edges(
    path: Path, edges: Sequence[tuple[str, str, float]], rule: str | None, default: str
) -> Weights:
    """Merge parallel edges by the `rule` "sum" or "once".

    If `rule` is None, the format's `default` is used, with a warning if any edge repeats.
    """
    weights: Weights = {}
    chosen = match_name(rule or default, ("sum", "once"), "rule for parallel edges")
    repeated = []
    for sender, receiver, value in edges:
        if (pair := (sender, receiver)) in weights:
            repeated.append(pair)
            if chosen == "once" and weights[pair] != value:
                raise JaxfilterError(
                    f"{path}: the edge {sender} - {receiver} is listed again, with another weight. "
                    "Keep one, or add them up with parallel_edges='sum'."
                )
        weights[pair] = value + (weights.get(pair, 0) if chosen == "sum" else 0)
    if repeated and rule is None:
        warn(
            f"{path}: {len(repeated):,} edge(s), such as {' - '.join(repeated[0])}, are listed "
            f"again, and {'are added up' if chosen == 'sum' else 'count once'}. Say what is meant, "
            "with parallel_edges='sum' or parallel_edges='once'."
        )
    return weights


def symmetrize(path: Path, weights: Weights, directed: bool | None) -> Weights:
    """Add the reverse of each edge, unless the graph is directed.

    If `directed` is None, the edges must be listed all one way or all both ways.
    """
    if directed:
        return weights
    back = {pair: weights.get(pair[::-1]) for pair in weights if pair[0] != pair[1]}
    unequal = [pair for pair, value in back.items() if value not in (None, weights[pair])]
    once = [pair for pair, value in back.items() if value is None]
    if unequal:
        raise JaxfilterError(
            f"{path}: the edge {' - '.join(unequal[0])} has another weight on its way back. If "
            "that is meant, pass directed=True."
        )
    if directed is None and 0 < len(once) < len(back):
        raise JaxfilterError(
            f"{path}: some edges are listed both ways and some, such as {' - '.join(once[0])}, "
            "only one way. Say what is meant, with directed=True or directed=False."
        )
    return weights | {pair[::-1]: weights[pair] for pair in once}


def adjacency_matrix(
    ids: Sequence[str], groups: Sequence[Mapping[tuple[str, str], float]]
) -> scipy.sparse.csr_array:
    """Return the sparse adjacency matrix that sums the weights of all groups of edges."""
    index = {name: i for i, name in enumerate(ids)}
    entries = [(w, index[to], index[by]) for group in groups for (by, to), w in group.items()]
    data, *indices = np.array(entries, float).reshape(-1, 3).T
    return scipy.sparse.csr_array((data, tuple(np.array(indices, int))), (len(ids),) * 2)
