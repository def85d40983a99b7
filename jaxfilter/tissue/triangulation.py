"""Which points are neighbours, by their Delaunay triangulation."""

import itertools

import numpy as np
import scipy.sparse
from jaxtyping import ArrayLike, Bool, Float, Int
from scipy.spatial import Delaunay, KDTree, QhullError, Voronoi

from jaxfilter.errors import JaxfilterError
from jaxfilter.validation.arguments import real_array

Points = Float[np.ndarray, "cell axis"]
Pairs = Int[np.ndarray, "edge 2"]

# In local spacings: an edge this long spans a hole; and on the outline, a bay.
HOLE, _BAY = 3.0, 2.0
_SLIVER = np.cos(np.radians(115))  # an outer edge seen at a wider angle passes by a cell
_FLAT = 0.2  # of the spacing; cells whose depth varies less are a sheet


def checked_points(given: ArrayLike) -> Points:
    points = real_array(given, "The points")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise JaxfilterError("Give points as rows of 2 or 3 finite coordinates.")
    return points


def triangulated(points: Points) -> Delaunay:
    try:
        mesh = Delaunay(points)
    except (QhullError, ValueError):
        raise JaxfilterError(
            "The points are too few, or lie on one line or plane. Use `line` or `graph`."
        ) from None
    if len(mesh.coplanar):
        twins = mesh.coplanar[0]
        raise JaxfilterError(f"Points {twins[2]} and {twins[0]} coincide. Remove one of them.")
    return mesh


def links_of(pairs: Pairs, size: int) -> scipy.sparse.csr_array:
    links = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return (links + links.T).sign()


def neighbours(
    mesh: Delaunay, kept: Bool[np.ndarray, " simplex"] | None = None
) -> scipy.sparse.csr_array:
    """The edges of the simplices, less the arbitrary diagonals of squares and cubes."""
    simplices = mesh.simplices if kept is None else mesh.simplices[kept]
    corners = itertools.combinations(range(mesh.ndim + 1), 2)
    links = links_of(np.concatenate([simplices[:, pair] for pair in corners]), mesh.npoints)
    beside = mesh.neighbors
    if ((mesh.equations[beside] == mesh.equations[:, None]).all(axis=2) & (beside >= 0)).any():
        # Points on one circle: only cells whose Voronoi regions share a side are neighbours.
        # Qhull omits some unbounded sides in 3D, so they are looked for inside a box too.
        signs = np.array(list(itertools.product((-3, 3), repeat=mesh.ndim)))
        box = mesh.points.mean(axis=0) + signs * np.ptp(mesh.points, axis=0).max()
        pairs = np.concatenate(
            [Voronoi(p).ridge_points for p in (mesh.points, [*mesh.points, *box])]
        )
        links = links.multiply(
            links_of(pairs[pairs.max(axis=1) < mesh.npoints], mesh.npoints)
        ).tocsr()
    return links


def within_outline(points: Points) -> scipy.sparse.csr_array:
    """Delaunay neighbours in the plane or in a solid, without the edges across bays and holes."""
    mesh = triangulated(points)
    spacing = local_spacing(points, points.shape[1])
    return neighbours(mesh, inside(points, mesh.simplices, mesh.neighbors, spacing))


def local_spacing(points: Points, dimensions: int) -> Float[np.ndarray, " cell"]:
    """The usual distance to the first ring of neighbours, around each point."""
    distances, nearest = KDTree(points).query(points, min(6 * dimensions - 5, len(points)))
    return np.median(distances[:, 1:].mean(axis=1)[nearest], axis=1)


def flattened(points: Points, spacing: float) -> Points:
    """In as few dimensions as they span."""
    centred = points - points.mean(axis=0)
    _, spreads, directions = np.linalg.svd(centred, full_matrices=False)
    spanned = directions[spreads > _FLAT * spacing * len(points) ** 0.5]
    return centred if len(spanned) == points.shape[1] else centred @ spanned.T


def inside(
    points: Points,
    simplices: Int[np.ndarray, "simplex corner"],
    beside: Int[np.ndarray, "simplex corner"],
    spacing: Float[np.ndarray, " cell"],
    hole: float = HOLE,
) -> Bool[np.ndarray, " simplex"]:
    """Peel simplices away from outside, and from holes, while their open side is too wide.

    `beside` has the simplex that faces each corner, or -1.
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
            too_wide[:, k] |= (length > _BAY) | (cosine < _SLIVER)
    while (peeled := kept & (too_wide & ~np.append(kept, False)[beside]).any(axis=1)).any():
        kept &= ~peeled
    return kept
