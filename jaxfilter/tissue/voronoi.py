"""The shapes of cells that are known only by their centres."""

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.spatial import ConvexHull, KDTree, Voronoi

from jaxfilter.tissue.triangulation import Points, flattened, neighbours, triangulated

_MIRRORED = 4.0  # spacings from the outline, within which a cell may reach it
_OPEN = 0.9  # of a spacing: a place this far from every centre lies outside the tissue


def voronoi_cells(
    points: Points, links: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " cell"]]:
    """The face that each linked pair of Voronoi regions shares, and the size of each region.

    The outline lies half a spacing beyond the outer centres, so a lattice gets equal cells.
    """
    # Among irregular points, the nearest is closer than a typical neighbour, and the second is not.
    count = len(points)
    spacing = float(np.median(KDTree(points).query(points, 3)[0][:, 1 + (count > 4)]))
    flat = flattened(points, spacing)
    if flat.shape[1] == 1:
        order = flat[:, 0].argsort()
        gaps = np.pad(np.diff(flat[order, 0]), 1, "edge")
        return links, (gaps[1:] + gaps[:-1])[order.argsort()] / 2
    every = np.concatenate([flat, _outside(flat, links, spacing)])
    diagram = Voronoi(every)
    ours = np.flatnonzero(diagram.ridge_points.min(axis=1) < count)
    pairs = diagram.ridge_points[ours]
    normals = every[pairs[:, 0]] - every[pairs[:, 1]]
    corners = (diagram.vertices[diagram.ridge_vertices[i]] for i in ours)
    faces = np.array(list(map(_measure, corners, normals)))
    cones = faces * np.linalg.norm(normals, axis=1) / (2 * flat.shape[1])
    sizes = np.bincount(pairs.ravel(), cones.repeat(2))[:count]
    shared = scipy.sparse.csr_array((faces, tuple(pairs.T)), (len(every),) * 2)[:count, :count]
    return (shared + shared.T).multiply(links != 0).tocsr(), sizes


def _outside(points: Points, links: scipy.sparse.csr_array, spacing: float) -> Points:
    """Points whose regions close ours: mirror images in the hull, and some in each hollow."""
    beyond = []
    planes = ConvexHull(points).equations
    for plane in planes[np.unique(planes.round(9), axis=0, return_index=True)[1]]:
        depths = spacing / 2 - points @ plane[:-1] - plane[-1]
        near = depths < _MIRRORED * spacing
        beyond.append(points[near] + 2 * depths[near, None] * plane[:-1])
    starts, ends = ((neighbours(triangulated(points)) != 0) > (links != 0)).nonzero()
    across = points[ends] - points[starts]
    hollow = points[starts] + spacing * across / np.linalg.norm(across, axis=1, keepdims=True)
    beyond.append(hollow[KDTree(points).query(hollow)[0] > _OPEN * spacing])
    found = np.concatenate(beyond)
    return found[np.unique((found / spacing).round(6), axis=0, return_index=True)[1]]


def _measure(corners: Points, normal: Float[np.ndarray, " axis"]) -> float:
    """The length of a side, or the area of a convex face."""
    if corners.shape[1] == 2:
        return float(np.linalg.norm(corners[0] - corners[1]))
    spokes, normal = corners - corners.mean(axis=0), normal / np.linalg.norm(normal)
    spokes = spokes[np.arctan2(spokes @ np.cross(normal, spokes[0]), spokes @ spokes[0]).argsort()]
    return float(abs(np.cross(spokes, np.roll(spokes, 1, axis=0)).sum(axis=0) @ normal)) / 2
