"""The shapes of cells that are known only by their centres."""

import itertools

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.spatial import ConvexHull, Delaunay, KDTree, Voronoi

from jaxfilter.tissue.triangulation import (
    HOLE,
    Points,
    flattened,
    links_of,
    neighbours,
    triangulated,
)

_OPEN = 0.9  # of a spacing: a place this far from every centre lies outside the tissue


def voronoi_cells(
    points: Points, links: scipy.sparse.csr_array
) -> tuple[scipy.sparse.csr_array, Float[np.ndarray, " cell"]]:
    """The face that each pair of Voronoi regions shares, and the size of each region.

    The outline lies half a spacing beyond the outer centres, so a lattice gets equal cells. It runs
    through the bays and holes that no link crosses.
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
    faces[faces < 1e-9 * spacing ** (flat.shape[1] - 1)] = 0  # regions that meet at a corner
    shared = scipy.sparse.csr_array((faces, tuple(pairs.T)), (len(every),) * 2)[:count, :count]
    return (shared + shared.T).tocsr(), sizes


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
    """Points whose regions fill the bays and holes: a spacing beyond each cell that faces one."""
    mesh, tree = triangulated(points), KDTree(points)
    if not (cut := _cut_edges(mesh, links, spacing)).nnz:
        return points[:0]
    (starts, ends), (cells, outward) = cut.nonzero(), _open_sides(mesh, cut)
    origins, directions = (
        points[np.r_[starts, cells]],
        np.r_[points[ends] - points[starts], outward],
    )
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Irregular cells leave gaps and dents by chance, so a hollow among them must be deeper.
    gaps = tree.query(points, 2)[0][:, 1]
    scatter = np.subtract(*np.quantile(gaps, [0.75, 0.25])) / np.median(gaps)
    reach, depth = spacing * (1 + 2 * scatter), spacing * (1 + 3 * scatter)
    is_hollow = tree.query(origins + reach * directions)[0] > _OPEN * reach
    is_hollow &= tree.query(origins + depth * directions)[0] > _OPEN * depth
    origins, directions = origins[is_hollow], directions[is_hollow]
    # And a dent that opens onto the hull within that depth is only roughness.
    within = min(depth, 9 * scatter * spacing)
    is_inside = mesh.find_simplex(origins + within * directions, tol=1e-6) >= 0
    return (origins + reach * directions)[is_inside]


def _cut_edges(
    mesh: Delaunay, links: scipy.sparse.csr_array, spacing: float
) -> scipy.sparse.csr_array:
    """Points on one circle or sphere are no neighbours across it, but a wide one is a hollow."""
    corners = itertools.combinations(range(mesh.ndim + 1), 2)
    edges = np.concatenate([mesh.simplices[:, pair] for pair in corners])
    is_long = np.linalg.norm(np.diff(mesh.points[edges], axis=1), axis=2).ravel() > HOLE * spacing
    return (neighbours(mesh) + links_of(edges[is_long], mesh.npoints) != 0) > (links != 0)


def _open_sides(mesh: Delaunay, cut: scipy.sparse.csr_array) -> tuple[np.ndarray, Points]:
    """The corners of the facets between whole simplices and cut ones, with the outward normals."""
    corners, count = mesh.simplices, mesh.ndim + 1
    pairs = itertools.combinations(range(count), 2)
    is_cut = np.any([cut[corners[:, i], corners[:, j]] for i, j in pairs], axis=0)
    simplex, apex = np.nonzero(np.append(is_cut, False)[mesh.neighbors] & ~is_cut[:, None])
    facets = corners[simplex[:, None], (apex[:, None] + np.arange(1, count)) % count]
    sides = mesh.points[facets[:, 1:]] - mesh.points[facets[:, :1]]
    normals = np.linalg.svd(sides)[2][:, -1]
    away = np.vecdot(normals, mesh.points[facets[:, 0]] - mesh.points[corners[simplex, apex]])
    normals *= np.where(away < 0, -1, 1)[:, None]
    return facets.ravel(), normals.repeat(count - 1, axis=0)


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
