"""Neighbours of points in a plane or a solid, from their Delaunay triangulation."""

import itertools

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.sparse import csr_array
from scipy.spatial import Delaunay, KDTree, QhullError, Voronoi

from jaxfilter.errors import JaxfilterError
from jaxfilter.validation.arguments import real_array

Points = Float[np.ndarray, "cell axis"]
Pairs = Int[np.ndarray, "edge 2"]

# Edges longer than these, in local spacings, span a hole, or a concavity of the outline.
HOLE_LENGTH, _CONCAVITY_LENGTH = 3.0, 2.0
_SLIVER = np.cos(np.radians(115))  # an outer edge opposite a wider angle bypasses a cell
_FLAT = 0.2  # points that spread less than this many spacings along an axis are flat in it


def checked_points(given: ArrayLike) -> Points:
    points = real_array(given, "The points")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise JaxfilterError("Give points as rows of 2 or 3 finite coordinates.")
    return points


def triangulate(points: Points) -> Delaunay:
    """Return the Delaunay triangulation, or raise for degenerate or coincident points."""
    try:
        mesh = Delaunay(points)
    except (QhullError, ValueError):
        raise JaxfilterError(
            "The points are too few, or lie on one line or plane. Use `line` or `graph`."
        ) from None
    if len(mesh.coplanar):
        duplicate = mesh.coplanar[0]
        raise JaxfilterError(
            f"Points {duplicate[2]} and {duplicate[0]} coincide. Remove one of them."
        )
    return mesh


def links_of(pairs: Pairs, size: int) -> csr_array:
    """Return the symmetric 0/1 adjacency matrix with an edge for each pair."""
    links = csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return (links + links.T).sign()


def simplex_edges(simplices: Int[np.ndarray, "simplex corner"]) -> Pairs:
    """Return the edges of all simplices, with repeats."""
    corners = itertools.combinations(range(simplices.shape[1]), 2)
    return np.concatenate([simplices[:, pair] for pair in corners])


def distant_box(points: Points, margin: float = 0.0) -> Points:
    """Return the corners of a box far around the points, which bounds their Voronoi regions."""
    signs = np.array(list(itertools.product((-3, 3), repeat=points.shape[1])))
    return points.mean(axis=0) + signs * (np.ptp(points, axis=0).max() + margin)


def neighbours(mesh: Delaunay, kept: Bool[np.ndarray, " simplex"] | None = None) -> csr_array:
    """Return the edges of the `kept` simplices, except the diagonals of squares and cubes."""
    simplices = mesh.simplices if kept is None else mesh.simplices[kept]
    links = links_of(simplex_edges(simplices), mesh.npoints)
    adjacent = mesh.neighbors
    if ((mesh.equations[adjacent] == mesh.equations[:, None]).all(axis=2) & (adjacent >= 0)).any():
        # Points on one circle: only cells whose Voronoi regions share a side are neighbours.
        # Qhull omits some unbounded sides in 3D, so they are looked for inside a box too.
        boxed = np.r_[mesh.points, distant_box(mesh.points)]
        pairs = np.concatenate([Voronoi(points).ridge_points for points in (mesh.points, boxed)])
        sharing = links_of(pairs[pairs.max(axis=1) < mesh.npoints], mesh.npoints)
        links = links.multiply(sharing).tocsr()
    return links


def within_outline(points: Points) -> csr_array:
    """Return the Delaunay neighbours, without the edges across concavities and holes."""
    mesh = triangulate(points)
    spacing = local_spacing(points, points.shape[1])
    return neighbours(mesh, peel_simplices(points, mesh.simplices, mesh.neighbors, spacing))


def local_spacing(points: Points, dimensions: int) -> Float[np.ndarray, " cell"]:
    """Return the typical distance to the first ring of neighbours, around each point."""
    distances, nearest = KDTree(points).query(points, min(6 * dimensions - 5, len(points)))
    return np.median(distances[:, 1:].mean(axis=1)[nearest], axis=1)


def project_to_span(points: Points, spacing: float) -> Points:
    """Centre the points, and project them on the principal axes along which they spread."""
    centred = points - points.mean(axis=0)
    _, spreads, directions = np.linalg.svd(centred, full_matrices=False)
    spanned = directions[spreads > _FLAT * spacing * len(points) ** 0.5]
    return centred if len(spanned) == points.shape[1] else centred @ spanned.T


def peel_simplices(
    points: Points,
    simplices: Int[np.ndarray, "simplex corner"],
    adjacent: Int[np.ndarray, "simplex corner"],
    spacing: Float[np.ndarray, " cell"],
    hole: float = HOLE_LENGTH,
) -> Bool[np.ndarray, " simplex"]:
    """Return which simplices remain after peeling away those with too wide an exposed side.

    Peeling starts from the convex hull and from holes. `adjacent` holds the simplex opposite each
    corner, or -1.
    """
    corners, count = points[simplices], simplices.shape[1]
    kept, too_wide = np.ones(len(corners), bool), np.zeros(simplices.shape, bool)
    for i, j in itertools.combinations(range(count), 2):
        length = np.linalg.norm(corners[:, i] - corners[:, j], axis=1)
        length /= spacing[simplices[:, [i, j]]].max(axis=1)
        kept &= length <= hole
        for k in set(range(count)) - {i, j}:
            a, b = corners[:, i] - corners[:, k], corners[:, j] - corners[:, k]
            cosine = (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
            too_wide[:, k] |= (length > _CONCAVITY_LENGTH) | (cosine < _SLIVER)
    while (peeled := kept & (too_wide & ~np.append(kept, False)[adjacent]).any(axis=1)).any():
        kept &= ~peeled
    return kept
