"""The shapes of cells that are known only by their centres."""

import itertools

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.spatial import ConvexHull, KDTree, Voronoi

from jaxfilter.tissue.triangulation import Points, flattened, neighbours, triangulated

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
    diagram = _closed(flat, _in_hollows(flat, links, spacing), spacing)
    every, (pairs, ridge, corners) = diagram.points, _ridges(diagram, count)
    normals = every[pairs[:, 0]] - every[pairs[:, 1]]
    faces = _measures(diagram.vertices[corners], ridge, normals)
    cones = faces * np.linalg.norm(normals, axis=1) / (2 * flat.shape[1])
    sizes = np.bincount(pairs.ravel(), cones.repeat(2))[:count]
    shared = scipy.sparse.csr_array((faces, tuple(pairs.T)), (len(every),) * 2)[:count, :count]
    return (shared + shared.T).multiply(links != 0).tocsr(), sizes


def _ridges(diagram: Voronoi, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs that the first `count` points are in; and each corner's pair and vertex."""
    ours = np.flatnonzero(diagram.ridge_points.min(axis=1) < count)
    corners = [diagram.ridge_vertices[i] for i in ours.tolist()]
    ridge = np.repeat(np.arange(len(ours)), list(map(len, corners)))
    return diagram.ridge_points[ours], ridge, np.fromiter(itertools.chain(*corners), int)


def _closed(points: Points, others: Points, spacing: float) -> Voronoi:
    """A region that crosses a plane of the outline is cut there by its point's mirror image."""
    planes = ConvexHull(points).equations
    planes = planes[np.unique(planes.round(9), axis=0, return_index=True)[1]]
    normals, offsets = planes[:, :-1], planes[:, -1] - spacing / 2
    signs = np.array(list(itertools.product((-3, 3), repeat=points.shape[1])))
    box = points.mean(axis=0) + signs * (np.ptp(points, axis=0).max() + spacing)
    mirrored = np.zeros((0, 2), int)  # a point and a plane in each row
    while True:
        cell, plane = mirrored.T
        heights = (points[cell] * normals[plane]).sum(axis=1) + offsets[plane]
        beyond = np.r_[points[cell] - 2 * heights[:, None] * normals[plane], others]
        beyond = beyond[np.unique((beyond / spacing).round(6), axis=0, return_index=True)[1]]
        diagram = Voronoi(np.r_[points, beyond, box])
        pairs, ridge, corners = _ridges(diagram, len(points))
        crossed = []  # for each vertex, the plane that it is farthest beyond, or -1
        for part in np.array_split(diagram.vertices, 1 + len(points) // 500):
            heights = part @ normals.T + offsets
            crossed += np.where(heights.max(1) > 1e-6 * spacing, heights.argmax(1), -1).tolist()
        wanted = np.c_[pairs[ridge].ravel(), np.take(crossed, corners).repeat(2)]
        wanted = wanted[(wanted[:, 0] < len(points)) & (wanted[:, 1] >= 0)]
        if len(more := np.unique(np.r_[mirrored, wanted], axis=0)) == len(mirrored):
            return diagram
        mirrored = more


def _in_hollows(points: Points, links: scipy.sparse.csr_array, spacing: float) -> Points:
    """Points whose regions fill the bays and holes."""
    starts, ends = ((neighbours(triangulated(points)) != 0) > (links != 0)).nonzero()
    across = points[ends] - points[starts]
    hollow = points[starts] + spacing * across / np.linalg.norm(across, axis=1, keepdims=True)
    return hollow[KDTree(points).query(hollow)[0] > _OPEN * spacing]


def _measures(corners: Points, ridge: np.ndarray, normals: Points) -> Float[np.ndarray, " ridge"]:
    """The length of each side, or the area of each convex face."""
    if corners.shape[1] == 2:
        return np.linalg.norm(corners[::2] - corners[1::2], axis=1)
    counts = np.bincount(ridge)
    firsts = np.cumsum(counts) - counts
    spokes = corners - (np.add.reduceat(corners, firsts) / counts[:, None])[ridge]
    normal = (normals / np.linalg.norm(normals, axis=1, keepdims=True))[ridge]
    first = spokes[firsts][ridge]
    angles = np.arctan2(np.vecdot(spokes, np.cross(normal, first)), np.vecdot(spokes, first))
    spokes = spokes[np.lexsort((angles, ridge))]
    following = np.arange(len(ridge)) + 1
    following[firsts + counts - 1] = firsts
    return np.abs(np.bincount(ridge, np.vecdot(np.cross(spokes, spokes[following]), normal))) / 2
