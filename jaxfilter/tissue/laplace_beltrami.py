"""The cotangent Laplacian: the Laplace-Beltrami operator of a triangle mesh, by finite volumes.

An obtuse triangle could give a negative weight, and with it negative concentrations. Edges are
therefore flipped to the intrinsic Delaunay triangulation (Bobenko and Springborn 2007). This is
done on a double cover with a front and a back for each triangle, which has no boundary (Sharp and
Crane 2020). Half-edge 3t + c runs from corner c of triangle t to the next corner.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxfilter.errors import JaxfilterError

Triangles = Int[np.ndarray, "triangle 3"]

_MARGIN = 1e-9  # the least slack in the triangle inequality, relative to the median edge
_ROUNDING = 1e-9  # a smaller weight counts as zero, so that rounding cannot flip an edge forever
_MAX_ROUNDS = 5000  # of flips; a few dozen are usual


class _HalfEdges(NamedTuple):
    """An intrinsic triangulation: connectivity and edge lengths, without coordinates."""

    start: Int[np.ndarray, " half_edge"]  # the vertex
    twin: Int[np.ndarray, " half_edge"]
    length: Float[np.ndarray, " half_edge"]


def cotangent_weights(
    points: Float[np.ndarray, "vertex 3"], triangles: Triangles
) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " vertex"]]:
    """Return each edge's weight (cot a + cot b) / 2, and each vertex's Voronoi area."""
    mesh = _double_cover(points, triangles)
    for _ in range(_MAX_ROUNDS):
        cotangents = _cotangents(mesh.length)
        weights = (cotangents + cotangents[mesh.twin]) / 2
        if not (weights < -_ROUNDING).any():
            break
        mesh = _flip_edges(mesh, weights, cotangents)
    else:
        raise JaxfilterError("The triangles are too thin for a Laplacian. Remesh the surface.")
    weights = np.where(weights > _ROUNDING, weights, 0) / 2  # the front and the back both count
    areas = np.bincount(mesh.start, weights * mesh.length**2 / 4, len(points))
    ends = mesh.start, mesh.start[mesh.twin]
    matrix = scipy.sparse.csr_array((weights * (ends[0] != ends[1]), ends), (len(points),) * 2)
    matrix = ((matrix + matrix.T) / 2).tocsr()
    matrix.eliminate_zeros()
    return matrix, areas


def _next_half_edges(half_edges: np.ndarray, steps: int = 1) -> np.ndarray:
    return half_edges - half_edges % 3 + (half_edges + steps) % 3


def _double_cover(points: np.ndarray, triangles: Triangles) -> _HalfEdges:
    """Build the closed cover: at each edge, glue each triangle's front to the next one's back."""
    start = np.stack([triangles, triangles[:, ::-1]], axis=1).ravel().astype(np.int64)
    end = start[_next_half_edges(np.arange(len(start)))]
    edge = np.minimum(start, end) * len(points) + np.maximum(start, end)
    up, down = (
        side[np.argsort(edge[side], stable=True)]
        for side in (np.flatnonzero(start < end), np.flatnonzero(start > end))
    )
    _, first, group, count = np.unique_all(edge[up])
    turn = np.arange(len(up)) - first[group] + 1
    partners = down.take(first[group] + np.mod(turn, count[group]).astype(int))
    twin = np.empty_like(start)
    twin[up], twin[partners] = partners, up
    length = np.linalg.norm(points[start] - points[end], axis=1)
    # A triangle with no area has no angles. Lengthening all edges alike gives it some.
    sides = length.reshape(-1, 3)
    slack = (sides.sum(axis=1) - 2 * sides.max(axis=1)).min()
    return _HalfEdges(start, twin, length + max(_MARGIN * np.median(length) - slack, 0))


def _cotangents(length: np.ndarray) -> np.ndarray:
    """Return the cotangent of the angle opposite each half-edge, by Heron's formula."""
    sides = length.reshape(-1, 3)
    total = sides.sum(axis=1, keepdims=True)
    four_areas = np.sqrt(total * np.abs(total - 2 * sides).prod(axis=1, keepdims=True))
    return (((sides**2).sum(axis=1, keepdims=True) - 2 * sides**2) / four_areas).ravel()


def _flip_edges(mesh: _HalfEdges, weights: np.ndarray, cotangents: np.ndarray) -> _HalfEdges:
    """Flip each edge that has the most negative weight in both of its triangles."""
    bad = np.flatnonzero((weights < -_ROUNDING) & (np.arange(len(weights)) < mesh.twin))
    bad = bad[np.argsort(weights[bad], stable=True)]
    rank = np.full(len(weights), len(bad))
    rank[bad] = rank[mesh.twin[bad]] = np.arange(len(bad))
    worst = rank.reshape(-1, 3).min(axis=1)
    ab = bad[(worst[bad // 3] == rank[bad]) & (worst[mesh.twin[bad] // 3] == rank[bad])]
    ba = mesh.twin[ab]
    # The triangles abc and bad become dca and cdb.
    bc, ca, ad, db = (_next_half_edges(side, steps) for side in (ab, ba) for steps in (1, 2))
    angle = np.arctan2(1, cotangents[bc]) + np.arctan2(1, cotangents[db])  # at a
    one, other = mesh.length[ca], mesh.length[ad]
    moved = np.arange(len(weights))
    moved[ca], moved[ad], moved[db], moved[bc] = bc, ca, ad, db
    start, twin, length = (np.empty_like(part) for part in mesh)
    start[moved], twin[moved], length[moved] = mesh.start, moved[mesh.twin], mesh.length
    start[ab], start[ba] = mesh.start[db], mesh.start[ca]
    length[ab] = length[ba] = np.sqrt((one - other) ** 2 + 4 * one * other * np.sin(angle / 2) ** 2)
    return _HalfEdges(start, twin, length)
